"""The carrier-phase update of the float solution, with its tests for cycle slips."""

import math
from dataclasses import dataclass

import numpy as np

from planefix.fusion.aiding.satellites.errors.base_ageing import BRIDGED_S
from planefix.fusion.aiding.satellites.errors.noise import SUSPECT_DB, NoiseLevel, is_direct
from planefix.fusion.aiding.satellites.errors.signal_states import SignalStates
from planefix.fusion.aiding.satellites.weighted_epoch import (
    Jump,
    WeightedEpoch,
    gate_with_jump_test,
    range_model,
)
from planefix.fusion.aiding.source import Innovations
from planefix.fusion.common.arrays import Array, selected
from planefix.fusion.common.gates import PRECISE_RANGE_GATE
from planefix.fusion.common.jit import kernel
from planefix.fusion.common.signals import satellite_of
from planefix.fusion.filter.innovations import MeasurementModel
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.filter.states import POSITION
from planefix.fusion.settings import Settings

_BASE_SIGMA_M = 0.0015  # a reference station's own noise
_LEAST_CORRELATED_M = 0.001  # no antenna is better, however small the residuals are
_AGEING_MPS = 0.0015  # growth of an old base observation's error, mostly from the satellite's clock
_MOST_REPEATS = 9.0  # further epochs in a second that share one correlated error
# Prior variance of an ambiguity: so wide that it tells the position nothing.
_NEW_AMBIGUITY_M2 = 900.0
_NEW_AMBIGUITY_TIMES = 30.0  # the position's variance, added for the same reason


@dataclass(slots=True)
class CarrierPhases:
    """The phases of an epoch after the float update, for ambiguity resolution."""

    rows: Array  # dtype RESIDUAL
    variance: Array  # m2
    correlated: Array  # the time-correlated part of it
    usable: Array  # may be given an integer
    position_ecef: Array  # where the rows were computed
    prior_sigma_m: float  # of the position, before these phases
    continuing: int  # phases that passed their gate with a known ambiguity
    slips: int
    satellites: int  # that have such a phase, or one that is usable
    time_ns: int
    step_s: float


@kernel
def _choose(rows: Array, table: Array, code_accepted: Array) -> tuple[Array, Array]:
    """Masks of the phases to fuse, and of those that may be given an integer. Ends the arcs of the
    NLOS ones.
    """
    fused, usable = np.zeros(len(rows), np.bool_), np.zeros(len(rows), np.bool_)
    for i in range(len(rows)):
        row, signal = rows[i], table[rows[i]["key"]]
        if row["nlos_log_odds"] > 0:
            signal["age"], signal["held"] = 0, False
            continue
        # From a poor position only the C/N0 shows NLOS, but a dip does not end a steady arc.
        steady = signal["age"] > 1 and row["cn0_deficit_db"] < 2 * SUSPECT_DB
        fused[i] = math.isfinite(row["phase_m"]) and (is_direct(row) or steady)
        usable[i] = (code_accepted[i] or steady) and not row["half_cycle"]
    return fused, usable


@kernel
def _variances(rows: Array, unit_m2: float) -> Array:
    """Each phase's variance from that at unit weight, with the error of an old base observation."""
    variance = np.zeros(len(rows))
    for i in range(len(rows)):
        stale_m = _AGEING_MPS * min(rows[i]["age_s"], BRIDGED_S)
        variance[i] = unit_m2 * rows[i]["cofactor"] + stale_m * stale_m
    return variance


@kernel
def _continue_arcs(rows: Array, table: Array, usable: Array) -> tuple[int, int]:
    """Add this epoch to the ages. Counts the phases that had one, and the satellites that have such a
    phase or a usable one.
    """
    continuing, satellites, previous = 0, 0, -1
    for i in range(len(rows)):
        signal, satellite = table[rows[i]["key"]], satellite_of(rows[i]["key"])
        continuing += signal["age"] > 0
        if (signal["age"] > 0 or usable[i]) and satellite != previous:
            satellites, previous = satellites + 1, satellite
        signal["age"] += 1
    return continuing, satellites


class CarrierPhaseUpdate:
    def __init__(self, settings: Settings) -> None:
        self.noise = NoiseLevel(
            settings.phase_sigma_m**2 + _BASE_SIGMA_M**2, _LEAST_CORRELATED_M**2
        )
        self.innovations: Innovations | None = None  # of the newest update

    def update(
        self,
        navigator: Navigator,
        signals: SignalStates,
        epoch: WeightedEpoch,
        code_accepted: Array,
    ) -> CarrierPhases | None:
        """Restart the ambiguity of each phase that has slipped, and fuse the phases that are not
        NLOS. Gives None if there are none.
        """
        fused, usable = _choose(epoch.rows, signals.table, code_accepted)
        rows, usable, noise = selected(epoch.rows, fused), usable[fused], self.noise
        if not len(rows):
            return None
        repeats = 0.0
        if navigator.ecef_from_body is not None:  # the IMU averages epochs whose errors repeat
            repeats = min(max(1 / epoch.step_s - 1, 0.0), _MOST_REPEATS)
        variance = _variances(rows, noise.total + noise.correlated * repeats)
        prior_m2, slips = navigator.variance_m2, signals.find_slips(rows, variance, epoch.step_s)

        def linearise() -> MeasurementModel:
            signals.start_ambiguities(rows, _NEW_AMBIGUITY_M2 + _NEW_AMBIGUITY_TIMES * prior_m2)
            phases = range_model(navigator, signals, epoch, rows, carrier=True)
            phases.variance = variance
            return phases

        ages, model = signals.table["age"][rows["key"]], linearise()
        jump = Jump(POSITION, ages > 0, may_sway=True)
        gated = gate_with_jump_test(navigator, model, PRECISE_RANGE_GATE, rows, jump)
        self.innovations = Innovations.of(model, gated, PRECISE_RANGE_GATE)
        residuals = gated.residual, gated.redundancy, gated.accepted, ages > 1
        # The states of a lost base absorb the correlated error, so the residuals understate it.
        noise.learn(epoch.time_ns, rows, residuals, may_fall=not signals.base_ageing.active)
        if gated.rejected:
            signals.table["age"][rows["key"][~gated.accepted]] = 0
            slips += gated.rejected
            gated = navigator.kalman.gate(linearise(), math.inf)
        navigator.apply(gated)
        continuing, satellites = _continue_arcs(rows, signals.table, usable)
        return CarrierPhases(
            rows=rows,
            variance=variance,
            correlated=_variances(rows, noise.correlated),
            usable=usable,
            position_ecef=epoch.origin_ecef,
            prior_sigma_m=math.sqrt(prior_m2),
            continuing=continuing,
            satellites=satellites,
            time_ns=epoch.time_ns,
            step_s=epoch.step_s,
            slips=slips,
        )
