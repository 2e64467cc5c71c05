"""One scan's planes into the filter: associate, update, and renew the landmarks."""

import math

import numpy as np

from planefix.fusion.aiding.lidar.landmark_states import PlaneStates
from planefix.fusion.aiding.lidar.static_objects import Probation
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.filter.innovations import Rows
from planefix.fusion.filter.navigator import TIED_S2PS, TIED_SIGMA_S, Navigator
from planefix.fusion.filter.states import (
    ATTITUDE,
    AXLE,
    LIDAR_ANGLES,
    LIDAR_DELAY,
    LIDAR_LEVER,
    VELOCITY,
)
from planefix.fusion.sensors.lidar.features import Sighting
from planefix.fusion.sensors.lidar.landmarks import (
    Viewpoint,
    as_landmarks,
    associate,
    joined,
    note_sightings,
    to_ecef,
)

_GATE = 4.0  # sigmas: a plane that has moved
_REACH_M = 0.25  # further off, a plane is the next facade
_WORST_ATTITUDE_RAD = math.radians(2.0)  # beyond this, the linear model of a plane fails
_VEHICLE_HEIGHT_M = 4.6  # whatever is no taller than a bus may be one, or a tram
_LANE_M = 2.5  # such a thing in our own lane is traffic, however still it stands
_RENEW_NS = SECOND * 3 // 10  # adopting and retiring cost more than a scan's update
_LEAST_EXPECTED, _ESTRANGED_SHARE = (
    6,
    0.1,
)  # a passing tram hides most walls; far-out scans match none
_FAILING_GAIN, _FAILING_SHARE = 0.15, 0.45  # more misfits, for a second, are not traffic
_DELAY = np.array([LIDAR_DELAY])


