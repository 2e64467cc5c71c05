"""Comparing solutions that do not share each other's faults, and keeping a sensor out."""

import math
from dataclasses import dataclass, replace

import numpy as np

from planefix.fusion.aiding.satellites.ambiguity.selection import Choice
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.faults import Reason
from planefix.fusion.integrity.sub_filter import STRONG_SATELLITES, Opinion
from planefix.fusion.solution import Status

DISSENT_SIGMAS = 4.5  # two honest solutions part so far once in 7,000 epochs, or less
_HARMLESS_M2 = 0.02**2  # two precise solutions may differ by this much at any sigma
_UNFIXED_M2 = 0.04**2  # a witness with no fix may hide a slip: a cycle is 4.5 times this
_UNSHARED = 0.05  # each filter's gates let through other codes
_FIRST_PROBATION_S, _REPEAT_PROBATION_S = 5.0, 30.0  # once may be chance; then it doubles
_FORGIVEN_NS = 600 * SECOND
_EYE = np.eye(3)


@dataclass(frozen=True, slots=True)
class Gap:
    """From a solution to its witness."""

    offset_ecef: Array
    witness_covariance: Array
    sigmas: float

    @classmethod
    def between(cls, own: Opinion, witness: Opinion, alike: bool = False) -> "Gap":
        """`alike` says that both rest on the same codes, whose errors then cancel in the gap."""
        ours, theirs = own.choice, witness.choice
        offset = theirs.position_ecef - ours.position_ecef
        both = ours.covariance_ecef + theirs.covariance_ecef
        if alike:
            sizes, axes = np.linalg.eigh(theirs.covariance_ecef - ours.covariance_ecef)
            both = _UNSHARED * both + axes * np.abs(sizes) @ axes.T
        if own.shared_covariance is not None and witness.shared_covariance is not None:
            unshared = witness.shared_covariance - own.shared_covariance
            both = both + unshared * np.sign(unshared.trace())  # one has lately had a base
        both = both + (_HARMLESS_M2 if theirs.status >= Status.CONVERGED else _UNFIXED_M2) * _EYE
        return cls(
            offset, theirs.covariance_ecef, math.sqrt(offset @ np.linalg.solve(both, offset))
        )

    @property
    def metres(self) -> float:
        return math.hypot(*self.offset_ecef)

    def cover(self, choice: Choice) -> Choice:
        """No fix, and a bound that holds whichever of the two is right."""
        wider = self.witness_covariance + np.outer(self.offset_ecef, self.offset_ecef) / 9
        return replace(
            choice,
            status=min(choice.status, Status.FLOAT),
            covariance_ecef=choice.covariance_ecef + wider,
            reason=Reason.WITNESS_DISSENTS,
        )


def is_strong(opinion: Opinion) -> bool:
    return opinion.fixed_satellites >= STRONG_SATELLITES


def outweighs(own: Opinion, witness: Opinion) -> bool:
    """Whether the present phases settle their dispute, against the witness."""
    return is_strong(own) and own.fixed_satellites > witness.fixed_satellites


class Latch:
    """After a fault, a sensor stays out until it has agreed with a solution that does not use it."""

    def __init__(self) -> None:
        self._strikes = self._struck_ns = 0
        self._owed_s = 0.0

    @property
    def out(self) -> bool:
        return self._owed_s > 0

    def strike(self, time_ns: int) -> None:
        forgiven = not self.out and abs(time_ns - self._struck_ns) > _FORGIVEN_NS
        self._strikes, self._struck_ns = 1 if forgiven else min(self._strikes + 1, 8), time_ns
        repeat_s = _REPEAT_PROBATION_S * 2 ** (self._strikes - 2)
        self._owed_s = _FIRST_PROBATION_S if self._strikes == 1 else repeat_s

    def agree(self, seconds: float) -> None:
        self._owed_s -= seconds
