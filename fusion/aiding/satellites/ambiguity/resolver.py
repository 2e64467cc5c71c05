"""Ambiguity resolution for one filter: search, validation, fix-and-hold, and release."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from planefix.fusion.aiding.satellites.ambiguity.ambiguity_function import (
    is_too_noisy,
    log_likelihood_ratio,
)
from planefix.fusion.aiding.satellites.ambiguity.double_differences import DoubleDifferences
from planefix.fusion.aiding.satellites.ambiguity.ended_arcs import EndedArcs
from planefix.fusion.aiding.satellites.ambiguity.partial_fixing import (
    LEAST_DIFFERENCES,
    Subset,
    largest_valid_subset,
)
from planefix.fusion.aiding.satellites.carrier_phase import CarrierPhases
from planefix.fusion.aiding.satellites.errors.multipath import multipath_renewal_hz
from planefix.fusion.aiding.satellites.errors.signal_states import SignalStates
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import EPOCH_SECOND_NS, SECOND
from planefix.fusion.common.jit import kernel
from planefix.fusion.common.matrices import inverse, whitener
from planefix.fusion.common.signals import POSITION_SATELLITES, SATELLITE_COUNT, satellite_of
from planefix.fusion.faults import Reason
from planefix.fusion.filter.innovations import GatedUpdate
from planefix.fusion.filter.kalman import Kalman
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.filter.states import CORE, POSITION

_STRONG_PRIOR_M = 0.1  # a prediction with this sigma checks the integers by itself
_PRECISE_CYCLES = 0.12  # a float ambiguity with a smaller sigma should be near an integer
_NON_INTEGER_CYCLES = 0.2  # and if it is further off than this, it is not one
_HOLD_NS = SECOND + EPOCH_SECOND_NS  # of repetition before a hold, which is hard to undo
_FIRST_FIX_LOG_ODDS = 12.0  # the evidence for a first fix in one epoch; wrong sets have reached 8
_REPEATING_SHARE = 0.6  # of a first set, since rival positions share many of their integers
_CONTRADICTED_S = 2.5  # before integers are released, since it may be passing multipath
_LEAST_NON_INTEGER = 3  # fewer non-integer satellites are NLOS, and not a wrong position
_NON_INTEGER_SHARE = 0.3  # of the precise ambiguities; a wrong position gives more than half
_RELEASED_SIGMA_M = 1.0  # how far wrong integers may have held the position
_IONOSPHERE_TIMES = 2.5  # the ionosphere's sigma may be this much larger than its estimate
_LEAST_IONOSPHERE_M = 0.002  # a smaller sigma is a small part of a cycle even then


@dataclass(slots=True)
class Resolution:
    """The outcome of one epoch's ambiguity resolution."""

    reason: Reason | None = None  # none when the epoch is fixed
    differences: int = 0
    satellites: int = 0
    ratio: float = 0.0
    success_rate: float = 0.0
    condition: GatedUpdate | None = None  # the update by the integers that are not yet held
    contradicted: bool = False


class _Trial(NamedTuple):
    differences: DoubleDifferences
    subset: Subset
    new: Array  # the subset's rows among the differences
    integers: Array
    strong_prior: bool  # the position is already good
    held: int  # double differences


