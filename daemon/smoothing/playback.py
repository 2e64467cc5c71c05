"""A recorded source through the smoother, to the outputs that the forward run has."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from planefix.daemon.pipeline.jobs import Result
from planefix.daemon.pipeline.playback import Playback
from planefix.daemon.pipeline.publisher import Publisher
from planefix.daemon.smoothing.backward import Correction
from planefix.daemon.smoothing.mapping import SmoothedMapping
from planefix.daemon.smoothing.smoother import Smoothed, Smoother
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.estimator import Estimator
from planefix.fusion.filter.imu_buffer import ImuBuffer
from planefix.fusion.measurements import ImuBatch, Measurement, Scan
from planefix.fusion.memory.records import BaseSite
from planefix.fusion.memory.tiles import base_site
from planefix.fusion.settings import Settings
from planefix.fusion.smoothing.interpolation import Interpolator
from planefix.fusion.smoothing.point_cloud import Placed, place
from planefix.fusion.smoothing.two_filter import LIDAR_STATES, StateEstimate
from planefix.fusion.solution import Solution

_SCAN_REACH_NS = SECOND // 4  # the IMU alone carries a pose so far with no loss


@dataclass(frozen=True)
class Wanted:
    track: bool  # else the results are the forward run's, and only the scans are smoothed
    scan_takers: Sequence[Callable[[Placed], object]] = ()
    reach_m: float = 50.0
    tell: Callable[[float], object] = float


class SmoothedRun:
    def __init__(
        self, source: Playback, settings: Settings, wanted: Wanted, publisher: Publisher | None
    ) -> None:
        self._source, self._settings, self._wanted = source, settings, wanted
        self._publisher = publisher
        # A track that rested on the map could not refine it.
        maps = bool(source.state and wanted.track and source.has_lidar)
        source.with_map, self._takes_scans = not maps, bool(wanted.scan_takers or maps)
        every_tick = self._takes_scans or bool(publisher and wanted.track)
        self._smoother = Smoother(every_tick, self._tell, source.reports)
        self._estimator = Estimator(settings)
        self._imu, self._unsent = ImuBuffer(settings.vehicle_from_imu), deque[ImuBatch]()
        self._scans: deque[Scan] = deque()
        self._mapping = SmoothedMapping(source, settings, self._imu) if maps else None
        self._base: BaseSite | None = None  # of the step that is being given
        self._solution: Solution | None = None
        self._interval_s = 1.0

    def _tell(self) -> None:
        self._wanted.tell(self._source.fraction * self._smoother.share)

    def _note(self, item: Measurement, solution: Solution | None, estimator: Estimator) -> None:
        self._estimator = estimator
        self._smoother.note(item, solution, estimator)

    def results(self, detailed: bool) -> Iterator[Result]:
        publisher = self._publisher
        forward, own = (None, publisher) if self._wanted.track else (publisher, None)
        for result in self._source.run(self._settings, forward, detailed, self._note):
            yield from [] if self._wanted.track else [result]
            yield from self._emit(self._smoother.close_job(result, self._estimator), own)
            self._tell()
        yield from self._emit(self._smoother.finish(self._estimator), own)
        if self._mapping:
            self._mapping.finish()
        if own:
            self._send_until(own, 1 << 62)

    def _emit(self, steps: Iterator[Smoothed], publisher: Publisher | None) -> Iterator[Result]:
        for step, estimates, ending in steps:
            for item in step.items:
                if isinstance(item, ImuBatch):
                    self._imu.add(item)
                    if publisher:
                        publisher.buffer(item)
                        self._unsent.append(item)
                elif isinstance(item, Scan) and self._takes_scans:
                    self._scans.append(item)
                elif isinstance(item, Correction):
                    self._base = base_site(self._settings, item.station)
            for estimate, solution in estimates:
                self._place_scans(estimate, ending.lidar_is_sound)
                if publisher and (result := self._result(step.result, estimate, solution)).snapshot:
                    for report in ending.reports:
                        publisher.note(report)
                    self._publish(publisher, result, estimate.time_ns)
            while self._scans and self._scans[0].time_ns < step.time_ns - SECOND:
                self._scans.popleft()
            while self._unsent and self._unsent[0].time_ns[-1] < step.time_ns - SECOND:
                self._unsent.popleft()
            if self._wanted.track:
                yield replace(
                    step.result, solutions=[solution for _, solution in estimates if solution]
                )

    def _result(
        self, forward: Result, estimate: StateEstimate, solution: Solution | None
    ) -> Result:
        if solution and self._solution and solution.time_ns > self._solution.time_ns:
            step_s = (solution.time_ns - self._solution.time_ns) / SECOND
            self._interval_s = min(step_s, 2 * self._interval_s)
        self._solution = newest = solution or self._solution
        snapshot = estimate.snapshot(newest, self._interval_s) if newest else None
        return replace(forward, solutions=[solution] if solution else [], snapshot=snapshot)

    def _publish(self, publisher: Publisher, result: Result, time_ns: int) -> None:
        if isinstance(publisher.predictor, Interpolator) and result.snapshot:
            publisher.predictor.foresee(result.snapshot)
        if publisher.predictor.snapshot:
            self._send_until(publisher, time_ns - 1)
            publisher.advance(time_ns - 1, catch_up=True)
        publisher.correct(result)
        self._send_until(publisher, time_ns)
        publisher.advance(time_ns, catch_up=True)

    def _send_until(self, publisher: Publisher, time_ns: int) -> None:
        while self._unsent and self._unsent[0].time_ns[0] <= time_ns:
            batch = self._unsent.popleft()
            due = batch.time_ns <= time_ns
            publisher.follow(ImuBatch(batch.time_ns[due], batch.motion[due]))
            if not due.all():
                self._unsent.appendleft(ImuBatch(batch.time_ns[~due], batch.motion[~due]))

    def _place_scans(self, estimate: StateEstimate, lidar_is_sound: bool) -> None:
        mounted = self._smoother.mounted
        if not self._scans or estimate.ecef_from_body is None:
            return
        if mounted and not estimate.covariance[LIDAR_STATES[0], LIDAR_STATES[0]]:
            state = estimate.state.copy()
            state[LIDAR_STATES] = mounted.state[LIDAR_STATES]
            estimate = replace(estimate, state=state)
        while self._scans and self._scans[0].time_ns <= estimate.time_ns:
            scan = self._scans.popleft()
            if estimate.time_ns - scan.time_ns < _SCAN_REACH_NS and lidar_is_sound:
                self._take(scan, estimate)

    def _take(self, scan: Scan, estimate: StateEstimate) -> None:
        takers, reach_m = self._wanted.scan_takers, self._wanted.reach_m
        if self._mapping:
            self._mapping.add(scan, estimate, self._base)
        if takers and (placed := place(scan, estimate, self._imu, self._settings, reach_m)):
            for take in takers:
                take(placed)
