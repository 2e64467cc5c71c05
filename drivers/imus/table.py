"""IMU samples from a table."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from planefix.drivers.common.errors import InputError
from planefix.drivers.containers.table import Layout
from planefix.drivers.containers.timed_table import TimedTable
from planefix.fusion.common.frames import STANDARD_GRAVITY
from planefix.fusion.measurements import ImuBatch

SHORTEST_S = 0.0004  # between samples: 2000 Hz, with a margin
LONGEST_S = 0.11  # 10 Hz, with a margin
_BATCH = 10  # samples; a tenth of a second at 100 Hz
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


class ImuTable:
    def __init__(self, path: Path, layout: Layout) -> None:
        self._path, self._layout, self.rows = path, layout, TimedTable(path, layout)
        if self.rows.count < 2:
            raise InputError(
                f"{path}: fewer than two rows with a usable time; check imu.csv.time_unit"
            )
        steps_s, forces = [], []
        for block in self.rows.blocks():
            steps_s += [np.median(np.diff(block[:, 0]))] if len(block) > 1 else []
            forces.append(np.median(np.nan_to_num(np.linalg.norm(block[:, 1:4], axis=1))))
        self._period_s = float(np.median(steps_s)) if steps_s else math.inf
        self._check(float(np.median(forces)))

    def _check(self, force: float) -> None:
        path, period_s, given = self._path, self._period_s, self._layout.units[1]
        if not SHORTEST_S <= period_s <= LONGEST_S:
            raise InputError(
                f"{path}: samples are {period_s:g} s apart, outside 10 to 2000 Hz; check imu.csv.time_unit"
            )
        size, increment = ACCEL_UNITS[given]
        force *= size / period_s**increment
        if (unit := _force_unit(force, given, period_s)) != given:
            hint = f", which seems to be {unit}" if unit else ""
            raise ForceUnitError(
                f"{path}: the force is about {force:.3g} m/s2, not 1 g; check imu.csv.accel_unit{hint}",
                unit,
            )

    def batches(self, near_ns: int) -> Iterator[ImuBatch]:
        _, accel, gyro = self._layout.units
        sizes, increments = np.repeat([ACCEL_UNITS[accel], GYRO_UNITS[gyro]], 3, axis=0).T
        before = None
        for block in self.rows.blocks():
            before = block[:1, 1:] if before is None else before
            time_ns = self.rows.gps_ns(block[:, 0], near_ns)
            # Readings at instants become means over intervals.
            means = (block[:, 1:] + np.vstack([before, block[:-1, 1:]])) / 2
            motion, before = (
                np.where(increments, block[:, 1:] / self._period_s, means) * sizes,
                block[-1:, 1:],
            )
            for start in range(0, len(block), _BATCH):
                yield ImuBatch(
                    time_ns[start : start + _BATCH].copy(), motion[start : start + _BATCH].copy()
                )
