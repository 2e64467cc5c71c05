"""NovAtel frames to measurements."""

import math
import re
import struct
from dataclasses import replace
from typing import ClassVar

import numpy as np

from planefix.drivers.common.commands import Answer, Command, Script
from planefix.drivers.common.decoder import Content, Context, Item, ReceiverDecoder
from planefix.drivers.common.errors import install_line
from planefix.drivers.common.faults import Problem
from planefix.drivers.common.reports import ReceiverAttitude, ReceiverPosition
from planefix.drivers.receivers.broadcast import ionosphere, leap_seconds
from planefix.drivers.receivers.heading import heading
from planefix.drivers.receivers.navigation.pages import Pages
from planefix.drivers.receivers.novatel.ephemerides import EPHEMERIS_LOGS
from planefix.drivers.receivers.novatel.frames import FRAMING, SHORT_HEADER
from planefix.drivers.receivers.novatel.imu import (
    BODY,
    DEFAULT_TYPE,
    IMU_LOGS,
    ImuDecoder,
)
from planefix.drivers.receivers.novatel.ranges import decode_compressed, decode_range, warm_up
from planefix.drivers.receivers.novatel.translator import Translator
from planefix.fusion.common import gpstime
from planefix.fusion.common.gpstime import MILLISECOND, WEEK
from planefix.fusion.common.signals import EXACT_LOCK
from planefix.fusion.measurements import Epoch, ImuBatch

_RANGES = {43: decode_range, 140: decode_compressed}
_PACKED_RANGES, _UNREAD_RANGES = {1273: "RANGECMP2", 2050: "RANGECMP4"}, {2537: "RANGECMP5"}
_LINE_HEAD = re.compile(rb"#RANGECMP[245]A,(?:[^,]*,){4}(\d{1,4}),(\d{1,6})")
_RANGE_LINES = b"#RANGEA,", b"#RANGECMPA,", b"#RANGECMP2A,", b"#RANGECMP4A,"
_IONUTC = 8  # a log's number
_BESTPOS = (42, 1429)  # and BESTGNSSPOS
_INSPVA = (507, 508)  # and INSPVAS
_HEADINGS = (1335, 2042)  # HEADING2 and DUALANTENNAHEADING
_FIXED_TYPES = (48, 49, 50)  # L1_INT, WIDE_INT and NARROW_INT
_QZSS_SUBFRAME = 1330  # QZSSRAWSUBFRAME
_ON_CHANGE = """GPSEPHEMB RAWEPHEMB GLOEPHEMERISB BDSEPHEMERISB GALINAVEPHEMERISB GALEPHEMERISB
    QZSSEPHEMERISB IONUTCB""".split()
_FAST_PERIODS_S = 0.05, 0.1, 0.2, 0.25, 0.5  # besides whole seconds, a receiver takes no other
_ANSWER = re.compile(rb"<OK|<ERROR:([ -~]{1,100})[ -~]*[\r\n]")
_ANSWER_BYTES = 200  # no answer is longer
_COARSE_TIME = 100  # the time status COARSE
_RESPONSE = 0x80  # a bit of the message type
_SECOND_ANTENNA = 0x01  # likewise
_HEALTH_BITS = {
    Problem.ANTENNA_CABLE: 0x60,
    Problem.SERIAL_OVERRUN: 0xF00,
    Problem.RECEIVER_OVERLOAD: 0x80,
}


