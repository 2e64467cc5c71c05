"""A table of the times at which a camera fired."""

from pathlib import Path

import numpy as np

from planefix.daemon.config.sensors import Table
from planefix.drivers.common.clock import TIME_UNITS, gps_time_ns
from planefix.drivers.common.errors import InputError
from planefix.drivers.containers.table import Skipped, read_columns
from planefix.drivers.containers.timed_table import LATEST_S


def read_marks(path: Path, layout: Table, near_ns: int) -> list[int]:
    """In GPS time. A bad row is an error, since photographs are matched to the rows by their order."""
    seconds = (
        read_columns(path, [layout.time], skipped := Skipped())[:, 0] * TIME_UNITS[layout.time_unit]
    )
    if skipped.count or not np.all(np.abs(seconds) < LATEST_S):
        raise InputError(
            f"{path}: a mark has no usable time: {skipped.first or 'check marks.csv.time_unit'}"
        )
    times_ns = [gps_time_ns(second, layout.time_scale, near_ns) for second in seconds.tolist()]
    if times_ns != sorted(times_ns):
        raise InputError(f"{path}: the marks are not in order of time")
    return times_ns
