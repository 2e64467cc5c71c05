"""Finds IMU samples that were clipped at the sensor's range, and the errors that they may hide."""

from collections import deque

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import STANDARD_GRAVITY

# No IMU's range is smaller than these: 2 g and 125 degrees a second, less a margin for calibration.
LEAST_RANGE = np.repeat([1.8 * STANDARD_GRAVITY, 2.0], 3)
_SAME_SHARE = 0.002  # two peaks that differ by less than this share are both the limit
_EXCESS_TIMES = 2.0  # the range: sigma of what was cut off, since a pothole gives 5 g or more
_KEPT = 1000  # clipped values; more than the sample buffer spans, short of a constant fault


class Clipping:
    """A value is clipped if it equals the largest so far on its axis, which motion alone never repeats.

    So no range needs configuring, but the very first clipped value passes unless another follows it.
    """

    def __init__(self, body_from_imu: Array) -> None:
        self._body_from_imu = body_from_imu
        self._peaks = np.zeros((2, 6))  # of each axis, by sign
        self._clipped: deque[tuple[int, int, float]] = deque(maxlen=_KEPT)  # time, axis, value
        self.newest_ns = 0

    def add(self, time_ns: Array, motion: Array) -> None:
        """`motion` (n, 6) is in the sensor's axes."""
        for row, axis in zip(*(np.abs(motion) > LEAST_RANGE).nonzero(), strict=True):
            size, side = abs(motion[row, axis]), int(motion[row, axis] > 0)
            if abs(size - self._peaks[side, axis]) < _SAME_SHARE * size:
                self.newest_ns = int(time_ns[row])
                self._clipped.append((self.newest_ns, axis, size))
            self._peaks[side, axis] = max(self._peaks[side, axis], size)

    def covariance(self, start_ns: int, end_ns: int, period_s: float) -> Array | None:
        """(2, 3, 3) in body axes: what the samples in (start, end] add to the velocity's and the
        attitude's errors. None if none was clipped.
        """
        sigmas = np.zeros(6)
        for time_ns, axis, size in self._clipped:
            if start_ns < time_ns <= end_ns:  # one blow's excesses have one sign, so sigmas add
                sigmas[axis] += _EXCESS_TIMES * size * period_s
        roots = self._body_from_imu * sigmas.reshape(2, 1, 3)
        return np.asarray(roots @ roots.transpose(0, 2, 1)) if sigmas.any() else None
