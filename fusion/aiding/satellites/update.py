"""One rover epoch into the filter: Doppler, then code, then carrier."""

import copy
import math
from dataclasses import dataclass, replace

import numpy as np

from planefix.fusion.aiding.satellites.carrier_phase import Carriers, CarrierUpdate
from planefix.fusion.aiding.satellites.doppler import DopplerUpdate
from planefix.fusion.aiding.satellites.errors.baseline import Baseline
from planefix.fusion.aiding.satellites.errors.multipath import CodeFloor, lone_floor
from planefix.fusion.aiding.satellites.errors.nlos import Detours
from planefix.fusion.aiding.satellites.errors.noise import Weights
from planefix.fusion.aiding.satellites.errors.signal_states import Ageing, Tracks
from planefix.fusion.aiding.satellites.pseudorange import CodeUpdate
from planefix.fusion.aiding.satellites.weighted_epoch import View
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import LIGHT_MPS, geodetic
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.filter.states import POSITION
from planefix.fusion.sensors.gnss.observation_model import Observer
from planefix.fusion.settings import Settings

_WORST_CLOCK_S = 0.1  # no receiver lets its clock run further out, so the codes are wrong
_ORBIT_SIGMA_M, _ORBIT_S = 1.5, 1200.0  # without a base: orbit, clock and unmodelled ionosphere
_NEGLIGIBLE_M = 0.001  # a smaller error is not worth a state for each satellite
_FLOAT_WALK_M2PS, _LONE_WALK_M2PS = 2.5e-7, 2e-5  # of an ambiguity, with and without a base
_WALK_PER_LASTING = 0.05  # a second: lasting phase errors would else be averaged into an ambiguity
_MULTIPATH_MOVING_S, _MULTIPATH_RESTING_S, _MOVING_MPS = 12.0, 60.0, 0.5  # reflections last at rest
_REFLECTIVE_CODE_M, _REFLECTIVE_PHASE_M = 0.8, 0.005
_RELINEARISE_M = 3.0  # the troposphere changes with height
_ANTENNA_M, _LASTING_TIMES = 0.0035, 1.5  # phase errors that the filter takes to average out
_ANTENNA_OFFSET_M = 0.15  # what a model moves the position by, if it comes late
_CANOPY_M = 0.04  # whatever weakens many signals delays them too, all alike
_EYE, _NO_ERROR = np.eye(3), np.zeros((3, 3))


@dataclass(slots=True)
class Outcome:
    time_ns: int  # the time tag less the receiver's clock error
    rows: Array
    satellites: int
    code_accepted: Array
    carriers: Carriers | None = None
    step_s: float = 1.0


