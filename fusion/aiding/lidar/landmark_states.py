"""The planes that are in the filter: their adoption, ageing, and passage to and from the map."""

import math

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.filter.innovations import Rows
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.filter.states import CORE, POSITION, VELOCITY
from planefix.fusion.memory.plane_map import PlaneMap
from planefix.fusion.sensors.lidar.landmarks import LANDMARK, Viewpoint, joined, plane_rows
from planefix.fusion.sensors.lidar.verticals import POLE
from planefix.fusion.settings import LASER_GROUPS

MAX_STRUCTURES, MAX_TILES, MAX_POSTS = (
    16,
    10,
    6,
)  # the filter's cost grows as the square of its states
_NEW_TILES = 2  # at a time, so that they do not all leave together
_CROWDING_FLOOR = 0.3  # so that a plane that faces a new way does not win at any size
_UNSEEN_NS = SECOND  # a plane unseen for longer only takes up room
_TREND_SIGMAS = 0.9  # and one whose residuals keep their sign like this is creeping
_FACED = 1.5  # by this many walls, a direction has no need of edges, which are coarser
_RELIEF_M = 0.08  # a step that hardly exceeds the unevenness may be an outline, which slides
_MISSES = 4  # a plane that fails its gate this often has moved
_HIDDEN_M, _HIDDEN_NS = 10.0, 10 * SECOND  # the road beside the vehicle is below the lowest beam
_WANDER_M2PM = 0.0003**2  # per metre driven: another part of a real wall is another plane
_POST_WANDER_M2PM = 0.004**2  # and another side of a trunk has another centre
_EDGE_WANDER_M2PM = 0.009**2  # along its face; real edges move 5 cm in 15 m
# The scatter of a street whose surfaces wander as much as their roughness suggests. Real scans have
# half as much again, and wander twice as much; the smoothest street is still allowed half.
_PLAIN_SCATTER, _LEAST_UNEVENNESS = 0.43, 0.5
_SCATTER_HITS, _WILD_SCATTER, _STREET_M = 10, 4.0, 50.0  # so that no one landmark sets the level
_DRIFT_M2PM = 0.0003**2  # the vehicle and all its planes drift together, which no plane can show
_STORED_HITS, _STORED_SIGMA_M = 5, 0.15  # a worse plane would mislead when it is seen again
_RECALL_INFLATION = 4.0  # it is seen from elsewhere the second time
_SHARED_SIGMAS, _SHARED_REACH_M = 1.5, 200.0  # stored neighbours share the error of one pose
_RECALL_SIGMA_M = 0.1  # from a worse position, the stored plane that matches may be the next facade
_RECALL_AFTER_NS = 30 * SECOND  # sooner, a stored plane shares its error with the present state
LASER_SIGMAS = 0.015, math.radians(0.05)  # of one laser's range and elevation
_CALIBRATED_SHARE = 0.5  # of the first: warmth and age still change a calibrated range
_FACING, _SLIDE_SHARE = 0.3, 0.3  # the sine of a plane's angle; and of the distance driven
_CREEP_M2PS = 0.01**2  # a vehicle can creep too slowly for any gate
_CREEP_S = 3.0  # and, for about this long, as fast as our own speed was unsure when we took it


def _weak_leaning(landmarks: Array) -> Array:
    """How far each normal leans along a direction that no plane faces; else zeros.

    In a tube, a bend or a ramp would give the distance driven, but a centimetre of bow is then a
    metre of error. So the planes are let slide together that way.
    """
    normals = landmarks["axes_ecef"][:, 2] * (landmarks["tile"] >= 0)[:, None]
    leaning = normals @ np.linalg.eigh(normals.T @ normals)[1][:, 0]
    return np.asarray(leaning * (np.abs(leaning).max(initial=0.0) < _FACING))


