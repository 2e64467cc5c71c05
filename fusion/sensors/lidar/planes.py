"""Planes by RANSAC among cells: structures grow from local seeds, the road is cut into tiles.

Points come in a level frame (z up) whose origin is the sensor.
"""

import math
from typing import NamedTuple

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import kernel, shared, vector_kernel
from planefix.fusion.measurements import RangeImage
from planefix.fusion.sensors.lidar.cells import (
    CELL_COLUMNS,
    COUNT,
    TICK,
    XX,
    XY,
    XZ,
    YY,
    YZ,
    ZZ,
    X,
    Y,
    Z,
    find_steep,
    fit_plane,
    make_cells,
)
from planefix.fusion.settings import AZIMUTH_TERMS, LASER_GROUPS

PLANE = np.dtype(
    [
        ("centroid", "f8", 3),
        ("axes", "f8", (3, 3)),  # rows: long axis, short axis, normal
        ("spread_m2", "f8", 3),
        ("low_m", "f8", 2),  # extent along the two axes, from the centroid
        ("high_m", "f8", 2),
        ("rough_m2", "f8"),  # of the surface itself, beyond the noise of its points
        # How its offset and two slopes change with each laser's error of range, then with each
        # one's of elevation, then with the terms of the azimuth's
        ("lasers", "f8", (3, 2 * LASER_GROUPS + AZIMUTH_TERMS)),
        ("points", "f8"),
        ("top_m", "f8"),
        ("depth_m", "f8"),  # of a pole or an edge
        ("tick", "f8"),  # the mean of its cells'
        ("time_s", "f8"),  # of that tick
        ("kind", "i8"),  # 0 a structure; above 0 a road tile's number; below, a pole or an edge
    ]
)
MAX_PLANES = 96  # of one scan; more than a street shows
_ROOM_FOR_TILES = 32  # of those, kept free for the road
TILE_M = 5.0  # a larger piece of road is not flat
_TILES = 8  # a side of the square of tiles around the sensor
_TILE_CELLS = 400  # more would add time and no accuracy
_OFFSET_M = 0.035  # RANSAC's inlier distance: about two sigmas of range
_THICKNESS_M = 0.045  # a cell with more scatter about the plane is clutter
_HYPOTHESES = 8  # seeds are local, so most of their cells are inliers
_ENOUGH_SHARE = 0.9  # a consensus this large ends the search
_LEAST_CELLS = 8  # a smaller patch has no reliable normal
_LEAST_WIDTH_M = 0.15  # nor has one with a smaller sigma along its short axis
_NEAREST_M = 0.5  # a plane through the sensor is a sheet of beams, not a surface
_OVERHEAD_M = 0.5  # level cells higher above the sensor are a ceiling
_BELOW_M = -0.3  # only cells lower than this can be road
_FLOOR_COSINE = 0.8  # of the normal's angle from the vertical; flatter planes are left to the tiles
_ROAD_COSINE = 0.96  # a slope of over 16 degrees is not a road
_WALL_RINGS = 3  # any two straight lines that meet or run parallel make a plane
_ROAD_RINGS = 2  # on the road they are arcs
_TILE_SHARE = 0.7  # of inliers; a tile with fewer holds a kerb or a car

Equation = tuple[float, float, float, float]  # the normal and the offset


# Each of these takes one PLANE or LANDMARK row, or an array of them.
@shared
def is_structure(feature: Array) -> Array:
    """A wall or a ceiling."""
    return feature["kind"] == 0  # type: ignore[no-any-return]


@shared
def is_road(feature: Array) -> Array:
    """A tile of the road."""
    return feature["kind"] > 0


@shared
def is_plane(feature: Array) -> Array:
    """A structure or a tile."""
    return feature["kind"] >= 0


@shared
def is_vertical(feature: Array) -> Array:
    """A pole or a vertical edge."""
    return feature["kind"] < 0


class _Field(NamedTuple):
    """One scan's cells, as the search marks them."""

    cells: Array
    width: int  # cells in a ring
    steep: Array
    owner: Array  # the plane's number from 1; 0 free, -1 empty, -2 being grown
    random: Array  # the generator's state
    fit: Array  # the newest, as `fit_plane` writes it


