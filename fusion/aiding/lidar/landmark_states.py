"""The landmarks that are filter states: their augmentation, process noise, and exchange with the
map.
"""

import math
import statistics

import numpy as np

from planefix.fusion.aiding.lidar.choice import choose_landmarks
from planefix.fusion.aiding.lidar.matches import Lasers, Matches, match_features, model_with_lasers
from planefix.fusion.common.arrays import Array, joined
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.common.jit import kernel
from planefix.fusion.common.matrices import eigen
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.filter.states import CORE, POSITION, VELOCITY
from planefix.fusion.memory.store import Memory
from planefix.fusion.sensors.lidar.landmarks import LANDMARK, Viewpoint, as_landmarks
from planefix.fusion.sensors.lidar.planes import is_plane, is_road, is_structure, is_vertical
from planefix.fusion.sensors.lidar.verticals import POLE

_UNSEEN_NS = SECOND  # a plane unseen for longer only takes up room
_TREND_SIGMAS = 0.9  # an object whose mean residual is larger is creeping
_RELIEF_M = 0.08  # an edge that stands out less may be a curved outline, which moves with the view
_MISSES = 4  # a plane that fails its gate this often has moved
_HIDDEN_M = 10.0  # the road this near the vehicle is below the lowest beam
_HIDDEN_NS = 10 * SECOND  # for which such a tile is kept, since it comes back into view behind
_PLANE_WALK_M2PM = 0.0003**2  # per metre driven: another part of a real wall is another plane
_POLE_WALK_M2PM = 0.004**2  # likewise: another side of a trunk has another centre
_EDGE_WALK_M2PM = 0.009**2  # along its face; real edges move 5 cm in 15 m
# Mean square normalised residual at which the walks above apply; real scans have 1.5 times this.
_NOMINAL_SCATTER = 0.43
_LEAST_UNEVENNESS = 0.5  # factor on the walks in the smoothest street
_SCATTER_HITS = 10  # observations before a landmark's scatter counts
_MOST_SCATTER = 4.0  # so that no one landmark sets the level
_STREET_M = 50.0  # distance over which that level is averaged
_DRIFT_M2PM = 0.0003**2  # the vehicle and all its planes drift together, which no plane can show
_STORED_HITS = 5  # a plane with fewer observations is not stored in the map
_STORED_SIGMA_M = 0.15  # nor is a less certain one, which would mislead when it is seen again
_MAP_INFLATION = 4.0  # of a stored covariance, since the plane is then seen from elsewhere
_SHARED_SIGMAS = 1.5  # of a stored plane's sigma: the error that it shares with its neighbours
_SHARED_REACH_M = 200.0  # the correlation length of that error
_MAP_SIGMA_M = 0.1  # from a worse position, the stored plane that matches may be the next facade
_MAP_AFTER_NS = 30 * SECOND  # sooner, a stored plane shares its error with the present state
_FACING = 0.3  # a direction is degenerate if no normal has a larger component along it
_DEGENERATE_SHARE = 0.3  # of the distance driven: the sigma that the planes gain that way
_CREEP_M2PS = 0.01**2  # a vehicle can creep too slowly for any gate
_CREEP_S = 3.0  # an object may move for this long at the vehicle's own velocity error, unnoticed
_EYE, _POSITION_SLOTS = np.eye(3), np.r_[POSITION]


@kernel
def _add_walks(
    landmarks: Array, driven_m: float, seconds: float, unevenness: float, added: Array
) -> None:
    """Write the variance that each landmark's states gain into `added`, by slot."""
    for landmark in landmarks:
        slots = landmark["slots"]
        for part in range(3):
            walk_m2pm = landmark["walk_per_m"][part]
            if is_vertical(landmark) and part < 2:
                is_face = part == 0 and landmark["kind"] != POLE
                walk_m2pm = _EDGE_WALK_M2PM if is_face else _POLE_WALK_M2PM
            added[slots[part]] = walk_m2pm * driven_m * unevenness
        added[slots[0]] += _PLANE_WALK_M2PM * driven_m + landmark["creep_m2ps"] * seconds
        added[slots[1]] += _CREEP_M2PS * seconds if is_vertical(landmark) else 0.0


