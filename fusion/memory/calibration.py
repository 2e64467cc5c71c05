"""Mistakes in the config that the filter has estimated, and so goes on in spite of."""

import math

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.faults import Doubt, Fault, Sensor
from planefix.fusion.filter.states import ANTENNA_LEVER, AXLE, IMU_DELAY, LIDAR_ANGLES, LIDAR_DELAY

_SIGMAS, _LEVER_M = 3.0, 0.1
# States, and the error below which a tape measure or a cable is as good as can be expected
_CHECKS = (
    (Sensor.ROVER, Doubt.LEVER_ARM, ANTENNA_LEVER, _LEVER_M),
    (Sensor.IMU, Doubt.IMU_ASKEW, AXLE, math.radians(2.0)),
    (Sensor.IMU, Doubt.IMU_DELAYED, slice(IMU_DELAY, IMU_DELAY + 1), 0.02),
    (Sensor.LIDAR, Doubt.LIDAR_TURNED, LIDAR_ANGLES, math.radians(0.3)),
    (Sensor.LIDAR, Doubt.LIDAR_DELAYED, slice(LIDAR_DELAY, LIDAR_DELAY + 1), 0.02),
)


def misplacement_m(state: Array, covariance: Array) -> float:
    """How far the config has the antenna from where it is, once that is beyond doubt."""
    size, variances = np.abs(state[ANTENNA_LEVER]), covariance.diagonal()[ANTENNA_LEVER]
    sure = size - _SIGMAS * np.sqrt(np.abs(variances)) > _LEVER_M
    return math.hypot(*size) if sure.any() else 0.0


def mounting_faults(state: Array, covariance: Array) -> list[Fault]:
    size = np.abs(state)
    # A LiDAR that is right against either the IMU or the vehicle is not the one at fault.
    against_vehicle = state[LIDAR_ANGLES] - np.r_[0.0, state[AXLE]]
    size[LIDAR_ANGLES] = np.minimum(size[LIDAR_ANGLES], np.abs(against_vehicle))
    sure = size - _SIGMAS * np.sqrt(np.abs(covariance.diagonal()))
    return [
        Fault(sensor, kind) for sensor, kind, states, limit in _CHECKS if sure[states].max() > limit
    ]
