"""One filter's navigation state through time: strapdown once aligned, constant velocity until then."""

import math
from typing import NamedTuple

import numpy as np

from planefix.fusion.common.arrays import Array, new_record
from planefix.fusion.common.frames import ecef_from_enu, rotation
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.common.jit import kernel
from planefix.fusion.common.matrices import trace
from planefix.fusion.filter.antenna import Antenna, point_on_body
from planefix.fusion.filter.bias_jumps import CORRECTION_SUMS
from planefix.fusion.filter.imu_buffer import ImuBuffer
from planefix.fusion.filter.innovations import GatedUpdate, MeasurementModel, empty_model
from planefix.fusion.filter.kalman import Kalman
from planefix.fusion.filter.navigation_state import JUMPS, NavigationState, accept_jump, correct
from planefix.fusion.filter.states import (
    ATTITUDE,
    CORE,
    GYRO_BIAS,
    IMU_ANGLES,
    IMU_DELAY,
    IMU_ERRORS,
    LIDAR_DELAY,
    MOTION,
    POSITION,
    VELOCITY,
)
from planefix.fusion.filter.strapdown import MAX_IMU_GAP_NS, mechanise, propagate
from planefix.fusion.filter.sway import AntennaSway
from planefix.fusion.settings import Settings

_STEP_NS = SECOND // 2  # gravity and the process noise are taken as steady for this long
_LEAST_SAMPLES = 5  # fewer cannot show how the vehicle is moving
_HORIZONTAL_M2PS3 = 3.0  # PSD of a car's acceleration, in the constant-velocity model
_VERTICAL_M2PS3 = 0.5  # the same upwards, where only the road's slope acts
_FIRST_SIGMA_M = 100.0  # wider than the error of any single-point solution
_FIRST_SIGMA_MPS = 30.0  # as wide as a road vehicle's speed
_LOST_SIGMA_M = 1000.0  # beyond this, it is better to start again from a single point
_ALIGNED_SIGMA_MPS = 0.1  # added at alignment, since the constant-velocity model lags
_UNALIGNED_SIGMA_MPS = 1.0  # added when the IMU is lost, for what the gap may have hidden
_JUMP_MEMORY_NS = 10 * SECOND  # older jumps are not counted
ARRIVAL_SIGMA_S = 0.06  # latency of a receiver's messages, by which arrival times are set
ARRIVAL_WALK_S2PS = 0.0003**2  # random walk of that latency
_DELAYS = np.array([IMU_DELAY, LIDAR_DELAY])
_EYE, _NO_NOISE, _NO_ATTITUDE = np.eye(3), np.empty((0, 0)), np.empty((0, 3))
_V = VELOCITY.start


class Alignment(NamedTuple):
    """An initial attitude, with the covariance of its error in rad2."""

    ecef_from_body: Array
    covariance_ecef: Array
    gyro_bias: tuple[Array, float] | None = None  # and its sigma


def body_from_vehicle(state: Array) -> Array:
    """The rotation by the IMU's estimated mounting angles, from the core `state`."""
    return rotation(np.array([0.0, *state[IMU_ANGLES].tolist()]))


@kernel
def _constant_velocity(state: Array, dt: float) -> tuple[Array, Array, Array]:
    """The new position and velocity (6,), F and Q (6, 6), under white acceleration."""
    values, axes = np.zeros(6), ecef_from_enu(state)
    rows, covariance = np.zeros((6, 6)), np.zeros((6, 6))
    for i in range(3):
        values[i], values[_V + i] = state[i] + state[_V + i] * dt, state[_V + i]
        rows[i, i], rows[_V + i, _V + i], rows[i, _V + i] = 1.0, 1.0, dt
    for i in range(3):
        for j in range(3):
            density = (_VERTICAL_M2PS3 - _HORIZONTAL_M2PS3) * axes[i, 2] * axes[j, 2]
            density += _HORIZONTAL_M2PS3 if i == j else 0.0
            covariance[i, j] += density * dt * dt * dt / 3
            covariance[i, _V + j] += density * dt * dt / 2
            covariance[_V + i, j] += density * dt * dt / 2
            covariance[_V + i, _V + j] += density * dt
    return values, rows, covariance


