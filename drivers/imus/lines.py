"""An IMU that sends lines of text, with the columns and units of a table."""

import itertools
import math
from collections import deque

import numpy as np

from planefix.drivers.common.clock import TIME_UNITS, Stamps, gps_time_ns
from planefix.drivers.common.decoder import Context, Item, Options
from planefix.drivers.common.faults import Problem
from planefix.drivers.containers.table import DELIMITERS, Layout, column_name, number, split_cells
from planefix.drivers.imus.table import ACCEL_UNITS, GYRO_UNITS
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.faults import Sensor
from planefix.fusion.measurements import ImuBatch

MAX_LINE_BYTES = 1000  # a longer line is not a sample
_LEARNING_NS = SECOND // 2  # of arrivals, before the rate is known
_MEMORY_NS = 20 * SECOND  # of arrivals, over which it is averaged
_GAP_NS = SECOND // 10  # later than this, lines were lost and not held up
_FOLLOWING = 0.02  # of a delay; an early line is followed at once


class ImuLines(Context):
    """With named columns and no line that names them, they are taken in the config's order."""

    def __init__(self, layout: Layout, options: Options) -> None:
        super().__init__(Sensor.IMU, options)
        self._layout, self._stamps = layout, Stamps(options.clock, layout.time_offset_s)
        units = [ACCEL_UNITS[layout.units[1]], GYRO_UNITS[layout.units[2]]]
        self._sizes, self._increments = np.repeat(units, 3, axis=0).T
        self._rest, self._shape = b"", ("", 0)
        self._titles: list[str] = []
        self._arrivals: deque[tuple[int, int]] = deque()  # samples so far, and the time
        self._count = self._last_ns = 0
        self._before = np.full(6, math.nan)

    def step_clock(self, step_ns: int) -> None:
        self._stamps.restart()
        self._arrivals = deque((count, time_ns + step_ns) for count, time_ns in self._arrivals)
        self._last_ns += step_ns

    def _row(self, line: str) -> list[float] | None:
        """The time (or NaN) and six values. A cut line has another width than the one before it."""
        delimiter = next((mark for mark in DELIMITERS if mark in line), " ")
        cells, columns = split_cells(line.rstrip(delimiter), delimiter), self._layout.columns
        names = [column_name(c) for c in columns[1:] if isinstance(c, str)]
        shape, self._shape = self._shape, (delimiter, len(cells))
        if names and names[0] in line.casefold() and set(names) <= set(map(column_name, cells)):
            self._titles = list(map(column_name, cells))
            return None
        if shape != self._shape:
            raise ValueError
        places = [self._place(column, k, len(cells)) for k, column in enumerate(columns)]
        return [number(cells[place]) if place >= 0 else math.nan for place in places]

    def _place(self, column: str | int, order: int, width: int) -> int:
        if isinstance(column, int):
            return column - 1 if order or column not in self._layout.columns[1:] else -1
        if self._titles:
            name = column_name(column)
            return self._titles.index(name) if order or name in self._titles else -1
        numbered = isinstance(self._layout.columns[1], int)
        return -1 if numbered else order - (width == 6)

    def feed(self, chunk: bytes, arrival_ns: int | None) -> list[Item]:
        """`arrival_ns` is GPS time, once that is known."""
        *lines, rest = (self._rest + chunk).replace(b"\r", b"\n").split(b"\n")
        self._rest, rows = rest[-MAX_LINE_BYTES:], []
        for line in filter(None, map(bytes.strip, lines)):
            try:
                if row := self._row(line[:MAX_LINE_BYTES].decode("utf-8", "replace")):
                    rows.append(row)
            except (ValueError, IndexError):
                self.damage["bad_lines"] += bool(self._count or rows)  # the first may be cut
        self.counts["frames"] += len(rows)
        if not rows or arrival_ns is None:
            return []
        table, self._count = np.array(rows), self._count + len(rows)
        if (period_ns := self._period_ns(arrival_ns)) is None:
            return []
        seconds = table[:, 0] * TIME_UNITS[self._layout.units[0]] + self._layout.time_offset_s
        if np.isnan(seconds).all():
            times_ns, arrival_stamped = self._paced(len(rows), period_ns, arrival_ns), True
        elif (np.abs(seconds) < 4e9).all():
            scale = self._layout.time_scale
            times_ns = [gps_time_ns(second, scale, arrival_ns) for second in seconds.tolist()]
            kept = [self._stamps.observe(time_ns, arrival_ns) for time_ns in times_ns]
            self.damage["wrong_stamps"] += kept.count(False)
            if not any(kept):
                return []
            times_ns = [t + self._stamps.offset_ns for t in itertools.compress(times_ns, kept)]
            table, arrival_stamped = table[kept], self._stamps.arrival_stamped
        else:
            self.damage["bad_lines"] += len(rows)
            return []
        self.faults.set(Problem.CLOCK_BY_ARRIVAL, arrival_stamped, name="IMU")
        values = table[:, 1:]
        before = np.vstack(
            [np.where(np.isfinite(self._before), self._before, values[0]), values[:-1]]
        )
        self._before = values[-1]
        with np.errstate(all="ignore"):  # readings at instants become means over intervals
            motion = np.where(self._increments, values * SECOND / period_ns, (values + before) / 2)
            return [ImuBatch(np.array(times_ns), motion * self._sizes, arrival_stamped)]

    def _period_ns(self, arrival_ns: int) -> float | None:
        arrivals = self._arrivals
        if arrivals and not 0 <= arrival_ns - arrivals[-1][1] < _LEARNING_NS:
            arrivals.clear()
        arrivals.append((self._count, arrival_ns))
        while arrival_ns - arrivals[0][1] > _MEMORY_NS:
            arrivals.popleft()
        count, span_ns = self._count - arrivals[0][0], arrival_ns - arrivals[0][1]
        return span_ns / count if span_ns >= _LEARNING_NS else None

    def _paced(self, count: int, period_ns: float, arrival_ns: int) -> list[int]:
        """Lines come in bursts, but were sampled evenly, and never after they came."""
        late_ns = arrival_ns - self._last_ns - round(count * period_ns)
        end_ns = arrival_ns - round(late_ns * (1 - _FOLLOWING)) * (0 < late_ns < _GAP_NS)
        step_ns = (end_ns - self._last_ns) / count if abs(late_ns) < _GAP_NS else period_ns
        self._last_ns, offset_ns = end_ns, round(self._layout.time_offset_s * SECOND)
        return [end_ns + offset_ns - round(k * step_ns) for k in reversed(range(count))]
