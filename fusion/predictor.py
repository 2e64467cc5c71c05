"""The output predictor: carries the filter's delayed state to the present, so that a slow epoch
never delays a pose.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import EARTH_RATE_RPS, STANDARD_GRAVITY, ecef_from_enu
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.common.jit import kernel
from planefix.fusion.common.matrices import congruence, trace
from planefix.fusion.filter.antenna import point_on_body
from planefix.fusion.filter.imu_buffer import ImuBuffer
from planefix.fusion.filter.navigator import body_from_vehicle
from planefix.fusion.filter.states import (
    ACCEL_BIAS,
    ACCEL_SCALE,
    ATTITUDE,
    CORE,
    GYRO_BIAS,
    GYRO_SCALE,
    IMU_ANGLES,
    POSITION,
    VELOCITY,
)
from planefix.fusion.filter.strapdown import last_step, mechanise
from planefix.fusion.integrity.publication import publish
from planefix.fusion.measurements import ImuBatch
from planefix.fusion.memory.calibration import misplacement_m
from planefix.fusion.settings import Mode, Settings
from planefix.fusion.solution import (
    BOUND_SIGMAS,
    FIX_LIMIT_M,
    UNPROTECTED,
    PositionEstimate,
    Protection,
    Snapshot,
    Status,
    error_bound_m,
)

# The hardest braking or turn, which the bound covers while nothing measures it.
ACCELERATION_MPS2 = 6.0
_PULL_AWAY_MPS3 = 2.0  # likewise the largest jerk from rest
_PULL_AWAY_MPS2 = 4.0  # and the largest acceleration from rest, for the velocity
_TURN_RPS = 0.8  # and the fastest turn
_RESTING_M = 0.04  # between epochs; with a smaller step and a low speed, the vehicle is at rest
_RESTING_MPS = 0.2  # at rest, a lower speed is noise and is not extrapolated
_MOST_TILT_RAD2 = 1e-5  # beyond this, the variance is that of the heading, which tilts nothing
_SAMPLE_SPAN_S = 0.025  # a sample may serve this long without counting as a gap
_MAX_COAST_S = 10.0  # past the filter's state: by then the worker or the receiver has failed
_STATUS_GRACE_S = 1.0  # an epoch may be this late before the status falls to coasting
_STEP_M = FIX_LIMIT_M  # a larger correction of the reported point is a step
_LEVER_MARGIN = 1.5  # on the estimated error of a lever arm, which is itself uncertain
_STEEPEST_RAD = 0.25  # of a road
_LEVELLING_RAD = 0.035  # the IMU's misalignment, before any drive has shown it
_BIASES, _SCALES = (
    slice(ACCEL_BIAS.start, GYRO_BIAS.stop),
    slice(ACCEL_SCALE.start, GYRO_SCALE.stop),
)
_EYE = np.eye(3)


@dataclass(slots=True)
class Pose:
    """The reported point. `ecef_from_body` is None until the heading is known."""

    time_ns: int
    position_ecef: Array
    velocity_ecef: Array
    ecef_from_body: Array | None
    position_covariance: Array
    velocity_covariance: Array
    attitude_covariance: Array
    error_bound_m: float
    status: Status
    mode: Mode
    resets: int
    satellites: int
    protection: Protection = UNPROTECTED

    @classmethod
    def unknown(cls, time_ns: int, resets: int = 0) -> "Pose":
        vector, matrix = np.full(3, np.nan), np.full((3, 3), np.nan)
        return cls(
            time_ns=time_ns,
            position_ecef=vector,
            velocity_ecef=vector,
            ecef_from_body=None,
            position_covariance=matrix,
            velocity_covariance=matrix,
            attitude_covariance=matrix,
            error_bound_m=math.inf,
            status=Status.NONE,
            mode=Mode.R,
            resets=resets,
            satellites=0,
        )


class Motion(NamedTuple):
    """Means at the IMU, in the vehicle's axes. `variances` (6,) are of the force, then of the rate."""

    force_mps2: Array
    rate_rps: Array  # relative to the Earth
    variances: Array


class _Carried(NamedTuple):
    """A prediction, and what it adds to each of the snapshot's covariances."""

    position_ecef: Array
    velocity_ecef: Array
    ecef_from_vehicle: Array | None
    position_growth: Array
    velocity_growth: Array
    attitude_growth: Array


def variance_at_bound(error: float) -> float:
    """The variance on each axis with which an error of this size lies on the bound."""
    return (error / BOUND_SIGMAS) ** 2 / 3


