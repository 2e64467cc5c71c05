"""The output predictor: carries the filter's delayed state to the present, so that a slow epoch
never delays a pose.
"""

import math
from dataclasses import dataclass

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.filter.imu_buffer import ImuBuffer
from planefix.fusion.filter.navigator import body_from_vehicle, point_on_body
from planefix.fusion.filter.states import ATTITUDE, POSITION, VELOCITY
from planefix.fusion.filter.strapdown import mechanise
from planefix.fusion.integrity.publication import publish
from planefix.fusion.measurements import ImuBatch
from planefix.fusion.memory.calibration import misplacement_m
from planefix.fusion.settings import Mode, Settings
from planefix.fusion.solution import BOUND_SIGMAS, PositionEstimate, Snapshot, Status, error_bound_m

# The hardest braking or turn, which the bound covers while nothing measures it.
_ACCELERATION_MPS2 = 6.0
_PULL_AWAY_MPS3 = 2.0  # likewise the largest jerk from rest
_RESTING_M = 0.04  # between epochs; with a smaller step and a low speed, the vehicle is at rest
_RESTING_MPS = 0.2  # at rest, a lower speed is noise and is not extrapolated
_MOST_TILT_RAD2 = 1e-5  # beyond this, the variance is that of the heading, which tilts nothing
_SAMPLE_SPAN_S = 0.025  # a sample may serve this long without counting as a gap
_MAX_COAST_S = 10.0  # past the filter's state: by then the worker or the receiver has failed
_STATUS_GRACE_S = 1.0  # an epoch may be this late before the status falls to coasting
_LEVER_MARGIN = 1.5  # on the estimated error of a lever arm, which is itself uncertain
_EYE = np.eye(3)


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
    """`point_xyz_m` is the point to report, in the vehicle frame."""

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
        """Take the filter's newest state, or None if it has none."""
        old, self.snapshot = self.snapshot, snapshot
        if snapshot is None:
            return
        self.resets = snapshot.resets
        # The wrong lever arm may be the IMU's, which would displace any point but the antenna.
        if self._from_antenna_m:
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
        ahead_s = abs(time_ns - snapshot.time_ns) / SECOND
        attitude, covariance = snapshot.ecef_from_body, snapshot.covariance
        velocity_covariance = covariance[VELOCITY, VELOCITY]
        if attitude is not None and self._imu.newest_ns:
            position, velocity, attitude, blind_s = self._inertial(snapshot, attitude, time_ns)
            tilt_m2ps4 = 9.8**2 * min(covariance[ATTITUDE, ATTITUDE].trace() / 3, _MOST_TILT_RAD2)
            growth_m2 = self._accel_density**2 * ahead_s**3 / 3 + tilt_m2ps4 * ahead_s**4 / 4
            position_covariance = snapshot.position_covariance + velocity_covariance * ahead_s**2
            unknown_m = _ACCELERATION_MPS2 * blind_s * (ahead_s - blind_s / 2) + self._misplaced_m
        else:
            velocity = snapshot.state[VELOCITY] * (not self._resting)
            position = snapshot.state[POSITION] + velocity * (time_ns - snapshot.time_ns) / SECOND
            # Without an attitude, the direction from the antenna to another point is unknown.
            growth_m2, position_covariance = 0.0, snapshot.position_covariance
            if self._resting:  # what little speed it has may be the start of pulling away
                begun_s = math.sqrt(2 * math.hypot(*snapshot.state[VELOCITY]) / _PULL_AWAY_MPS3)
                crept_m = _PULL_AWAY_MPS3 * ((begun_s + ahead_s) ** 3 - begun_s**3) / 6
                unknown_m = self._from_antenna_m + crept_m
            else:
                position_covariance = position_covariance + velocity_covariance * ahead_s**2
                unknown_m = self._from_antenna_m + _ACCELERATION_MPS2 * ahead_s**2 / 2
        solution = snapshot.solution
        current = (time_ns - solution.time_ns) / SECOND < snapshot.interval_s + _STATUS_GRACE_S
        status = solution.status if current else Status.COASTING
        published = publish(
            PositionEstimate(status, position + snapshot.shift_ecef, position_covariance, None),
            _EYE * (growth_m2 + (unknown_m / BOUND_SIGMAS) ** 2 / 3),
        )
        return Pose(
            time_ns=time_ns,
            position_ecef=published.position_ecef,
            velocity_ecef=velocity,
            ecef_from_body=attitude,
            position_covariance=published.covariance_ecef,
            velocity_covariance=velocity_covariance,
            attitude_covariance=covariance[ATTITUDE, ATTITUDE],
            error_bound_m=error_bound_m(published.covariance_ecef),
            status=published.status,
            mode=snapshot.mode,
            resets=snapshot.resets,
            satellites=solution.diagnostics.satellites if current else 0,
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