class AmbiguityResolver:
    def __init__(self) -> None:
        self._contradicted_s, self._ended_arcs = 0.0, EndedArcs()

    def resolve(
        self,
        navigator: Navigator,
        signals: SignalStates,
        carriers: CarrierPhases,
        has_lock: bool,
        shift_ecef: Array | None = None,
    ) -> Resolution:
        """Search for the float ambiguities' integers, validate them, and hold those that repeat.

        `has_lock` says that the position has been precise ever since a validated fix. `shift_ecef`
        is the particle filter's correction (33). It decides which ambiguities are tried. They are
        validated without it, since it comes from the same phases.
        """
        kalman, table, time_ns = navigator.kalman, signals.table, carriers.time_ns
        present = len(carriers.rows)
        if not has_lock and not np.count_nonzero(table["held"][carriers.rows["key"]]):
            carriers = self._ended_arcs.add_to(navigator, signals, carriers)
        differences = DoubleDifferences(kalman, signals, carriers)
        held, _ = differences.count_fixed()
        predicted = has_lock and carriers.prior_sigma_m < _STRONG_PRIOR_M
        strong_prior = predicted or held >= LEAST_DIFFERENCES
        result = Resolution(success_rate=float(held > 0))
        subset, integers = Subset(differences.floating[:0], None, Reason.FEW_PHASES), np.zeros(0)
        if len(differences.floating):
            floats, covariance, cross = differences.floats()
            keys = differences.keys[differences.floating]
            centres = [floats]
            if shift_ecef is not None:  # the particles may have diverged, so the floats come second
                centres.insert(0, floats + _pull(navigator, time_ns, cross, shift_ecef))
            for centre in centres:
                candidates, contradicted = _candidates(
                    table, keys, (centre, covariance), held, signals.first_uncalibrated
                )
                if not contradicted:
                    break
            else:
                return self._release(navigator, signals, carriers.step_s, held)
            covariances = [covariance]
            if signals.satellite_sigma_m >= _LEAST_IONOSPHERE_M:
                covariances.append(covariance + _larger_ionosphere(kalman, signals, cross))
            subset = _search(signals, differences, (floats, covariances), candidates, strong_prior)
            if (found := subset.found) is not None and (len(subset.rows) or not held):
                result.ratio, result.success_rate = found.ratio, found.success_rate
                integers = found.best
            for key in set(keys.tolist()).difference(keys[subset.rows].tolist()):
                table["repeating"][key] = False
        self._contradicted_s, new, reason = 0.0, differences.floating[subset.rows], subset.reason
        if len(new):
            result.condition = kalman.gate(differences.constraints(new, integers), math.inf)
            differences.fixed[new] = True
        fixed, result.satellites = differences.count_fixed(present)
        result.differences = max(fixed, result.satellites - 1)
        # One more than the unknowns, of which a distant base's zenith delay is one.
        least = 2 if predicted else POSITION_SATELLITES + bool(signals.troposphere.slot)
        if result.satellites < least:
            result.reason, result.condition = reason or Reason.FEW_FIXED, None
        elif result.condition is not None:
            trial = _Trial(differences, subset, new, integers, strong_prior, fixed - len(new))
            self._confirm(navigator, signals, carriers, trial, result)
        return result

    def _confirm(
        self,
        navigator: Navigator,
        signals: SignalStates,
        carriers: CarrierPhases,
        trial: _Trial,
        result: Resolution,
    ) -> None:
        """Accept or withhold the fix in `result`, and hold the integers that have repeated.

        Unless held integers have verified the position, the ambiguity function of all phases must
        favour the fix. A first fix moves the position by metres, so that evidence and the integers'
        margin must together reach _FIRST_FIX_LOG_ODDS, times the a-posteriori variance factor by which
        they are overstated. That need fades as the integers repeat under new multipath.
        """
        differences, subset, new, integers, strong_prior, held = trial
        pair = differences.keys[new], differences.keys[differences.reference[new]]
        lasted_ns = _time_repeated(signals.table, *pair, integers, carriers.time_ns)
        most = 1 if strong_prior else max(LEAST_DIFFERENCES, math.ceil(_REPEATING_SHARE * len(new)))
        repeated, evidence, needed = lasted_ns >= _HOLD_NS, 0.0, 0.0
        assert result.condition is not None
        if held < LEAST_DIFFERENCES and (strong_prior or not is_too_noisy(signals, carriers)):
            evidence = log_likelihood_ratio(navigator, signals, carriers, result.condition)
        # A precise prediction chose the integers, so with one their margin is no evidence.
        if not strong_prior:
            assert subset.found is not None
            needed = _FIRST_FIX_LOG_ODDS * max(subset.found.best_norm / len(new), 1.0)
            lasted_s = sorted(lasted_ns.tolist())[-most] / SECOND
            needed *= math.exp(-lasted_s * multipath_renewal_hz(navigator.speed_mps))
        if evidence < max(needed - subset.margin, 0.0):
            result.reason, result.condition = Reason.MUST_REPEAT, None
        elif np.count_nonzero(repeated) >= most:
            navigator.update(differences.constraints(new[repeated], integers[repeated], held=True))
            differences.hold(new[repeated], carriers.time_ns)
            result.condition = navigator.kalman.gate(
                differences.constraints(new, integers), math.inf
            )

    def _release(
        self, navigator: Navigator, signals: SignalStates, step_s: float, held: int
    ) -> Resolution:
        """Withhold the fix. If the contradiction lasts, drop the held integers and inflate the
        position. A slow rover's epoch counts as one second.
        """
        if not held:  # the stored phase biases may be what is wrong
            signals.phase_biases.forget()
        self._contradicted_s += min(step_s, 1.0)
        if self._contradicted_s > _CONTRADICTED_S:
            self._contradicted_s = 0.0
            signals.release_integers()
            navigator.inflate(POSITION, _RELEASED_SIGMA_M)
            navigator.count_reset()
        return Resolution(Reason.CONTRADICTED, contradicted=True)


