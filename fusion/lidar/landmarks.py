"""Planes as landmarks: association, and the measurement that an observed plane makes.

A landmark is the surface (n + a u + b v) . (p - anchor) + d = 0, with the anchor and the axes
u, v, n fixed where it was first seen, and d, a, b in the filter. To first order that is the
paper's foothold (7) taken from the anchor, without its singularity at zero distance.
"""

import math
from typing import NamedTuple

import numpy as np

from fusion.arrays import Array
from fusion.jit import kernel
from fusion.screening import Rows
from fusion.states import ATTITUDE, IMU_DELAY, LIDAR_ANGLES, LIDAR_DELAY, LIDAR_LEVER, VELOCITY

LANDMARK = np.dtype(
    [
        ("anchor_ecef", "f8", 3),
        ("axes_ecef", "f8", (3, 3)),
        ("low_m", "f8", 2),
        ("high_m", "f8", 2),
        ("value", "f8", 3),  # d, a, b
        ("covariance", "f8", (3, 3)),  # filled in when it leaves the filter
        ("scatter", "f8"),  # mean square of its residuals, in sigmas
        ("wander", "f8", 3),  # variance that each value gains for a metre driven
        ("movable", "?"),  # the size of a vehicle
        ("slots", "i8", 3),
        ("tile", "i8"),
        ("seen_ns", "i8"),
        ("hits", "i8"),
        ("misses", "i8"),
        ("name", "i8"),
    ],
    align=True,
)
_LEAST_ALIGNMENT = math.cos(math.radians(5))  # turned further, it is another surface
_OVERLAP_M = 1.0  # a wider gap between extents may be between two buildings
# The floor of (42): errors of range and beam direction that a whole plane shares.
_RANGE_FLOOR_M, _ANGLE_FLOOR_RAD = 0.005, 2e-4
_ROAD_TILT_FLOOR_RAD = 3e-3  # each view of a cambered tile has a slope of its own
_LEAST_SPREAD_M2 = 1e-4  # no LiDAR's ranges are better, however thin one fit looks
_SCATTER_WEIGHT = 8.0  # an uneven surface errs alike for about this many scans
_VIEW_M = 20.0  # driven, after which another part of a rough surface is what is seen
_V, _A, _L, _P = VELOCITY.start, ATTITUDE.start, LIDAR_ANGLES.start, LIDAR_LEVER.start


class Viewpoint(NamedTuple):
    """The estimate with which a scan's planes were placed."""

    state: Array  # the core
    ecef_from_body: Array
    rate_ecef: Array
    sensor_ecef: Array


def to_ecef(planes: Array, local_from_ecef: Array, sensor_ecef: Array) -> None:
    planes["centroid"] = planes["centroid"] @ local_from_ecef + sensor_ecef
    planes["axes"] = (planes["axes"].reshape(-1, 3) @ local_from_ecef).reshape(-1, 3, 3)


@kernel
def _relate(planes: Array, k: int, landmarks: Array, m: int, out: Array) -> None:
    """In the landmark's axes: the plane's centroid, its own axes, and its extent (rows 4, 5)."""
    plane, landmark = planes[k], landmarks[m]
    for i in range(3):
        for row in range(4):
            out[row, i] = 0.0
        for j in range(3):
            axis = landmark["axes_ecef"][i, j]
            out[0, i] += axis * (plane["centroid"][j] - landmark["anchor_ecef"][j])
            for row in range(3):
                out[1 + row, i] += axis * plane["axes"][row, j]
        out[4, i] = out[5, i] = out[0, i]
        for a in range(2):
            low, high = out[1 + a, i] * plane["low_m"][a], out[1 + a, i] * plane["high_m"][a]
            out[4, i] += min(low, high)
            out[5, i] += max(low, high)


@kernel
def associate(planes: Array, landmarks: Array, reach_m: float) -> Array:
    """For each plane, the nearest landmark that it faces like and overlaps; -1 for none.

    A landmark takes one plane only: two would often be neighbouring, nearly coplanar facades.
    """
    match, seen = np.empty(len(planes), np.int64), np.empty((6, 3))
    pairs, distances = np.empty((4 * len(planes), 2), np.int64), np.empty(4 * len(planes))
    count = 0
    for k in range(len(planes)):
        match[k] = -1
        for m in range(len(landmarks)):
            landmark = landmarks[m]
            if landmark["tile"] != planes[k]["tile"]:
                continue
            _relate(planes, k, landmarks, m, seen)
            value, fits = landmark["value"], seen[3, 2] > _LEAST_ALIGNMENT
            for a in range(2):
                fits = fits and seen[4, a] < landmark["high_m"][a] + _OVERLAP_M
                fits = fits and seen[5, a] > landmark["low_m"][a] - _OVERLAP_M
            distance = abs(seen[0, 2] + value[0] + value[1] * seen[0, 0] + value[2] * seen[0, 1])
            if fits and distance < reach_m and count < len(pairs):
                for a in range(2):  # and how far the two are from being parallel
                    distance += abs(seen[3, a] - value[1 + a]) * _OVERLAP_M
                pairs[count, 0], pairs[count, 1], distances[count] = k, m, distance
                count += 1
    while True:
        best = -1
        for i in range(count):
            if distances[i] < np.inf and (best < 0 or distances[i] < distances[best]):
                best = i
        if best < 0:
            return match
        match[pairs[best, 0]] = pairs[best, 1]
        for i in range(count):
            if pairs[i, 0] == pairs[best, 0] or pairs[i, 1] == pairs[best, 1]:
                distances[i] = np.inf


