"""A sensor's table in order of time. It is parsed once, into a temporary file of numbers."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from planefix.drivers.common.clock import TIME_UNITS, gps_time_ns
from planefix.drivers.common.decoder import Context
from planefix.drivers.common.errors import InputError
from planefix.drivers.common.faults import Notice
from planefix.drivers.containers.files import Spool
from planefix.drivers.containers.table import BLOCK_ROWS, Layout, Skipped, read_rows
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import SECOND, WEEK

MAX_SORTED_ROWS = 10_000_000  # bounds the memory for a table that is out of order
LATEST_S = 4e9  # a later time is damaged, in any of the scales
_STRAY_S = 0.05  # from the line through its neighbours, a row's time is not jitter
_HOLE_STEPS = 0.75  # from both its neighbours in time, a row is in a place that was empty
_NEIGHBOURS = 3  # rows on each side that show where a row belongs


def _strays(seconds: Array) -> Array:
    """A mask of the rows that lie outside the span of neighbours which are otherwise in order.

    Sorting would put such a row's values among those of another time.
    """
    found = np.zeros(len(seconds), np.bool_)
    falls = np.flatnonzero(np.diff(seconds) < -_STRAY_S)
    if len(falls) > len(seconds) // 20:  # the table is in another order
        return found
    for k in falls.tolist():
        for row in (k, k + 1):
            rest = np.delete(
                seconds[max(row - _NEIGHBOURS, 0) :][: 2 * _NEIGHBOURS + 1], min(row, _NEIGHBOURS)
            )
            found[row] = len(rest) > 1 and np.all(np.diff(rest) > -_STRAY_S)
            if found[row]:
                break
    if found.any():  # a row that fills a hole is only out of order
        others = np.sort(seconds[~found])
        after = np.clip(np.searchsorted(others, seconds[found]), 1, len(others) - 1)
        room_s = np.minimum(seconds[found] - others[after - 1], others[after] - seconds[found])
        found[found] = room_s < _HOLE_STEPS * np.median(np.diff(others))
    return found


class TimedTable:
    """Its first column is in seconds of the table's own scale."""

    def __init__(self, path: Path, layout: Layout) -> None:
        self.path, self.layout, self.skipped = path, layout, Skipped()
        self._spool, self._width = Spool(path), len(layout.columns)
        self.count, self._middle_s, self._usual_s = 0, math.nan, math.nan
        disordered, last_s = False, math.nan
        for block in map(self._timed, read_rows(path, layout.columns, self.skipped)):
            if len(block):
                disordered |= bool(np.any(np.diff(block[:, 0], prepend=last_s) < 0))
                last_s, self.count = float(block[-1, 0]), self.count + len(block)
                self._spool.fill([block.tobytes()])
        if disordered:
            self._sort()

    def _timed(self, block: Array) -> Array:
        """With times in seconds, and across a week's end; without the rows that have none."""
        layout = self.layout
        block[:, 0] = block[:, 0] * TIME_UNITS[layout.units[0]] + layout.time_offset_s
        usable = np.abs(block[:, 0]) < LATEST_S
        self.skipped.add("one with no usable time", int(np.count_nonzero(~usable)))
        if not len(block := block[usable]):
            return block
        if not self.count:
            self._middle_s = self._usual_s = float(np.sort(block[:, 0])[len(block) // 2])
        if layout.time_scale == "gps_tow":
            week_s = WEEK / SECOND
            block[:, 0] -= np.rint((block[:, 0] - self._usual_s) / week_s) * week_s
            self._usual_s = float(np.median(block[:, 0]))
        strays = _strays(block[:, 0])
        self.skipped.add("one with a wrong time stamp", int(np.count_nonzero(strays)))
        return np.asarray(block[~strays])

    def _sort(self) -> None:
        """Only this holds something for each row: its time and its place."""
        if self.count > MAX_SORTED_ROWS:
            raise InputError(
                f"{self.path}: not in order of time, and past the limit of 10,000,000 rows for that"
            )
        order = np.concatenate([b[:, 0].copy() for b in self._stored()]).argsort(kind="stable")
        source, self._spool, size = self._spool, Spool(self.path), 8 * self._width
        for start in range(0, len(order), BLOCK_ROWS):
            places = order[start : start + BLOCK_ROWS].tolist()
            self._spool.fill(os.pread(source.file.fileno(), size, size * k) for k in places)

    def _stored(self) -> Iterator[Array]:
        with self._spool.path.open("rb") as file:
            while data := file.read(BLOCK_ROWS * 8 * self._width):
                yield np.frombuffer(data).reshape(-1, self._width)

    def blocks(self) -> Iterator[Array]:
        """Without repeated times."""
        last_s = -math.inf
        for block in self._stored():
            if len(kept := block[np.diff(block[:, 0], prepend=last_s) > 1e-9]):
                yield kept
            last_s = block[-1, 0]

    def gps_ns(self, seconds: Array, near_ns: int) -> Array:
        """The table is dated by the median of its first rows."""
        middle_ns = gps_time_ns(self._middle_s, self.layout.time_scale, near_ns)
        return middle_ns + np.rint((seconds - self._middle_s) * SECOND).astype(np.int64)

    def report(self, context: Context) -> None:
        context.damage["unusable_rows"] = count = self.skipped.count
        if count:
            figures = {"file": str(self.path), "count": count, "first": self.skipped.first}
            context.faults.flash(Notice.ROWS_SKIPPED, **figures)
