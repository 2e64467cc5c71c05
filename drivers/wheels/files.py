"""Speeds from a candump log or a table."""

import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from planefix.drivers.common.clock import gps_time_ns
from planefix.drivers.common.decoder import Context
from planefix.drivers.common.errors import printable
from planefix.drivers.common.faults import Notice
from planefix.drivers.containers.table import text_lines
from planefix.drivers.containers.timed_table import TimedTable
from planefix.drivers.wheels.can import SPEED_UNITS, CanSpeed
from planefix.drivers.wheels.dbc import EXTENDED
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.measurements import WheelBatch

Sample = tuple[int, float]  # GPS time and m/s
_BATCH_NS = SECOND // 10  # the filter's horizon does not wait for a longer batch
_SURVEYED_FRAMES = 20_000  # some seconds of two busy buses
_LATEST_S = 4e9  # a later Unix time is damaged
# As `candump -l` logs a frame, and as `candump -ta` shows one
_LINE = re.compile(
    r"\s*\((\d{1,10}[.,]\d+)\)\s+(\S+)\s+([0-9a-f]{3}|[0-9a-f]{8})"
    r"(?:#(?:#[0-9a-f])?((?:[0-9a-f]{2})*)|\s+\[\d+\]((?:\s+[0-9a-f]{2}\b)*))(?![0-9a-f])",
    re.IGNORECASE,
)


def looks_like_candump(text: str) -> bool:
    return any(map(_LINE.match, text.splitlines()[:50]))


def candump_line(unix_s: float, identifier: int, data: bytes) -> bytes:
    name = f"{identifier & ~EXTENDED:0{8 if identifier & EXTENDED else 3}X}"
    return f"({unix_s:.6f}) can0 {name}#{'#0' * (len(data) > 8)}{data.hex().upper()}\n".encode()


def candump_frames(path: Path, context: Context) -> Iterator[tuple[float, str, int, bytes]]:
    """Each frame's Unix time, bus, identifier and data."""
    for line in text_lines(path):
        if found := _LINE.match(line):
            context.counts["frames"] += 1
            time, bus, name, logged, shown = found.groups()
            identifier = int(name, 16) | EXTENDED * (len(name) > 3)
            yield (
                float(time.replace(",", ".")),
                bus,
                identifier,
                bytes.fromhex(logged or shown or ""),
            )
        elif line.strip():
            context.damage["unusable_lines"] += 1
    if context.damage["unusable_lines"]:
        context.faults.flash(Notice.FILE_DAMAGED, file=str(path))


def _choose_bus(path: Path, decoder: CanSpeed, channel: str, context: Context) -> str | None:
    """Of the buses that carry the speed's identifier: `channel`, or else the first."""
    frames = itertools.islice(candump_frames(path, Context.unheeded()), _SURVEYED_FRAMES)
    buses = list(
        {bus: None for _, bus, identifier, _ in frames if identifier in decoder.identifiers}
    )
    if len(buses) < 2:
        return None
    chosen = channel if channel in buses else buses[0]
    context.faults.flash(Notice.SEVERAL_BUSES, file=str(path), bus=printable(chosen, 40))
    return chosen


def candump_samples(
    path: Path, decoder: CanSpeed, context: Context, channel: str = ""
) -> Iterator[Sample]:
    """The log's times are UTC, from 1970."""
    chosen = _choose_bus(path, decoder, channel, context)
    for unix_s, bus, identifier, data in candump_frames(path, context):
        if chosen not in (None, bus):
            continue
        try:
            speed_mps = decoder.speed_mps(identifier, data)
        except ValueError:
            context.damage["bad_frames"] += 1
            continue
        if (
            speed_mps is not None
            and abs(unix_s := unix_s + context.options.time_offset_s) < _LATEST_S
        ):
            yield gps_time_ns(unix_s, "unix", 0), speed_mps


def table_samples(table: TimedTable, context: Context) -> Iterator[Sample]:
    unit_mps = SPEED_UNITS[table.layout.units[1]]
    table.report(context)
    for block in table.blocks():
        usable = block[np.isfinite(block[:, 1])]
        times_ns = table.gps_ns(usable[:, 0], context.start_ns or 0)
        context.damage["unusable_rows"] += len(block) - len(usable)
        yield from zip(times_ns.tolist(), (usable[:, 1] * unit_mps).tolist(), strict=True)


def batches(samples: Iterable[Sample]) -> Iterator[WheelBatch]:
    held: list[Sample] = []
    for sample in samples:
        if held and not 0 <= sample[0] - held[0][0] < _BATCH_NS:
            yield WheelBatch(*map(np.array, zip(*held, strict=True)))
            held = []
        held.append(sample)
    if held:
        yield WheelBatch(*map(np.array, zip(*held, strict=True)))
