"""Undo the vehicle's motion during a turn of the LiDAR."""

import numpy as np

from fusion.arrays import Array
from fusion.jit import kernel, vector_kernel


@kernel
def _column_poses(
    steps: Array,
    column_s: Array,
    body_from_lidar: Array,
    lever_body: Array,
    local_from_ecef: Array,
    origin_ecef: Array,
) -> Array:
    """(12, columns): the rows of [rotation | translation], interpolated between IMU steps."""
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
    out, k = np.empty((12, len(column_s)), np.float32), len(steps) - 1
    for column in range(len(column_s)):
        while k > 1 and steps[k - 1]["time_s"] < column_s[column]:
            k -= 1
        early, late = steps[k]["time_s"], steps[k - 1]["time_s"]
        share = (column_s[column] - early) / max(late - early, 1e-9)
        for i in range(12):
            out[i, column] = poses[k, i] + share * (poses[k - 1, i] - poses[k, i])
    return out


@vector_kernel
def _transform(points: Array, poses: Array) -> Array:
    out = np.empty(points.shape, np.float32)
    for i in range(3):
        a, b, c, d = poses[4 * i], poses[4 * i + 1], poses[4 * i + 2], poses[4 * i + 3]
        for ring in range(points.shape[1]):
            x, y, z, target = points[0, ring], points[1, ring], points[2, ring], out[i, ring]
            for k in range(len(x)):
                target[k] = a[k] * x[k] + b[k] * y[k] + c[k] * z[k] + d[k]
    return out


def deskew(
    points_lidar: Array,
    column_s: Array,
    steps: Array,
    body_from_lidar: Array,
    lever_body: Array,
    local_from_ecef: Array,
    origin_ecef: Array,
) -> Array:
    """Points (3, rings, columns) in a local frame. `steps` run backwards from time zero."""
    poses = _column_poses(
        steps, column_s, body_from_lidar, lever_body, local_from_ecef, origin_ecef
    )
    return _transform(points_lidar, poses)
