"""Vertical features: poles, trunks and the vertical edges of surfaces, found from jumps in range
along a ring.

They constrain the position along a street or a tunnel where no wall faces that way. Each is a PLANE
row with a negative `kind`. Its axes are across, up and normal, and `spread_m2` holds the variance
of its position along each. `depth_m` is how far it stands out from its background.
"""

import math

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import kernel, shared
from planefix.fusion.measurements import RangeImage
from planefix.fusion.sensors.lidar.cells import is_jump
from planefix.fusion.sensors.lidar.planes import PLANE

POLE = -1  # the `kind` of a pole or a trunk
FIRST_EDGE = -2  # of an edge that begins its surface, in order of column
LAST_EDGE = -3  # of one that ends it
_MOST = 192  # features in a scan; more than a street shows
_MOST_RINGS = 24  # more rings would show the same features
_FURTHEST_M = 35.0  # beyond this, a pole falls between two columns
_LOWEST_M = -2.2  # from the sensor; a pole may lean, so only its part near this height is used
_HIGHEST_M = 2.5  # the top of that part
_MISSING_COLUMNS = 4  # a longer run with no return is sky, not rain
_CLEAR_M = 0.5  # of free space behind a pole
_WIDEST_M = 0.7  # a wider object is a surface
_POLE_RINGS = 3  # a pole must cross so many rings, or it may be foliage
_POLE_HEIGHT_M = 0.6  # and span this height
_STRAIGHT_M = 0.06  # and scatter less than this about a line
_FACE_M = 0.8  # length of the surface that gives an edge its direction
_LEAST_FACE_M = 0.3  # a shorter surface gives no direction
_FLAT_M = 0.05  # nor does one that bows by more than this
_COARSEST_M = 0.3  # between points at an edge; sparser ones do not locate it
_LEAST_FACE_STEPS = 3  # fewer points give no direction
_SAME_M = 0.25  # detections this close in different rings are one feature
_FLOOR_M = 0.01  # the least sigma of a feature's position
_BEAM_RAD = 0.002  # the beam's divergence, by which an object looks wider
_DEPTH_SHARE = 0.15  # of the radius: the sigma of a pole's depth, since no trunk is round
_EDGE_DEPTH_M = 0.1  # sigma of an edge across its surface, since none is quite vertical
_LEAN_PRIOR_M2 = 0.05  # regularises the lean of a short feature towards zero
# Columns of the sums over a feature's rings
_N, _X, _Y, _Z, _ZZ, _XZ, _YZ, _RR, _NX, _NY, _NORMAL_M2, _ACROSS_M2, _DEPTH, _TICK, _KIND = range(
    15
)


@shared
def _returns(ranges: Array, columns: Array, metres: Array) -> int:
    """One ring's returns, less lone near ones, which are rain or dust."""
    count = 0
    for k in range(len(ranges)):
        if ranges[k] > 0:
            if count >= 2 and metres[count - 1] < min(metres[count - 2], ranges[k]) - _CLEAR_M:
                count -= 1
            columns[count], metres[count] = k, ranges[k]
            count += 1
    return count


@shared
def _jumps(columns: Array, metres: Array, count: int, places: Array, sizes: Array) -> int:
    """The returns after which the range jumps, beyond the surface's own slope, and by how much."""
    found = 0
    for i in range(1, count - 2):
        step, gap = metres[i + 1] - metres[i], columns[i + 1] - columns[i]
        if gap > _MISSING_COLUMNS:
            places[found], sizes[found] = i, np.inf
            found += 1
        elif is_jump(2 * step, metres[i]):
            before = (metres[i] - metres[i - 1]) / (columns[i] - columns[i - 1])
            after = (metres[i + 2] - metres[i + 1]) / (columns[i + 2] - columns[i + 1])
            jump = step - gap * (before if abs(before) < abs(after) else after)
            if is_jump(jump, metres[i]) and 2 * abs(step) > abs(jump):
                places[found], sizes[found] = i, jump
                found += 1
    return found


