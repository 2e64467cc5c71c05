"""A stretch's measurements, last first, through an estimator that starts cold."""

import copy
import heapq
import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from planefix.daemon.pipeline.synchronizer import Synchronizer
from planefix.fusion.aiding.satellites.source import Satellites
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import MILLISECOND, SECOND
from planefix.fusion.estimator import Estimator
from planefix.fusion.measurements import (
    BaseEpoch,
    Epoch,
    Equipment,
    FilterTick,
    ImuBatch,
    Measurement,
    Scan,
    Station,
    WheelBatch,
)
from planefix.fusion.sensors.gnss.orbits import Orbits
from planefix.fusion.settings import Settings
from planefix.fusion.smoothing import time_reversal
from planefix.fusion.smoothing.two_filter import StateEstimate

Key = tuple[int, bool]  # the time of an epoch or a tick, and whether it is a tick
_DISORDER_NS = 3 * SECOND  # nothing reaches the estimator so long before its time
_BASE_LEAD_NS = 30 * MILLISECOND  # so that a base epoch comes before the rover's of the same time
_DELAY_S = 0.2  # of the synchronizer, as by default


class Correction(NamedTuple):
    """A base's epoch, with what the base had then said of itself."""

    epoch: time_reversal.NumberedEpoch
    station: Station | None
    equipment: Equipment


Kept = time_reversal.NumberedEpoch | Correction | ImuBatch | WheelBatch | Scan


class Task(NamedTuple):
    """From the forward estimator it takes only what the satellites and the rover have stated."""

    settings: Settings
    orbits: Orbits
    klobuchar: Array
    equipment: Equipment
    end_ns: int
    every_tick: bool

    @classmethod
    def after(cls, forward: Estimator, end_ns: int, every_tick: bool) -> "Task":
        known = forward.source(Satellites).observations
        stated = copy.deepcopy(known.orbits), known.klobuchar, known.equipment[False]
        return cls(forward.settings, *stated, end_ns, every_tick)


class _Reverser:
    def __init__(self, reversal_ns: int) -> None:
        self._reversal_ns, self._imu = reversal_ns, time_reversal.ImuReverser(reversal_ns)
        self._rover, self._base = (
            time_reversal.ArcReverser(reversal_ns),
            time_reversal.ArcReverser(reversal_ns),
        )
        self._said: tuple[Station | None, Equipment | None] = None, None

    def of(self, item: Kept) -> Iterator[tuple[int, Measurement]]:
        """With the reversed time at which each is due."""
        if isinstance(item, time_reversal.NumberedEpoch):
            yield (epoch := self._rover.epoch(item)).time_ns, epoch
        elif isinstance(item, Correction):
            epoch, before = self._base.epoch(item.epoch), self._said
            self._said, due_ns = item[1:], epoch.time_ns - _BASE_LEAD_NS
            yield from (
                (due_ns, now)
                for now, then in zip(item[1:], before, strict=True)
                if now and now != then
            )
            yield due_ns, BaseEpoch(epoch.time_ns, epoch.signals)
        elif isinstance(item, Scan):
            yield (scan := time_reversal.ReversedScan.of(item, self._reversal_ns)).time_ns, scan
        elif isinstance(item, WheelBatch):
            yield (
                int((speeds := time_reversal.reversed_wheels(item, self._reversal_ns)).time_ns[0]),
                speeds,
            )
        elif batch := self._imu.batch(item):
            yield int(batch.time_ns[-1]), batch


def _in_order(steps: Iterable[tuple[int, list[Kept]]], reversal_ns: int) -> Iterator[Measurement]:
    waiting: list[tuple[int, int, Measurement]] = []
    turned, order = _Reverser(reversal_ns), itertools.count()
    for time_ns, items in steps:
        for due_ns, item in (found for kept in reversed(items) for found in turned.of(kept)):
            heapq.heappush(waiting, (due_ns, next(order), item))
        while waiting and waiting[0][0] < reversal_ns - time_ns - _DISORDER_NS:
            yield heapq.heappop(waiting)[2]
    yield from (item for _, _, item in sorted(waiting))


def _jobs(items: Iterable[Measurement]) -> Iterator[list[Measurement]]:
    synchronizer = Synchronizer(_DELAY_S)
    for item in items:
        synchronizer.push(item)
        yield synchronizer.release()
    yield synchronizer.release(final=True)


def run_backwards(
    steps: Iterable[tuple[int, list[Kept]]], task: Task
) -> Iterator[tuple[Key, StateEstimate]]:
    reversal_ns = 2 * (task.end_ns // SECOND + 10) * SECOND  # whole seconds stay whole
    estimator = Estimator(time_reversal.reversed_settings(task.settings, reversal_ns))
    own = estimator.source(Satellites).observations
    own.orbits, own.klobuchar = task.orbits, task.klobuchar
    own.orbits.reversal_ns = reversal_ns
    own.describe(task.equipment)
    for item in itertools.chain.from_iterable(_jobs(_in_order(steps, reversal_ns))):
        solution = estimator.feed(item)
        if isinstance(item, Epoch | FilterTick) and (
            solution or (task.every_tick and isinstance(item, FilterTick))
        ):
            if estimate := StateEstimate.of(estimator, solution):
                yield (
                    (reversal_ns - item.time_ns, isinstance(item, FilterTick)),
                    estimate.in_forward_time(reversal_ns),
                )
