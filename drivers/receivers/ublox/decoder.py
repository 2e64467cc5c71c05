"""UBX frames to measurements."""

import math
import struct
from typing import ClassVar

from planefix.drivers.common.checksums import crc24q
from planefix.drivers.common.commands import Answer, Script
from planefix.drivers.common.decoder import Content, Context, Item, ReceiverDecoder
from planefix.drivers.common.faults import Problem
from planefix.drivers.common.reports import ReceiverPosition
from planefix.drivers.receivers.heading import heading
from planefix.drivers.receivers.navigation.pages import LNAV_PREAMBLE, Pages, joined
from planefix.drivers.receivers.ublox import set_up
from planefix.drivers.receivers.ublox.frames import FRAMING, NAV_PVT, RAWX, SFRBX
from planefix.drivers.receivers.ublox.ranges import CHANNEL_OFFSET, RangeDecoder
from planefix.fusion.common import gpstime
from planefix.fusion.common.gpstime import MILLISECOND, SECOND, WEEK, LeapSeconds
from planefix.fusion.measurements import UBLOX, Epoch, Equipment

_REFUSED = 0x0500  # ACK-NAK
_ACCEPTED = 0x0501  # ACK-ACK
_TIME_MARK = 0x0D03  # TIM-TM2
_OLD_RAW = 0x0210  # RXM-RAW, which is not read
# Of NAV-RELPOSNED's flags: the fix and the vector are valid, the integers fixed, the base moving, its position
# and observations not extrapolated, and the heading valid.
_HEADING_FLAGS = 0x135
_HEADING_MASK = 0x1FD  # the flags that are tested
_L1_CB = 12  # the signal that some QZSS satellites send in place of L1 C/A
_TIME_MODE = 5  # NAV-PVT's fix type on a surveyed or a given position
_NORMALISED = 0x200  # the vector has unit length
_NAMES = set_up.NAMES | {_OLD_RAW: "RXM-RAW", _TIME_MARK: "TIM-TM2"}