class NovatelDecoder(ReceiverDecoder):
    name, framing, position_log = "NovAtel", FRAMING, "BESTPOS"
    range_log = "RANGECMPB"
    old_imu_log = b"LOG RAWIMUSB ONNEW\r\n"  # for firmware that lacks RAWIMUSX
    ephemeris_logs: ClassVar = {
        "G": "GPSEPHEMB",
        "E": "GALINAVEPHEMERISB",
        "C": "BDSEPHEMERISB",
        "J": "QZSSEPHEMERISB",
        "R": "GLOEPHEMERISB",
    }

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        imu_type, self._faults = context.options.imu_type, context.faults
        imu_type = DEFAULT_TYPE if imu_type is None else imu_type
        self._imu = ImuDecoder(imu_type, self._faults, context.damage)
        self._range_ns, self._text = 0, b""
        self._translator: Translator | None = None
        self._pages = Pages(context)

    warm_up = staticmethod(warm_up)

    def recognises(self, unit: bytes) -> bool:
        return unit[0] in b"\xaa#%"

    def content(self, frame: bytes) -> Content:
        if frame[0] != 0xAA:
            if frame.startswith(b"RAWIMU", 1):
                return Content.IMU
            return Content.DATED_EPOCH if frame.startswith(_RANGE_LINES) else Content.OTHER
        log = frame[4] | frame[5] << 8
        if log in IMU_LOGS:
            return Content.IMU
        return Content.DATED_EPOCH if log in _RANGES or log in _PACKED_RANGES else Content.OTHER

    def origin(self, frame: bytes) -> bytes:
        gathered = frame.startswith(b"#QZSSRAWSUB") or frame[4] | frame[5] << 8 == _QZSS_SUBFRAME
        return self._pages.origin if gathered else frame

    def feed(self, frame: bytes) -> list[Item]:
        if frame[0] != 0xAA:
            head = _LINE_HEAD.match(frame)
            time_ns = gpstime.from_week(int(head[1]), int(head[2])) if head else None
            return self._translated(frame.rstrip() + b"\r\n", "An ASCII log", time_ns)
        if frame[2] == SHORT_HEADER:
            log, week, millis = struct.unpack_from("<HHI", frame, 4)
            body, time_status, health = frame[12:-4], _COARSE_TIME, 0
        else:
            log, kind, time_status, week, millis, health = struct.unpack_from("<HB6xBHII", frame, 4)
            body = frame[frame[3] : -4]
            if kind & (_RESPONSE | _SECOND_ANTENNA):
                return []
        self.types[log] += 1
        if log in IMU_LOGS:
            return self._named(self._imu.add(log, [BODY.unpack_from(body)]))
        time_ns = min(week, 9999) * WEEK + millis * MILLISECOND
        if log in _RANGES:
            return self._ranges(
                log, body, time_ns, week > 0 and time_status >= _COARSE_TIME, health
            )
        if log in _PACKED_RANGES and time_ns != self._range_ns:
            return self._translated(frame, _PACKED_RANGES[log], time_ns)
        if log in _UNREAD_RANGES and abs(time_ns - self._range_ns) > 3 * gpstime.SECOND:
            self._faults.set(
                Problem.RANGES_UNREAD, log=_UNREAD_RANGES[log], wanted="RANGECMPB or RANGEB"
            )
        elif log in EPHEMERIS_LOGS:
            ephemeris = EPHEMERIS_LOGS[log](body, time_ns)
            if ephemeris and 0 < ephemeris.toe_ns < 10_000 * WEEK:
                return [replace(ephemeris, sent_ns=time_ns if week else 0)]
        elif log == _QZSS_SUBFRAME:
            (prn, data), self._pages.frame = struct.unpack_from("<I4x30s", body), frame
            return self._pages.subframe("J", prn - 192, int.from_bytes(data))
        elif log == _IONUTC:
            return _ionosphere_and_utc(body, time_ns)
        elif log in _BESTPOS:
            return _position(body, time_ns)
        elif log in _INSPVA:
            return [_attitude(body)]
        elif log in _HEADINGS and week and self.context.options.with_heading:
            return _heading(body, time_ns)
        return []

    def feed_samples(self, frames: list[bytes]) -> list[Item] | None:
        first = frames[0]
        if first[2] != SHORT_HEADER or first[3] < BODY.size:
            return None
        self.types[log := first[4] | first[5] << 8] += len(frames)
        return self._named(self._imu.add(log, [BODY.unpack_from(frame, 12) for frame in frames]))

    def _named(self, batches: list[ImuBatch]) -> list[Item]:
        if batches:
            self.imu_name = f"IMU type {self._imu.imu_type}"
        return [*batches]

    def _translated(self, frame: bytes, name: str, packed_ns: int | None) -> list[Item]:
        """`packed_ns` is the time of a compressed range log."""
        try:
            self._translator = self._translator or Translator()
        except ImportError:
            self.answered, wanted = True, f"RANGECMPB, or {install_line('novatel')}"
            if not self._range_ns:
                self._faults.set(Problem.RANGES_UNREAD, log=name, wanted=wanted)
            return []
        binary = self._translator.binary(frame, packed_ns)
        if int.from_bytes(binary[4:6], "little") in _PACKED_RANGES:
            raise ValueError("a compressed log could not be unpacked")
        items = self.feed(binary)
        for item in items:
            if isinstance(item, Epoch) and packed_ns is not None:
                item.signals["flags"] &= ~np.uint8(EXACT_LOCK)  # it is only a lower bound
        return items

    def drain(self) -> list[Item]:
        return self._named([batch] if (batch := self._imu.take()) else [])

    def note_text(self, junk: bytes) -> None:
        if self._translator and not junk.strip(b"\r\n"):  # a line's end, cut off from its line
            self.context.damage["skipped_bytes"] -= len(junk)
        if b"<RANGE" in junk and not self._range_ns:
            self._faults.set(Problem.RANGES_UNREAD, log="Abbreviated ASCII", wanted="RANGECMPB")
        text, end = self._text + junk, 0  # an answer may span two reads
        for found in _ANSWER.finditer(text):
            self.answered, end = True, found.end()
            self.answers.append(Answer(accepted=not found[1]))
            if found[1]:
                self.note_refusal(found[1].decode())
        self._text = text[end:][-_ANSWER_BYTES:]

    def set_up(self, rate_hz: float) -> Script:
        """A receiver refuses the logs that it lacks."""
        periods_s = (*_FAST_PERIODS_S, max(round(1 / rate_hz), 1))
        period_s = min(periods_s, key=lambda seconds: abs(math.log(seconds * rate_hz)))
        lines = [f"RANGECMPB ONTIME {period_s:g}", "RAWIMUSXB ONNEW", "BESTPOSB ONTIME 1"]
        lines += ["HEADING2B ONNEW"] * self.context.options.request_heading
        lines += [f"{name} ONCHANGED" for name in _ON_CHANGE]
        for k, line in enumerate(lines):  # the first ends whatever was on the line before
            yield Command(b"\r\n" * (k == 0) + f"LOG {line}\r\n".encode(), line.split()[0])

    def needless_logs(self) -> bytes:
        doubled, self._imu.doubled = self._imu.doubled, False
        return b"UNLOG RAWIMUSB\r\n" * doubled

    def _ranges(
        self, log: int, body: bytes, time_ns: int, time_set: bool, health: int
    ) -> list[Item]:
        for kind, bits in _HEALTH_BITS.items():
            self._faults.set(kind, health & bits)
        self._faults.set(Problem.RANGES_UNREAD, False)
        self._faults.set(Problem.TIME_UNSET, not time_set)
        if not time_set or time_ns == self._range_ns:
            return []
        epoch = Epoch(time_ns, _RANGES[log](body))
        self._range_ns = time_ns
        return [*self.drain(), epoch]


