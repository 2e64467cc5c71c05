"""Hesai XT16 and XT32."""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from planefix.drivers.common.decoder import Context, Item
from planefix.drivers.common.faults import Problem
from planefix.drivers.containers.table import DELIMITERS, column_name, number, split_cells
from planefix.drivers.lidars.spinning import SpinningDecoder, block_times_s, blocks_of, span_ns
from planefix.drivers.lidars.sweep import Beams, Firings, Sweep
from planefix.fusion.common import gpstime
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import SECOND

_MAGIC = b"\xee\xff\x06\x01"  # a packet's start, with protocol version 6.1
_BLOCKS = 8  # in a packet
_BLOCK_S = 50e-6  # between firing sequences
_BEAMS = {568: 16, 1080: 32}  # by the packet's size
_DUAL_MODES = (0x39, 0x3B, 0x3C)  # return modes with two echoes
_MODE_AT = -18  # the return mode's byte, from the packet's end
_CHANNEL_NAMES = "channel", "laser"
_TAIL = struct.Struct("<6sI")
_WRAPPED = re.compile(re.escape(_MAGIC) + rb"..(?:\x10\x08.{560}|\x20\x08.{1072})", re.DOTALL)


@dataclass(frozen=True, slots=True)
class HesaiSweep(Sweep):
    dual: bool

    def firings(self) -> Firings:
        beams = len(self.beams.delay_s)
        block = np.dtype([("azimuth", "<u2"), ("echo", "<u2, u1, u1", beams)])
        size = len(self.packets) // len(self.offsets_s)
        blocks = blocks_of(self.packets, size, 12, block, _BLOCKS)[:, :: 1 + self.dual]
        cdeg, echo = blocks["azimuth"], blocks["echo"]
        return Firings(
            (echo["f0"] * (cdeg < 36_000)[..., None]).reshape(-1, beams),
            self.packets[9] / 1000,
            echo["f1"].reshape(-1, beams),
            -np.radians(cdeg.ravel() / 100),
            block_times_s(
                self.offsets_s, 36_000 - cdeg if _is_reversed(self.packets) else cdeg, _BLOCK_S
            ),
        )


def _is_reversed(packet: bytes) -> bool:
    """Whether the azimuth falls, by most of its blocks. Dual returns repeat each azimuth."""
    step = 2 * (2 + 4 * packet[6])
    first, second, third, fourth = struct.unpack_from("<12x" + f"H{step - 2}x" * 3 + "H", packet)
    changes = (second - first) % 36_000, (third - second) % 36_000, (fourth - third) % 36_000
    return bool(sorted(changes)[1] > 18_000)


def _angle_table(text: str) -> Array | None:
    """Rows of channel, elevation and azimuth offset from a unit's CSV. None if it has no such rows."""
    for delimiter in DELIMITERS:
        places, rows, bad_line = [0, 1, 2], [], 0
        for count, line in enumerate(text.splitlines(), 1):
            cells = split_cells(line.replace("\u00a0", " "), delimiter)
            names = [column_name(cell).split("_")[0] for cell in cells]
            if {"elevation", "azimuth"} < set(names):
                channel = next((k for k, name in enumerate(names) if name in _CHANNEL_NAMES), 0)
                places = [channel, names.index("elevation"), names.index("azimuth")]
            try:
                rows.append([number(cells[place]) for place in places])
            except (ValueError, IndexError):
                is_row = len(cells) > max(places) and cells[places[0]].strip().isdecimal()
                bad_line = bad_line or count * is_row
        if len(rows) > 1 and bad_line:
            raise ValueError(f"line {bad_line} holds something that is not a number")
        if rows:
            return np.array(sorted(rows))
    return None


class HesaiDecoder(SpinningDecoder):
    name = "Hesai XT"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._second: tuple[bytes, int] = b"", 0
        self._angles_deg: Array | None = None

    @staticmethod
    def carve(message: bytes) -> Iterator[tuple[int, bytes]]:
        return ((found.start(), found[0]) for found in _WRAPPED.finditer(message))

    def configure(self, calibration: str) -> bool:
        if calibration.lstrip().startswith("{") or (table := _angle_table(calibration)) is None:
            return False
        channels, angles_deg = table[:, 0], table[:, 1:]
        counted = len(table) in _BEAMS.values() and np.all(np.diff(channels) == 1)
        if not (counted and np.abs(angles_deg).max() < 30):
            raise ValueError("it needs 16 or 32 rows of channel, elevation and azimuth in degrees")
        self._angles_deg = angles_deg
        return True

    def recognises(self, unit: bytes) -> bool:
        return unit.startswith(_MAGIC) and len(unit) in _BEAMS and unit[6] == _BEAMS[len(unit)]

    def feed(self, unit: bytes) -> list[Item]:
        second, micros = _TAIL.unpack_from(unit, len(unit) - 15)
        if second != self._second[0]:
            year, month, day, hour, minute, seconds = second
            if year:
                utc_ns = gpstime.from_calendar(datetime(1900 + year, month, day, hour, minute))
                self._second = second, self.utc_to_gps(utc_ns) + seconds * SECOND
            else:  # the last four bytes are Unix seconds
                utc_ns = int.from_bytes(second[2:]) * SECOND - gpstime.UNIX_OFFSET
                self._second = second, self.utc_to_gps(utc_ns)
        cdeg = unit[12] | unit[13] << 8
        return self.add(
            self._second[1] + 1000 * micros, -cdeg if _is_reversed(unit) else cdeg, unit
        )

    def sweep(self, packets: list[bytes], offsets_s: Array, step_s: float) -> Sweep | None:
        middle, angles = packets[len(packets) // 2], self._angles_deg
        count, dual = _BEAMS[len(middle)], middle[_MODE_AT] in _DUAL_MODES
        misfit = angles is not None and len(angles) != count
        self.context.faults.set(Problem.LIDAR_MISFIT, misfit, cause=f"they have {count} beams")
        if misfit or len(set(map(len, packets))) > 1:
            return None
        each, self.model = np.arange(count) * (32 // count), f"Hesai XT{count}"
        up_deg, aside_deg = (15.0 - each, 0.0 * each) if angles is None else angles.T
        beams = Beams(np.radians(up_deg), -np.radians(aside_deg), (0.368 + 1.512 * each) * 1e-6)
        blocks = _BLOCKS // (1 + dual)
        first_ns = round(5632 - (blocks - 1) * _BLOCK_S * SECOND)  # the stamp is of the last block
        span = (first_ns + ns for ns in span_ns(offsets_s, blocks * _BLOCK_S))
        return HesaiSweep(next(span), next(span), b"".join(packets), offsets_s, beams, dual)
