"""RoboSense Helios, with 32 beams."""

import struct
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from planefix.drivers.common.decoder import Context, Item
from planefix.drivers.common.faults import Problem
from planefix.drivers.lidars.decoder import carved
from planefix.drivers.lidars.rs16 import DIFOP_MAGIC
from planefix.drivers.lidars.rs16_points import BLOCKS, PACKET_BYTES
from planefix.drivers.lidars.spinning import SpinningDecoder, block_times_s, blocks_of, span_ns
from planefix.drivers.lidars.sweep import Beams, Firings, Sweep
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import SECOND, UNIX_OFFSET

_MAGIC, _FLAG = b"\x55\xaa\x05\x5a", b"\xff\xee"
_BLOCK = np.dtype([("flag", ">u2"), ("azimuth", ">u2"), ("echo", ">u2, u1", 32)])
_HEAD = struct.Struct(">20x6sI14xH")
_BLOCK_S = 55.56e-6  # between firing sequences
_BEAM_S = 1.73e-6  # between the beams of one
_UNIT_M = 0.0025  # of a range, or twice this
_UNIT_AT = 17  # the header's byte that is 0 for the larger unit
_LENS_M = 0.03498  # from the spin axis to the lens
_UNKNOWN = Beams(*np.zeros((3, 32)))
_HELD_TURNS = 45  # the angles come once a second, and it turns up to twenty times


@dataclass(frozen=True, slots=True)
class HeliosSweep(Sweep):
    unit_m: float
    dual: bool

    def firings(self) -> Firings:
        blocks = blocks_of(self.packets, PACKET_BYTES, 42, _BLOCK, BLOCKS)[:, :: 1 + self.dual]
        valid = (blocks["flag"] == int.from_bytes(_FLAG)) & (blocks["azimuth"] < 36_000)
        return Firings(
            (blocks["echo"]["f0"] * valid[..., None]).reshape(-1, 32),
            self.unit_m,
            blocks["echo"]["f1"].reshape(-1, 32),
            -np.radians(blocks["azimuth"].ravel() / 100),
            block_times_s(self.offsets_s, blocks["azimuth"], _BLOCK_S),
        )


class HeliosDecoder(SpinningDecoder):
    name = "RoboSense Helios"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._beams: Beams | None = None
        self._held: deque[HeliosSweep] = deque(maxlen=_HELD_TURNS)
        self._second: tuple[bytes, int] = b"", 0

    @staticmethod
    def carve(message: bytes) -> Iterator[tuple[int, bytes]]:
        for magic in _MAGIC, DIFOP_MAGIC:
            yield from carved(message, magic, PACKET_BYTES)

    def recognises(self, unit: bytes) -> bool:
        ours = unit.startswith(_MAGIC) and unit.startswith(_FLAG, 42)
        return len(unit) == PACKET_BYTES and (ours or unit.startswith(DIFOP_MAGIC))

    def is_data(self, unit: bytes) -> bool:
        return unit.startswith(_MAGIC)

    def feed(self, unit: bytes) -> list[Item]:
        if unit[0] != _MAGIC[0]:
            self._configure(unit)
            return self._released()
        second, micros, azimuth = _HEAD.unpack_from(unit)
        if second != self._second[0]:
            if (unix_s := int.from_bytes(second)) >> 32:
                raise ValueError("its stamp is no date")
            self._second = second, self.utc_to_gps(unix_s * SECOND - UNIX_OFFSET)
        return self.add(self._second[1] + 1000 * micros, azimuth, unit)

    def flush(self) -> list[Item]:
        for sweep in super().flush():
            if isinstance(sweep, HeliosSweep):
                self.context.damage["uncalibrated_turns"] += len(self._held) == _HELD_TURNS
                self._held.append(sweep)
        waiting = len(self._held) > _HELD_TURNS // 2 and self._beams is None
        self.context.faults.set(Problem.LIDAR_NEEDS_ANGLES, waiting, model=f"a {self.name}")
        return self._released()

    def finish(self) -> list[Item]:
        found = self.flush()
        self.context.faults.set(Problem.LIDAR_NEEDS_ANGLES, self._held, model=f"a {self.name}")
        return found

    def _released(self) -> list[Item]:
        if (beams := self._beams) is None:
            return []
        return [replace(self._held.popleft(), beams=beams) for _ in range(len(self._held))]

    def _configure(self, difop: bytes) -> None:
        table = np.frombuffer(difop, "u1, >u2", 64, 468)
        up_deg, aside_deg = (np.where(table["f0"], -0.01, 0.01) * table["f1"]).reshape(2, 32)
        if len(set(up_deg)) == 32 and max(abs(up_deg)) < 90 and max(abs(aside_deg)) < 20:
            delay_s = np.arange(32) * _BEAM_S
            self._beams = Beams(np.radians(up_deg), -np.radians(aside_deg), delay_s, _LENS_M)
        else:
            self.context.damage["junk"] += 1

    def sweep(self, packets: list[bytes], offsets_s: Array, step_s: float) -> Sweep | None:
        middle = packets[len(packets) // 2]
        dual = middle[44:46] == middle[144:146] != middle[244:246]
        period_s = _BLOCK_S * BLOCKS / (1 + dual)
        if len(packets) > 20 and abs(step_s / period_s - 1) > 0.1:
            self.context.faults.set(Problem.LIDAR_MODEL, model="a Helios with 16 beams")
            return None
        unit_m = self.context.options.range_unit_m or _UNIT_M * (1 if middle[_UNIT_AT] else 2)
        span = span_ns(offsets_s, period_s)
        return HeliosSweep(*span, b"".join(packets), offsets_s, _UNKNOWN, unit_m, dual)
