"""Ephemeris messages, through pyrtcm."""

import math
from datetime import datetime
from typing import Any

from pyrtcm import RTCMMessage

from planefix.drivers.receivers.broadcast import (
    GLONASS_LEAD_NS,
    PIVOT_NS,
    SEMICIRCLES,
    is_healthy,
    sisa_m,
    ura_m,
)
from planefix.fusion.common import gpstime
from planefix.fusion.common.gpstime import BDS_LAG, BDS_WEEK_OFFSET, DAY, SECOND, WEEK, LeapSeconds
from planefix.fusion.common.signals import satellite_index
from planefix.fusion.measurements import Ephemeris, GlonassEphemeris

_ORBIT = "crs delta_n m0 cuc e cus root_a toe cic node cis i0 crc perigee node_rate"
_GALILEO = f"prn week - accuracy i_rate toc af2 af1 af0 {_ORBIT}"
# System, then the message's fields in order after its type; `-` is not needed.
EPHEMERIS_MESSAGES = {
    1019: ("G", f"prn week accuracy - i_rate - toc af2 af1 af0 - {_ORBIT} group_delay_s health"),
    1042: (
        "C",
        f"prn week accuracy i_rate - toc af2 af1 af0 - {_ORBIT} group_delay_s second_group_delay_s health",
    ),
    1044: ("J", f"prn toc af2 af1 af0 - {_ORBIT} i_rate - week accuracy health group_delay_s"),
    1045: ("E", f"{_GALILEO} group_delay_s health health"),
    1046: ("E", f"{_GALILEO} - group_delay_s health health health health"),
}
_CYCLE_START_NS = gpstime.from_calendar(datetime(1996, 1, 1))  # of GLONASS's four-year cycles
_CYCLE_NS = 1461 * DAY  # four years


def decode_ephemeris(kind: int, payload: bytes, near_ns: int | None) -> Ephemeris | None:
    system, names = EPHEMERIS_MESSAGES[kind]
    values = [
        value for name, value in vars(RTCMMessage(payload=payload)).items() if name.startswith("DF")
    ]
    fields: dict[str, Any] = {}
    health = 0
    for name, value in zip(names.split(), values[1:], strict=False):
        if name == "health":
            health |= value
        elif name != "-":
            fields[name] = value * math.pi if name in SEMICIRCLES else value
    fields["accuracy_m"] = (sisa_m if system == "E" else ura_m)(fields.pop("accuracy"))
    satellite = satellite_index(system, fields.pop("prn"))
    lag_ns = BDS_LAG * (system == "C")
    week = fields.pop("week") + {"C": BDS_WEEK_OFFSET, "E": 1024}.get(system, 0)
    toe_ns = gpstime.from_week(week, fields.pop("toe")) + lag_ns
    if system in "GJ":
        toe_ns = gpstime.nearest(toe_ns, near_ns or PIVOT_NS, 1024 * WEEK)
    if near_ns and abs(toe_ns - near_ns) < 8 * DAY:  # the week may be that of sending
        toe_ns = gpstime.nearest(toe_ns, near_ns)
    toc_ns = gpstime.nearest(round(fields.pop("toc") * SECOND) + lag_ns, toe_ns)
    if system == "C":
        fields["group_delay_s"] *= 1e-9
        fields["second_group_delay_s"] *= 1e-9
    if satellite is None:
        return None
    return Ephemeris(satellite, toe_ns, toc_ns, **fields, healthy=is_healthy(health, system == "J"))


def decode_glonass(payload: bytes, near_ns: int, leap: LeapSeconds) -> GlonassEphemeris | None:
    fields = vars(RTCMMessage(payload=payload))
    if (satellite := satellite_index("R", fields["DF038"])) is None:
        return None
    utc_ns = fields["DF110"] * 900 * SECOND - GLONASS_LEAD_NS
    dated_ns = gpstime.nearest(
        _CYCLE_START_NS + (fields["DF129"] - 1) * DAY + utc_ns, near_ns, _CYCLE_NS
    )
    # The day of the four-year cycle is optional, and some senders leave rubbish in it.
    known = fields["DF129"] and abs(dated_ns - near_ns) < 8 * DAY
    toe_ns = leap.to_gps(dated_ns if known else gpstime.nearest(utc_ns, near_ns, DAY))
    velocity, position, acceleration = (
        tuple(1000 * fields[f"DF{first + 3 * axis}"] for axis in range(3))
        for first in (111, 112, 113)
    )
    clock = -fields["DF124"] * 2.0**-30, fields["DF121"] * 2.0**-40  # pyrtcm leaves these as counts
    return GlonassEphemeris(
        satellite,
        toe_ns,
        fields["DF040"] - 7,
        position,
        velocity,
        acceleration,
        *clock,
        healthy=not fields["DF108"],
    )