def _vehicle_attitude_covariance(snapshot: Snapshot, roll_sigma_rad: float) -> Array:
    """The IMU's, with that of its misalignment. No drive shows the misalignment in roll."""
    if (attitude := snapshot.ecef_from_body) is None:
        return snapshot.covariance[ATTITUDE, ATTITUDE]
    jacobian = np.zeros((3, CORE))
    jacobian[:, ATTITUDE], jacobian[:, IMU_ANGLES] = _EYE, attitude[:, 1:]
    roll = attitude[:, :1] * roll_sigma_rad
    return np.asarray(congruence(jacobian, snapshot.covariance) + roll.dot(roll.T))


@kernel
def _end_of(
    steps: Array, state: Array, lever_body: Array, body_from_vehicle: Array
) -> tuple[Array, Array, Array, float]:
    """The point's position and velocity, `ecef_from_vehicle`, and the longest span of a sample."""
    values, ecef_from_body, motion, longest_s = last_step(steps)
    moved, ecef_from_vehicle = np.zeros(CORE), np.zeros((3, 3))
    for k in range(CORE):
        moved[k] = values[k] if k < len(values) else state[k]
    for k in range(1, len(steps)):
        longest_s = max(longest_s, steps[k]["span_s"])
    for i in range(3):
        for j in range(3):
            for k in range(3):
                ecef_from_vehicle[i, j] += ecef_from_body[i, k] * body_from_vehicle[k, j]
    position, velocity, _, _ = point_on_body(moved, ecef_from_body, motion, lever_body, 0.0, 0.0)
    return position, velocity, ecef_from_vehicle, longest_s