def _position(body: bytes, time_ns: int) -> list[Item]:
    status, kind, lat, lon, height, undulation = struct.unpack_from("<2I3df", body)
    sound = abs(lat) <= 90 and abs(lon) + abs(undulation) < 500 and abs(height) < 1e5
    if status or not (kind and sound):
        return []
    place = math.radians(lat), math.radians(lon), height + undulation
    return [ReceiverPosition(time_ns, *place, undulation, kind)]


def _ionosphere_and_utc(body: bytes, time_ns: int) -> list[Item]:
    *coefficients, week, day, now, later = struct.unpack_from("<8d24x2I2i", body)
    return [*ionosphere(coefficients), *leap_seconds(now, later, week, day, time_ns)]


def _heading(body: bytes, time_ns: int) -> list[Item]:
    status, kind, length_m, azimuth, pitch, sigma = struct.unpack_from("<2I3f4xf", body)
    fixed = status == 0 and kind in _FIXED_TYPES
    return [*heading(time_ns, azimuth, sigma, pitch, length_m)] if fixed else []


def _attitude(body: bytes) -> ReceiverAttitude:
    week, seconds, lat, lon, height, north, east, up, *angles, status = struct.unpack_from(
        "<I10dI", body
    )
    roll, pitch, azimuth = map(math.radians, angles)
    place = math.radians(lat), math.radians(lon), height
    return ReceiverAttitude(
        gpstime.from_week(week, seconds), *place, (east, north, up), roll, pitch, azimuth, status
    )
