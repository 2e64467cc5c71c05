"""SBF blocks to measurements."""

import binascii
import math
import re
import struct
from typing import ClassVar

from planefix.drivers.common.commands import Answer, Command, Script
from planefix.drivers.common.decoder import Content, Context, Item, ReceiverDecoder
from planefix.drivers.common.faults import Problem
from planefix.drivers.common.framing import INCOMPLETE, INVALID, Framing
from planefix.drivers.common.reports import ReceiverPosition
from planefix.drivers.receivers.broadcast import ionosphere, leap_seconds
from planefix.drivers.receivers.heading import heading
from planefix.drivers.receivers.navigation.pages import Pages, joined
from planefix.drivers.receivers.septentrio import ranges
from planefix.drivers.receivers.septentrio.ephemerides import EPHEMERIS_BLOCKS
from planefix.fusion.common.gpstime import MILLISECOND, SECOND, WEEK
from planefix.fusion.measurements import Epoch

MAX_FRAME_BYTES = 16_384  # a longer block has a damaged length
_RANGES = 4027  # MeasEpoch
_PACKED_RANGES = 4109  # Meas3Ranges
_POSITION = 4007  # PVTGeodetic
_IONOSPHERE = 5893  # GPSIon
_UTC = 5894  # GPSUtc
_ATTITUDE = 5938  # AttEuler
_ATTITUDE_COVARIANCE = 5939  # AttCovEuler
_FIXED_MODES = (2, 4)
_RAW_BLOCKS = {4017: "G", 4066: "J", 4023: "E", 4047: "C", 4026: "R"}
_NAMES = {
    _RANGES: "MeasEpoch",
    _PACKED_RANGES: "Meas3Ranges",
    _POSITION: "PVTGeodetic",
    _ATTITUDE: "AttEuler",
    _ATTITUDE_COVARIANCE: "AttCovEuler",
    5891: "GPSNav",
    4002: "GALNav",
    4081: "BDSNav",
    4095: "QZSNav",
    4004: "GLONav",
    4017: "GPSRawCA",
    4023: "GALRawINAV",
    4047: "BDSRaw",
    4066: "QZSRawL1CA",
    4026: "GLORawCA",
}
_ON_CHANGE = "GPSNav+GALNav+BDSNav+QZSNav+GLONav+GPSIon+GPSUtc"
_PERIODS_MS = 50, 100, 200, 500, 1000, 2000, 5000, 10_000, 15_000
_PROMPT = re.compile(rb"((?:COM|USB|IPS|IPR|IP|BT)\d\d?)>")
_REFUSAL = re.compile(rb"\$R\? (\w*SBF[ -~]{1,100})")
_SCRAMBLED = 0x80  # a bit of MeasEpoch's common flags
_ESCAPE = b"\r" + b"S" * 10 + b"\r"  # makes a port take commands, whatever it was set to
_TAIL_BYTES = 600  # of text kept, so that an answer can span several reads


def _size(data: bytes, at: int) -> int:
    if len(data) - at < 8:
        return INCOMPLETE
    crc, size = struct.unpack_from("<H2xH", data, at + 2)
    if size % 4 or not 16 <= size <= MAX_FRAME_BYTES:
        return INVALID
    if at + size > len(data):
        return INCOMPLETE
    return size if binascii.crc_hqx(data[at + 4 : at + size], 0) == crc else INVALID


def _number(frame: bytes) -> int:
    return (frame[4] | frame[5] << 8) & 0x1FFF


