"""The sensors' calibration: the prior that each filter starts from, and the best estimate so far."""

import math

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gates import DECISION_GATE
from planefix.fusion.faults import Fault, FusionFault, Sensor
from planefix.fusion.filter.innovations import empty_model
from planefix.fusion.filter.kalman import Kalman
from planefix.fusion.filter.navigation_state import has_lidar_states
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.filter.states import (
    ANTENNA_LEVER,
    CORE,
    IMU_ANGLES,
    IMU_DELAY,
    LIDAR_ANGLES,
    LIDAR_DELAY,
    LIDAR_LEVER,
)
from planefix.fusion.memory.records import StoredCalibration
from planefix.fusion.settings import AZIMUTH_TERMS, LASER_GROUPS, Settings

LASER_RANGE_SIGMA_M = 0.015  # of one laser's own range error, as real units show
LASER_ELEVATION_SIGMA_RAD = math.radians(0.05)  # likewise of its elevation
# Of each term of the error of an eccentric encoder. A wider prior takes up real changes of heading.
_AZIMUTH_SIGMA_RAD = math.radians(0.03)
_CALIBRATED_SHARE = 0.5  # of the range sigma, since warmth and age change a calibrated range
_WHEEL_SCALE_SIGMA = 0.03  # tyres differ in wear and pressure
_WHEEL_DELAY_SIGMA_S = 0.06  # of a CAN bus's filtering and transport
UNKNOWN_VARIANCE = 1e6  # of a state that has not been estimated, in its own unit
_SIGMAS = 3.0  # by which an estimated error must exceed its limit before it is reported
_LEVER_LIMIT_M = 0.1  # a smaller error is as good as a tape measure gives
_IMU_ANGLE_LIMIT_RAD = math.radians(2.0)  # and as good as mounting by eye gives
_LIDAR_ANGLE_LIMIT_RAD = math.radians(0.3)  # this moves a wall at 20 m by a decimetre
_DELAY_LIMIT_S = 0.02  # a smaller delay is usual over a serial line
_LIMITS = (
    (Sensor.ROVER, FusionFault.LEVER_ARM, ANTENNA_LEVER, _LEVER_LIMIT_M),
    (Sensor.IMU, FusionFault.IMU_ASKEW, IMU_ANGLES, _IMU_ANGLE_LIMIT_RAD),
    (Sensor.IMU, FusionFault.IMU_DELAYED, slice(IMU_DELAY, IMU_DELAY + 1), _DELAY_LIMIT_S),
    (Sensor.LIDAR, FusionFault.LIDAR_TURNED, LIDAR_ANGLES, _LIDAR_ANGLE_LIMIT_RAD),
    (Sensor.LIDAR, FusionFault.LIDAR_DELAYED, slice(LIDAR_DELAY, LIDAR_DELAY + 1), _DELAY_LIMIT_S),
)
# The groups of states that are recorded together: those that the IMU shows, and the LiDAR's.
_GROUPS = np.r_[IMU_ANGLES, IMU_DELAY, ANTENNA_LEVER], np.r_[LIDAR_ANGLES, LIDAR_DELAY]
STORED_STATES = np.r_[*_GROUPS, LIDAR_LEVER]
IMU_GROUP = len(_GROUPS[0])
_STORED_INFLATION = 2.0  # of a stored covariance, which includes the config's prior
# How far each stored state may change between runs, as a sigma: by load, warmth and a restart.
_CHANGE = np.zeros(CORE)
_CHANGE[IMU_ANGLES] = math.radians(0.2)
_CHANGE[LIDAR_ANGLES] = math.radians(0.05)
_CHANGE[ANTENNA_LEVER] = _CHANGE[LIDAR_LEVER] = 0.005
_CHANGE[IMU_DELAY] = _CHANGE[LIDAR_DELAY] = 0.001
_ARRIVAL_CHANGE_S = 1.0  # a delay that arrival times set is new at each start


