"""One rover epoch into the filter: Doppler, then code, then carrier."""

import math
from dataclasses import dataclass

import numpy as np

from fusion.arrays import Array
from fusion.frames import LIGHT_MPS
from fusion.gnss.base import Base
from fusion.gnss.noise import SUSPECT_DB, NoiseLevel, Weights
from fusion.gnss.orbits import Orbits
from fusion.gnss.receiver import Receiver
from fusion.gnss.residuals import corrected, residuals
from fusion.gnss.signals import BAND_COUNT
from fusion.gnss.single_point import PointFix, single_point
from fusion.gnss.tracks import Tracks
from fusion.gpstime import SECOND
from fusion.kalman import POSITION, VELOCITY, Rows, Screened
from fusion.measurements import Epoch
from fusion.navigator import Navigator
from fusion.settings import Settings

_DOPPLER_GATE, _CODE_GATE, _PHASE_GATE = 3.5, 3.3, 4.0  # sigmas
_CODE_LIMIT_M = 10.0  # the paper's (55), beyond the uncertainty of noise and prediction
_BASE_CODE_SIGMA_M, _BASE_PHASE_SIGMA_M = 0.15, 0.0015
_AGEING_MPS = 0.0015  # how fast a correction goes stale: mostly the satellite's clock
_IONOSPHERE_PER_M, _WORST_IONOSPHERE_PER_M = 1.5e-6, 2e-5
_ORBIT_SIGMA_M = 1.5  # without a base: orbit, clock and unmodelled ionosphere
_FLOAT_WALK_M2PS, _LONE_WALK_M2PS = 2.5e-7, 2e-5  # of an ambiguity, with and without a base
_MULTIPATH_MOVING_S, _MULTIPATH_RESTING_S = 12.0, 60.0
_TREND_GAIN, _TREND_LIMIT = 0.25, 2.2
_PRECISE_M, _LEAST_MULTIPATH_M = 1.0, 0.15
_EYE = np.eye(3)
_HALF_NORMAL_MEAN, _CLEAR_EXCESS = 0.8, 1.5
_SPOILT_SHARE, _SPOILT_M2 = 0.2, 10.0
_ROUGH_M2, _ROUGH_MEMORY_S, _MOST_INFLATION = 0.5, 120.0, 5.0
_DOUBTS_TO_RESTART = 3
# To blame the prediction: this many rows must fit this much better once it may jump (m or m/s).
_LEAST_WITNESSES, _JUMP_EVIDENCE, _TRIAL_JUMP = 10, 30.0, 5.0


@dataclass(slots=True)
class Carriers:
    """The phases of an epoch after the float update, for ambiguity resolution."""

    rows: Array  # dtype RESIDUAL
    variance: Array  # m2
    lasting: Array  # the part of it that does not average out
    usable: Array  # may be given an integer
    position_ecef: Array  # where the rows were computed
    prior_sigma_m: float  # of the position, before these phases
    inflation: float  # how much too small its variance may be, for resting on reflected codes
    continuing: int  # phases that passed their gate with a known ambiguity
    slips: int


@dataclass(slots=True)
class Outcome:
    time_ns: int  # the time tag less the receiver's clock error
    rows: Array
    satellites: int
    code_accepted: Array
    carriers: Carriers | None
    better_fix: PointFix | None = None  # the codes agree with each other and not with the filter


