"""Places a scan's patches in ECEF, and gives the Jacobian of their distances by the core states.

No drive shows how much higher the antenna is than the LiDAR. That error is the same on every pass,
so it cancels if both passes take the configured height, as they do here.
"""

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.filter.states import (
    ANTENNA_LEVER,
    ATTITUDE,
    CORE,
    IMU_DELAY,
    LIDAR_ANGLES,
    LIDAR_DELAY,
    LIDAR_LEVER,
    POSITION,
    VELOCITY,
)
from planefix.fusion.sensors.lidar.features import ScanFeatures
from planefix.fusion.sensors.lidar.landmarks import Viewpoint
from planefix.fusion.sensors.lidar.patches import VEHICLE_HEIGHT_M, patches_of
from planefix.fusion.settings import Settings

_ANTENNA_Z, _LIDAR_Z = ANTENNA_LEVER.stop - 1, LIDAR_LEVER.stop - 1


def lasting_patches(features: ScanFeatures, settings: Settings) -> Array:
    """`patches_of`, without the walls that may be a vehicle's."""
    return patches_of(features, VEHICLE_HEIGHT_M - settings.lidar_xyz_m[2])


def origin_ecef(viewpoint: Viewpoint) -> Array:
    """The sensor's place, at its configured height from the antenna."""
    rise_m = viewpoint.state[_ANTENNA_Z] - viewpoint.state[_LIDAR_Z]
    return np.asarray(viewpoint.sensor_ecef + viewpoint.ecef_from_body[:, 2] * rise_m)


def distance_jacobian(centres_ecef: Array, directions_ecef: Array, viewpoint: Viewpoint) -> Array:
    """(m, CORE): of each seen centre's coordinate along its direction."""
    state, ecef_from_body, rate_ecef, sensor_ecef = viewpoint
    rows = np.zeros((len(centres_ecef), CORE))
    rows[:, POSITION] = directions_ecef
    rows[:, ATTITUDE] = np.cross(centres_ecef - state[POSITION], directions_ecef)
    rows[:, LIDAR_ANGLES] = np.cross(centres_ecef - sensor_ecef, directions_ecef) @ ecef_from_body
    rows[:, LIDAR_LEVER] = directions_ecef @ ecef_from_body
    rows[:, _ANTENNA_Z], rows[:, _LIDAR_Z] = rows[:, _LIDAR_Z].copy(), 0.0
    rows[:, IMU_DELAY] = directions_ecef @ state[VELOCITY] + rows[:, ATTITUDE] @ rate_ecef
    rows[:, LIDAR_DELAY] = -rows[:, IMU_DELAY]
    return rows


def attitude_jacobian(viewpoint: Viewpoint) -> Array:
    """(3, CORE): of the error of the LiDAR's own attitude, in ECEF."""
    rows = np.zeros((3, CORE))
    rows[:, ATTITUDE], rows[:, LIDAR_ANGLES] = np.eye(3), viewpoint.ecef_from_body
    return rows
