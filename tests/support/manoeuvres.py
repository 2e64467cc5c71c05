"""Drives under an open sky with a given speed, turn, side slip and lift, and then no satellites."""

from dataclasses import replace
from unittest import mock

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import uniform_filter1d

from planefix.fusion.measurements import Epoch
from planefix.fusion.settings import Mode
from planefix.simulator.motion import Motion
from tests.support.drives import amended, fuse, make_drive

DARK_S = 30  # by then the IMU has aligned and its biases are known
_SPEED = [(0, 0), (2, 0), (7, 8), (10, 8), (13, 4), (20, 4), (24, 8), (28, 8)]
_TURN = [(0, 0), (13, 0), (14, 15), (19, 15), (20, 0)]
_CONSUMER = {"accel_noise_ug_rthz": 200, "gyro_noise_deg_rth": 0.3}


def manoeuvre(seconds, *, speed=(), turn=(), side=(), rise=(), rocking_deg=0.0, **scenario):
    """Each profile is (second, value) after a common start: m/s, or degrees a second for `turn`."""

    class Given(Motion):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            grid, step_s = self._grid, self._grid[1] - self._grid[0]

            def curve(points):
                return uniform_filter1d(np.interp(grid, *zip(*points, strict=True)), 20)

            yaw = 0.4 + np.cumsum(np.radians(curve([*_TURN, *turn]))) * step_s
            along, across = curve([*_SPEED, *speed]), curve([(0, 0), *side])
            place = np.cumsum((along + 1j * across) * np.exp(1j * yaw)) * step_s
            up = np.cumsum(curve([(0, 0), *rise])) * step_s
            pitch = np.radians(rocking_deg) * np.sin(8 * grid) * along / 20
            self._pose = CubicSpline(grid, np.c_[place.real, place.imag, up, 0 * up, pitch, yaw])

    route = [{"length_m": 8 * (seconds - 8)}]
    with mock.patch("planefix.simulator.drive.Motion", Given):
        return make_drive(**{"route": route, "rover_rate_hz": 1, "traffic": []} | scenario)


def consumer(seconds, **given):
    return manoeuvre(seconds, errors={"roughness": 0} | _CONSUMER, **given)


def run_dark(drive, grade="tactical", tamper=lambda item: item, **config):
    """The outcome in mode `ri`, with each solution's error and bound from DARK_S on."""

    def darken(item):
        dark = isinstance(item, Epoch) and item.time_ns > drive.time_ns(DARK_S)
        return replace(item, signals=item.signals[:0]) if dark else tamper(item)

    config = amended(drive, imu__grade=grade, **config)
    outcome = fuse(drive, drive.timeline(False), Mode.RI, config, darken)
    solutions = outcome.between(DARK_S)
    truth = drive.antenna_ecef(np.array([(s.time_ns - drive.start_ns) / 1e9 for s in solutions]))
    errors_m = np.linalg.norm([s.position_ecef for s in solutions] - truth, axis=1)
    return outcome, errors_m, np.array([s.error_bound_m for s in solutions])
