"""One scan's features: de-skewed by a filter's trajectory, and extracted in a level frame."""

import math
from dataclasses import dataclass

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import ecef, ecef_from_enu, geodetic, rotation
from planefix.fusion.common.gpstime import MILLISECOND, SECOND
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.filter.states import (
    IMU_DELAY,
    LIDAR_ANGLES,
    LIDAR_DELAY,
    LIDAR_LEVER,
    POSITION,
)
from planefix.fusion.measurements import RangeImage, Scan
from planefix.fusion.sensors.lidar.deskew import Frames, deskew
from planefix.fusion.sensors.lidar.image import range_image
from planefix.fusion.sensors.lidar.landmarks import Viewpoint
from planefix.fusion.sensors.lidar.planes import extract_planes
from planefix.fusion.sensors.lidar.verticals import extract_verticals

_OLDEST_NS = SECOND // 2  # the IMU's path backwards is poor over a longer time
# Spacing of the level frames' origins, which keeps road tiles in place between scans.
_GRID_RAD = math.radians(0.25)
_GRID_REACH_M = 30_000.0  # further from its origin, the frame is not level


@dataclass(frozen=True, slots=True)
class ScanFeatures:
    """One scan's features at the filter's `time_ns`."""

    time_ns: int
    level_planes: Array  # dtype PLANE, from the sensor, along the axes of a level grid
    level_verticals: Array  # likewise
    place_m: Array  # the sensor in that grid, without the filter's large corrections
    level_from_ecef: Array
    turn_rps: float  # about the vertical, over the scan
    viewpoint: Viewpoint
    level_image: RangeImage  # de-skewed
    owners: Array  # of its cells: the plane's number from 1
    level_spin: Array  # the LiDAR's axis


class FeatureExtractor:
    def __init__(self) -> None:
        self._grid: tuple[Array, Array] | None = None

    def extract(self, navigator: Navigator, scan: Scan) -> ScanFeatures | None:
        """Advance the filter to the scan's end, de-skew the scan, and extract its features."""
        settings, state, image = navigator.settings, navigator.kalman.state, range_image(scan)
        late_s = settings.lidar_delay_s + state[LIDAR_DELAY] - state[IMU_DELAY]
        start_ns = scan.start_ns - round(late_s * SECOND)
        navigator.advance(start_ns + round(image.duration_s * SECOND))
        attitude = navigator.ecef_from_body
        now_ns = navigator.time_ns
        state = navigator.kalman.core()
        if attitude is None or not 0 < now_ns - start_ns < _OLDEST_NS + image.duration_s * SECOND:
            return None
        lever = settings.lidar_xyz_m - settings.imu_xyz_m + state[LIDAR_LEVER]
        sensor = state[POSITION] + attitude @ lever
        origin, level_from_ecef = self._grid_at(sensor)
        mounted = rotation(state[LIDAR_ANGLES]) @ settings.vehicle_from_lidar
        steps = navigator.trajectory(attitude, start_ns - MILLISECOND)
        image = image._replace(tick_s=image.tick_s + (start_ns - now_ns) / SECOND)
        points = deskew(image, steps, Frames(mounted, lever, level_from_ecef, sensor))
        place = level_from_ecef @ (sensor - navigator.large_corrections_ecef - origin)
        axis = level_from_ecef @ attitude @ mounted[:, 2]
        seed = settings.seed + scan.start_ns
        image = image._replace(points_lidar=points)
        (planes, owners) = extract_planes(image, place, seed, axis)
        verticals = extract_verticals(image)
        viewpoint = Viewpoint(state, attitude, attitude @ navigator.motion[3:], sensor)
        turn_rps = float(steps["rate_body"][1:, 2].mean())
        return ScanFeatures(
            now_ns,
            planes,
            verticals,
            place,
            level_from_ecef,
            turn_rps,
            viewpoint,
            image,
            owners,
            axis,
        )

    def _grid_at(self, position_ecef: Array) -> tuple[Array, Array]:
        """The origin and `level_from_ecef` of the level frame for this place."""
        if self._grid is None or math.dist(self._grid[0], position_ecef) > _GRID_REACH_M:
            angles = geodetic(position_ecef)[:2]
            latitude, longitude = (round(angle / _GRID_RAD) * _GRID_RAD for angle in angles)
            origin = ecef(latitude, longitude, 0.0)
            self._grid = origin, np.ascontiguousarray(ecef_from_enu(origin).T)
        return self._grid