class LidarUpdate:
    def __init__(self, navigator: Navigator, tied: bool = False) -> None:
        kalman, settings = navigator.kalman, navigator.settings
        # It was measured against the vehicle, so it shares the IMU's mounting error.
        turn, lever = np.r_[0.0, kalman.state[AXLE]], settings.lidar_xyz_m - settings.imu_xyz_m
        kalman.restart(
            LIDAR_ANGLES, turn, np.diag(settings.lidar_angle_sigma_rad**2 + (turn / 2) ** 2)
        )
        kalman.restart(LIDAR_LEVER, np.cross(turn, lever), settings.lidar_sigma_m**2)
        self._wanders = tied and not navigator.imu.tied  # else the navigator sees to it
        if not (tied and navigator.imu.tied):
            kalman.restart(_DELAY, 0.0, TIED_SIGMA_S**2 * tied)
        kalman.inflate(_DELAY, np.array([[settings.lidar_delay_sigma_s**2]]))
        self._navigator, self.states = navigator, PlaneStates(navigator)
        self._renewed_ns, self._doubts, self._failing = 0, navigator.doubts, 0.0
        self._probation, self._leapt_ecef = Probation(), navigator.leapt_ecef
        self.used = self.used_ns = self._seen_ns = 0

    def update(self, sighting: Sighting) -> bool:
        """False once the planes have kept failing, so that what they said lately may be wrong too."""
        navigator, kalman, states = self._navigator, self._navigator.kalman, self.states
        viewpoint, now_ns = sighting.viewpoint, sighting.time_ns
        if navigator.doubts != self._doubts:
            self._doubts = navigator.doubts
            self.clear()
        if navigator.leapt_ecef is not self._leapt_ecef:
            step_ecef, self._leapt_ecef = (
                navigator.leapt_ecef - self._leapt_ecef,
                navigator.leapt_ecef,
            )
            states.shift(step_ecef)
            self._probation.shift(step_ecef)
        if kalman.variance(ATTITUDE) > _WORST_ATTITUDE_RAD**2:
            return True
        states.slide(navigator.speed_mps * min(now_ns - self._seen_ns, SECOND) / SECOND)
        (planes, movable), self._seen_ns = self._candidates(sighting), now_ns
        states.landmarks["value"] = kalman.state[states.landmarks["slots"]]
        match = associate(planes, states.landmarks, _REACH_M)
        known, renewing = match >= 0, now_ns - self._renewed_ns >= _RENEW_NS
        fixed = (states.landmarks["tile"] == 0) & ~states.landmarks["movable"]
        expected = min(np.count_nonzero((planes["tile"] == 0) & ~movable), np.count_nonzero(fixed))
        seen = planes.compress(known)
        rows = states.rows(seen, match[known], states.landmarks, viewpoint)
        # Before the update: the planes were placed with the pose as it is now.
        if renewing:
            self._adopt(planes.compress(~known), movable[~known], viewpoint)
        misfit = self._measure(seen, rows, int(expected))
        note_sightings(
            seen, match[known], misfit, states.landmarks, (now_ns, viewpoint.sensor_ecef)
        )
        if renewing:
            seconds = min(now_ns - self._renewed_ns, SECOND) / SECOND
            if self._wanders:
                kalman.inflate(_DELAY, np.array([[TIED_S2PS * seconds]]))
            states.age(navigator.speed_mps * seconds, seconds)
            if len(moved := states.retire(viewpoint.sensor_ecef)):
                self._probation.distrust(moved, now_ns)
            self._renewed_ns = now_ns
        return self._failing < _FAILING_SHARE

    def _adopt(self, planes: Array, movable: Array, viewpoint: Viewpoint) -> None:
        navigator, states, barred = self._navigator, self.states, movable.copy()
        sigma_mps = math.sqrt(navigator.kalman.variance(VELOCITY))
        barred[movable] = ~self._probation.review(
            planes.compress(movable), navigator.time_ns, navigator.speed_mps, sigma_mps
        )
        if (chosen := states.worth_adopting(planes, barred, viewpoint.sensor_ecef)).any():
            new = planes.compress(chosen)
            landmarks = as_landmarks(new, navigator.time_ns)
            landmarks["movable"] = movable[chosen]
            placed = states.rows(new, np.arange(len(new)), landmarks, viewpoint)
            states.adopt(new, landmarks, placed, viewpoint.sensor_ecef)

    def _candidates(self, sighting: Sighting) -> tuple[Array, Array]:
        """The planes that can be landmarks, in ECEF, and which of them may be vehicles."""
        planes, viewpoint = joined(sighting.level_planes, sighting.level_posts), sighting.viewpoint
        low = planes["top_m"] < _VEHICLE_HEIGHT_M - self._navigator.settings.lidar_xyz_m[2]
        movable = low & (planes["tile"] == 0) | (planes["tile"] < 0)
        left = sighting.level_from_ecef @ viewpoint.ecef_from_body[:, 1]
        keep = ~movable | (np.abs(planes["centroid"] @ left) > _LANE_M)
        planes = planes.compress(keep)
        to_ecef(planes, sighting.level_from_ecef, viewpoint.sensor_ecef)
        return planes, movable[keep]

    def _measure(self, planes: Array, rows: Rows, expected: int) -> Array:
        """Gives each plane's misfit. `expected` structures could have been matched at best."""
        navigator = self._navigator
        screened = navigator.kalman.screen(rows, _GATE)
        passed = screened.accepted[::3] & screened.accepted[1::3] & screened.accepted[2::3]
        self.used = int(np.count_nonzero(passed))
        if 3 * self.used < np.count_nonzero(screened.accepted):
            screened = navigator.kalman.screen(rows, math.inf, np.repeat(passed, 3))
        structures = np.count_nonzero(passed & (planes["tile"] == 0))
        estranged = expected >= _LEAST_EXPECTED and structures / expected < _ESTRANGED_SHARE
        flat = planes["tile"] >= 0
        failed = 1.0 if estranged else np.count_nonzero(flat & ~passed) / max(int(flat.sum()), 4)
        self._failing += _FAILING_GAIN * (failed - self._failing)
        navigator.apply(screened)
        self.used_ns = navigator.time_ns if self.used else self.used_ns
        return np.where(passed, screened.residual[::3] / np.sqrt(rows.variance[::3]), np.nan)

    def clear(self) -> None:
        self.states.clear()
        self.used = 0
