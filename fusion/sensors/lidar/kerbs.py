"""Kerbs: each low ring climbs one at some place, and those places lie in a line.

A kerb is described as an upright plane with next to no height, so its own lean counts for nothing.
"""

import math

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import kernel
from planefix.fusion.sensors.lidar.cells import CELL_COLUMNS, COUNT, TICK, X, Y, Z

HEIGHT_M2 = 0.01**2  # the spread that a kerb is given upwards
_BELOW_M, _FURTHEST_M = -0.8, 25.0  # further off, a ring crosses it between two points
_LEVEL_M, _LOWEST_M, _HIGHEST_M = 0.015, 0.07, 0.25  # from cell to cell on a road; and of a kerb
_LONGEST_CELLS, _FACE_SHARE = 10, 0.3  # of a climb; and of its height, either side of the middle
_MOST_MARKS, _LEAST_MARKS, _ON_LINE_M = 64, 5, 0.04  # fewer line up by chance
_SHORTEST_M, _LONGEST_M = 2.0, 14.0  # no kerb is straight for longer
_ROUGH_M2, _NEAREST_M = 0.06**2, 1.0  # of real ones, with their grass, drains and bends
_EVEN_SHARE = 0.25  # a cluster and one far place make a line too, whose mean is nearer one end


@kernel
def _on_face(
    points: Array, ring: int, columns: tuple[int, int], heights: tuple[float, float], mark: Array
) -> bool:
    """Put the mean of the ring's points that are half way up into `mark`."""
    middle, reach = (heights[0] + heights[1]) / 2, _FACE_SHARE * abs(heights[1] - heights[0])
    count, x, y = 0, 0.0, 0.0
    for k in range(columns[0], columns[1]):
        if abs(points[2, ring, k] - middle) < reach:
            count, x, y = count + 1, x + points[0, ring, k], y + points[1, ring, k]
    mark[0], mark[1], mark[2] = x / max(count, 1), y / max(count, 1), middle
    return count > 0


@kernel
def _climbs(cells: Array, width: int, points: Array) -> Array:
    """Rows of x, y, z and tick: where a ring goes from one level to another a kerb's height away."""
    marks, count = np.empty((_MOST_MARKS, 4)), 0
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
                if level >= 0 and before - level <= _LONGEST_CELLS and count < _MOST_MARKS:
                    heights = cells[level, Z], cells[before, Z]
                    columns = level % width * CELL_COLUMNS, i % width * CELL_COLUMNS
                    if _LOWEST_M < abs(heights[1] - heights[0]) < _HIGHEST_M:
                        marks[count, 3] = cells[level, TICK]
                        count += _on_face(points, ring, columns, heights, marks[count])
                level = i
            before = i
    return marks[:count]


@kernel
def _in_line(marks: Array, free: Array, i: int, j: int, members: Array) -> int:
    """The free marks that lie between these two, themselves included."""
    u, v = marks[j, 0] - marks[i, 0], marks[j, 1] - marks[i, 1]
    length, count = math.hypot(u, v), 0
    for k in range(len(marks) if _SHORTEST_M < length < _LONGEST_M else 0):
        x, y = marks[k, 0] - marks[i, 0], marks[k, 1] - marks[i, 1]
        between = -_ON_LINE_M < (x * u + y * v) / length < length + _ON_LINE_M
        if free[k] and between and abs(x * v - y * u) < _ON_LINE_M * length:
            members[count] = k
            count += 1
    return count


@kernel
def _describe(marks: Array, members: Array, plane: Array) -> bool:
    n = len(members)
    x = y = z = tick = xx = xy = yy = 0.0
    for k in members:
        x, y, z, tick = (
            x + marks[k, 0] / n,
            y + marks[k, 1] / n,
            z + marks[k, 2] / n,
            tick + marks[k, 3] / n,
        )
    for k in members:
        a, b = marks[k, 0] - x, marks[k, 1] - y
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
        along = (marks[k, 0] - x) * u + (marks[k, 1] - y) * v
        plane["low_m"][0], plane["high_m"][0] = (
            min(plane["low_m"][0], along),
            max(plane["high_m"][0], along),
        )
    balance = min(-plane["low_m"][0], plane["high_m"][0]) / (plane["high_m"][0] - plane["low_m"][0])
    return bool(abs(aside) > _NEAREST_M and balance > _EVEN_SHARE)


@kernel
def find_kerbs(cells: Array, width: int, points: Array, out: Array) -> int:
    """Fill the first of `out`, which are PLANE rows of zeros. Gives how many."""
    marks = _climbs(cells, width, points)
    free, members, found = np.ones(len(marks), np.bool_), np.empty(len(marks), np.int64), 0
    while found < len(out):
        best, first, last = _LEAST_MARKS - 1, -1, -1
        for i in range(len(marks)):
            for j in range(i):
                count = _in_line(marks, free, i, j, members) if free[i] and free[j] else 0
                if count > best:
                    best, first, last = count, i, j
        if first < 0:
            break
        count = _in_line(marks, free, first, last, members)
        for k in range(count):
            free[members[k]] = False
        found += _describe(marks, members[:count], out[found])
    return found
