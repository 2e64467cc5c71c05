"""The first attitude: level from gravity, heading from motion or from the Earth's rotation."""

import math
from collections import deque

import numpy as np

from fusion.arrays import Array
from fusion.faults import Doubt
from fusion.frames import EARTH_RATE_RPS, STANDARD_GRAVITY, ecef_from_enu, gravity_ecef
from fusion.gpstime import SECOND
from fusion.navigator import Navigator
from fusion.states import POSITION, VELOCITY

_WINDOW_NS, _LEAST_WINDOW_NS = 4 * SECOND, 2 * SECOND  # longer drifts, shorter is noisy
_LEAST_SPEED_MPS, _WORST_COURSE_RAD = 2.0, 0.2  # a slow or noisy course is no heading
_SIDESLIP_RAD = math.radians(2.0)  # the body need not point along its course
_COMPASS_S, _WORST_COMPASS_RAD = 20.0, 0.1  # a worse north would outrun the linear model
_LONGEST_GAP_S = 0.2  # a longer gap in the samples hides a turn
_RESTING_MPS, _NEVER_RESTING_MPS = 0.05, 0.4  # a crawl must not be averaged as rest
_BIAS_SIGMA_RPS, _BIAS_REST_S = math.radians(0.05), 3.0  # what so long a rest shows of a gyro
_ONE_G_SHARE, _UPRIGHT_SHARE = 0.15, 0.8  # beyond any slope or scale error: a wrong config
_LEAST_GAIN_MPS, _BACKWARD_SHARE = 0.8, 0.4  # a smaller push could be the road's slope
_EARTH_RATE_ECEF = np.array([0.0, 0.0, EARTH_RATE_RPS])


def _triad(first: Array, second: Array) -> Array:
    a, b = first / np.linalg.norm(first), np.cross(first, second)
    b /= np.linalg.norm(b)
    return np.column_stack([a, b, np.cross(a, b)])