class GnssUpdate:
    def __init__(self, settings: Settings, observer: Observer) -> None:
        self._observer, self._weights, self._baseline = observer, Weights(), Baseline()
        self._dopplers, self._codes = DopplerUpdate(settings), CodeUpdate(settings)
        self._carriers, self.floor, self._settings = CarrierUpdate(settings), CodeFloor(), settings
        self.detours = Detours(settings)
        self.tracks: Tracks | None = None
        self.view: View | None = None  # of the newest epoch that had a signal
        self._base_changes = self._previous_ns = self._clock_ns = self._based_ns = 0
        self._antennas = observer.antenna_entries
        self.shared_covariance: Array = _NO_ERROR  # of an error that no witness could show

    def afresh(self) -> "GnssUpdate":
        """For a new filter: it keeps only what is known of the receiver's clock and codes."""
        fresh = GnssUpdate(self._settings, self._observer)
        known = self._weights, self._dopplers, self._codes, self.detours
        fresh._weights, fresh._dopplers, fresh._codes, fresh.detours = copy.deepcopy(known)
        fresh._clock_ns = self._clock_ns
        return fresh

    def forget_base(self) -> None:
        """The position no longer owes anything to a base."""
        self._based_ns = 0

    def forget(self) -> None:
        """Drop every state that belongs to signals, and what was learnt from their phases."""
        if self.tracks:
            self.tracks.forget()
        self.tracks, self.floor, self._baseline = None, CodeFloor(), Baseline()
        self._carriers = CarrierUpdate(self._settings)

    def doubt_ionosphere(self) -> None:
        """The ambiguities were started with too small a one, and have taken in the rest of it."""
        if self.tracks and self._baseline.enlarge():
            self.tracks.release_integers()

    def honest(self, covariance: Array) -> Array:
        """A position's covariance, widened for errors that the filter takes to average out."""
        floor_m2 = 0.0
        if self.tracks is not None and self.tracks.differential:
            floor_m2 = _ANTENNA_M**2 + _LASTING_TIMES * self._carriers.noise.lasting
            floor_m2 += self._baseline.unmodelled_m2 + (_CANOPY_M * self.floor.weak_share) ** 2
        return np.asarray(covariance + _EYE * floor_m2)

    def update(self, navigator: Navigator) -> Outcome:
        """With the epoch that the observer has just received."""
        observer = self._observer
        # The receiver's clock error shifts the epoch, so last epoch's value serves as a first guess.
        navigator.advance(observer.tag_ns - self._clock_ns)
        origin = navigator.antenna(observer.tag_ns - self._clock_ns).position_ecef
        rover = observer.residuals(origin)
        time_ns = self._true_time(rover)
        rows, satellites, differential = observer.difference(rover)
        tracks = self._tracks_for(navigator, differential)
        if not len(rows):
            return Outcome(time_ns, rows, 0, np.zeros(0, np.bool_))
        step_s = min(max((time_ns - self._previous_ns) / SECOND, 1e-3), 1e3)
        self._previous_ns = time_ns
        weights, unjudged = self._weights.weigh(rows, step_s), np.full(len(rows), -math.inf)
        view = View(time_ns, step_s, origin, rows, *weights, unjudged, observer.overhead(rows))
        self._based_ns = time_ns if differential else self._based_ns
        self.shared_covariance = (
            _NO_ERROR
            if differential
            else lone_floor(
                view, bool(observer.klobuchar.any()), abs(time_ns - self._based_ns) / SECOND
            )
        )
        self._predict(navigator, tracks, view)
        if differential:
            antenna, held = navigator.antenna(time_ns), tracks.table["held"][rows["key"]]
            held &= tracks.table["arc"][rows["key"]] == rows["arc"]
            odds = self.detours.judge(
                view, antenna.position_ecef, navigator.covariance_of(antenna), held
            )
            view = replace(view, detour_odds=odds)
        self._dopplers.update(navigator, view)
        accepted = self._codes.update(navigator, tracks, view, self.floor.is_spoilt)
        view = self._relinearised(view, navigator.antenna(time_ns).position_ecef)
        carriers = self._carriers.update(navigator, tracks, view, accepted)
        if carriers is not None and len(carriers.failed):
            self.detours.note_failures(carriers.failed)
        self.view = view
        return Outcome(time_ns, rows, satellites, accepted, carriers, step_s)

    def _true_time(self, rover: Array) -> int:
        if len(rover):
            clock_s = sorted(rover["code_m"].tolist())[len(rover) // 2] / LIGHT_MPS
            if abs(clock_s) < _WORST_CLOCK_S:
                self._clock_ns = round(clock_s * 1e5) * (
                    -10_000 if self._settings.mirror_ns else 10_000
                )
        return self._observer.tag_ns - self._clock_ns

    def _tracks_for(self, navigator: Navigator, differential: bool) -> Tracks:
        """States that refer to another base, or to none, are dropped."""
        changes = self._observer.base.changes
        antennas = self._observer.antenna_entries
        if self.tracks and self._antennas != antennas:
            navigator.doubt(POSITION, _ANTENNA_OFFSET_M)
        if self.tracks and (self.tracks.differential, self._base_changes, self._antennas) != (
            differential,
            changes,
            antennas,
        ):
            self.forget()
        self.tracks = self.tracks or Tracks(navigator.kalman, differential)
        self._base_changes, self._antennas = changes, antennas
        return self.tracks

    def _predict(self, navigator: Navigator, tracks: Tracks, view: View) -> None:
        sigma_m, walk, base_ecef = (
            _ORBIT_SIGMA_M,
            _LONE_WALK_M2PS,
            self._observer.base.position_ecef,
        )
        if tracks.differential and base_ecef is not None:
            place, noise = navigator.kalman.state[POSITION], self._carriers.noise
            length_m = math.dist(base_ecef, place)
            rise_m = geodetic(place)[2] - geodetic(base_ecef)[2]
            tracks.troposphere.predict(length_m, rise_m, view.step_s)
            if not len(tracks.slopes) and view.rows["channel"].any():
                tracks.start_slopes(*self._observer.slope_prior)
            self._baseline.learn_size(length_m, tracks.satellite_excess, view.step_s)
            sigma_m = self._baseline.ionosphere_sigma_m
            walk = self._drift_share() * (_FLOAT_WALK_M2PS + _WALK_PER_LASTING * noise.lasting)
            if len(tracks.troposphere.slots):  # nearer, reflections hide its changes
                self._baseline.learn_pace(view.rows, noise.total * view.unit, view.step_s)
        tracks.admit(view.rows, view.time_ns, with_satellites=sigma_m > _NEGLIGIBLE_M)
        moving = navigator.speed_mps > _MOVING_MPS
        lasting_m = math.sqrt(self._carriers.noise.lasting)
        ageing = Ageing(
            step_s=view.step_s,
            multipath_m2=self._codes.noise.lasting * view.unit * view.code_scale
            + view.rows["bias_m2"],
            multipath_s=_MULTIPATH_MOVING_S if moving else _MULTIPATH_RESTING_S,
            satellite_sigma_m=sigma_m,
            satellite_s=self._baseline.ionosphere_memory_s if tracks.differential else _ORBIT_S,
            slant_sigma_m=math.hypot(self._baseline.slant_sigma_m, lasting_m),
            drift_share=self._drift_share() if tracks.differential else 1.0,
            float_walk_m2ps=walk,
        )
        tracks.predict(view.rows, ageing)
        self.floor.predict(navigator.kalman, view, self._codes.noise, navigator.speed_mps)

    def _drift_share(self) -> float:
        code_m, phase_m = (
            math.sqrt(self.floor.reflective_m2),
            math.sqrt(self._carriers.noise.lasting),
        )
        return min(max(code_m / _REFLECTIVE_CODE_M, phase_m / _REFLECTIVE_PHASE_M) ** 2, 1.0)

    def _relinearised(self, view: View, position_ecef: Array) -> View:
        if math.dist(position_ecef, view.origin_ecef) > _RELINEARISE_M:
            rows = self._observer.difference(self._observer.residuals(position_ecef)).rows
            if np.array_equal(rows["key"], view.rows["key"]):
                return replace(view, rows=rows, origin_ecef=position_ecef)
        return view
