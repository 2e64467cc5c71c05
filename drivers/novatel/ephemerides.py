"""Ephemeris logs. Each function takes a log's body and its header time."""

import math
import struct
from collections.abc import Callable
from typing import Any

from drivers.broadcast import SEMICIRCLES, sisa_m, ura_m
from drivers.novatel.ranges import CHANNEL_OFFSET, SLOT_OFFSET
from fusion import gpstime
from fusion.gnss.signals import satellite_index
from fusion.gpstime import BDS_LAG, BDS_WEEK_OFFSET, MILLISECOND, SECOND, WEEK
from fusion.measurements import Broadcast, Ephemeris, GlonassEphemeris

_HARMONICS = "cuc cus crc crs cic cis"


def _doubles(body: bytes, offset: int, names: str) -> dict[str, Any]:
    return dict(
        zip(names.split(), struct.unpack_from(f"<{len(names.split())}d", body, offset), strict=True)
    )


def _build(
    system: str, prn: int, toe_ns: int, toc_s: float, fields: dict[str, Any]
) -> Ephemeris | None:
    satellite = satellite_index(system, prn)
    toc_ns = gpstime.nearest(round(toc_s * SECOND) + BDS_LAG * (system == "C"), toe_ns)
    return None if satellite is None else Ephemeris(satellite, toe_ns, toc_ns, **fields)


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
    # QZSS's lowest health bit is for a signal that is not used.
    fields |= {"root_a": math.sqrt(axis), "healthy": health >> (prn > 192) == 0}
    fields["accuracy_m"] = math.sqrt(abs(struct.unpack_from("<d", body, 216)[0]))
    system, prn = ("J", prn - 192) if prn > 192 else ("G", prn)
    return _build(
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
    return _build("C", prn, toe_ns, toc_s, fields | {"healthy": health == 0})


def _galileo_single(
    body: bytes, sent_ns: int, start: int, delay_at: int, flags: bytes
) -> Ephemeris | None:
    toe_s, toc_s = struct.unpack_from("<2I", body, start)
    names = f"m0 delta_n e root_a i0 i_rate node perigee node_rate {_HARMONICS} af0 af1 af2"
    fields = _doubles(body, start + 8, names) | _doubles(body, delay_at, "group_delay_s")
    fields["accuracy_m"] = sisa_m(body[start - 2])
    toe_ns = gpstime.nearest(toe_s * SECOND, sent_ns)
    return _build(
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
    return _build("E", prn, toe_ns, toc_s, fields)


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


# IS-GPS-200: subframe, first bit (parity removed), bits (negative if signed), power of two
_SUBFRAME_FIELDS = {
    "group_delay_s": (0, 160, -8, -31),
    "af2": (0, 192, -8, -55),
    "af1": (0, 200, -16, -43),
    "af0": (0, 216, -22, -31),
    "crs": (1, 56, -16, -5),
    "delta_n": (1, 72, -16, -43),
    "m0": (1, 88, -32, -31),
    "cuc": (1, 120, -16, -29),
    "e": (1, 136, 32, -33),
    "cus": (1, 168, -16, -29),
    "root_a": (1, 184, 32, -19),
    "cic": (2, 48, -16, -29),
    "node": (2, 64, -32, -31),
    "cis": (2, 96, -16, -29),
    "i0": (2, 112, -32, -31),
    "crc": (2, 144, -16, -5),
    "perigee": (2, 160, -32, -31),
    "node_rate": (2, 192, -24, -43),
    "i_rate": (2, 224, -14, -43),
}


def _raw(body: bytes, sent_ns: int) -> Ephemeris | None:
    prn, week, _, *subframes = struct.unpack_from("<3I30s30s30s", body)

    def field(subframe: int, first: int, bits: int) -> int:
        value = (
            int.from_bytes(subframes[subframe]) >> 240 - first - abs(bits) & (1 << abs(bits)) - 1
        )
        return value - (value >> -bits - 1 << -bits) if bits < 0 else value

    if not field(0, 168, 8) == field(1, 48, 8) == field(2, 216, 8):
        return None  # caught during a change of issue
    fields: dict[str, Any] = {
        name: field(*place[:3]) * 2.0 ** place[3] * (math.pi if name in SEMICIRCLES else 1)
        for name, place in _SUBFRAME_FIELDS.items()
    }
    fields["accuracy_m"] = ura_m(field(0, 60, 4))
    toe_ns = _dated(week, field(1, 216, 16) * 16, sent_ns)
    return _build(
        "G", prn, toe_ns, field(0, 176, 16) * 16, fields | {"healthy": field(0, 64, 6) == 0}
    )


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
