"""The carrier-phase update of the float solution, with its tests for cycle slips."""

import math
from dataclasses import dataclass

import numpy as np

from planefix.fusion.aiding.satellites.errors.base_ageing import BRIDGED_S
from planefix.fusion.aiding.satellites.errors.noise import SUSPECT_DB, NoiseLevel, Residuals
from planefix.fusion.aiding.satellites.errors.signal_states import SignalStates
from planefix.fusion.aiding.satellites.weighted_epoch import (
    Jump,
    WeightedEpoch,
    gate_with_jump_test,
    range_model,
)
from planefix.fusion.aiding.source import Innovations
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gates import PRECISE_RANGE_GATE
from planefix.fusion.common.signals import satellite_of
from planefix.fusion.filter.innovations import MeasurementModel
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.filter.states import POSITION
from planefix.fusion.settings import Settings

_FIXABLE_LOG_ODDS = -2.0  # with larger odds of NLOS, a phase is not given an integer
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
        """Fuse the phases that are not NLOS. Gives None if there are none."""
        # A dip in C/N0 does not end an arc that has been passing its gate.
        steady = (signals.table["age"][epoch.rows["key"]] > 1) & (
            epoch.cn0_deficit_db < 2 * SUSPECT_DB
        )
        is_nlos = epoch.nlos_log_odds > 0
        signals.end_arcs(epoch.rows["key"][is_nlos])
        keep = np.isfinite(epoch.rows["phase_m"]) & (epoch.direct | steady) & ~is_nlos
        fixable = (
            (code_accepted & epoch.direct | steady) & (epoch.nlos_log_odds < _FIXABLE_LOG_ODDS)
        )[keep]
        return self._update(navigator, signals, epoch.only(keep), fixable) if keep.any() else None

    def _update(
        self,
        navigator: Navigator,
        signals: SignalStates,
        epoch: WeightedEpoch,
        fixable: Array,
    ) -> CarrierPhases:
        """Restart the ambiguity of each phase that has slipped, then update. `fixable` marks the
        rows that may be given an integer.
        """
        kalman, noise, rows = navigator.kalman, self.noise, epoch.rows
        keys, ages = rows["key"].copy(), signals.table["age"]
        stale_m2 = (_AGEING_MPS * np.minimum(rows["age_s"], BRIDGED_S)) ** 2
        variance = noise.total * epoch.cofactor + stale_m2
        if navigator.ecef_from_body is not None:  # the IMU averages epochs whose errors repeat
            repeats = min(max(1 / epoch.step_s - 1, 0.0), _MOST_REPEATS)
            variance += noise.correlated * epoch.cofactor * repeats
        prior_m2 = navigator.variance_m2
        slips = signals.find_slips(rows, variance, epoch.step_s)

        def linearise() -> MeasurementModel:
            signals.start_ambiguities(rows, _NEW_AMBIGUITY_M2 + _NEW_AMBIGUITY_TIMES * prior_m2)
            phases = range_model(navigator, signals, epoch, carrier=True)
            phases.variance, phases.nuisance = variance, rows["time_ns"].copy()
            return phases

        known = ages[keys] > 0
        expected_keys = np.where(known, keys, -1)
        model = linearise()
        gated = gate_with_jump_test(
            navigator, model, PRECISE_RANGE_GATE, expected_keys, Jump(POSITION, may_sway=True)
        )
        self.innovations = Innovations.of(model, gated, PRECISE_RANGE_GATE)
        weight = np.where(gated.accepted, gated.redundancy, 1.0) * (ages[keys] > 1)
        residuals = Residuals(keys, gated.residual, epoch.cofactor, weight, gated.accepted)
        # The states of a lost base absorb the correlated error, so the residuals understate it.
        noise.learn(epoch.time_ns, residuals, may_fall=not signals.base_ageing.active)
        slipped = ~gated.accepted
        if slipped.any():
            ages[keys[slipped]] = 0
            slips += int(np.count_nonzero(slipped))
            gated = kalman.gate(linearise(), math.inf)
        navigator.apply(gated)
        ages[keys] += 1
        usable, continuing = fixable & ~rows["half_cycle"], known & ~slipped
        return CarrierPhases(
            rows=rows,
            variance=variance,
            correlated=noise.correlated * epoch.cofactor + stale_m2,
            usable=usable,
            position_ecef=epoch.origin_ecef,
            prior_sigma_m=math.sqrt(prior_m2),
            continuing=int(np.count_nonzero(continuing)),
            satellites=len(set(satellite_of(keys[continuing | usable]).tolist())),
            time_ns=epoch.time_ns,
            step_s=epoch.step_s,
            slips=slips,
        )
