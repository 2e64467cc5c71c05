"""The antenna's sway on its mast or bracket, as states beside the rigid lever arm."""

import math

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import shared
from planefix.fusion.filter.kalman import Kalman
from planefix.fusion.filter.kalman_equations import inflate_axes
from planefix.fusion.filter.states import SWAY, SWAY_RATE

_RADIANS_PS = 8.0  # the natural frequency of a soft mast, which relates its velocity to its sway
_MOST_M = 0.12  # a larger jump is not the antenna's
_LEAST_M = 0.002  # a smaller sigma is taken as none
_MEMORY_S = 10.0  # with which the variance is learnt
_KEPT = 0.9  # of each estimate of it, so that it falls to zero when nothing shows sway
_UNITS = (SWAY, 1.0), (SWAY_RATE, _RADIANS_PS)  # each block's size for a metre of sway
_S, _R = SWAY.start, SWAY_RATE.start


@shared
def absorb_jump(variance_m2: Array, covariance: Array, is_velocity: bool, size: float) -> bool:
    """Take a jump of this size, in m or m/s, for sway as far as sway can reach. Says whether that is
    all of it.

    The rest may be earlier sway that the filter took for motion, so the variance rises either way.
    """
    first, unit = (_R, _RADIANS_PS) if is_velocity else (_S, 1.0)
    sway_m = min(size / unit, _MOST_M)
    inflate_axes(covariance, first, (sway_m * unit) ** 2)
    variance_m2[0] += sway_m**2 / 3 / _MEMORY_S
    return size <= _MOST_M * unit


class AntennaSway:
    """A Gauss-Markov displacement and velocity. Their variance is zero until a jump test finds a
    small jump, and is then learnt from the estimates (expectation maximisation).
    """

    def __init__(self) -> None:
        self.variance_m2 = np.zeros(1)  # on each axis; an array, so that a kernel can raise it

    @property
    def is_rigid(self) -> bool:
        return not self.variance_m2[0]

    def learn(self, kalman: Kalman, step_s: float) -> None:
        """After an epoch's update."""
        if self.is_rigid:
            return
        state = kalman.state
        shown_m2 = max(
            (state[k] @ state[k] + kalman.variance(k)) / 3 / unit**2 for k, unit in _UNITS
        )
        shown_m2 = min(_KEPT * shown_m2, (_MOST_M / 2) ** 2)
        self.variance_m2 += min(step_s / _MEMORY_S, 1.0) * (shown_m2 - self.variance_m2)
        if self.variance_m2[0] < _LEAST_M**2:
            self.variance_m2[0] = 0.0
            kalman.initialise(slice(SWAY.start, SWAY_RATE.stop), 0.0, 0.0)

    def predict(self, kalman: Kalman, step_s: float) -> None:
        if not self.is_rigid:
            decay, added = np.ones(len(kalman.state)), np.zeros(len(kalman.state))
            for block, unit in _UNITS:
                decay[block] = kept = math.exp(-step_s * _RADIANS_PS / 2)
                added[block] = self.variance_m2[0] * unit**2 * (1 - kept**2)
            kalman.gauss_markov(decay, added)
