"""Features as landmarks: data association, and the measurement model.

A plane is the surface (n + a u + b v) . (p - anchor) + d = 0. The anchor and the axes u, v and n
are fixed where it was first seen, and d, a and b are filter states. To first order this is the
paper's foothold (7) taken from the anchor, without its singularity at zero distance.

A pole or an edge is the vertical line on which n . (p - anchor) + d and u . (p - anchor) + a are
both zero.
"""

import math
from typing import NamedTuple

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import kernel, shared
from planefix.fusion.filter.innovations import MeasurementModel, empty_model
from planefix.fusion.filter.states import (
    ATTITUDE,
    IMU_DELAY,
    LIDAR_ANGLES,
    LIDAR_DELAY,
    LIDAR_LEVER,
    VELOCITY,
)
from planefix.fusion.sensors.lidar.planes import is_plane, is_vertical
from planefix.fusion.sensors.lidar.verticals import POLE

LANDMARK = np.dtype(
    [
        ("anchor_ecef", "f8", 3),
        ("axes_ecef", "f8", (3, 3)),
        ("low_m", "f8", 2),
        ("high_m", "f8", 2),
        ("value", "f8", 3),  # d, a, b
        ("covariance", "f8", (3, 3)),  # filled in when it leaves the filter
        ("scatter", "f8"),  # mean square of its residuals, in sigmas
        ("walk_per_m", "f8", 3),  # variance that each value gains for a metre driven
        ("creep_m2ps", "f8"),  # and that its offset gains in a second
        ("trend", "f8"),  # running mean of its residuals, in sigmas
        ("movable", "?"),  # the size of a vehicle, or of a person
        ("slots", "i8", 3),
        ("kind", "i8"),
        ("seen_ns", "i8"),
        ("hits", "i8"),
        ("misses", "i8"),
        ("name", "i8"),
    ],
    align=True,
)
_LEAST_ALIGNMENT = math.cos(math.radians(5))  # turned further, it is another surface
_EDGE_ALIGNMENT = math.cos(math.radians(25))  # a short face gives a rough direction
_GAIN = 0.1  # of a landmark's running means: about a second of scans
ASSOCIATION_M = 0.25  # further off, a plane is the next facade
_OVERLAP_M = 1.0  # a wider gap between extents may be between two buildings
_RANGE_FLOOR_M = 0.005  # the floor of (42): the range error that all of a plane's points share
_ANGLE_FLOOR_RAD = 2e-4  # likewise for the beams' direction
_ROAD_TILT_FLOOR_RAD = 3e-3  # each view of a cambered tile has a slope of its own
_LEAST_SPREAD_M2 = 1e-4  # no LiDAR's ranges are better, however thin one fit looks
_SCATTER_WEIGHT = 8.0  # an uneven surface errs alike for about this many scans
_VIEW_M = 20.0  # driven, after which another part of a rough surface is what is seen
_NEAR_M = 10.0  # on a low object nearer than this, the beams sweep a small part that soon changes
_V, _A, _L, _P = VELOCITY.start, ATTITUDE.start, LIDAR_ANGLES.start, LIDAR_LEVER.start


class Viewpoint(NamedTuple):
    """The estimate with which a scan's planes were placed."""

    state: Array  # the core
    ecef_from_body: Array
    rate_ecef: Array
    sensor_ecef: Array


@shared
def to_ecef(plane: Array, local_from_ecef: Array, sensor_ecef: Array, out: Array) -> None:
    """Write one feature's centroid and axes into the PLANE row `out`."""
    for i in range(3):
        out["centroid"][i] = sensor_ecef[i]
        for row in range(3):
            out["axes"][row, i] = 0.0
        for j in range(3):
            out["centroid"][i] += plane["centroid"][j] * local_from_ecef[j, i]
            for row in range(3):
                out["axes"][row, i] += plane["axes"][row, j] * local_from_ecef[j, i]


@shared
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


@shared
def offset_from(plane: Array, landmark: Array) -> float:
    """The distance in metres of a feature's centroid from the landmark, along the normal."""
    value, axes = landmark["value"], landmark["axes_ecef"]
    u = v = n = facing_u = facing_n = 0.0
    for i in range(3):
        part, normal = plane["centroid"][i] - landmark["anchor_ecef"][i], plane["axes"][2, i]
        u, v, n = u + part * axes[0, i], v + part * axes[1, i], n + part * axes[2, i]
        facing_u, facing_n = facing_u + normal * axes[0, i], facing_n + normal * axes[2, i]
    if is_vertical(plane):
        return float(facing_n * (n + value[0]) + facing_u * (u + value[1]))
    return float(n + value[0] + value[1] * u + value[2] * v)


