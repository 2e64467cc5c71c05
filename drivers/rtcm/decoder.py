"""RTCM 3 frames to whole epochs, stations and ephemerides."""

import functools

import numpy as np
from pyrtcm import RTCMMessage, RTCMMessageError, RTCMParseError, RTCMTypeError

from drivers.decoder import Content, Context, Item, ReceiverDecoder
from drivers.rtcm.ephemerides import EPHEMERIS_MESSAGES, decode_ephemeris
from drivers.rtcm.frames import FRAMING, SYNC
from drivers.rtcm.legacy import LegacyDecoder
from drivers.rtcm.msm import MSM_SYSTEMS, decode_msm
from fusion import gpstime
from fusion.arrays import Array
from fusion.gnss.signals import SIGNAL
from fusion.gpstime import BDS_LAG, DAY, MILLISECOND, SECOND, WEEK
from fusion.measurements import Epoch, Station

MAX_MESSAGES_AN_EPOCH = 32
_MSM_PREFERRED_NS = 10 * SECOND  # a stream may repeat its epochs in legacy messages
_cached_ephemeris = functools.lru_cache(512)(decode_ephemeris)  # streams repeat them all the time


def _is_observation(kind: int) -> bool:
    return (1071 <= kind <= 1137 and 1 <= kind % 10 <= 7) or 1001 <= kind <= 1004


class RtcmDecoder(ReceiverDecoder):
    """Observations carry no week: the context supplies it, or failing that the ephemerides do."""

    name, framing, native = "RTCM 3", FRAMING, False

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._legacy = LegacyDecoder()
        self._parts: list[Array] = []
        self._time_ns = self._gps_msm_ns = 0
        self._observer: int | None = None
        self._placed: int | None = None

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
        if len(payload) < 7:
            return []
        head = int.from_bytes(payload[:7])
        kind, station, millis = head >> 44, head >> 32 & 0xFFF, head >> 2 & 0x3FFFFFFF
        self.types[kind] += 1
        if _is_observation(kind):
            out = self._observations(kind, payload, station, millis)
            return out if head & 2 else out + self.flush()
        if 1009 <= kind <= 1012:  # GLONASS is not used, but it may be what closes the epoch
            return [] if head & 16 else self.flush()
        if kind in (1005, 1006):
            fields = RTCMMessage(payload=payload)
            self._placed = station
            return [Station(station, (fields.DF025, fields.DF026, fields.DF027))]
        if kind in EPHEMERIS_MESSAGES:
            ephemeris = _cached_ephemeris(
                kind, payload, self.context.near_ns and self.context.near_ns // DAY * DAY
            )
            if ephemeris is not None and ephemeris.healthy and self.context.near_ns is None:
                self.context.near_ns = ephemeris.toe_ns
            return [ephemeris] if ephemeris else []
        return []

    def flush(self) -> list[Item]:
        """Close the epoch, for when the message that should have closed it is lost."""
        parts, self._parts = self._parts, []
        joined = bytearray().join(part.tobytes() for part in parts)
        return [Epoch(self._time_ns, np.frombuffer(joined, SIGNAL))] if parts else []

    def _observations(self, kind: int, payload: bytes, station: int, millis: int) -> list[Item]:
        system = (
            "G" if kind in (1002, 1004) else MSM_SYSTEMS.get(kind // 10) if kind % 10 >= 4 else None
        )
        if system is None:
            return []
        if self.context.near_ns is None:
            self.context.counts["undated"] += 1
            return []
        time_ns = self._time_of(system, millis * MILLISECOND, self.context.near_ns)
        if kind > 1004:
            signals = decode_msm(payload, system, kind % 10)
            self._gps_msm_ns = time_ns if system == "G" else self._gps_msm_ns
        elif station == self._observer and abs(time_ns - self._gps_msm_ns) < _MSM_PREFERRED_NS:
            return []
        else:
            signals = self._legacy.decode(payload)
        out: list[Item] = []
        if (time_ns, station) != (self._time_ns, self._observer) or len(
            self._parts
        ) >= MAX_MESSAGES_AN_EPOCH:
            out = self.flush()
        if station != self._observer and self._observer is not None and station != self._placed:
            out.append(Station(station, None))
        if abs(time_ns - self._time_ns) < 60 * SECOND:  # one message alone never moves the clock
            self.context.near_ns = time_ns
        self._observer, self._time_ns = station, time_ns
        self._parts.append(signals)
        return out

    def _time_of(self, system: str, of_week_ns: int, near_ns: int) -> int:
        if system == "C":
            if of_week_ns >= (1 << 30) * MILLISECOND - BDS_LAG:  # Septentrio, at the week's start
                of_week_ns += WEEK - (1 << 30) * MILLISECOND
            if not (self._parts and of_week_ns == self._time_ns % WEEK):  # else sent in GPS time
                of_week_ns = of_week_ns + BDS_LAG - WEEK * (WEEK - BDS_LAG <= of_week_ns < WEEK)
        if of_week_ns >= WEEK:
            raise ValueError("an epoch lies past the end of the week")
        return gpstime.nearest(of_week_ns, near_ns)
