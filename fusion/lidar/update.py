"""One scan into the filter: de-skew, extract, associate, update, and renew the landmarks."""

import math

import numpy as np

from fusion.arrays import Array
from fusion.faults import Doubt
from fusion.frames import ecef, ecef_from_enu, geodetic, rotation
from fusion.gpstime import MILLISECOND, SECOND
from fusion.lidar.deskew import Frames, deskew
from fusion.lidar.image import range_image
from fusion.lidar.landmarks import (
    Viewpoint,
    as_landmarks,
    associate,
    note_sightings,
    plane_rows,
    to_ecef,
)
from fusion.lidar.planes import extract_planes
from fusion.lidar.states import PlaneStates
from fusion.measurements import RangeImage, Scan
from fusion.navigator import Navigator
from fusion.screening import Rows
from fusion.states import ATTITUDE, IMU_DELAY, LIDAR_ANGLES, LIDAR_DELAY, POSITION, VELOCITY

_GATE = 4.0  # sigmas: a plane that has moved
_REACH_M = 0.25  # further off, a plane is the next facade
_OLDEST_NS = SECOND // 2  # the IMU's path backwards is poor over a longer time
_WORST_ATTITUDE_RAD = math.radians(2.0)  # beyond this, the linear model of a plane fails
_TURNED_RAD = math.radians(0.3)  # a smaller error of the mounting costs nothing
_VEHICLE_HEIGHT_M, _VEHICLE_LENGTH_M = 4.3, 19.0  # whatever is the size of a bus may be one
_RENEW_NS = SECOND * 3 // 10  # adopting and retiring cost more than a scan's update
_LEAST_EXPECTED, _ESTRANGED_SHARE = 6, 0.2  # scans that are far out match nothing at all
_FAILING_GAIN, _FAILING_SHARE = 0.15, 0.45  # more misfits, for a second, are not traffic
_SET_ASIDE_NS, _SET_ASIDE_SIGMA_MPS = 5 * SECOND, 0.1  # what it said lately may be wrong too
_GRID_RAD, _GRID_REACH_M = math.radians(0.25), 30_000.0  # further out, the grid is not level


class LidarUpdate:
    def __init__(self, navigator: Navigator) -> None:
        self._navigator, self.states = navigator, PlaneStates(navigator)
        self._grid: tuple[Array, Array] | None = None
        self._renewed_ns = self._resume_ns = self._doubts = 0
        self._failing = 0.0
        self.used = self.used_ns = 0

    @property
    def fault(self) -> Doubt | None:
        if self._navigator.time_ns < self._resume_ns:
            return Doubt.LIDAR_DISAGREES
        kalman = self._navigator.kalman
        sigmas = np.sqrt(kalman.covariance.diagonal()[LIDAR_ANGLES])
        turned = np.max(np.abs(kalman.state[LIDAR_ANGLES]) - 3 * sigmas) > _TURNED_RAD
        return Doubt.LIDAR_TURNED if self.used_ns and turned else None

    def update(self, scan: Scan) -> None:
        navigator, kalman, states = self._navigator, self._navigator.kalman, self.states
        image = range_image(scan)
        offset_ns = round((kalman.state[IMU_DELAY] - kalman.state[LIDAR_DELAY]) * SECOND)
        start_ns = scan.start_ns + offset_ns
        navigator.advance(start_ns + round(image.duration_s * SECOND))
        attitude, now_ns = navigator.ecef_from_body, navigator.time_ns
        if attitude is None or now_ns < self._resume_ns or now_ns - start_ns > _OLDEST_NS:
            return
        if navigator.doubts != self._doubts:
            self._doubts = navigator.doubts
            self.clear()
        if kalman.variance(ATTITUDE) > _WORST_ATTITUDE_RAD**2:
            return
        sensor = kalman.state[POSITION] + attitude @ navigator.lidar_body
        viewpoint = Viewpoint(kalman.core(), attitude, attitude @ navigator.motion[3:], sensor)
        image = image._replace(tick_s=image.tick_s + (start_ns - now_ns) / SECOND)
        planes = self._extract(image, viewpoint, start_ns, scan.start_ns)
        states.landmarks["value"] = kalman.state[states.landmarks["slots"]]
        match = associate(planes, states.landmarks, _REACH_M)
        known, renewing = match >= 0, now_ns - self._renewed_ns >= _RENEW_NS
        expected = min(
            np.count_nonzero(planes["tile"] == 0), np.count_nonzero(states.landmarks["tile"] == 0)
        )
        seen = planes.compress(known)
        rows = plane_rows(seen, match[known], states.landmarks, viewpoint)
        # Before the update: the planes were placed with the pose as it is now.
        if renewing and (chosen := states.worth_adopting(planes, known, sensor)).any():
            new = planes.compress(chosen)
            landmarks = as_landmarks(new, now_ns)
            placed = plane_rows(new, np.arange(len(new)), landmarks, viewpoint)
            states.adopt(new, landmarks, placed, sensor)
        self._measure(seen, match[known], rows, int(expected))
        if renewing:
            states.age(navigator.speed_mps * min(now_ns - self._renewed_ns, SECOND) / SECOND)
            states.retire(sensor)
            self._renewed_ns = now_ns

    def _extract(self, image: RangeImage, viewpoint: Viewpoint, start_ns: int, seed: int) -> Array:
        """The planes that can be landmarks, in ECEF. The image's times count from the present."""
        navigator, settings, sensor = (
            self._navigator,
            self._navigator.settings,
            viewpoint.sensor_ecef,
        )
        if self._grid is None or math.dist(self._grid[0], sensor) > _GRID_REACH_M:
            latitude, longitude = (round(a / _GRID_RAD) * _GRID_RAD for a in geodetic(sensor)[:2])
            origin = ecef(latitude, longitude, 0.0)
            self._grid = origin, np.ascontiguousarray(ecef_from_enu(origin).T)
        origin, local_from_ecef = self._grid
        mounted = rotation(navigator.kalman.state[LIDAR_ANGLES]) @ settings.vehicle_from_lidar
        steps = navigator.trajectory(viewpoint.ecef_from_body, start_ns - MILLISECOND)
        points = deskew(
            image, steps, Frames(mounted, navigator.lidar_body, local_from_ecef, sensor)
        )
        place = local_from_ecef @ (sensor - origin)
        planes = extract_planes(image._replace(points_lidar=points), place, settings.seed + seed)[0]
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
        structures = np.count_nonzero(passed & (planes["tile"] == 0))
        estranged = expected >= _LEAST_EXPECTED and structures / expected < _ESTRANGED_SHARE
        failed = 1.0 if estranged else (len(planes) - self.used) / max(len(planes), 4)
        self._failing += _FAILING_GAIN * (failed - self._failing)
        if self._failing > _FAILING_SHARE:
            self.clear()
            self._resume_ns, self._failing = navigator.time_ns + _SET_ASIDE_NS, 0.0
            navigator.contradict(VELOCITY, _SET_ASIDE_SIGMA_MPS)
            return
        navigator.apply(screened)
        misfit = np.where(passed, screened.residual[::3] / np.sqrt(rows.variance[::3]), np.nan)
        note_sightings(planes, match, misfit, self.states.landmarks, navigator.time_ns)
        self.used_ns = navigator.time_ns if self.used else self.used_ns

    def clear(self) -> None:
        self.states.clear()
        self.used = 0
