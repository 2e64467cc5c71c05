"""One scan into the filter: de-skew, extract, associate, update, and renew the landmarks."""

import math

import numpy as np

from fusion.arrays import Array
from fusion.frames import ecef, ecef_from_enu, geodetic, rotation
from fusion.gpstime import SECOND
from fusion.kalman import ATTITUDE, IMU_DELAY, LIDAR_ANGLES, LIDAR_DELAY, POSITION, VELOCITY, Rows
from fusion.lidar.deskew import deskew
from fusion.lidar.landmarks import (
    LANDMARK,
    as_landmarks,
    associate,
    note_sightings,
    plane_rows,
    to_ecef,
)
from fusion.lidar.plane_map import PlaneMap
from fusion.lidar.planes import extract_planes
from fusion.measurements import Scan
from fusion.navigator import Navigator

TURNED = "the LiDAR is turned from mounting.lidar.rpy_deg: run planefix calibrate"
MAX_STRUCTURES, MAX_TILES = 18, 10
_GATE, _REACH_M = 4.0, 0.25
_WORST_ATTITUDE_RAD = math.radians(2.0)  # beyond this, the linear model of a plane fails
_VEHICLE_HEIGHT_M, _VEHICLE_LENGTH_M = 4.3, 19.0
_TILE_RANGE_M = 20.0
_UNSEEN_NS, _MISSES = SECOND, 4
_RENEW_NS = SECOND * 3 // 10
_WANDER_M2PM = 0.0003**2  # per metre driven: another part of a real wall is another plane
_DRIFT_M2PM = 0.0003**2
_STORED_HITS, _STORED_SIGMA_M = 5, 0.15
_RECALL_INFLATION, _SHARED_SIGMAS, _SHARED_REACH_M = 4.0, 1.5, 200.0
_RECALL_AFTER_NS = 30 * SECOND  # sooner, a stored plane shares its error with the present state
_SET_ASIDE_NS = 5 * SECOND
_GRID_RAD = math.radians(0.25)


