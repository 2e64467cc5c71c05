"""The vehicle's true motion, in the level frame of the start, and what its IMU feels."""

import math

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline
from scipy.signal import fftconvolve
from scipy.spatial.transform import Rotation

from planefix.drivers.common.errors import InputError
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import (
    EARTH_RATE_RPS,
    STANDARD_GRAVITY,
    ecef,
    ecef_from_enu,
    gravity_ecef,
)
from planefix.simulator.scenario import Scenario

IMU_HZ = 100  # as a SPAN-CPT's
MAX_SECONDS = 7200  # bounds the memory
_STEP_S = 0.02  # of the grid that the path is integrated on
_EASE_S = 5.0  # over which speeds and turns change
_STOP_S = 2.0  # at rest at the end
# The paper's Table 2, in parts per million
_ACCEL_COUPLING = [[500, -300, 200], [-150, -600, 250], [-250, 100, 450]]
_GYRO_COUPLING = [[400, -300, 250], [0, -300, -150], [0, 0, -350]]


class Motion:
    def __init__(self, scenario: Scenario, random: np.random.Generator) -> None:
        self.origin_ecef = ecef(
            math.radians(scenario.latitude_deg), math.radians(scenario.longitude_deg), 50.0
        )
        self.ecef_from_site = ecef_from_enu(self.origin_ecef)
        self.legs = legs = scenario.route * scenario.laps
        durations = [
            scenario.wait_s + _EASE_S / 2,
            *(leg.length_m / leg.speed_mps for leg in legs),
            _EASE_S / 2 + _STOP_S,
        ]
        if sum(durations) > MAX_SECONDS:
            raise InputError(
                f"the scenario lasts {sum(durations):.0f} s; the limit is {MAX_SECONDS} s"
            )
        self.seconds = int(sum(durations))
        self._grid = grid = np.arange(-1, self.seconds + 1, _STEP_S)
        # Distance is eased rather than speed, so that every lap ends exactly where it should.
        ends_m = np.cumsum([0, *(leg.length_m for leg in legs)])
        ease = np.hanning(round(_EASE_S / _STEP_S) + 1)
        abrupt = np.interp(grid, np.cumsum(durations)[:-1], ends_m)
        travelled = fftconvolve(np.pad(abrupt, len(ease) // 2, "edge"), ease / ease.sum(), "valid")
        self._leg = np.clip(np.searchsorted(ends_m, travelled) - 1, 0, len(legs) - 1)

        along = np.linspace(-1, ends_m[-1] + 1, round(10 * ends_m[-1]))
        course = np.full(len(along), math.radians(90 - scenario.heading_deg))
        for leg, start_m in zip(legs, ends_m, strict=False):
            share = np.clip((along - start_m) / leg.length_m, 0, 1)
            course += math.radians(leg.turn_deg) * share**3 * (10 - 15 * share + 6 * share**2)
        path = cumulative_trapezoid([np.cos(course), np.sin(course)], along, initial=0)
        self.road = CubicSpline(along, np.c_[path.T, course])  # east, north, course by distance
        self.leg_starts_m = ends_m

        east, north, yaw = self.road(travelled).T
        speed = np.gradient(travelled, _STEP_S)
        sway = [
            speed
            / 8
            * sum(
                size * np.sin(random.uniform(3, 9) * grid + random.uniform(0, 7)) for _ in range(3)
            )
            for size in (0.003, 0.002, 0.002)
        ]
        facing = -1 if scenario.reverse else 1
        roll = 0.007 * facing * speed * np.gradient(yaw, _STEP_S) + sway[1]
        pitch = -0.004 * facing * np.gradient(speed, _STEP_S) + sway[2]
        self._pose = CubicSpline(
            grid, np.c_[east, north, sway[0], roll, pitch, yaw + math.pi * scenario.reverse]
        )

    def at(self, seconds: Array, point_xyz: Array) -> tuple[Array, Rotation]:
        """Where a point of the vehicle is, and the vehicle's attitude, in the site's frame."""
        pose = self._pose(seconds)
        attitude = Rotation.from_euler("xyz", pose[:, 3:])
        return pose[:, :3] + attitude.apply(point_xyz), attitude

    def velocity(self, seconds: Array, point_xyz: Array) -> Array:
        later, earlier = (self.at(seconds + step_s, point_xyz)[0] for step_s in (1e-3, -1e-3))
        return np.asarray((later - earlier) / 2e-3)

    def to_ecef(self, site: Array) -> Array:
        return np.asarray(self.origin_ecef + site @ self.ecef_from_site.T)

    def streets(self, seconds: Array) -> list[str]:
        legs = self._leg[np.searchsorted(self._grid, seconds)]
        return ["turn" if self.legs[leg].turn_deg else self.legs[leg].street for leg in legs]


def imu_increments(motion: Motion, scenario: Scenario, random: np.random.Generator) -> Array:
    """(n, 6) of velocity and angle in the IMU's axes; row k ends at (k + 1) / IMU_HZ."""
    step_s, errors, mount = 1 / IMU_HZ, scenario.errors, scenario.mounting.imu
    edges, point = np.arange(motion.seconds * IMU_HZ + 1) * step_s, np.array(mount.xyz)
    mounted = Rotation.from_euler("xyz", mount.rpy_deg, degrees=True)
    place, attitude = motion.at(edges, point)
    middle = (motion.at(edges[1:] - step_s / 2, point)[1] * mounted).inv()
    earth = motion.ecef_from_site[2] * EARTH_RATE_RPS
    gravity = np.array([gravity_ecef(p) for p in motion.to_ecef(place[1:])]) @ motion.ecef_from_site
    push = np.diff(motion.velocity(edges, point), axis=0) + 2 * np.cross(
        earth, np.diff(place, axis=0)
    )
    attitude = attitude * mounted
    turn = (attitude[:-1].inv() * attitude[1:]).as_rotvec() + middle.apply(earth * step_s)
    micro_g, root_step = 1e-6 * STANDARD_GRAVITY, math.sqrt(step_s)
    velocity = (
        middle.apply(push - gravity * step_s) @ (np.eye(3) + 1e-6 * np.array(_ACCEL_COUPLING)).T
    )
    velocity += np.multiply(errors.accel_bias_ug, micro_g * step_s)
    velocity += random.normal(0, errors.accel_noise_ug_rthz * micro_g * root_step, velocity.shape)
    angle = turn @ (np.eye(3) + 1e-6 * np.array(_GYRO_COUPLING)).T
    angle += np.radians(errors.gyro_bias_deg_h) / 3600 * step_s
    angle += random.normal(0, math.radians(errors.gyro_noise_deg_rth) / 60 * root_step, angle.shape)
    return np.hstack([velocity, angle])
