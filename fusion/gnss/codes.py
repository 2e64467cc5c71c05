"""The code update, and how far a position that rests on codes can be believed."""

import math

import numpy as np

from fusion.arrays import Array
from fusion.gnss.noise import Misfits, NoiseLevel
from fusion.gnss.signals import satellite_of
from fusion.gnss.tracks import Tracks
from fusion.gnss.view import LEAST_VOTERS, View, range_rows
from fusion.navigator import Navigator
from fusion.settings import Settings
from fusion.states import POSITION

_GATE = 3.3  # sigmas: a reflection
_LIMIT_M = 10.0  # the paper's (55), beyond the uncertainty of noise and prediction
_BASE_SIGMA_M = 0.15  # a reference station's own noise
_LEAST_MULTIPATH_M = 0.15  # no site is free of it, however quiet the residuals look
_PRECISE_M = 1.0  # a position this good loses more to a reflection than it gains
_HALF_NORMAL_MEAN = 0.8
_LEAST_PASSING_SHARE = 0.6  # with fewer direct codes passing, the filter may be what is wrong
_SPOILT_SHARE, _SPOILT_M2 = 0.2, 10.0  # open sky loses this share too; and the error of each beyond
_ROUGH_M2, _MOST_INFLATION = 0.5, 5.0  # lasting error that doubles a variance; and the ceiling
_ROUGH_MEMORY_S = 120.0  # a bias outlasts the street that gave it
_ON_CODES_M = 0.3  # a better position rests on phases or planes


class CodeUpdate:
    def __init__(self, settings: Settings) -> None:
        variance = settings.code_sigma_m**2 + _BASE_SIGMA_M**2
        self.noise = NoiseLevel(variance, _LEAST_MULTIPATH_M**2)
        self.outvoted = 0  # epochs running in which most codes misfit the filter
        self._roughness_m2 = 0.0

    def inflation(self, variance_m2: float) -> float:
        """Between buildings, a position that rests on codes is biased for minutes at a time."""
        on_codes = variance_m2 / (variance_m2 + _ON_CODES_M**2)
        return 1 + on_codes * min(self._roughness_m2 / _ROUGH_M2, _MOST_INFLATION - 1)

    def update(self, navigator: Navigator, tracks: Tracks, view: View) -> Array:
        """Gives the rows that passed."""
        kalman, noise, rows, direct = navigator.kalman, self.noise, view.rows, view.direct
        codes = range_rows(navigator, tracks, view, carrier=False)
        codes.variance, codes.clock = noise.white * view.unit, rows["code_group"].copy()
        # What weakens a signal also lengthens its path, never the reverse.
        extra_m = np.sqrt(noise.lasting * np.maximum(view.unit - view.clear, 0))
        codes.innovation = codes.innovation - _HALF_NORMAL_MEAN * extra_m
        precise = kalman.variance(POSITION) < _PRECISE_M**2
        screened = kalman.screen(codes, _GATE, direct if precise else None)
        if np.abs(screened.residual).max() > _LIMIT_M:
            limit_m = np.maximum(_LIMIT_M, _GATE * np.sqrt(noise.total * view.clear))
            within = screened.accepted & (np.abs(screened.residual) < limit_m)
            if not np.array_equal(within, screened.accepted):
                screened = kalman.screen(codes, _GATE, within)
        navigator.apply(screened)
        accepted, expected = screened.accepted, np.count_nonzero(direct)
        passed = int(np.count_nonzero(accepted & direct))
        outvoted = expected >= LEAST_VOTERS and passed < _LEAST_PASSING_SHARE * expected
        self.outvoted = self.outvoted + 1 if outvoted else 0
        error_m = screened.residual + kalman.state[codes.slots[:, 0]]
        share = max(1 - (len(set(codes.clock.tolist())) + 2) / max(passed, 1), 0.0)
        noise.learn(
            view.time_ns, Misfits(rows["key"].copy(), error_m, view.unit, share * direct, accepted)
        )
        self._note_roughness(view, accepted & direct)
        return accepted

    def _note_roughness(self, view: View, clear: Array) -> None:
        """Weak and rejected signals betray a reflective street before the residuals can."""
        satellites = satellite_of(view.rows["key"])
        spoilt = 1 - len(set(satellites[clear].tolist())) / len(set(satellites.tolist()))
        remembered_m2 = self._roughness_m2 * math.exp(-view.step_s / _ROUGH_MEMORY_S)
        self._roughness_m2 = max(
            self.noise.lasting, remembered_m2, _SPOILT_M2 * (spoilt - _SPOILT_SHARE)
        )
