"""One filter's states for the map's errors, and its update by the patches that a scan matches.

A patch is fused once on each pass, since its own error is the same in every scan. Between those
updates the LiDAR's landmarks carry the position.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from planefix.fusion.aiding.prior_map.locator import Locator, Prior
from planefix.fusion.aiding.source import Report, Unused, fuse, innovations_of
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gates import DECISION_GATE, PSEUDORANGE_GATE
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.filter.innovations import MeasurementModel, empty_model
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.filter.states import ATTITUDE, CORE, POSITION
from planefix.fusion.memory.records import BaseSite
from planefix.fusion.memory.tiles import PASS_NS
from planefix.fusion.sensors.lidar.features import ScanFeatures
from planefix.fusion.sensors.lidar.patch_model import distance_jacobian, origin_ecef
from planefix.fusion.sensors.lidar.patches import (
    Kind,
    Pairs,
    associate,
    directions,
    transformed,
)
from planefix.fusion.sensors.lidar.search import Match

_SHIFTED_M = 0.2  # sigma of the map's datum, once another source has contradicted its position
_SHARED_M = 150.0  # the correlation length of the error of the pose that made the map
_ASSOCIATION_M = 0.3  # further off, a patch is the next facade
_TRACKING_M = 0.2  # from a larger sigma against the map, the vehicle must be searched for
_MATCH_M = 0.15  # sigma of a search's result
_MATCH_RAD = math.radians(0.5)  # likewise
_RELOCATED_M = 100.0  # so wide that the old position has no weight
_LEAST_UPRIGHT = 4  # patches in a scan that tests the match
_UNMATCHED_SHARE = 0.15  # of them; with fewer matches, the scan is not where the map says
_MAPPED_M = 5.0  # from a place that patches were seen from, within which the street is mapped
_FAILED_M = 20.0  # of mapped street in which the scans do not match


class MapView(NamedTuple):
    """One scan and the map around it."""

    scan: ScanFeatures
    seen: Array  # dtype PATCH, in the scan's level frame
    known: Array  # dtype MAPPED, in ECEF
    base: BaseSite | None  # on which those rest
    datum_sigma_m: float  # of their offset from today's coordinates

    def known_level(self, datum_ecef: Array | float = 0.0) -> Array:
        rotation = self.scan.level_from_ecef
        return transformed(
            self.known, rotation, rotation @ (datum_ecef - origin_ecef(self.scan.viewpoint))
        )

    def prior(self, covariance_ecef: Array, navigator: Navigator) -> Prior:
        """From the covariance of the position against the map."""
        level = self.scan.level_from_ecef
        own = level @ covariance_ecef @ level.T
        turning = level[2] @ navigator.kalman.covariance[ATTITUDE, ATTITUDE] @ level[2]
        major = np.linalg.eigvalsh(own[:2, :2])[-1]
        return Prior(*np.sqrt(np.abs([major, own[2, 2], turning])).tolist())


class MapUpdate:
    """Its states are in units of their sigmas: the mapping pose's error (3), then the datum's (3).

    `match` is a search's result that has yet to be applied.
    """

    def __init__(self, navigator: Navigator, match: Match | None) -> None:
        self._navigator, self._match, self._locator = navigator, match, Locator()
        self._slots = np.array(navigator.kalman.add(6))
        navigator.kalman.initialise(self._slots, 0.0, 1.0)
        self._datum: tuple[BaseSite | None, float] | None = None
        self._fused_ns: dict[bytes, int] = {}  # by a patch's centre
        self._time_ns, self._unmatched_m = navigator.time_ns, 0.0
        self._inflations, self._least_datum_m = navigator.inflations, 0.0
        self._report = Report(unused=Unused.NOT_IN_MAP)

    def update(self, view: MapView) -> Report:
        """It has failed once the scans have not matched along a street that is mapped."""
        navigator, kalman = self._navigator, self._navigator.kalman
        driven_m = navigator.speed_mps * (navigator.time_ns - self._time_ns) / SECOND
        self._time_ns = navigator.time_ns
        decay = np.ones(len(kalman.state))
        decay[self._slots[:3]] = math.exp(-driven_m / _SHARED_M)
        kalman.gauss_markov(decay, 1 - decay**2)
        if not len(view.known):
            return Report(unused=Unused.NOT_IN_MAP)
        if navigator.inflations != self._inflations:
            self._least_datum_m = _SHIFTED_M
        view = view._replace(datum_sigma_m=max(view.datum_sigma_m, self._least_datum_m))
        if (view.base, view.datum_sigma_m) != self._datum:
            self._datum = view.base, view.datum_sigma_m
            kalman.initialise(self._slots[3:], 0.0, 1.0)
        prior = self._prior(view)
        if self._match or max(prior.horizontal_m, prior.vertical_m) > _TRACKING_M:
            return self._search(view, prior)
        return self._track(view, driven_m)

    def _datum_ecef(self, view: MapView) -> Array:
        return np.asarray(view.datum_sigma_m * self._navigator.kalman.state[self._slots[3:]])

    def _against_map(self, view: MapView) -> MeasurementModel:
        """Three rows, for the sensor's position in the map's coordinates along the level axes."""
        level, model = view.scan.level_from_ecef, empty_model(3, 6)
        sensor = np.tile(view.scan.viewpoint.sensor_ecef, (3, 1))
        model.core[:] = distance_jacobian(sensor, level, view.scan.viewpoint)
        model.slots[:], model.weights[:, 3:] = self._slots, -view.datum_sigma_m * level
        return model

    def _prior(self, view: MapView) -> Prior:
        model, states = self._against_map(view), np.r_[:CORE, self._slots]
        rows = view.scan.level_from_ecef.T @ np.hstack([model.core, model.weights])
        covariance = self._navigator.kalman.covariance[np.ix_(states, states)]
        return view.prior(rows @ covariance @ rows.T, self._navigator)

    def _search(self, view: MapView, prior: Prior) -> Report:
        """Fuse a match as a position and a heading. One that is far off replaces the position."""
        navigator, match, self._match = self._navigator, self._match, None
        if match is None and self._locator.is_due(view.scan.time_ns):
            known = view.known_level(self._datum_ecef(view))
            match = self._locator.locate(view.scan, view.seen, known, prior)
        if match is None:
            return Report(unused=Unused.FILTER_UNCERTAIN)
        if relocated := math.hypot(*match.shift_m) > DECISION_GATE * _TRACKING_M:
            navigator.inflate(POSITION, _RELOCATED_M)
            self._inflations = navigator.inflations
        place, turn = self._against_map(view), empty_model(1)
        place.innovation[:], place.variance[:] = match.shift_m, _MATCH_M**2
        turn.innovation[0], turn.variance[0] = match.yaw_rad, _MATCH_RAD**2
        turn.core[0, ATTITUDE] = view.scan.level_from_ecef[2]
        before = navigator.kalman.core()
        navigator.update(turn)
        place.innovation[:] -= place.core @ (navigator.kalman.core() - before)
        rows = innovations_of(place, navigator.update(place), DECISION_GATE)
        return Report({"match": rows}, relocated=relocated)

    def _track(self, view: MapView, driven_m: float) -> Report:
        scan, known, now_ns = view.scan, view.known, view.scan.time_ns
        origin, up = origin_ecef(scan.viewpoint), scan.level_from_ecef[2]
        seen = transformed(view.seen, scan.level_from_ecef.T, origin - self._datum_ecef(view))
        pairs = associate(seen, known, _ASSOCIATION_M, up)
        upright = seen["kind"] != Kind.ROAD
        mapped = np.linalg.norm(known["seen_from"] - origin, axis=1).min() < _MAPPED_M
        if mapped and upright.sum() >= _LEAST_UPRIGHT:
            unmatched = upright[pairs.seen].sum() < _UNMATCHED_SHARE * upright.sum()
            self._unmatched_m = max(self._unmatched_m + (driven_m if unmatched else -driven_m), 0.0)
        if self._unmatched_m > _FAILED_M or not len(pairs.seen):
            return Report(unused=Unused.NOT_IN_MAP, failed=self._unmatched_m > _FAILED_M)
        self._fused_ns = {k: t for k, t in self._fused_ns.items() if now_ns - t < PASS_NS}
        fresh = np.zeros(len(pairs.seen), np.bool_)
        for k, centre in enumerate(known["centre"][pairs.known]):
            fresh[k], self._fused_ns[centre.tobytes()] = (
                centre.tobytes() not in self._fused_ns,
                now_ns,
            )
        if fresh.any():
            model = self._model(view, seen, Pairs(*(column[fresh] for column in pairs)))
            report = fuse(self._navigator, "patches", model, PSEUDORANGE_GATE)
            self._report = replace(report, tied=report.fused and not self._unmatched_m)
        return self._report

    def _model(self, view: MapView, seen: Array, pairs: Pairs) -> MeasurementModel:
        """Each distance between a seen patch and its known one is zero. `seen` is in the map's
        coordinates.
        """
        viewpoint, known = view.scan.viewpoint, view.known[pairs.known]
        rows, along = directions(known, view.scan.level_from_ecef[2])
        centres, model = seen["centre"][pairs.seen[rows]], empty_model(len(rows), 6)
        model.core[:] = distance_jacobian(centres + self._datum_ecef(view), along, viewpoint)
        model.slots[:] = self._slots
        model.weights[:, :3] = -known["sigma_m"][rows, None] * along
        model.weights[:, 3:] = -view.datum_sigma_m * along
        shared = model.weights[:, :3] @ self._navigator.kalman.state[self._slots[:3]]
        model.innovation[:] = np.sum((known["centre"][rows] - centres) * along, axis=1) - shared
        # An error of the mapping pose's attitude is not shared as a shift is, so it is noise too.
        model.variance[:] = pairs.sigma_m[rows] ** 2 + known["sigma_m"][rows] ** 2
        return model