class Calibration:
    """`state` (CORE,) and `covariance` hold each group of mounting states as it was when best known.

    A new filter starts from the config and not from these, so that it is independent of the filter
    that it replaces. It may also take what an earlier run has `stored`, until a sensor is excluded.
    `faults` are the errors in the config that the estimates show.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.state: Array = np.zeros(CORE)
        self.covariance: Array = np.eye(CORE) * UNKNOWN_VARIANCE
        self._log_determinants = [math.inf] * len(_GROUPS)
        self.faults: list[Fault] = []
        self.stored: StoredCalibration | None = None

    def initialise_imu(self, kalman: Kalman) -> None:
        """Give a filter the prior of the IMU's misalignment and the antenna's lever arm."""
        kalman.initialise(IMU_ANGLES, 0.0, self._settings.imu_angle_sigma_rad**2)
        kalman.initialise(ANTENNA_LEVER, 0.0, self._settings.antenna_sigma_m**2)

    def initialise_lidar(self, kalman: Kalman) -> None:
        """The prior of the LiDAR's extrinsics. They were measured against the vehicle, so against the
        IMU they share its misalignment.
        """
        settings = self._settings
        turn = np.r_[0.0, kalman.state[IMU_ANGLES]]
        lever = settings.lidar_xyz_m - settings.imu_xyz_m
        variances = settings.lidar_angle_sigma_rad**2 + (turn / 2) ** 2
        kalman.initialise(LIDAR_ANGLES, turn, np.diag(variances))
        kalman.initialise(LIDAR_LEVER, np.cross(turn, lever), settings.lidar_sigma_m**2)

    @property
    def has_stored_lidar(self) -> bool:
        return self.stored is not None and len(self.stored.state) > IMU_GROUP

    def use_stored(self, navigator: Navigator, of_lidar: bool, arrival_stamped: bool) -> None:
        """Fuse the stored estimates of one group, once the filter has the config's prior for it.

        Whitened by its Cholesky factor, the record's first rows hold the IMU's group alone, and
        the rest hold the LiDAR's given that.
        """
        if self.stored is None or (of_lidar and not self.has_stored_lidar):
            return
        states, change = STORED_STATES[: len(self.stored.state)], _CHANGE.copy()
        if arrival_stamped:
            change[LIDAR_DELAY if of_lidar else IMU_DELAY] = _ARRIVAL_CHANGE_S
        covariance = _STORED_INFLATION * self.stored.covariance + np.diag(change[states] ** 2)
        whitening = np.linalg.inv(np.linalg.cholesky(covariance))
        whitening = whitening[IMU_GROUP:] if of_lidar else whitening[:IMU_GROUP]
        model = empty_model(len(whitening))
        model.innovation[:] = whitening @ (self.stored.state - navigator.kalman.state[states])
        model.variance[:], model.core[:, states] = 1.0, whitening
        navigator.update(model, DECISION_GATE)

    def add_lasers(self, kalman: Kalman) -> Array:
        """Add each laser's range error, each one's elevation error and the terms of the azimuth's
        error, and give their slots.

        All are measured less true. Only lasers that reach the road can have had their elevations
        calibrated, so that sigma is never reduced.
        """
        slots = np.array(kalman.add(2 * LASER_GROUPS + AZIMUTH_TERMS))
        ranges, elevations, azimuth = np.split(slots, [LASER_GROUPS, 2 * LASER_GROUPS])
        ranges_m = self._settings.laser_range_errors_m
        angles_rad = self._settings.laser_elevation_errors_rad
        range_sigma_m = LASER_RANGE_SIGMA_M * (_CALIBRATED_SHARE if ranges_m else 1.0)
        kalman.initialise(ranges, np.array(ranges_m or 0.0), range_sigma_m**2)
        kalman.initialise(elevations, np.array(angles_rad or 0.0), LASER_ELEVATION_SIGMA_RAD**2)
        kalman.initialise(azimuth, 0.0, _AZIMUTH_SIGMA_RAD**2)
        return slots

    def add_wheels(self, kalman: Kalman) -> Array:
        """Add the wheels' scale error and their delay in seconds, and give their slots."""
        slots = np.array(kalman.add(2))
        kalman.initialise(slots, 0.0, np.diag([_WHEEL_SCALE_SIGMA, _WHEEL_DELAY_SIGMA_S]) ** 2)
        return slots

    def record(self, kalman: Kalman, with_lidar: bool) -> None:
        """From a filter that is fixed, keep each group whose covariance has the least determinant yet."""
        for k, states in enumerate(_GROUPS[: 1 + with_lidar]):
            block = kalman.covariance.take(states, 0).take(states, 1)
            if (size := np.linalg.slogdet(block)[1]) <= self._log_determinants[k]:
                self._log_determinants[k], self.state[states] = size, kalman.state[states]
                self.covariance[states[:, None], states] = block

    def review(self, kalman: Kalman | None) -> None:
        """Set `faults` from this filter's estimates. Without a filter there are none."""
        self.faults = _mounting_faults(kalman.state, kalman.covariance) if kalman else []


def misplacement_m(state: Array, covariance: Array) -> float:
    """The estimated error of the antenna's configured position if it is significant, and else 0."""
    size, variances = np.abs(state[ANTENNA_LEVER]), covariance.diagonal()[ANTENNA_LEVER]
    significant = size - _SIGMAS * np.sqrt(np.abs(variances)) > _LEVER_LIMIT_M
    return math.hypot(*size) if significant.any() else 0.0


def _mounting_faults(state: Array, covariance: Array) -> list[Fault]:
    """A fault for each mounting state that is significantly beyond its limit."""
    size = np.abs(state)
    # A LiDAR that is right against either the IMU or the vehicle is not the one at fault.
    against_vehicle = state[LIDAR_ANGLES] - (0.0, *state[IMU_ANGLES].tolist())
    size[LIDAR_ANGLES] = np.minimum(size[LIDAR_ANGLES], np.abs(against_vehicle))
    least = size - _SIGMAS * np.sqrt(np.abs(covariance.diagonal()))
    # With no LiDAR in the filter, its delay only follows that of an IMU that is stamped by arrival.
    has_lidar = has_lidar_states(covariance)
    return [
        Fault(sensor, kind)
        for sensor, kind, states, limit in _LIMITS
        if max(least[states].tolist()) > limit and (has_lidar or sensor != Sensor.LIDAR)
    ]
