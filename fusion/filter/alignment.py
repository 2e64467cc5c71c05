"""Initial alignment: levelling by gravity, and heading from motion or by gyrocompassing."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import (
    EARTH_RATE_RPS,
    STANDARD_GRAVITY,
    ecef_from_enu,
    gravity_ecef,
)
from planefix.fusion.common.gates import VELOCITY_GATE
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.filter.navigator import Alignment, Navigator
from planefix.fusion.filter.states import POSITION, VELOCITY

_WINDOW_NS = 4 * SECOND  # over a longer time, the uncalibrated gyro drifts
_LEAST_WINDOW_NS = 2 * SECOND  # over a shorter time, the change of velocity is too noisy
_LEAST_SPEED_MPS = 0.45  # a slower course is not used as a heading
_WORST_COURSE_RAD = 0.1  # nor is one with a larger sigma
_WORST_SIGMA_MPS = 2.0  # a less certain velocity gives a tilt beyond the filter's linear range
_SIDESLIP_RAD = math.radians(2.0)  # the body need not point along its course
_COMPASS_S = 20.0  # of rest, before gyrocompassing is tried
_WORST_COMPASS_RAD = 0.1  # a larger heading error would leave the range of the linear model
_LONGEST_GAP_S = 0.2  # a longer gap in the samples can hide a turn
_RESTING_MPS = 0.05  # rest is a speed below this plus three sigmas
_NEVER_RESTING_MPS = 0.4  # the limit on that sum, so that a crawl is not averaged as rest
_BIAS_SIGMA_RPS = math.radians(0.05)  # of a gyro bias taken from the mean rate at rest
_BIAS_REST_S = 3.0  # of rest that this sigma needs
_ROCKING_RAD = 1e-3  # of a parked car
_LEVELLING_S = 0.8  # of rest, for the tilt that goes with a measured azimuth
_AZIMUTH_RAD = math.radians(5.0)  # sigma of a heading from that; wide, since it is fused again


class Azimuth(NamedTuple):
    """Of a vector that is fixed in the body, clockwise from true north."""

    vector_body: Array
    angle_rad: float


def triad(first: Array, second: Array) -> Array:
    """An orthonormal basis (3, 3) from two vectors, as in the TRIAD method."""
    a, b = first / np.linalg.norm(first), np.cross(first, second)
    b /= np.linalg.norm(b)
    return np.column_stack([a, b, np.cross(a, b)])


class Aligner:
    """Gathers GNSS velocities and IMU samples until they give an attitude."""

    def __init__(self) -> None:
        self._velocities: deque[tuple[int, Array, float]] = deque(maxlen=200)
        self._rest_sum, self._rest_count = np.zeros(6), 0
        self._resting = False

    def observe(self, navigator: Navigator, direction: int) -> Alignment | None:
        """Call after each update of a navigator that has no attitude.

        `direction` is 1 if the vehicle is known to be going forwards, -1 backwards, and else 0.
        """
        now_ns, imu = navigator.time_ns, navigator.imu
        sigma_mps = math.sqrt(navigator.kalman.variance(VELOCITY) / 3)
        if now_ns - imu.newest_ns > _LONGEST_GAP_S * SECOND or sigma_mps > _WORST_SIGMA_MPS:
            self._velocities.clear()
            return None
        if self._velocities:
            self._note_rest(
                navigator, imu.motions[imu.between(self._velocities[-1][0], now_ns)], sigma_mps
            )
        self._velocities.append((now_ns, navigator.kalman.state[VELOCITY].copy(), sigma_mps))
        while len(self._velocities) > 2 and now_ns - self._velocities[1][0] >= _WINDOW_NS:
            self._velocities.popleft()
        if direction and navigator.speed_mps > _LEAST_SPEED_MPS:
            return self._from_motion(navigator, direction)
        if self._resting and self._rest_count * imu.period_s > _COMPASS_S:
            return self._from_earth_rate(navigator)
        return None

    def from_azimuth(self, navigator: Navigator, azimuth: Azimuth) -> Alignment | None:
        """TRIAD on gravity and the measured vector, if the vehicle is at rest."""
        if not self._resting or self._rest_count * navigator.imu.period_s < _LEVELLING_S:
            return None
        position, angle = navigator.kalman.core()[POSITION], azimuth.angle_rad
        east, north, up = ecef_from_enu(position).T
        seen = triad(self._rest_sum[:3], azimuth.vector_body)
        attitude = triad(up, east * math.sin(angle) + north * math.cos(angle)) @ seen.T
        covariance = attitude_covariance(position, _resting_tilt_rad(navigator), _AZIMUTH_RAD)
        return Alignment(attitude, covariance, self._gyro_bias(navigator))

    def _note_rest(self, navigator: Navigator, samples: Array, sigma_mps: float) -> None:
        """Sum the samples (n, 6) of the present rest."""
        was_resting = self._resting
        self._resting = len(samples) > 0 and navigator.speed_mps < min(
            _RESTING_MPS + 3 * sigma_mps, _NEVER_RESTING_MPS
        )
        if self._resting and was_resting:
            self._rest_sum += samples.sum(axis=0)
            self._rest_count += len(samples)
        elif self._resting:
            self._rest_sum, self._rest_count = np.zeros(6), 0

    def _gyro_bias(self, navigator: Navigator) -> tuple[Array, float] | None:
        """The mean rate at rest and its sigma, for a gyro whose bias is far above the Earth's rate."""
        coarse = math.radians(navigator.settings.imu.gyro_bias_deg_h) / 3600 > 2 * _BIAS_SIGMA_RPS
        if coarse and self._rest_count * navigator.imu.period_s > _BIAS_REST_S:
            return self._rest_sum[3:] / self._rest_count, _BIAS_SIGMA_RPS
        return None

    def _from_motion(self, navigator: Navigator, direction: int) -> Alignment | None:
        """TRIAD on two vector pairs: the integrated specific force, and the direction of travel."""
        (start_ns, start_velocity, start_sigma) = self._velocities[0]
        (now_ns, velocity, sigma) = self._velocities[-1]
        if now_ns - start_ns < _LEAST_WINDOW_NS or start_ns < navigator.imu.times[0]:
            return None
        steps = navigator.trajectory(np.eye(3), start_ns)
        if steps["span_s"][1:].max() > _LONGEST_GAP_S:
            self._velocities.popleft()  # so that the window soon lies clear of the gap
            return None
        seconds = (now_ns - start_ns) / SECOND
        position = navigator.kalman.core()[POSITION]
        force_body = np.einsum(
            "kij,kj,k->i",
            steps["ecef_from_body"][1:],
            steps["force_body"][1:],
            -np.diff(steps["time_s"]),
        )
        force_ecef = velocity - start_velocity - gravity_ecef(position) * seconds
        # The course and the body's travel, each summed over the window, since a slow one is noisy.
        courses_ecef, travels_body, sigmas_mps = self._travels(navigator, steps, direction)
        weights = sigmas_mps**-2
        course_ecef, travel_body = weights @ courses_ecef, weights @ travels_body
        course_rad = math.sqrt(weights.sum()) / max(math.hypot(*course_ecef), 1e-9)
        if not 0 < course_rad < _WORST_COURSE_RAD:
            return None
        sigmas = navigator.settings.imu.initial_sigmas
        tilt = math.hypot(
            sigmas[0] / STANDARD_GRAVITY,
            sigmas[3] * seconds,
            2 * math.hypot(sigma, start_sigma) / STANDARD_GRAVITY / seconds,
        )
        heading = math.hypot(2 * course_rad, _SIDESLIP_RAD, navigator.settings.imu_angle_sigma_rad)
        attitude = triad(force_ecef, course_ecef) @ triad(force_body, travel_body).T
        # Each course must have turned as the gyro has.
        misses_mps = np.linalg.norm(courses_ecef - travels_body @ attitude.T, axis=1)
        allowed_mps = np.hypot(sigmas_mps, np.linalg.norm(courses_ecef, axis=1) * _SIDESLIP_RAD)
        if not np.all(misses_mps < VELOCITY_GATE * allowed_mps):
            self._velocities.popleft()  # reflections mislead a new filter's first velocities most
            return None
        covariance = attitude_covariance(position, tilt, heading)
        return Alignment(attitude, covariance, self._gyro_bias(navigator))

    def _travels(
        self, navigator: Navigator, steps: Array, direction: int
    ) -> tuple[Array, Array, Array]:
        """The window's clear velocities (n, 3), the same in the body's present axes if it does not
        slip sideways, and their sigmas. `steps` is the body's trajectory back from now.
        """
        (now_ns, newest, _), found = self._velocities[-1], []
        for time_ns, velocity, sigma_mps in self._velocities:
            if velocity @ newest > 0 and (speed_mps := math.hypot(*velocity)) > 2 * sigma_mps:
                back_s = (now_ns - time_ns) / SECOND - 1e-6
                step = steps[max(int(np.searchsorted(-steps["time_s"], back_s)), 1)]
                travel = np.cross(step["rate_body"], navigator.settings.antenna_xyz_m)
                travel[0] += direction * speed_mps
                found.append([*velocity, *step["ecef_from_body"] @ travel, sigma_mps])
        table = np.reshape(found, (-1, 7))
        return table[:, :3], table[:, 3:6], table[:, 6]

    def _from_earth_rate(self, navigator: Navigator) -> Alignment | None:
        """Gyrocompassing: TRIAD on gravity and the Earth's rate, from their means at rest."""
        position, settings = navigator.kalman.core()[POSITION], navigator.settings
        up = ecef_from_enu(position)[:, 2]
        seconds = self._rest_count * navigator.imu.period_s
        rate_sigma = math.hypot(
            settings.imu.initial_sigmas[3], settings.imu.densities[1] / seconds**0.5
        )
        heading = rate_sigma / max(EARTH_RATE_RPS * math.hypot(up[0], up[1]), 1e-9)
        mean = self._rest_sum / self._rest_count
        only_earth = abs(np.linalg.norm(mean[3:]) - EARTH_RATE_RPS) < 3 * rate_sigma
        if heading < _WORST_COMPASS_RAD and only_earth:
            spin_ecef = np.array([0.0, 0.0, navigator.imu.earth_rps])
            attitude = triad(up, spin_ecef) @ triad(mean[:3], mean[3:]).T
            tilt = _resting_tilt_rad(navigator)
            return Alignment(attitude, attitude_covariance(position, tilt, 2 * heading))
        return None


def _resting_tilt_rad(navigator: Navigator) -> float:
    """The sigma of a tilt that is taken from the specific force."""
    return float(2 * navigator.settings.imu.initial_sigmas[0] / STANDARD_GRAVITY + _ROCKING_RAD)


def attitude_covariance(position_ecef: Array, tilt_rad: float, heading_rad: float) -> Array:
    """Of the attitude error in ECEF, from sigmas about the level axes and the vertical."""
    axes = ecef_from_enu(position_ecef) * [tilt_rad, tilt_rad, heading_rad]
    return np.asarray(axes @ axes.T)
