"""The antenna's sway on its mast or bracket, as states beside the rigid lever arm."""

import math

import numpy as np

from planefix.fusion.filter.kalman import Kalman
from planefix.fusion.filter.states import SWAY, SWAY_RATE

_MOST = np.array([0.1, 1.0])  # m and m/s; a larger jump is not the antenna's
_LEAST = _MOST / 50  # a smaller sigma is taken as none
_CORRELATION_S = 0.2  # a quarter of a soft mast's period
_MEMORY_S = 10.0  # with which the variances are learnt
_KEPT = 0.9  # of an estimate of them, so that they fall to zero when nothing shows sway
_BLOCKS = SWAY, SWAY_RATE


class AntennaSway:
    """A Gauss-Markov displacement and velocity. Their variances are zero until a jump test finds a
    small jump, and are then learnt from the estimates (expectation maximisation).
    """

    def __init__(self) -> None:
        self._variances = np.zeros(2)  # on each axis, in m2 and m2/s2

    def absorb(self, kalman: Kalman, is_velocity: bool, size: float) -> bool:
        """Take a jump of this size for sway, if it is small enough."""
        if size > _MOST[int(is_velocity)]:
            return False
        kalman.inflate(_BLOCKS[is_velocity], np.eye(3) * size**2)
        self._variances[int(is_velocity)] += size**2 / 3 / _MEMORY_S
        return True

    def learn(self, kalman: Kalman, step_s: float) -> None:
        """After an epoch's update."""
        for k in np.flatnonzero(self._variances).tolist():
            state = kalman.state[_BLOCKS[k]]
            shown = _KEPT * (state @ state + kalman.variance(_BLOCKS[k])) / 3
            shown = min(shown, (_MOST[k] / 2) ** 2)
            self._variances[k] += min(step_s / _MEMORY_S, 1.0) * (shown - self._variances[k])
            if self._variances[k] < _LEAST[k] ** 2:
                self._variances[k] = 0.0
                kalman.initialise(_BLOCKS[k], 0.0, 0.0)

    def predict(self, kalman: Kalman, step_s: float) -> None:
        if self._variances.any():
            decay, added = np.ones(len(kalman.state)), np.zeros(len(kalman.state))
            for block, variance in zip(_BLOCKS, self._variances.tolist(), strict=True):
                decay[block] = kept = math.exp(-step_s / _CORRELATION_S)
                added[block] = variance * (1 - kept**2)
            kalman.gauss_markov(decay, added)