def _pull(navigator: Navigator, time_ns: int, cross: Array, shift_ecef: Array) -> Array:
    """The change of the floats, in cycles, if the antenna is known to be shifted: (33)."""
    antenna = navigator.antenna(time_ns)
    weighted = inverse(navigator.covariance_of(antenna)).dot(shift_ecef)
    return np.asarray(cross[:, :CORE].dot(weighted.dot(antenna.position_jacobian)))


def _larger_ionosphere(kalman: Kalman, signals: SignalStates, cross: Array) -> Array:
    """What the floats' covariance gains if the ionosphere's remaining sigma is _IONOSPHERE_TIMES larger.

    Float phases cannot show a steady ionospheric delay. If it is underestimated, a low satellite can
    be fixed one cycle out on every band. `cross` (k, n) is the floats' covariance with the states.
    """
    slots = signals.satellite_slots
    own, part = kalman.covariance.take(slots, 0).take(slots, 1), cross.take(slots, 1)
    own.flat[:: len(slots) + 1] += 1e-8  # a state that has just been added has no variance yet
    gain = whitener(own).dot(part.T)
    return np.asarray((_IONOSPHERE_TIMES**2 - 1) * gain.T.dot(gain))


@kernel
def _candidates(
    table: Array, keys: Array, estimate: tuple[Array, Array], held: int, uncalibrated: int
) -> tuple[Array, bool]:
    """Indices of the float ambiguities that could be integers. Also says whether the precise ones
    that cannot be contradict the position.
    """
    floats, covariance = estimate
    candidates, is_wrong = np.zeros(len(keys), np.int64), np.zeros(SATELLITE_COUNT, np.bool_)
    count = precise = wrong = wrong_satellites = 0
    for k in range(len(keys)):
        sigma, fraction = math.sqrt(covariance[k, k]), abs(floats[k] - np.rint(floats[k]))
        non_integer = sigma < _PRECISE_CYCLES and fraction > max(_NON_INTEGER_CYCLES, 3 * sigma)
        if keys[k] < uncalibrated:
            precise += sigma < _PRECISE_CYCLES
            if non_integer:
                wrong_satellites += not is_wrong[satellite_of(keys[k])]
                wrong, is_wrong[satellite_of(keys[k])] = wrong + 1, True
        candidates[count] = k
        # Beside held integers, a new phase must first pass its gate once.
        count += not non_integer and table[keys[k]]["age"] > (1 if held else 0)
    share = wrong / max(held + precise, 1)
    contradicted = wrong_satellites >= _LEAST_NON_INTEGER and share >= _NON_INTEGER_SHARE
    return candidates[:count], contradicted


def _search(
    signals: SignalStates,
    differences: DoubleDifferences,
    floats: tuple[Array, list[Array]],
    candidates: Array,
    strong_prior: bool,
) -> Subset:
    """Partial fixing on `floats` (values and covariances), again without GLONASS if that fails."""
    references, keys = differences.free_references(), differences.keys[differences.floating]
    subset = largest_valid_subset(*floats, candidates, strong_prior, references)
    if subset.rejected is not None and keys[subset.rejected].max() >= signals.first_uncalibrated:
        calibrated = candidates[keys[candidates] < signals.first_uncalibrated]
        others = largest_valid_subset(*floats, calibrated, strong_prior, references)
        if len(others.rows) and not (
            len(subset.rows) and (strong_prior or others.margin < subset.margin)
        ):
            subset = others
            signals.reset_ifb()
    if subset.bad_reference >= 0:
        signals.table["barred"][subset.bad_reference] = True
    return subset


@kernel
def _time_repeated(
    table: Array, keys: Array, pivots: Array, integers: Array, time_ns: int
) -> Array:
    """For how many nanoseconds each key's integer against its pivot has come out the same."""
    lasted_ns = np.zeros(len(keys), np.int64)
    for k in range(len(keys)):
        signal = table[keys[k]]
        same = signal["reference"] == pivots[k] and signal["integer"] == integers[k]
        if not (same and signal["repeating"]):
            signal["first_seen_ns"] = time_ns
        signal["reference"], signal["integer"], signal["repeating"] = pivots[k], integers[k], True
        lasted_ns[k] = time_ns - signal["first_seen_ns"]
    return lasted_ns