@shared
def _on_plane(cells: Array, i: int, plane: Equation) -> bool:
    """Whether cell `i` is an inlier, by its mean and by its scatter along the normal."""
    x, y, z, offset = plane
    if abs(x * cells[i, X] + y * cells[i, Y] + z * cells[i, Z] - offset) > _OFFSET_M:
        return False
    scatter = x * x * cells[i, XX] + y * y * cells[i, YY] + z * z * cells[i, ZZ]
    scatter += 2 * (x * y * cells[i, XY] + x * z * cells[i, XZ] + y * z * cells[i, YZ])
    return bool(scatter < _THICKNESS_M**2)


@shared
def _equation(fit: Array) -> Equation:
    x, y, z = fit[2, 0], fit[2, 1], fit[2, 2]
    return x, y, z, x * fit[3, 0] + y * fit[3, 1] + z * fit[3, 2]


@shared
def _keep_inliers(cells: Array, members: Array, count: int, plane: Equation) -> int:
    """Move the inliers to the front of `members`, and count them."""
    kept = 0
    for k in range(count):
        if _on_plane(cells, members[k], plane):
            members[kept], members[k] = members[k], members[kept]
            kept += 1
    return kept


@shared
def _ransac(cells: Array, members: Array, count: int, random: Array) -> int:
    """Bring the largest consensus to the front of `members`."""
    best, plane = 0, (0.0, 0.0, 0.0, 0.0)
    for _ in range(_HYPOTHESES):
        random[0] = random[0] * 6364136223846793005 + 1442695040888963407
        i = members[(random[0] >> 16 & 0xFFFF) % count]
        j = members[(random[0] >> 32 & 0xFFFF) % count]
        k = members[(random[0] >> 48 & 0xFFFF) % count]
        ux, uy, uz = cells[j, X] - cells[i, X], cells[j, Y] - cells[i, Y], cells[j, Z] - cells[i, Z]
        vx, vy, vz = cells[k, X] - cells[i, X], cells[k, Y] - cells[i, Y], cells[k, Z] - cells[i, Z]
        x, y, z = uy * vz - uz * vy, uz * vx - ux * vz, ux * vy - uy * vx
        size = math.sqrt(x * x + y * y + z * z)
        if size < 1e-3:
            continue
        x, y, z = x / size, y / size, z / size
        offset, support = x * cells[i, X] + y * cells[i, Y] + z * cells[i, Z], 0
        for m in range(count):
            support += _on_plane(cells, members[m], (x, y, z, offset))
        if support > best:
            best, plane = support, (x, y, z, offset)
            if best > _ENOUGH_SHARE * count:
                break
    return _keep_inliers(cells, members, count, plane) if best else 0


