"""The carrier update, with its tests for slips."""

import math
from dataclasses import dataclass

import numpy as np

from planefix.fusion.aiding.satellites.errors.nlos import REFLECTED, SUSPECT
from planefix.fusion.aiding.satellites.errors.noise import SUSPECT_DB, Misfits, NoiseLevel
from planefix.fusion.aiding.satellites.errors.signal_states import Tracks
from planefix.fusion.aiding.satellites.weighted_epoch import View, range_rows, screen_or_doubt
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.signals import satellite_of
from planefix.fusion.filter.innovations import Rows
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.filter.states import POSITION
from planefix.fusion.settings import Settings

_GATE = 4.0  # sigmas: a slip
_BASE_SIGMA_M = 0.0015  # a reference station's own noise
_LEAST_LASTING_M = 0.001  # no antenna is better, however quiet the residuals look
_AGEING_MPS = 0.0015  # how fast a correction goes stale: mostly the satellite's clock
_MOST_REPEATS = 9.0  # epochs in a second that share one error
_NEW_AMBIGUITY_M2, _NEW_AMBIGUITY_TIMES = 900.0, 30.0  # so wide that it tells the position nothing
_TREND_GAIN, _TREND_LIMIT = 0.25, 2.2  # a slip too small for the gate keeps the residual's sign


@dataclass(slots=True)
class Carriers:
    """The phases of an epoch after the float update, for ambiguity resolution."""

    rows: Array  # dtype RESIDUAL
    variance: Array  # m2
    lasting: Array  # the part of it that does not average out
    usable: Array  # may be given an integer
    position_ecef: Array  # where the rows were computed
    prior_sigma_m: float  # of the position, before these phases
    continuing: int  # phases that passed their gate with a known ambiguity
    slips: int
    satellites: int  # that have such a phase, or one that is usable
    time_ns: int
    failed: Array  # the keys of those that failed it


class CarrierUpdate:
    def __init__(self, settings: Settings) -> None:
        self.noise = NoiseLevel(settings.phase_sigma_m**2 + _BASE_SIGMA_M**2, _LEAST_LASTING_M**2)

    def update(
        self, navigator: Navigator, tracks: Tracks, view: View, code_accepted: Array
    ) -> Carriers | None:
        # A dip in strength does not end an arc that has been passing its gate.
        steady = (tracks.table["age"][view.rows["key"]] > 1) & (view.weakness_db < 2 * SUSPECT_DB)
        reflected = view.detour_odds > REFLECTED
        tracks.end_arcs(view.rows["key"][reflected])
        keep = np.isfinite(view.rows["phase_m"]) & (view.direct | steady) & ~reflected
        trusted = ((code_accepted & view.direct | steady) & (view.detour_odds < SUSPECT))[keep]
        return self._update(navigator, tracks, view.only(keep), trusted) if keep.any() else None

    def _update(self, navigator: Navigator, tracks: Tracks, view: View, trusted: Array) -> Carriers:
        kalman, noise, rows = navigator.kalman, self.noise, view.rows
        keys, ages = rows["key"].copy(), tracks.table["age"]
        stale_m2 = (_AGEING_MPS * rows["age_s"]) ** 2
        variance = noise.total * view.unit + stale_m2
        if navigator.ecef_from_body is not None:  # the IMU averages epochs whose errors repeat
            repeats = min(max(1 / view.step_s - 1, 0.0), _MOST_REPEATS)
            variance += noise.lasting * view.unit * repeats
        prior_m2 = navigator.variance_m2
        slips = tracks.find_slips(rows, variance, view.step_s)

        def linearise() -> Rows:
            tracks.start_ambiguities(rows, _NEW_AMBIGUITY_M2 + _NEW_AMBIGUITY_TIMES * prior_m2)
            phases = range_rows(navigator, tracks, view, carrier=True)
            phases.variance, phases.clock = variance, rows["time_ns"].copy()
            return phases

        known = ages[keys] > 0
        voters = np.where(known, keys, -1)
        screened = screen_or_doubt(navigator, linearise(), _GATE, voters, POSITION)
        weight = np.where(screened.accepted, screened.redundancy, 1.0) * (ages[keys] > 1)
        noise.learn(
            view.time_ns, Misfits(keys, screened.residual, view.unit, weight, screened.accepted)
        )
        trend = tracks.table["trend"][keys]
        trend += _TREND_GAIN * (screened.residual / np.sqrt(variance) - trend)
        tracks.table["trend"][keys] = trend
        slipped = ~screened.accepted | (np.abs(trend) > _TREND_LIMIT)
        if slipped.any():
            ages[keys[slipped]] = 0
            slips += int(np.count_nonzero(slipped))
            screened = kalman.screen(linearise(), math.inf)
        navigator.apply(screened)
        ages[keys] += 1
        usable, continuing = trusted & ~rows["half_cycle"], known & ~slipped
        return Carriers(
            rows=rows,
            variance=variance,
            lasting=noise.lasting * view.unit + stale_m2,
            usable=usable,
            position_ecef=view.origin_ecef,
            prior_sigma_m=math.sqrt(prior_m2),
            continuing=int(np.count_nonzero(continuing)),
            satellites=len(set(satellite_of(keys[continuing | usable]).tolist())),
            time_ns=view.time_ns,
            slips=slips,
            failed=keys[known & slipped],
        )
