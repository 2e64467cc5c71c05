"""Speeds from a candump log or a table."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from planefix.drivers.common.clock import TIME_UNITS, gps_time_ns
from planefix.drivers.common.decoder import Context
from planefix.drivers.common.faults import Notice
from planefix.drivers.containers.table import Layout, Skipped, read_rows, text_lines
from planefix.drivers.wheels.can import SPEED_UNITS, CanSpeed
from planefix.drivers.wheels.dbc import EXTENDED
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.measurements import WheelBatch

Sample = tuple[int, float]  # GPS time and m/s
_BATCH_NS = SECOND // 10  # the filter's horizon does not wait for a longer batch
_LATEST_S = 4e9  # a later Unix time is damaged
# As `candump -l` logs a frame, and as `candump -ta` shows one
_LINE = re.compile(
    r"\s*\((\d{1,10}[.,]\d+)\)\s+\S+\s+([0-9a-f]{3}|[0-9a-f]{8})"
    r"(?:#(?:#[0-9a-f])?((?:[0-9a-f]{2})*)|\s+\[\d+\]((?:\s+[0-9a-f]{2}\b)*))(?![0-9a-f])",
    re.IGNORECASE,
)


def looks_like_candump(text: str) -> bool:
    return any(map(_LINE.match, text.splitlines()[:50]))


def candump_line(unix_s: float, identifier: int, data: bytes) -> bytes:
    name = f"{identifier & ~EXTENDED:0{8 if identifier & EXTENDED else 3}X}"
    return f"({unix_s:.6f}) can0 {name}#{'#0' * (len(data) > 8)}{data.hex().upper()}\n".encode()


def candump_frames(path: Path, context: Context) -> Iterator[tuple[float, int, bytes]]:
    for line in text_lines(path):
        if found := _LINE.match(line):
            context.counts["frames"] += 1
            identifier = int(found[2], 16) | EXTENDED * (len(found[2]) > 3)
            yield (
                float(found[1].replace(",", ".")),
                identifier,
                bytes.fromhex(found[3] or found[4] or ""),
            )
        elif line.strip():
            context.damage["unusable_lines"] += 1


def candump_samples(path: Path, decoder: CanSpeed, context: Context) -> Iterator[Sample]:
    """The log's times are UTC, from 1970."""
    for unix_s, identifier, data in candump_frames(path, context):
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


def table_samples(path: Path, layout: Layout, context: Context) -> Iterator[Sample]:
    skipped, time_ns = Skipped(), context.start_ns or 0
    unit_s, unit_mps = TIME_UNITS[layout.units[0]], SPEED_UNITS[layout.units[1]]
    for block in read_rows(path, layout.columns, skipped):
        seconds = block[:, 0] * unit_s + layout.time_offset_s
        usable = (np.abs(seconds) < _LATEST_S) & np.isfinite(block[:, 1])
        skipped.add("one with no usable time or speed", int(np.count_nonzero(~usable)))
        for second, speed in zip(seconds[usable].tolist(), block[usable, 1].tolist(), strict=True):
            yield (time_ns := gps_time_ns(second, layout.time_scale, time_ns)), speed * unit_mps
    context.damage["unusable_rows"] = skipped.count
    if skipped.count:
        context.faults.flash(
            Notice.ROWS_SKIPPED, file=str(path), count=skipped.count, first=skipped.first
        )


def batches(samples: Iterable[Sample]) -> Iterator[WheelBatch]:
    held: list[Sample] = []
    for sample in samples:
        if held and not 0 <= sample[0] - held[0][0] < _BATCH_NS:
            yield WheelBatch(*map(np.array, zip(*held, strict=True)))
            held = []
        held.append(sample)
    if held:
        yield WheelBatch(*map(np.array, zip(*held, strict=True)))
