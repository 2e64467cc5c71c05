"""`calibrate`: the filter's own LiDAR states, started wide and run twice over a drive."""

import math
from dataclasses import dataclass, replace

import numpy as np

from daemon.logs import set_up_logging
from drivers.messages import words
from fusion.arrays import Array
from fusion.faults import Doubt
from fusion.frames import rotation, to_rpy
from fusion.gpstime import SECOND
from fusion.settings import Settings
from fusion.states import LIDAR_ANGLES, LIDAR_DELAY
from planefix.commands.process import Task
from planefix.commands.terminal import Progress, progress

_ANGLE_PRIOR_RAD, _DELAY_PRIOR_S = math.radians(3), 0.05
_USEFUL_DEG, _USEFUL_S = 0.1, 0.002
# The filter's own sigmas leave out errors of the lever arms, which it takes as given.
_CAUTION, _FLOOR_DEG = 2.0, 0.01
_STATES = slice(LIDAR_ANGLES.start, LIDAR_DELAY + 1)


@dataclass(frozen=True)
class Calibration:
    rpy_deg: Array
    rpy_sigma_deg: Array
    delay_s: float
    delay_sigma_s: float
    fixed_seconds: float  # with planes in use


def _one_pass(
    task: Task, settings: Settings, tell: Progress, done: float
) -> tuple[Array, Array, float]:
    """The four states where they were best known, and their covariance."""
    state, covariance = np.zeros(4), np.diag([_ANGLE_PRIOR_RAD**2] * 3 + [_DELAY_PRIOR_S**2])
    seconds: set[int] = set()
    for result in task.source.run(settings, None, True):
        tell(done + task.source.fraction / 2)
        seconds.update(
            s.time_ns // SECOND
            for s in result.solutions
            if s.diagnostics.planes and not s.diagnostics.reason
        )
        if (snapshot := result.snapshot) and np.trace(
            snapshot.covariance[_STATES, _STATES]
        ) <= np.trace(covariance):
            state, covariance = snapshot.state[_STATES], snapshot.covariance[_STATES, _STATES]
    return state, covariance, len(seconds)


def estimate(task: Task, tell: Progress = lambda _: None) -> Calibration:
    wide = replace(
        task.config.settings(),
        lidar_angle_sigma_rad=_ANGLE_PRIOR_RAD,
        lidar_delay_sigma_s=_DELAY_PRIOR_S,
    )
    mounted, delay_s = wide.vehicle_from_lidar, 0.0
    for half in (0.0, 0.5):  # the second pass is linearised about the first one's answer
        settings = replace(wide, vehicle_from_lidar=mounted, lidar_delay_s=delay_s)
        state, covariance, seconds = _one_pass(task, settings, tell, half)
        mounted, delay_s = rotation(state[:3]) @ mounted, float(state[3]) if seconds else delay_s
    rpy = np.array(to_rpy(mounted))
    # Rates of roll, pitch and yaw turn the sensor about these axes of the vehicle.
    axes = np.column_stack([mounted[:, 0], [-math.sin(rpy[2]), math.cos(rpy[2]), 0], [0, 0, 1]])
    to_angles = np.linalg.pinv(axes)
    sigmas = np.degrees(np.sqrt(np.diag(to_angles @ covariance[:3, :3] @ to_angles.T)))
    given = np.array(task.config.mounting.lidar.rpy_deg)
    rpy_deg = given + (np.degrees(rpy) - given + 180) % 360 - 180
    return Calibration(
        rpy_deg,
        np.hypot(_CAUTION * sigmas, _FLOOR_DEG),
        delay_s,
        _CAUTION * math.sqrt(covariance[3, 3]),
        seconds,
    )


def run(task: Task) -> int:
    set_up_logging(muted=words(Doubt.LIDAR_TURNED))
    with progress("calibrating") as tell:
        found = estimate(task, tell)
    mount, lidar = task.config.mounting.lidar, task.config.lidar
    shown = (found.rpy_sigma_deg <= _USEFUL_DEG) & (found.fixed_seconds > 0)
    timed = found.delay_sigma_s <= _USEFUL_S and found.fixed_seconds > 0
    print(
        f"# From {found.fixed_seconds:.0f} s with both a fix and LiDAR planes. Uncertainties are one sigma."
    )
    if shown.any():
        angles = ", ".join(
            f"{angle:.3f}" for angle in np.where(shown, found.rpy_deg, mount.rpy_deg)
        )
        sigmas = ", ".join(
            f"{sigma:.3f}" if good else "unchanged"
            for sigma, good in zip(found.rpy_sigma_deg, shown, strict=True)
        )
        print(
            f"mounting:\n  lidar: {{xyz: {list(mount.xyz)}, rpy_deg: [{angles}]}}  # +/- {sigmas} deg"
        )
    if timed:
        offset_s = (lidar.time_offset_s if lidar else 0.0) - found.delay_s
        print(f"lidar:\n  time_offset_s: {offset_s:.4f}  # +/- {found.delay_sigma_s:.4f} s")
    names = ("roll", "pitch", "yaw", "clock offset")
    if hidden := [name for name, good in zip(names, (*shown, timed), strict=True) if not good]:
        print(f"# This drive cannot show the {', '.join(hidden)}.")
        print("# Drive a few minutes past buildings with an RTK fix, with turns, stops and starts.")
    return 1 if hidden else 0