class LidarUpdate:
    def __init__(self, navigator: Navigator) -> None:
        self._navigator = navigator
        self.map = PlaneMap()
        self.landmarks: Array = np.empty(0, LANDMARK)
        self._lever_body = navigator.settings.lidar_xyz_m - navigator.settings.imu_xyz_m
        self._grid: tuple[Array, Array] | None = None
        self._names = self._renewed_ns = self._resume_ns = self._doubts = 0
        self._failing = 0.0
        # How far the map is out hereabouts, in units of its own sigma.
        self._map_error = np.array(navigator.kalman.allocate(3))
        navigator.kalman.covariance[self._map_error, self._map_error] = 1.0
        self.used = self.used_ns = 0

    @property
    def fault(self) -> str:
        if self._navigator.time_ns < self._resume_ns:
            return "LiDAR planes disagree with the motion: check its clock and mounting.lidar"
        if not self.used_ns:
            return ""
        kalman = self._navigator.kalman
        sigmas = np.sqrt(kalman.covariance.diagonal()[LIDAR_ANGLES])
        if np.max(np.abs(kalman.state[LIDAR_ANGLES]) - 3 * sigmas) > math.radians(0.3):
            return TURNED
        return ""

    def update(self, scan: Scan) -> None:
        navigator, kalman = self._navigator, self._navigator.kalman
        offset_ns = round((kalman.state[IMU_DELAY] - kalman.state[LIDAR_DELAY]) * SECOND)
        start_ns = scan.time_ns + offset_ns
        navigator.advance(start_ns + round(scan.column_s[-1] * SECOND))
        attitude, now_ns = navigator.ecef_from_body, navigator.time_ns
        if attitude is None or now_ns < self._resume_ns or now_ns - start_ns > SECOND // 2:
            return
        if navigator.doubts != self._doubts:
            self._doubts = navigator.doubts
            self.clear()
        if kalman.variance(ATTITUDE) > _WORST_ATTITUDE_RAD**2:
            return
        sensor = kalman.state[POSITION] + attitude @ self._lever_body
        column_s = scan.column_s + ((start_ns - now_ns) / SECOND + scan.ring_s.mean())
        planes = self._extract(scan, column_s, attitude, sensor, start_ns)
        age_s = -column_s[planes["column"].astype(np.int64)]
        self.landmarks["value"] = kalman.state[self.landmarks["slots"]]
        match = associate(planes, self.landmarks, _REACH_M)
        known = match >= 0
        expected = min(
            np.count_nonzero(planes["tile"] == 0), np.count_nonzero(self.landmarks["tile"] == 0)
        )

        def rows(chosen: Array, index: Array, landmarks: Array) -> Rows:
            return plane_rows(
                *(planes.compress(chosen), index, landmarks, age_s[chosen], kalman.state),
                *(attitude, attitude @ navigator.motion[3:], sensor),
            )

        measured = rows(known, match[known], self.landmarks)
        if now_ns - self._renewed_ns >= _RENEW_NS:
            # Before the update: the planes were placed with the pose as it is now.
            new = self._worth_adopting(planes, known, sensor)
            if new.any():
                landmarks = as_landmarks(planes.compress(new), now_ns)
                placed = rows(new, np.arange(len(landmarks)), landmarks)
                self._adopt(planes.compress(new), landmarks, placed, sensor)
        self._measure(planes.compress(known), match[known], measured, int(expected))
        if now_ns - self._renewed_ns >= _RENEW_NS:
            self._retire(sensor)

    def _extract(
        self, scan: Scan, column_s: Array, attitude: Array, sensor: Array, start_ns: int
    ) -> Array:
        """The planes that can be landmarks, in ECEF."""
        navigator, settings = self._navigator, self._navigator.settings
        if self._grid is None or math.dist(self._grid[0], sensor) > 30_000:
            latitude, longitude = (round(a / _GRID_RAD) * _GRID_RAD for a in geodetic(sensor)[:2])
            origin = ecef(latitude, longitude, 0.0)
            self._grid = origin, np.ascontiguousarray(ecef_from_enu(origin).T)
        origin, local_from_ecef = self._grid
        mounted = rotation(navigator.kalman.state[LIDAR_ANGLES]) @ settings.vehicle_from_lidar
        steps = navigator.trajectory(attitude, start_ns - 1_000_000)
        points = deskew(
            scan.points_lidar, column_s, steps, mounted, self._lever_body, local_from_ecef, sensor
        )
        place = local_from_ecef @ (sensor - origin)
        planes = extract_planes(points, scan.range_m, place, settings.seed + scan.time_ns)[0]
        # Whatever is the size of a bus may be one.
        tall = planes["top_m"] > _VEHICLE_HEIGHT_M - settings.lidar_xyz_m[2]
        long = planes["high_m"][:, 0] - planes["low_m"][:, 0] > _VEHICLE_LENGTH_M
        planes = planes.compress(tall | long | (planes["tile"] != 0))
        to_ecef(planes, local_from_ecef, sensor)
        return planes

    def _measure(self, planes: Array, match: Array, rows: Rows, expected: int) -> None:
        """`expected` is how many structures could have been matched at best."""
        navigator = self._navigator
        screened = navigator.kalman.screen(rows, _GATE)
        passed = screened.accepted[::3] & screened.accepted[1::3] & screened.accepted[2::3]
        self.used = int(np.count_nonzero(passed))
        if 3 * self.used < np.count_nonzero(screened.accepted):
            screened = navigator.kalman.screen(rows, math.inf, np.repeat(passed, 3))
        # Scans that are far out do not fail the gate: they match nothing in the first place.
        estranged = (
            expected >= 6 and np.count_nonzero(passed & (planes["tile"] == 0)) < expected / 5
        )
        failed = 1.0 if estranged else (len(planes) - self.used) / max(len(planes), 4)
        self._failing += 0.15 * (failed - self._failing)
        if self._failing > 0.45:
            self.clear()
            self._resume_ns, self._failing = navigator.time_ns + _SET_ASIDE_NS, 0.0
            # What it has told the filter lately may have been wrong too.
            navigator.contradict(VELOCITY, 0.1)
            return
        navigator.apply(screened)
        misfit = screened.residual[::3] / np.sqrt(rows.variance[::3])
        note_sightings(planes, match, passed, misfit, self.landmarks, navigator.time_ns)
        self.used_ns = navigator.time_ns if self.used else self.used_ns

    def _worth_adopting(self, planes: Array, known: Array, sensor: Array) -> Array:
        """As many new planes as there is room for: large ones, and ones that face a new way."""
        chosen, is_tile = np.zeros(len(planes), np.bool_), self.landmarks["tile"] != 0
        tiles, offsets = planes["tile"] != 0, planes["centroid"] - sensor
        normals = self.landmarks["axes_ecef"][~is_tile, 2]
        crowding = np.sum((planes["axes"][:, 2] @ normals.T) ** 2, axis=1)
        score = np.sqrt(planes["points"]) / (0.3 + crowding) ** 2
        # A tile ahead stays in view longest.
        ahead = offsets @ self._navigator.kalman.state[VELOCITY] > -0.5
        structure_room = MAX_STRUCTURES - np.count_nonzero(~is_tile)
        for kind, room in (
            (~tiles, structure_room),
            (tiles & ahead, min(MAX_TILES - is_tile.sum(), 2)),
        ):
            candidates = np.flatnonzero(kind & ~known)
            chosen[candidates[np.argsort(-score[candidates])[:room]]] = True
        return chosen

    def _adopt(self, planes: Array, landmarks: Array, rows: Rows, sensor: Array) -> None:
        """Add the planes to the state, correlated with the pose that placed them ((39), (40))."""
        kalman, now_ns = self._navigator.kalman, self._navigator.time_ns
        slots = np.array(kalman.allocate(3 * len(planes)))
        rows.weights[:] = 0.0
        cross, square = kalman.project(rows)
        kalman.covariance[slots] = -cross
        kalman.covariance[:, slots] = -cross.T
        kalman.covariance[slots[:, None], slots] = square + np.diag(rows.variance)
        stored, match = self.map.find(planes, sensor)
        recall = self._navigator.settings.recall_planes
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
        self.landmarks = np.frombuffer(
            bytearray(self.landmarks.tobytes() + landmarks.tobytes()), LANDMARK
        )

    def _recall(self, stored: Array, slots: Array) -> None:
        """Replace a new plane's prior by the map's, whose error it shares with its neighbours."""
        kalman, shared = self._navigator.kalman, self._map_error
        kalman.covariance[slots] = kalman.covariance[:, slots] = 0.0
        link = _SHARED_SIGMAS * math.sqrt(stored["covariance"][0, 0]) * stored["axes_ecef"][2]
        kalman.covariance[slots[0]] = kalman.covariance[:, slots[0]] = (
            link @ kalman.covariance[shared]
        )
        kalman.covariance[slots[:, None], slots] = _RECALL_INFLATION * stored["covariance"]
        kalman.covariance[slots[0], slots[0]] += (
            link @ kalman.covariance[shared[:, None], shared] @ link
        )
        kalman.state[slots] = stored["value"]
        kalman.state[slots[0]] += link @ kalman.state[shared]

    def _retire(self, sensor: Array) -> None:
        navigator, landmarks, kalman = self._navigator, self.landmarks, self._navigator.kalman
        driven_m = navigator.speed_mps * min(navigator.time_ns - self._renewed_ns, SECOND) / SECOND
        offsets = landmarks["slots"][:, 0]
        kalman.covariance[offsets, offsets] += _WANDER_M2PM * driven_m
        # The vehicle and all its planes drift together too, which no plane can show.
        together = np.vstack([np.eye(3), -landmarks["axes_ecef"][:, 2]])
        states = np.r_[POSITION, offsets]
        kalman.covariance[states[:, None], states] += _DRIFT_M2PM * driven_m * together @ together.T
        keep, shared = math.exp(-driven_m / _SHARED_REACH_M), self._map_error
        kalman.state[shared] *= keep
        kalman.covariance[shared] *= keep
        kalman.covariance[:, shared] *= keep
        kalman.covariance[shared, shared] += 1 - keep**2
        self._renewed_ns = navigator.time_ns
        unseen_ns = navigator.time_ns - landmarks["seen_ns"]
        # The road beside the vehicle is below the lowest beam, and comes back into view behind.
        near = np.sum((landmarks["anchor_ecef"] - sensor) ** 2, axis=1) < (_TILE_RANGE_M / 2) ** 2
        hidden = (landmarks["tile"] != 0) & near & (unseen_ns < 10 * SECOND)
        moved = landmarks["misses"] >= _MISSES
        leaving = moved | ((unseen_ns > _UNSEEN_NS) & ~hidden)
        for k in np.flatnonzero(leaving).tolist():
            landmark, slots = landmarks[k : k + 1], landmarks["slots"][k]
            landmark["value"] = kalman.state[slots]
            landmark["covariance"] = covariance = kalman.covariance[slots[:, None], slots]
            if moved[k]:
                self.map.discard(landmark)
            elif landmark["hits"][0] >= _STORED_HITS and covariance[0, 0] < _STORED_SIGMA_M**2:
                self.map.store(landmark)
            kalman.release(slots.tolist())
        if leaving.any():
            self.landmarks = landmarks.compress(~leaving)

    def clear(self) -> None:
        self._navigator.kalman.release(self.landmarks["slots"].ravel().tolist())
        self.landmarks, self.used = self.landmarks[:0], 0
