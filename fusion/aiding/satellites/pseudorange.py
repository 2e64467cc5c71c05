"""The pseudorange update."""

import math

import numpy as np

from planefix.fusion.aiding.satellites.errors.nlos import MULTIPATH_M
from planefix.fusion.aiding.satellites.errors.noise import (
    LEAST_SHARE,
    NoiseLevel,
    is_direct,
)
from planefix.fusion.aiding.satellites.errors.signal_states import SignalStates
from planefix.fusion.aiding.satellites.weighted_epoch import WeightedEpoch, range_model
from planefix.fusion.aiding.source import Innovations
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gates import PSEUDORANGE_GATE
from planefix.fusion.common.jit import kernel
from planefix.fusion.filter.innovations import MeasurementModel, ModelArrays
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.filter.states import CODE_MULTIPATH
from planefix.fusion.settings import Settings

_BASE_SIGMA_M = 0.15  # a reference station's own noise
_LEAST_MULTIPATH_M = 0.15  # no site is free of it, however small the residuals are
_LONG_SIGMAS = 0.5  # in a street, from a poor position, a longer pseudorange is left out
_M = CODE_MULTIPATH.start


@kernel
def _multipath_as_noise(rows: Array, state: Array, noise_m2: float, model: ModelArrays) -> None:
    """Set the variances, and take each signal's multipath state out of the model."""
    innovation, variance, _, slots, weights, _ = model
    for i in range(len(rows)):
        row = rows[i]
        innovation[i] += state[slots[i, 0]]
        cofactor = math.sqrt(row["elevation_cofactor"] * row["cofactor"]) * row["code_scale"]
        variance[i], weights[i, 0] = MULTIPATH_M**2 + noise_m2 * cofactor + row["bias_m2"], 0.0


@kernel
def _multipath_as_states(rows: Array, state: Array, white_m2: float, model: ModelArrays) -> None:
    """Set the variances, and add the common multipath error to the model."""
    innovation, variance, core, _, _, _ = model
    for i in range(len(rows)):
        row = rows[i]
        variance[i] = white_m2 * row["cofactor"] * row["code_scale"]
        for axis in range(3):
            core[i, _M + axis] = -row["sight_ecef"][axis]
            innovation[i] += row["sight_ecef"][axis] * state[_M + axis]


@kernel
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


class PseudorangeUpdate:
    def __init__(self, settings: Settings) -> None:
        variance = settings.code_sigma_m**2 + _BASE_SIGMA_M**2
        self.noise = NoiseLevel(variance, _LEAST_MULTIPATH_M**2)
        self.innovations: Innovations | None = None  # of the newest update

    def direct_model(
        self, navigator: Navigator, signals: SignalStates, epoch: WeightedEpoch
    ) -> MeasurementModel:
        """The pseudoranges if all are direct, with their multipath as noise and not as states."""
        model = range_model(navigator, signals, epoch, epoch.rows, carrier=False)
        _multipath_as_noise(epoch.rows, navigator.kalman.state, self.noise.total, model.arrays)
        return model

    def update(
        self,
        navigator: Navigator,
        signals: SignalStates,
        epoch: WeightedEpoch,
        likely_direct: Array,
        in_street: bool,
    ) -> Array:
        """Fuse the pseudoranges that are likelier direct than NLOS, and learn their noise. Gives a
        mask of those that passed the gate.
        """
        kalman, noise, rows = navigator.kalman, self.noise, epoch.rows
        model = range_model(navigator, signals, epoch, rows, carrier=False)
        _multipath_as_states(rows, kalman.state, noise.white, model.arrays)
        gated = kalman.gate(model, PSEUDORANGE_GATE, likely_direct)
        accepted, residual = gated.accepted, gated.residual
        if in_street and navigator.variance_m2 > MULTIPATH_M**2:
            # Here the long pseudoranges share an NLOS error that no residual shows.
            sigma_m = np.sqrt(noise.total * rows["elevation_cofactor"] * rows["code_scale"])
            short = residual + kalman.state[model.slots[:, 0]] < _LONG_SIGMAS * sigma_m
            gated = kalman.gate(model, PSEUDORANGE_GATE, accepted & short)
        navigator.apply(gated)
        self.innovations = Innovations.of(model, gated, PSEUDORANGE_GATE)
        error_m, shares, counted = _errors(rows, kalman.state, model.slots, residual, accepted)
        noise.learn(epoch.time_ns, rows, (error_m, shares, accepted, counted))
        return accepted
