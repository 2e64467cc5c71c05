"""Kerbs: each low ring climbs one at some place, and those places lie in a line.

A kerb is described as an upright plane with next to no height, so its own lean counts for nothing.
"""

import math

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import kernel, shared
from planefix.fusion.sensors.lidar.cells import CELL_COLUMNS, COUNT, TICK, X, Y, Z

HEIGHT_M2 = 0.01**2  # the vertical spread that a kerb is given
_BELOW_M = -0.8  # only cells this far below the sensor can be a kerb
_FURTHEST_M = 25.0  # further off, a ring crosses a kerb between two points
_LEVEL_M = 0.015  # from one cell to the next on a road
_LOWEST_M = 0.07  # a lower step is the road's unevenness
_HIGHEST_M = 0.25  # a higher step is not a kerb
_LONGEST_CELLS = 10  # a longer rise is a ramp
_FACE_SHARE = 0.3  # of the step's height, either side of its middle, is the kerb's face
_MOST_CROSSINGS = 64  # bounds the search, which is cubic in them
_LEAST_CROSSINGS = 5  # fewer line up by chance
_ON_LINE_M = 0.04  # the inlier distance: about two sigmas of range
_SHORTEST_M = 2.0  # a shorter line has no reliable direction
_LONGEST_M = 14.0  # no kerb is straight for longer
_ROUGH_M2 = 0.06**2  # of real kerbs, with their grass, drains and bends
_NEAREST_M = 1.0  # a line that passes closer to the sensor is not beside the vehicle
_EVEN_SHARE = 0.25  # of the length, on each side of the mean; a cluster and one far point fail this


@shared
def _on_face(
    points: Array,
    ring: int,
    columns: tuple[int, int],
    heights: tuple[float, float],
    crossing: Array,
) -> bool:
    """Put the mean of the ring's points that are half way up into `crossing`."""
    middle, reach = (heights[0] + heights[1]) / 2, _FACE_SHARE * abs(heights[1] - heights[0])
    count, x, y = 0, 0.0, 0.0
    for k in range(columns[0], columns[1]):
        if abs(points[2, ring, k] - middle) < reach:
            count, x, y = count + 1, x + points[0, ring, k], y + points[1, ring, k]
    crossing[0], crossing[1], crossing[2] = x / max(count, 1), y / max(count, 1), middle
    return count > 0


@shared
def _find_crossings(cells: Array, width: int, points: Array) -> Array:
    """Rows of x, y, z and tick: where a ring goes from one level to another a kerb's height away."""
    crossings, count = np.empty((_MOST_CROSSINGS, 4)), 0
    rings = len(cells) // width
    for ring in range(0, rings, 1 + rings // 48):
        level = before = -1  # the last cell that was level with the one before it; the last cell
        for i in range(ring * width, (ring + 1) * width):
            if cells[i, COUNT] == 0:
                continue
            if cells[i, Z] > _BELOW_M or cells[i, X] ** 2 + cells[i, Y] ** 2 > _FURTHEST_M**2:
                level = before = -1
                continue
            if i == before + 1 and before >= 0 and abs(cells[i, Z] - cells[before, Z]) < _LEVEL_M:
                if level >= 0 and before - level <= _LONGEST_CELLS and count < _MOST_CROSSINGS:
                    heights = cells[level, Z], cells[before, Z]
                    columns = level % width * CELL_COLUMNS, i % width * CELL_COLUMNS
                    if _LOWEST_M < abs(heights[1] - heights[0]) < _HIGHEST_M:
                        crossings[count, 3] = cells[level, TICK]
                        count += _on_face(points, ring, columns, heights, crossings[count])
                level = i
            before = i
    return crossings[:count]


@shared
def _in_line(crossings: Array, taken: Array, i: int, j: int, members: Array) -> int:
    """Put the crossings that are not `taken` and lie on the segment from `i` to `j` into `members`, and count them."""
    u, v = crossings[j, 0] - crossings[i, 0], crossings[j, 1] - crossings[i, 1]
    length, count = math.hypot(u, v), 0
    for k in range(len(crossings) if _SHORTEST_M < length < _LONGEST_M else 0):
        x, y = crossings[k, 0] - crossings[i, 0], crossings[k, 1] - crossings[i, 1]
        between = -_ON_LINE_M < (x * u + y * v) / length < length + _ON_LINE_M
        if not taken[k] and between and abs(x * v - y * u) < _ON_LINE_M * length:
            members[count] = k
            count += 1
    return count


@shared
def _describe(crossings: Array, members: Array, plane: Array) -> bool:
    """Fit a line to these crossings and write it into `plane`. Gives whether it is usable."""
    n = len(members)
    x = y = z = tick = xx = xy = yy = 0.0
    for k in members:
        x = x + crossings[k, 0] / n
        y = y + crossings[k, 1] / n
        z = z + crossings[k, 2] / n
        tick = tick + crossings[k, 3] / n
    for k in members:
        a, b = crossings[k, 0] - x, crossings[k, 1] - y
        xx, xy, yy = xx + a * a / n, xy + a * b / n, yy + b * b / n
    angle, half = math.atan2(2 * xy, xx - yy) / 2, math.hypot((xx - yy) / 2, xy)
    u, v = math.cos(angle), math.sin(angle)
    aside = y * u - x * v
    facing, axes, spread = -math.copysign(1.0, aside), plane["axes"], plane["spread_m2"]
    axes[0, 0], axes[0, 1], axes[1, 2], axes[2, 0], axes[2, 1] = u, v, 1.0, -v * facing, u * facing
    plane["rough_m2"] = ((xx + yy) / 2 - half) * n / (n - 2) + _ROUGH_M2
    spread[0], spread[1], spread[2] = (xx + yy) / 2 + half, HEIGHT_M2, plane["rough_m2"]
    plane["centroid"][0], plane["centroid"][1], plane["centroid"][2] = x, y, z
    plane["points"], plane["top_m"], plane["tick"] = n, z, tick
    plane["low_m"][0] = plane["high_m"][0] = 0.0
    for k in members:
        along = (crossings[k, 0] - x) * u + (crossings[k, 1] - y) * v
        plane["low_m"][0], plane["high_m"][0] = (
            min(plane["low_m"][0], along),
            max(plane["high_m"][0], along),
        )
    balance = min(-plane["low_m"][0], plane["high_m"][0]) / (plane["high_m"][0] - plane["low_m"][0])
    return bool(abs(aside) > _NEAREST_M and balance > _EVEN_SHARE)


@kernel
def find_kerbs(cells: Array, width: int, points: Array, out: Array) -> int:
    """Fill the first of `out`, which are PLANE rows of zeros. Gives how many."""
    crossings = _find_crossings(cells, width, points)
    taken, members, found = (
        np.zeros(len(crossings), np.bool_),
        np.empty(len(crossings), np.int64),
        0,
    )
    while found < len(out):
        best, first, last = _LEAST_CROSSINGS - 1, -1, -1
        for i in range(len(crossings)):
            for j in range(i):
                count = 0 if taken[i] or taken[j] else _in_line(crossings, taken, i, j, members)
                if count > best:
                    best, first, last = count, i, j
        if first < 0:
            break
        count = _in_line(crossings, taken, first, last, members)
        for k in range(count):
            taken[members[k]] = True
        found += _describe(crossings, members[:count], out[found])
    return found
