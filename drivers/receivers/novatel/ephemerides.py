"""Ephemeris logs. Each function takes a log's body and its header time."""

import math
import struct
from collections.abc import Callable
from typing import Any

from planefix.drivers.receivers.broadcast import is_healthy, kepler, sisa_m
from planefix.drivers.receivers.navigation.pages import from_lnav
from planefix.drivers.receivers.novatel.ranges import CHANNEL_OFFSET, SLOT_OFFSET
from planefix.fusion.common import gpstime
from planefix.fusion.common.gpstime import BDS_LAG, BDS_WEEK_OFFSET, MILLISECOND, SECOND, WEEK
from planefix.fusion.common.signals import satellite_index
from planefix.fusion.measurements import Broadcast, Ephemeris, GlonassEphemeris

_HARMONICS = "cuc cus crc crs cic cis"


def _doubles(body: bytes, offset: int, names: str) -> dict[str, Any]:
    return dict(
        zip(names.split(), struct.unpack_from(f"<{len(names.split())}d", body, offset), strict=True)
    )


def _dated(week: int, toe_s: float, sent_ns: int) -> int:
    """A log's week may be that of sending rather than that of the orbit."""
    toe_ns = gpstime.from_week(week, toe_s)
    return (
        gpstime.nearest(toe_ns, sent_ns)
        if abs(toe_ns - sent_ns) < 8 * gpstime.DAY and sent_ns > gpstime.WEEK
        else toe_ns
    )


def _gps(body: bytes, sent_ns: int) -> Ephemeris | None:
    prn, _, health, _, _, week, _, toe_s, axis = struct.unpack_from("<Id5I2d", body)
    fields = _doubles(body, 48, f"delta_n m0 e perigee {_HARMONICS} i0 i_rate node node_rate")
    fields |= _doubles(body, 172, "group_delay_s af0 af1 af2")
    fields |= {"root_a": math.sqrt(axis), "healthy": is_healthy(health, prn > 192)}
    fields["accuracy_m"] = math.sqrt(abs(struct.unpack_from("<d", body, 216)[0]))
    system, prn = ("J", prn - 192) if prn > 192 else ("G", prn)
    return kepler(
        system, prn, _dated(week, toe_s, sent_ns), struct.unpack_from("<d", body, 164)[0], fields
    )


def _bds(body: bytes, _: int) -> Ephemeris | None:
    prn, week, health, toc_s, toe_s = struct.unpack_from("<2I8xI20xI28xI", body)
    fields = _doubles(body, 8, "accuracy_m") | _doubles(body, 44, "af0 af1 af2")
    fields |= _doubles(body, 20, "group_delay_s second_group_delay_s")
    fields |= _doubles(
        body, 76, f"root_a e perigee delta_n m0 node node_rate i0 i_rate {_HARMONICS}"
    )
    toe_ns = gpstime.from_week(week + BDS_WEEK_OFFSET, toe_s) + BDS_LAG
    return kepler("C", prn, toe_ns, toc_s, fields | {"healthy": health == 0})


def _galileo_single(
    body: bytes, sent_ns: int, start: int, delay_at: int, flags: bytes
) -> Ephemeris | None:
    toe_s, toc_s = struct.unpack_from("<2I", body, start)
    names = f"m0 delta_n e root_a i0 i_rate node perigee node_rate {_HARMONICS} af0 af1 af2"
    fields = _doubles(body, start + 8, names) | _doubles(body, delay_at, "group_delay_s")
    fields["accuracy_m"] = sisa_m(body[start - 2])
    toe_ns = gpstime.nearest(toe_s * SECOND, sent_ns)
    return kepler(
        "E", struct.unpack_from("<I", body)[0], toe_ns, toc_s, fields | {"healthy": not any(flags)}
    )


def _galileo_both(body: bytes, sent_ns: int) -> Ephemeris | None:
    prn, has_fnav, has_inav, toe_s = struct.unpack_from("<3I12xI", body)
    if not (has_fnav or has_inav):
        return None
    fields = _doubles(
        body, 28, f"root_a delta_n m0 e perigee {_HARMONICS} i0 i_rate node node_rate"
    )
    clock_at, delay_at = (176, 212) if has_inav else (148, 204)
    fields |= _doubles(body, clock_at + 4, "af0 af1 af2") | _doubles(
        body, delay_at, "group_delay_s"
    )
    toc_s, toe_ns = (
        struct.unpack_from("<I", body, clock_at)[0],
        gpstime.nearest(toe_s * SECOND, sent_ns),
    )
    fields |= {"healthy": not any(body[12:18]), "accuracy_m": sisa_m(body[18])}
    return kepler("E", prn, toe_ns, toc_s, fields)


def _glonass(body: bytes, _: int) -> GlonassEphemeris | None:
    slot, channel, week, millis, health, *state, tau, gamma = struct.unpack_from(
        "<2H2xHI12xI10d8xd", body
    )
    if (satellite := satellite_index("R", slot - SLOT_OFFSET)) is None:
        return None
    toe_ns = week * WEEK + round(millis * MILLISECOND / SECOND) * SECOND
    vectors = tuple(state[:3]), tuple(state[3:6]), tuple(state[6:])
    return GlonassEphemeris(
        satellite, toe_ns, channel - CHANNEL_OFFSET, *vectors, -tau, gamma, healthy=health < 4
    )


def _raw(body: bytes, sent_ns: int) -> Ephemeris | None:
    prn, week, toe_s, *subframes = struct.unpack_from("<3I30s30s30s", body)
    return from_lnav("G", prn, list(map(int.from_bytes, subframes)), _dated(week, toe_s, sent_ns))


EPHEMERIS_LOGS: dict[int, Callable[[bytes, int], Broadcast | None]] = {
    723: _glonass,
    7: _gps,
    1336: _gps,
    41: _raw,
    1696: _bds,
    1122: _galileo_both,
    1309: lambda body, sent_ns: _galileo_single(body, sent_ns, 16, 176, body[4:6] + body[8:10]),
    1310: lambda body, sent_ns: _galileo_single(body, sent_ns, 12, 164, body[4:6]),
}