@kernel
def _leaving(landmarks: Array, now_ns: int, sensor_ecef: Array) -> tuple[Array, Array]:
    """Masks of the landmarks that are out of view or have moved, and of those that have moved."""
    leaving, moved = np.zeros(len(landmarks), np.bool_), np.zeros(len(landmarks), np.bool_)
    for k in range(len(landmarks)):
        landmark, range_m2 = landmarks[k], 0.0
        for i in range(3):
            range_m2 += (landmark["anchor_ecef"][i] - sensor_ecef[i]) ** 2
        hidden = is_road(landmark) and range_m2 < _HIDDEN_M**2
        creeps = landmark["movable"] and abs(landmark["trend"]) > _TREND_SIGMAS
        moved[k] = landmark["misses"] >= _MISSES or creeps
        leaving[k] = moved[k] or now_ns - landmark["seen_ns"] > (
            _HIDDEN_NS if hidden else _UNSEEN_NS
        )
    return leaving, moved


def _degenerate_components(landmarks: Array) -> Array:
    """Each normal's component along a direction that no plane faces; zeros if there is none.

    In a tunnel a bend or a ramp would give the distance driven, but a centimetre of bow is then a
    metre of error. So the planes get a common process noise in that direction.
    """
    normals = landmarks["axes_ecef"][:, 2] * (is_plane(landmarks))[:, None]
    components = normals.dot(eigen(normals.T.dot(normals))[1][2])
    return np.asarray(components * (max(map(abs, components.tolist()), default=0.0) < _FACING))