class UbloxDecoder(ReceiverDecoder):
    name, framing, position_log = "u-blox UBX", FRAMING, "NAV-PVT"
    range_log = "RXM-RAWX (which only the timing and RTK models have)"
    ephemeris_logs: ClassVar = dict.fromkeys("GECJR", "RXM-SFRBX")

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._ranges, self._pages = RangeDecoder(), Pages(context)
        self._named = False  # the maker, on which GLONASS's biases depend

    def recognises(self, unit: bytes) -> bool:
        return unit[0] == 0xB5

    def content(self, frame: bytes) -> Content:
        return Content.DATED_EPOCH if int.from_bytes(frame[2:4]) == RAWX else Content.OTHER

    def type_name(self, number: int) -> str:
        return _NAMES.get(number, f"{number >> 8:02X}-{number & 255:02X}")

    def origin(self, frame: bytes) -> bytes:
        return self._pages.origin

    def feed(self, frame: bytes) -> list[Item]:
        kind, payload = int.from_bytes(frame[2:4]), frame[6:-2]
        self.types[kind] += 1
        if kind in (_ACCEPTED, _REFUSED):
            self.answers.append(Answer(kind == _ACCEPTED, payload[:2]))
        elif kind == RAWX:
            self.has_new_ranges = True
            seconds, week = struct.unpack_from("<dH6x", payload)
            dated = 0 < week < 10_000 and 0 <= seconds <= WEEK / SECOND
            self.context.faults.set(Problem.TIME_UNSET, not dated)
            if dated:
                signals = self._ranges.decode(payload)
                items: list[Item] = [] if self._named else [Equipment(receiver=UBLOX)]
                self._named = True
                return [*items, Epoch(gpstime.from_week(week, seconds), signals)]
        elif kind == _OLD_RAW and not self.types[RAWX]:
            wanted = "RXM-RAWX, which needs a u-blox 8 or later"
            self.context.faults.set(Problem.RANGES_UNREAD, log="RXM-RAW", wanted=wanted)
        elif kind == _TIME_MARK:
            self._mark(payload)
        elif kind == SFRBX:
            self._pages.frame = frame
            return self._subframe(payload)
        elif kind == set_up.RELPOSNED and self.context.options.with_heading:
            return self._heading(payload)
        elif kind == NAV_PVT and (near_ns := self.context.near_ns):
            millis, fix, flags, lon, lat, height, above = struct.unpack_from("<I16x2B2x4i", payload)
            placed = (fix in (3, 4) and flags & 1) or fix == _TIME_MODE
            if placed and abs(lat) <= 9e8 and abs(height - above) < 2e5:
                place = math.radians(lat / 1e7), math.radians(lon / 1e7), height / 1e3
                time_ns = gpstime.nearest(millis * MILLISECOND, near_ns)
                return [ReceiverPosition(time_ns, *place, (height - above) / 1e3, fix)]
        return []

    def _mark(self, payload: bytes) -> None:
        """Bit 6 of its flags is a valid time, bits 7 and 2 a new edge, and bits 3 and 4 the time base."""
        flags, *weeks, rising_ms, rising_ns, falling_ms, falling_ns = struct.unpack_from(
            "<xB2x2H4I", payload
        )
        edges = (0x04, weeks[1], falling_ms, falling_ns), (0x80, weeks[0], rising_ms, rising_ns)
        is_new, week, millis, nanos = edges[self.context.options.rising_marks]
        if flags & is_new and not flags & 0x40:
            self.context.damage["marks_without_time"] += 1
        elif flags & is_new:
            time_ns = week * WEEK + millis * MILLISECOND + nanos
            is_utc = flags >> 3 & 3 == 2
            self.context.note_mark(
                LeapSeconds.from_table(time_ns).to_gps(time_ns) if is_utc else time_ns
            )

    def _heading(self, payload: bytes) -> list[Item]:
        """Version 0 has no heading. Without a moving base, it is the bearing from the base station."""
        if payload[:1] != b"\1" or not (near_ns := self.context.near_ns):
            return []
        millis, down, length, azimuth, fine_down, fine_length, sigma, flags = struct.unpack_from(
            "<4xI8x3i6x2b16xI4xI", payload
        )
        length_m, down_m = length / 100 + fine_length / 1e4, down / 100 + fine_down / 1e4
        if flags & _HEADING_MASK != _HEADING_FLAGS or not abs(down_m) < length_m:
            return []
        time_ns = gpstime.nearest(millis * MILLISECOND, near_ns)
        pitch = math.degrees(math.asin(-down_m / length_m))
        pitch, length_m = (math.nan, math.nan) if flags & _NORMALISED else (pitch, length_m)
        return [*heading(time_ns, azimuth / 1e5, sigma / 1e5, pitch, length_m)]

    def _subframe(self, payload: bytes) -> list[Item]:
        system, prn, signal, channel, count = struct.unpack_from("5B", payload)
        words = struct.unpack_from(f"<{count}I", payload, 8)
        # Old firmware names no signal, and its newer messages have the preamble two bits higher.
        if (
            system in (0, 5)
            and signal in (0, _L1_CB)
            and count == 10
            and words[0] >> 24 != LNAV_PREAMBLE
        ):
            return self._pages.lnav("J" if system else "G", prn, words)
        if system == 2 and signal in (0, 1, 5) and count >= 8:
            even, odd = joined(words[:4], 32) >> 14, joined(words[4:8], 32) >> 22
            if crc24q((even << 106 | odd).to_bytes(28)):
                raise ValueError("a page fails its CRC")
            return self._pages.inav(prn, even, odd >> 88)
        if system == 3 and signal in (0, 1, 2, 3, 4, 10):
            return self._pages.bds(prn, words)
        if system == 6 and count == 4:
            string, frame_number = joined(words, 32) >> 43, words[3] & 0xFFFF00FF
            return self._pages.glonass(prn, channel - CHANNEL_OFFSET, string, frame_number)
        return []

    def probe(self, rate_hz: float) -> bytes:
        return set_up.probe()

    def set_up(self, rate_hz: float) -> Script:
        context = self.context
        messages = [RAWX, SFRBX, NAV_PVT, *[set_up.RELPOSNED] * context.options.request_heading]
        return set_up.set_up(
            rate_hz, messages, context.on_usb, lambda: self.types[RAWX], self.note_refusal
        )
