"""The vehicle's state through time: inertial once aligned, constant velocity until then."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import ecef_from_enu, gravity_ecef, rotation, skew
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.common.jit import kernel
from planefix.fusion.filter.imu_buffer import ImuBuffer
from planefix.fusion.filter.innovations import Rows, Screened
from planefix.fusion.filter.kalman import Kalman
from planefix.fusion.filter.states import (
    ANTENNA_LEVER,
    ATTITUDE,
    AXLE,
    CORE,
    GYRO_BIAS,
    IMU_DELAY,
    IMU_ERRORS,
    LIDAR_DELAY,
    MOTION,
    POSITION,
    VELOCITY,
)
from planefix.fusion.filter.strapdown import mechanise, process_noise, transition
from planefix.fusion.settings import Settings

MAX_IMU_GAP_NS = SECOND  # a longer gap loses the attitude
_GRAVE = 0.25  # m or m/s: a contradiction this large counts against the IMU
_LEAP_M = 0.05  # a larger correction is of where all that is in view lies, not of the vehicle in it
_STEP_NS = SECOND // 8  # one transition over a longer time would miss a turn
_HORIZONTAL_M2PS3, _VERTICAL_M2PS3 = 3.0, 0.5  # a car's unknown acceleration
_FIRST_SIGMA_M, _FIRST_SIGMA_MPS = 100.0, 30.0  # wider than any single point, or any speed
_LOST_SIGMA_M = 1000.0  # beyond this, it is better to start again from a single point
_RELOCATED_SIGMA_M = 1000.0  # the old position must count for nothing
_ALIGNED_SIGMA_MPS, _UNALIGNED_SIGMA_MPS = 0.1, 1.0  # the old model's velocity may not suit the new
_TILT_RAD_PER_MPS, _MOST_TILT_RAD = 0.03, 0.02  # a wrong velocity may have come from a wrong tilt
_CONTRADICTIONS_TO_REALIGN, _CONTRADICTION_MEMORY_NS = 3, 10 * SECOND  # one may be the satellites'
TIED_SIGMA_S, TIED_S2PS = 0.06, 0.0003**2  # a receiver's messages come this late, and not steadily
_DELAYS = np.array([IMU_DELAY, LIDAR_DELAY])
_EYE, _NO_NOISE = np.eye(3), np.empty((0, 0))
_V, _A, _BG, _L = VELOCITY.start, ATTITUDE.start, GYRO_BIAS.start, ANTENNA_LEVER.start
_AT_POSITION, _AT_VELOCITY = np.eye(3, CORE, POSITION.start), np.eye(3, CORE, VELOCITY.start)


@dataclass(slots=True)
class Antenna:
    position_ecef: Array
    velocity_ecef: Array
    position_jacobian: Array  # (3, CORE)
    velocity_jacobian: Array


class Alignment(NamedTuple):
    ecef_from_body: Array
    covariance_ecef: Array
    gyro_bias: tuple[Array, float] | None = None  # and its sigma


def body_from_vehicle(state: Array) -> Array:
    """The IMU's small mounting angles, as the direction of travel has shown them."""
    return rotation(np.array([0.0, *state[AXLE].tolist()]))


@kernel
def point_on_body(
    state: Array, ecef_from_body: Array, motion: Array, lever_body: Array, ahead_s: float
) -> tuple[Array, Array, Array, Array]:
    """Position and velocity of a point a moment from now, and their Jacobians.

    The point is fixed to the antenna, so it moves with the estimate of that lever arm.
    """
    lever_body = lever_body + state[_L : _L + 3]
    arm, turning, acceleration = np.zeros(3), np.zeros(3), gravity_ecef(state)
    lever, spin = skew(lever_body), skew(motion[3:])
    position_jacobian, velocity_jacobian = np.zeros((3, CORE)), np.zeros((3, CORE))
    for i in range(3):
        for j in range(3):
            arm[i] += ecef_from_body[i, j] * lever_body[j]
            acceleration[i] += ecef_from_body[i, j] * motion[j]
            position_jacobian[i, _L + j] = ecef_from_body[i, j]
            for k in range(3):
                velocity_jacobian[i, _L + k] += ecef_from_body[i, j] * spin[j, k]
                velocity_jacobian[i, _BG + k] += ecef_from_body[i, j] * lever[j, k]
                turning[i] -= ecef_from_body[i, j] * lever[j, k] * motion[3 + k]
    ahead_s += state[IMU_DELAY]
    position, velocity, arm_skew, turning_skew = np.empty(3), np.empty(3), skew(arm), skew(turning)
    for i in range(3):
        velocity[i] = state[_V + i] + turning[i] + acceleration[i] * ahead_s
        position[i] = state[i] + arm[i] + (velocity[i] - acceleration[i] * ahead_s / 2) * ahead_s
        position_jacobian[i, i] = velocity_jacobian[i, _V + i] = 1.0
        position_jacobian[i, _V + i], position_jacobian[i, IMU_DELAY] = ahead_s, velocity[i]
        for j in range(3):
            position_jacobian[i, _A + j] = -arm_skew[i, j]
            velocity_jacobian[i, _A + j] = -turning_skew[i, j]
    return position, velocity, position_jacobian, velocity_jacobian


