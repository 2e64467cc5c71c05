"""Recent IMU samples in body axes, without those that are out of range or stuck."""

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import EARTH_RATE_RPS
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.common.jit import kernel
from planefix.fusion.faults import FusionFault
from planefix.fusion.filter.clipping import LEAST_RANGE, Clipping
from planefix.fusion.filter.strapdown import Samples
from planefix.fusion.measurements import ImuBatch

_CAPACITY = 8192  # samples; half are always kept, which is ten seconds at 400 Hz
_MAX_FORCE_MPS2 = 160.0  # 16 g is past any sensor's range, so a larger value is damaged
_MAX_RATE_RPS = 20.0  # likewise for a gyro
_PERIOD_STEPS = 100  # between samples, of which `period_s` is the mean
_STUCK_SAMPLES = 5  # noise never repeats all six values this often
_STEP_BACK_NS = 2 * SECOND  # further back, it is a new clock and not a repeated sample
_FAULTS = (None, FusionFault.IMU_OUT_OF_RANGE, FusionFault.IMU_STUCK)
_Series = tuple[Array, Array]  # times in ns (n,), and motions (n, 6)


@kernel
def _append(
    batch: _Series, body_from_imu: Array, store: _Series, count: int, last: Array
) -> tuple[int, int, bool]:
    """Rotate valid samples into `store`. Gives its new count, an index into `_FAULTS`, and whether a
    value may be clipped. `last` (7,) holds the previous raw sample and how often it has repeated.
    """
    (time_ns, motion), (times, motions) = batch, store
    fault, large = 0, False
    for i in range(len(time_ns)):
        same = sane = True
        for k in range(6):
            sane = sane and abs(motion[i, k]) < (_MAX_FORCE_MPS2 if k < 3 else _MAX_RATE_RPS)
            large = large or abs(motion[i, k]) > LEAST_RANGE[k]
            same = same and motion[i, k] == last[k]
            last[k] = motion[i, k]
        last[6] = last[6] + 1 if same else 0
        if not sane or last[6] >= _STUCK_SAMPLES:
            fault = 2 if sane else 1
            continue
        if count and time_ns[i] < times[count - 1] - _STEP_BACK_NS:
            count = 0
        if count and time_ns[i] <= times[count - 1]:
            continue
        times[count] = time_ns[i]
        for k in range(6):
            motions[count, k] = 0.0
            for j in range(3):
                motions[count, k] += body_from_imu[k % 3, j] * motion[i, k // 3 * 3 + j]
        count += 1
    return count, fault, large


class ImuBuffer:
    """One buffer serves all sub-filters. `backwards` is for a run in reversed time."""

    def __init__(self, body_from_imu: Array, backwards: bool = False) -> None:
        self.earth_rps = -EARTH_RATE_RPS if backwards else EARTH_RATE_RPS
        self._body_from_imu = np.ascontiguousarray(body_from_imu)
        self._times, self._motions = np.zeros(_CAPACITY, np.int64), np.zeros((_CAPACITY, 6))
        self._last, self.arrival_stamped = np.zeros(7), False
        self._keep(0)
        self.fault: FusionFault | None = None
        self.clipping = Clipping(self._body_from_imu)

    def add(self, batch: ImuBatch) -> None:
        """Append the batch, and set `fault` if it has a bad sample."""
        half = _CAPACITY // 2
        time_ns, motion = batch.time_ns[-half:], batch.motion[-half:]
        if (count := len(self.times)) + len(time_ns) > _CAPACITY:
            self._times[:half], self._motions[:half] = self.times[-half:], self.motions[-half:]
            count = half
        store = self._times, self._motions
        count, fault, large = _append(
            (time_ns, motion), self._body_from_imu, store, count, self._last
        )
        if large and not fault:  # a damaged value is not a peak
            self.clipping.add(time_ns, motion)
        self.fault, self.arrival_stamped = _FAULTS[fault], batch.arrival_stamped
        self._keep(count)

    def clear(self) -> None:
        self._keep(0)

    def _keep(self, count: int) -> None:
        """Make the first so many samples the present ones."""
        self.times, self.motions = self._times[:count], self._motions[:count]
        self.samples = Samples(self.times, self.motions, self.earth_rps)
        self.newest_ns = int(self.times[-1]) if count else 0
        steps = min(count - 1, _PERIOD_STEPS)
        span_ns = self.newest_ns - int(self.times[-1 - steps]) if steps > 0 else 0
        self.period_s = span_ns / SECOND / steps if steps > 0 else 0.01

    def clipped(self, start_ns: int, end_ns: int) -> Array | None:
        """`Clipping.covariance` for the samples that end in (start, end]."""
        if self.clipping.newest_ns <= start_ns:
            return None
        return self.clipping.covariance(start_ns, end_ns, self.period_s)

    def between(self, start_ns: int, end_ns: int) -> slice:
        """The samples that end in (start, end]."""
        first, last = self.times.searchsorted((start_ns, end_ns), "right").tolist()
        return slice(first, last)
