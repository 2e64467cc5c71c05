"""Carries the filter's delayed state to the present, so that a slow epoch never delays a pose."""

import math
from dataclasses import dataclass

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.filter.imu_buffer import ImuBuffer
from planefix.fusion.filter.navigator import body_from_vehicle, point_on_body
from planefix.fusion.filter.states import ATTITUDE, POSITION, VELOCITY
from planefix.fusion.filter.strapdown import mechanise
from planefix.fusion.measurements import ImuBatch
from planefix.fusion.memory.calibration import misplacement_m
from planefix.fusion.settings import Mode, Settings
from planefix.fusion.solution import BOUND_SIGMAS, Solution, Status, error_bound_m

# What an unmeasured car can do, at the error bound.
_ACCELERATION_MPS2, _PULL_AWAY_MPS3 = 6.0, 2.0
_RESTING_M, _RESTING_MPS = 0.04, 0.2  # within these, a velocity is noise and is not extrapolated
_MOST_TILT_RAD2 = 1e-5  # beyond this, the variance is that of the heading, which tilts nothing
_SAMPLE_SPAN_S = 0.025  # a sample may serve this long without counting as a gap
_MAX_COAST_S = 10.0  # past the filter's state: by then the worker or the receiver has failed
_STATUS_GRACE_S = 1.0  # an epoch may be this late before the status falls to coasting
_MARGIN = 1.5  # the estimate of a wrong lever arm is itself uncertain
_EYE = np.eye(3)


@dataclass(frozen=True, slots=True)
class Snapshot:
    time_ns: int
    state: Array  # the core
    covariance: Array
    ecef_from_body: Array | None
    solution: Solution  # of the newest rover epoch
    shift_ecef: Array  # from the Kalman filter's position to the selected one
    position_covariance: Array
    interval_s: float  # between rover epochs
    mode: Mode
    resets: int


@dataclass(frozen=True, slots=True)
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


class Predictor:
    def __init__(self, settings: Settings, point_xyz_m: Array) -> None:
        self._imu = ImuBuffer(settings.vehicle_from_imu)
        self._lever_body = point_xyz_m - settings.imu_xyz_m
        self._from_antenna_m = math.dist(point_xyz_m, settings.antenna_xyz_m)
        self._accel_density = float(settings.imu.densities[0])
        self.snapshot: Snapshot | None = None
        self._resting, self._misplaced_m = False, 0.0
        self.resets = 0

    def add(self, batch: ImuBatch) -> None:
        self._imu.add(batch)

    def correct(self, snapshot: Snapshot | None) -> None:
        old, self.snapshot = self.snapshot, snapshot
        if snapshot is None:
            return
        self.resets = snapshot.resets
        if (
            self._from_antenna_m
        ):  # there is no telling whether the antenna's xyz is wrong or the IMU's
            self._misplaced_m = _MARGIN * misplacement_m(snapshot.state, snapshot.covariance)
        new = snapshot.solution
        if old is None or new.time_ns != old.solution.time_ns:
            still = math.hypot(*new.velocity_ecef) < _RESTING_MPS
            self._resting = still and (
                old is None
                or old.solution.status < new.status
                or math.dist(new.position_ecef, old.solution.position_ecef) < _RESTING_M
            )

    def pose(self, time_ns: int) -> Pose:
        snapshot = self.snapshot
        if (
            snapshot is None
            or not -1 < (time_ns - snapshot.time_ns) / SECOND < _MAX_COAST_S + snapshot.interval_s
        ):
            return Pose.unknown(time_ns, self.resets)
        ahead_s = abs(time_ns - snapshot.time_ns) / SECOND
        attitude, covariance = snapshot.ecef_from_body, snapshot.covariance
        velocity_covariance = covariance[VELOCITY, VELOCITY]
        if attitude is not None and self._imu.newest_ns:
            position, velocity, attitude, blind_s = self._inertial(snapshot, attitude, time_ns)
            tilt_m2ps4 = 9.8**2 * min(covariance[ATTITUDE, ATTITUDE].trace() / 3, _MOST_TILT_RAD2)
            growth_m2 = self._accel_density**2 * ahead_s**3 / 3 + tilt_m2ps4 * ahead_s**4 / 4
            spread = snapshot.position_covariance + velocity_covariance * ahead_s**2
            unknown_m = _ACCELERATION_MPS2 * blind_s * (ahead_s - blind_s / 2) + self._misplaced_m
        else:
            velocity = snapshot.state[VELOCITY] * (not self._resting)
            position = snapshot.state[POSITION] + velocity * (time_ns - snapshot.time_ns) / SECOND
            # Without an attitude there is no telling where another point lies from the antenna.
            growth_m2, spread = 0.0, snapshot.position_covariance
            if self._resting:  # what little speed it has may be the start of pulling away
                begun_s = math.sqrt(2 * math.hypot(*snapshot.state[VELOCITY]) / _PULL_AWAY_MPS3)
                crept_m = _PULL_AWAY_MPS3 * ((begun_s + ahead_s) ** 3 - begun_s**3) / 6
                unknown_m = self._from_antenna_m + crept_m
            else:
                spread = spread + velocity_covariance * ahead_s**2
                unknown_m = self._from_antenna_m + _ACCELERATION_MPS2 * ahead_s**2 / 2
        spread = spread + _EYE * (growth_m2 + (unknown_m / BOUND_SIGMAS) ** 2 / 3)
        solution, bound_m = snapshot.solution, error_bound_m(spread)
        current = (time_ns - solution.time_ns) / SECOND < snapshot.interval_s + _STATUS_GRACE_S
        return Pose(
            time_ns,
            position + snapshot.shift_ecef,
            velocity,
            attitude,
            spread,
            velocity_covariance,
            covariance[ATTITUDE, ATTITUDE],
            bound_m,
            solution.status.limited(bound_m) if current else Status.COASTING,
            snapshot.mode,
            snapshot.resets,
            solution.diagnostics.satellites if current else 0,
        )

    def _inertial(
        self, snapshot: Snapshot, attitude: Array, time_ns: int
    ) -> tuple[Array, Array, Array, float]:
        """Position, velocity, attitude, and the longest time that no sample covered."""
        steps = mechanise(snapshot.state, attitude, self._imu.samples, snapshot.time_ns, time_ns)
        last, state = steps[-1], snapshot.state.copy()
        state[POSITION], state[VELOCITY] = last["position_ecef"], last["velocity_ecef"]
        attitude = last["ecef_from_body"].copy()
        motion = np.concatenate([last["force_body"], last["rate_body"]])
        position, velocity, _, _ = point_on_body(state, attitude, motion, self._lever_body, 0.0)
        blind_s = min(float(steps["span_s"][1:].max()), abs(last["time_s"]))
        attitude = attitude @ body_from_vehicle(state)
        return position, velocity, attitude, max(blind_s - _SAMPLE_SPAN_S, 0.0)
