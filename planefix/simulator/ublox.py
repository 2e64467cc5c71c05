"""The rover's messages as a u-blox sends them."""

import math
import struct
from collections.abc import Iterator
from typing import Any

import numpy as np

from planefix.drivers.common.checksums import crc24q
from planefix.drivers.receivers.broadcast import SEMICIRCLES
from planefix.drivers.receivers.navigation import layouts
from planefix.drivers.receivers.navigation.pages import (
    BDS_PREAMBLE,
    GALILEO_WEEK_OFFSET,
    LNAV_PREAMBLE,
)
from planefix.drivers.receivers.ublox import ranges
from planefix.drivers.receivers.ublox.frames import NAV_PVT, RAWX, SFRBX, ubx_frame
from planefix.fusion.common import gpstime
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import geodetic
from planefix.fusion.common.gpstime import BDS_LAG, BDS_WEEK_OFFSET, MILLISECOND, WEEK
from planefix.fusion.common.signals import (
    BANDS,
    HALF_CYCLE,
    SYSTEMS,
    band_of,
    prn_of,
    satellite_of,
    system_of,
)
from planefix.fusion.measurements import Ephemeris
from planefix.simulator.novatel import UNDULATION_M

_NUMBERS = {
    (system, code): (number, signal)
    for number, (system, kinds) in ranges.SIGNAL_TYPES.items()
    for signal, code in reversed(kinds.items())
}


def rawx(time_ns: int, signals: Array) -> bytes:
    records, satellites = np.zeros(len(signals), ranges.RECORD), satellite_of(signals["key"])
    for record, key, letter in zip(records, signals["key"], signals["attribute"], strict=True):
        name = SYSTEMS[system_of(satellite_of(key))], BANDS[band_of(key)] + chr(letter)
        record["system"], record["signal"] = _NUMBERS[name]
    locked = np.isfinite(signals["phase_cycles"])
    records["prn"], records["code"], records["doppler"] = (
        prn_of(satellites),
        signals["code_m"],
        signals["doppler_hz"],
    )
    records["phase"], records["cn0"] = (
        np.nan_to_num(signals["phase_cycles"]),
        np.rint(signals["cn0_dbhz"]),
    )
    records["lock"] = np.minimum(1000 * np.nan_to_num(signals["lock_s"]), ranges.MOST_LOCK_MS)
    resolved = signals["flags"] & HALF_CYCLE == 0
    records["status"] = (
        ranges.CODE_VALID | ranges.PHASE_VALID * locked | ranges.HALF_RESOLVED * resolved
    )
    week, seconds = gpstime.to_week(time_ns)
    return ubx_frame(
        RAWX, struct.pack("<dHbBBB2x", seconds, week, 18, len(records), 1, 1) + records.tobytes()
    )


def position(position_ecef: Array, time_ns: int) -> bytes:
    latitude, longitude, height_m = geodetic(position_ecef)
    place = [round(1e7 * math.degrees(angle)) for angle in (longitude, latitude)]
    heights = round(1e3 * height_m), round(1e3 * (height_m - UNDULATION_M))
    return ubx_frame(
        NAV_PVT,
        struct.pack("<I16x2B2x4i52x", time_ns % WEEK // MILLISECOND, 3, 1, *place, *heights),
    )


def _packed(layout: layouts.Layout, values: dict[str, Any]) -> int:
    data = 0
    for name, bits, _, unit in layout.fields:
        value = values.get(name, 0) / (math.pi if name in SEMICIRCLES else 1)
        data = data << bits | round(value / unit) & (1 << bits) - 1
    return data


def _cut(data: int, bits: int, count: int) -> list[int]:
    return [data >> bits * k & (1 << bits) - 1 for k in reversed(range(count))]


def _pages(system: str, values: dict[str, Any], week: int, second: int) -> Iterator[list[int]]:
    """Each one's words. Their parity is left zero, since the receiver has checked it."""
    second -= second % 30
    if system == "G":
        for number, body in enumerate(
            _cut(_packed(layouts.LNAV, values | {"week": week}), 192, 3), 1
        ):
            head = LNAV_PREAMBLE << 40 | second // 6 + number << 7 | number << 2
            yield [word << 6 for word in _cut(head << 192 | body, 24, 10)]
    elif system == "E":
        values |= {"toe": values["toe"] / 60, "toc": values["toe"] / 60, "accuracy": 107}
        data = _packed(
            layouts.INAV, values | {"week": week - GALILEO_WEEK_OFFSET, "second": second}
        )
        for number, body in enumerate(_cut(data, 122, 5), 1):
            word = number << 122 | body
            even, odd = word >> 16, (2 << 16 | word & 0xFFFF) << 64
            odd = odd << 24 | crc24q((even << 82 | odd).to_bytes(25))
            yield _cut(even << 14, 32, 4) + _cut(odd << 22, 32, 4)
    else:
        data = _packed(layouts.D1, values | {"week": week - BDS_WEEK_OFFSET})
        for number, body in enumerate(_cut(data, 186, 3), 1):
            whole = number << 206 | second + 6 * number - 6 << 186 | body
            yield [
                BDS_PREAMBLE << 19 | whole >> 198 << 4,
                *(word << 8 for word in _cut(whole, 22, 9)),
            ]


def subframes(ephemeris: Ephemeris, time_ns: int) -> bytes:
    system, prn = SYSTEMS[system_of(ephemeris.satellite)], prn_of(ephemeris.satellite)
    lag_ns = BDS_LAG * (system == "C")
    toe_s, (week, second) = (
        gpstime.to_week(ephemeris.toe_ns - lag_ns)[1],
        gpstime.to_week(time_ns - lag_ns),
    )
    values = {name: getattr(ephemeris, name) for name in Ephemeris.__slots__}
    number, signal = {"G": (0, 0), "E": (2, 1), "C": (3, 0)}[system]
    return b"".join(
        ubx_frame(
            SFRBX,
            struct.pack(f"<8B{len(words)}I", number, prn, signal, 0, len(words), 0, 2, 0, *words),
        )
        for words in _pages(
            system, values | {"toe": toe_s, "toc": toe_s, "prn": prn}, week, int(second)
        )
    )
