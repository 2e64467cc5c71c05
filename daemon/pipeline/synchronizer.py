"""Puts measurements in order of sensor time. It reads no clock, so replay repeats its choices."""

import heapq
import itertools
from collections import Counter

import numpy as np

from planefix.fusion.common.gpstime import MILLISECOND, SECOND
from planefix.fusion.measurements import (
    AidingData,
    BaseEpoch,
    Broadcast,
    Epoch,
    Equipment,
    FilterTick,
    ImuBatch,
    Klobuchar,
    Measurement,
    Scan,
    Station,
)

# Between the filter's snapshots, which bounds the predictor's span.
FILTER_TICK_NS = 100 * MILLISECOND
MAX_WAITING_EPOCHS = 64  # three seconds at 20 Hz
MAX_WAITING_SCANS = 32  # three seconds at 10 Hz
MAX_UNTIMED = 4096  # bounds the memory while nothing is released
_MAX_DELAY_NS = 800 * MILLISECOND  # the predictor's error grows with the delay
_IMU_SILENT_NS = 900 * MILLISECOND  # past the longest delay, epochs must not wait for a dead IMU
_JUMP_NS = 5 * SECOND  # a larger step is a wrong or a new clock, not lateness
_SAME_SECOND_NS = 20 * MILLISECOND  # some receivers stamp a few ms off the second
_UNTIMED = (ImuBatch, AidingData, BaseEpoch, Station, Equipment, Broadcast, Klobuchar)


def _with_one_batch(items: list[Measurement]) -> list[Measurement]:
    """The IMU's samples come one by one, and would cost the estimator as much as a batch each."""
    batches = [item for item in items if isinstance(item, ImuBatch)]
    if len(batches) < 2:
        return items
    time_ns = np.concatenate([batch.time_ns for batch in batches])
    motion = np.concatenate([batch.motion for batch in batches])
    others = (item for item in items if not isinstance(item, ImuBatch))
    return [*others, ImuBatch(time_ns, motion, batches[-1].arrival_stamped)]


class Synchronizer:
    """The horizon trails the newest IMU sample. Without an IMU, each epoch goes as it comes."""

    def __init__(self, delay_s: float) -> None:
        self._delay_ns = round(delay_s * SECOND)
        self._untimed: list[Measurement] = []  # the estimator buffers these itself
        self._epochs: list[tuple[int, int, Epoch]] = []
        self._scans: list[tuple[int, int, Scan]] = []
        self._order = itertools.count()
        self._imu_ns = self._newest_epoch_ns = self._sent_epoch_ns = self._horizon_ns = 0
        self.drops: Counter[str] = Counter()

    def restart(self) -> None:
        """Time has stepped: drop what is waiting from before, and take the next sample's time."""
        self._untimed = [item for item in self._untimed if not isinstance(item, ImuBatch)]
        self._epochs, self._scans = [], []
        self._imu_ns = self._newest_epoch_ns = self._sent_epoch_ns = self._horizon_ns = 0

    def push(self, item: Measurement) -> None:
        if isinstance(item, Epoch):
            self._push_epoch(item)
        elif isinstance(item, Scan):
            if not self._horizon_ns - 2 * FILTER_TICK_NS < item.time_ns < self._imu_ns + _JUMP_NS:
                self.drops["scan_out_of_time"] += 1
            elif len(self._scans) >= MAX_WAITING_SCANS:
                self.drops["scan_queue_full"] += 1
            else:
                heapq.heappush(self._scans, (item.time_ns, next(self._order), item))
        elif not isinstance(item, _UNTIMED):
            raise TypeError(f"no place in time for a {type(item).__name__}")
        elif len(self._untimed) >= MAX_UNTIMED:
            self.drops["queue_full"] += 1
        else:
            self._untimed.append(item)
            if isinstance(item, ImuBatch):
                self._imu_ns = int(item.time_ns[-1])

    def _push_epoch(self, epoch: Epoch) -> None:
        late_ns = self._horizon_ns - epoch.time_ns
        if 0 <= self._newest_epoch_ns - epoch.time_ns < _JUMP_NS:
            self.drops["epoch_repeated"] += 1
        elif _SAME_SECOND_NS < late_ns < _JUMP_NS:
            self.drops["epoch_late"] += 1
            self._delay_ns = min(self._delay_ns + late_ns + FILTER_TICK_NS, _MAX_DELAY_NS)
        else:
            self._newest_epoch_ns = epoch.time_ns
            heapq.heappush(self._epochs, (epoch.time_ns, next(self._order), epoch))

    def release(self, final: bool = False) -> list[Measurement]:
        """What is ready for the estimator, or nothing."""
        oldest_ns = self._epochs[0][0] if self._epochs else self._imu_ns
        stranded = oldest_ns > self._imu_ns + _JUMP_NS or len(self._epochs) >= MAX_WAITING_EPOCHS
        # Half an interval beyond each tick, so that it is known whether an epoch falls on it.
        target_ns = self._imu_ns - (0 if final else self._delay_ns) - FILTER_TICK_NS // 2
        target_ns = target_ns // FILTER_TICK_NS * FILTER_TICK_NS + FILTER_TICK_NS // 2
        timed: list[Epoch | Scan | FilterTick] = []
        if (
            self._imu_ns
            and abs(target_ns - self._horizon_ns) > _JUMP_NS
            and not self._imu_is_silent()
        ):
            self._horizon_ns = target_ns - FILTER_TICK_NS
        if self._imu_ns and target_ns > self._horizon_ns:
            timed = self._until(target_ns)
        if self._epochs and (final or stranded or self._imu_is_silent()):
            self.drops["scan_without_imu"] += len(self._scans)
            timed += [epoch for _, _, epoch in sorted(self._epochs)]
            self._epochs, self._scans = [], []
            self._horizon_ns = self._sent_epoch_ns = timed[-1].time_ns
        if not (timed or final or len(self._untimed) >= MAX_UNTIMED // 8):
            return []
        job, self._untimed = self._untimed, []
        return [*_with_one_batch(job), *timed]

    def _imu_is_silent(self) -> bool:
        return bool(
            self._newest_epoch_ns > self._imu_ns + _IMU_SILENT_NS
            and (self._epochs or self._horizon_ns == self._newest_epoch_ns)
        )

    def _until(self, target_ns: int) -> list[Epoch | Scan | FilterTick]:
        timed: list[Epoch | Scan | FilterTick] = []
        epoch_times = [self._sent_epoch_ns]
        while self._epochs and self._epochs[0][0] <= target_ns:
            timed.append(heapq.heappop(self._epochs)[2])
            epoch_times.append(timed[-1].time_ns)
        while self._scans and self._scans[0][0] <= target_ns:
            timed.append(heapq.heappop(self._scans)[2])
        for time_ns in range(
            (self._horizon_ns // FILTER_TICK_NS + 1) * FILTER_TICK_NS, target_ns, FILTER_TICK_NS
        ):
            covered = any(abs(time_ns - other) < _SAME_SECOND_NS for other in epoch_times)
            timed.append(FilterTick(time_ns, time_ns % SECOND == 0 and not covered))
        self._horizon_ns, self._sent_epoch_ns = target_ns, epoch_times[-1]
        return sorted(timed, key=lambda item: item.time_ns)
