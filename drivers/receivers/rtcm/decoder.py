"""RTCM 3 frames to whole epochs, stations and ephemerides."""

import functools

import numpy as np
from pyrtcm import RTCMMessage, RTCMMessageError, RTCMParseError, RTCMTypeError

from planefix.drivers.common.decoder import Content, Context, Item, ReceiverDecoder
from planefix.drivers.common.faults import Problem
from planefix.drivers.receivers.broadcast import GLONASS_LEAD_NS
from planefix.drivers.receivers.rtcm.ephemerides import (
    EPHEMERIS_MESSAGES,
    decode_ephemeris,
    decode_glonass,
)
from planefix.drivers.receivers.rtcm.equipment import EQUIPMENT_MESSAGES, decode_equipment
from planefix.drivers.receivers.rtcm.frames import FRAMING, SYNC
from planefix.drivers.receivers.rtcm.legacy import LEGACY_SYSTEMS, LegacyDecoder
from planefix.drivers.receivers.rtcm.msm import MSM_SYSTEMS, decode_msm, warm_up
from planefix.fusion.common import gpstime
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import BDS_LAG, DAY, MILLISECOND, SECOND, WEEK, LeapSeconds
from planefix.fusion.common.signals import SIGNAL
from planefix.fusion.faults import Sensor
from planefix.fusion.measurements import Epoch, Station

MAX_MESSAGES_AN_EPOCH = 32  # bounds the memory if no message ends the epoch
_MSM_PREFERRED_NS = 10 * SECOND  # a stream may repeat its epochs in legacy messages
_cached_ephemeris = functools.lru_cache(512)(decode_ephemeris)  # streams repeat them all the time
_cached_glonass = functools.lru_cache(128)(decode_glonass)
_HOUR = DAY // 24  # ns
_MOST_UNSURE = 40  # ephemerides: every satellite's has come by then
# These lack the whole milliseconds of their ranges.
_THIN_MESSAGES = {
    1001,
    1003,
    1009,
    1011,
    *(10 * tens + k for tens in MSM_SYSTEMS for k in (1, 2, 3)),
}


@functools.lru_cache(4)
def _leap_on_day(day: int) -> LeapSeconds:
    return LeapSeconds.from_table(day * DAY)


def _is_observation(kind: int) -> bool:
    msm = 1071 <= kind <= 1137 and 1 <= kind % 10 <= 7
    return msm or 1001 <= kind <= 1004 or 1009 <= kind <= 1012


