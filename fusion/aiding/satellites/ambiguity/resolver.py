"""Whether an epoch is fixed, when integers are held, and when they are released."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from planefix.fusion.aiding.satellites.ambiguity.ambiguity_function import evidence_for, is_drowned
from planefix.fusion.aiding.satellites.ambiguity.double_differences import Pairs
from planefix.fusion.aiding.satellites.ambiguity.ended_arcs import LapsedPhases
from planefix.fusion.aiding.satellites.ambiguity.inflated_ionosphere import (
    is_stormier,
    is_unseen,
    may_be_stormy,
    storm_margin,
)
from planefix.fusion.aiding.satellites.ambiguity.partial_fixing import (
    LEAST_PAIRS,
    Subset,
    best_subset,
)
from planefix.fusion.aiding.satellites.carrier_phase import Carriers
from planefix.fusion.aiding.satellites.errors.signal_states import Tracks
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.common.signals import GLONASS_KEYS, satellite_of
from planefix.fusion.faults import Reason
from planefix.fusion.filter.innovations import Screened
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.filter.states import CORE, POSITION

_ANCHORED_M = 0.1  # a prediction this good checks the integers by itself
_LEAST_SATELLITES = 5  # without such a prediction
_FIT_GATE = 4.5  # sigmas: one wrong integer in a right set
_BAD_SHARE = 0.15  # with more misfits, it is the set that is wrong
_PRECISE_CYCLES, _ASTRAY_CYCLES = 0.12, 0.2  # a float this precise and this far off is not whole
_HOLD_EPOCHS, _HOLD_NS = 3, 2 * SECOND - SECOND // 20  # a held integer is hard to take back
# Log odds at which one epoch's phases prove a first fix. Wrong sets have reached 7, and 10 if picked.
_PROOF, _PICKED_PROOF = 10.0, 14.0
_SUPPORT = 0.0  # and integers that repeat must still be likelier than chance
_STEADY_SUPPORT = 7.0  # but a wrong set that the ionosphere has made repeats for minutes
_LASTING_SHARE = 0.6  # of a first set
_PICKED_NS = 25 * SECOND  # for the sky to move, since at rest a wrong pick has repeated for 20 s
_PICKED_MOVING_NS, _MOVING_MPS = 2 * SECOND, 1.0  # driving changes every reflection sooner
_CONTRADICTIONS_TO_RELEASE = 3  # one epoch's may be a passing reflection
_PATIENCE_EPOCHS = 6  # a young ambiguity may still be settling
_LEAST_ASTRAY, _ASTRAY_SHARE = 3, 0.3  # fewer satellites are reflections, not a wrong position
_RELEASED_SIGMA_M = 1.0  # how far wrong integers may have held the position


@dataclass(slots=True)
class Resolution:
    reason: Reason | None = None  # none when the epoch is fixed
    pairs: int = 0
    satellites: int = 0
    ratio: float = 0.0
    success_rate: float = 0.0
    condition: Screened | None = None  # what the new integers would do to the filter
    contradicted: bool = False
    stormier: bool = False  # a larger ionosphere would explain the misfits


class _Trial(NamedTuple):
    pairs: Pairs
    subset: Subset
    new: Array  # the rows of it that fit together
    integers: Array
    tight: bool  # the position is already good


class Resolver:
    def __init__(self) -> None:
        self._contradictions, self._lapsed = 0, LapsedPhases()

    def resolve(
        self,
        navigator: Navigator,
        tracks: Tracks,
        carriers: Carriers,
        descended: bool,
        shift_ecef: Array | None = None,
    ) -> Resolution:
        """`shift_ecef` is the particle filter's correction; it moves the search centre (33).

        `descended` says that the position has an unbroken line back to validated integers.
        """
        kalman, table, time_ns = navigator.kalman, tracks.table, carriers.time_ns
        present = carriers.rows["key"]
        if not descended and not table["held"][present].any():
            carriers = self._lapsed.add_to(navigator, tracks, carriers)
        pairs = Pairs(kalman, tracks, carriers)
        held = pairs.count
        anchored = descended and carriers.prior_sigma_m < _ANCHORED_M
        tight, result = anchored or held >= LEAST_PAIRS, Resolution(success_rate=float(held > 0))
        subset, integers = Subset(pairs.open[:0], None, Reason.FEW_PHASES), np.zeros(0)
        if len(pairs.open):
            floats, covariance, cross = pairs.floats()
            keys = pairs.keys[pairs.open]
            untried = _untried(table, keys)
            ready = self._ready(tracks, keys, floats, covariance, held)
            if self._contradictions:
                return self._release(navigator, tracks)
            if shift_ecef is not None:
                antenna = navigator.antenna(time_ns)
                pull = np.linalg.solve(navigator.covariance_of(antenna), shift_ecef)
                floats = floats + cross[:, :CORE] @ antenna.position_jacobian.T @ pull
            if tight and may_be_stormy(tracks):
                covariance = covariance + storm_margin(kalman, tracks, cross)
            references = pairs.free_references()
            subset = best_subset(floats, covariance, ready, tight, references)
            if subset.misfit is not None and untried[subset.misfit].any():
                others = best_subset(floats, covariance, ready[~untried[ready]], tight, references)
                if len(others.rows) and not (len(subset.rows) and (tight or others.picked)):
                    subset = others
                    tracks.doubt_slopes()
            if subset.blamed >= 0:
                table["shunned"][subset.blamed] = True
            if not tight and subset.misfit is not None and may_be_stormy(tracks):
                if is_stormier(tracks, pairs, floats, covariance, subset.misfit):
                    return Resolution(Reason.NO_CANDIDATE, stormier=True)
            if (found := subset.found) is not None and (len(subset.rows) or not held):
                result.ratio, result.success_rate = found.ratio, found.success_rate()
                integers = found.best
            table["agreed"][np.delete(keys, subset.rows)] = 0
        self._contradictions, new, reason = 0, pairs.open[subset.rows], subset.reason
        if len(new):
            new, integers, result.condition = _fitting(navigator, pairs, new, integers)
            reason = None if len(new) else Reason.PHASE_MISFIT
        pairs.fixed[new] = True
        result.satellites = pairs.fixed_satellites(present)
        result.pairs = max(pairs.count, result.satellites - 1)
        if result.satellites < (2 if anchored else _LEAST_SATELLITES):
            result.reason, result.condition = reason or Reason.FEW_FIXED, None
        elif result.condition is not None:
            self._confirm(
                navigator, tracks, carriers, _Trial(pairs, subset, new, integers, tight), result
            )
        return result

    def _confirm(
        self,
        navigator: Navigator,
        tracks: Tracks,
        carriers: Carriers,
        trial: _Trial,
        result: Resolution,
    ) -> None:
        """A first fix moves the position by metres, so it needs evidence that did not choose it."""
        pairs, subset, new, integers, tight = trial
        epochs, lasted_ns = _note_agreement(pairs, new, integers, carriers.time_ns)
        wait_ns, needed, picked = 1, _PROOF, subset.picked or len(new) < len(subset.rows)
        if picked:
            wait_ns = _PICKED_MOVING_NS if navigator.speed_mps > _MOVING_MPS else _PICKED_NS
            needed = _PICKED_PROOF
        # Rival positions share many of their integers, so it is most of the set that must last.
        most = 1 if tight else max(LEAST_PAIRS, _LASTING_SHARE * len(new))
        waived = tight
        if not tight and np.count_nonzero(lasted_ns >= wait_ns) >= most:
            if (
                picked
                and may_be_stormy(tracks)
                and (subset.misfit is not None or is_unseen(carriers))
            ):
                needed = _STEADY_SUPPORT
            else:  # where one epoch can show nothing, repetition is the whole test
                needed, waived = _SUPPORT, is_drowned(tracks, carriers)
        ripe = (epochs >= _HOLD_EPOCHS) & (lasted_ns >= _HOLD_NS)
        assert result.condition is not None
        if not waived and evidence_for(navigator, tracks, carriers, result.condition) < needed:
            result.reason, result.condition = Reason.MUST_REPEAT, None
        elif np.count_nonzero(ripe) >= most:
            navigator.update(pairs.constraints(new[ripe], integers[ripe], held=True))
            pairs.hold(new[ripe], carriers.time_ns)
            result.condition = navigator.kalman.screen(pairs.constraints(new, integers), math.inf)

    def _ready(
        self, tracks: Tracks, keys: Array, floats: Array, covariance: Array, held: int
    ) -> Array:
        """The open ambiguities that are worth trying. Also notes a contradiction."""
        table = tracks.table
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
        untried = _untried(table, keys)
        if np.count_nonzero(misfit & untried) >= _LEAST_ASTRAY:
            tracks.doubt_slopes()
        wrong = satellite_of(keys[(misfit | stuck) & ~untried]).tolist()
        share = len(wrong) / max(held + int(np.count_nonzero(precise & ~untried)), 1)
        contradicted = len(set(wrong)) >= _LEAST_ASTRAY and share >= _ASTRAY_SHARE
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


def _untried(table: Array, keys: Array) -> Array:
    """GLONASS's, until some are held: these receivers' channels may fit no slope that is known."""
    return (keys >= GLONASS_KEYS.start) & ~table["held"][GLONASS_KEYS].any()


def _fitting(
    navigator: Navigator, pairs: Pairs, new: Array, integers: Array
) -> tuple[Array, Array, Screened | None]:
    """The integers that fit together, and their effect. One bad phase costs only itself."""
    for _ in range(2):
        condition = navigator.kalman.screen(pairs.constraints(new, integers), _FIT_GATE)
        if condition.accepted.all():
            return new, integers, condition
        keep = condition.accepted[: len(new)]
        if np.mean(~condition.accepted) > _BAD_SHARE or keep.all() or keep.sum() < LEAST_PAIRS:
            break
        new, integers = new[keep], integers[keep]
    return new[:0], integers[:0], None


def _note_agreement(pairs: Pairs, new: Array, integers: Array, time_ns: int) -> tuple[Array, Array]:
    """For how many epochs, and how long, each integer has come out the same."""
    table, keys, pivots = pairs.table, pairs.keys[new], pairs.keys[pairs.reference[new]]
    same = (table["reference"][keys] == pivots) & (table["integer"][keys] == integers)
    table["agreed"][keys] = agreed = table["agreed"][keys] * same + 1
    table["reference"][keys], table["integer"][keys] = pivots, integers
    table["agreed_ns"][keys[agreed == 1]] = time_ns
    return agreed, time_ns - table["agreed_ns"][keys]
