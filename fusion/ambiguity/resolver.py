"""Which ambiguities to fix, whether to believe the integers, and when to hold them."""

import math
from dataclasses import dataclass

import numpy as np

from fusion.ambiguity.search import Candidates, search
from fusion.arrays import Array
from fusion.gnss.signals import BAND_COUNT
from fusion.gnss.tracks import Tracks
from fusion.gnss.update import Carriers
from fusion.gpstime import SECOND
from fusion.jit import kernel
from fusion.kalman import POSITION, Rows, Screened
from fusion.navigator import Navigator

SUCCESS_RATE = 0.995
_FIRST_SUCCESS_RATE = 0.998  # with no good prediction, a wrong set moves the position by metres
_RATIO_PAIRS, _RATIO_LIMITS = (4, 8, 15, 30, 60), (5.0, 3.0, 2.0, 1.8, 1.5)
_FLOOR_CYCLES = 0.015  # antennas and reflections bias a phase in ways that no averaging removes
_REFLECTIVE = 1.5  # inflation of the position's variance
_ANCHORED_M = 0.1  # a prediction this good checks the integers by itself
_LEAST_PAIRS, _LEAST_SATELLITES = 6, 5  # without such a prediction
_MISFITS_DROPPED, _WORST_SCALE = 3, 4.0
_HOLD_EPOCHS, _HOLD_NS = 3, 2 * SECOND
_HELD_M2 = 1e-8
_CONTRADICTIONS_TO_RELEASE, _PATIENCE_EPOCHS = 3, 6


@dataclass(slots=True)
class Resolution:
    reason: str = ""  # empty when the epoch is fixed
    pairs: int = 0
    ratio: float = 0.0
    success_rate: float = 0.0
    condition: Screened | None = None  # what the new integers would do to the filter
    contradicted: bool = False


@kernel
def _pair_up(
    rows: Array, table: Array, usable: Array, variance: Array, lasting: Array
) -> tuple[Array, Array, Array, Array]:
    """Open rows (best first), each row's reference, its floor in cycles2, and the held pairs."""
    count = len(rows)
    floor, score = np.empty(count), np.empty(count)
    for i in range(count):
        track, square = table[rows[i]["key"]], rows[i]["wavelength_m"] ** 2
        floor[i] = _FLOOR_CYCLES**2 + lasting[i] / square
        score[i] = floor[i] + variance[i] / square / min(track["age"], 20) - track["held"]
    reference, held = np.empty(count, np.int64), np.zeros(count, np.bool_)
    open_rows, size = np.empty(count, np.int64), 0
    for i in range(count):
        reference[i] = i
        if not usable[i]:
            continue
        best = -1
        for j in range(count):
            if usable[j] and rows[j]["group"] == rows[i]["group"]:
                if best < 0 or score[j] < score[best]:
                    best = j
        reference[i] = best
        if best != i and table[rows[i]["key"]]["held"]:
            held[i] = True
        elif best != i:
            place = size
            while place > 0 and score[open_rows[place - 1]] > score[i]:
                open_rows[place] = open_rows[place - 1]
                place -= 1
            open_rows[place] = i
            size += 1
    return open_rows[:size], reference, floor, held


@kernel
def _double_differences(
    rows: Array,
    table: Array,
    chosen: Array,
    reference: Array,
    floor: Array,
    state: Array,
    covariance: Array,
) -> tuple[Array, Array, Array]:
    """Float ambiguities in cycles, their covariance, and their covariance with the position."""
    size = len(chosen)
    floats, square, cross = np.empty(size), np.empty((size, size)), np.empty((size, 3))
    for a in range(size):
        row, pivot = chosen[a], reference[chosen[a]]
        i, p = table[rows[row]["key"]]["ambiguity"], table[rows[pivot]["key"]]["ambiguity"]
        length = rows[row]["wavelength_m"]
        floats[a] = (state[i] - state[p]) / length
        for axis in range(3):
            cross[a, axis] = (covariance[i, axis] - covariance[p, axis]) / length
        for b in range(a + 1):
            j = table[rows[chosen[b]]["key"]]["ambiguity"]
            q = table[rows[reference[chosen[b]]]["key"]]["ambiguity"]
            value = covariance[i, j] - covariance[i, q] - covariance[p, j] + covariance[p, q]
            value /= length * rows[chosen[b]]["wavelength_m"]
            square[a, b] = square[b, a] = value + (floor[pivot] if p == q else 0.0)
        square[a, a] += floor[row]
    return floats, square, cross


