"""The Doppler update."""

import numpy as np

from planefix.fusion.aiding.satellites.errors.nlos import REFLECTED
from planefix.fusion.aiding.satellites.errors.noise import Misfits, NoiseLevel
from planefix.fusion.aiding.satellites.weighted_epoch import View, screen_or_doubt
from planefix.fusion.filter.innovations import Rows
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.filter.states import VELOCITY
from planefix.fusion.settings import Settings

_GATE = 3.5  # sigmas: a reflection that is as strong as a direct signal
_FIRST_SIGMA_MPS, _FIRST_SIGMA_PER_S = 0.02, 0.05  # a receiver with noisy codes has noisy rates
_REFLECTED_SHARE = 0.3  # of the speed: a reflection comes from another direction


class DopplerUpdate:
    def __init__(self, settings: Settings) -> None:
        sigma_mps = _FIRST_SIGMA_MPS + _FIRST_SIGMA_PER_S * settings.code_sigma_m
        self._noise = NoiseLevel(sigma_mps**2, 1e-6)

    def update(self, navigator: Navigator, view: View) -> None:
        view = view.only(np.isfinite(view.rows["rate_mps"]))
        rows, direct = view.rows, view.direct & (view.detour_odds < REFLECTED)
        if len(rows) < 2:
            return
        antenna, away = navigator.antenna(view.time_ns), -rows["sight_ecef"]
        rates = Rows.zeros(len(rows))
        rates.innovation = rows["rate_mps"] - away @ antenna.velocity_ecef
        rates.core = away @ antenna.velocity_jacobian
        reflected_mps = _REFLECTED_SHARE * navigator.speed_mps
        rates.variance = self._noise.total * view.unit + ~direct * reflected_mps**2
        rates.clock[:] = 0
        voters = np.where(direct, rows["key"], -1)
        screened = screen_or_doubt(navigator, rates, _GATE, voters, VELOCITY)
        navigator.apply(screened)
        weight = np.where(screened.accepted, screened.redundancy, 1.0) * direct
        self._noise.learn(
            view.time_ns,
            Misfits(rows["key"].copy(), screened.residual, view.unit, weight, screened.accepted),
        )