@shared
def _add(sums: Array, count: int, detection: tuple[float, ...]) -> int:
    """Add one ring's detection to a feature of the rings below, or start a feature. Gives the new
    count.
    """
    kind, x, y, z, normal_x, normal_y, normal_m2, across_m2, depth_m, tick = detection
    if not (_LOWEST_M < z < _HIGHEST_M and math.isfinite(x + y + normal_x + normal_m2)):
        return count
    k = 0
    while k < count:
        n = sums[k, _N]
        near = (sums[k, _X] - n * x) ** 2 + (sums[k, _Y] - n * y) ** 2 < (n * _SAME_M) ** 2
        if near and sums[k, _KIND] == kind:
            break
        k += 1
    if k == len(sums):
        return count
    terms = (
        1.0,
        x,
        y,
        z,
        z * z,
        x * z,
        y * z,
        x * x + y * y,
        normal_x,
        normal_y,
        normal_m2,
        across_m2,
        depth_m,
    )
    for i in range(len(terms)):
        sums[k, i] += terms[i]
    sums[k, _TICK], sums[k, _KIND] = tick, kind
    return max(count, k + 1)


@shared
def _pole(points: Array, own: Array, tick: float) -> tuple[float, ...]:
    """A detection for `_add`: the centre of a cylinder through the columns `own` of one ring's
    `points`.
    """
    x = y = z = 0.0
    for k in own:
        x = x + points[0, k] / len(own)
        y = y + points[1, k] / len(own)
        z = z + points[2, k] / len(own)
    distance, first, last = math.hypot(x, y), own[0], own[-1]
    u, v = x / distance, y / distance
    begins = points[1, first] * u - points[0, first] * v
    ends = points[1, last] * u - points[0, last] * v
    step_m = abs(ends - begins) / (last - first)
    radius_m, aside = (abs(ends - begins) + step_m) / 2, (begins + ends) / 2
    depth = math.pi / 4 * radius_m if 2 * radius_m < _WIDEST_M else np.nan
    x, y = x + depth * u - aside * v, y + depth * v + aside * u
    depth_m2 = (_DEPTH_SHARE * radius_m) ** 2 + (_BEAM_RAD * distance / 2) ** 2 + _FLOOR_M**2
    return float(POLE), x, y, z, -v, u, step_m**2 / 24, depth_m2, _CLEAR_M, tick