def _best_subset(
    floats: Array, covariance: Array, subset: Array, tight: bool
) -> tuple[Array, Candidates | None, str]:
    """Shed the weakest until the success rate is met, then a few misfits until the ratio is."""
    first, dropped, reason = None, 0, "too few carrier phases to fix"
    least, rate = (1, SUCCESS_RATE) if tight else (_LEAST_PAIRS, _FIRST_SUCCESS_RATE)
    while len(subset) >= least:
        square = covariance[subset][:, subset]
        found = search(floats[subset], square, rate)
        first = first or found
        size = len(subset)
        if found.success_rate() < rate:
            reason = reason if dropped else "the float ambiguities are not yet precise enough"
            subset = subset[: size - max(size // 6, 1)]
            continue
        # A poor fit means that the covariance was too small; the success rate must survive that.
        scale = max(found.best_norm / (size + 3 * math.sqrt(2 * size)), 1.0)
        fits = scale < _WORST_SCALE and found.success_rate(scale) >= rate
        if fits and found.ratio >= np.interp(size, _RATIO_PAIRS, _RATIO_LIMITS) * (
            1 + dropped / 12
        ):
            return subset, found, ""
        first = found if not dropped else first
        reason = "two integer candidates fit alike" if fits else "no integer candidate fits"
        if dropped == _MISFITS_DROPPED:
            break
        weight = np.linalg.inv(square)
        misfit = np.abs(weight @ (floats[subset] - found.best)) / np.sqrt(weight.diagonal())
        doubtful = np.flatnonzero(found.best != found.second)
        worst = np.argsort(-misfit)[: 1 + size // 12]
        subset = np.delete(subset, np.r_[worst, doubtful] if len(doubtful) <= size // 5 else worst)
        dropped += 1
    return subset[:0], first, reason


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
        kalman, rows, table = navigator.kalman, carriers.rows, tracks.table
        chosen, reference, floor, fixed = _pair_up(
            rows, table, carriers.usable, carriers.variance, carriers.lasting
        )
        anchored = carriers.prior_sigma_m < _ANCHORED_M
        held = int(np.count_nonzero(fixed))
        result = Resolution(success_rate=1.0 if held else 0.0)
        reason = "too few carrier phases to fix"
        if len(chosen):
            floats, covariance, cross = _double_differences(
                rows, table, chosen, reference, floor, kalman.state, kalman.covariance
            )
            by_position = cross @ np.linalg.inv(kalman.covariance[POSITION, POSITION])
            covariance += (carriers.inflation - 1) * by_position @ cross.T
            sigma = np.sqrt(covariance.diagonal())
            precise = sigma < 0.12
            misfit = precise & (np.abs(floats - np.rint(floats)) > np.maximum(0.2, 3 * sigma))
            ages, agreed = table["age"][rows["key"][chosen]], table["agreed"][rows["key"][chosen]]
            stuck = (
                precise
                & (ages > _PATIENCE_EPOCHS)
                & (agreed == 0)
                & (np.abs(floats - np.rint(floats)) > 0.2)
            )
            if self._contradicted(int((misfit | stuck).sum()), held + int(precise.sum())):
                return self._release(navigator, tracks)
            if shift_ecef is not None:
                floats = floats + by_position @ shift_ecef
            tight = anchored or held >= _LEAST_PAIRS
            # Beside known integers there is no hurry: a new phase first shows that it is steady.
            ready = ~misfit & (ages > (1 if held else 0))
            subset, found, reason = _best_subset(floats, covariance, np.flatnonzero(ready), tight)
            if found is not None and (len(subset) or not held):
                result.ratio, result.success_rate = found.ratio, found.success_rate()
            table["agreed"][np.delete(rows["key"][chosen], subset)] = 0
            if found is not None and len(subset):
                new = chosen[subset]
                constraints = _constraints(
                    navigator, tracks, rows, new, reference, found.best, floor
                )
                condition = kalman.screen(constraints, 4.5)
                if condition.accepted.all():
                    fixed[new] = True
                    result.condition = condition
                else:
                    reason = "a phase does not fit the integers"
        else:
            self._contradictions = 0
        members = np.concatenate([np.flatnonzero(fixed), reference[fixed]])
        satellites = len(set((rows["key"][members] // BAND_COUNT).tolist()))
        result.pairs = len(members) // 2
        if not (result.pairs and anchored) and satellites < _LEAST_SATELLITES:
            result.reason, result.condition = reason or "too few satellites are fixed", None
        elif result.condition is not None and found is not None:
            if _hold(navigator, tracks, rows, new, reference, found.best, time_ns):
                constraints = _constraints(
                    navigator, tracks, rows, new, reference, found.best, floor
                )
                result.condition = kalman.screen(constraints, math.inf)
            repeated = np.count_nonzero(table["agreed"][rows["key"][new]] > 1) >= _LEAST_PAIRS
            if carriers.inflation > _REFLECTIVE and not (tight or repeated):
                result.reason, result.condition = "among reflections a first fix must repeat", None
        return result

    def _contradicted(self, misfits: int, tested: int) -> bool:
        """At a wrong position, more than half of the precise ambiguities are far from whole."""
        contradicted = misfits >= max(3, 0.3 * tested)
        self._contradictions = self._contradictions + 1 if contradicted else 0
        return contradicted

    def _release(self, navigator: Navigator, tracks: Tracks) -> Resolution:
        if self._contradictions >= _CONTRADICTIONS_TO_RELEASE:
            self._contradictions = 0
            tracks.release_integers()
            navigator.doubt(POSITION, 1.0)
            navigator.resets += 1
        return Resolution("the carrier phases contradict the position", contradicted=True)


def _constraints(
    navigator: Navigator,
    tracks: Tracks,
    rows: Array,
    new: Array,
    reference: Array,
    integers: Array,
    floor: Array | None,
) -> Rows:
    """The statement that these ambiguities differ from their references by whole cycles."""
    members = np.concatenate([new, np.unique(reference[new])])
    length = rows["wavelength_m"][members]
    out = Rows.zeros(len(members), 1)
    out.slots[:, 0], out.weights[:] = tracks.table["ambiguity"][rows["key"][members]], 1.0
    out.innovation[: len(new)] = integers * length[: len(new)]
    out.innovation -= navigator.kalman.state[out.slots[:, 0]]
    out.variance[:] = _HELD_M2 if floor is None else floor[members] * length**2
    out.clock = rows["group"][members]
    return out


def _hold(
    navigator: Navigator,
    tracks: Tracks,
    rows: Array,
    new: Array,
    reference: Array,
    integers: Array,
    time_ns: int,
) -> bool:
    """Put into the filter the integers that have come out the same for long enough."""
    table, keys, pivots = tracks.table, rows["key"][new], rows["key"][reference[new]]
    same = (table["reference"][keys] == pivots) & (table["integer"][keys] == integers)
    agreed = table["agreed"][keys] * same + 1
    table["agreed"][keys], table["reference"][keys], table["integer"][keys] = (
        agreed,
        pivots,
        integers,
    )
    table["agreed_ns"][keys[agreed == 1]] = time_ns
    ripe = (agreed >= _HOLD_EPOCHS) & (
        time_ns - table["agreed_ns"][keys] >= _HOLD_NS - SECOND // 20
    )
    if not ripe.any():
        return False
    navigator.update(
        _constraints(navigator, tracks, rows, new[ripe], reference, integers[ripe], None)
    )
    table["held"][keys[ripe]] = table["held"][pivots[ripe]] = True
    return True
