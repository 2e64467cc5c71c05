"""The carrier-phase update of the float solution, with its tests for cycle slips."""

import math
from typing import NamedTuple

import numpy as np

from planefix.fusion.aiding.satellites.arcs import continue_arcs, find_slips, start_ambiguities
from planefix.fusion.aiding.satellites.errors.base_ageing import BRIDGED_S
from planefix.fusion.aiding.satellites.errors.noise import (
    SUSPECT_DB,
    is_direct,
    learn_noise,
    noise_level,
)
from planefix.fusion.aiding.satellites.errors.signal_table import Slots
from planefix.fusion.aiding.satellites.jumps import Jump, gate_with_jump_test
from planefix.fusion.aiding.satellites.weighted_epoch import WeightedEpoch, range_model
from planefix.fusion.aiding.source import Innovations, innovations_of
from planefix.fusion.common.arrays import Array, Record
from planefix.fusion.common.gates import PRECISE_RANGE_GATE
from planefix.fusion.common.jit import kernel, shared
from planefix.fusion.common.masks import rows_where
from planefix.fusion.filter.innovations import MeasurementModel, gate_all
from planefix.fusion.filter.navigation_state import (
    NavigationState,
    apply_update,
    is_aligned,
    position_variance_m2,
)
from planefix.fusion.filter.states import POSITION
from planefix.fusion.settings import Settings

_BASE_SIGMA_M = 0.0015  # a reference station's own noise
_LEAST_CORRELATED_M = 0.001  # no antenna is better, however small the residuals are
_AGEING_MPS = 0.0015  # growth of an old base observation's error, mostly from the satellite's clock
_MOST_REPEATS = 9.0  # further epochs in a second that share one correlated error
# Prior variance of an ambiguity: so wide that it tells the position nothing.
_NEW_AMBIGUITY_M2 = 900.0
_NEW_AMBIGUITY_TIMES = 30.0  # the position's variance, added for the same reason
_P = POSITION.start


class CarrierPhases(NamedTuple):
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


def first_phase_noise(settings: Settings) -> Record:
    return noise_level(settings.phase_sigma_m**2 + _BASE_SIGMA_M**2, _LEAST_CORRELATED_M**2)


@shared
def _choose(rows: Array, table: Array, code_accepted: Array) -> tuple[Array, Array]:
    """The rows whose phases are to be fused, and a mask of those of them that may be given an integer.
    Ends the arcs of the NLOS ones.
    """
    fused, usable, count = np.zeros(len(rows), np.bool_), np.zeros(len(rows), np.bool_), 0
    for i in range(len(rows)):
        row, signal = rows[i], table[rows[i]["key"]]
        if row["nlos_log_odds"] > 0:
            signal["age"], signal["held"] = 0, False
            continue
        # From a poor position only the C/N0 shows NLOS, but a dip does not end a steady arc.
        steady = signal["age"] > 1 and row["cn0_deficit_db"] < 2 * SUSPECT_DB
        fused[i] = math.isfinite(row["phase_m"]) and (is_direct(row) or steady)
        usable[count] = (code_accepted[i] or steady) and not row["half_cycle"]
        count += fused[i]
    return rows_where(rows, fused), usable[:count]


@shared
def _variances(rows: Array, unit_m2: float) -> Array:
    """Each phase's variance from that at unit weight, with the error of an old base observation."""
    variance = np.zeros(len(rows))
    for i in range(len(rows)):
        stale_m = _AGEING_MPS * min(rows[i]["age_s"], BRIDGED_S)
        variance[i] = unit_m2 * rows[i]["cofactor"] + stale_m * stale_m
    return variance


@shared
def _older_than(rows: Array, table: Array, epochs: int) -> Array:
    """A mask of the phases whose ambiguities have been measured more often than this."""
    older = np.zeros(len(rows), np.bool_)
    for i in range(len(rows)):
        older[i] = table[rows[i]["key"]]["age"] > epochs
    return older


@shared
def _phase_model(
    nav: NavigationState, own: Slots, epoch: WeightedEpoch, rows: Array, variance: Array
) -> MeasurementModel:
    innovation, _, core, slots, weights, clocks = range_model(nav, own, epoch, rows, carrier=True)
    return MeasurementModel(innovation, variance, core, slots, weights, clocks)


@kernel
def fuse_phases(
    nav: NavigationState, own: Slots, epoch: WeightedEpoch, noise: Record, code_accepted: Array
) -> tuple[Innovations, CarrierPhases]:
    """Restart the ambiguity of each phase that has slipped, and fuse the phases that are not NLOS."""
    table, prior_m2 = own.signals, position_variance_m2(nav)
    rows, usable = _choose(epoch.rows, table, code_accepted)
    # The IMU averages epochs whose errors repeat.
    repeats = min(max(1 / epoch.step_s - 1, 0.0), _MOST_REPEATS) if is_aligned(nav) else 0.0
    variance = _variances(rows, noise["total"] + noise["correlated"] * repeats)
    slips = find_slips(rows, table, variance, epoch.step_s)
    new_m2 = _NEW_AMBIGUITY_M2 + _NEW_AMBIGUITY_TIMES * prior_m2
    start_ambiguities(nav.state, nav.covariance, rows, table, new_m2)
    model = _phase_model(nav, own, epoch, rows, variance)
    jump = Jump(_P, _older_than(rows, table, 0), may_sway=True)
    gated = fused = gate_with_jump_test(nav, model, PRECISE_RANGE_GATE, rows, jump)
    residuals = gated.residual, gated.redundancy, gated.accepted, _older_than(rows, table, 1)
    # The states of a lost base absorb the correlated error, so the residuals understate it.
    learn_noise(noise, epoch.time_ns, rows, residuals, may_fall=not own.bridging)
    if gated.rejected:
        for i in range(len(rows)):
            table[rows[i]["key"]]["age"] *= gated.accepted[i]
        start_ambiguities(nav.state, nav.covariance, rows, table, new_m2)
        fused = gate_all(nav.covariance, _phase_model(nav, own, epoch, rows, variance), math.inf)
    apply_update(nav, fused)
    continuing, satellites = continue_arcs(rows, table, usable)
    return innovations_of(model, gated, PRECISE_RANGE_GATE), CarrierPhases(
        rows=rows,
        variance=variance,
        correlated=_variances(rows, noise["correlated"]),
        usable=usable,
        position_ecef=epoch.origin_ecef,
        prior_sigma_m=math.sqrt(prior_m2),
        continuing=continuing,
        slips=slips + gated.rejected,
        satellites=satellites,
        time_ns=epoch.time_ns,
        step_s=epoch.step_s,
    )
