"""Protection levels: radii that the error exceeds with at most the stated risk, under every
hypothesis.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import ecef_from_enu
from planefix.fusion.solution import Protection

# Half a wavelength, for what no test shows: one wrong integer among many, or a phase centre.
_NOMINAL_BIAS_M = 0.1


class Alternative(NamedTuple):
    """Where the antenna is under one hypothesis."""

    probability: float
    offset_ecef: Array  # from the published position
    covariance_ecef: Array
    disputes: bool = False  # it separates from the published position, and is not ruled out


def protection_levels(
    position_ecef: Array, alternatives: Sequence[Alternative], added: Array, risk: float
) -> Protection:
    """The largest of |offset| + K sigma + bias over the alternatives, horizontally and vertically.

    The risk is shared equally by the two levels and the alternatives. An error exceeds K times the
    sigma of its major axis with a probability of at most exp(-K^2 / 2), which gives each K. The
    covariance `added` is common to all.
    """
    axes, share = ecef_from_enu(position_ecef), risk / 2 / len(alternatives)
    horizontal_m = vertical_m = 0.0
    for probability, offset_ecef, covariance_ecef, _ in alternatives:
        if probability > share:
            sigmas = _sigmas(share / probability)
            east_m, north_m, up_m = offset_ecef.dot(axes).tolist()
            (ee, en, _), (_, nn, _), (_, _, uu) = (
                axes.T.dot(covariance_ecef + added).dot(axes).tolist()
            )
            major_m2 = (ee + nn) / 2 + math.hypot((ee - nn) / 2, en)
            if not (major_m2 >= 0 and uu >= 0):
                return Protection()
            horizontal_m = max(
                horizontal_m, math.hypot(east_m, north_m) + sigmas * math.sqrt(major_m2)
            )
            vertical_m = max(vertical_m, abs(up_m) + sigmas * math.sqrt(uu))
    return Protection(horizontal_m + _NOMINAL_BIAS_M, vertical_m + _NOMINAL_BIAS_M, _sigmas(share))


def _sigmas(probability: float) -> float:
    return math.sqrt(-2 * math.log(probability))
