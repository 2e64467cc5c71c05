"""Undo the vehicle's motion during a turn of the LiDAR."""

from typing import NamedTuple

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import kernel, vector_kernel
from planefix.fusion.measurements import RangeImage


class Frames(NamedTuple):
    """The LiDAR on the body, and the local frame that the points go to."""

    body_from_lidar: Array
    lever_body: Array
    local_from_ecef: Array
    origin_ecef: Array


@kernel
def _tick_poses(steps: Array, tick_s: Array, frames: Frames) -> Array:
    """(12, ticks): the rows of [rotation | translation], interpolated between IMU steps."""
    body_from_lidar, lever_body, local_from_ecef, origin_ecef = frames
    poses, local_from_body = np.zeros((len(steps), 12)), np.empty(3)
    for k in range(len(steps)):
        step = steps[k]
        for i in range(3):
            for j in range(3):
                local_from_body[j] = 0.0
                for m in range(3):
                    local_from_body[j] += local_from_ecef[i, m] * step["ecef_from_body"][m, j]
            for j in range(3):
                poses[k, 4 * i + 3] += local_from_body[j] * lever_body[j]
                poses[k, 4 * i + 3] += local_from_ecef[i, j] * (
                    step["position_ecef"][j] - origin_ecef[j]
                )
                for m in range(3):
                    poses[k, 4 * i + m] += local_from_body[j] * body_from_lidar[j, m]
    out, k = np.empty((12, len(tick_s)), np.float32), len(steps) - 1
    for tick in range(len(tick_s)):
        while k > 1 and steps[k - 1]["time_s"] < tick_s[tick]:
            k -= 1
        early, late = steps[k]["time_s"], steps[k - 1]["time_s"]
        share = (tick_s[tick] - early) / max(late - early, 1e-9)
        for i in range(12):
            out[i, tick] = poses[k, i] + share * (poses[k - 1, i] - poses[k, i])
    return out


@vector_kernel
def _by_column(points: Array, poses: Array) -> Array:
    """Transform the points (3, rows, columns) with one pose for each column."""
    out = np.empty(points.shape, np.float32)
    for i in range(3):
        a, b, c, d = poses[4 * i], poses[4 * i + 1], poses[4 * i + 2], poses[4 * i + 3]
        for ring in range(points.shape[1]):
            x, y, z, target = points[0, ring], points[1, ring], points[2, ring], out[i, ring]
            for k in range(len(x)):
                target[k] = a[k] * x[k] + b[k] * y[k] + c[k] * z[k] + d[k]
    return out


@kernel
def _by_point(points: Array, ticks: Array, poses: Array) -> Array:
    """Transform the points with the pose of each one's own tick."""
    out = np.empty(points.shape, np.float32)
    for row in range(points.shape[1]):
        for k in range(points.shape[2]):
            x, y, z, tick = points[0, row, k], points[1, row, k], points[2, row, k], ticks[row, k]
            for i in range(3):
                turned = poses[4 * i, tick] * x + poses[4 * i + 1, tick] * y
                out[i, row, k] = turned + poses[4 * i + 2, tick] * z + poses[4 * i + 3, tick]
    return out


def deskew(image: RangeImage, steps: Array, frames: Frames) -> Array:
    """Points (3, rows, columns) in the local frame. `steps` run backwards from time zero."""
    poses = _tick_poses(steps, image.tick_s, frames)
    if len(image.ticks):
        return _by_point(image.points_lidar, image.ticks, poses)
    return _by_column(image.points_lidar, poses)
