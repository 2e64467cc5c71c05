"""Finds a change of the IMU's biases that their random walk does not allow for.

In a consistent filter the corrections of the velocity and of the attitude are white. A wrong bias
makes them all point one way, and that shows in their fading sums before any innovation fails its gate.
"""

import math

import numpy as np

from planefix.fusion.common.arrays import Array, Record
from planefix.fusion.common.gates import DECISION_GATE
from planefix.fusion.common.jit import shared
from planefix.fusion.filter.states import ACCEL_BIAS, VELOCITY

# Along the body's axes: three of the velocity, then three of the attitude.
CORRECTION_SUMS = np.dtype([("sum", "f8", 6), ("variance", "f8", 6), ("time_s", "f8")])
_MEMORY_S = 3.0  # of the sums: a few epochs of a slow rover
_MOST_SIGMAS = 3.0  # that one correction counts for, so that it takes three to show a bias
_FIRST, _FIRST_BIAS = VELOCITY.start, ACCEL_BIAS.start


@shared
def review_biases(
    sums: Record,
    time_s: float,
    update: tuple[Array, Array],
    ecef_from_body: Array,
    covariance: Array,
) -> tuple[float, float]:
    """Add an update, given as its `cross` and `whitened`, to the CORRECTION_SUMS. If a sum is
    significant, inflate its state and the bias that drives it.

    Gives the size of the significant sums: of the velocity in m/s, and of the attitude in rad.
    """
    (cross, whitened), squares = update, np.zeros(2)
    kept, sums["time_s"] = math.exp(-abs(time_s - sums["time_s"]) / _MEMORY_S), time_s
    totals, variances = sums["sum"], sums["variance"]
    for k in range(6):
        first, axis = _FIRST + k - k % 3, k % 3
        correction = variance = 0.0
        for i in range(len(whitened)):
            gain = 0.0
            for j in range(3):
                gain += cross[i, first + j] * ecef_from_body[j, axis]
            correction, variance = correction + whitened[i] * gain, variance + gain * gain
        most = _MOST_SIGMAS * math.sqrt(variance)
        totals[k] = kept * totals[k] + min(max(correction, -most), most)
        variances[k] = kept * kept * variances[k] + variance
        square = totals[k] * totals[k]
        if square > DECISION_GATE**2 * (variances[k] + 1e-30):
            for i in range(3):
                for j in range(3):
                    along = ecef_from_body[i, axis] * ecef_from_body[j, axis]
                    covariance[first + i, first + j] += square * along
            covariance[_FIRST_BIAS + k, _FIRST_BIAS + k] += square / _MEMORY_S**2
            squares[k // 3] += square
            totals[k] = variances[k] = 0.0
    return math.sqrt(squares[0]), math.sqrt(squares[1])
