"""Georeferences a scan's points on the smoothed track, and thins them on a voxel grid."""

import math
from typing import NamedTuple

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import rotation
from planefix.fusion.common.gpstime import MILLISECOND, SECOND
from planefix.fusion.common.jit import kernel
from planefix.fusion.filter.imu_buffer import ImuBuffer
from planefix.fusion.filter.states import (
    IMU_DELAY,
    LIDAR_ANGLES,
    LIDAR_DELAY,
    LIDAR_LEVER,
    POSITION,
    VELOCITY,
)
from planefix.fusion.filter.strapdown import mechanise
from planefix.fusion.measurements import RangeImage, Scan
from planefix.fusion.sensors.lidar.deskew import Frames, deskew
from planefix.fusion.sensors.lidar.image import TICK_S
from planefix.fusion.settings import Settings
from planefix.fusion.smoothing.two_filter import StateEstimate

_OWN_BODY_M = 1.0  # nearer returns are from the vehicle itself
_WAYS = 4  # of the set-associative table of occupied voxels


class Placed(NamedTuple):
    """One scan's georeferenced points."""

    sensor_ecef: Array
    points_ecef: Array  # float32 (3, n), from the sensor
    start_ns: int
    offset_s: Array
    intensity: Array | None
    bound_m: float  # of the track there


def place(
    scan: Scan, estimate: StateEstimate, imu: ImuBuffer, settings: Settings, reach_m: float
) -> Placed | None:
    """De-skew and georeference the points within `reach_m`. `estimate` is near the scan's end."""
    cloud, state = scan.cloud(), estimate.state.copy()
    distance_m = np.sqrt(np.einsum("ij,ij->j", cloud.points_lidar, cloud.points_lidar))
    keep = (distance_m > _OWN_BODY_M) & (distance_m < reach_m)
    if estimate.ecef_from_body is None or not keep.any() or not imu.newest_ns:
        return None
    offset_s, late_s = cloud.offset_s[keep], settings.lidar_delay_s + state[LIDAR_DELAY]
    start_ns = scan.start_ns - round((late_s - state[IMU_DELAY]) * SECOND)
    tick_s = np.arange(round(float(offset_s.max()) / TICK_S) + 1) * TICK_S
    end_ns = start_ns + round(tick_s[-1] * SECOND)
    last = mechanise(state, estimate.ecef_from_body, imu.samples, estimate.time_ns, end_ns)[-1]
    state[POSITION], state[VELOCITY] = last["position_ecef"], last["velocity_ecef"]
    steps = mechanise(
        state,
        attitude := last["ecef_from_body"].copy(),
        imu.samples,
        end_ns,
        start_ns - MILLISECOND,
    )
    lever = settings.lidar_xyz_m - settings.imu_xyz_m + state[LIDAR_LEVER]
    sensor_ecef = state[POSITION] + attitude @ lever
    frames = Frames(
        rotation(state[LIDAR_ANGLES]) @ settings.vehicle_from_lidar, lever, np.eye(3), sensor_ecef
    )
    ticks = np.rint(np.maximum(offset_s, 0) / TICK_S).astype(np.int32)[None]
    points = np.ascontiguousarray(cloud.points_lidar[:, None, keep])
    image = RangeImage(points, distance_m[None, keep], ticks, tick_s - tick_s[-1], 0.0)
    return Placed(
        sensor_ecef,
        deskew(image, steps, frames)[:, 0],
        scan.start_ns - round(late_s * SECOND),
        offset_s,
        None if cloud.intensity is None else cloud.intensity[keep],
        estimate.bound_m,
    )


@kernel
def _first_in_cell(cells: Array, seen: Array) -> Array:
    """A mask of the voxel indices (3, n) that are not yet in the hash table `seen`, which gains
    them.
    """
    fresh = np.zeros(cells.shape[1], np.bool_)
    for k in range(cells.shape[1]):
        name = (
            (cells[0, k] & 0x1FFFFF) << 42 | (cells[1, k] & 0x1FFFFF) << 21 | cells[2, k] & 0x1FFFFF
        )
        # Cells above each other share their rows, so that a wall stays in the processor's cache.
        mixed = (name >> 3) * 0x2545F4914F6CDD1D
        row = seen[((mixed >> 30 & 0xFFFFFFFF) * 8 + (name & 7)) % len(seen)]
        for way in range(_WAYS):
            if row[way] == name + 1:
                break
        else:
            for way in range(_WAYS - 1, 0, -1):
                row[way] = row[way - 1]
            row[0], fresh[k] = name + 1, True
    return fresh


class Thinner:
    """Keeps the first point in each cube. It forgets the oldest cubes, so its memory is fixed."""

    def __init__(self, spacing_m: float, cubes: int = 1 << 24) -> None:
        self.spacing_m = spacing_m
        self._seen = np.zeros((math.ceil(cubes / _WAYS), _WAYS), np.int64)

    def fresh(self, points_m: Array) -> Array:
        return _first_in_cell(
            np.floor(points_m / self.spacing_m).astype(np.int64, order="C"), self._seen
        )
