"""Equations (7) and (39) to (53) of Li, Liu, Cui and Lu, Remote Sens. 2021, 13, 2013.

The Jacobians are derived anew, since the paper misprints some. Positions are measured from
whatever origin the caller picks: the Earth's centre as in the paper, or a nearby anchor.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import skew

# The paper's Table 1: horizontal and vertical angle of six normals, degrees
TABLE_1 = ((36, -5), (130, -3), (222, 3), (321, 1), (45, -45), (10, -85))

_ATTITUDE_RAD = math.radians(0.05)  # the attitude's sigma in the paper's section 6
_RANGE_M = 0.02  # the LiDAR's range sigma there
_ANGLE_RAD = math.radians(0.005)  # and its angle sigma


class Sigmas(NamedTuple):
    """Code and phase are those of (54), for a single difference."""

    code_m: float
    phase_m: float
    plane_m: float


def direction(alpha: float, beta: float) -> Array:
    return np.array(
        [math.sin(alpha) * math.cos(beta), math.cos(alpha) * math.cos(beta), math.sin(beta)]
    )


def observe(foothold: Array, position: Array, global_from_lidar: Array) -> Array:
    """(7): the plane's foothold as the LiDAR sees it."""
    return np.asarray(
        global_from_lidar.T @ foothold * (1 - position @ foothold / (foothold @ foothold))
    )


def register(seen: Array, position: Array, global_from_lidar: Array) -> Array:
    """(39): the plane's foothold from the origin."""
    turned = global_from_lidar @ seen
    return np.asarray(turned * (1 + position @ turned / (seen @ seen)))


def _foothold_jacobian(foothold: Array, position: Array) -> Array:
    """Of p (1 + r.p / p.p) by p."""
    square, along = foothold @ foothold, position @ foothold
    outer = np.outer(foothold, position / square - 2 * along * foothold / square**2)
    return np.asarray((1 + along / square) * np.eye(3) + outer)


def register_jacobians(
    seen: Array, position: Array, global_from_lidar: Array
) -> tuple[Array, Array, Array]:
    """C1, C2 and C3 of (40): by position, by attitude (dC = C [dPsi]x), and by the observation."""
    turned = global_from_lidar @ seen
    by_seen = _foothold_jacobian(turned, position) @ global_from_lidar
    return np.outer(turned, turned) / (seen @ seen), -by_seen @ skew(seen), by_seen


def observe_jacobian(foothold: Array, position: Array, global_from_lidar: Array) -> Array:
    """B of (41)."""
    return np.asarray(global_from_lidar.T @ _foothold_jacobian(foothold, -position))


def internal_covariance(seen: Array, range_sigma_m: float, angle_sigma_rad: float) -> Array:
    """(42)."""
    distance = float(np.linalg.norm(seen))
    alpha, beta = math.atan2(seen[0], seen[1]), math.asin(seen[2] / distance)
    by_angles = distance * np.column_stack(
        [math.cos(beta) * direction(alpha + math.pi / 2, 0), direction(alpha, beta + math.pi / 2)]
    )
    return np.asarray(
        np.outer(seen, seen) * (range_sigma_m / distance) ** 2
        + angle_sigma_rad**2 * by_angles @ by_angles.T
    )


def plane_covariances(
    seen: Array,
    position: Array,
    global_from_lidar: Array,
    position_sigma_m: float,
) -> tuple[Array, Array]:
    """(40) and (41): of the registered plane, and of a later observation from the same place."""
    internal = internal_covariance(seen, _RANGE_M, _ANGLE_RAD)
    c1, c2, c3 = register_jacobians(seen, position, global_from_lidar)
    # Kept as a square root: from the Earth's centre, the terms of (41) cancel to ten digits.
    values, vectors = np.linalg.eigh(internal)
    root = np.hstack(
        [position_sigma_m * c1, _ATTITUDE_RAD * c2, c3 @ vectors * np.sqrt(np.abs(values))]
    )
    later = (
        observe_jacobian(register(seen, position, global_from_lidar), position, global_from_lidar)
        @ root
    )
    return root @ root.T, internal + later @ later.T


def adop_cycles(covariance_cycles2: Array) -> float:
    """(45)."""
    return math.exp(np.linalg.slogdet(covariance_cycles2)[1] / (2 * len(covariance_cycles2)))


def success_rate(covariance_cycles2: Array) -> float:
    """(44)."""
    return math.erf(1 / (2 * math.sqrt(2) * adop_cycles(covariance_cycles2))) ** len(
        covariance_cycles2
    )


@dataclass(frozen=True)
class Bounds:
    ambiguities_cycles2: Array  # (47), (48)
    float_position_m2: Array  # (50), (52)
    fixed_position_m2: Array  # (51), (53)


def single_epoch_bounds(
    sights: Array,
    normals: Array,
    sigmas: Sigmas,
    wavelength_m: float,
) -> Bounds:
    """Cramer-Rao bounds for unit vectors (n, 3) to satellites and planes, with z up.

    The first satellite is the reference.
    """
    code_sigma_m, phase_sigma_m, plane_sigma_m = sigmas
    difference = np.eye(len(sights))[1:] - np.eye(len(sights))[0]
    shape, geometry = difference * (1 + sights[:, 2] ** -2) @ difference.T, -difference @ sights
    satellites = geometry.T @ np.linalg.solve(shape, geometry)
    planes = normals.T @ normals / plane_sigma_m**2
    floating = np.linalg.inv(satellites / code_sigma_m**2 + planes)
    fixed = np.linalg.inv(satellites * (code_sigma_m**-2 + phase_sigma_m**-2) + planes)
    return Bounds(
        (phase_sigma_m**2 * shape + geometry @ floating @ geometry.T) / wavelength_m**2,
        floating,
        fixed,
    )