@shared
def _grow(field: _Field, members: Array, count: int) -> int:
    """Region growing: add neighbouring cells that fit, and refit as the plane grows. Gives the new
    count.
    """
    cells, width, _, owner, _, fit = field
    fit_plane(cells, members, count, fit)
    plane = _equation(fit)
    visited, refit_at = 0, count + count // 2
    while visited < count:
        i = members[visited]
        visited += 1
        for step in (1, -1, width, -width, 2, -2):
            j = i + step
            if (
                0 <= j < len(owner)
                and owner[j] == 0
                and (abs(step) > 2 or j // width == i // width)
            ):
                if _on_plane(cells, j, plane):
                    owner[j], members[count] = -2, j
                    count += 1
        if count >= refit_at:
            fit_plane(cells, members, count, fit)
            plane = _equation(fit)
            refit_at = 2 * count
    return count


@shared
def _finish(field: _Field, members: Array, count: int, least_rings: int, out: Array) -> int:
    """Refit to the inliers and describe the plane in `out`[0]. Gives its cell count, or 0 if it is
    not usable.
    """
    cells, width, _, _, _, fit = field
    for _ in range(2):
        if count < _LEAST_CELLS:
            return 0
        fit_plane(cells, members, count, fit)
        kept = _keep_inliers(cells, members, count, _equation(fit))
        if kept == count:
            break
        count = kept
    plane = out[0]
    in_ring, rings = np.zeros(len(cells) // width, np.int64), 0
    plane["top_m"], plane["tick"], plane["points"], plane["kind"] = -np.inf, 0.0, fit[5, 0], 0
    for a in range(3):
        plane["centroid"][a], plane["spread_m2"][a] = fit[3, a], fit[4, a]
        plane["low_m"][a % 2] = plane["high_m"][a % 2] = 0.0
        for b in range(3):
            plane["axes"][a, b] = fit[a, b]
    for k in range(count):
        i = members[k]
        in_ring[i // width] += 1
        rings += in_ring[i // width] == 2
        plane["top_m"] = max(plane["top_m"], cells[i, Z])
        plane["tick"] += cells[i, TICK] / count
        x, y, z = cells[i, X] - fit[3, 0], cells[i, Y] - fit[3, 1], cells[i, Z] - fit[3, 2]
        for a in range(2):
            along = x * fit[a, 0] + y * fit[a, 1] + z * fit[a, 2]
            plane["low_m"][a] = min(plane["low_m"][a], along)
            plane["high_m"][a] = max(plane["high_m"][a], along)
    valid = (
        rings >= least_rings and fit[4, 1] > _LEAST_WIDTH_M**2 and _equation(fit)[3] < -_NEAREST_M
    )
    return count if valid and count >= _LEAST_CELLS else 0


@shared
def _in_lidar(level_from_lidar: Array, x: float, y: float, z: float) -> tuple[float, float, float]:
    m = level_from_lidar
    return (
        m[0, 0] * x + m[1, 0] * y + m[2, 0] * z,
        m[0, 1] * x + m[1, 1] * y + m[2, 1] * z,
        m[0, 2] * x + m[1, 2] * y + m[2, 2] * z,
    )


@vector_kernel
def _sensitivities(
    cells: Array, width: int, owner: Array, level_from_lidar: Array, planes: Array
) -> None:
    """Sum each plane's roughness, and its Jacobian by the lasers' errors, from zero."""
    for i in range(len(cells)):
        if not 0 < owner[i] <= len(planes):
            continue
        plane, cell, group = planes[owner[i] - 1], cells[i], i // width % LASER_GROUPS
        axes, centre, lasers = plane["axes"], plane["centroid"], plane["lasers"]
        x, y, z, a, b, c = cell[X], cell[Y], cell[Z], axes[2, 0], axes[2, 1], axes[2, 2]
        distance, share = math.sqrt(x * x + y * y + z * z), cell[COUNT] / plane["points"]
        by_range = (a * x + b * y + c * z) / distance
        ahead, left, up = _in_lidar(level_from_lidar, x, y, z)
        normal_ahead, normal_left, normal_up = _in_lidar(level_from_lidar, a, b, c)
        radius = max(math.sqrt(ahead * ahead + left * left), 0.1 * distance)
        by_elevation = (distance * normal_up - up * by_range) * distance / radius
        by_azimuth = normal_left * ahead - normal_ahead * left
        cosine, sine = ahead / radius, left / radius
        terms = cosine, sine, cosine * cosine - sine * sine, 2 * cosine * sine
        x, y, z = x - centre[0], y - centre[1], z - centre[2]
        for part in range(3):
            weight = share
            if part:
                along = x * axes[part - 1, 0] + y * axes[part - 1, 1] + z * axes[part - 1, 2]
                weight *= along / plane["spread_m2"][part - 1]
            lasers[part, group] += weight * by_range
            lasers[part, LASER_GROUPS + group] += weight * by_elevation
            for k in range(AZIMUTH_TERMS):
                lasers[part, 2 * LASER_GROUPS + k] += weight * by_azimuth * terms[k]
        within = a * a * cell[XX] + b * b * cell[YY] + c * c * cell[ZZ]
        within += 2 * (a * b * cell[XY] + a * c * cell[XZ] + b * c * cell[YZ])
        plane["rough_m2"] += share * ((a * x + b * y + c * z) ** 2 - within / (cell[COUNT] - 1))


@shared
def _structures(field: _Field, out: Array) -> int:
    """Seed a plane by RANSAC around each free steep or overhead cell, and grow it. Gives the count
    in `out`.
    """
    cells, width, steep, owner, random, fit = field
    members = np.empty(len(cells), np.int64)
    tried, rings, found = np.zeros(len(cells), np.bool_), len(cells) // width, 0
    for ring in range(1, rings, 2):
        for place in range(ring // 2 % 2, width, 2):
            seed = ring * width + place
            if owner[seed] != 0 or tried[seed] or not (steep[seed] or cells[seed, Z] > _OVERHEAD_M):
                continue
            count = 0
            for r in range(max(ring - 2, 0), min(ring + 3, rings)):
                for c in range(max(place - 3, 0), min(place + 4, width)):
                    i = r * width + c
                    if owner[i] == 0 and (steep[i] == steep[seed]):
                        members[count] = i
                        count += 1
            count = _ransac(cells, members, count, random) if count >= _LEAST_CELLS else 0
            if count < _LEAST_CELLS - 2 or found == len(out):
                continue
            for k in range(count):
                owner[members[k]] = -2
            count = _grow(field, members, count)
            kept = _finish(field, members, count, _WALL_RINGS, out[found:])
            kept = 0 if fit[2, 2] > _FLOOR_COSINE else kept
            found += kept > 0
            for k in range(count):
                owner[members[k]], tried[members[k]] = found if k < kept else 0, True
    return found


@shared
def _road(field: _Field, place_m: Array, found: int, out: Array) -> int:
    """Fit a plane to each tile of road, and give the new count in `out`. Tiles are fixed to the
    ground, so that a later scan measures the same piece of an uneven road.
    """
    cells, _, steep, owner, random, fit = field
    west = math.floor(place_m[0] / TILE_M + 0.5) - _TILES // 2
    south = math.floor(place_m[1] / TILE_M + 0.5) - _TILES // 2
    tiles, counts = np.empty((_TILES**2, _TILE_CELLS), np.int64), np.zeros(_TILES**2, np.int64)
    for i in range(len(cells)):
        if owner[i] == 0 and not steep[i] and cells[i, Z] < _BELOW_M:
            east = math.floor((cells[i, X] + place_m[0]) / TILE_M) - west
            north = math.floor((cells[i, Y] + place_m[1]) / TILE_M) - south
            tile = east * _TILES + north
            if 0 <= east < _TILES and 0 <= north < _TILES and counts[tile] < tiles.shape[1]:
                tiles[tile, counts[tile]] = i
                counts[tile] += 1
    for tile in range(_TILES**2):
        if counts[tile] < _LEAST_CELLS or found == len(out):
            continue
        members = tiles[tile]
        count = _ransac(cells, members, counts[tile], random)
        if count < _TILE_SHARE * counts[tile]:
            continue
        kept = _finish(field, members, count, _ROAD_RINGS, out[found:])
        if kept and fit[2, 2] > _ROAD_COSINE:
            east, north = west + tile // _TILES, south + tile % _TILES
            out[found]["kind"] = (1 << 60) + (east << 24) + north
            found += 1
            for k in range(kept):
                owner[members[k]] = found
    return found


@kernel
def extract_planes(
    image: RangeImage, place_m: Array, seed: int, level_from_lidar: Array
) -> tuple[Array, Array]:
    """PLANE rows, and for each cell the number of its plane counted from 1.

    `place_m` is where the sensor stands in the level frame that fixes the tiles.
    """
    cells = make_cells(image.points_lidar, image.range_m, image.ticks)
    width = image.range_m.shape[1] // CELL_COLUMNS
    out, owner = np.zeros(MAX_PLANES, PLANE), np.zeros(len(cells), np.int64)
    for k in range(len(cells)):
        owner[k] = 0 if cells[k, COUNT] > 0 else -1
    if width < 3:
        return out[:0], owner
    random = np.zeros(1, np.int64)
    random[0] = seed
    field = _Field(cells, width, find_steep(cells, width), owner, random, np.empty((6, 3)))
    planes = out[: _road(field, place_m, _structures(field, out[:-_ROOM_FOR_TILES]), out)]
    _sensitivities(cells, width, owner, level_from_lidar, planes)
    for plane in planes:
        plane["time_s"] = image.tick_s[int(plane["tick"])]
    return planes, owner
