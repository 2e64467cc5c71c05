"""The residual zenith troposphere between base and rover, as a Gauss-Markov state."""

import math

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.filter.kalman import Kalman

_PER_M = 7e-7  # sigma per metre of baseline, from water vapour
_PER_HEIGHT = 5e-5  # and per metre of height difference, since the model's humidity is a guess
_VIRTUAL_M = 0.02  # sigma of what a network's interpolation misses, in settled weather
_WET_M = 0.2  # all of the wet delay, which no sigma need exceed
_NEGLIGIBLE_M = 0.002  # a smaller sigma is not worth a state
_CORRELATION_S = 7200.0  # weather changes over hours


class Troposphere:
    """`slot` is 0 while the base is too near to need the state."""

    def __init__(self, kalman: Kalman) -> None:
        self._kalman, self.slot, self._variance_m2 = kalman, 0, 0.0

    def predict(self, length_m: float, rise_m: float, virtual: bool, step_s: float) -> None:
        """The time update, for a baseline of this length and height difference."""
        kalman, sigma_m = self._kalman, math.hypot(_PER_M * length_m, _PER_HEIGHT * rise_m)
        estimate_m = float(kalman.state[self.slot]) if self.slot else 0.0
        if virtual:  # a front leaves several times as much; the prior has about halved its estimate
            sigma_m = max(sigma_m, _VIRTUAL_M, 2 * abs(estimate_m))
        if not self.slot and sigma_m < _NEGLIGIBLE_M:
            return
        self.slot = self.slot or kalman.add(1)[0]
        variance_m2, decay = min(sigma_m, _WET_M) ** 2, math.exp(-step_s / _CORRELATION_S)
        added_m2 = variance_m2 - decay**2 * min(variance_m2, self._variance_m2)
        own: Array = np.array([self.slot])
        kalman.augment(own, decay * estimate_m, own, np.array([[decay]]), np.array([[added_m2]]))
        self._variance_m2 = variance_m2

    def forget(self) -> None:
        self._kalman.drop([self.slot] if self.slot else [])
        self.slot, self._variance_m2 = 0, 0.0