class LandmarkStates:
    """`landmarks` are LANDMARK rows, each with three slots in the filter."""

    def __init__(self, navigator: Navigator, memory: Memory) -> None:
        self._navigator, self._memory, self._is_degenerate = navigator, memory, False
        self._scatter = 1.5 * _NOMINAL_SCATTER
        self.landmarks: Array = np.empty(0, LANDMARK)
        self.writes_map = True  # only the first filter that takes the scans does
        # The map's local error, in units of its own sigma.
        self._map_error = np.array(navigator.kalman.add(3))
        navigator.kalman.initialise(self._map_error, 0.0, 1.0)
        self.lasers = memory.calibration.add_lasers(navigator.kalman)
        self._pose_and_lasers = np.r_[:CORE, self.lasers]

    def match(self, planes: Array, viewpoint: Viewpoint, reach_m: float) -> Matches:
        return match_features(planes, self.landmarks, viewpoint, self._laser_states, reach_m)

    @property
    def _laser_states(self) -> Lasers:
        return self.lasers, self._navigator.kalman.state

    def choose(self, planes: Array, barred: Array, sensor_ecef: Array) -> Array:
        """A mask of the new features that are to be landmarks."""
        motion = sensor_ecef, self._navigator.velocity_ecef.copy()
        relief_m = _RELIEF_M * self._scatter / _NOMINAL_SCATTER
        return choose_landmarks(planes, barred, self.landmarks, motion, relief_m)

    def add(self, planes: Array, movable: Array, viewpoint: Viewpoint) -> None:
        """Augment the state with landmarks in these features, correlated with the pose that placed
        them: (39) and (40). One that the map already holds takes the map's estimate.
        """
        kalman, now_ns = self._navigator.kalman, self._navigator.time_ns
        landmarks, each = as_landmarks(planes, now_ns), np.arange(len(planes))
        landmarks["movable"] = movable
        rows = model_with_lasers(planes, each, landmarks, viewpoint, self._laser_states)
        slots = np.array(kalman.add(3 * len(planes)))
        jacobian = -np.concatenate([rows.core, rows.weights[:, 3:]], axis=1)
        kalman.augment(
            slots, rows.innovation, self._pose_and_lasers, jacobian, np.diag(rows.variance)
        )
        normals = planes["axes"][:, 2] * (is_structure(planes))[:, None]
        velocity_m2ps2 = (normals.dot(kalman.covariance[VELOCITY, VELOCITY]) * normals).sum(axis=1)
        landmarks["creep_m2ps"] = landmarks["movable"] * np.maximum(
            _CREEP_M2PS, _CREEP_S * velocity_m2ps2
        )
        stored, match = self._memory.map.find(planes, viewpoint.sensor_ecef)
        use_map = self._navigator.settings.use_map and self._navigator.variance_m2 < _MAP_SIGMA_M**2
        taken = set(self.landmarks["name"].tolist())
        for k, own in enumerate(slots.reshape(-1, 3)):
            landmarks["name"][k] = self._memory.map.new_name()
            if match[k] >= 0 and (old := stored[match[k]])["name"] not in taken:
                taken.add(old["name"])
                landmarks["name"][k] = old["name"]
                if use_map and now_ns - old["seen_ns"] > _MAP_AFTER_NS:
                    landmarks[k] = old
                    landmarks["seen_ns"][k], landmarks["misses"][k] = now_ns, _MISSES // 2
                    self._use_stored(old, own)
            landmarks["slots"][k] = own
        self.landmarks = joined(self.landmarks, landmarks)

    def _use_stored(self, stored: Array, slots: Array) -> None:
        """Replace a new plane's prior by the map's, whose error it shares with its neighbours."""
        kalman, link = self._navigator.kalman, np.zeros((3, 3))
        link[0] = _SHARED_SIGMAS * math.sqrt(stored["covariance"][0, 0]) * stored["axes_ecef"][2]
        values = stored["value"] + link @ kalman.state[self._map_error]
        kalman.augment(slots, values, self._map_error, link, _MAP_INFLATION * stored["covariance"])

    def shift(self, step_ecef: Array) -> None:
        """Move the anchors with a large correction of the position, so that the extents follow it
        sideways too.
        """
        kalman, landmarks = self._navigator.kalman, self.landmarks
        along, verticals = landmarks["axes_ecef"] @ step_ecef, is_vertical(landmarks)
        slots = np.concatenate([landmarks["slots"][:, 0], landmarks["slots"][verticals, 1]])
        kalman.set_state(
            slots, kalman.state[slots] + np.concatenate([along[:, 2], along[verticals, 0]])
        )
        landmarks["anchor_ecef"] += step_ecef

    def inflate_degenerate(self, driven_m: float) -> None:
        """Add the process noise of `_degenerate_components`. It is needed before every scan, since
        even two would give a false speed.
        """
        landmarks = self.landmarks
        if not self._is_degenerate:
            return
        components = _degenerate_components(landmarks) * _DEGENERATE_SHARE * driven_m
        self._navigator.kalman.inflate(landmarks["slots"][:, 0], np.outer(components, components))

    def add_process_noise(self, driven_m: float, seconds: float) -> None:
        """The landmarks' random walks, their common drift with the vehicle, and the map error's
        decay.
        """
        kalman, landmarks = self._navigator.kalman, self.landmarks
        together = np.concatenate([_EYE, -landmarks["axes_ecef"][:, 2]])
        slots = np.concatenate([_POSITION_SLOTS, landmarks["slots"][:, 0]])
        kalman.inflate(slots, _DRIFT_M2PM * driven_m * together.dot(together.T))
        self._is_degenerate = any(_degenerate_components(landmarks).tolist())
        added, decay = np.zeros(len(kalman.state)), np.ones(len(kalman.state))
        _add_walks(landmarks, driven_m, seconds, self._unevenness(driven_m), added)
        decay[self._map_error] = kept = math.exp(-driven_m / _SHARED_REACH_M)
        added[self._map_error] = 1 - kept**2
        kalman.gauss_markov(decay, added)

    def _unevenness(self, driven_m: float) -> float:
        """The factor on the walks. Surfaces that scatter more between scans also change more with
        the view.
        """
        known = self.landmarks["scatter"][self.landmarks["hits"] >= _SCATTER_HITS]
        if len(known):
            gain = -math.expm1(-driven_m / _STREET_M)
            self._scatter += gain * (
                statistics.fmean(np.minimum(known, _MOST_SCATTER).tolist()) - self._scatter
            )
        return max((self._scatter / _NOMINAL_SCATTER) ** 2, _LEAST_UNEVENNESS)

    def marginalise(self, sensor_ecef: Array) -> Array:
        """Drop the landmarks that are out of view or have moved, and store the good ones. Gives
        those that moved.
        """
        landmarks, kalman = self.landmarks, self._navigator.kalman
        leaving, moved = _leaving(landmarks, self._navigator.time_ns, sensor_ecef)
        if not np.count_nonzero(leaving):
            return landmarks[:0]
        for k in leaving.nonzero()[0].tolist():
            landmark, slots = landmarks[k : k + 1], landmarks["slots"][k]
            landmark["value"] = kalman.state[slots]
            landmark["covariance"] = kalman.covariance[slots[:, None], slots]
            if self.writes_map:
                self._note_in_map(landmark, bool(moved[k]))
        kalman.drop(landmarks["slots"][leaving].ravel().tolist())
        self.landmarks = landmarks.compress(~leaving)
        return landmarks.compress(moved)

    def _note_in_map(self, landmark: Array, moved: bool) -> None:
        precise = landmark["covariance"][0, 0, 0] < _STORED_SIGMA_M**2
        if moved:
            self._memory.map.discard(landmark)
        elif precise and landmark["hits"][0] >= _STORED_HITS and not landmark["movable"][0]:
            self._memory.map.store(landmark)

    def clear(self) -> None:
        self._navigator.kalman.drop(self.landmarks["slots"].ravel().tolist())
        self.landmarks = self.landmarks[:0]
