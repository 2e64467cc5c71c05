"""Velodyne VLP-16, VLP-32C and HDL-32E."""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from planefix.drivers.common.decoder import Context, Item
from planefix.drivers.common.faults import Problem
from planefix.drivers.lidars.spinning import SpinningDecoder, block_times_s, blocks_of, span_ns
from planefix.drivers.lidars.sweep import Beams, Firings, Sweep
from planefix.fusion.common import gpstime
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import SECOND, LeapSeconds

PACKET_BYTES = 1206  # of a data packet
POSITION_BYTES = 512  # of a position packet
BLOCKS = 12  # in a data packet
FLAG = b"\xff\xee"  # starts each block
HOUR_NS = 3600 * SECOND  # stamps count from the top of the hour
PPS_AT = 202  # the byte of a position packet with the PPS status
PPS_LOCKED = 2  # its value when locked
SENTENCE_AT = 206  # where that packet's NMEA sentence starts
BLOCK = np.dtype(
    [("flag", ">u2"), ("azimuth", "<u2"), ("echo", [("range", "<u2"), ("shine", "u1")], 32)]
)
_HEAD = struct.Struct("<2xH1196xI")
_DUAL = 0x39  # the return mode with two echoes
_WRAPPED = re.compile(rb"(?:\xff\xee.{98}){12}.{6}", re.DOTALL)


class Model(NamedTuple):
    name: str
    beams: Beams
    sequence_s: float  # for all its beams to fire
    unit_m: float

    @property
    def block_s(self) -> float:
        return self.sequence_s * 32 / len(self.beams.delay_s)


def _beams(up_deg: Array, aside_deg: Array | float, delays_us: Array, focus_m: float) -> Beams:
    """The beams cross at `focus_m` from the axis."""
    up_rad, aside_rad = np.radians(up_deg), np.radians(aside_deg) * np.ones(len(up_deg))
    return Beams(up_rad, aside_rad, delays_us * 1e-6, lift_m=-focus_m * np.tan(up_rad))


