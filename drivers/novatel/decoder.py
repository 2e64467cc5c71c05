"""NovAtel frames to measurements."""

import math
import struct
from collections import Counter

from drivers.novatel.ephemerides import EPHEMERIS_LOGS
from drivers.novatel.imu import TYPED_LOGS, UNTYPED_LOGS, ImuDecoder
from drivers.novatel.ranges import decode_compressed, decode_range
from drivers.reports import ReceiverAttitude, ReceiverPosition
from fusion import gpstime
from fusion.gpstime import DAY, MILLISECOND, WEEK, LeapSeconds
from fusion.measurements import Ephemeris, Epoch, ImuBatch, Klobuchar

Log = Epoch | Ephemeris | ImuBatch | Klobuchar | LeapSeconds | ReceiverPosition | ReceiverAttitude

_RANGES = {43: decode_range, 140: decode_compressed}
_UNREAD_RANGES = {1273: "RANGECMP2", 2050: "RANGECMP4", 2537: "RANGECMP5"}
_IONUTC, _BESTPOS, _INSPVA = 8, (42, 1429), (507, 508)
OLD_IMU_COMMAND = b"LOG RAWIMUSB ONNEW\r\n"  # for firmware that lacks RAWIMUSX
_COARSE_TIME = 100
_RESPONSE, _SECOND_ANTENNA = 0x80, 0x01
_RECEIVER_FAULTS = {
    "antenna": (0x60, "the antenna cable is open or shorted"),
    "overrun": (0xF00, "serial overrun: raise the baud rate or lower the log rates"),
    "cpu": (0x80, "the receiver's processor is overloaded"),
}


class NovatelDecoder:
    def __init__(self, imu_type: int = 16) -> None:
        self.imu = ImuDecoder(imu_type)
        self.logs: Counter[int] = Counter()
        self.problems: dict[str, str] = {}
        self.range_ns = 0

    def decode(self, frame: bytes) -> list[Log]:
        """Raises ValueError or struct.error for a body that does not fit its id."""
        if frame[2] == 0x13:
            log, week, millis = struct.unpack_from("<HHI", frame, 4)
            body, time_status, health = frame[12:-4], _COARSE_TIME, 0
        else:
            log, kind, time_status, week, millis, health = struct.unpack_from("<HB6xBHII", frame, 4)
            body = frame[frame[3] : -4]
            if kind & (_RESPONSE | _SECOND_ANTENNA):
                return []
        self.logs[log] += 1
        time_ns = min(week, 9999) * WEEK + millis * MILLISECOND
        if log in TYPED_LOGS or log in UNTYPED_LOGS:
            return self.flush() if self.imu.add(log, body) else []
        if log in _RANGES:
            return self._ranges(
                log, body, time_ns, week > 0 and time_status >= _COARSE_TIME, health
            )
        if log in _UNREAD_RANGES and abs(time_ns - self.range_ns) > 3 * gpstime.SECOND:
            self.problems["ranges"] = (
                f"{_UNREAD_RANGES[log]} is not read: request RANGECMPB or RANGEB"
            )
        elif log in EPHEMERIS_LOGS:
            ephemeris = EPHEMERIS_LOGS[log](body, time_ns)
            return [ephemeris] if ephemeris and 0 < ephemeris.toe_ns < 10_000 * WEEK else []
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

    def flush(self) -> list[Log]:
        """The IMU samples gathered so far."""
        batch = self.imu.take()
        self.problems["imu"] = self.imu.problem
        return [batch] if batch else []

    def _ranges(
        self, log: int, body: bytes, time_ns: int, time_set: bool, health: int
    ) -> list[Log]:
        for name, (bits, text) in _RECEIVER_FAULTS.items():
            self.problems[name] = text if health & bits else ""
        self.problems["ranges"] = ""
        self.problems["time"] = (
            "" if time_set else "the receiver's time is not set: it needs a view of the sky"
        )
        if not time_set or time_ns == self.range_ns:
            return []
        epoch = Epoch(time_ns, _RANGES[log](body))
        self.range_ns = time_ns
        return [*self.flush(), epoch]


def _ionosphere_and_utc(body: bytes, time_ns: int) -> list[Log]:
    *coefficients, week, day, now, later = struct.unpack_from("<8d24x2I2i", body)
    logs: list[Log] = [Klobuchar(tuple(coefficients))]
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


def log_commands(rate_hz: float) -> bytes:
    """What planefix needs. A receiver refuses the logs it lacks; nothing is saved in it."""
    on_change = "GPSEPHEMB RAWEPHEMB BDSEPHEMERISB GALINAVEPHEMERISB QZSSEPHEMERISB IONUTCB"
    lines = ["RAWIMUSXB ONNEW", f"RANGECMPB ONTIME {1 / rate_hz:g}", "BESTPOSB ONTIME 1"]
    lines += [f"{name} ONCHANGED" for name in on_change.split()]
    return b"\r\n" + "".join(f"LOG {line}\r\n" for line in lines).encode()