class GnssUpdate:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.orbits, self.base = Orbits(), Base(settings.systems)
        self.klobuchar = np.zeros(8)
        self._rover, self._weights = Receiver(settings.systems), Weights()
        code_m2 = settings.code_sigma_m**2 + _BASE_CODE_SIGMA_M**2
        self._code = NoiseLevel(code_m2, _LEAST_MULTIPATH_M**2)
        self._phase = NoiseLevel(settings.phase_sigma_m**2 + _BASE_PHASE_SIGMA_M**2, 0.001**2)
        self._doppler = NoiseLevel((0.02 + 0.05 * settings.code_sigma_m) ** 2, 1e-6)
        self.tracks: Tracks | None = None
        self._base_changes = self._doubts = self._previous_ns = 0
        self._tracked: Array = np.empty(0)
        self._tag_ns = self._clock_ns = 0
        self.baseline_m, self._roughness_m2 = math.nan, 0.0
        self._ionosphere_per_m = _IONOSPHERE_PER_M

    def honest(self, covariance: Array) -> Array:
        """A position's covariance, widened for errors that the filter takes to average out."""
        floor_m2 = 0.0
        if self.tracks is not None and self.tracks.differential:
            floor_m2 = 0.0035**2 + 1.5 * self._phase.lasting + (2e-6 * self.baseline_m) ** 2
        return np.asarray(covariance * self._inflation(covariance.trace()) + _EYE * floor_m2)

    def _inflation(self, variance_m2: float) -> float:
        """Between buildings, a position that rests on codes is biased for minutes at a time."""
        on_codes = variance_m2 / (variance_m2 + 0.3**2)
        return 1 + on_codes * min(self._roughness_m2 / _ROUGH_M2, _MOST_INFLATION - 1)

    def receive(self, epoch: Epoch) -> None:
        self._tag_ns = epoch.time_ns
        self._tracked = self._rover.track(epoch.time_ns, epoch.signals)
        self.base.catch_up(epoch.time_ns, self.orbits)

    def _residuals(self, position_ecef: Array) -> Array:
        near_surface = position_ecef @ position_ecef > 6e6**2
        mask = self._settings.elevation_mask_rad if near_surface else -math.pi
        table = self.orbits.at(self._tag_ns)
        return residuals(self._tracked, self._tag_ns, table, position_ecef, self.klobuchar, mask)

    def locate(self, start_ecef: Array) -> PointFix | None:
        return single_point(lambda position: corrected(self._residuals(position))[0], start_ecef)

    def _difference(self, rover: Array, navigator: Navigator) -> tuple[Array, int, Tracks]:
        rows, satellites = corrected(rover, self.base.table, self._settings.max_base_age_s)
        fresh = self._tag_ns - self.base.newest_ns <= self._settings.max_base_age_s * SECOND
        differential = self.base.position_ecef is not None and fresh
        if not differential or (satellites < 4 and 3 * len(rows) < len(rover) - 8):
            (rows, satellites), differential = corrected(rover), False
        if self.tracks is not None and (
            self.tracks.differential != differential or self.base.changes != self._base_changes
        ):
            self.tracks.forget()
            self.tracks = None
        if self.tracks is None:
            self.tracks = Tracks(navigator.kalman, differential)
        self._base_changes = self.base.changes
        return rows, satellites, self.tracks

    def update(self, navigator: Navigator) -> Outcome:
        # The receiver's clock error shifts the epoch, so last epoch's value serves as a first guess.
        time_ns = self._tag_ns - self._clock_ns
        navigator.advance(time_ns)
        origin = navigator.antenna(time_ns).position_ecef
        rover = self._residuals(origin)
        if len(rover):
            clock_s = sorted(rover["code_m"].tolist())[len(rover) // 2] / LIGHT_MPS
            if abs(clock_s) < 0.1:
                self._clock_ns = round(clock_s * 1e5) * 10_000
                time_ns = self._tag_ns - self._clock_ns
        rows, satellites, tracks = self._difference(rover, navigator)
        if not len(rows):
            return Outcome(time_ns, rows, 0, np.zeros(0, np.bool_), None)
        step_s = min(max((time_ns - self._previous_ns) / SECOND, 1e-3), 1e3)
        self._previous_ns = time_ns
        unit, weakness = self._weights.weigh(rows, step_s)
        direct = weakness < SUSPECT_DB
        self._predict(navigator, tracks, rows, unit, time_ns, step_s)
        self._use_dopplers(navigator, rows, unit, direct, time_ns)
        accepted = self._use_codes(navigator, tracks, rows, unit, direct, origin, time_ns)
        # Weak and rejected signals betray a reflective street before the residuals can.
        clear = len(set((rows["key"][accepted & direct] // BAND_COUNT).tolist()))
        spoilt = 1 - clear / satellites
        remembered_m2 = self._roughness_m2 * math.exp(-step_s / _ROUGH_MEMORY_S)
        self._roughness_m2 = max(
            self._code.lasting, remembered_m2, _SPOILT_M2 * (spoilt - _SPOILT_SHARE)
        )
        outcome = Outcome(time_ns, rows, satellites, accepted, None)
        position = navigator.antenna(time_ns).position_ecef
        if self._doubts >= _DOUBTS_TO_RESTART:
            outcome.better_fix = self._second_opinion(navigator, position, rows["key"][direct])
        if math.dist(position, origin) > 3.0:  # the troposphere changes with height
            again = self._difference(self._residuals(position), navigator)[0]
            if np.array_equal(again["key"], rows["key"]):
                rows, origin = again, position
        # A dip in strength does not end an arc that has been passing its gate.
        steady = (tracks.table["age"][rows["key"]] > 1) & (weakness < 2 * SUSPECT_DB)
        keep, trusted = np.isfinite(rows["phase_m"]) & (direct | steady), accepted & direct | steady
        if not keep.all():
            rows, unit, trusted = rows.compress(keep), unit[keep], trusted[keep]
        if len(rows):
            outcome.carriers = self._use_carriers(
                navigator, tracks, rows, unit, trusted, origin, time_ns, step_s
            )
        return outcome

    def _predict(
        self,
        navigator: Navigator,
        tracks: Tracks,
        rows: Array,
        unit: Array,
        time_ns: int,
        step_s: float,
    ) -> None:
        sigma_m, walk = _ORBIT_SIGMA_M, _LONE_WALK_M2PS
        if tracks.differential and self.base.position_ecef is not None:
            self.baseline_m = math.dist(self.base.position_ecef, navigator.kalman.state[POSITION])
            # The states themselves show when the ionosphere is livelier than assumed.
            # Reflections leak into them too, so only a clear excess counts.
            excess = tracks.satellite_excess / _CLEAR_EXCESS
            gradient = self._ionosphere_per_m * excess ** min(step_s / 4, 0.5)
            self._ionosphere_per_m = min(max(gradient, _IONOSPHERE_PER_M), _WORST_IONOSPHERE_PER_M)
            sigma_m = self._ionosphere_per_m * self.baseline_m
            walk = _FLOAT_WALK_M2PS + 0.05 * self._phase.lasting
        tracks.admit(rows, time_ns, with_satellites=sigma_m > 0.001)
        memory_s = _MULTIPATH_MOVING_S if navigator.speed_mps > 0.5 else _MULTIPATH_RESTING_S
        tracks.predict(rows, self._code.lasting * unit, memory_s, sigma_m, walk, step_s)

    def _use_dopplers(
        self, navigator: Navigator, rows: Array, unit: Array, direct: Array, time_ns: int
    ) -> None:
        present = np.isfinite(rows["rate_mps"])
        count = int(np.count_nonzero(present))
        if count < 2:
            return
        if count < len(rows):
            rows, unit, direct = rows.compress(present), unit[present], direct[present]
        antenna, away = navigator.antenna(time_ns), -rows["sight_ecef"]
        rates = Rows.zeros(count)
        rates.innovation = rows["rate_mps"] - away @ antenna.velocity_ecef
        rates.core = away @ antenna.velocity_jacobian
        # A reflection comes from another direction, so its error grows with speed.
        rates.variance = self._doppler.total * unit + ~direct * (0.3 * navigator.speed_mps) ** 2
        rates.clock[:] = 0
        screened = _screen(navigator, rates, _DOPPLER_GATE, direct, VELOCITY)
        navigator.apply(screened)
        weight = np.where(screened.accepted, screened.redundancy, 1.0) * direct
        self._doppler.learn(time_ns, rows, screened.residual, unit, weight, screened.accepted)

    def _use_codes(
        self,
        navigator: Navigator,
        tracks: Tracks,
        rows: Array,
        unit: Array,
        direct: Array,
        origin: Array,
        time_ns: int,
    ) -> Array:
        codes = _range_rows(navigator, tracks, rows, False, origin, time_ns)
        codes.variance, codes.clock = self._code.white * unit, rows["code_group"].copy()
        kalman = navigator.kalman
        # What weakens a signal also lengthens its path, never the reverse.
        clear = 1 + 1 / np.sin(rows["elevation"]) ** 2
        extra_m = np.sqrt(self._code.lasting * np.maximum(unit - clear, 0))
        codes.innovation = codes.innovation - _HALF_NORMAL_MEAN * extra_m
        # A reflection errs the same way for seconds on end, which would drag a precise position.
        precise = kalman.variance(POSITION) < _PRECISE_M**2
        screened = kalman.screen(codes, _CODE_GATE, direct if precise else None)
        if np.abs(screened.residual).max() > _CODE_LIMIT_M:
            limit_m = np.maximum(_CODE_LIMIT_M, _CODE_GATE * np.sqrt(self._code.total * clear))
            within = screened.accepted & (np.abs(screened.residual) < limit_m)
            if not np.array_equal(within, screened.accepted):
                screened = kalman.screen(codes, _CODE_GATE, within)
        navigator.apply(screened)
        accepted, expected = screened.accepted, np.count_nonzero(direct)
        passed = int(np.count_nonzero(accepted & direct))
        outvoted = expected >= _LEAST_WITNESSES and passed < 0.6 * expected
        self._doubts = self._doubts + 1 if outvoted else 0
        error_m = screened.residual + kalman.state[codes.slots[:, 0]]
        share = max(1 - (len(set(codes.clock.tolist())) + 2) / max(passed, 1), 0.0)
        self._code.learn(time_ns, rows, error_m, unit, share * direct, accepted)
        return accepted

    def _second_opinion(
        self, navigator: Navigator, position_ecef: Array, keys: Array
    ) -> PointFix | None:
        def direct_rows(trial_ecef: Array) -> Array:
            rows = self._difference(self._residuals(trial_ecef), navigator)[0]
            return rows.compress(np.isin(rows["key"], keys))

        fix = single_point(direct_rows, position_ecef)
        if fix is None or fix.spare < 2:
            return None
        distance_m = math.dist(fix.position_ecef, position_ecef)
        sigma_m = math.sqrt(navigator.kalman.variance(POSITION))
        if distance_m < max(5.0, 3 * sigma_m, 8 * fix.rms_m):
            return None
        self._doubts = 0
        return fix

    def _use_carriers(
        self,
        navigator: Navigator,
        tracks: Tracks,
        rows: Array,
        unit: Array,
        trusted: Array,
        origin: Array,
        time_ns: int,
        step_s: float,
    ) -> Carriers:
        kalman, keys, ages = navigator.kalman, rows["key"], tracks.table["age"]
        stale_m2 = (_AGEING_MPS * rows["age_s"]) ** 2
        variance = self._phase.total * unit + stale_m2
        if navigator.ecef_from_body is not None:  # the IMU averages epochs whose errors repeat
            variance += self._phase.lasting * unit * min(max(1 / step_s - 1, 0.0), 9.0)
        prior_m2 = kalman.variance(POSITION)
        slips = tracks.find_slips(rows, variance, step_s)

        def linearise() -> Rows:
            tracks.start_ambiguities(rows, 900.0 + 30 * prior_m2)
            phases = _range_rows(navigator, tracks, rows, True, origin, time_ns)
            phases.variance, phases.clock = variance, rows["time_ns"].copy()
            return phases

        known = ages[keys] > 0
        screened = _screen(navigator, linearise(), _PHASE_GATE, known, POSITION)
        weight = np.where(screened.accepted, screened.redundancy, 1.0) * (ages[keys] > 1)
        self._phase.learn(time_ns, rows, screened.residual, unit, weight, screened.accepted)
        # A slip too small for one epoch's gate shows as a residual that keeps its sign.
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
        return Carriers(
            rows,
            variance,
            self._phase.lasting * unit + stale_m2,
            trusted & ~rows["half_cycle"],
            origin,
            math.sqrt(prior_m2),
            self._inflation(kalman.variance(POSITION)),
            int(np.count_nonzero(known & ~slipped)),
            slips,
        )


def _range_rows(
    navigator: Navigator, tracks: Tracks, rows: Array, carrier: bool, origin: Array, time_ns: int
) -> Rows:
    """Rows for codes or phases that were computed at `origin`; the caller sets noise and clocks."""
    antenna, away = navigator.antenna(time_ns), -rows["sight_ecef"]
    innovation, slots, weights = tracks.link(rows, carrier)
    innovation -= away @ (antenna.position_ecef - origin)
    return Rows(innovation, innovation, away @ antenna.position_jacobian, slots, weights, slots)


def _screen(
    navigator: Navigator, rows: Rows, gate: float, expected: Array, states: slice
) -> Screened:
    """Gate the rows. If they agree with each other but not with the prediction, doubt that."""
    kalman = navigator.kalman
    screened, count = kalman.screen(rows, gate), np.count_nonzero(expected)
    if count < _LEAST_WITNESSES or screened.cost(gate) < count + _JUMP_EVIDENCE / 2:
        return screened
    diagonal = np.einsum("ii->i", kalman.covariance)
    before = diagonal[states].copy()
    diagonal[states] += _TRIAL_JUMP**2
    retried = kalman.screen(rows, gate)
    diagonal[states] = before
    agree = np.count_nonzero(expected & ~retried.accepted) <= 0.15 * count
    if (
        not agree
        or retried.cost(gate) > screened.cost(gate) - _JUMP_EVIDENCE - retried.cost(gate) / 2
    ):
        return screened
    navigator.contradict(states, float(np.linalg.norm(retried.whitened @ retried.cross[:, states])))
    return kalman.screen(rows, gate)