def velocity_span_s(sigma_mps: float) -> float:
    """The time T that a constant-velocity filter's horizontal velocity is a mean over.

    With exact positions T apart and no Doppler, its steady state has sigma^2 = q T / sqrt(12).
    """
    return math.sqrt(12) * sigma_mps**2 / _HORIZONTAL_M2PS3


class Navigator:
    """A Kalman filter with its time and attitude."""

    def __init__(
        self, settings: Settings, imu: ImuBuffer, time_ns: int, position_ecef: Array
    ) -> None:
        self.settings, self.imu, self.time_ns = settings, imu, time_ns
        self.kalman = Kalman()
        self.kalman.initialise(POSITION, position_ecef, _FIRST_SIGMA_M**2)
        self.kalman.initialise(VELOCITY, 0.0, _FIRST_SIGMA_MPS**2)
        self.ecef_from_body: Array | None = None
        self.motion: Array = np.zeros(6)  # corrected specific force and angular rate
        self.antenna_body = settings.antenna_xyz_m - settings.imu_xyz_m
        self._densities = settings.imu.densities
        self.sway = AntennaSway()
        self._jumps, self._correction_sums = new_record(JUMPS), new_record(CORRECTION_SUMS)
        self.at_rest = False  # a ZUPT was fused at the newest attempt
        self.carried = False  # since then it has been moved, and not on its own wheels
        self._lost_imu = False
        self._antenna: tuple[object, Antenna] | None = None  # the newest, with its inputs

    def for_kernel(self) -> NavigationState:
        """For one call of a kernel that corrects this filter."""
        attitude = _NO_ATTITUDE
        if self.ecef_from_body is not None:  # earlier solutions refer to the old array
            attitude = self.ecef_from_body = self.ecef_from_body.copy()
        return NavigationState(
            self.time_ns,
            *self.kalman.arrays,
            attitude,
            self.motion,
            self.antenna_body,
            self.sway.variance_m2,
            self._jumps,
            self._correction_sums,
        )

    @property
    def velocity_ecef(self) -> Array:
        return self.kalman.state[VELOCITY]

    @property
    def attitude(self) -> Array:
        """`ecef_from_body`, for callers that run only once the filter is aligned."""
        assert self.ecef_from_body is not None
        return self.ecef_from_body

    def recent_samples(self, span_ns: int) -> Array | None:
        """The IMU's samples (n, 6) of this last span, or None if it has hardly any."""
        samples = self.imu.motions[self.imu.between(self.time_ns - span_ns, self.time_ns)]
        return samples if len(samples) >= _LEAST_SAMPLES else None

    @property
    def variance_m2(self) -> float:
        """The trace of the covariance of the antenna's position."""
        if self.ecef_from_body is None:
            return self.kalman.variance(POSITION)
        return trace(self.covariance_of(self.antenna(self.time_ns)))

    @property
    def speed_mps(self) -> float:
        return math.hypot(*self.kalman.state[VELOCITY].tolist())

    @property
    def ecef_from_vehicle(self) -> Array | None:
        if self.ecef_from_body is None:
            return None
        return np.asarray(self.ecef_from_body @ body_from_vehicle(self.kalman.state))

    @property
    def recent_jumps(self) -> int:
        """The serious ones that its measurements have lately shown."""
        times_ns = self._jumps["serious_ns"].tolist()[: self._jumps["serious"]]
        return sum(self.time_ns - time_ns < _JUMP_MEMORY_NS for time_ns in times_ns)

    @property
    def inflations(self) -> int:
        """The times that its position or velocity was admitted to be wrong."""
        return int(self._jumps["inflations"])

    @property
    def resets(self) -> int:
        """The steps of its position that users should know of."""
        return int(self._jumps["resets"])

    def count_reset(self) -> None:
        self._jumps["resets"] += 1

    @property
    def large_corrections_ecef(self) -> Array:
        """The sum of those that move the landmarks in view along with the vehicle."""
        return np.array(self._jumps["large_corrections_ecef"])

    def is_lost(self, time_ns: int) -> bool:
        """Whether the position would be too uncertain at this time to linearise about."""
        growth_m2 = (abs(time_ns - self.time_ns) / SECOND) ** 3
        return not self.kalman.variance(POSITION) + growth_m2 < _LOST_SIGMA_M**2

    def has_imu_until(self, time_ns: int) -> bool:
        """Whether the IMU's samples have had no long gap so far, and go on to this time."""
        return not self._lost_imu and time_ns - self.imu.newest_ns <= MAX_IMU_GAP_NS

    def advance(self, time_ns: int) -> None:
        """The time update up to `time_ns`. An earlier time changes nothing."""
        while time_ns > self.time_ns:
            if self.ecef_from_body is None:
                self.kalman.propagate(
                    *_constant_velocity(self.kalman.core(), (time_ns - self.time_ns) / SECOND)
                )
                self.time_ns = time_ns
            else:
                self._integrate(self.ecef_from_body, min(time_ns, self.time_ns + _STEP_NS))

    def _integrate(self, ecef_from_body: Array, time_ns: int) -> None:
        """One step of mechanisation and error propagation, (11) and (15)."""
        imu, step_s = self.imu, (time_ns - self.time_ns) / SECOND
        span_ns, noise = (self.time_ns, time_ns), (self._densities, imu.period_s)
        moved = propagate(self.kalman.arrays, ecef_from_body, imu.samples, span_ns, noise)
        if moved is None:
            self._lose_attitude()
            return
        self.ecef_from_body, self.motion = moved
        self.sway.predict(self.kalman, step_s)
        if (clipped := self.imu.clipped(self.time_ns, time_ns)) is not None:
            for states, block in zip((VELOCITY, ATTITUDE), clipped, strict=True):
                self.kalman.inflate(states, ecef_from_body @ block @ ecef_from_body.T)
        if self.imu.arrival_stamped:
            self.kalman.inflate(_DELAYS, np.full((2, 2), ARRIVAL_WALK_S2PS * step_s))
        self.time_ns = time_ns

    def trajectory(self, ecef_from_body: Array, time_ns: int) -> Array:
        """STEP rows from the present state to a time before or after it."""
        return mechanise(
            self.kalman.core(), ecef_from_body, self.imu.samples, self.time_ns, time_ns
        )

    def antenna(self, time_ns: int) -> Antenna:
        """The antenna at a time within some milliseconds of the filter's. An epoch asks for it many
        times, so callers share it while the state is the same.
        """
        attitude, ahead_s = self.ecef_from_body, (time_ns - self.time_ns) / SECOND
        body = None if attitude is None else attitude.tobytes() + self.motion.tobytes()
        inputs = ahead_s, self.kalman.state[:CORE].tobytes(), body
        if self._antenna and self._antenna[0] == inputs:
            return self._antenna[1]
        attitude, state = _NO_ATTITUDE if attitude is None else attitude, self.kalman.core()
        antenna = point_on_body(state, attitude, self.motion, self.antenna_body, ahead_s, 1.0)
        self._antenna = inputs, antenna
        return antenna

    def covariance_of(self, antenna: Antenna) -> Array:
        """H P H' of the antenna's position, in m2."""
        return self.kalman.covariance_of(antenna.position_jacobian)

    def apply(self, gated: GatedUpdate) -> None:
        """Apply a measurement update, and fold the attitude error into the attitude."""
        correct(self.for_kernel(), gated.cross, gated.whitened)

    def update(self, model: MeasurementModel, gate: float = math.inf) -> GatedUpdate:
        """Gate at this many sigmas, then apply."""
        gated = self.kalman.gate(model, gate)
        self.apply(gated)
        return gated

    def align(self, alignment: Alignment) -> None:
        """Start strapdown navigation, and move the position state from the antenna to the IMU. The
        caller has initialised the mounting states.
        """
        kalman, settings, sigmas = self.kalman, self.settings, self.settings.imu.initial_sigmas
        ecef_from_body, covariance_ecef, gyro_bias = alignment
        sigmas[-1] = max(sigmas[-1], settings.imu_delay_sigma_s)
        kalman.initialise(ATTITUDE, 0.0, covariance_ecef)
        kalman.initialise(IMU_ERRORS, 0.0, np.diag(sigmas**2))
        if gyro_bias is not None:
            kalman.initialise(GYRO_BIAS, gyro_bias[0], gyro_bias[1] ** 2)
        # A LiDAR that is stamped by arrival shares this error, since the same clock serves both.
        if self.imu.arrival_stamped:
            kalman.initialise(
                _DELAYS, 0.0, np.full((2, 2), ARRIVAL_SIGMA_S**2) + np.diag([sigmas[-1] ** 2, 0])
            )
        self.ecef_from_body = ecef_from_body
        self.motion = self.imu.motions[self.imu.between(0, self.time_ns).stop - 1].copy()
        self._move_origin(-1.0)
        kalman.inflate(VELOCITY, _EYE * _ALIGNED_SIGMA_MPS**2)

    def resume(self, states: Array, core: tuple[Array, Array], ecef_from_body: Array) -> None:
        """Start strapdown navigation from these states of another filter's core and covariance."""
        self.kalman.initialise(states, core[0][states], core[1][np.ix_(states, states)])
        self.ecef_from_body = ecef_from_body
        self.motion = self.imu.motions[self.imu.between(0, self.time_ns).stop - 1].copy()

    def _lose_attitude(self) -> None:
        """Go back to the constant-velocity model of the antenna."""
        self._move_origin(1.0)
        self.kalman.initialise(ATTITUDE, 0.0, 0.0)
        self.kalman.initialise(IMU_ERRORS, 0.0, 0.0)
        self.sway = AntennaSway()
        self.kalman.inflate(VELOCITY, _EYE * _UNALIGNED_SIGMA_MPS**2)
        self.ecef_from_body, self._lost_imu = None, True
        self._jumps["inflations"] += 1

    def _move_origin(self, sign: float) -> None:
        """Move position and velocity from the IMU to the antenna (`sign` 1), or back (-1)."""
        antenna, state = self.antenna(self.time_ns), self.kalman.state
        rows = sign * np.vstack([antenna.position_jacobian, antenna.velocity_jacobian])
        rows[:, MOTION] = np.eye(6)
        lever = np.r_[antenna.position_ecef, antenna.velocity_ecef] - state[MOTION]
        self.kalman.propagate(state[MOTION] + sign * lever, rows, _NO_NOISE)

    def relocate(
        self, time_ns: int, position: tuple[Array, Array], velocity: tuple[Array, Array]
    ) -> None:
        """Re-initialise the antenna's position and velocity, each from a mean and a covariance."""
        self.inflate(POSITION, _LOST_SIGMA_M)
        antenna, rows = self.antenna(time_ns), empty_model(6)
        accept_jump(self.for_kernel(), _V, math.dist(velocity[0], antenna.velocity_ecef))
        ours = (
            (antenna.position_ecef, antenna.position_jacobian),
            (antenna.velocity_ecef, antenna.velocity_jacobian),
        )
        for block, (mean, covariance), (own, jacobian) in zip(
            (POSITION, VELOCITY), (position, velocity), ours, strict=True
        ):
            rows.variance[block], axes = np.linalg.eigh(covariance)
            rows.innovation[block], rows.core[block] = (mean - own) @ axes, axes.T @ jacobian
        self.update(rows)

    def inflate(self, states: slice, sigma: float) -> None:
        """Covariance inflation of POSITION or VELOCITY by `sigma` on each axis."""
        self.kalman.inflate(states, _EYE * sigma**2)
        self._jumps["inflations"] += 1
