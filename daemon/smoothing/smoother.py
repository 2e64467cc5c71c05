"""Keeps what the forward estimator was given and found, and smooths it a stretch at a time."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

from planefix.daemon.pipeline.jobs import Result
from planefix.daemon.pipeline.playback import Report
from planefix.daemon.smoothing.backward import Correction, Kept, Key, Task
from planefix.daemon.smoothing.spool import ObjectSpool
from planefix.daemon.smoothing.stretch import BackwardRun, Instant, Step
from planefix.fusion.aiding.lidar.source import Lidar
from planefix.fusion.aiding.satellites.source import Satellites
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.estimator import Estimator
from planefix.fusion.measurements import (
    BaseEpoch,
    Epoch,
    FilterTick,
    ImuBatch,
    Measurement,
    Scan,
    Station,
    WheelBatch,
)
from planefix.fusion.smoothing.time_reversal import ArcNumbers
from planefix.fusion.smoothing.two_filter import LIDAR_STATES, StateEstimate, join, solution_of
from planefix.fusion.solution import Solution, Status

STRETCH_NS = 600 * SECOND  # smoothed at a time, which bounds the temporary file
LONGEST_NS = 1800 * SECOND  # a stretch grows up to this, to end under a steady fix
RUN_UP_NS = 120 * SECOND  # for the backward filter to fix and align, before its results are used
_MOST_BYTES = 8 << 30  # of that file, for a dense LiDAR
_CLEAR_NS = 30 * SECOND  # of fixes, where the backward filter is to start
_STEP_BACK_NS = 5 * SECOND  # a larger step back in time starts a new stretch
_PAUSE_NS = 3600 * SECOND  # and so does a longer gap
_MOST_PENDING = 400  # of the base's epochs, while the rover is silent


class Ending(NamedTuple):
    """What the forward run knew at the end of a stretch."""

    reports: list[Report]
    lidar_is_sound: bool


class _Stretch(NamedTuple):
    backward: BackwardRun
    length: int  # in steps, less those that are only the backward filter's run-up
    ending: Ending


class Smoothed(NamedTuple):
    """One job's measurements, and the combined estimates with the solution of each that has one."""

    step: Step
    estimates: list[tuple[StateEstimate, Solution | None]]
    ending: Ending