class Predictor:
    """`point_xyz_m` is the point to report, in the vehicle frame."""

    def __init__(self, settings: Settings, point_xyz_m: Array) -> None:
        self._imu = ImuBuffer(settings.vehicle_from_imu)
        self._lever_body = point_xyz_m - settings.imu_xyz_m
        self._from_antenna = point_xyz_m - settings.antenna_xyz_m
        self._bias_rad = 2 * settings.imu.initial_sigmas[0] / STANDARD_GRAVITY
        self._accel_density = float(settings.imu.densities[0])
        self._noise_psd = np.repeat(settings.imu.densities[:2] ** 2, 3)
        self.snapshot: Snapshot | None = None
        self._resting, self._misplaced_m = False, 0.0
        self._roll_sigma_rad = settings.imu_angle_sigma_rad
        self._body_from_vehicle = _EYE
        self._attitude_covariance, self._tilt_m2ps4 = 0 * _EYE, 0.0
        self.resets = 0  # the estimator's, and the steps that only a prediction shows
        self._steps = 0

    def add(self, batch: ImuBatch) -> None:
        self._imu.add(batch)

    def retime(self, step_ns: int, samples: Iterable[ImuBatch]) -> None:
        """Move the snapshot to a clock that is `step_ns` ahead. `samples` are on that clock."""
        if old := self.snapshot:
            solution = replace(old.solution, time_ns=old.solution.time_ns + step_ns)
            self.snapshot = replace(old, time_ns=old.time_ns + step_ns, solution=solution)
        self._imu.clear()
        for batch in samples:
            self._imu.add(batch)

    def correct(self, snapshot: Snapshot | None) -> None:
        """Take the filter's newest state, or None if it has none. Count a step of the reported point."""
        old = self.snapshot
        if old is None or snapshot is None:
            self._take(snapshot)
        else:
            before_ecef = self._carried(old, snapshot.time_ns).position_ecef + old.shift_ecef
            self._take(snapshot)
            after_ecef = (
                self._carried(snapshot, snapshot.time_ns).position_ecef + snapshot.shift_ecef
            )
            self._steps += (
                old.resets == snapshot.resets and math.dist(before_ecef, after_ecef) > _STEP_M
            )
        self.resets = snapshot.resets + self._steps if snapshot else self.resets

    def _take(self, snapshot: Snapshot | None) -> None:
        old, self.snapshot = self.snapshot, snapshot
        if snapshot is None:
            return
        self._body_from_vehicle = body_from_vehicle(snapshot.state)
        self._attitude_covariance = _vehicle_attitude_covariance(snapshot, self._roll_sigma_rad)
        tilt_rad2 = min(trace(snapshot.covariance[ATTITUDE, ATTITUDE]) / 3, _MOST_TILT_RAD2)
        self._tilt_m2ps4 = STANDARD_GRAVITY**2 * tilt_rad2
        # The wrong lever arm may be the IMU's, which would displace any point but the antenna.
        if self._from_antenna.any():
            self._misplaced_m = _LEVER_MARGIN * misplacement_m(snapshot.state, snapshot.covariance)
        new = snapshot.solution
        if old is None or new.time_ns != old.solution.time_ns:
            still = math.hypot(*new.velocity_ecef) < _RESTING_MPS
            self._resting = still and (
                old is None
                or old.solution.status < new.status
                or math.dist(new.position_ecef, old.solution.position_ecef) < _RESTING_M
            )

    def pose(self, time_ns: int) -> Pose:
        """The pose at this time, by strapdown from the snapshot or, with no attitude, at constant
        velocity.
        """
        snapshot = self.snapshot
        if (
            snapshot is None
            or not -1 < (time_ns - snapshot.time_ns) / SECOND < _MAX_COAST_S + snapshot.interval_s
        ):
            return Pose.unknown(time_ns, self.resets)
        carried, solution = self._carried(snapshot, time_ns), snapshot.solution
        current = (time_ns - solution.time_ns) / SECOND < snapshot.interval_s + _STATUS_GRACE_S
        status = solution.status if current else Status.COASTING
        published = publish(
            PositionEstimate(
                status,
                carried.position_ecef + snapshot.shift_ecef,
                snapshot.position_covariance,
                None,
                snapshot.protection,
            ),
            carried.position_growth,
        )
        return Pose(
            time_ns=time_ns,
            position_ecef=published.position_ecef,
            velocity_ecef=carried.velocity_ecef,
            ecef_from_body=carried.ecef_from_vehicle,
            position_covariance=published.covariance_ecef,
            velocity_covariance=snapshot.covariance[VELOCITY, VELOCITY] + carried.velocity_growth,
            attitude_covariance=self._attitude_covariance + carried.attitude_growth,
            error_bound_m=error_bound_m(published.covariance_ecef),
            status=published.status,
            mode=snapshot.mode,
            resets=self.resets,
            satellites=solution.diagnostics.satellites if current else 0,
            protection=published.protection,
        )

    def motion(self, since_ns: int, pose: Pose) -> Motion | None:
        """The samples up to a pose that has an attitude, corrected for bias and scale."""
        span = self._imu.between(max(since_ns, pose.time_ns - SECOND), pose.time_ns)
        # Between two samples, the later one covers the time.
        samples = self._imu.motions[span.start : max(span.stop, span.start + 1)]
        if self.snapshot is None or pose.ecef_from_body is None or not len(samples):
            return None
        state, span_s = self.snapshot.state, min(max((pose.time_ns - since_ns) / SECOND, 1e-3), 1.0)
        mean = (samples.sum(axis=0) / len(samples) - state[_BIASES]) * (1 - state[_SCALES])
        force, rate = mean.reshape(2, 3) @ self._body_from_vehicle
        variances = self._noise_psd / span_s + self.snapshot.covariance.diagonal()[_BIASES]
        return Motion(force, rate - EARTH_RATE_RPS * pose.ecef_from_body[2], variances)

    def _carried(self, snapshot: Snapshot, time_ns: int) -> _Carried:
        if snapshot.ecef_from_body is not None and self._imu.newest_ns:
            return self._by_strapdown(snapshot, snapshot.ecef_from_body, time_ns)
        return self._at_constant_velocity(snapshot, time_ns)

    def _by_strapdown(self, snapshot: Snapshot, attitude: Array, time_ns: int) -> _Carried:
        """The errors grow by the sensor's noise, by the tilt, and wherever samples are missing or clipped."""
        steps = mechanise(snapshot.state, attitude, self._imu.samples, snapshot.time_ns, time_ns)
        position, velocity, ecef_from_vehicle, longest_s = _end_of(
            steps, snapshot.state, self._lever_body, self._body_from_vehicle
        )
        ahead_s = abs(time_ns - snapshot.time_ns) / SECOND
        blind_s = max(min(longest_s, ahead_s) - _SAMPLE_SPAN_S, 0.0)
        noise_m2ps2, tilted_m2ps2 = self._accel_density**2 * ahead_s, self._tilt_m2ps4 * ahead_s**2
        turned_rad2 = variance_at_bound(_TURN_RPS * blind_s)
        clipped_m2ps2 = 0.0
        if (clipped := self._imu.clipped(snapshot.time_ns, time_ns)) is not None:
            clipped_m2ps2, turned_rad2 = clipped[0].max(), turned_rad2 + clipped[1].max()
        growth_m2 = (noise_m2ps2 / 3 + tilted_m2ps2 / 4 + clipped_m2ps2) * ahead_s**2
        growth_m2 += variance_at_bound(
            ACCELERATION_MPS2 * blind_s * (ahead_s - blind_s / 2) + self._misplaced_m
        )
        growth_m2ps2 = (
            noise_m2ps2
            + tilted_m2ps2
            + clipped_m2ps2
            + variance_at_bound(ACCELERATION_MPS2 * blind_s)
        )
        return _Carried(
            position,
            velocity,
            ecef_from_vehicle,
            snapshot.covariance[VELOCITY, VELOCITY] * ahead_s**2 + _EYE * growth_m2,
            _EYE * growth_m2ps2,
            _EYE * turned_rad2,
        )

    def _resting_force(self, snapshot: Snapshot) -> Array | None:
        """The mean specific force of the second before the snapshot, if that is gravity at rest."""
        recent = self._imu.motions[self._imu.between(snapshot.time_ns - SECOND, snapshot.time_ns)]
        if not (self._resting and len(recent)):
            return None
        force: Array = recent[:, :3].mean(axis=0)
        upright = math.dist(force, _EYE[2] * STANDARD_GRAVITY) < _STEEPEST_RAD * STANDARD_GRAVITY
        return force if upright else None

    def _moved_m(self, snapshot: Snapshot, force: Array, time_ns: int) -> float:
        """How far the IMU shows a vehicle to have gone from rest. The distance needs no heading."""
        span = self._imu.between(snapshot.time_ns, time_ns)
        before_s = (time_ns - np.r_[snapshot.time_ns, self._imu.times[span]]) / SECOND
        blind_s = float(np.r_[-np.diff(before_s), before_s[-1]].max())
        moved = -np.diff(before_s**2 / 2) @ (self._imu.motions[span, :3] - force)
        return math.hypot(*moved) + _PULL_AWAY_MPS2 * blind_s * float(before_s[0] - blind_s / 2)

    def _levelled_lever(self, snapshot: Snapshot, force: Array | None) -> tuple[Array, float]:
        """The vertical part of the way from the antenna to the point, and a bound on the rest.

        At rest the specific force gives the vertical. Otherwise the road is taken to be level.
        """
        lever, up_body, tilt_rad = self._from_antenna, _EYE[2], _STEEPEST_RAD
        if not lever.any():
            return lever, 0.0
        if force is not None:
            up_body, tilt_rad = force / math.hypot(*force), self._bias_rad + _LEVELLING_RAD
        rise_m = float(lever @ up_body)
        across_m = math.dist(lever, rise_m * up_body) + tilt_rad * math.hypot(*lever)
        return rise_m * ecef_from_enu(snapshot.state[POSITION])[:, 2], across_m

    def _at_constant_velocity(self, snapshot: Snapshot, time_ns: int) -> _Carried:
        """With no heading. The errors grow by what a car can do."""
        force = self._resting_force(snapshot)
        lever_ecef, lever_error_m = self._levelled_lever(snapshot, force)
        signed_s = (time_ns - snapshot.time_ns) / SECOND
        velocity, ahead_s = snapshot.state[VELOCITY] * (not self._resting), abs(signed_s)
        if self._resting:  # what little speed it has may be the start of pulling away
            speed_mps = math.hypot(*snapshot.state[VELOCITY])
            begun_s = math.sqrt(2 * speed_mps / _PULL_AWAY_MPS3)
            unknown_m = _PULL_AWAY_MPS3 * ((begun_s + ahead_s) ** 3 - begun_s**3) / 6
            if force is not None and signed_s > 0:
                shown_m = self._moved_m(snapshot, force, time_ns) + speed_mps * ahead_s
                unknown_m = min(unknown_m, shown_m)
            unknown_mps, growth = speed_mps + _PULL_AWAY_MPS2 * ahead_s, 0 * _EYE
        else:
            unknown_m, unknown_mps = (
                ACCELERATION_MPS2 * ahead_s**2 / 2,
                ACCELERATION_MPS2 * ahead_s,
            )
            growth = snapshot.covariance[VELOCITY, VELOCITY] * ahead_s**2
        return _Carried(
            snapshot.state[POSITION] + lever_ecef + velocity * signed_s,
            velocity,
            snapshot.ecef_from_body,
            growth + _EYE * (variance_at_bound(lever_error_m) + variance_at_bound(unknown_m)),
            _EYE * variance_at_bound(unknown_mps),
            0 * _EYE,
        )