_EACH = np.arange(32)
_32C_DEG = np.array(
    """-25 -1 -1.667 -15.639 -11.31 0 -0.667 -8.843 -7.254 0.333 -0.333 -6.148 -5.333 1.333 0.667 -4
    -4.667 1.667 1 -3.667 -3.333 3.333 2.333 -2.667 -3 7 4.667 -2.333 -2 15 10.333 -1.333""".split(),
    float,
)
_32C_ASIDE = np.array(
    "-1 3 -1 1 -1 1 -3 1 -1 3 -1 1 -3 1 -3 1 -1 3 -1 3 -3 1 -1 1 -1 1 -1 3 -3 1 -1 1".split(), float
)
_16 = _beams(_EACH[:16] - 15 * (1 - _EACH[:16] % 2), 0.0, 2.304 * _EACH[:16], 0.04191)
_32C = _beams(_32C_DEG, 1.4 * _32C_ASIDE, 2.304 * (_EACH // 2), 0.0424)
_32E = _beams(
    np.round((_EACH // 2 + 16 * (_EACH % 2) - 23) * 4 / 3, 2), 0.0, 1.152 * _EACH, 0.02895
)
MODELS = {  # by the packet's last byte
    0x21: Model("Velodyne HDL-32E", _32E, 46.08e-6, 0.002),
    0x22: Model("Velodyne VLP-16", _16, 55.296e-6, 0.002),
    0x28: Model("Velodyne VLP-32C", _32C, 55.296e-6, 0.004),
}


@dataclass(frozen=True, slots=True)
class VelodyneSweep(Sweep):
    model: Model
    dual: bool

    def firings(self) -> Firings:
        # The last echo is the one that has passed through rain and leaves.
        blocks = blocks_of(self.packets, PACKET_BYTES, 0, BLOCK, BLOCKS)[:, :: 1 + self.dual]
        beams, cdeg = len(self.beams.delay_s), blocks["azimuth"].astype(np.int64)
        valid = (blocks["flag"] == int.from_bytes(FLAG)) & (cdeg < 36_000)
        counts = (blocks["echo"]["range"] * valid[..., None]).reshape(-1, beams)
        steps = np.diff(cdeg) % 36_000
        between = np.arange(32 // beams) * beams / 32 * steps[steps <= 2 * np.median(steps)].mean()
        azimuth_rad = -np.radians((cdeg[..., None] + between).ravel() / 100)
        time_s = block_times_s(self.offsets_s, cdeg, self.model.block_s)
        time_s = (time_s[:, None] + np.arange(32 // beams) * self.model.sequence_s).ravel()
        shine = blocks["echo"]["shine"].reshape(-1, beams)
        return Firings(counts, self.model.unit_m, shine, azimuth_rad, time_s)


class VelodyneDecoder(SpinningDecoder):
    name = "Velodyne"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._hour_ns, self._micros = 0, -(1 << 40)
        self._dated = False

    @staticmethod
    def carve(message: bytes) -> Iterator[tuple[int, bytes]]:
        return ((found.start(), found[0]) for found in _WRAPPED.finditer(message))

    def recognises(self, unit: bytes) -> bool:
        if len(unit) != PACKET_BYTES:
            return len(unit) == POSITION_BYTES and unit[PPS_AT] < 4 and not any(unit[:8])
        return unit[:2] == FLAG == unit[100:102] and (unit[-1] in MODELS or not unit[-1])

    def is_data(self, unit: bytes) -> bool:
        return len(unit) == PACKET_BYTES

    def feed(self, unit: bytes) -> list[Item]:
        if len(unit) == POSITION_BYTES:  # a pulse without a sentence leaves the second unknown
            self.says_locked = unit[PPS_AT] == PPS_LOCKED and unit.startswith(b"$G", SENTENCE_AT)
            return []
        azimuth, micros = _HEAD.unpack_from(unit)
        if abs(micros - self._micros) > 500_000 or not self._dated:
            self._find_hour(1000 * micros)
        self._micros = micros
        return self.add(self._hour_ns + 1000 * micros, azimuth, unit)

    def blames_recorder(self, error_s: float) -> bool:
        """In a file. Once it has a pulse and a sentence, it can be out only by whole seconds."""
        whole = abs(error_s - round(error_s)) < 0.05
        return bool(self.says_locked and self.context.start_ns is not None and not whole)

    def _find_hour(self, past_ns: int) -> None:
        """Its stamps count from the UTC hour. A clock that runs free must only stay in step."""
        context, last_ns = self.context, self._hour_ns + 1000 * self._micros
        if self._dated and abs(gpstime.nearest(past_ns - 1000 * self._micros, 0, HOUR_NS)) < SECOND:
            near_ns = last_ns
        else:
            near_ns = context.near_ns or (last_ns if self._dated else context.start_ns) or 0
        self._dated = bool(near_ns)
        leap = context.leap or LeapSeconds.from_table(near_ns)
        utc_ns = leap.to_utc(near_ns)[0] * gpstime.DAY + past_ns
        lead_ns = self.utc_to_gps(utc_ns) - utc_ns
        self._hour_ns = gpstime.nearest(past_ns + lead_ns, near_ns, HOUR_NS) - past_ns

    def sweep(self, packets: list[bytes], offsets_s: Array, step_s: float) -> Sweep | None:
        """Early firmware gives every model one byte, so the packets' spacing decides."""
        middle = packets[len(packets) // 2]
        dual, stated = middle[-2] == _DUAL, MODELS.get(middle[-1])
        period_s = step_s * (1 + dual) / BLOCKS
        candidates = [MODELS[0x21], MODELS[0x22]] if middle[-1] in (0, 0x21) else []
        model = next((m for m in candidates if abs(m.block_s / period_s - 1) < 0.03), stated)
        if model is None:
            self.context.faults.set(Problem.LIDAR_MODEL, model="a Velodyne of unknown timing")
            return None
        self.model, span = model.name, span_ns(offsets_s, model.block_s * BLOCKS / (1 + dual))
        return VelodyneSweep(*span, b"".join(packets), offsets_s, model.beams, model, dual)
