"""Rotations as the config writes them."""

import math

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import from_rpy, rotation, to_rpy

_UPRIGHT = np.array([0.0, 0.0, 1.0])


def matrix(rpy_deg: tuple[float, float, float]) -> Array:
    return from_rpy(*np.radians(rpy_deg))


def degrees(turn: Array, near_deg: tuple[float, float, float] = (0, 0, 0)) -> list[float]:
    """Roll, pitch and yaw, each within a half turn of `near_deg`."""
    rpy = to_rpy(turn)
    if math.hypot(turn[2, 1], turn[2, 2]) < 1e-9:  # at a pitch of 90 degrees, roll and yaw are one
        rpy = 0.0, rpy[1], math.atan2(-turn[0, 1], turn[1, 1])
    found = near_deg - (near_deg - np.degrees(rpy) + 180) % 360 + 180
    return [round(angle, 3) for angle in found.tolist()]


def about_up(angle_rad: float) -> Array:
    return rotation(_UPRIGHT * angle_rad)


def levelling(up: Array) -> Array:
    """The least rotation that takes this direction to z."""
    axis = np.cross(up, _UPRIGHT)
    size = float(np.linalg.norm(axis))
    return rotation(math.atan2(size, up[2]) * (axis / size if size > 1e-9 else np.eye(3)[0]))


def between_rad(one: Array, other: Array) -> float:
    return math.acos(min(max((np.trace(one.T @ other) - 1) / 2, -1), 1))


def squared(turn: Array, within_rad: float) -> Array:
    """The nearest rotation made of quarter turns, if it is that near."""
    square = np.rint(turn) + 0.0
    valid = np.array_equal(square.T @ square, np.eye(3))
    return square if valid and between_rad(square, turn) < within_rad else turn


def sigmas_deg(turn: Array, covariance_vehicle: Array) -> Array:
    """Of roll, pitch and yaw, whose rates turn the sensor about these axes of the vehicle."""
    yaw = to_rpy(turn)[2]
    axes = np.column_stack([turn[:, 0], [-math.sin(yaw), math.cos(yaw), 0], _UPRIGHT])
    to_angles = np.linalg.pinv(axes)
    return np.asarray(np.degrees(np.sqrt(np.diag(to_angles @ covariance_vehicle @ to_angles.T))))
