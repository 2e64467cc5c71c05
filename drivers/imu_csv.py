"""IMU samples from a table."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from drivers.errors import InputError
from drivers.table import read_columns
from fusion import gpstime
from fusion.arrays import Array
from fusion.frames import STANDARD_GRAVITY
from fusion.gpstime import SECOND, UNIX_OFFSET, WEEK, LeapSeconds
from fusion.measurements import ImuBatch

TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
# Each unit's size, and whether it is an increment over the sample's interval
ACCEL_UNITS = {"m/s2": (1.0, False), "g": (STANDARD_GRAVITY, False), "m/s": (1.0, True)}
GYRO_UNITS = {
    "rad/s": (1.0, False),
    "deg/s": (math.pi / 180, False),
    "rad": (1.0, True),
    "deg": (math.pi / 180, True),
}


class ForceUnitError(InputError):
    def __init__(self, message: str, unit: str | None = None) -> None:
        super().__init__(message)
        self.unit = unit  # the one that would make the force 1 g


def _force_unit(force_mps2: float, given: str, period_s: float) -> str | None:
    sizes = {name: size / period_s**increment for name, (size, increment) in ACCEL_UNITS.items()}
    shares = {
        name: force_mps2 * size / sizes[given] / STANDARD_GRAVITY for name, size in sizes.items()
    }
    return next((name for name in (given, *shares) if 0.7 < shares[name] < 1.3), None)


def _gps_times(seconds: Array, scale: str, near_ns: int) -> Array:
    first_ns = round(float(seconds[0]) * SECOND)
    if scale == "gps_tow":
        seconds = np.unwrap(seconds, period=WEEK / SECOND)
        first_ns = gpstime.nearest(first_ns, near_ns)
    elif scale == "unix":
        first_ns = LeapSeconds.from_table(near_ns).to_gps(first_ns - UNIX_OFFSET)
    return np.asarray(first_ns + np.rint((seconds - seconds[0]) * SECOND).astype(np.int64))


class Layout(NamedTuple):
    columns: Sequence[str | int]  # time, three forces and three rates
    units: tuple[str, str, str]  # of time, force and rate
    time_scale: str
    time_offset_s: float = 0.0


def read_imu_csv(path: Path, layout: Layout, near_ns: int) -> ImuBatch:
    columns, units, time_scale, time_offset_s = layout
    table = read_columns(path, columns)
    seconds = table[:, 0] * TIME_UNITS[units[0]] + time_offset_s
    usable = np.abs(seconds) < 4e9
    if np.count_nonzero(usable) < 2:
        raise InputError(f"{path}: fewer than two rows with a usable time; check imu.csv.time_unit")
    time_ns, first = np.unique(_gps_times(seconds[usable], time_scale, near_ns), return_index=True)
    motion = table[usable, 1:][first]
    steps_s = np.diff(time_ns) / SECOND
    period_s = float(np.median(steps_s)) if len(steps_s) else math.inf
    if not 0.0005 <= period_s <= 0.1:
        raise InputError(
            f"{path}: samples are {period_s:g} s apart, outside 10 to 2000 Hz; check imu.csv.time_unit"
        )
    for part, (size, increment) in (
        (motion[:, :3], ACCEL_UNITS[units[1]]),
        (motion[:, 3:], GYRO_UNITS[units[2]]),
    ):
        part *= size / period_s if increment else size
        if not increment:  # readings at instants become means over intervals
            part[1:] = (part[1:] + part[:-1]) / 2
    sizes = np.linalg.norm(motion[:, :3], axis=1)
    force = float(np.median(np.nan_to_num(sizes)))
    if (unit := _force_unit(force, units[1], period_s)) != units[1]:
        hint = f", which seems to be {unit}" if unit else ""
        raise ForceUnitError(
            f"{path}: the force is about {force:.3g} m/s2, not 1 g; check imu.csv.accel_unit{hint}",
            unit,
        )
    return ImuBatch(time_ns, motion)
