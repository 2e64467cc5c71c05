"""Navigation files."""

import re
from typing import Any

from drivers.rinex.header import Rinex, parse_time
from fusion import gpstime
from fusion.gnss.signals import satellite_index
from fusion.gpstime import BDS_LAG, SECOND
from fusion.measurements import Ephemeris, Klobuchar

_FIELDS = (
    "af0 af1 af2 - crs delta_n m0 cuc e cus root_a toe cic node cis i0 crc perigee node_rate "
    "i_rate sources - - - health group_delay_s last"
).split()
_RECORD_V2 = re.compile(rb"^([ \d]\d)( [ \d]\d .*(?:\n   .*){6,7})", re.MULTILINE)
_RECORD_V3 = re.compile(rb"^([GECJ][ \d]\d)( \d{4} .*(?:\n    .*){6,7})", re.MULTILINE)
# Version 4 adds message kinds with other fields; the ones with Kepler elements are kept.
_RECORD_V4 = re.compile(
    rb"^> EPH ... (?:LNAV|INAV|FNAV|D1|D2) *\n" + _RECORD_V3.pattern[1:], re.MULTILINE
)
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
    if system == "C":
        fields["second_group_delay_s"] = last
    elif system == "E" and not sources & 0x102:  # I/NAV: its clock is for E1 and E5b
        fields["group_delay_s"] = last
    satellite = satellite_index(system, int(name[-2:]))
    healthy = health >> (system == "J") == 0
    return (
        None
        if satellite is None
        else Ephemeris(satellite, toe_ns, toc_ns, **fields, healthy=healthy)
    )


def _klobuchar(rinex: Rinex) -> list[float]:
    if found := _IONOSPHERE_V4.search(rinex.body):
        return [
            v
            for text, n in zip(found.groups(), (3, 4, 1), strict=True)
            for v in _numbers(text, 19, n)
        ]
    lines = [line[2:] for line in rinex.header["ION ALPHA"] + rinex.header["ION BETA"]]
    lines += [line[5:] for line in rinex.header["IONOSPHERIC CORR"] if line[:4] in ("GPSA", "GPSB")]
    return [value for line in lines[:2] for value in _numbers(line.encode("latin-1"), 12, 4)]


def read_navigation(rinex: Rinex) -> tuple[list[Ephemeris | Klobuchar], int]:
    """The records of the systems in use, and how many could not be read."""
    items: list[Ephemeris | Klobuchar] = []
    skipped = 0
    try:
        if len(coefficients := _klobuchar(rinex)) == 8:
            items.append(Klobuchar(tuple(coefficients)))
    except ValueError:
        skipped += 1
    pattern = (_RECORD_V2, _RECORD_V3, _RECORD_V4)[int(rinex.version) - 2]
    for name, record in pattern.findall(re.sub(rb"\n\n+", b"\n", rinex.body)):
        try:
            if ephemeris := _ephemeris(name, record):
                items.append(ephemeris)
        except (ValueError, IndexError, OverflowError):
            skipped += 1
    return items, skipped
