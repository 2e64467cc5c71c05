"""The rover's NovAtel logs."""

import math
import struct

import numpy as np

from planefix.drivers.receivers.novatel.frames import novatel_crc
from planefix.drivers.receivers.novatel.imu import INCREMENT_SCALES
from planefix.drivers.receivers.novatel.ranges import (
    ADR_WRAP,
    CODE_LOCKED,
    PARITY_KNOWN,
    PHASE_LOCKED,
    SIGNAL_TYPES,
)
from planefix.fusion.common import gpstime
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import geodetic
from planefix.fusion.common.gpstime import (
    BDS_LAG,
    BDS_WEEK_OFFSET,
    DAY,
    MILLISECOND,
    WEEK,
    LeapSeconds,
)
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

FINE_STEERING = 180  # the time status of a receiver that tracks normally
UNDULATION_M = -9.5  # any value, so long as it is not zero
_CPT = 16  # the SPAN-CPT's IMU type
_STATUS = {
    (system, code): number << 16 | kind << 21
    for number, (system, kinds) in SIGNAL_TYPES.items()
    for kind, code in reversed(kinds.items())
}


def _sealed(data: bytes) -> bytes:
    return data + novatel_crc(data).to_bytes(4, "little")


def log(
    number: int, time_ns: int, body: bytes, time_status: int = FINE_STEERING, health: int = 0
) -> bytes:
    week, rest = divmod(time_ns, WEEK)
    head = struct.pack(
        "<BHxBH3xBHII4x", 28, number, 32, len(body), time_status, week, rest // MILLISECOND, health
    )
    return _sealed(b"\xaa\x44\x12" + head + body)


def ephemeris_log(e: Ephemeris, time_ns: int) -> bytes:
    system, prn = SYSTEMS[system_of(e.satellite)], prn_of(e.satellite)
    week, toe = gpstime.to_week(e.toe_ns - BDS_LAG * (system == "C"))
    harmonics, clock = (e.cuc, e.cus, e.crc, e.crs, e.cic, e.cis), (e.af0, e.af1, e.af2)
    if system == "G":
        orbit = (
            toe,
            e.root_a**2,
            e.delta_n,
            e.m0,
            e.e,
            e.perigee,
            *harmonics,
            e.i0,
            e.i_rate,
            e.node,
            e.node_rate,
        )
        body = struct.pack("<Id5I16d", prn, toe, 0, 1, 1, week, week, *orbit)
        return log(7, time_ns, body + struct.pack("<I5d12xd", 1, toe, e.group_delay_s, *clock, 4.0))
    if system == "E":
        orbit = (
            e.m0,
            e.delta_n,
            e.e,
            e.root_a,
            e.i0,
            e.i_rate,
            e.node,
            e.perigee,
            e.node_rate,
            *harmonics,
            e.af0,
        )
        return log(
            1309,
            time_ns,
            struct.pack("<I8xHBx2I18d16x", prn, 1, 107, int(toe), int(toe), *orbit, *clock[1:]),
        )
    body = struct.pack(
        "<2Id20x2I3d2I", prn, week - BDS_WEEK_OFFSET, 2.0, 1, int(toe), *clock, 1, int(toe)
    )
    elements = (
        e.root_a,
        e.e,
        e.perigee,
        e.delta_n,
        e.m0,
        e.node,
        e.node_rate,
        e.i0,
        e.i_rate,
        *harmonics,
    )
    return log(1696, time_ns, body + struct.pack("<15d", *elements))


def ionutc_log(leap: LeapSeconds, time_ns: int) -> bytes:
    week, day = divmod(leap.midnight_ns // DAY - 1, 7)
    now = leap.after if time_ns >= leap.to_gps(leap.midnight_ns) else leap.before
    return log(8, time_ns, struct.pack("<88x2I2i4x", week, day + 1, now, leap.after))


def position_log(position_ecef: Array, time_ns: int) -> bytes:
    latitude, longitude, height_m = geodetic(position_ecef)
    place = math.degrees(latitude), math.degrees(longitude), height_m - UNDULATION_M
    return log(42, time_ns, struct.pack("<2I3dfI3f20x", 0, 16, *place, UNDULATION_M, 61, 2, 2, 4))


def range_body(signals: Array) -> bytes:
    """Of RANGECMP."""
    parts = [struct.pack("<I", len(signals))]
    for key, letter, flags, _, code_m, phase, doppler, cn0, lock_s in signals.tolist():
        satellite, band = satellite_of(key), band_of(key)
        status = _STATUS[SYSTEMS[system_of(satellite)], BANDS[band] + chr(letter)] | CODE_LOCKED | 4
        if math.isfinite(phase):
            status |= PHASE_LOCKED | (0 if flags & HALF_CYCLE else PARITY_KNOWN)
        adr = round(256 * math.remainder(-phase, ADR_WRAP)) if math.isfinite(phase) else 0
        bits = (
            status
            | round(doppler * 256) % 2**28 << 32
            | round(code_m * 128) << 60
            | adr % 2**32 << 96
        )
        bits |= 0x33 << 128 | prn_of(satellite) << 136 | min(round(lock_s * 32), 2**21 - 1) << 144
        parts.append((bits | min(max(round(cn0) - 20, 0), 31) << 165).to_bytes(24, "little"))
    return b"".join(parts)


def imu_logs(times_ns: list[int], increments: Array) -> list[bytes]:
    """RAWIMUSX. What rounding leaves out of one sample goes into the next, as in a real IMU."""
    totals = np.rint(np.cumsum(increments, axis=0) / np.repeat(INCREMENT_SCALES[_CPT], 3)).astype(
        np.int64
    )
    counts = (
        np.diff(totals, axis=0, prepend=0)[:, [2, 1, 0, 5, 4, 3]] * [1, -1, 1, 1, -1, 1]
    ).tolist()
    frames = []
    for time_ns, sample in zip(times_ns, counts, strict=True):
        week, seconds = gpstime.to_week(time_ns)
        head = struct.pack("<BHHIxBH", 40, 1462, week, round(seconds * 1000), _CPT, week)
        frames.append(
            _sealed(b"\xaa\x44\x13" + head + struct.pack("<dI6i", seconds, 0x77, *sample))
        )
    return frames
