"""The one function that gives every output its status, covariance, bound and protection levels."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.matrices import trace
from planefix.fusion.faults import Reason
from planefix.fusion.integrity.protection import Alternative, protection_levels
from planefix.fusion.integrity.separation import covering_covariance
from planefix.fusion.solution import (
    FIX_LIMIT_M,
    UNPROTECTED,
    PositionEstimate,
    Status,
    error_bound_m,
)

MISLED_TIMES = 4.0  # the sigma of a misled filter's error, over the sigma that it states
_NOWHERE, _NOTHING = np.zeros(3), np.zeros((3, 3))


class Doubts(NamedTuple):
    """What fault detection says of the primary filter's position."""

    risk: float  # at which the protection levels are given
    misled: float = 0.0  # the probability that it is far outside its covariance
    alternatives: Sequence[Alternative] = ()
    unchecked: bool = False  # it rests on a start pose alone, which may be any distance out


def publish(
    estimate: PositionEstimate, added: Array = _NOTHING, doubts: Doubts | None = None
) -> PositionEstimate:
    """An estimate as users get it: at an epoch, while coasting, predicted, or smoothed.

    `added` is the covariance of errors that the estimate does not include. While an alternative
    disputes the position, no fix is claimed and the bound covers both. A fix also needs the bound
    to be within FIX_LIMIT_M. Without `doubts`, the estimate's own protection levels are widened.
    """
    status, covariance, reason = estimate.status, estimate.covariance_ecef, estimate.reason
    if doubts:
        own = (
            Alternative(1.0, _NOWHERE, covariance),
            Alternative(doubts.misled, _NOWHERE, MISLED_TIMES**2 * covariance),
        )
        protection = protection_levels(
            estimate.position_ecef, (*own, *doubts.alternatives), added, doubts.risk
        )
        protection = UNPROTECTED if doubts.unchecked else protection
        covers = [
            covering_covariance(rival.offset_ecef, rival.covariance_ecef)
            for rival in doubts.alternatives
            if rival.disputes
        ]
        if covers:
            covariance = covariance + max(covers, key=trace)
            status, reason = min(status, Status.FLOAT), Reason.SOLUTIONS_SEPARATE
    else:
        protection = estimate.protection
        protection = protection.widened(protection.sigmas * math.sqrt(abs(trace(added))))
    covariance = covariance + added
    if status > Status.FLOAT and not error_bound_m(covariance) <= FIX_LIMIT_M:
        status, reason = Status.FLOAT, Reason.BOUND_TOO_WIDE
    return PositionEstimate(status, estimate.position_ecef, covariance, reason, protection)
