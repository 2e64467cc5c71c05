"""The residual troposphere between base and rover: a zenith delay and two gradients, as
Gauss-Markov states.
"""

import math

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import kernel
from planefix.fusion.filter.kalman import Kalman

_ZENITH_PER_M = 7e-7  # sigma of the zenith delay per metre of baseline, from water vapour
_GRADIENT_PER_M = 1.5e-7  # the same for each gradient
_PATCH_M = 50_000.0  # the scale of weather; further apart, two places hardly differ more
# Sigma per metre of height difference, since the model's humidity is a guess.
_ZENITH_PER_HEIGHT = 5e-5
_VIRTUAL_ZENITH_M = 0.02  # sigma of what a network's interpolation misses, in settled weather
_ESTIMATE_TIMES = 2.0  # its estimate, which the prior has shrunk, as the sigma if that is more
_NEGLIGIBLE_M = 0.002  # a smaller zenith sigma is not worth its states
_CORRELATION_S = 7200.0  # weather changes over hours
_NO_WEIGHTS, _EYE = np.empty((0, 3)), np.eye(3)


@kernel
def _mappings(rows: Array) -> Array:
    """(m, 3): the mapping functions of the zenith delay, and of the east and north gradients (Chen
    and Herring 1997).
    """
    out = np.zeros((len(rows), 3))
    for i in range(len(rows)):
        elevation, azimuth = max(rows[i]["elevation"], 0.0), rows[i]["azimuth"]
        tilt = 1 / (math.sin(elevation) * math.tan(elevation) + 0.0032)
        out[i, 0] = 1.001 / math.sqrt(0.002001 + math.sin(elevation) ** 2)
        out[i, 1], out[i, 2] = tilt * math.sin(azimuth), tilt * math.cos(azimuth)
    return out


class Troposphere:
    """It has no states while the base is near."""

    def __init__(self, kalman: Kalman) -> None:
        self._kalman, self.slots = kalman, np.empty(0, np.int64)
        self._variances = np.zeros(3)

    def predict(self, length_m: float, rise_m: float, virtual: bool, step_s: float) -> None:
        """The time update, for a baseline of this length and height difference."""
        length_m = _PATCH_M * math.tanh(length_m / _PATCH_M)
        zenith_m = math.hypot(_ZENITH_PER_M * length_m, _ZENITH_PER_HEIGHT * rise_m)
        if virtual:  # a front or a mountain leaves several times as much, which the estimate shows
            estimate_m = abs(self._kalman.state[self.slots[:1]].sum())
            zenith_m = max(zenith_m, _VIRTUAL_ZENITH_M, min(_ESTIMATE_TIMES * estimate_m, 0.2))
        if not len(self.slots):
            if zenith_m < _NEGLIGIBLE_M:
                return
            self.slots = np.array(self._kalman.add(3))
        variances = (
            np.array([zenith_m, _GRADIENT_PER_M * length_m, _GRADIENT_PER_M * length_m]) ** 2
        )
        decay = math.exp(-step_s / _CORRELATION_S)
        added = np.maximum(variances - decay**2 * self._variances, variances * (1 - decay**2))
        values, self._variances = decay * self._kalman.state[self.slots], variances
        self._kalman.augment(self.slots, values, self.slots, decay * _EYE, added * _EYE)

    def weights(self, rows: Array) -> Array:
        return _mappings(rows) if len(self.slots) else _NO_WEIGHTS

    def forget(self) -> None:
        self._kalman.drop(self.slots.tolist())
        self.slots, self._variances = self.slots[:0], np.zeros(3)
