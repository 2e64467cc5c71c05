"""The code update."""

import numpy as np

from planefix.fusion.aiding.satellites.errors.noise import Misfits, NoiseLevel
from planefix.fusion.aiding.satellites.errors.signal_states import Tracks
from planefix.fusion.aiding.satellites.weighted_epoch import View, range_rows
from planefix.fusion.common.arrays import Array
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.filter.states import CODE_BIAS
from planefix.fusion.settings import Settings

_GATE = 3.3  # sigmas: a reflection
_LIMIT_M = 10.0  # the paper's (55), beyond the uncertainty of noise and prediction
_BASE_SIGMA_M = 0.15  # a reference station's own noise
_LEAST_MULTIPATH_M = 0.15  # no site is free of it, however quiet the residuals look
_PRECISE_M = 1.0  # a position this good loses more to a reflection than it gains
_HALF_NORMAL_MEAN, _LONG_SIGMAS = 0.8, 0.5


class CodeUpdate:
    def __init__(self, settings: Settings) -> None:
        variance = settings.code_sigma_m**2 + _BASE_SIGMA_M**2
        self.noise = NoiseLevel(variance, _LEAST_MULTIPATH_M**2)

    def update(
        self, navigator: Navigator, tracks: Tracks, view: View, among_reflections: bool
    ) -> Array:
        """Gives the rows that passed."""
        kalman, noise, rows, direct = navigator.kalman, self.noise, view.rows, view.direct
        codes = range_rows(navigator, tracks, view, carrier=False)
        codes.variance, codes.clock = (
            noise.white * view.unit * view.code_scale,
            rows["code_group"].copy(),
        )
        # What weakens a signal also lengthens its path, never the reverse.
        extra_m = np.sqrt(noise.lasting * np.maximum(view.unit - view.clear, 0))
        codes.core[:, CODE_BIAS] = -rows["sight_ecef"]
        shift_m = codes.core[:, CODE_BIAS] @ kalman.state[CODE_BIAS]
        codes.innovation = codes.innovation - _HALF_NORMAL_MEAN * extra_m - shift_m
        precise = navigator.variance_m2 < _PRECISE_M**2
        screened = kalman.screen(codes, _GATE, direct if precise else None)
        if np.abs(screened.residual).max() > _LIMIT_M:
            limit_m = np.maximum(_LIMIT_M, _GATE * np.sqrt(noise.total * view.clear))
            within = screened.accepted & (np.abs(screened.residual) < limit_m)
            if not np.array_equal(within, screened.accepted):
                screened = kalman.screen(codes, _GATE, within)
        accepted, error_m = screened.accepted, screened.residual
        if among_reflections and not precise:
            # Here the long codes share an error that no gate can see, so only the others are used.
            sigma_m = np.sqrt(noise.total * view.clear * view.code_scale)
            short = error_m + kalman.state[codes.slots[:, 0]] < _LONG_SIGMAS * sigma_m
            screened = kalman.screen(codes, _GATE, accepted & short)
        navigator.apply(screened)
        passed = int(np.count_nonzero(accepted & direct))
        error_m = error_m + kalman.state[codes.slots[:, 0]]
        share = max(1 - (len(set(codes.clock.tolist())) + 2) / max(passed, 1), 0.0)
        weight = share * direct * (rows["bias_m2"] == 0)
        noise.learn(view.time_ns, Misfits(rows["key"].copy(), error_m, view.unit, weight, accepted))
        return accepted