class PlaneStates:
    def __init__(self, navigator: Navigator) -> None:
        self._navigator, self._names, self._in_tube = navigator, 0, False
        self.map, self._scatter = PlaneMap(), 1.5 * _PLAIN_SCATTER
        self.landmarks: Array = np.empty(0, LANDMARK)
        # How far the map is out hereabouts, in units of its own sigma.
        self._map_error = np.array(navigator.kalman.add(3))
        navigator.kalman.restart(self._map_error, 0.0, 1.0)
        self.lasers = np.array(navigator.kalman.add(2 * LASER_GROUPS))  # measured less true
        known = (
            navigator.settings.laser_range_errors_m,
            navigator.settings.laser_elevation_errors_rad,
        )
        # Only the lasers that reach the road can have had their elevations calibrated.
        sigmas = LASER_SIGMAS[0] * (_CALIBRATED_SHARE if known[0] else 1.0), LASER_SIGMAS[1]
        for slots, given, sigma in zip(self.lasers.reshape(2, -1), known, sigmas, strict=True):
            navigator.kalman.restart(slots, np.array(given or 0.0), sigma**2)

    def rows(self, planes: Array, match: Array, landmarks: Array, viewpoint: Viewpoint) -> Rows:
        """`plane_rows`, with the lasers' errors."""
        rows = plane_rows(planes, match, landmarks, viewpoint, 3 + len(self.lasers))
        by_laser = planes["lasers"].reshape(-1, len(self.lasers))
        rows.innovation += by_laser @ self._navigator.kalman.state[self.lasers]
        rows.slots[:, 3:], rows.weights[:, 3:] = self.lasers, -by_laser
        return rows

    def worth_adopting(self, planes: Array, barred: Array, sensor_ecef: Array) -> Array:
        """As many new planes as there is room for: large ones, and ones that face a new way."""
        chosen, held, kinds = (
            np.zeros(len(planes), np.bool_),
            self.landmarks["tile"],
            planes["tile"],
        )
        offsets, normals = (
            planes["centroid"] - sensor_ecef,
            self.landmarks["axes_ecef"][held == 0, 2],
        )
        crowding = np.sum((planes["axes"][:, 2] @ normals.T) ** 2, axis=1)
        score = np.sqrt(planes["points"]) / (_CROWDING_FLOOR + crowding) ** 2
        score[kinds == POLE] = planes["points"][kinds == POLE] / _CROWDING_FLOOR**2
        # A tile ahead stays in view longest.
        ahead = offsets @ self._navigator.velocity_ecef > -0.5
        deep = planes["depth_m"] > _RELIEF_M * self._scatter / _PLAIN_SCATTER
        for kind, room in (
            (kinds == 0, MAX_STRUCTURES - np.count_nonzero(held == 0)),
            ((kinds > 0) & ahead, min(MAX_TILES - np.count_nonzero(held > 0), _NEW_TILES)),
            (
                (kinds == POLE) | (kinds < POLE) & (crowding < _FACED) & deep,
                MAX_POSTS - np.count_nonzero(held < 0),
            ),
        ):
            candidates = np.flatnonzero(kind & ~barred)
            chosen[candidates[np.argsort(-score[candidates])[:room]]] = True
        return chosen

    def adopt(self, planes: Array, landmarks: Array, rows: Rows, sensor_ecef: Array) -> None:
        """Add the planes to the state, correlated with the pose that placed them ((39), (40))."""
        kalman, now_ns = self._navigator.kalman, self._navigator.time_ns
        slots = np.array(kalman.add(3 * len(planes)))
        sources, jacobian = np.r_[:CORE, self.lasers], -np.hstack([rows.core, rows.weights[:, 3:]])
        kalman.derive(slots, rows.innovation, sources, jacobian, np.diag(rows.variance))
        normals = planes["axes"][:, 2] * (planes["tile"] == 0)[:, None]
        unsure_m2ps2 = np.sum(normals @ kalman.covariance[VELOCITY, VELOCITY] * normals, axis=1)
        landmarks["creep_m2ps"] = landmarks["movable"] * np.maximum(
            _CREEP_M2PS, _CREEP_S * unsure_m2ps2
        )
        stored, match = self.map.find(planes, sensor_ecef)
        recall = (
            self._navigator.settings.recall_planes
            and self._navigator.variance_m2 < _RECALL_SIGMA_M**2
        )
        taken = set(self.landmarks["name"].tolist())
        for k, own in enumerate(slots.reshape(-1, 3)):
            self._names += 1
            landmarks["name"][k] = self._names
            if match[k] >= 0 and (old := stored[match[k]])["name"] not in taken:
                taken.add(old["name"])
                landmarks["name"][k] = old["name"]
                if recall and now_ns - old["seen_ns"] > _RECALL_AFTER_NS:
                    landmarks[k] = old
                    landmarks["seen_ns"][k], landmarks["misses"][k] = now_ns, _MISSES // 2
                    self._recall(old, own)
            landmarks["slots"][k] = own
        self.landmarks = joined(self.landmarks, landmarks)

    def _recall(self, stored: Array, slots: Array) -> None:
        """Replace a new plane's prior by the map's, whose error it shares with its neighbours."""
        kalman, link = self._navigator.kalman, np.zeros((3, 3))
        link[0] = _SHARED_SIGMAS * math.sqrt(stored["covariance"][0, 0]) * stored["axes_ecef"][2]
        values = stored["value"] + link @ kalman.state[self._map_error]
        kalman.derive(
            slots, values, self._map_error, link, _RECALL_INFLATION * stored["covariance"]
        )

    def shift(self, step_ecef: Array) -> None:
        """The filter has moved each plane along its normal. Its extent must follow sideways too."""
        kalman, landmarks = self._navigator.kalman, self.landmarks
        along, posts = landmarks["axes_ecef"] @ step_ecef, landmarks["tile"] < 0
        slots = np.concatenate([landmarks["slots"][:, 0], landmarks["slots"][posts, 1]])
        kalman.move(slots, kalman.state[slots] + np.concatenate([along[:, 2], along[posts, 0]]))
        landmarks["anchor_ecef"] += step_ecef

    def slide(self, driven_m: float) -> None:
        """Before every scan: even two scans in a row would tell a speed that is not there."""
        landmarks = self.landmarks
        if not self._in_tube:
            return
        leaning = _weak_leaning(landmarks) * _SLIDE_SHARE * driven_m
        self._navigator.kalman.inflate(landmarks["slots"][:, 0], np.outer(leaning, leaning))

    def age(self, driven_m: float, seconds: float) -> None:
        kalman, landmarks = self._navigator.kalman, self.landmarks
        together = np.vstack([np.eye(3), -landmarks["axes_ecef"][:, 2]])
        offsets = landmarks["slots"][:, 0]
        flat, self._in_tube = landmarks["tile"] >= 0, bool(_weak_leaning(landmarks).any())
        kalman.inflate(np.r_[POSITION, offsets], _DRIFT_M2PM * driven_m * together @ together.T)
        keep, added = np.ones(len(kalman.state)), np.zeros(len(kalman.state))
        added[landmarks["slots"]] = landmarks["wander"] * driven_m
        added[landmarks["slots"][~flat, :2]] = _POST_WANDER_M2PM * driven_m
        added[offsets[landmarks["tile"] < POLE]] = _EDGE_WANDER_M2PM * driven_m
        added *= self._unevenness(driven_m)
        added[landmarks["slots"][~flat, 1]] += _CREEP_M2PS * seconds
        added[offsets] += _WANDER_M2PM * driven_m + landmarks["creep_m2ps"] * seconds
        keep[self._map_error] = math.exp(-driven_m / _SHARED_REACH_M)
        kalman.fade(keep, added + 1 - keep**2)

    def _unevenness(self, driven_m: float) -> float:
        """Surfaces that scatter more from scan to scan also change more with the view."""
        known = self.landmarks["scatter"][self.landmarks["hits"] >= _SCATTER_HITS]
        if len(known):
            gain = -math.expm1(-driven_m / _STREET_M)
            self._scatter += gain * (float(np.minimum(known, _WILD_SCATTER).mean()) - self._scatter)
        return max((self._scatter / _PLAIN_SCATTER) ** 2, _LEAST_UNEVENNESS)

    def retire(self, sensor_ecef: Array) -> Array:
        """Gives those that left because they have moved."""
        landmarks, kalman = self.landmarks, self._navigator.kalman
        unseen_ns = self._navigator.time_ns - landmarks["seen_ns"]
        near = np.sum((landmarks["anchor_ecef"] - sensor_ecef) ** 2, axis=1) < _HIDDEN_M**2
        hidden = (landmarks["tile"] > 0) & near & (unseen_ns < _HIDDEN_NS)
        moved = landmarks["misses"] >= _MISSES
        moved |= landmarks["movable"] & (np.abs(landmarks["trend"]) > _TREND_SIGMAS)
        leaving = moved | ((unseen_ns > _UNSEEN_NS) & ~hidden)
        for k in np.flatnonzero(leaving).tolist():
            landmark, slots = landmarks[k : k + 1], landmarks["slots"][k]
            landmark["value"] = kalman.state[slots]
            landmark["covariance"] = covariance = kalman.covariance[slots[:, None], slots]
            if moved[k]:
                self.map.discard(landmark)
            elif landmark["movable"][0]:
                pass
            elif landmark["hits"][0] >= _STORED_HITS and covariance[0, 0] < _STORED_SIGMA_M**2:
                self.map.store(landmark)
            kalman.drop(slots.tolist())
        if leaving.any():
            self.landmarks = landmarks.compress(~leaving)
        return landmarks.compress(moved)

    def clear(self) -> None:
        self._navigator.kalman.drop(self.landmarks["slots"].ravel().tolist())
        self.landmarks = self.landmarks[:0]