@shared
def _distance(seen: Array, landmark: Array, reach_m: float) -> float:
    """The association cost in metres, from `_relate`'s rows. It is infinite if the two cannot
    match.
    """
    value = landmark["value"]
    if is_vertical(landmark):
        distance = math.hypot(seen[0, 2] + value[0], seen[0, 0] + value[1])
        fits = landmark["kind"] == POLE or seen[3, 2] > _EDGE_ALIGNMENT
        return distance if fits and distance < reach_m else np.inf
    distance = abs(seen[0, 2] + value[0] + value[1] * seen[0, 0] + value[2] * seen[0, 1])
    fits = seen[3, 2] > _LEAST_ALIGNMENT and distance < reach_m
    for a in range(2):
        fits = fits and seen[4, a] < landmark["high_m"][a] + _OVERLAP_M
        fits = fits and seen[5, a] > landmark["low_m"][a] - _OVERLAP_M
        distance += abs(seen[3, a] - value[1 + a]) * _OVERLAP_M  # and how far from parallel
    return distance if fits else np.inf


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
            if landmark["kind"] != planes[k]["kind"]:
                continue
            if abs(offset_from(planes[k], landmark)) > reach_m:
                continue
            _relate(planes, k, landmarks, m, seen)
            distance = _distance(seen, landmark, reach_m)
            if distance < np.inf and count < len(pairs):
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


@shared
def note_observations(
    planes: Array, match: Array, normalised_residual: Array, landmarks: Array, at: tuple[int, Array]
) -> None:
    """Update each matched landmark's extent, counts and noise statistics. `normalised_residual` is
    in sigmas, and NaN for a feature that failed its gate.
    """
    seen, (time_ns, sensor_ecef) = np.empty((6, 3)), at
    for k in range(len(planes)):
        landmark = landmarks[match[k]]
        if math.isnan(normalised_residual[k]):
            landmark["misses"] += 1
            continue
        _relate(planes, k, landmarks, match[k], seen)
        landmark["seen_ns"], landmark["misses"] = time_ns, max(landmark["misses"] - 1, 0)
        landmark["hits"] += 1
        landmark["trend"] += _GAIN * (normalised_residual[k] - landmark["trend"])
        aside_m = 0.0
        for i in range(3):
            aside_m += (sensor_ecef[i] - planes[k]["centroid"][i]) * planes[k]["axes"][2, i]
        view_m = _VIEW_M * (
            min(max(aside_m, 1.0) / _NEAR_M, 1.0) ** 2 if landmark["movable"] else 1.0
        )
        for part in range(3 if is_plane(landmark) else 0):
            lever_m2 = planes[k]["spread_m2"][part - 1] if part else 1.0
            walk_per_m = max(planes[k]["rough_m2"], 0.0) / lever_m2 / view_m
            gain = max(1 / landmark["hits"], 2 * _GAIN)
            landmark["walk_per_m"][part] += gain * (walk_per_m - landmark["walk_per_m"][part])
        inflation = max(1.0, _SCATTER_WEIGHT * landmark["scatter"])
        landmark["scatter"] += _GAIN * (
            normalised_residual[k] ** 2 * inflation - landmark["scatter"]
        )
        for a in range(2):
            landmark["low_m"][a] = min(landmark["low_m"][a], seen[4, a])
            landmark["high_m"][a] = max(landmark["high_m"][a], seen[5, a])


@shared
def _core_row(plane: Array, axis: int, normal: Array, viewpoint: Viewpoint, row: Array) -> None:
    """Write the Jacobian by the core states of the feature's centroid (`axis` -1), or of one of its
    axes, along `normal`.
    """
    state, ecef_from_body, rate_ecef, sensor_ecef = viewpoint
    lever, late = 1.0 if axis < 0 else 0.0, 0.0
    for i in range(3):
        j, m = (i + 1) % 3, (i + 2) % 3
        a = plane["centroid"][j] if axis < 0 else plane["axes"][axis, j]
        b = plane["centroid"][m] if axis < 0 else plane["axes"][axis, m]
        row[_A + i] = (a - lever * state[j]) * normal[m] - (b - lever * state[m]) * normal[j]
        turn = (a - lever * sensor_ecef[j]) * normal[m] - (b - lever * sensor_ecef[m]) * normal[j]
        row[i], row[_V + i] = lever * normal[i], lever * normal[i] * plane["time_s"]
        late += row[_A + i] * rate_ecef[i] + row[i] * state[_V + i]
        for c in range(3):
            row[_L + c] += turn * ecef_from_body[i, c]
            row[_P + c] += row[i] * ecef_from_body[i, c]
    row[IMU_DELAY], row[LIDAR_DELAY] = late, -late


