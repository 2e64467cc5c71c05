"""One scan's features: de-skewed by a filter's trajectory, and extracted in a level frame."""

import math
import statistics
from dataclasses import dataclass, replace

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
    VELOCITY,
)
from planefix.fusion.measurements import RangeImage, Scan
from planefix.fusion.sensors.lidar.deskew import Frames, deskew
from planefix.fusion.sensors.lidar.image import range_image
from planefix.fusion.sensors.lidar.landmarks import Viewpoint
from planefix.fusion.sensors.lidar.planes import extract_planes
from planefix.fusion.sensors.lidar.verticals import extract_verticals
from planefix.fusion.settings import Settings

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
    level_from_lidar: Array
    shared: bool = False  # it was extracted for another filter

    @property
    def level_spin(self) -> Array:
        """The LiDAR's axis."""
        return np.ascontiguousarray(self.level_from_lidar[:, 2])

    @property
    def ecef_from_lidar(self) -> Array:
        return np.asarray(self.level_from_ecef.T @ self.level_from_lidar)

    def placed_by(self, navigator: Navigator) -> "ScanFeatures | None":
        """Advance another filter to this scan, and give the same features as that one places them."""
        navigator.advance(self.time_ns)
        if (attitude := navigator.ecef_from_body) is None:
            return None
        state, first = navigator.kalman.core(), self.viewpoint.state
        ahead_s = (self.time_ns - navigator.time_ns) / SECOND + _late_s(first) - _late_s(state)
        rate_ecef = attitude @ navigator.motion[3:]
        then = rotation(rate_ecef * ahead_s) @ attitude
        lever, mounted = _mounting(navigator.settings, state)
        sensor_ecef = state[POSITION] + state[VELOCITY] * ahead_s + then @ lever
        return replace(
            self,
            time_ns=navigator.time_ns,
            level_from_ecef=self.level_from_lidar @ (then @ mounted).T,
            viewpoint=Viewpoint(state, attitude, rate_ecef, sensor_ecef),
            shared=True,
        )


def _late_s(state: Array) -> float:
    """The estimated delay of the LiDAR's stamps, against the IMU's."""
    return float(state[LIDAR_DELAY] - state[IMU_DELAY])


def _mounting(settings: Settings, state: Array) -> tuple[Array, Array]:
    """The LiDAR's lever arm in the body, and `body_from_lidar`."""
    lever = settings.lidar_xyz_m - settings.imu_xyz_m + state[LIDAR_LEVER]
    return lever, rotation(state[LIDAR_ANGLES]) @ settings.vehicle_from_lidar


class FeatureExtractor:
    def __init__(self) -> None:
        self._grid: tuple[Array, Array] | None = None

    def extract(self, navigator: Navigator, scan: Scan) -> ScanFeatures | None:
        """Advance the filter to the scan's end, de-skew the scan, and extract its features."""
        settings, state, image = navigator.settings, navigator.kalman.state, range_image(scan)
        late_s = settings.lidar_delay_s + _late_s(state)
        start_ns = scan.start_ns - round(late_s * SECOND)
        navigator.advance(start_ns + round(image.duration_s * SECOND))
        attitude = navigator.ecef_from_body
        now_ns = navigator.time_ns
        state = navigator.kalman.core()
        if attitude is None or not 0 < now_ns - start_ns < _OLDEST_NS + image.duration_s * SECOND:
            return None
        lever, mounted = _mounting(settings, state)
        sensor = state[POSITION] + attitude.dot(lever)
        origin, level_from_ecef = self._grid_at(sensor)
        steps = navigator.trajectory(attitude, start_ns - MILLISECOND)
        image = image._replace(tick_s=image.tick_s + (start_ns - now_ns) / SECOND)
        points = deskew(image, steps, Frames(mounted, lever, level_from_ecef, sensor))
        place = level_from_ecef.dot(sensor - navigator.large_corrections_ecef - origin)
        level_from_lidar = level_from_ecef.dot(attitude).dot(mounted)
        seed = settings.seed + scan.start_ns
        image = image._replace(points_lidar=points)
        planes, owners = extract_planes(image, place, seed, level_from_lidar)
        verticals = extract_verticals(image)
        viewpoint = Viewpoint(state, attitude, attitude.dot(navigator.motion[3:]), sensor)
        turn_rps = statistics.fmean(steps["rate_body"][1:, 2].tolist())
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
            level_from_lidar,
        )

    def _grid_at(self, position_ecef: Array) -> tuple[Array, Array]:
        """The origin and `level_from_ecef` of the level frame for this place."""
        if (
            self._grid is None
            or math.dist(self._grid[0].tolist(), position_ecef.tolist()) > _GRID_REACH_M
        ):
            angles = geodetic(position_ecef)[:2]
            latitude, longitude = (round(angle / _GRID_RAD) * _GRID_RAD for angle in angles)
            origin = ecef(latitude, longitude, 0.0)
            self._grid = origin, np.ascontiguousarray(ecef_from_enu(origin).T)
        return self._grid
