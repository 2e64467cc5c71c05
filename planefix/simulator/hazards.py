"""Faults of single sensors, each for a span of the drive. The config is told of none of them."""

import math

import numpy as np
from scipy.spatial.transform import Rotation

from planefix.fusion.common.arrays import Array
from planefix.simulator.motion import IMU_HZ, Motion
from planefix.simulator.scenario import Hazard, Scenario

_RELOCK_S = 1.0  # with no signal, as a receiver passes between the sky and a repeater
_ROOF_M = 9.0  # the height of a repeater's antenna
_SWAY_HZ = np.array([1.1, 1.45])  # forwards and sideways


class Hazards:
    """Each method gives one sensor's departure from a sound drive, at these seconds (n,)."""

    def __init__(self, scenario: Scenario, motion: Motion) -> None:
        self._scenario, self._motion = scenario, motion

    def _of(self, kind: str) -> list[Hazard]:
        return [hazard for hazard in self._scenario.hazards if hazard.kind == kind]

    def _step(self, kind: str, seconds: Array) -> Array:
        """The sum of the sizes of this kind's hazards that are present."""
        return sum((h.size * _during(h, seconds) for h in self._of(kind)), 0.0 * seconds)

    def _ramp(self, kind: str, seconds: Array) -> Array:
        """The integral of `_step`, so that what has grown stays."""
        parts = (h.size * np.clip(seconds - h.start_s, 0, h.seconds) for h in self._of(kind))
        return sum(parts, 0.0 * seconds)

    def antenna_site(self, seconds: Array) -> Array:
        """Where the vehicle's antenna truly is, (n, 3) in the site's frame."""
        site, attitude = self._motion.at(seconds, np.array(self._scenario.mounting.antenna.xyz))
        if not self._of("antenna_sway"):
            return site
        swing_m = self._step("antenna_sway", seconds)[:, None] * math.sqrt(2)
        sway = swing_m * np.sin(math.tau * _SWAY_HZ * seconds[:, None])
        return np.asarray(site + attitude.apply(np.c_[sway, 0 * seconds]))

    def received_site(self, seconds: Array) -> Array:
        """Where the antenna is that the signals come from."""
        site = self.antenna_site(seconds)
        for hazard in self._of("repeater"):
            below = self.antenna_site(np.array([hazard.start_s]))[0]
            site[_during(hazard, seconds, _RELOCK_S / 2)] = np.add(below, (hazard.size, 0, _ROOF_M))
        return site

    def sky(self, seconds: Array) -> tuple[Array, Array]:
        """Masks of the times with no signal, and of those with a repeater's open sky."""
        dark, repeated = np.zeros((2, len(seconds)), np.bool_)
        for hazard in self._of("outage"):
            dark |= _during(hazard, seconds)
        for hazard in self._of("repeater"):
            repeated |= (inside := _during(hazard, seconds))
            dark |= _during(hazard, seconds, _RELOCK_S) & ~inside
        return dark, repeated

    def imu_increments(self, increments: Array) -> Array:
        """These (n, 6) in the IMU's axes, with the faults along and about the vehicle's."""
        if not self._scenario.hazards:
            return increments
        seconds = np.arange(1, len(increments) + 1) / IMU_HZ
        mounted = Rotation.from_euler("xyz", self._scenario.mounting.imu.rpy_deg, degrees=True)
        force, rate = mounted.apply(increments[:, :3]), mounted.apply(increments[:, 3:])
        force[:, 0] += self._step("accelerometer_bias", seconds) / IMU_HZ
        rate[:, 2] += np.radians(self._step("gyro_bias", seconds)) / IMU_HZ
        return np.hstack([mounted.inv().apply(force), mounted.inv().apply(rate)])

    def wheel_scale(self, seconds: Array) -> Array:
        return np.asarray(
            1 + self._step("wheel_slip", seconds) + self._ramp("wheel_drift", seconds)
        )

    def lidar_yaw_deg(self, seconds: Array) -> Array:
        return np.asarray(self._step("lidar_knock", seconds) + self._ramp("lidar_creep", seconds))

    def lidar_seconds(self, seconds: Array) -> Array:
        """The times whose view the LiDAR gives. A frozen one repeats the view that it had."""
        for hazard in self._of("lidar_frozen"):
            seconds = np.where(_during(hazard, seconds), hazard.start_s, seconds)
        return seconds


def _during(hazard: Hazard, seconds: Array, margin_s: float = 0.0) -> Array:
    since_s = seconds - hazard.start_s
    return np.asarray((since_s >= -margin_s) & (since_s < hazard.seconds + margin_s))
