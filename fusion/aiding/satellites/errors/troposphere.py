"""What the model of the troposphere misses between base and rover: at the zenith, and as a tilt."""

import math

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import kernel
from planefix.fusion.filter.kalman import Kalman

_ZENITH_PER_M, _TILT_PER_M = 7e-7, 1.5e-7  # of the baseline: water vapour is patchy
_PATCH_M = 50_000.0  # further apart, two places hardly differ more
_ZENITH_PER_HEIGHT = 5e-5  # the model's humidity is a guess
_NEGLIGIBLE_M, _MEMORY_S = 0.002, 7200.0
_NO_WEIGHTS, _EYE = np.empty((0, 3)), np.eye(3)


@kernel
def _mappings(rows: Array) -> Array:
    """The tilt's is that of Chen and Herring, 1997."""
    out = np.empty((len(rows), 3))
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

    def predict(self, length_m: float, rise_m: float, step_s: float) -> None:
        length_m = _PATCH_M * math.tanh(length_m / _PATCH_M)
        zenith_m = math.hypot(_ZENITH_PER_M * length_m, _ZENITH_PER_HEIGHT * rise_m)
        if not len(self.slots):
            if zenith_m < _NEGLIGIBLE_M:
                return
            self.slots = np.array(self._kalman.add(3))
        variances = np.array([zenith_m, _TILT_PER_M * length_m, _TILT_PER_M * length_m]) ** 2
        keep = math.exp(-step_s / _MEMORY_S)
        added = np.maximum(variances - keep**2 * self._variances, variances * (1 - keep**2))
        values, self._variances = keep * self._kalman.state[self.slots], variances
        self._kalman.derive(self.slots, values, self.slots, keep * _EYE, added * _EYE)

    def weights(self, rows: Array) -> Array:
        return _mappings(rows) if len(self.slots) else _NO_WEIGHTS

    def forget(self) -> None:
        self._kalman.drop(self.slots.tolist())
        self.slots, self._variances = self.slots[:0], np.zeros(3)
