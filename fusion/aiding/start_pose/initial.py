"""Makes an aligned navigator from a start pose and the IMU at rest, or from a handover."""

import math

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import ecef_from_enu, gravity_ecef, rotation, skew
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.filter.alignment import attitude_covariance, triad
from planefix.fusion.filter.imu_buffer import ImuBuffer
from planefix.fusion.filter.innovations import MeasurementModel, empty_model
from planefix.fusion.filter.navigation_state import has_lidar_states
from planefix.fusion.filter.navigator import Alignment, Navigator
from planefix.fusion.filter.states import (
    ACCEL_BIAS,
    ACCEL_SCALE,
    ANTENNA_LEVER,
    ATTITUDE,
    GYRO_BIAS,
    IMU_ANGLES,
    LIDAR_DELAY,
    POSITION,
    VELOCITY,
)
from planefix.fusion.memory.calibration import Calibration
from planefix.fusion.memory.records import Handover, StartPose, StoredScan
from planefix.fusion.sensors.lidar.features import ScanFeatures
from planefix.fusion.sensors.lidar.patch_model import attitude_jacobian
from planefix.fusion.sensors.lidar.patches import patches_of, transformed
from planefix.fusion.sensors.lidar.search import turn_since
from planefix.fusion.settings import Settings

REST_NS = SECOND // 2  # of IMU samples that must be quiet
_PARTS = 4  # of that time, whose means are compared; an engine's vibration averages out in each
_QUIET_MPS2 = 0.15  # between those means
_ROCKING_MPS2 = 0.02  # what a parked car's rocking leaves in a mean
_ROCKING_RPS = math.radians(0.05)  # likewise
_SETTLING_M = 0.01  # sigma of the position's change, as the load changes while it is off
_SETTLING_RAD = math.radians(0.3)  # likewise of the tilt
_SLIPPING_RAD = math.radians(0.1)  # likewise of the heading
_SLOPE_RAD = math.radians(5.0)  # sigma of a tilt that is not known, about that of the force
_STEEPEST_RAD = 0.3  # no road is steeper, so the IMU is mounted otherwise than configured
_HANDED_OVER = np.r_[: IMU_ANGLES.stop, LIDAR_DELAY, ANTENNA_LEVER]


def resting_samples(imu: ImuBuffer, time_ns: int) -> Array | None:
    """The samples (n, 6) of the last REST_NS, if their specific force is steady and upright."""
    samples = imu.motions[imu.between(time_ns - REST_NS, time_ns)]
    if len(samples) < max(_PARTS, 0.8 * REST_NS / SECOND / imu.period_s):
        return None
    means = np.array([part.mean(axis=0) for part in np.array_split(samples[:, :3], _PARTS)])
    upright = math.atan2(math.hypot(*means[0, :2]), means[0, 2]) < _STEEPEST_RAD
    return samples if upright and np.ptp(means, axis=0).max() < _QUIET_MPS2 else None


def at_rest(
    navigator: Navigator, pose: StartPose, samples: Array, calibration: Calibration
) -> None:
    """Place and align a new navigator. Its tilt and biases are left for `levelling_model`."""
    settings, place = navigator.settings, pose.position_ecef
    attitude, tilt_rad, heading_rad = pose.ecef_from_body, _SETTLING_RAD, _SLIPPING_RAD
    if not pose.has_tilt:  # so it is the vehicle's heading, and not the IMU's
        seen = triad(samples[:, :3].mean(axis=0), np.eye(3)[0])
        attitude = triad(ecef_from_enu(place)[:, 2], attitude[:, 0]) @ seen.T
        tilt_rad, heading_rad = _SLOPE_RAD, settings.imu_angle_sigma_rad
    arm = skew(arm_ecef := attitude @ (settings.antenna_xyz_m - pose.point_xyz_m))
    covariance = pose.position_covariance + arm @ pose.attitude_covariance @ arm.T
    unknown_m = settings.antenna_sigma_m if arm_ecef.any() else _SETTLING_M
    navigator.kalman.initialise(POSITION, place + arm_ecef, covariance + np.eye(3) * unknown_m**2)
    navigator.kalman.initialise(VELOCITY, 0.0, 0.0)
    calibration.initialise_imu(navigator.kalman)
    turning = pose.attitude_covariance + attitude_covariance(place, tilt_rad, heading_rad)
    navigator.align(Alignment(attitude, turning))
    calibration.use_stored(navigator, False, navigator.imu.arrival_stamped)


def levelling_model(navigator: Navigator, samples: Array) -> MeasurementModel:
    """Six rows: at rest the mean specific force is gravity's, and the mean rate is the Earth's."""
    state, attitude, model = navigator.kalman.state, navigator.attitude, empty_model(6)
    force_ecef = -gravity_ecef(navigator.kalman.core()[POSITION])
    earth_body = navigator.imu.earth_rps * attitude[2]
    expected = np.r_[force_ecef @ attitude + state[ACCEL_BIAS], earth_body + state[GYRO_BIAS]]
    model.innovation[:] = samples.mean(axis=0) - expected
    rocking = np.repeat([_ROCKING_MPS2, _ROCKING_RPS], 3)
    model.variance[:] = samples.var(axis=0) / len(samples) + rocking**2
    model.core[:3, ATTITUDE] = attitude.T @ skew(force_ecef)
    model.core[:3, ACCEL_BIAS] = model.core[3:, GYRO_BIAS] = np.eye(3)
    model.core[:3, ACCEL_SCALE] = np.diag(force_ecef @ attitude)
    return model


def scan_attitude_model(
    navigator: Navigator, features: ScanFeatures, stored: StoredScan
) -> MeasurementModel | None:
    """Three rows: the LiDAR's attitude is the stored one, turned as the two scans show.

    Levelling cannot tell a tilt from a new accelerometer bias, and a tilt becomes an error of height.
    """
    if not has_lidar_states(navigator.kalman.covariance) or not (
        scan := features.placed_by(navigator)
    ):
        return None
    level = scan.level_from_lidar
    turn, covariance = turn_since(patches_of(scan), transformed(stored.patches_lidar, level))
    then = stored.ecef_from_lidar @ level.T
    measured = then @ rotation(turn) @ level
    sizes, axes = np.linalg.eigh(stored.attitude_covariance + then @ covariance @ then.T)
    model = empty_model(3)
    model.innovation[:] = np.cross(scan.ecef_from_lidar.T, measured.T).sum(axis=0) / 2 @ axes
    model.variance[:], model.core[:] = sizes, axes.T @ attitude_jacobian(scan.viewpoint)
    return model


def resumed(settings: Settings, imu: ImuBuffer, handover: Handover) -> Navigator:
    """The errors that had no state there are added to its position."""
    navigator = Navigator(settings, imu, handover.time_ns, handover.state[POSITION])
    navigator.resume(_HANDED_OVER, (handover.state, handover.covariance), handover.ecef_from_body)
    navigator.kalman.inflate(POSITION, handover.position_covariance)
    return navigator
