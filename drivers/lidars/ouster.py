"""Ouster OS0, OS1 and OS2, with their IMU. Points and samples are in the sensor's frame."""

import itertools
import math
import struct
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from planefix.drivers.common.clock import StampScreen
from planefix.drivers.common.decoder import Context, Item
from planefix.drivers.common.faults import Problem
from planefix.drivers.lidars.ouster_metadata import Metadata, read_metadata
from planefix.drivers.lidars.spinning import SpinningDecoder, blocks_of, span_ns
from planefix.drivers.lidars.sweep import Firings, Sweep
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import STANDARD_GRAVITY
from planefix.fusion.common.gpstime import SECOND, UNIX_OFFSET
from planefix.fusion.measurements import ImuBatch

_IMU, _COLUMN = struct.Struct("<3Q6f"), struct.Struct("<QH")
_IMU_UNITS = np.repeat([STANDARD_GRAVITY, math.pi / 180], 3)
# Of every profile and count of beams, so that its packets can be named without their JSON
_SHAPES = list(itertools.product((4, 8, 16, 32), (16, 32, 64, 128, 256)))  # columns and beams
_SIZES = {64 + c * (12 + n * pixel) for c, n in _SHAPES for pixel in (4, 8, 12, 16, 20)}
_SIZES |= {c * (20 + 12 * n) for c, n in _SHAPES}
_SERIAL_AT = 7, 11  # the five bytes of the unit's number, in the usual header and in the FUSA one
_LEAST_TURN_SHARE = 0.75  # of the JSON's columns; the next mode down has half as many
_TWIN_NS = SECOND // 10  # an IMU packet's three stamps are closer than this


@dataclass(frozen=True, slots=True)
class OusterSweep(Sweep):
    metadata: Metadata

    def firings(self) -> Firings:
        m, beams = self.metadata, len(self.beams.delay_s)
        pixel = {
            "names": ["range", "shine"],
            "formats": ["<u4", "u1"],
            "offsets": [0, m.profile.shine_at],
            "itemsize": m.profile.pixel_bytes,
        }
        layout = {
            "names": ["time", "number", "status", "pixel"],
            "formats": ["<i8", "<u2", "<u2", (pixel, beams)],
            "offsets": [0, 8, m.column_bytes - 4, 16] if m.legacy else [0, 8, 10, 12],
            "itemsize": m.column_bytes,
        }
        column = np.dtype(layout)  # type: ignore[call-overload]
        table = blocks_of(self.packets, m.packet_bytes, m.head_bytes, column, m.packet_columns)
        valid = (table["status"] & 1 == 1) & (table["number"] < m.columns)
        mask = valid[..., None] * np.uint32((1 << m.profile.range_bits) - 1)
        # A column outside the azimuth window has no stamp, so each is placed by its number.
        number = table["number"].astype(np.int64)
        first = number[np.arange(len(table)), valid.argmax(axis=1)][:, None]
        within = np.arange(m.packet_columns) - first % m.packet_columns
        step_s = ((self.time_ns - self.start_ns) / SECOND - self.offsets_s[-1]) / m.packet_columns
        return Firings(
            (table["pixel"]["range"] & mask).reshape(-1, beams),
            m.profile.unit_m,
            table["pixel"]["shine"].reshape(-1, beams),
            m.yaw_rad - math.tau / m.columns * (first + within).ravel(),
            np.maximum.accumulate(np.maximum(self.offsets_s[:, None] + within * step_s, 0).ravel()),
        )


