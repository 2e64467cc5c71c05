"""What a LiDAR sees and the satellites ignore: uneven surfaces, kerbs, trunks, parked cars and traffic."""

import math

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import vector_kernel
from planefix.simulator.motion import Motion
from planefix.simulator.scenario import Scenario
from planefix.simulator.town import NO_HIT_M, Town, block, cast, panel, within

# Wavelengths of the unevenness. These sizes match how real landmarks change with the view.
_WAVES_M = (3.3, 8.1, 19.0)
_WALL_M = 0.048  # its amplitude on walls
_ROAD_M = 0.02  # and on the road
_TRUNK_SHIFT_M = 0.09  # sigma of each section's offset
_BAY_M = 3.1  # between windows
_STOREY_M = 3.0  # between their rows
_RECESS_M = 0.07  # their depth
_TRUNK_EVERY_M = 22.0  # the mean spacing of trees
_TRUNK_LEFT_M = 5.6  # their distance from the path
_TRUNK_TOPS_M = (1.3, 2.2, 5.0)  # the heights of a trunk's sections
_LEAN = 0.06  # sigma of a section's slope
_CAR_EVERY_M = 45.0  # the mean spacing of parked cars
_CAR_LEFT_M = -3.6  # they park on the right
_CAR_SIZE_M = (4.4, 1.8, 1.5)  # length, width and height
_KERB_LEFT_M = 4.8  # from the path
_KERB_M = 0.13  # its height
_PAVEMENT_M = 3.0  # its width
_VEHICLE_WIDTH_M = 2.5  # of a bus
_SMALL_REACH_M = 50.0  # further small objects are not traced, to save time


@vector_kernel
def _roughen(
    rays: tuple[Array, Array], hits: Array, facing: Array, waves: Array, size: float
) -> None:
    """`facing` is the cosine at each hit."""
    origins, directions = rays
    for i in range(len(hits)):
        if hits[i] >= NO_HIT_M:
            continue
        x = origins[0, i] + hits[i] * directions[0, i]
        y = origins[1, i] + hits[i] * directions[1, i]
        z, depth = origins[2, i] + hits[i] * directions[2, i], 0.0
        for k in range(len(waves)):
            turns = (waves[k, 0] * x + waves[k, 1] * y + waves[k, 2] * z) % 1 - 0.5
            depth += 8 * turns * (1 - 2 * abs(turns))  # as good as a sine, and faster
        depth *= _ROAD_M if z < 2 * _KERB_M else _WALL_M
        if (x + 0.3 * y) % _BAY_M < _BAY_M / 2 and z % _STOREY_M > _STOREY_M / 2:
            depth += _RECESS_M
        hits[i] += size * depth / max(facing[i], 0.05)


@vector_kernel
def _cast_trunks(rays: tuple[Array, Array], hits: Array, trunks: Array) -> None:
    """A trunk is east, north, radius, top, and its lean east and north."""
    (xs, ys, zs), (us, vs, ws) = (
        (rays[0][0], rays[0][1], rays[0][2]),
        (rays[1][0], rays[1][1], rays[1][2]),
    )
    for east, north, radius, top, lean_x, lean_y in trunks:
        for i in range(len(hits)):
            x, y = east + lean_x * zs[i] - xs[i], north + lean_y * zs[i] - ys[i]
            u, v = us[i] - lean_x * ws[i], vs[i] - lean_y * ws[i]
            flat = u * u + v * v
            inside = radius * radius * flat - (x * v - y * u) ** 2
            reach = (x * u + y * v - math.sqrt(max(inside, 0.0))) / flat
            valid = (inside > 0) & (reach > 0) & (zs[i] + reach * ws[i] < top)
            hits[i] = reach if valid & (reach < hits[i]) else hits[i]


class Clutter:
    def __init__(
        self, scenario: Scenario, motion: Motion, town: Town, random: np.random.Generator
    ) -> None:
        self._scenario, self._motion, self._size = scenario, motion, scenario.errors.unevenness
        headings = random.normal(size=(len(_WAVES_M), 3))
        self._waves = headings / (np.linalg.norm(headings, axis=1) * _WAVES_M)[:, None]
        trunks, lows = [], []
        for leg, start_m in zip(scenario.route, motion.leg_starts_m, strict=False):
            if leg.turn_deg or leg.street == "tunnel" or not self._size:
                continue
            for side in (1, -1):
                foot, end, back = (
                    self._beside(start_m + along_m, side * left_m)[0]
                    for along_m, left_m in (
                        (0, _KERB_LEFT_M),
                        (leg.length_m, _KERB_LEFT_M),
                        (0, _KERB_LEFT_M + _PAVEMENT_M),
                    )
                )
                up = np.array([0, 0, _KERB_M])
                lows += [panel(foot, end - foot, up), panel(foot + up, end - foot, back - foot)]
            for at_m in start_m + random.uniform(
                0, leg.length_m, round(leg.length_m / _TRUNK_EVERY_M)
            ):
                place = self._beside(at_m, random.choice([-1, 1]) * _TRUNK_LEFT_M)[0]
                radius_m = random.uniform(0.08, 0.22)
                # Several that overlap make a trunk whose centre seems to move with the view.
                for top_m in _TRUNK_TOPS_M:
                    shift = random.normal(0, _TRUNK_SHIFT_M * self._size, 2)
                    trunks.append(
                        [*(place[:2] + shift), radius_m, top_m, *random.normal(0, _LEAN, 2)]
                    )
            for at_m in start_m + random.uniform(
                0, leg.length_m, round(leg.length_m / _CAR_EVERY_M)
            ):
                place, yaw = self._beside(at_m, _CAR_LEFT_M)
                lows += block(place, _CAR_SIZE_M, yaw + random.normal(0, 0.03))
        self._town, self._trunks = town, np.array(trunks).reshape(-1, 6)
        self._lows = np.array(lows).reshape(-1, 15)

    def _beside(self, along_m: float, left_m: float) -> tuple[Array, float]:
        east, north, yaw = self._motion.road(along_m).tolist()
        return np.array([east - left_m * math.sin(yaw), north + left_m * math.cos(yaw), 0.0]), yaw

    def _traffic(self, second: float) -> Array:
        panels = []
        for vehicle in self._scenario.traffic:
            along_m = vehicle.start_m + vehicle.speed_mps * second
            if 0 <= along_m <= self._motion.leg_starts_m[-1]:
                place, yaw = self._beside(along_m, vehicle.left_m)
                panels += block(place, (vehicle.length_m, _VEHICLE_WIDTH_M, vehicle.height_m), yaw)
        return np.array(panels).reshape(-1, 15)

    def ranges(self, second: float, rays: tuple[Array, Array], reach_m: float) -> Array:
        """For rays (3, n) that start close together."""
        here = rays[0][:, 0]
        small = within(np.vstack([self._lows, self._traffic(second)]), here, _SMALL_REACH_M)
        hits, facing = cast(*rays, np.vstack([within(self._town.panels, here, reach_m), small]))
        if self._size:
            _roughen(rays, hits, facing, self._waves, self._size)
            near = np.hypot(*(self._trunks[:, :2] - here[:2]).T) < _SMALL_REACH_M
            _cast_trunks(rays, hits, self._trunks[near])
        return hits
