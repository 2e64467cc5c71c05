"""Solution separation: the distance between two sub-filters' positions, over its sigma."""

import math
from dataclasses import dataclass

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gates import DECISION_GATE
from planefix.fusion.solution import Diagnostics, PositionEstimate, Status

REDUNDANT_FIX_SATELLITES = 7  # no wrong position gives integer ambiguities on so many
_PRECISE_TOLERANCE_M2 = 0.02**2  # two precise solutions may differ by this much at any sigma
_UNFIXED_TOLERANCE_M2 = 0.04**2  # a float solution may hide a cycle slip, which is 4.5 times this
_UNSHARED = 0.05  # of the variance, since each filter's gates pass different pseudoranges
_EYE = np.eye(3)


@dataclass(frozen=True, slots=True)
class SubSolution:
    """Where one sub-filter puts the antenna. The covariance includes the variance floors."""

    time_ns: int
    estimate: PositionEstimate
    diagnostics: Diagnostics
    fixed_satellites: int = 0
    differential: bool = False
    common_mode_covariance: Array | None = None  # of the ionosphere's error with no base

    @property
    def has_redundant_fix(self) -> bool:
        return self.fixed_satellites >= REDUNDANT_FIX_SATELLITES


def tolerance_m2(status: Status) -> float:
    """The variance on each axis that is allowed for in a solution of this status, beyond its own."""
    return _PRECISE_TOLERANCE_M2 if status >= Status.CONVERGED else _UNFIXED_TOLERANCE_M2


def covering_covariance(offset_ecef: Array, other_covariance: Array) -> Array:
    """What a covariance must gain for its bound to hold if the other solution is the right one."""
    return np.asarray(other_covariance + np.outer(offset_ecef, offset_ecef) / 9)


@dataclass(frozen=True, slots=True)
class Separation:
    """From one solution to that of a sub-filter with fewer sources."""

    offset_ecef: Array
    other_covariance: Array
    sigmas: float  # the Mahalanobis distance

    @classmethod
    def between(cls, own: SubSolution, other: SubSolution, nested: bool = False) -> "Separation":
        """The offset's covariance is taken as P_own + P_other.

        `nested` says that both rest on the same pseudoranges, whose errors then cancel, so that it
        is |P_other - P_own|.
        """
        ours, theirs = own.estimate, other.estimate
        offset = theirs.position_ecef - ours.position_ecef
        both = ours.covariance_ecef + theirs.covariance_ecef
        if nested:
            sizes, axes = np.linalg.eigh(theirs.covariance_ecef - ours.covariance_ecef)
            both = _UNSHARED * both + axes * np.abs(sizes) @ axes.T
        if own.common_mode_covariance is not None and other.common_mode_covariance is not None:
            unshared = other.common_mode_covariance - own.common_mode_covariance
            both = both + unshared * np.sign(unshared.trace())  # one has lately had a base
        both = both + tolerance_m2(theirs.status) * _EYE
        sigmas = math.sqrt(offset @ np.linalg.solve(both, offset))
        return cls(offset, theirs.covariance_ecef, sigmas)

    @property
    def metres(self) -> float:
        return math.hypot(*self.offset_ecef)

    @property
    def is_alarm(self) -> bool:
        return self.sigmas > DECISION_GATE
