"""Buildings as flat panels over level ground, and rays against them."""

import math

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import vector_kernel
from planefix.simulator.motion import Motion
from planefix.simulator.scenario import Scenario

# Street: ranges of setback, height and gap, in metres
_FRONTS = {
    "open": ((26, 34), (5, 10), (20, 40)),
    "canyon": ((10, 15), (18, 42), (4, 12)),
    "alley": ((6, 8), (40, 60), (2, 5)),
}
_DEPTH_M = 14.0  # of a building, from its facade
_CLEARANCE_M = 4.0  # between a building and the path
_TUNNEL_HALF_WIDTH_M = 5.0  # two lanes with walkways
_TUNNEL_HEIGHT_M = 5.5  # clears a lorry
NO_HIT_M = 1e6  # the range of a ray that meets nothing


def panel(corner: Array, first: Array, second: Array) -> list[float]:
    """A rectangle as three linear forms: zero on its plane, and 0 to 1 along each edge."""
    normal = np.cross(first, second)
    forms = [normal / np.linalg.norm(normal), first / (first @ first), second / (second @ second)]
    middle = corner + (first + second) / 2
    reach = float(np.linalg.norm((first + second)[:2])) / 2
    return [value for form in forms for value in (*form, -form @ corner)] + [*middle[:2], reach]


def _axes(yaw: float) -> tuple[Array, Array]:
    return np.array([math.cos(yaw), math.sin(yaw), 0.0]), np.array(
        [-math.sin(yaw), math.cos(yaw), 0.0]
    )


def block(centre: Array, size: tuple[float, ...], yaw: float) -> list[list[float]]:
    along, across = (axis * length for axis, length in zip(_axes(yaw), size, strict=False))
    corner, up = centre - (along + across) / 2, np.array([0, 0, size[2]])
    sides = [(corner, along), (corner, across), (corner + across, along), (corner + along, across)]
    return [panel(start, edge, up) for start, edge in sides]


@vector_kernel
def cast(origins: Array, directions: Array, panels: Array) -> tuple[Array, Array]:
    """The distance to each ray's first hit, and the cosine there."""
    x, y, z, u, v, w = (
        origins[0],
        origins[1],
        origins[2],
        directions[0],
        directions[1],
        directions[2],
    )
    hits, facing = np.empty(len(x)), np.abs(w)
    for i in range(len(x)):
        hits[i] = -z[i] / w[i] if w[i] < 0 else NO_HIT_M
    for row in panels:
        a, b, c, d, e, f, g, h, j, k, m, n = row[:12]
        for i in range(len(x)):
            cosine = a * u[i] + b * v[i] + c * w[i]
            t = -(a * x[i] + b * y[i] + c * z[i] + d) / cosine
            px, py, pz = x[i] + t * u[i], y[i] + t * v[i], z[i] + t * w[i]
            outside = max(
                abs(e * px + f * py + g * pz + h - 0.5), abs(j * px + k * py + m * pz + n - 0.5)
            )
            struck = (t > 0) & (t < hits[i]) & (outside < 0.5)
            hits[i], facing[i] = t if struck else hits[i], abs(cosine) if struck else facing[i]
    return hits, facing


def within(panels: Array, place: Array, reach_m: float) -> Array:
    return panels.compress(np.hypot(*(panels[:, 12:14] - place[:2]).T) - panels[:, 14] < reach_m, 0)


class Town:
    def __init__(self, scenario: Scenario, motion: Motion, random: np.random.Generator) -> None:
        panels: list[list[float]] = []
        for building in scenario.buildings:
            panels += block(
                np.r_[building.centre_m, 0], building.size_m, math.radians(building.yaw_deg)
            )
        road = motion.road(np.arange(0, motion.leg_starts_m[len(scenario.route)], 2.0))[:, :2]
        for leg, start_m in zip(scenario.route, motion.leg_starts_m, strict=False):
            if leg.turn_deg:
                continue
            east, north, yaw = motion.road(start_m).tolist()
            start, (ahead, left) = np.array([east, north, 0.0]), _axes(yaw)
            if leg.street == "tunnel":
                run, span, up = (
                    ahead * leg.length_m,
                    left * 2 * _TUNNEL_HALF_WIDTH_M,
                    np.array([0, 0, _TUNNEL_HEIGHT_M]),
                )
                foot = start - span / 2
                panels += [
                    panel(foot, run, up),
                    panel(foot + span, run, up),
                    panel(foot + up, run, span),
                ]
                continue
            setback, height, gap = _FRONTS[leg.street]
            for side in (1, -1):
                at_m = 0.0
                while (length_m := min(random.uniform(16, 36), leg.length_m - at_m)) > 8:
                    offset_m = side * (random.uniform(*setback) + _DEPTH_M / 2)
                    centre, turned = (
                        start + ahead * (at_m + length_m / 2) + left * offset_m,
                        yaw + random.normal(0, 0.03),
                    )
                    local = np.abs((road - centre[:2]) @ np.array(_axes(turned))[:, :2].T)
                    size = (length_m, _DEPTH_M, random.uniform(*height))
                    if np.all((local - [length_m / 2, _DEPTH_M / 2]).max(axis=1) > _CLEARANCE_M):
                        panels += block(centre, size, turned)
                    at_m += length_m + random.uniform(*gap)
        self.panels = np.array(panels).reshape(-1, 15)

    def cast(self, origins: Array, directions: Array, reach_m: float) -> Array:
        """Distance to the first hit of rays (3, n) that start close together."""
        near = within(self.panels, origins[:, 0], reach_m)
        return cast(np.ascontiguousarray(origins), np.ascontiguousarray(directions), near)[0]