@shared
def offset_variance(plane: Array, sensor_ecef: Array) -> float:
    """The variance in m2 of one observation of a feature, along its normal."""
    if is_vertical(plane):
        return float(plane["spread_m2"][2])
    range2 = 0.0
    for i in range(3):
        range2 += (plane["centroid"][i] - sensor_ecef[i]) ** 2
    noise_m2 = max(plane["spread_m2"][2], _LEAST_SPREAD_M2) / plane["points"]
    return float(noise_m2 + _RANGE_FLOOR_M**2 + _ANGLE_FLOOR_RAD**2 * range2)


@kernel
def landmark_model(
    planes: Array, match: Array, landmarks: Array, viewpoint: Viewpoint, extra: int
) -> MeasurementModel:
    """Three rows for each feature, against the landmark that `match` names. Each has room for `extra`
    states after the landmark's three.

    For a plane they are its centroid's distance from the landmark and its two slopes, all observed
    as zero. For a pole or an edge they are its two horizontal offsets and an empty row.
    """
    model = empty_model(3 * len(planes), 3 + extra)
    innovation, variance, core, slots, weights, _ = model
    seen = np.empty((6, 3))
    for k in range(len(planes)):
        plane, landmark, first = planes[k], landmarks[match[k]], 3 * k
        _relate(planes, k, landmarks, match[k], seen)
        value, inflation = landmark["value"], max(1.0, _SCATTER_WEIGHT * landmark["scatter"])
        noise_m2 = offset_variance(plane, viewpoint.sensor_ecef) * inflation
        for part in range(3):
            variance[first + part] = noise_m2
            for i in range(3):
                slots[first + part, i] = landmark["slots"][i]
        if is_vertical(plane):  # its place along its normal and across; the third row is empty
            for row, axis in ((first, 2), (first + 1, 0)):
                normal, across = seen[1 + axis, 2], seen[1 + axis, 0]
                innovation[row] = -normal * (seen[0, 2] + value[0]) - across * (
                    seen[0, 0] + value[1]
                )
                weights[row, 0], weights[row, 1] = normal, across
                variance[row] = plane["spread_m2"][axis] * inflation
                _core_row(plane, -1, plane["axes"][axis], viewpoint, core[row])
            continue
        for part in range(3):  # the offset at the centroid, then the slope along each axis
            row = first + part
            innovation[row] = -(seen[part, 2] + value[1] * seen[part, 0] + value[2] * seen[part, 1])
            weights[row, 1], weights[row, 2] = seen[part, 0], seen[part, 1]
            # The first-estimate Jacobian: with the current normal, a plane would seem to observe
            # its own position.
            _core_row(plane, part - 1, landmark["axes_ecef"][2], viewpoint, core[row])
            if part == 0:
                innovation[row] -= value[0]
                weights[row, 0] = 1.0
            else:
                variance[row] = noise_m2 / plane["spread_m2"][part - 1] + _ANGLE_FLOOR_RAD**2
                variance[row] += _ROAD_TILT_FLOOR_RAD**2 if plane["kind"] else 0.0
    return model


@shared
def place_landmark(plane: Array, time_ns: int, landmark: Array) -> None:
    """Set a landmark's anchor, axes and extent from a feature."""
    landmark["seen_ns"], landmark["kind"] = time_ns, plane["kind"]
    for i in range(3):
        landmark["anchor_ecef"][i] = plane["centroid"][i]
        landmark["low_m"][i % 2] = plane["low_m"][i % 2]
        landmark["high_m"][i % 2] = plane["high_m"][i % 2]
        for j in range(3):
            landmark["axes_ecef"][i, j] = plane["axes"][i, j]


@kernel
def as_landmarks(planes: Array, time_ns: int) -> Array:
    """Landmarks that lie exactly in these planes, which are in ECEF."""
    out = np.zeros(len(planes), LANDMARK)
    for k in range(len(planes)):
        place_landmark(planes[k], time_ns, out[k])
    return out
