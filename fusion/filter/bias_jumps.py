"""Finds a change of the IMU's biases that their random walk does not allow for."""

import math

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gates import DECISION_GATE
from planefix.fusion.common.jit import kernel
from planefix.fusion.filter.innovations import GatedUpdate
from planefix.fusion.filter.kalman import Kalman
from planefix.fusion.filter.states import ACCEL_BIAS, ATTITUDE, GYRO_BIAS, VELOCITY

_MEMORY_S = 3.0  # of the sums: a few epochs of a slow rover
_MOST_SIGMAS = 3.0  # that one correction counts for, so that it takes three to show a bias
_BLOCKS = (VELOCITY, ACCEL_BIAS), (ATTITUDE, GYRO_BIAS)
_FIRST = VELOCITY.start


@kernel
def _add(sums: Array, kept: float, whitened: Array, cross: Array, ecef_from_body: Array) -> float:
    """`sums` (2, 6) are the corrections along the body's axes, and their variances. Gives the largest
    square over its variance.
    """
    worst = 0.0
    for k in range(6):
        first, axis = _FIRST + k - k % 3, k % 3
        total = variance = 0.0
        for i in range(len(whitened)):
            gain = 0.0
            for j in range(3):
                gain += cross[i, first + j] * ecef_from_body[j, axis]
            total, variance = total + whitened[i] * gain, variance + gain * gain
        most = _MOST_SIGMAS * math.sqrt(variance)
        sums[0, k] = kept * sums[0, k] + min(max(total, -most), most)
        sums[1, k] = kept * kept * sums[1, k] + variance
        worst = max(worst, sums[0, k] ** 2 / (sums[1, k] + 1e-30))
    return worst


class BiasJumpTest:
    """Fading sums of the corrections of the velocity and of the attitude.

    In a consistent filter the corrections are white. A wrong bias makes them all point one way, and
    that shows in their sum before any innovation fails its gate.
    """

    def __init__(self) -> None:
        self._sums, self._time_s = np.zeros((2, 6)), 0.0

    def review(
        self, kalman: Kalman, gated: GatedUpdate, ecef_from_body: Array, time_s: float
    ) -> tuple[float, float]:
        """After an update. If a sum is significant, inflate its state and the bias that drives it.

        Gives the size of the significant sums: of the velocity in m/s, and of the attitude in rad.
        """
        kept, self._time_s = math.exp(-abs(time_s - self._time_s) / _MEMORY_S), time_s
        if _add(self._sums, kept, gated.whitened, gated.cross, ecef_from_body) <= DECISION_GATE**2:
            return 0.0, 0.0
        squares, variances = self._sums[0] ** 2, self._sums[1]
        significant = squares > DECISION_GATE**2 * variances
        found = (squares * significant).reshape(2, 3)
        for errors, (state, bias) in zip(found, _BLOCKS, strict=True):
            kalman.inflate(state, ecef_from_body * errors @ ecef_from_body.T)
            kalman.inflate(bias, np.diag(errors / _MEMORY_S**2))
        self._sums[:, significant] = 0.0
        return math.sqrt(found[0].sum()), math.sqrt(found[1].sum())
