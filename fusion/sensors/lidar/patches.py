"""A scan's features as patches, the small form in which they are stored, and their association.

A patch of wall or road is a point and a normal, and gives one distance. A pole or an edge is a
vertical line, and gives two: along its normal and across it.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.sensors.lidar.features import ScanFeatures
from planefix.fusion.sensors.lidar.verticals import POLE


class Kind(IntEnum):
    WALL = 0
    ROAD = 1
    POLE = 2
    EDGE = 3


PATCH = np.dtype(
    [
        ("centre", "f8", 3),
        ("normal", "f8", 3),  # towards the side that it is seen from
        ("half_length_m", "f8"),  # horizontally
        ("kind", "i8"),
    ]
)
RANGE_M = 40.0  # further off, a small error of attitude is a large one of position
_ROAD_RANGE_M = 20.0  # the beams meet the road at so low an angle that this is sooner
VEHICLE_HEIGHT_M = 4.6  # whatever is no taller than a bus may be one, or a tram
_UPRIGHT = 0.3  # the largest vertical component of a wall's normal
_LEAST_POINTS = 40  # a smaller plane has no steady normal
_LEAST_RINGS = 2  # an edge on one ring is mostly foliage or relief, and is not seen again
_LEAST_DEPTH_M = 0.3  # nor is one that stands out less from its background
_HALF_LENGTHS_M = 3.0, 8.0  # the least and the most for which a patch stands for its surface
_STOREY_M = 10.0  # a wall may be seen so much higher or lower on another pass
# By kind: the sigma of one distance between two passes, its growth with the distance along the
# surface, and the least cosine between two views' normals.
_SIGMA_M = np.array([0.02, 0.025, 0.04, 0.07])
_SLOPE = np.array([0.004, 0.012, 0.0, 0.0])
_ALIGNMENT = np.array([math.cos(math.radians(5)), math.cos(math.radians(5)), -2.0, 0.85])


def patches_of(features: ScanFeatures, lowest_top_m: float = -math.inf) -> Array:
    """PATCH rows in the level frame, from the sensor. Walls must reach above `lowest_top_m`."""
    planes, verticals = features.level_planes, features.level_verticals
    range_m, road = np.hypot(*planes["centroid"][:, :2].T), planes["kind"] > 0
    wall = ~road & (np.abs(planes["axes"][:, 2, 2]) < _UPRIGHT) & (planes["top_m"] > lowest_top_m)
    wall &= (range_m < RANGE_M) & (planes["points"] >= _LEAST_POINTS)
    planes = planes[wall | (road & (range_m < _ROAD_RANGE_M))]
    steady = (verticals["points"] >= _LEAST_RINGS) & (verticals["depth_m"] >= _LEAST_DEPTH_M)
    verticals = verticals[steady]
    patches = np.zeros(len(planes) + len(verticals), PATCH)
    patches["centre"] = np.concatenate([planes["centroid"], verticals["centroid"]])
    normals = np.concatenate([planes["axes"][:, 2], verticals["axes"][:, 2]])
    away = np.sum(normals * patches["centre"], axis=1) > 0
    patches["normal"] = np.where(away[:, None], -normals, normals)
    level = np.linalg.norm(planes["axes"][:, :2, :2], axis=2)
    extent_m = ((planes["high_m"] - planes["low_m"]) * level).max(axis=1, initial=0.0)
    extent_m[planes["kind"] > 0] = 0.0
    patches["half_length_m"][: len(planes)] = np.clip(extent_m / 2, *_HALF_LENGTHS_M)
    patches["kind"] = np.r_[
        np.where(planes["kind"] > 0, Kind.ROAD, Kind.WALL),
        np.where(verticals["kind"] == POLE, Kind.POLE, Kind.EDGE),
    ]
    return patches


def transformed(patches: Array, rotation: Array, translation: Array | float = 0.0) -> Array:
    """A copy in another frame: p' = R p + t."""
    moved = patches.copy()
    moved["centre"] = patches["centre"] @ rotation.T + translation
    moved["normal"] = patches["normal"] @ rotation.T
    return moved


def is_line(patches: Array) -> Array:
    return np.asarray(patches["kind"] >= Kind.POLE)


def alike(seen: Array, known: Array) -> Array:
    """A mask (n, m) of the pairs that are of one kind and face one way."""
    facing = seen["normal"] @ known["normal"].T > _ALIGNMENT[seen["kind"], None]
    return np.asarray(facing & (seen["kind"][:, None] == known["kind"]))


class Pairs(NamedTuple):
    """Each array is (k,). `seen` and `known` are indices."""

    seen: Array
    known: Array
    offset_m: Array  # from the surface or the line
    along_m: Array  # the distance along a surface
    sigma_m: Array  # of that offset, if the pose and the known patch were exact


def candidates(seen: Array, known: Array, reach_m: float, up: Array) -> Pairs:
    """Every pair that is alike, overlaps, and is offset by less than `reach_m`."""
    first, second = np.nonzero(alike(seen, known))
    apart, normal = seen["centre"][first] - known["centre"][second], known["normal"][second]
    kind, rise_m = seen["kind"][first], apart @ up
    level_m2 = np.maximum(np.einsum("ij,ij->i", apart, apart) - rise_m**2, 0.0)
    across_m = np.abs(np.einsum("ij,ij->i", apart, normal))
    offset_m = np.where(kind >= Kind.POLE, np.sqrt(level_m2), across_m)
    along_m = np.sqrt(np.maximum(level_m2 - (kind != Kind.ROAD) * offset_m**2, 0.0))
    near = (offset_m < reach_m) & (along_m <= known["half_length_m"][second] + 1e-3)
    near &= np.abs(rise_m) < _STOREY_M
    along_m = np.hypot(along_m, rise_m * (kind == Kind.WALL))
    sigma_m = np.hypot(_SIGMA_M[kind], _SLOPE[kind] * along_m)
    return Pairs(first[near], second[near], offset_m[near], along_m[near], sigma_m[near])


def associate(seen: Array, known: Array, reach_m: float, up: Array) -> Pairs:
    """The nearest of `candidates` for each seen patch that has one."""
    pairs = candidates(seen, known, reach_m, up)
    cost = pairs.offset_m / reach_m + pairs.along_m / _STOREY_M
    order = np.lexsort((cost, pairs.seen))
    best = order[np.unique(pairs.seen[order], return_index=True)[1]]
    return Pairs(*(column[best] for column in pairs))


def directions(patches: Array, up: Array) -> tuple[Array, Array]:
    """The index of the patch (m,) and the unit vector (m, 3) of each distance that they give."""
    lines = np.flatnonzero(is_line(patches))
    across = np.cross(up, patches["normal"][lines]).reshape(-1, 3)
    return np.r_[np.arange(len(patches)), lines], np.concatenate([patches["normal"], across])
