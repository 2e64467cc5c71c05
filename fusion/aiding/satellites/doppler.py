"""The Doppler update of the velocity."""

import math

import numpy as np

from planefix.fusion.aiding.satellites.errors.noise import NoiseLevel, is_direct
from planefix.fusion.aiding.satellites.weighted_epoch import (
    Jump,
    WeightedEpoch,
    gate_with_jump_test,
    project_on_sights,
)
from planefix.fusion.aiding.source import Innovations
from planefix.fusion.common.arrays import Array, selected
from planefix.fusion.common.gates import VELOCITY_GATE
from planefix.fusion.common.jit import kernel
from planefix.fusion.filter.innovations import MeasurementModel, ModelArrays
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.filter.states import VELOCITY

# Of a range rate, until residuals show it. A real car's errors last, and are larger than its residuals.
_FIRST_SIGMA_MPS = 0.05
_NLOS_SHARE = 0.3  # of the speed: the error of a signal that comes from another direction


@kernel
def _fill_rates(
    rows: Array, antenna: tuple[Array, Array], noise_m2ps2: tuple[float, float], model: ModelArrays
) -> tuple[Array, bool]:
    """`antenna` is its velocity and that one's Jacobian. The noise is of a row at unit weight, and
    what NLOS adds. Gives a mask of the direct rows, and whether any row has a phase.
    """
    (rates, variance, core, _, _, clocks), (unit_m2ps2, nlos_m2ps2) = model, noise_m2ps2
    direct, has_phase = np.zeros(len(rows), np.bool_), False
    for i in range(len(rows)):
        row = rows[i]
        rates[i], direct[i] = row["rate_mps"], is_direct(row) and row["nlos_log_odds"] < 0
        variance[i] = unit_m2ps2 * row["cofactor"] + (0.0 if direct[i] else nlos_m2ps2)
        clocks[i] = 0
        has_phase |= math.isfinite(row["phase_m"])
    project_on_sights(rows, antenna[0], antenna[1], rates, core)
    return direct, has_phase


class DopplerUpdate:
    def __init__(self) -> None:
        self._noise = NoiseLevel(_FIRST_SIGMA_MPS**2, 1e-6)
        self.innovations: Innovations | None = None  # of the newest update

    def update(self, navigator: Navigator, epoch: WeightedEpoch) -> None:
        """Fuse z = -e . v + clock drift in m/s, and learn its noise. Dopplers are not differenced
        against the base.
        """
        rows = selected(epoch.rows, np.isfinite(epoch.rows["rate_mps"]))
        if len(rows) < 2:
            return
        antenna, model = navigator.antenna(epoch.time_ns), MeasurementModel.zeros(len(rows))
        velocity = antenna.velocity_ecef, antenna.velocity_jacobian
        noise_m2ps2 = self._noise.total, (_NLOS_SHARE * navigator.speed_mps) ** 2
        direct, has_phase = _fill_rates(rows, velocity, noise_m2ps2, model.arrays)
        jump = Jump(VELOCITY, direct, may_sway=has_phase)
        gated = gate_with_jump_test(navigator, model, VELOCITY_GATE, rows, jump)
        navigator.apply(gated)
        self.innovations = Innovations.of(model, gated, VELOCITY_GATE)
        residuals = gated.residual, gated.redundancy, gated.accepted, direct
        self._noise.learn(epoch.time_ns, rows, residuals)
