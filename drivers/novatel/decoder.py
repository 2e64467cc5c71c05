"""NovAtel frames to measurements."""

import math
import re
import struct
from collections.abc import Iterator
from dataclasses import replace

from drivers.decoder import Content, Context, Item, ReceiverDecoder
from drivers.faults import Problem, Verdict
from drivers.novatel.ephemerides import EPHEMERIS_LOGS
from drivers.novatel.frames import FRAMING, SHORT_HEADER
from drivers.novatel.imu import DEFAULT_TYPE, TYPED_LOGS, UNTYPED_LOGS, ImuDecoder
from drivers.novatel.ranges import decode_compressed, decode_range
from drivers.reports import ReceiverAttitude, ReceiverPosition
from fusion import gpstime
from fusion.gpstime import DAY, MILLISECOND, WEEK, LeapSeconds
from fusion.measurements import Epoch, Klobuchar

_RANGES = {43: decode_range, 140: decode_compressed}
_UNREAD_RANGES = {1273: "RANGECMP2", 2050: "RANGECMP4", 2537: "RANGECMP5"}
_IONUTC, _BESTPOS, _INSPVA = 8, (42, 1429), (507, 508)
_ON_CHANGE = """GPSEPHEMB RAWEPHEMB GLOEPHEMERISB BDSEPHEMERISB GALINAVEPHEMERISB GALEPHEMERISB
    QZSSEPHEMERISB IONUTCB""".split()
_FAST_PERIODS_S = 0.05, 0.1, 0.2, 0.25, 0.5  # besides whole seconds, a receiver takes no other
_REFUSAL = re.compile(rb"<ERROR:([ -~]{1,100})")
_COARSE_TIME = 100
_RESPONSE, _SECOND_ANTENNA = 0x80, 0x01
_HEALTH_BITS = {
    Problem.ANTENNA_CABLE: 0x60,
    Problem.SERIAL_OVERRUN: 0xF00,
    Problem.RECEIVER_OVERLOAD: 0x80,
}


class NovatelDecoder(ReceiverDecoder):
    name, framing, position_log = "NovAtel binary", FRAMING, "BESTPOS"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        imu_type, self._faults = context.options.imu_type, context.faults
        self._imu = ImuDecoder(DEFAULT_TYPE if imu_type is None else imu_type, self._faults)
        self._range_ns, self._refusal = 0, ""

    def recognises(self, unit: bytes) -> bool:
        return unit[0] == 0xAA

    def content(self, frame: bytes) -> Content:
        log = frame[4] | frame[5] << 8
        if log in TYPED_LOGS or log in UNTYPED_LOGS:
            return Content.IMU
        return Content.DATED_EPOCH if log in _RANGES else Content.OTHER

    def feed(self, frame: bytes) -> list[Item]:
        if frame[2] == SHORT_HEADER:
            log, week, millis = struct.unpack_from("<HHI", frame, 4)
            body, time_status, health = frame[12:-4], _COARSE_TIME, 0
        else:
            log, kind, time_status, week, millis, health = struct.unpack_from("<HB6xBHII", frame, 4)
            body = frame[frame[3] : -4]
            if kind & (_RESPONSE | _SECOND_ANTENNA):
                return []
        self.types[log] += 1
        time_ns = min(week, 9999) * WEEK + millis * MILLISECOND
        if log in TYPED_LOGS or log in UNTYPED_LOGS:
            return self.drain() if self._imu.add(log, body) else []
        if log in _RANGES:
            return self._ranges(
                log, body, time_ns, week > 0 and time_status >= _COARSE_TIME, health
            )
        if log in _UNREAD_RANGES and abs(time_ns - self._range_ns) > 3 * gpstime.SECOND:
            self._faults.set(
                Problem.RANGES_UNREAD, log=_UNREAD_RANGES[log], wanted="RANGECMPB or RANGEB"
            )
        elif log in EPHEMERIS_LOGS:
            ephemeris = EPHEMERIS_LOGS[log](body, time_ns)
            if ephemeris and 0 < ephemeris.toe_ns < 10_000 * WEEK:
                return [replace(ephemeris, sent_ns=time_ns if week else 0)]
        elif log == _IONUTC:
            return _ionosphere_and_utc(body, time_ns)
        elif log in _BESTPOS:
            status, kind, lat, lon, height, undulation = struct.unpack_from("<2I3df", body)
            if (
                status == 0
                and kind
                and abs(lat) <= 90
                and abs(lon) + abs(undulation) < 500
                and abs(height) < 1e5
            ):
                place = math.radians(lat), math.radians(lon), height + undulation
                return [ReceiverPosition(time_ns, *place, undulation, kind)]
        elif log in _INSPVA:
            return [_attitude(body)]
        return []

    def drain(self) -> list[Item]:
        if (batch := self._imu.take()) is None:
            return []
        self.imu_name = f"IMU type {self._imu.imu_type}"
        return [batch]

    def note_text(self, junk: bytes) -> None:
        if found := _REFUSAL.search(junk):
            self._refusal = found[1].decode()
            self._faults.flash(Problem.COMMAND_REFUSED, answer=self._refusal)

    def commands(self, rate_hz: float, fallback: bool) -> bytes:
        """A receiver refuses the logs that it lacks; nothing is saved in it."""
        if fallback:  # for firmware that lacks RAWIMUSX
            return b"LOG RAWIMUSB ONNEW\r\n"
        periods_s = (*_FAST_PERIODS_S, max(round(1 / rate_hz), 1))
        period_s = min(periods_s, key=lambda seconds: abs(math.log(seconds * rate_hz)))
        lines = ["RAWIMUSXB ONNEW", f"RANGECMPB ONTIME {period_s:g}", "BESTPOSB ONTIME 1"]
        lines += [f"{name} ONCHANGED" for name in _ON_CHANGE]
        return b"\r\n" + "".join(f"LOG {line}\r\n" for line in lines).encode()

    def needless_logs(self) -> bytes:
        doubled, self._imu.doubled = self._imu.doubled, False
        return b"UNLOG RAWIMUSB\r\n" * doubled

    def verdicts(self) -> Iterator[Verdict]:
        if self._refusal:
            remedy = "Harmless if it is a log for a system that this receiver lacks."
            yield Verdict("note", "commands", f"the receiver refused one: {self._refusal}", remedy)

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


def _ionosphere_and_utc(body: bytes, time_ns: int) -> list[Item]:
    *coefficients, week, day, now, later = struct.unpack_from("<8d24x2I2i", body)
    logs: list[Item] = [Klobuchar(tuple(coefficients))]
    if 0 < now < 60 and abs(later - now) <= 1:
        # The broadcast week has eight bits, and the change comes at the end of its day.
        midnight_ns = gpstime.nearest(week * WEEK + day % 8 * DAY, time_ns, 256 * WEEK)
        logs.append(LeapSeconds(now, later, midnight_ns if later != now else 0))
    return logs


def _attitude(body: bytes) -> ReceiverAttitude:
    week, seconds, lat, lon, height, north, east, up, *angles, status = struct.unpack_from(
        "<I10dI", body
    )
    roll, pitch, azimuth = map(math.radians, angles)
    place = math.radians(lat), math.radians(lon), height
    return ReceiverAttitude(
        gpstime.from_week(week, seconds), *place, (east, north, up), roll, pitch, azimuth, status
    )
