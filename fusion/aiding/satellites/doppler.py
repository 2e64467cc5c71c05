"""The Doppler update of the velocity."""

import numpy as np

from planefix.fusion.aiding.satellites.errors.noise import NoiseLevel, Residuals
from planefix.fusion.aiding.satellites.weighted_epoch import (
    Jump,
    WeightedEpoch,
    gate_with_jump_test,
)
from planefix.fusion.aiding.source import Innovations
from planefix.fusion.common.gates import VELOCITY_GATE
from planefix.fusion.filter.innovations import MeasurementModel
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.filter.states import VELOCITY
from planefix.fusion.settings import Settings

_FIRST_SIGMA_MPS = 0.02  # of a good receiver's range rate, until residuals show it
_FIRST_SIGMA_PER_S = 0.05  # added per metre of pseudorange sigma, since the two noises go together
_NLOS_SHARE = 0.3  # of the speed: the error of a signal that comes from another direction


class DopplerUpdate:
    def __init__(self, settings: Settings) -> None:
        sigma_mps = _FIRST_SIGMA_MPS + _FIRST_SIGMA_PER_S * settings.code_sigma_m
        self._noise = NoiseLevel(sigma_mps**2, 1e-6)
        self.innovations: Innovations | None = None  # of the newest update

    def update(self, navigator: Navigator, epoch: WeightedEpoch) -> None:
        """Fuse z = -e . v + clock drift in m/s, and learn its noise. Dopplers are not differenced
        against the base.
        """
        epoch = epoch.only(np.isfinite(epoch.rows["rate_mps"]))
        rows, direct = epoch.rows, epoch.direct & (epoch.nlos_log_odds < 0)
        if len(rows) < 2:
            return
        antenna, away = navigator.antenna(epoch.time_ns), -rows["sight_ecef"]
        rates = MeasurementModel.zeros(len(rows))
        rates.innovation = rows["rate_mps"] - away @ antenna.velocity_ecef
        rates.core = away @ antenna.velocity_jacobian
        nlos_mps = _NLOS_SHARE * navigator.speed_mps
        rates.variance = self._noise.total * epoch.cofactor + ~direct * nlos_mps**2
        rates.nuisance[:] = 0
        expected_keys = np.where(direct, rows["key"], -1)
        jump = Jump(VELOCITY, may_sway=bool(np.isfinite(rows["phase_m"]).any()))
        gated = gate_with_jump_test(navigator, rates, VELOCITY_GATE, expected_keys, jump)
        navigator.apply(gated)
        self.innovations = Innovations.of(rates, gated, VELOCITY_GATE)
        weight = np.where(gated.accepted, gated.redundancy, 1.0) * direct
        self._noise.learn(
            epoch.time_ns,
            Residuals(rows["key"].copy(), gated.residual, epoch.cofactor, weight, gated.accepted),
        )
