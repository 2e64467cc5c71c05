"""Cells: short runs of points along a ring, reduced to their moments.

Planes are found among a few thousand cells instead of thirty thousand points, and a plane's
moments are the sum of its cells', so no accuracy is lost.
"""

import math

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import shared, vector_kernel
from planefix.fusion.common.matrices import diagonalise

CELL_COLUMNS = 5  # points in a cell: about one degree of azimuth
# Columns of the cell table: count, mean, then central moments xx, xy, xz, yy, yz, zz; a tick.
COUNT, X, Y, Z, XX, XY, XZ, YY, YZ, ZZ, TICK = range(11)
_ROUGH_M = 0.17  # foliage and edges exceed this second difference of range
_ROUGH_PER_M = 0.005  # its growth with range
_STEEP_SLOPE = 0.5  # no road is this steep


@shared
def is_jump(bend_m: float, range_m: float) -> bool:
    """Whether this second difference of range is too large for a surface."""
    return abs(bend_m) > _ROUGH_M + _ROUGH_PER_M * range_m


@vector_kernel
def make_cells(points: Array, range_m: Array, ticks: Array) -> Array:
    """(rings * cells per ring, 11). A cell that is sparse or rough has a count of zero."""
    rings, width = range_m.shape[0], range_m.shape[1] // CELL_COLUMNS
    cells = np.zeros((rings * width, 11))
    for ring in range(rings):
        ranges, xs, ys, zs = range_m[ring], points[0, ring], points[1, ring], points[2, ring]
        for place in range(width):
            first, count, rough = place * CELL_COLUMNS, 0, False
            x = y = z = xx = xy = xz = yy = yz = zz = 0.0
            for k in range(first, first + CELL_COLUMNS):
                if ranges[k] > 0:
                    a, b, c = np.float64(xs[k]), np.float64(ys[k]), np.float64(zs[k])
                    count, x, y, z = count + 1, x + a, y + b, z + c
                    xx, xy, xz = xx + a * a, xy + a * b, xz + a * c
                    yy, yz, zz = yy + b * b, yz + b * c, zz + c * c
                    if k >= first + 2 and ranges[k - 1] > 0 and ranges[k - 2] > 0:
                        bend = ranges[k] - 2 * ranges[k - 1] + ranges[k - 2]
                        rough = rough or is_jump(bend, ranges[k])
            if count < CELL_COLUMNS - 1 or rough or not math.isfinite(xx + yy + zz):
                continue
            i, share = ring * width + place, 1.0 / count
            x, y, z = x * share, y * share, z * share
            cells[i, COUNT], cells[i, X], cells[i, Y], cells[i, Z] = count, x, y, z
            cells[i, XX], cells[i, XY] = xx * share - x * x, xy * share - x * y
            cells[i, XZ], cells[i, YY] = xz * share - x * z, yy * share - y * y
            cells[i, YZ], cells[i, ZZ] = yz * share - y * z, zz * share - z * z
            cells[i, TICK] = first + CELL_COLUMNS / 2
            if len(ticks):
                cells[i, TICK] = ticks[ring, first + 1 + (ranges[first + 1] == 0)]
    return cells


@shared
def find_steep(cells: Array, width: int) -> Array:
    """Cells that stand above or below their neighbour in the next ring, as on a wall."""
    steep = np.zeros(len(cells), np.bool_)
    for i in range(len(cells) - width):
        j = i + width
        if cells[i, COUNT] > 0 and cells[j, COUNT] > 0:
            run2 = (cells[i, X] - cells[j, X]) ** 2 + (cells[i, Y] - cells[j, Y]) ** 2
            if (cells[i, Z] - cells[j, Z]) ** 2 > _STEEP_SLOPE**2 * run2:
                steep[i] = steep[j] = True
    return steep


@shared
def fit_plane(cells: Array, members: Array, count: int, fit: Array) -> None:
    """Write into `fit` (6, 3): the axes by falling spread, the centroid, the spreads, the count."""
    n = x = y = z = xx = xy = xz = yy = yz = zz = 0.0
    for k in range(count):
        i = members[k]
        w, a, b, c = cells[i, COUNT], cells[i, X], cells[i, Y], cells[i, Z]
        n, x, y, z = n + w, x + w * a, y + w * b, z + w * c
        xx, xy = xx + w * (cells[i, XX] + a * a), xy + w * (cells[i, XY] + a * b)
        xz, yy = xz + w * (cells[i, XZ] + a * c), yy + w * (cells[i, YY] + b * b)
        yz, zz = yz + w * (cells[i, YZ] + b * c), zz + w * (cells[i, ZZ] + c * c)
    x, y, z = x / n, y / n, z / n
    fit[3, 0], fit[3, 1], fit[3, 2] = x, y, z
    spread, off = fit[4], fit[5]  # off[k] couples the two axes other than k
    spread[0], spread[1], spread[2] = xx / n - x * x, yy / n - y * y, zz / n - z * z
    off[0], off[1], off[2] = yz / n - y * z, xz / n - x * z, xy / n - x * y
    diagonalise(fit, spread, off)
    if fit[2, 0] * x + fit[2, 1] * y + fit[2, 2] * z > 0:  # normals face the sensor
        for j in range(3):
            fit[2, j] = -fit[2, j]
    fit[5, 0] = n
