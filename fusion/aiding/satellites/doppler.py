"""The Doppler update of the velocity."""

import math

import numpy as np

from planefix.fusion.aiding.satellites.errors.noise import NoiseLevel, Residuals, is_direct
from planefix.fusion.aiding.satellites.weighted_epoch import (
    Jump,
    WeightedEpoch,
    gate_with_jump_test,
    project_on_sights,
)
from planefix.fusion.aiding.source import Innovations
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gates import VELOCITY_GATE
from planefix.fusion.common.jit import kernel
from planefix.fusion.filter.innovations import MeasurementModel
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.filter.states import VELOCITY

# Of a range rate, until residuals show it. A real car's errors last, and are larger than its residuals.
_FIRST_SIGMA_MPS = 0.05
_NLOS_SHARE = 0.3  # of the speed: the error of a signal that comes from another direction


@kernel
def _rates(rows: Array, noise_m2ps2: float, nlos_m2ps2: float) -> tuple[Array, Array, Array, bool]:
    """The range rates, their variances, a mask of the direct ones, and whether any row has a phase."""
    rates, variance = np.zeros(len(rows)), np.zeros(len(rows))
    direct, has_phase = np.zeros(len(rows), np.bool_), False
    for i in range(len(rows)):
        row = rows[i]
        rates[i], direct[i] = row["rate_mps"], is_direct(row) and row["nlos_log_odds"] < 0
        variance[i] = noise_m2ps2 * row["cofactor"] + (0.0 if direct[i] else nlos_m2ps2)
        has_phase |= math.isfinite(row["phase_m"])
    return rates, variance, direct, has_phase


class DopplerUpdate:
    def __init__(self) -> None:
        self._noise = NoiseLevel(_FIRST_SIGMA_MPS**2, 1e-6)
        self.innovations: Innovations | None = None  # of the newest update

    def update(self, navigator: Navigator, epoch: WeightedEpoch) -> None:
        """Fuse z = -e . v + clock drift in m/s, and learn its noise. Dopplers are not differenced
        against the base.
        """
        rows = epoch.rows.compress(np.isfinite(epoch.rows["rate_mps"]))
        if len(rows) < 2:
            return
        antenna, model = navigator.antenna(epoch.time_ns), MeasurementModel.zeros(len(rows))
        nlos_m2ps2 = (_NLOS_SHARE * navigator.speed_mps) ** 2
        model.innovation, model.variance, direct, has_phase = _rates(
            rows, self._noise.total, nlos_m2ps2
        )
        model.core = project_on_sights(
            rows, antenna.velocity_ecef, antenna.velocity_jacobian, model.innovation
        )
        model.nuisance.fill(0)
        jump = Jump(VELOCITY, direct, may_sway=has_phase)
        gated = gate_with_jump_test(navigator, model, VELOCITY_GATE, rows, jump)
        navigator.apply(gated)
        self.innovations = Innovations.of(model, gated, VELOCITY_GATE)
        residuals = Residuals(gated.residual, gated.redundancy, gated.accepted, direct)
        self._noise.learn(epoch.time_ns, rows, residuals)