class SeptentrioDecoder(ReceiverDecoder):
    name, position_log = "Septentrio SBF", "PVTGeodetic"
    framing = Framing(rb"\$@|\$\Z", _size, unmistakable=True)
    range_log = "MeasEpoch"
    ephemeris_logs: ClassVar = dict(zip("GECJR", _ON_CHANGE.split("+"), strict=False))
    warm_up = staticmethod(ranges.warm_up)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._pages, self._range_ns = Pages(context), 0
        self._port, self._tail = "", b""
        self._heading_sigma_deg = math.nan  # the newest that it has stated

    def recognises(self, unit: bytes) -> bool:
        return unit.startswith(b"$@")

    def content(self, frame: bytes) -> Content:
        return Content.DATED_EPOCH if _number(frame) == _RANGES else Content.OTHER

    def type_name(self, number: int) -> str:
        return _NAMES.get(number, str(number))

    def origin(self, frame: bytes) -> bytes:
        return self._pages.origin if _number(frame) in _RAW_BLOCKS else frame

    def feed(self, frame: bytes) -> list[Item]:
        number, body, faults = _number(frame), frame[14:], self.context.faults
        millis, week = struct.unpack_from("<IH", frame, 8)
        time_ns = week * WEEK + millis * MILLISECOND
        dated = 0 < week < 10_000 and millis * MILLISECOND < WEEK
        self.types[number] += 1
        if number == _RANGES:
            faults.set(Problem.TIME_UNSET, not dated)
        if not dated:
            return []
        if number == _RANGES:
            signals, self._range_ns = ranges.decode_ranges(body), time_ns
            faults.withdraw(Problem.RANGES_UNREAD)
            if not body[3] & _SCRAMBLED:
                return [Epoch(time_ns, signals)]
            faults.set(
                Problem.RANGES_UNREAD, log="A scrambled MeasEpoch", wanted="a raw-data licence"
            )
        elif number == _PACKED_RANGES and abs(time_ns - self._range_ns) > 3 * SECOND:
            faults.set(Problem.RANGES_UNREAD, log="Meas3", wanted="MeasEpoch")
        elif number in EPHEMERIS_BLOCKS:
            return [found] if (found := EPHEMERIS_BLOCKS[number](body, time_ns)) else []
        elif number in _RAW_BLOCKS:
            self._pages.frame = frame
            return self._raw(_RAW_BLOCKS[number], body, millis // 1000)
        elif number == _IONOSPHERE:
            return [*ionosphere(struct.unpack_from("<2x8f", body))]
        elif number == _UTC:
            now, leap_week, day, later = struct.unpack_from("<19xbBBb", body)
            return [*leap_seconds(now, later, leap_week, day, time_ns)]
        elif number in (_ATTITUDE, _ATTITUDE_COVARIANCE) and self.context.options.with_heading:
            return self._attitude(number, body, time_ns)
        elif number == _POSITION:
            mode, error, lat, lon, height, undulation = struct.unpack_from("<2B3df", body)
            if mode & 15 and not error and abs(lat) < 2 and abs(lon) + abs(undulation) < 200:
                found_at = ReceiverPosition(time_ns, lat, lon, height, undulation, mode & 15)
                return [found_at] if abs(height) < 1e5 else []
        return []

    def _attitude(self, number: int, body: bytes, time_ns: int) -> list[Item]:
        """Its pitch is left out, since the receiver may have applied an offset to it."""
        if number == _ATTITUDE_COVARIANCE:
            (variance,) = struct.unpack_from("<2xf", body)
            self._heading_sigma_deg = math.sqrt(variance) if variance > 0 else math.nan
            return []
        error, mode, azimuth = struct.unpack_from("<xBH2xf", body)
        if error & 3 or mode not in _FIXED_MODES:
            return []
        return [*heading(time_ns, azimuth, self._heading_sigma_deg, math.nan, math.nan)]

    def _raw(self, system: str, body: bytes, second: int) -> list[Item]:
        svid, passed, source, channel = struct.unpack_from("BBxBB", body)
        own, prn = ranges.SATELLITES.get(svid, ("?", 0))
        if own != system or not passed:
            return []
        words = struct.unpack_from(f"<{ {'E': 8, 'R': 3}.get(system, 10) }I", body, 6)
        bits = joined(words, 32)
        if system == "E":  # the halves are joined, without the even one's tail
            return [] if source & 32 else self._pages.inav(prn, bits >> 142, bits >> 124 & 0x3FFFF)
        if system == "R":
            mark = second - 2 * (bits >> 91 & 15)
            return self._pages.glonass(prn, channel - ranges.CHANNEL_OFFSET, bits >> 11, mark)
        if system == "C":
            return self._pages.bds(prn, [bits >> 290 - 30 * k & (1 << 30) - 1 for k in range(10)])
        return self._pages.lnav(system, prn, words)

    def note_text(self, junk: bytes) -> None:
        """Every answer ends with the prompt, which may also come alone."""
        text, end = self._tail + junk, 0
        for found in _PROMPT.finditer(text):
            reply, end = text[end : found.start()], found.end()
            self._port, self.answered = found[1].decode(), True
            self.answers.append(Answer(accepted=b"$R?" not in reply))
            if refusal := _REFUSAL.search(reply):
                self.note_refusal(refusal[1].decode())
        self._tail = text[end:][-_TAIL_BYTES:]

    def set_up(self, rate_hz: float) -> Script:
        """Its prompt names the port that we are on. The last streams are the least likely in use."""
        if not (yield Command(_ESCAPE, "its prompt", essential=True)):
            return
        period_ms = min(_PERIODS_MS, key=lambda ms: abs(math.log(ms * rate_hz / 1000)))
        period = f"msec{period_ms}" if period_ms < 1000 else f"sec{period_ms // 1000}"
        attitude = "+AttEuler+AttCovEuler" * self.context.options.request_heading
        lines = [
            f"sso, Stream8, {self._port}, MeasEpoch{attitude}, {period}",
            f"sso, Stream9, {self._port}, PVTGeodetic, sec1",
            f"sso, Stream10, {self._port}, {_ON_CHANGE}, OnChange",
            f"esoc, {self._port}, {_ON_CHANGE}",
        ]
        for line in lines:
            yield Command(f"{line}\r".encode(), line, essential=True)