class Aligner:
    def __init__(self) -> None:
        self._fixes: deque[tuple[int, Array, float]] = deque(maxlen=200)
        self._rest_sum, self._rest_count = np.zeros(6), 0
        self._resting = False
        self._rested_ns = self._failures = 0

    def observe(self, navigator: Navigator) -> None:
        """Call after each GNSS update that was made without an attitude."""
        now_ns, imu = navigator.time_ns, navigator.imu
        if now_ns - imu.newest_ns > SECOND // 10:
            self._fixes.clear()
            return
        sigma_mps = math.sqrt(navigator.kalman.variance(VELOCITY) / 3)
        if self._fixes:
            self._note_rest(
                navigator, imu.motions[imu.between(self._fixes[-1][0], now_ns)], sigma_mps
            )
        self._fixes.append((now_ns, navigator.kalman.state[VELOCITY].copy(), sigma_mps))
        while len(self._fixes) > 2 and now_ns - self._fixes[1][0] >= _WINDOW_NS:
            self._fixes.popleft()
        if navigator.speed_mps > max(_LEAST_SPEED_MPS, sigma_mps / _WORST_COURSE_RAD):
            self._from_motion(navigator)
        elif self._resting and self._rest_count * imu.period_s > _COMPASS_S:
            self._from_earth_rate(navigator)
        if navigator.ecef_from_body is not None:
            self._fixes.clear()
            self._rest_sum, self._rest_count = np.zeros(6), 0

    def _note_rest(self, navigator: Navigator, samples: Array, sigma_mps: float) -> None:
        was_resting = self._resting
        self._resting = len(samples) > 0 and navigator.speed_mps < min(
            _RESTING_MPS + 3 * sigma_mps, _NEVER_RESTING_MPS
        )
        if self._resting and was_resting:
            self._rest_sum += samples.sum(axis=0)
            self._rest_count += len(samples)
            self._rested_ns = navigator.time_ns
        elif self._resting:
            self._rest_sum, self._rest_count = np.zeros(6), 0

    def _gyro_bias(self, navigator: Navigator) -> tuple[Array, float] | None:
        """The mean rate at rest, for a gyro whose bias dwarfs the Earth's rate."""
        coarse = math.radians(navigator.settings.imu.gyro_bias_deg_h) / 3600 > 2 * _BIAS_SIGMA_RPS
        if coarse and self._rest_count * navigator.imu.period_s > _BIAS_REST_S:
            return self._rest_sum[3:] / self._rest_count, _BIAS_SIGMA_RPS
        return None

    def _from_motion(self, navigator: Navigator) -> None:
        (start_ns, start_velocity, start_sigma), (now_ns, velocity, sigma) = (
            self._fixes[0],
            self._fixes[-1],
        )
        if now_ns - start_ns < _LEAST_WINDOW_NS or start_ns < navigator.imu.times[0]:
            return
        steps = navigator.trajectory(np.eye(3), start_ns)
        if steps["span_s"][1:].max() > _LONGEST_GAP_S:
            return
        seconds = (now_ns - start_ns) / SECOND
        position = navigator.kalman.core()[POSITION]
        force_body = np.einsum(
            "kij,kj,k->i",
            steps["ecef_from_body"][1:],
            steps["force_body"][1:],
            -np.diff(steps["time_s"]),
        )
        force_ecef = velocity - start_velocity - gravity_ecef(position) * seconds
        if abs(np.linalg.norm(force_body) / np.linalg.norm(force_ecef) - 1) > _ONE_G_SHARE:
            navigator.imu_fault = Doubt.IMU_NOT_ONE_G
            return
        if force_body[2] < _UPRIGHT_SHARE * np.linalg.norm(force_body):
            navigator.imu_fault = Doubt.IMU_NOT_UPRIGHT
            return
        speed = navigator.speed_mps
        reversing = self._reversing(force_body[0], speed - np.linalg.norm(start_velocity), seconds)
        if (
            navigator.imu_fault == Doubt.IMU_DISAGREES
        ):  # perhaps the last guess at the direction was wrong
            self._failures += 1
            reversing = self._failures % 3 == 2 if reversing is None else reversing
        travel_body = np.cross(steps[1]["rate_body"], navigator.settings.antenna_xyz_m)
        travel_body[0] += -speed if reversing else speed
        bias = self._gyro_bias(navigator)
        sigmas = navigator.settings.imu.initial_sigmas
        tilt = math.hypot(
            sigmas[0] / STANDARD_GRAVITY,
            sigmas[3] * seconds,
            2 * math.hypot(sigma, start_sigma) / STANDARD_GRAVITY / seconds,
        )
        attitude = _triad(force_ecef, velocity) @ _triad(force_body, travel_body).T
        heading = math.hypot(2 * sigma / speed, _SIDESLIP_RAD)
        navigator.gain_attitude(attitude, _covariance(position, tilt, heading), bias)

    def _reversing(self, pushed_mps: float, gained_mps: float, seconds: float) -> bool | None:
        """Told from the push along the body beyond what the slope gave at rest, if that is known."""
        if (
            not self._rest_count
            or self._fixes[-1][0] - self._rested_ns > 3 * _WINDOW_NS
            or gained_mps < _LEAST_GAIN_MPS
        ):
            return None
        return bool(
            pushed_mps - self._rest_sum[0] / self._rest_count * seconds
            < -_BACKWARD_SHARE * gained_mps
        )

    def _from_earth_rate(self, navigator: Navigator) -> None:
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
            attitude = _triad(up, _EARTH_RATE_ECEF) @ _triad(mean[:3], mean[3:]).T
            tilt = 2 * settings.imu.initial_sigmas[0] / STANDARD_GRAVITY + 1e-3
            navigator.gain_attitude(attitude, _covariance(position, tilt, 1.5 * heading), None)


def _covariance(position_ecef: Array, tilt_rad: float, heading_rad: float) -> Array:
    axes = ecef_from_enu(position_ecef) * [tilt_rad, tilt_rad, heading_rad]
    return np.asarray(axes @ axes.T)