class Smoother:
    """Call `note` with each measurement that the estimator has taken, and `close_job` after each job.

    Where it can, a stretch's backward run goes beside the forward run of the next.
    """

    def __init__(
        self,
        every_tick: bool = True,
        tell: Callable[[], object] = lambda: None,
        reports: Callable[[], list[Report]] = list,
    ) -> None:
        """Only poses and scans need the ticks that have no solution."""
        self._every_tick, self._reports = every_tick, reports
        self._times_ns: list[int] = []  # of the steps
        self._closed: list[_Stretch] = []  # and not yet smoothed
        self._steps, self._tell = ObjectSpool[Step](), tell
        self._items: list[Kept] = []
        self._instants: list[Instant] = []
        self._pending: list[Correction] = []
        self._rover, self._base = ArcNumbers(), ArcNumbers()
        self._station: Station | None = None
        self._first_ns = self._job_ns = self._now_ns = self._unfixed_ns = self._resets = 0
        self._forward_jobs = self._backward_jobs = 0
        self.mounted: StateEstimate | None = None  # the one that knows the LiDAR's mounting best

    @property
    def share(self) -> float:
        """Of the work on what has been read so far."""
        return 0.5 + 0.5 * min(self._backward_jobs / max(self._forward_jobs, 1), 1.0)

    def note(self, item: Measurement, solution: Solution | None, estimator: Estimator) -> None:
        if isinstance(item, ImuBatch | WheelBatch | Scan):
            self._items.append(item)
        elif isinstance(item, Station):
            self._station = item if item.position_ecef else None
            self._pending.clear()
        elif isinstance(item, BaseEpoch):
            numbered = self._base.number(item.time_ns, item.signals)
            self._pending.append(
                Correction(
                    numbered,
                    self._station,
                    estimator.source(Satellites).observations.equipment[True],
                )
            )
            del self._pending[:-_MOST_PENDING]
        elif isinstance(item, Epoch) or (
            isinstance(item, FilterTick) and (item.report or self._every_tick)
        ):
            is_tick, estimate = isinstance(item, FilterTick), StateEstimate.of(estimator, solution)
            reports = not isinstance(item, FilterTick) or item.report
            self._instants.append(
                Instant((item.time_ns, is_tick), reports, estimate if solution or is_tick else None)
            )
            if solution and solution.status < Status.CONVERGED:
                self._unfixed_ns = item.time_ns
        if isinstance(item, Epoch | FilterTick):
            self._job_ns = item.time_ns
        if isinstance(item, Epoch):
            # Backwards, a base that has been replaced would pass for the one that was meant.
            self._items += (
                [] if estimator.source(Satellites).observations.base.in_doubt else self._pending
            )
            self._items.append(self._rover.number(item.time_ns, item.signals))
            self._pending = []

    def close_job(self, result: Result, estimator: Estimator) -> Iterator[Smoothed]:
        time_ns = self._job_ns
        if self._now_ns and not -_STEP_BACK_NS < time_ns - self._now_ns < _PAUSE_NS:
            yield from self.finish(estimator)
        self._steps.append(
            Step(time_ns, self._items, self._instants, replace(result, solutions=[], snapshot=None))
        )
        self._times_ns.append(time_ns)
        self._items, self._instants, self._forward_jobs = [], [], self._forward_jobs + 1
        self._first_ns, self._now_ns = self._first_ns or time_ns, time_ns
        span_ns, clear = time_ns - self._first_ns, time_ns - self._unfixed_ns > _CLEAR_NS
        full = self._steps.size > _MOST_BYTES and span_ns > 2 * RUN_UP_NS
        if full or span_ns > RUN_UP_NS + (STRETCH_NS if clear else LONGEST_NS):
            beside = self._close(estimator, time_ns - RUN_UP_NS).start_beside()
            while len(self._closed) > beside:
                yield from self._smooth(self._closed.pop(0))

    def finish(self, estimator: Estimator) -> Iterator[Smoothed]:
        last, self._first_ns = self._close(estimator, 1 << 63), 0
        if len(self._closed) > 1:
            last.start_beside()
        while self._closed:
            yield from self._smooth(self._closed.pop(0))

    def _close(self, estimator: Estimator, until_ns: int) -> BackwardRun:
        """End a stretch. Its steps after `until_ns` also begin the next."""
        steps, self._steps, self._first_ns = self._steps, ObjectSpool(), until_ns
        count = next((k for k, t in enumerate(self._times_ns) if t > until_ns), len(steps))
        del self._times_ns[:count]
        for k in range(count, len(steps)):
            self._steps.append(steps[k])
        backward = BackwardRun(steps, Task.after(estimator, self._now_ns, self._every_tick))
        ending = Ending(self._reports(), not estimator.source(Lidar).mounting_check.fault)
        self._closed.append(_Stretch(backward, count, ending))
        return backward

    def _count_backward(self, jobs: int) -> None:
        self._backward_jobs += jobs
        self._tell()

    def _smooth(self, stretch: _Stretch) -> Iterator[Smoothed]:
        backward = stretch.backward.estimates(self._count_backward)
        for _, estimate in backward:
            self._note_mounting(estimate)
        found, near = reversed(backward), dict[Key, StateEstimate]()
        for step in itertools.islice(stretch.backward.steps, stretch.length):
            while not near or next(reversed(near))[0] <= step.time_ns:
                if (entry := next(found, None)) is None:
                    break
                near[entry[0]] = entry[1]
            joined = [self._join(instant, near.get(instant.key)) for instant in step.instants]
            near = {key: estimate for key, estimate in near.items() if key[0] >= step.time_ns}
            yield Smoothed(step, list(filter(None, joined)), stretch.ending)

    def _note_mounting(self, estimate: StateEstimate) -> None:
        variances = estimate.covariance.diagonal()[LIDAR_STATES[:3]]
        best = self.mounted.covariance.diagonal()[LIDAR_STATES[:3]] if self.mounted else None
        if variances.all() and (best is None or variances.sum() < best.sum()):
            self.mounted = estimate

    def _join(
        self, instant: Instant, backward: StateEstimate | None
    ) -> tuple[StateEstimate, Solution | None] | None:
        if not (estimates := list(filter(None, [instant.estimate, backward]))):
            return None
        self._resets = instant.estimate.resets if instant.estimate else self._resets
        solved = [estimate.solution.time_ns for estimate in estimates if estimate.solution]
        joined, agreed = join(estimates, solved[0] if solved else instant.key[0])
        self._note_mounting(joined)
        published = instant.reports and solved
        return joined, solution_of(estimates, joined, agreed, self._resets) if published else None
