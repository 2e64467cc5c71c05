"""Quaternions (x, y, z, w, as ROS orders them) and rigid transforms.

They are tuples, which at this size are several times faster than arrays.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

Vector = Sequence[float]
Quaternion = Sequence[float]
IDENTITY = 0.0, 0.0, 0.0, 1.0


def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


def plus(a: Vector, b: Vector, scale: float = 1.0) -> Vector:
    """a + scale b"""
    return a[0] + scale * b[0], a[1] + scale * b[1], a[2] + scale * b[2]


def scaled(v: Vector, scale: float) -> Vector:
    return scale * v[0], scale * v[1], scale * v[2]


def normalised(q: Quaternion) -> Quaternion:
    size = math.hypot(*q)
    return q[0] / size, q[1] / size, q[2] / size, q[3] / size


def conjugate(q: Quaternion) -> Quaternion:
    return -q[0], -q[1], -q[2], q[3]


def product(p: Quaternion, q: Quaternion) -> Quaternion:
    (a, b, c, d), (x, y, z, w) = p, q
    return (
        d * x + a * w + b * z - c * y,
        d * y + b * w + c * x - a * z,
        d * z + c * w + a * y - b * x,
        d * w - a * x - b * y - c * z,
    )


def rotated(q: Quaternion, v: Vector) -> Vector:
    half = cross(q, v)
    return plus(plus(v, half, 2 * q[3]), cross(q, half), 2.0)


def from_rotation_vector(turn_rad: Vector) -> Quaternion:
    angle = math.hypot(*turn_rad)
    scale = math.sin(angle / 2) / angle if angle else 0.0
    return scale * turn_rad[0], scale * turn_rad[1], scale * turn_rad[2], math.cos(angle / 2)


def to_rotation_vector(q: Quaternion) -> Vector:
    sine = math.hypot(*q[:3])
    scale = math.copysign(2 * math.atan2(sine, abs(q[3])) / sine, q[3]) if sine else 0.0
    return scale * q[0], scale * q[1], scale * q[2]


def from_matrix(rows: Sequence[Vector]) -> Quaternion:
    """By the largest of the four components, which keeps the precision."""
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = rows
    largest = max(xx + yy + zz, xx, yy, zz)
    if largest == xx + yy + zz:
        return normalised((zy - yz, xz - zx, yx - xy, 1 + largest))
    if largest == xx:
        return normalised((1 + xx - yy - zz, xy + yx, xz + zx, zy - yz))
    if largest == yy:
        return normalised((xy + yx, 1 - xx + yy - zz, yz + zy, xz - zx))
    return normalised((xz + zx, yz + zy, 1 - xx - yy + zz, yx - xy))


def to_matrix(q: Quaternion) -> list[Vector]:
    return [rotated(conjugate(q), axis) for axis in ((1, 0, 0), (0, 1, 0), (0, 0, 1))]


class Transform(NamedTuple):
    """The pose of a child frame in its parent."""

    xyz_m: Vector
    rotation: Quaternion = IDENTITY

    def then(self, child: "Transform") -> "Transform":
        xyz_m = plus(self.xyz_m, rotated(self.rotation, child.xyz_m))
        return Transform(xyz_m, product(self.rotation, child.rotation))

    def inverse(self) -> "Transform":
        back = conjugate(self.rotation)
        return Transform(scaled(rotated(back, self.xyz_m), -1.0), back)

    def towards(self, other: "Transform", share: float) -> "Transform":
        turn = to_rotation_vector(product(conjugate(self.rotation), other.rotation))
        return Transform(
            plus(self.xyz_m, plus(other.xyz_m, self.xyz_m, -1.0), share),
            product(self.rotation, from_rotation_vector(scaled(turn, share))),
        )
