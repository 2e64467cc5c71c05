"""Writes the binary pose. docs/formats.md gives the layout."""

import math
import struct
import zlib

from planefix.drivers.outputs.pose_reader import (
    BODY,
    HAS_ATTITUDE,
    HEAD,
    MAGIC,
    MODES,
    PROTECTION,
    SIZES,
    STATUSES,
)
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import to_quaternion
from planefix.fusion.predictor import Pose


def _triangle(matrix: Array) -> tuple[float, ...]:
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = matrix.tolist()
    return xx, xy, xz, yy, yz, zz


def encode(pose: Pose, version: int = 1) -> bytes:
    attitude = pose.ecef_from_body
    data = HEAD.pack(MAGIC, version, SIZES[version]) + BODY.pack(
        pose.time_ns,
        *pose.position_ecef.tolist(),
        *pose.velocity_ecef.tolist(),
        *((math.nan,) * 4 if attitude is None else to_quaternion(attitude)),
        *_triangle(pose.position_covariance),
        *_triangle(pose.velocity_covariance),
        *((math.nan,) * 6 if attitude is None else _triangle(pose.attitude_covariance)),
        pose.error_bound_m,
        STATUSES.index(pose.status.label),
        MODES.index(pose.mode),
        min(pose.satellites, 255),
        0 if attitude is None else HAS_ATTITUDE,
        pose.resets & 0xFFFFFFFF,
    )
    if version > 1:
        data += PROTECTION.pack(pose.protection.horizontal_m, pose.protection.vertical_m)
    return data + struct.pack("<I", zlib.crc32(data))
