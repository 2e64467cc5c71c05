"""Navigation files."""

import itertools
import math
import re
from typing import Any

from planefix.drivers.common.errors import InputError
from planefix.drivers.containers.files import whole_records
from planefix.drivers.receivers.broadcast import is_healthy
from planefix.drivers.receivers.rinex.header import Rinex, parse_time
from planefix.fusion.common import gpstime
from planefix.fusion.common.gpstime import BDS_LAG, SECOND, WEEK, LeapSeconds
from planefix.fusion.common.signals import satellite_index
from planefix.fusion.measurements import Broadcast, Ephemeris, GlonassEphemeris, Klobuchar

MAX_EPHEMERIDES = 100_000  # over a week of all systems
_FIELDS = (
    "af0 af1 af2 - crs delta_n m0 cuc e cus root_a toe cic node cis i0 crc perigee node_rate "
    "i_rate sources - - accuracy_m health group_delay_s last sent"
).split()
_RECORD_V2 = re.compile(rb"^([ \d]\d)( [ \d]\d .*(?:\n   .*){6,7})", re.MULTILINE)
_RECORD_V3 = re.compile(rb"^([GECJ][ \d]\d)( \d{4} .*(?:\n    .*){6,7})", re.MULTILINE)
# Version 4 adds message kinds with other fields; the ones with Kepler elements are kept.
_RECORD_V4 = re.compile(
    rb"^> EPH ... (?:LNAV|INAV|FNAV|D1|D2) *\n" + _RECORD_V3.pattern[1:], re.MULTILINE
)
_GLONASS_V2 = re.compile(rb"^([ \d]\d)( [ \d]\d .*(?:\n   .*){3})", re.MULTILINE)
_GLONASS_V3 = re.compile(rb"^(R[ \d]\d)( \d{4} .*(?:\n    .*){3})", re.MULTILINE)
_GLONASS_V4 = re.compile(rb"^> EPH ... FDMA *\n" + _GLONASS_V3.pattern[1:], re.MULTILINE)
_IONOSPHERE_V4 = re.compile(rb"^> ION G.. LNAV *\n.{23}(.*)\n    (.*)\n    (.*)", re.MULTILINE)


def _numbers(text: bytes, width: int, count: int) -> list[float]:
    text = text.upper().replace(b"D", b"E")
    return [float(text[k * width : (k + 1) * width].strip() or 0) for k in range(count)]


def _ephemeris(name: bytes, record: bytes) -> Ephemeris | None:
    system = chr(name[0]) if len(name) == 3 else "G"
    first, *rest = record.split(b"\n")
    values = _numbers(first[20:], 19, 3)
    for line in rest[:6]:
        values += _numbers(line[len(name) + 1 :], 19, 4)
    values += _numbers(b"".join(rest[6:])[len(name) + 1 :], 19, 1)
    fields: dict[str, Any] = dict(zip(_FIELDS, values, strict=True))
    lag_ns = BDS_LAG * (system == "C")
    toc_ns = parse_time(first[:20].split()) + lag_ns
    toe_ns = gpstime.nearest(round(fields.pop("toe") * SECOND) + lag_ns, toc_ns)
    last, sources, health = (
        fields.pop("last"),
        int(fields.pop("sources")),
        int(fields.pop("health")),
    )
    del fields["-"]
    sent_ns = round(fields.pop("sent") * SECOND)  # 0 or 0.9999e9 where it is not known
    if 0 < abs(sent_ns) < 2 * WEEK:
        fields["sent_ns"] = gpstime.nearest(sent_ns + lag_ns, toc_ns)
    if fields["accuracy_m"] < 0:  # Galileo has no prediction
        fields["accuracy_m"] = math.inf
    if system == "C":
        fields["second_group_delay_s"] = last
    elif system == "E" and not sources & 0x102:  # I/NAV: its clock is for E1 and E5b
        fields["group_delay_s"] = last
    satellite = satellite_index(system, int(name[-2:]))
    healthy = is_healthy(health, system == "J")
    return (
        None
        if satellite is None
        else Ephemeris(satellite, toe_ns, toc_ns, **fields, healthy=healthy)
    )


def _glonass(name: bytes, record: bytes) -> GlonassEphemeris | None:
    first, *rest = record.split(b"\n")
    utc_ns, clock = parse_time(first[:20].split()), _numbers(first[20:], 19, 2)
    *kilometres, (health, channel, _) = zip(
        *(_numbers(line[len(name) + 1 :], 19, 4) for line in rest), strict=True
    )
    if (satellite := satellite_index("R", int(name[-2:]))) is None:
        return None
    position, velocity, acceleration = (tuple(1000 * x for x in vector) for vector in kilometres)
    return GlonassEphemeris(
        satellite,
        LeapSeconds.from_table(utc_ns).to_gps(utc_ns),
        int(channel) - 256 * (channel > 128),  # some write the channel's byte unsigned
        position,
        velocity,
        acceleration,
        af0=clock[0],
        af1=clock[1],
        healthy=health == 0,
    )


def _klobuchar(rinex: Rinex, body: bytes) -> list[float]:
    if found := _IONOSPHERE_V4.search(body):
        return [
            v
            for text, n in zip(found.groups(), (3, 4, 1), strict=True)
            for v in _numbers(text, 19, n)
        ]
    lines = [line[2:] for line in rinex.header["ION ALPHA"] + rinex.header["ION BETA"]]
    lines += [line[5:] for line in rinex.header["IONOSPHERIC CORR"] if line[:4] in ("GPSA", "GPSB")]
    return [value for line in lines[:2] for value in _numbers(line.encode("latin-1"), 12, 4)]


def _last_record(data: bytes, version: int) -> int:
    """Where it starts. Its further lines start with spaces; version 4 has a line before it."""
    if version == 4:
        return data.rfind(b"\n>") + 1
    at = len(data) - 4
    while (at := data.rfind(b"\n", 0, max(at, 0))) >= 0 and not data[at + 1 : at + 4].strip():
        pass
    return at + 1


def read_navigation(rinex: Rinex) -> tuple[list[Broadcast | Klobuchar], int]:
    """The records of the systems in use, and how many could not be read."""
    items: dict[Broadcast | Klobuchar, None] = {}
    skipped, version, has_ionosphere = 0, int(rinex.version), False
    kinds = [
        ((_RECORD_V2, _RECORD_V3, _RECORD_V4)[version - 2], _ephemeris),
        ((_GLONASS_V2, _GLONASS_V3, _GLONASS_V4)[version - 2], _glonass),
    ]
    kinds = kinds if version > 2 else [kinds[rinex.kind == "G"]]  # it has a file for each system
    chunks = (re.sub(rb"\n\n+", b"\n", chunk) for chunk in rinex.body())
    pieces = whole_records(rinex.path, chunks, lambda data: _last_record(data, version))
    for piece in itertools.chain(pieces, [b""]):
        body = piece.replace(b"\n\n", b"\n")
        try:
            if not has_ionosphere and len(coefficients := _klobuchar(rinex, body)) == 8:
                items[Klobuchar(tuple(coefficients))], has_ionosphere = None, True
        except ValueError:
            skipped, has_ionosphere = skipped + 1, True
        for pattern, read in kinds:
            for name, record in pattern.findall(body):
                try:
                    if ephemeris := read(name, record):
                        items.setdefault(ephemeris)
                except (ValueError, IndexError, OverflowError):
                    skipped += 1
        if len(items) > MAX_EPHEMERIDES:
            raise InputError(
                f"{rinex.path}: more ephemerides than the limit of 100,000; give the drive's days alone"
            )
    return list(items), skipped