class RtcmDecoder(ReceiverDecoder):
    """Observations carry no week: the context supplies it, or failing that the ephemerides do."""

    name, framing, native = "RTCM 3", FRAMING, False

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._legacy = LegacyDecoder()
        self._parts: list[Array] = []
        self._time_ns = self._unsure = 0
        self._msm_ns: dict[str, int] = {}  # the newest of each system
        self._observer: int | None = None
        self._placed: Station | None = None

    warm_up = staticmethod(warm_up)

    def recognises(self, unit: bytes) -> bool:
        return unit[0] == SYNC

    def content(self, frame: bytes) -> Content:
        return Content.EPOCH if _is_observation(int.from_bytes(frame[3:5]) >> 4) else Content.OTHER

    def feed(self, frame: bytes) -> list[Item]:
        try:
            return self._decode(frame[3:-3])
        except (RTCMMessageError, RTCMParseError, RTCMTypeError) as error:
            raise ValueError("a payload does not fit its type") from error

    def _decode(self, payload: bytes) -> list[Item]:
        if len(payload) < 4:
            return []
        head = int.from_bytes(payload[:7].ljust(7, b"\0"))
        kind, station, millis = head >> 44, head >> 32 & 0xFFF, head >> 2 & 0x3FFFFFFF
        self.types[kind] += 1
        if kind in (1005, 1006, *EQUIPMENT_MESSAGES) and station in self.context.stations.ignored:
            return []
        if kind in EQUIPMENT_MESSAGES:
            return [found] if (found := decode_equipment(kind, payload)) else []
        if len(payload) < 7:
            return []
        if _is_observation(kind):
            more = head & 2
            if 1009 <= kind <= 1012:  # its time has no weekday, which makes the header shorter
                millis, more = 7 << 27 | millis >> 3, head & 16
            out = self._observations(kind, payload, station, millis)
            return out if more or station in self.context.stations.ignored else out + self.flush()
        if kind == 1020 and (near_ns := self.context.near_ns):
            orbit = _cached_glonass(payload, near_ns // _HOUR * _HOUR, self._leap(near_ns))
            return [orbit] if orbit else []
        if kind in (1005, 1006):
            fields = RTCMMessage(payload=payload)
            place = (fields.DF025, fields.DF026, fields.DF027)
            above_m = 0.0, 0.0, getattr(fields, "DF028", 0.0)
            before, self._placed = (
                self._placed,
                Station(station, place, bool(fields.DF141), above_m),
            )
            # An unfinished epoch is the old base's, and must not follow the new one's position.
            return [*(self.flush() if before not in (None, self._placed) else []), self._placed]
        if kind in EPHEMERIS_MESSAGES:
            ephemeris = _cached_ephemeris(
                kind, payload, self.context.near_ns and self.context.near_ns // DAY * DAY
            )
            if ephemeris is not None and ephemeris.healthy and self.context.near_ns is None:
                # Early in a week, its number may be that of the week before, when it was sent.
                self._unsure += 1
                if ephemeris.toe_ns % WEEK > 2 * _HOUR + BDS_LAG or self._unsure > _MOST_UNSURE:
                    self.context.near_ns = ephemeris.toe_ns
            return [ephemeris] if ephemeris else []
        return []

    def flush(self) -> list[Item]:
        """Close the epoch, for when the message that should have closed it is lost."""
        parts, self._parts = self._parts, []
        joined = bytearray().join(part.tobytes() for part in parts)
        return [Epoch(self._time_ns, np.frombuffer(joined, SIGNAL))] if parts else []

    def _observations(self, kind: int, payload: bytes, station: int, millis: int) -> list[Item]:
        system = LEGACY_SYSTEMS.get(kind) or (kind % 10 >= 4 and MSM_SYSTEMS.get(kind // 10))
        if not system:
            if kind in _THIN_MESSAGES:
                self.context.damage["unread_messages"] += 1
                if not self._time_ns:
                    wanted = "MSM4 to MSM7, or 1004"
                    self.context.faults.set(
                        Problem.RANGES_UNREAD, log=f"RTCM {kind}", wanted=wanted
                    )
            return []
        if not self._time_ns and self.context.near_ns and self.types.keys() & _THIN_MESSAGES:
            self.context.faults.withdraw(Problem.RANGES_UNREAD)
        if self.context.near_ns is None:
            self.context.counts["undated"] += 1
            return []
        if system == "R":
            time_ns = self._glonass_time(millis, self.context.near_ns)
        else:
            time_ns = self._time_of(system, millis * MILLISECOND, self.context.near_ns)
        if not self.context.stations.admits(station, time_ns, self.context.sensor == Sensor.BASE):
            self.context.faults.flash(Problem.SECOND_STATION, number=station)
            return []
        repeated = abs(time_ns - self._msm_ns.get(system, 0)) < _MSM_PREFERRED_NS
        if kind not in LEGACY_SYSTEMS:
            signals, self._msm_ns[system] = decode_msm(payload, system, kind % 10), time_ns
        elif station == self._observer and repeated:
            return []
        else:
            signals = self._legacy.decode(payload, system)
        out: list[Item] = []
        if (time_ns, station) != (self._time_ns, self._observer) or len(
            self._parts
        ) >= MAX_MESSAGES_AN_EPOCH:
            out = self.flush()
        placed = self._placed is not None and station == self._placed.identifier
        if station != self._observer and self._observer is not None and not placed:
            out.append(Station(station, None))
        if abs(time_ns - self._time_ns) < 60 * SECOND:  # one message alone never moves the clock
            self.context.near_ns = time_ns
        self._observer, self._time_ns = station, time_ns
        self._parts.append(signals)
        return out

    def _leap(self, near_ns: int) -> LeapSeconds:
        return self.context.leap or _leap_on_day(near_ns // DAY)

    def _glonass_time(self, field: int, near_ns: int) -> int:
        """The field is Moscow's weekday, or 7 for none, and the milliseconds of its day."""
        weekday, of_day_ns = field >> 27, (field & (1 << 27) - 1) * MILLISECOND
        if of_day_ns > DAY + SECOND:
            raise ValueError("an epoch lies past the end of the day")
        utc_ns = weekday * DAY + of_day_ns - GLONASS_LEAD_NS
        if weekday < 7:
            return self._leap(near_ns).to_gps(gpstime.nearest(utc_ns, near_ns))
        return self._leap(near_ns).to_gps(gpstime.nearest(utc_ns, self._time_ns or near_ns, DAY))

    def _time_of(self, system: str, of_week_ns: int, near_ns: int) -> int:
        if system == "C":
            if of_week_ns >= (1 << 30) * MILLISECOND - BDS_LAG:  # Septentrio, at the week's start
                of_week_ns += WEEK - (1 << 30) * MILLISECOND
            if not (self._parts and of_week_ns == self._time_ns % WEEK):  # else sent in GPS time
                of_week_ns = of_week_ns + BDS_LAG - WEEK * (WEEK - BDS_LAG <= of_week_ns < WEEK)
        if of_week_ns >= WEEK:
            raise ValueError("an epoch lies past the end of the week")
        return gpstime.nearest(of_week_ns, near_ns)
