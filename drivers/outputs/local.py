"""A pose in the terms that autopilots use: latitude, longitude, sea level, north and east."""

import math
from dataclasses import dataclass

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import ecef_from_enu, geodetic
from planefix.fusion.common.signals import satellite_of
from planefix.fusion.predictor import Pose
from planefix.fusion.solution import Solution, Status


@dataclass(frozen=True, slots=True)
class LocalPose:
    latitude_deg: float
    longitude_deg: float
    height_m: float  # ellipsoidal
    velocity_enu: tuple[float, ...]
    covariance_enu: Array
    heading_deg: float | None  # of the nose, clockwise from north


def to_local(
    position_ecef: Array, velocity_ecef: Array, covariance_ecef: Array, ecef_from_body: Array | None
) -> LocalPose:
    latitude, longitude, height_m = geodetic(position_ecef)
    axes, heading_deg = ecef_from_enu(position_ecef), None
    if ecef_from_body is not None:
        east, north, _ = ecef_from_body[:, 0].dot(axes).tolist()
        heading_deg = math.degrees(math.atan2(east, north)) % 360
    return LocalPose(
        math.degrees(latitude),
        math.degrees(longitude),
        height_m,
        tuple(velocity_ecef.dot(axes).tolist()),
        axes.T.dot(covariance_ecef).dot(axes),
        heading_deg,
    )


def usable(pose: Pose, coasting_limit_m: float) -> LocalPose | None:
    """None when there is nothing that an autopilot should steer by."""
    adrift = pose.status == Status.COASTING and not pose.error_bound_m <= coasting_limit_m
    if pose.status == Status.NONE or adrift:
        return None
    return to_local(
        pose.position_ecef, pose.velocity_ecef, pose.position_covariance, pose.ecef_from_body
    )


def roll_and_pitch_deg(
    position_ecef: Array, ecef_from_vehicle: Array | None
) -> tuple[float, float]:
    """Positive with the right side down, and with the nose up. Both are NaN without an attitude."""
    if ecef_from_vehicle is None:
        return math.nan, math.nan
    forward, left, up = (ecef_from_enu(position_ecef)[:, 2] @ ecef_from_vehicle).tolist()
    return math.degrees(math.atan2(left, up)), math.degrees(
        math.atan2(forward, math.hypot(left, up))
    )


def attitude_sigmas_deg(solution: Solution) -> tuple[float, ...]:
    """Of roll, pitch and heading: the turns about the level forward axis, the level left one, and up."""
    if solution.ecef_from_body is None or solution.kinematics is None:
        return (math.nan,) * 3
    up = ecef_from_enu(solution.position_ecef)[:, 2]
    left = np.cross(up, solution.ecef_from_body[:, 0])
    axes = np.array([np.cross(left, up), left, up * np.linalg.norm(left)]) / np.linalg.norm(left)
    variances = (axes @ solution.kinematics.attitude_covariance @ axes.T).diagonal()
    return tuple(np.degrees(np.sqrt(variances)).tolist())


def dilutions(solution: Solution) -> tuple[float, float]:
    """HDOP and PDOP, with one receiver clock."""
    sky = solution.diagnostics.sky
    if sky is None or solution.diagnostics.satellites < 4:
        return math.nan, math.nan
    first = np.unique(satellite_of(sky["key"]), return_index=True)[1]
    up, around = sky["elevation"][first], sky["azimuth"][first]
    design = np.array(
        [np.cos(up) * np.sin(around), np.cos(up) * np.cos(around), np.sin(up), np.ones(len(up))]
    )
    variances = np.linalg.inv(design @ design.T + 1e-9 * np.eye(4)).diagonal()
    return math.sqrt(variances[:2].sum()), math.sqrt(variances[:3].sum())