@shared
def _edge(points: Array, run: Array, kind: float, tick: float, jump_m: float) -> tuple[float, ...]:
    """A detection for `_add`. `run` are the columns of the surface that the edge begins or ends."""
    own = run[:: 1 if kind == FIRST_EDGE else -1]
    x, y, z = 1.0 * points[0, own[0]], 1.0 * points[1, own[0]], 1.0 * points[2, own[0]]
    last, length = 0, 0.0
    while last < len(own) - 1 and length < _FACE_M:
        last += 1
        length = math.hypot(x - points[0, own[last]], y - points[1, own[last]])
    u, v = (x - points[0, own[last]]) / length, (y - points[1, own[last]]) / length
    step_m, middle = length / abs(own[last] - own[0]), own[last // 2]
    bow_m = abs((points[1, middle] - y) * u - (points[0, middle] - x) * v)
    if (
        last < _LEAST_FACE_STEPS
        or length < _LEAST_FACE_M
        or bow_m > _FLAT_M
        or step_m > _COARSEST_M
    ):
        z = np.nan
    distance = math.hypot(x, y)
    facing = abs(x * v - y * u) / distance
    spread_m, depth_m = _BEAM_RAD * distance / facing, min(jump_m * facing, 2 * _CLEAR_M)
    x, y = x + u * step_m / 2, y + v * step_m / 2
    return kind, x, y, z, u, v, step_m**2 / 12 + spread_m**2, _EDGE_DEPTH_M**2, depth_m, tick


@kernel
def _gather(points: Array, range_m: Array, ticks: Array) -> Array:
    """The sums over the rings of each pole and edge."""
    sums = np.zeros((_MOST, _KIND + 1))
    count, width = 0, range_m.shape[1]
    columns, places = np.empty(width, np.int64), np.empty(width, np.int64)
    metres, sizes = np.empty(width), np.empty(width)
    for ring in range(0, len(range_m), 1 + (len(range_m) - 1) // _MOST_RINGS):
        returns = _returns(range_m[ring], columns, metres)
        for k in range(1, _jumps(columns, metres, returns, places, sizes)):
            start, end, before_m, after_m = places[k - 1] + 1, places[k], sizes[k - 1], sizes[k]
            first, last = columns[start], columns[end]
            is_pole = after_m > _CLEAR_M and (before_m < -_CLEAR_M or before_m == np.inf)
            if end - start < (1 if is_pole else _LEAST_FACE_STEPS):
                continue
            begins, ends = float(first), float(last)
            if len(ticks):
                begins, ends = 1.0 * ticks[ring, first], 1.0 * ticks[ring, last]
            near_first = metres[start] < _FURTHEST_M and points[2, ring, first] < _HIGHEST_M
            near_last = metres[end] < _FURTHEST_M and points[2, ring, last] < _HIGHEST_M
            if not (near_first or near_last):
                continue
            own, run = points[:, ring], columns[start : end + 1]
            if is_pole and (last - first) * math.tau / width * metres[start] < _WIDEST_M:
                count = _add(sums, count, _pole(own, run, begins))
            # Where nothing returns, it may be glass or a grazing beam that ends the run.
            if near_first and before_m < 0 and first - columns[start - 1] == 1:
                count = _add(sums, count, _edge(own, run, 1.0 * FIRST_EDGE, begins, -before_m))
            if near_last and after_m > 0 and columns[end + 1] - last == 1:
                count = _add(sums, count, _edge(own, run, 1.0 * LAST_EDGE, ends, after_m))
    return sums[:count]


@kernel
def _describe(sums: Array, tick_s: Array, out: Array) -> int:
    """Fill `out` and give the count. A pole is placed at the sensor's height, so that its lean does
    not look like motion.
    """
    count = 0
    for own in sums:
        n, vertical = own[_N], out[count]
        x, y, z = own[_X] / n, own[_Y] / n, own[_Z] / n
        zz, xz, yz = own[_ZZ] / n - z * z, own[_XZ] / n - x * z, own[_YZ] / n - y * z
        lean_x, lean_y = xz / (zz + _LEAN_PRIOR_M2), yz / (zz + _LEAN_PRIOR_M2)
        bent_m2 = max(own[_RR] / n - x * x - y * y - lean_x * xz - lean_y * yz, 0.0)
        short = n < _POLE_RINGS or 12 * zz < _POLE_HEIGHT_M**2
        if own[_KIND] == POLE and (short or bent_m2 > _STRAIGHT_M**2):
            continue
        if own[_KIND] == POLE:
            x, y, z = x - lean_x * z, y - lean_y * z, 0.0
        size = math.hypot(own[_NX], own[_NY])
        axes, spread = vertical["axes"], vertical["spread_m2"]
        vertical["centroid"][0], vertical["centroid"][1], vertical["centroid"][2] = x, y, z
        axes[2, 0], axes[2, 1], axes[1, 2] = own[_NX] / size, own[_NY] / size, 1.0
        axes[0, 0], axes[0, 1] = -axes[2, 1], axes[2, 0]
        spread[0], spread[1] = own[_ACROSS_M2] / n + bent_m2 / n, 1.0
        spread[2] = own[_NORMAL_M2] / n + bent_m2 / n + _FLOOR_M**2
        vertical["kind"] = own[_KIND]
        vertical["points"] = n
        vertical["time_s"] = tick_s[int(own[_TICK])]
        vertical["depth_m"] = own[_DEPTH] / n
        count += 1
    return count


def extract_verticals(image: RangeImage) -> Array:
    """PLANE rows, from an image whose points are in a level frame with its origin at the sensor."""
    sums = _gather(image.points_lidar, image.range_m, image.ticks)
    out = np.zeros(len(sums), PLANE)
    return out[: _describe(sums, image.tick_s, out)]
