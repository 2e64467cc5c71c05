"""Solution separation: the distance between two sub-filters' solutions, over its sigma."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gates import DECISION_GATE
from planefix.fusion.common.matrices import eigen, from_eigen, mahalanobis2, trace
from planefix.fusion.solution import Diagnostics, PositionEstimate, Status

REDUNDANT_FIX_SATELLITES = 7  # a wrong position hardly ever gives integer ambiguities on so many
_PRECISE_TOLERANCE_M2 = 0.02**2  # two precise solutions may differ by this much at any sigma
_UNFIXED_TOLERANCE_M2 = 0.04**2  # a float solution may hide a cycle slip, which is 4.5 times this
_TOLERANCE_M2PS2 = 0.2**2  # of velocities, since Dopplers lag and an antenna sways
_UNSHARED = 0.25  # of the variance, since each filter has its own gates, epochs and integers
_EYE = np.eye(3)


@dataclass(frozen=True, slots=True)
class SubSolution:
    """Where one sub-filter puts the antenna. The covariance includes the errors that have no state."""

    time_ns: int
    estimate: PositionEstimate
    velocity_ecef: Array
    velocity_covariance: Array
    diagnostics: Diagnostics
    common_mode_covariance: Array  # of the ionosphere's error with no base
    differential: bool = False
    fixed_satellites: int = 0
    obstruction: float = 1.0  # of the sky, from 0 in the open to 1 with no satellites

    @property
    def speed_mps(self) -> float:
        return math.hypot(*self.velocity_ecef.tolist())

    @property
    def speed_sigma_mps(self) -> float:
        return math.sqrt(trace(self.velocity_covariance) + _TOLERANCE_M2PS2)

    @property
    def has_redundant_fix(self) -> bool:
        return self.fixed_satellites >= REDUNDANT_FIX_SATELLITES


def tolerance_m2(status: Status) -> float:
    """The variance on each axis that is allowed for in a solution of this status, beyond its own."""
    return _PRECISE_TOLERANCE_M2 if status >= Status.CONVERGED else _UNFIXED_TOLERANCE_M2


def covering_covariance(offset_ecef: Array, other_covariance: Array) -> Array:
    """What a covariance must gain for its bound to hold if the other solution is the right one."""
    return np.asarray(other_covariance + np.outer(offset_ecef, offset_ecef) / 9)


class Separation(NamedTuple):
    sigmas: float  # the Mahalanobis distance of the positions or, if larger, of the velocities
    metres: float

    @classmethod
    def between(cls, fewer: SubSolution, more: SubSolution) -> "Separation":
        """Of a sub-filter from one with `more` sources.

        The errors that nested filters share cancel, so the offset's covariance is the difference of
        theirs. Neither filter is optimal, so a part of their sum is added.
        """
        first, second = fewer.estimate, more.estimate
        offset = first.position_ecef - second.position_ecef
        sizes, axes = eigen(first.covariance_ecef - second.covariance_ecef)
        covariance = from_eigen((1 - _UNSHARED) * np.abs(sizes), axes)
        covariance += _UNSHARED * (first.covariance_ecef + second.covariance_ecef)
        unshared = fewer.common_mode_covariance - more.common_mode_covariance
        covariance += unshared * math.copysign(1, trace(unshared))  # one has lately had a base
        covariance += tolerance_m2(first.status) * _EYE
        change = fewer.velocity_ecef - more.velocity_ecef
        both = fewer.velocity_covariance + more.velocity_covariance + _TOLERANCE_M2PS2 * _EYE
        square = max(mahalanobis2(offset, covariance), mahalanobis2(change, both))
        return cls(math.sqrt(square), math.hypot(*offset.tolist()))

    @property
    def is_conflict(self) -> bool:
        return self.sigmas > DECISION_GATE
