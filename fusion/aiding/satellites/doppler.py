"""The Doppler update of the velocity."""

import math

import numpy as np

from planefix.fusion.aiding.satellites.errors.noise import is_direct, learn_noise, noise_level
from planefix.fusion.aiding.satellites.jumps import Jump, gate_with_jump_test
from planefix.fusion.aiding.satellites.weighted_epoch import (
    WeightedEpoch,
    project_on_sights,
)
from planefix.fusion.aiding.source import Innovations, innovations_of
from planefix.fusion.common.arrays import Array, Record
from planefix.fusion.common.gates import VELOCITY_GATE
from planefix.fusion.common.jit import shared
from planefix.fusion.common.masks import rows_where
from planefix.fusion.filter.innovations import empty_model
from planefix.fusion.filter.navigation_state import (
    NavigationState,
    antenna_at,
    apply_update,
    speed_mps,
)
from planefix.fusion.filter.states import VELOCITY

# Of a range rate, until residuals show it. A real car's errors last, and are larger than its residuals.
_FIRST_SIGMA_MPS = 0.05
_NLOS_SHARE = 0.3  # of the speed: the error of a signal that comes from another direction
_V = VELOCITY.start


def first_doppler_noise() -> Record:
    return noise_level(_FIRST_SIGMA_MPS**2, 1e-6)


@shared
def _with_dopplers(rows: Array) -> Array:
    """None if there is only one, which the clock's drift would absorb."""
    measured = np.zeros(len(rows), np.bool_)
    for i in range(len(rows)):
        measured[i] = math.isfinite(rows[i]["rate_mps"])
    rows = rows_where(rows, measured)
    return rows if len(rows) > 1 else rows[:0]


@shared
def fuse_dopplers(nav: NavigationState, epoch: WeightedEpoch, noise: Record) -> Innovations:
    """Fuse z = -e . v + clock drift in m/s, and learn its noise. Dopplers are not differenced against
    the base.
    """
    rows, antenna = _with_dopplers(epoch.rows), antenna_at(nav, epoch.time_ns)
    model, nlos_m2ps2 = empty_model(len(rows), 0), (_NLOS_SHARE * speed_mps(nav.state)) ** 2
    rates, variance, core, _, _, clocks = model
    direct, has_phase = np.zeros(len(rows), np.bool_), False
    for i in range(len(rows)):
        row = rows[i]
        rates[i], direct[i] = row["rate_mps"], is_direct(row) and row["nlos_log_odds"] < 0
        variance[i] = noise["total"] * row["cofactor"] + (0.0 if direct[i] else nlos_m2ps2)
        clocks[i] = 0
        has_phase |= math.isfinite(row["phase_m"])
    project_on_sights(rows, antenna.velocity_ecef, antenna.velocity_jacobian, rates, core)
    gated = gate_with_jump_test(nav, model, VELOCITY_GATE, rows, Jump(_V, direct, has_phase))
    apply_update(nav, gated)
    residuals = gated.residual, gated.redundancy, gated.accepted, direct
    learn_noise(noise, epoch.time_ns, rows, residuals, may_fall=True)
    return innovations_of(model, gated, VELOCITY_GATE)