class OusterDecoder(SpinningDecoder):
    name = "Ouster"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._imu_screen = StampScreen()
        self._metadata: Metadata | None = None
        self._size, self._lead = 0, (0, 0)
        self._motion: Array | None = None
        self._column = 0, 0  # the newest packet's first: its stamp and its number
        self._other_mode = ""  # why the packets are not of the JSON's mode

    @staticmethod
    def carve(message: bytes) -> Iterator[tuple[int, bytes]]:
        """Its driver sends one packet in a message, in early releases with a spare byte."""
        for at in 4, 8:
            if (size := int.from_bytes(message[at - 4 : at], "little")) <= len(message) - at:
                if (size := size & ~1) in _SIZES or size == _IMU.size:
                    yield 0, message[at : at + size]

    def configure(self, calibration: str) -> bool:
        if not calibration.lstrip().startswith("{"):
            return False
        self._metadata = metadata = read_metadata(calibration)
        self._size, self.model, self._other_mode = metadata.packet_bytes, metadata.model, ""
        unread = metadata.imu_profile != "LEGACY" and self.context.options.with_imu
        self.context.faults.set(Problem.IMU_UNREAD, unread, profile=metadata.imu_profile)
        return True

    def recognises(self, unit: bytes) -> bool:
        if len(unit) != _IMU.size:
            return len(unit) == self._size or len(unit) in _SIZES
        _, force_ns, rate_ns, *values = _IMU.unpack(unit)
        sane = 0 < rate_ns < 1 << 62 and abs(force_ns - rate_ns) < _TWIN_NS
        return sane and all(abs(value) < 1e4 for value in values)

    def _gps_ns(self, stamp_ns: int) -> int:
        if stamp_ns // SECOND != self._lead[0] or not self._lead[1]:
            self._lead = stamp_ns // SECOND, self.utc_to_gps(stamp_ns - UNIX_OFFSET) - stamp_ns
        return stamp_ns + self._lead[1]

    def feed(self, unit: bytes) -> list[Item]:
        if len(unit) == _IMU.size:
            return self._sample(unit) if self.context.options.with_imu else []
        if (m := self._metadata) is None:
            self.context.faults.set(Problem.LIDAR_NEEDS_FILE, model="an Ouster")
            self.context.damage["unreadable"] += 1
            return []
        starts = range(m.head_bytes, self._size - m.head_bytes, m.column_bytes)
        columns = (_COLUMN.unpack_from(unit, at) for at in starts if len(unit) == self._size)
        stamped = list(itertools.islice((own for own in columns if 0 < own[0] < 1 << 62), 2))
        if cause := self._misfit(m, unit, stamped):
            self.context.faults.set(Problem.LIDAR_MISFIT, cause=cause)
            self.context.damage["unreadable"] += 1
            self._turn.clear()
            return []
        return self.add(self._gps_ns(stamped[0][0]), stamped[0][1], unit) if stamped else []

    def _misfit(self, m: Metadata, packet: bytes, stamped: list[tuple[int, int]]) -> str:
        """Why the JSON is not this packet's, if it is not. Sizes are the same in every mode."""
        if len(packet) != self._size:
            return f"they have {len(packet)} bytes, not {self._size}"
        serials = [int.from_bytes(packet[at : at + 5], "little") for at in _SERIAL_AT]
        if m.serial_number and not m.legacy and serials[0] and m.serial_number not in serials:
            return f"they are from another unit than {m.serial_number}"
        if len(stamped) == 2 and stamped[1][1] == stamped[0][1] + 1:
            (stamp_ns, number), (next_ns, _) = stamped
            before_ns, before = self._column
            if stamp_ns > before_ns and number < before and next_ns > stamp_ns:  # a new turn
                count = (stamp_ns - before_ns) / (next_ns - stamp_ns) + before - number
                fewer = count < _LEAST_TURN_SHARE * m.columns
                self._other_mode = "fewer" if fewer else "more" * (before >= m.columns)
            elif number >= m.columns:
                self._other_mode = "more"
            self._column = stamped[0]
        return self._other_mode and f"a turn has {self._other_mode} columns than its {m.columns}"

    def _sample(self, packet: bytes) -> list[Item]:
        """On the scans' own clock, so that the two cannot part."""
        _, force_ns, rate_ns, *values = _IMU.unpack(packet)
        time_ns, motion = self._gps_ns((force_ns + rate_ns) // 2), np.array(values) * _IMU_UNITS
        arrival_ns, checked = self.context.near_ns, self.context.options.check_clock
        if arrival_ns and checked and not self._imu_screen.accepts(time_ns, arrival_ns):
            self.context.damage["wrong_stamps"] += 1
            return []
        if arrival_ns and not self.context.counts["turns"]:
            self.stamps.observe(time_ns, arrival_ns, not checked)
        self.note_stamp(time_ns)  # these come sooner than the points
        mean, self._motion = motion if self._motion is None else (motion + self._motion) / 2, motion
        self.context.counts["imu_samples"] += 1
        time_ns += self.stamps.offset_ns + round(self.context.options.imu_offset_s * SECOND)
        return [ImuBatch(np.array([time_ns]), mean[None], self.stamps.arrival_stamped)]

    def sweep(self, packets: list[bytes], offsets_s: Array, step_s: float) -> Sweep | None:
        self.context.faults.set(Problem.LIDAR_MISFIT, False)
        if (m := self._metadata) is None:
            return None
        # It turns ten or twenty times a second, so a longer step is across lost packets.
        span = span_ns(offsets_s, min(step_s, 0.101 * m.packet_columns / m.columns))
        return OusterSweep(*span, b"".join(packets), offsets_s, m.beams, m)
