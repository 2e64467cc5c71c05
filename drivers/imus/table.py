"""IMU samples from a table."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from planefix.drivers.common.clock import TIME_UNITS, gps_time_ns
from planefix.drivers.common.errors import InputError
from planefix.drivers.containers.files import Spool
from planefix.drivers.containers.table import BLOCK_ROWS, Layout, Skipped, read_rows
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import STANDARD_GRAVITY
from planefix.fusion.common.gpstime import SECOND, WEEK
from planefix.fusion.measurements import ImuBatch

MAX_SORTED_ROWS = 10_000_000  # bounds the memory for a table that is out of order
_COLUMNS = 7  # the time, three forces and three rates
_BATCH = 10  # samples; a tenth of a second at 100 Hz
_ROW_BYTES = 8 * _COLUMNS  # as 64-bit floats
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
    """Parsed once, into a temporary file of numbers from which each pass reads."""

    def __init__(self, path: Path, layout: Layout) -> None:
        self._path, self._layout, self.skipped = path, layout, Skipped()
        self._spool, self._count, self._last_s = Spool(path), 0, math.nan
        forces, disordered = [], False
        for block in map(self._timed, read_rows(path, layout.columns, self.skipped)):
            if len(block):
                disordered |= bool(np.any(np.diff(block[:, 0], prepend=self._last_s) < 0))
                self._last_s, self._count = float(block[-1, 0]), self._count + len(block)
                self._spool.fill([block.tobytes()])
                forces.append(np.median(np.nan_to_num(np.linalg.norm(block[:, 1:4], axis=1))))
        if self._count < 2:
            raise InputError(
                f"{path}: fewer than two rows with a usable time; check imu.csv.time_unit"
            )
        if disordered:
            self._sort()
        steps_s = [np.median(np.diff(b[:, 0])) for b in self._blocks() if len(b) > 1]
        self._period_s = float(np.median(steps_s)) if steps_s else math.inf
        self._check(float(np.median(forces)))

    def _timed(self, block: Array) -> Array:
        """With times in seconds, and across a week's end; without the rows that have none."""
        block[:, 0] = block[:, 0] * TIME_UNITS[self._layout.units[0]] + self._layout.time_offset_s
        usable = np.abs(block[:, 0]) < 4e9
        self.skipped.add("one with no usable time", int(np.count_nonzero(~usable)))
        block = block[usable]
        if self._layout.time_scale == "gps_tow" and len(block):
            before_s = self._last_s if self._count else block[0, 0]
            block[:, 0] = np.unwrap(np.r_[before_s, block[:, 0]], period=WEEK / SECOND)[1:]
        return block

    def _sort(self) -> None:
        """Only this holds something for each row: its time and its place."""
        if self._count > MAX_SORTED_ROWS:
            raise InputError(
                f"{self._path}: not in order of time, and past the limit of 10,000,000 rows for that"
            )
        order = np.concatenate([b[:, 0].copy() for b in self._stored()]).argsort(kind="stable")
        source, self._spool = self._spool, Spool(self._path)
        for start in range(0, len(order), BLOCK_ROWS):
            places = order[start : start + BLOCK_ROWS].tolist()
            self._spool.fill(
                os.pread(source.file.fileno(), _ROW_BYTES, _ROW_BYTES * k) for k in places
            )

    def _stored(self) -> Iterator[Array]:
        with self._spool.path.open("rb") as file:
            while data := file.read(BLOCK_ROWS * _ROW_BYTES):
                yield np.frombuffer(data).reshape(-1, _COLUMNS)

    def _blocks(self) -> Iterator[Array]:
        """Without repeated times."""
        last_s = -math.inf
        for block in self._stored():
            if len(kept := block[np.diff(block[:, 0], prepend=last_s) > 1e-9]):
                yield kept
            last_s = block[-1, 0]

    def _check(self, force: float) -> None:
        path, period_s, given = self._path, self._period_s, self._layout.units[1]
        if not 0.0005 <= period_s <= 0.1:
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
        before, first_s, first_ns = None, 0.0, 0
        for block in self._blocks():
            if before is None:
                before, first_s = block[:1, 1:], float(block[0, 0])
                first_ns = gps_time_ns(first_s, self._layout.time_scale, near_ns)
            time_ns = first_ns + np.rint((block[:, 0] - first_s) * SECOND).astype(np.int64)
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
