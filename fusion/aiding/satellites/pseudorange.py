"""The pseudorange update."""

import math

import numpy as np

from planefix.fusion.aiding.satellites.errors.nlos import MULTIPATH_M
from planefix.fusion.aiding.satellites.errors.noise import (
    LEAST_SHARE,
    is_direct,
    learn_noise,
    noise_level,
    white_variance,
)
from planefix.fusion.aiding.satellites.errors.signal_table import Slots
from planefix.fusion.aiding.satellites.weighted_epoch import WeightedEpoch, range_model
from planefix.fusion.aiding.source import Innovations, innovations_of
from planefix.fusion.common.arrays import Array, Record
from planefix.fusion.common.gates import PSEUDORANGE_GATE
from planefix.fusion.common.jit import shared
from planefix.fusion.filter.innovations import GatedUpdate, MeasurementModel, gate_innovations
from planefix.fusion.filter.navigation_state import (
    NavigationState,
    apply_update,
    position_variance_m2,
)
from planefix.fusion.filter.states import CODE_MULTIPATH
from planefix.fusion.settings import Settings

_BASE_SIGMA_M = 0.15  # a reference station's own noise
_LEAST_MULTIPATH_M = 0.15  # no site is free of it, however small the residuals are
_LONG_SIGMAS = 0.5  # in a street, from a poor position, a longer pseudorange is left out
_M = CODE_MULTIPATH.start


def first_code_noise(settings: Settings) -> Record:
    return noise_level(settings.code_sigma_m**2 + _BASE_SIGMA_M**2, _LEAST_MULTIPATH_M**2)


@shared
def direct_model(
    nav: NavigationState, own: Slots, epoch: WeightedEpoch, noise: Record
) -> MeasurementModel:
    """The pseudoranges if all are direct, with their multipath as noise and not as states."""
    model = range_model(nav, own, epoch, epoch.rows, carrier=False)
    innovation, variance, _, slots, weights, _ = model
    for i in range(len(variance)):
        row = epoch.rows[i]
        innovation[i], weights[i, 0] = innovation[i] + nav.state[slots[i, 0]], 0.0
        cofactor = math.sqrt(row["elevation_cofactor"] * row["cofactor"]) * row["code_scale"]
        variance[i] = MULTIPATH_M**2 + noise["total"] * cofactor + row["bias_m2"]
    return model


@shared
def _multipath_as_states(
    rows: Array, state: Array, white_m2: float, model: MeasurementModel
) -> None:
    """Set the variances, and add the common multipath error to the model."""
    innovation, variance, core, _, _, _ = model
    for i in range(len(rows)):
        row = rows[i]
        variance[i] = white_m2 * row["cofactor"] * row["code_scale"]
        for axis in range(3):
            core[i, _M + axis] = -row["sight_ecef"][axis]
            innovation[i] += row["sight_ecef"][axis] * state[_M + axis]


@shared
def _errors(
    rows: Array, state: Array, slots: Array, residual: Array, accepted: Array
) -> tuple[Array, Array, Array]:
    """Each residual with its multipath state, its share of the redundancy, and whether it counts."""
    error_m, shares = np.zeros(len(rows)), np.zeros(len(rows))
    counted, passed, clocks = np.zeros(len(rows), np.bool_), 0, 0
    for i in range(len(rows)):
        error_m[i] = residual[i] + state[slots[i, 0]]
        passed += 1 if accepted[i] and is_direct(rows[i]) else 0
        is_first = True
        for j in range(i):
            is_first &= rows[j]["code_group"] != rows[i]["code_group"]
        clocks += is_first
    for i in range(len(rows)):
        shares[i] = 1 - (clocks + 2) / max(passed, 1)
        counted[i] = shares[i] > LEAST_SHARE and is_direct(rows[i]) and rows[i]["bias_m2"] == 0
    return error_m, shares, counted


@shared
def _short(rows: Array, state: Array, slots: Array, gated: GatedUpdate, noise_m2: float) -> Array:
    """A mask of the accepted rows that, with their multipath states, are not long."""
    short = np.zeros(len(rows), np.bool_)
    for i in range(len(rows)):
        sigma_m = math.sqrt(noise_m2 * rows[i]["elevation_cofactor"] * rows[i]["code_scale"])
        short[i] = (
            gated.accepted[i] and gated.residual[i] + state[slots[i, 0]] < _LONG_SIGMAS * sigma_m
        )
    return short


@shared
def fuse_pseudoranges(  # noqa: PLR0913
    nav: NavigationState,
    own: Slots,
    epoch: WeightedEpoch,
    noise: Record,
    likely_direct: Array,
    in_street: bool,
) -> tuple[Innovations, Array]:
    """Fuse the pseudoranges that are likelier direct than NLOS, and learn their noise. Also gives a
    mask of those that passed the gate.
    """
    rows, model = epoch.rows, range_model(nav, own, epoch, epoch.rows, carrier=False)
    _multipath_as_states(rows, nav.state, white_variance(noise), model)
    gated = fused = gate_innovations(nav.covariance, model, PSEUDORANGE_GATE, likely_direct)
    if in_street and position_variance_m2(nav) > MULTIPATH_M**2:
        # Here the long pseudoranges share an NLOS error that no residual shows.
        short = _short(rows, nav.state, model.slots, gated, noise["total"])
        fused = gate_innovations(nav.covariance, model, PSEUDORANGE_GATE, short)
    apply_update(nav, fused)
    error_m, shares, counted = _errors(rows, nav.state, model.slots, gated.residual, gated.accepted)
    residuals = error_m, shares, gated.accepted, counted
    learn_noise(noise, epoch.time_ns, rows, residuals, may_fall=True)
    return innovations_of(model, fused, PSEUDORANGE_GATE), gated.accepted