@kernel
def _coast(state: Array, dt: float) -> tuple[Array, Array, Array]:
    """Position and velocity at constant velocity, with the transition and its noise."""
    values, axes = state[:6].copy(), ecef_from_enu(state)
    rows, covariance = np.zeros((6, 6)), np.zeros((6, 6))
    for i in range(3):
        values[i] += state[_V + i] * dt
        rows[i, i], rows[_V + i, _V + i], rows[i, _V + i] = 1.0, 1.0, dt
    for i in range(3):
        for j in range(3):
            density = (_VERTICAL_M2PS3 - _HORIZONTAL_M2PS3) * axes[i, 2] * axes[j, 2]
            density += _HORIZONTAL_M2PS3 if i == j else 0.0
            covariance[i, j] += density * dt**3 / 3
            covariance[i, _V + j] += density * dt**2 / 2
            covariance[_V + i, j] += density * dt**2 / 2
            covariance[_V + i, _V + j] += density * dt
    return values, rows, covariance


class Navigator:
    def __init__(
        self, settings: Settings, imu: ImuBuffer, time_ns: int, position_ecef: Array
    ) -> None:
        self.settings, self.imu, self.time_ns = settings, imu, time_ns
        self.kalman = Kalman()
        self.kalman.restart(POSITION, position_ecef, _FIRST_SIGMA_M**2)
        self.kalman.restart(VELOCITY, 0.0, _FIRST_SIGMA_MPS**2)
        self.ecef_from_body: Array | None = None
        self.motion: Array = np.zeros(6)  # corrected specific force and angular rate
        self.antenna_body = settings.antenna_xyz_m - settings.imu_xyz_m
        self._densities = settings.imu.densities
        self._contradictions: list[int] = []
        self.resets = self.doubts = 0
        self.leapt_ecef: Array = np.zeros(3)  # the sum of its large corrections
        self._lost_imu = False

    @property
    def velocity_ecef(self) -> Array:
        return self.kalman.state[VELOCITY]

    @property
    def variance_m2(self) -> float:
        """Of the antenna's position, in three dimensions."""
        if self.ecef_from_body is None:
            return self.kalman.variance(POSITION)
        return float(self.covariance_of(self.antenna(self.time_ns)).trace())

    @property
    def speed_mps(self) -> float:
        return math.hypot(*self.kalman.state[VELOCITY].tolist())

    @property
    def ecef_from_vehicle(self) -> Array | None:
        if self.ecef_from_body is None:
            return None
        return np.asarray(self.ecef_from_body @ body_from_vehicle(self.kalman.state))

    @property
    def often_contradicted(self) -> bool:
        return len(self._contradictions) >= _CONTRADICTIONS_TO_REALIGN

    def is_lost(self, time_ns: int) -> bool:
        blind_m2 = (abs(time_ns - self.time_ns) / SECOND) ** 3
        return not self.kalman.variance(POSITION) + blind_m2 < _LOST_SIGMA_M**2

    def can_reach(self, time_ns: int) -> bool:
        """Whether the IMU's samples have carried it so far, and go on to this time."""
        return not self._lost_imu and time_ns - self.imu.newest_ns <= MAX_IMU_GAP_NS

    def advance(self, time_ns: int) -> None:
        while time_ns > self.time_ns:
            if self.ecef_from_body is None:
                self.kalman.propagate(
                    *_coast(self.kalman.core(), (time_ns - self.time_ns) / SECOND)
                )
                self.time_ns = time_ns
            else:
                self._integrate(self.ecef_from_body, min(time_ns, self.time_ns + _STEP_NS))

    def _integrate(self, ecef_from_body: Array, time_ns: int) -> None:
        steps = self.trajectory(ecef_from_body, time_ns)
        last = steps[-1]
        if not 0 <= last["span_s"] * SECOND <= MAX_IMU_GAP_NS or time_ns < self.imu.times[0]:
            self._lose_attitude()
            return
        self.ecef_from_body = last["ecef_from_body"].copy()
        self.motion[:3], self.motion[3:] = last["force_body"], last["rate_body"]
        self.kalman.propagate(
            np.concatenate([last["position_ecef"], last["velocity_ecef"]]),
            transition(steps),
            process_noise(steps, self._densities, self.imu.period_s),
        )
        if self.imu.tied:
            self.kalman.inflate(_DELAYS, np.full((2, 2), TIED_S2PS * last["time_s"]))
        self.time_ns = time_ns

    def trajectory(self, ecef_from_body: Array, time_ns: int) -> Array:
        """STEP rows from the present state to a time before or after it."""
        return mechanise(
            self.kalman.core(), ecef_from_body, self.imu.samples, self.time_ns, time_ns
        )

    def antenna(self, time_ns: int) -> Antenna:
        """For a time within some milliseconds of the present one."""
        state, ahead_s = self.kalman.core(), (time_ns - self.time_ns) / SECOND
        if self.ecef_from_body is None:
            velocity = state[VELOCITY].copy()
            return Antenna(
                state[POSITION] + velocity * ahead_s, velocity, _AT_POSITION, _AT_VELOCITY
            )
        return Antenna(
            *point_on_body(state, self.ecef_from_body, self.motion, self.antenna_body, ahead_s)
        )

    def covariance_of(self, antenna: Antenna) -> Array:
        jacobian = antenna.position_jacobian
        return np.asarray(jacobian @ self.kalman.covariance[:CORE, :CORE] @ jacobian.T)

    def apply(self, screened: Screened) -> None:
        before = self.kalman.state[POSITION].tolist()
        self.kalman.apply(screened)
        if math.dist(before, self.kalman.state[POSITION].tolist()) > _LEAP_M:
            self.leapt_ecef = self.leapt_ecef + (self.kalman.state[POSITION] - before)
        if self.ecef_from_body is not None:
            self.ecef_from_body = rotation(self.kalman.state[ATTITUDE]) @ self.ecef_from_body
            self.kalman.move(ATTITUDE, 0.0)

    def update(self, rows: Rows, gate: float = math.inf) -> Screened:
        screened = self.kalman.screen(rows, gate)
        self.apply(screened)
        return screened

    def gain_attitude(self, alignment: Alignment) -> None:
        """Move the state from the antenna to the IMU, keeping what the satellites have taught."""
        kalman, settings, sigmas = self.kalman, self.settings, self.settings.imu.initial_sigmas
        ecef_from_body, covariance_ecef, gyro_bias = alignment
        sigmas[-1] = max(sigmas[-1], settings.imu_delay_sigma_s)
        kalman.restart(AXLE, 0.0, settings.imu_angle_sigma_rad**2)
        kalman.restart(ANTENNA_LEVER, 0.0, settings.antenna_sigma_m**2)
        kalman.restart(ATTITUDE, 0.0, covariance_ecef)
        kalman.restart(IMU_ERRORS, 0.0, np.diag(sigmas**2))
        if gyro_bias is not None:
            kalman.restart(GYRO_BIAS, gyro_bias[0], gyro_bias[1] ** 2)
        if (
            self.imu.tied
        ):  # a tied LiDAR is out by as much, since both go by the receiver's messages
            kalman.restart(
                _DELAYS, 0.0, np.full((2, 2), TIED_SIGMA_S**2) + np.diag([sigmas[-1] ** 2, 0])
            )
        self.ecef_from_body = ecef_from_body
        self.motion = self.imu.motions[self.imu.between(0, self.time_ns).stop - 1].copy()
        self._shift(-1.0)
        kalman.inflate(VELOCITY, _EYE * _ALIGNED_SIGMA_MPS**2)

    def _lose_attitude(self) -> None:
        self._shift(1.0)
        self.kalman.restart(ATTITUDE, 0.0, 0.0)
        self.kalman.restart(IMU_ERRORS, 0.0, 0.0)
        self.kalman.inflate(VELOCITY, _EYE * _UNALIGNED_SIGMA_MPS**2)
        self.ecef_from_body, self._lost_imu = None, True
        self.doubts += 1

    def _shift(self, sign: float) -> None:
        """Add the lever arm to position and velocity, or take it off."""
        antenna, state = self.antenna(self.time_ns), self.kalman.state
        rows = sign * np.vstack([antenna.position_jacobian, antenna.velocity_jacobian])
        rows[:, MOTION] = np.eye(6)
        lever = np.r_[antenna.position_ecef, antenna.velocity_ecef] - state[MOTION]
        self.kalman.propagate(state[MOTION] + sign * lever, rows, _NO_NOISE)

    def relocate(self, position_ecef: Array, covariance_ecef: Array, time_ns: int) -> None:
        """Put the antenna here, whatever was believed of its position."""
        self.doubt(POSITION, _RELOCATED_SIGMA_M)
        antenna, (variances, axes) = self.antenna(time_ns), np.linalg.eigh(covariance_ecef)
        rows = Rows.zeros(3)
        rows.innovation, rows.variance = (position_ecef - antenna.position_ecef) @ axes, variances
        rows.core = axes.T @ antenna.position_jacobian
        self.update(rows)

    def doubt(self, states: slice, sigma: float) -> None:
        """Admit that position or velocity may be this far out, which unties it from the planes."""
        self.kalman.inflate(states, _EYE * sigma**2)
        self.doubts += 1

    def contradict(self, states: slice, sigma: float) -> None:
        """Measurements that agree with each other found the prediction this far out."""
        self.doubt(states, sigma)
        if self.ecef_from_body is None:
            return
        if states == VELOCITY:
            self.doubt(POSITION, sigma)
        else:
            self.doubt(VELOCITY, sigma)
        self.kalman.inflate(ATTITUDE, _EYE * min(_TILT_RAD_PER_MPS * sigma, _MOST_TILT_RAD) ** 2)
        if sigma > _GRAVE:
            recent = [
                t for t in self._contradictions if self.time_ns - t < _CONTRADICTION_MEMORY_NS
            ]
            self._contradictions = sorted({*recent, self.time_ns})
            self.resets += len(self._contradictions) > len(recent)