@kernel
def note_sightings(
    planes: Array, match: Array, misfit: Array, landmarks: Array, time_ns: int
) -> None:
    """`misfit` is in sigmas, and NaN for a plane that failed its gate."""
    seen = np.empty((6, 3))
    for k in range(len(planes)):
        landmark = landmarks[match[k]]
        if math.isnan(misfit[k]):
            landmark["misses"] += 1
            continue
        _relate(planes, k, landmarks, match[k], seen)
        landmark["seen_ns"], landmark["misses"] = time_ns, max(landmark["misses"] - 1, 0)
        landmark["hits"] += 1
        for part in range(3):
            lever_m2 = planes[k]["spread_m2"][part - 1] if part else 1.0
            wander = max(planes[k]["rough_m2"], 0.0) / lever_m2 / _VIEW_M
            landmark["wander"][part] += (wander - landmark["wander"][part]) / min(
                landmark["hits"], 5
            )
        inflation = max(1.0, _SCATTER_WEIGHT * landmark["scatter"])
        landmark["scatter"] += 0.1 * (misfit[k] ** 2 * inflation - landmark["scatter"])
        for a in range(2):
            landmark["low_m"][a] = min(landmark["low_m"][a], seen[4, a])
            landmark["high_m"][a] = max(landmark["high_m"][a], seen[5, a])


@kernel
def _fill(
    planes: Array, match: Array, landmarks: Array, viewpoint: Viewpoint, out: tuple[Array, ...]
) -> None:
    state, ecef_from_body, rate_ecef, sensor_ecef = viewpoint
    innovation, variance, core, slots, weights = out
    seen, normal, arm = np.empty((6, 3)), np.empty(3), np.empty((2, 3))
    for k in range(len(planes)):
        plane, landmark = planes[k], landmarks[match[k]]
        _relate(planes, k, landmarks, match[k], seen)
        value, axes, range2 = landmark["value"], landmark["axes_ecef"], 0.0
        for i in range(3):
            # The first estimate: were it to move with the slopes, a plane would seem to tell its own place.
            normal[i] = axes[2, i]
            range2 += (plane["centroid"][i] - sensor_ecef[i]) ** 2
        noise_m2 = max(plane["spread_m2"][2], _LEAST_SPREAD_M2) / plane["points"]
        noise_m2 += _RANGE_FLOOR_M**2 + _ANGLE_FLOOR_RAD**2 * range2
        noise_m2 *= max(1.0, _SCATTER_WEIGHT * landmark["scatter"])
        for part in range(3):  # the offset at the centroid, then the slope along each axis
            row = 3 * k + part
            innovation[row] = -(seen[part, 2] + value[1] * seen[part, 0] + value[2] * seen[part, 1])
            weights[row, 1], weights[row, 2] = seen[part, 0], seen[part, 1]
            for i in range(3):
                slots[row, i] = landmark["slots"][i]
                if part == 0:
                    arm[0, i] = plane["centroid"][i] - state[i]
                    arm[1, i] = plane["centroid"][i] - sensor_ecef[i]
                else:
                    arm[0, i] = arm[1, i] = plane["axes"][part - 1, i]
            late = 0.0
            for i in range(3):
                j, m = (i + 1) % 3, (i + 2) % 3
                core[row, _A + i] = arm[0, j] * normal[m] - arm[0, m] * normal[j]
                late += core[row, _A + i] * rate_ecef[i]
                for c in range(3):
                    turn = arm[1, j] * normal[m] - arm[1, m] * normal[j]
                    core[row, _L + c] += turn * ecef_from_body[i, c]
                if part == 0:
                    core[row, i], core[row, _V + i] = normal[i], normal[i] * plane["time_s"]
                    late += normal[i] * state[_V + i]
                    for c in range(3):
                        core[row, _P + c] += normal[i] * ecef_from_body[i, c]
            core[row, IMU_DELAY], core[row, LIDAR_DELAY] = late, -late
            if part == 0:
                innovation[row] -= value[0]
                weights[row, 0], variance[row] = 1.0, noise_m2
            else:
                variance[row] = noise_m2 / plane["spread_m2"][part - 1] + _ANGLE_FLOOR_RAD**2
                variance[row] += _ROAD_TILT_FLOOR_RAD**2 if plane["tile"] else 0.0


def plane_rows(
    planes: Array, match: Array, landmarks: Array, viewpoint: Viewpoint, slots: int = 3
) -> Rows:
    """Three rows a plane, which hold all that its points say about the landmark `match` names."""
    rows = Rows.zeros(3 * len(planes), slots)
    out = rows.innovation, rows.variance, rows.core, rows.slots, rows.weights
    _fill(planes, match, landmarks, viewpoint, out)
    return rows


def as_landmarks(planes: Array, time_ns: int) -> Array:
    """Landmarks that lie exactly in these planes, which are in ECEF."""
    out = np.zeros(len(planes), LANDMARK)
    out["anchor_ecef"], out["axes_ecef"], out["seen_ns"] = (
        planes["centroid"],
        planes["axes"],
        time_ns,
    )
    for name in ("low_m", "high_m", "tile"):
        out[name] = planes[name]
    return out
