"""Whether an epoch is fixed, when integers are held, and when they are released."""

import math
from dataclasses import dataclass

import numpy as np

from fusion.ambiguity.pairs import Pairs
from fusion.ambiguity.subset import LEAST_PAIRS, best_subset
from fusion.arrays import Array
from fusion.faults import Reason
from fusion.gnss.carriers import Carriers
from fusion.gnss.tracks import Tracks
from fusion.gpstime import SECOND
from fusion.navigator import Navigator
from fusion.screening import Screened
from fusion.states import POSITION

_ANCHORED_M = 0.1  # a prediction this good checks the integers by itself
_LEAST_SATELLITES = 5  # without such a prediction
_REFLECTIVE = 1.5  # inflation of the position's variance, past which one epoch's fix may be luck
_FIT_GATE = 4.5  # sigmas: one wrong integer in a right set
_PRECISE_CYCLES, _ASTRAY_CYCLES = 0.12, 0.2  # a float this precise and this far off is not whole
_HOLD_EPOCHS, _HOLD_NS = 3, 2 * SECOND - SECOND // 20  # a held integer is hard to take back
_CONTRADICTIONS_TO_RELEASE = 3  # one epoch's may be a passing reflection
_PATIENCE_EPOCHS = 6  # a young ambiguity may still be settling
_LEAST_ASTRAY, _ASTRAY_SHARE = 3, 0.3  # fewer are bad phases, not a wrong position
_RELEASED_SIGMA_M = 1.0  # how far wrong integers may have held the position


@dataclass(slots=True)
class Resolution:
    reason: Reason | None = None  # none when the epoch is fixed
    pairs: int = 0
    ratio: float = 0.0
    success_rate: float = 0.0
    condition: Screened | None = None  # what the new integers would do to the filter
    contradicted: bool = False


class Resolver:
    def __init__(self) -> None:
        self._contradictions = 0

    def resolve(
        self,
        navigator: Navigator,
        tracks: Tracks,
        carriers: Carriers,
        time_ns: int,
        shift_ecef: Array | None = None,
    ) -> Resolution:
        """`shift_ecef` is the particle filter's correction; it moves the search centre (33)."""
        kalman, table = navigator.kalman, tracks.table
        pairs = Pairs(kalman, table, carriers)
        held, anchored = int(np.count_nonzero(pairs.fixed)), carriers.prior_sigma_m < _ANCHORED_M
        tight, result = anchored or held >= LEAST_PAIRS, Resolution(success_rate=float(held > 0))
        new, integers = pairs.open[:0], np.zeros(0)
        reason: Reason | None = Reason.FEW_PHASES
        if len(pairs.open):
            floats, covariance, cross = pairs.floats()
            by_position = cross @ np.linalg.inv(kalman.covariance[POSITION, POSITION])
            covariance += (carriers.inflation - 1) * by_position @ cross.T
            ready = self._ready(table, pairs.keys[pairs.open], floats, covariance, held)
            if self._contradictions:
                return self._release(navigator, tracks)
            if shift_ecef is not None:
                floats = floats + by_position @ shift_ecef
            subset, found, reason = best_subset(floats, covariance, ready, tight)
            if found is not None and (len(subset) or not held):
                result.ratio, result.success_rate = found.ratio, found.success_rate()
                new, integers = pairs.open[subset], found.best
            table["agreed"][np.delete(pairs.keys[pairs.open], subset)] = 0
        self._contradictions = 0
        if len(new):
            result.condition = kalman.screen(pairs.constraints(new, integers), _FIT_GATE)
            if not result.condition.accepted.all():
                new, result.condition, reason = new[:0], None, Reason.PHASE_MISFIT
        pairs.fixed[new], result.pairs = True, held + len(new)
        if not (result.pairs and anchored) and pairs.fixed_satellites() < _LEAST_SATELLITES:
            result.reason, result.condition = reason or Reason.FEW_FIXED, None
        elif len(new):
            if _hold(navigator, pairs, new, integers, time_ns):
                result.condition = kalman.screen(pairs.constraints(new, integers), math.inf)
            repeated = np.count_nonzero(table["agreed"][pairs.keys[new]] > 1) >= LEAST_PAIRS
            if carriers.inflation > _REFLECTIVE and not (tight or repeated):
                result.reason, result.condition = Reason.MUST_REPEAT, None
        return result

    def _ready(
        self, table: Array, keys: Array, floats: Array, covariance: Array, held: int
    ) -> Array:
        """The open ambiguities that are worth trying. Also notes a contradiction."""
        sigma, off, ages = (
            np.sqrt(covariance.diagonal()),
            np.abs(floats - np.rint(floats)),
            table["age"][keys],
        )
        precise = sigma < _PRECISE_CYCLES
        astray = precise & (off > _ASTRAY_CYCLES)
        misfit = astray & (off > 3 * sigma)
        stuck = astray & (ages > _PATIENCE_EPOCHS) & (table["agreed"][keys] == 0)
        # At a wrong position, more than half of the precise ambiguities are far from whole.
        contradicted = (misfit | stuck).sum() >= max(
            _LEAST_ASTRAY, _ASTRAY_SHARE * (held + int(precise.sum()))
        )
        self._contradictions = self._contradictions + 1 if contradicted else 0
        # Beside known integers there is no hurry: a new phase first shows that it is steady.
        return np.flatnonzero(~misfit & (ages > (1 if held else 0)))

    def _release(self, navigator: Navigator, tracks: Tracks) -> Resolution:
        if self._contradictions >= _CONTRADICTIONS_TO_RELEASE:
            self._contradictions = 0
            tracks.release_integers()
            navigator.doubt(POSITION, _RELEASED_SIGMA_M)
            navigator.resets += 1
        return Resolution(Reason.CONTRADICTED, contradicted=True)


def _hold(navigator: Navigator, pairs: Pairs, new: Array, integers: Array, time_ns: int) -> bool:
    """Put into the filter the integers that have come out the same for long enough."""
    table, keys, pivots = pairs.table, pairs.keys[new], pairs.keys[pairs.reference[new]]
    same = (table["reference"][keys] == pivots) & (table["integer"][keys] == integers)
    table["agreed"][keys] = agreed = table["agreed"][keys] * same + 1
    table["reference"][keys], table["integer"][keys] = pivots, integers
    table["agreed_ns"][keys[agreed == 1]] = time_ns
    ripe = (agreed >= _HOLD_EPOCHS) & (time_ns - table["agreed_ns"][keys] >= _HOLD_NS)
    if not ripe.any():
        return False
    navigator.update(pairs.constraints(new[ripe], integers[ripe], held=True))
    table["held"][keys[ripe]] = table["held"][pivots[ripe]] = True
    return True
