"""The navigation blocks that the receiver has decoded. Each function takes a body and its time."""

import math
import struct
from collections.abc import Callable
from typing import Any

from planefix.drivers.receivers.broadcast import SEMICIRCLES, is_healthy, kepler, sisa_m, ura_m
from planefix.drivers.receivers.septentrio.ranges import CHANNEL_OFFSET, SATELLITES
from planefix.fusion.common import gpstime
from planefix.fusion.common.gpstime import BDS_LAG, SECOND
from planefix.fusion.common.signals import satellite_index
from planefix.fusion.measurements import Broadcast, Ephemeris, GlonassEphemeris

UNKNOWN = -2e10  # SBF's do-not-use value
_ORBIT = "toc af2 af1 af0 crs delta_n m0 cuc e cus root_a toe cic node cis i0 crc perigee node_rate i_rate"
_ORBIT_TYPES = "I5fdfdfdIfdfdfdff"
_GALILEO = "root_a m0 e i0 perigee node node_rate i_rate delta_n cuc cus crc crs cic cis toe toc af2 af1 af0"
_FROM_INAV = 2  # the source code of Galileo's I/NAV


def _fields(body: bytes, types: str, names: str) -> dict[str, Any]:
    values = zip(names.split(), struct.unpack_from(f"<{types}", body), strict=True)
    return {
        name: 0.0 if value == UNKNOWN else value * math.pi if name in SEMICIRCLES else value
        for name, value in values
    }


def _build(svid: int, systems: str, sent_ns: int, fields: dict[str, Any]) -> Ephemeris | None:
    system, prn = SATELLITES.get(svid, ("?", 0))
    toe_ns = gpstime.nearest(fields.pop("toe") * SECOND + BDS_LAG * (system == "C"), sent_ns)
    found = kepler(system, prn, toe_ns, fields.pop("toc"), fields | {"sent_ns": sent_ns})
    return found if system in systems else None


def _gps(body: bytes, sent_ns: int) -> Ephemeris | None:
    fields = _fields(body, f"5x2B7xf{_ORBIT_TYPES}", f"accuracy health group_delay_s {_ORBIT}")
    fields["accuracy_m"] = ura_m(fields.pop("accuracy"))
    fields["healthy"] = is_healthy(fields.pop("health"), body[0] > 180)
    return _build(body[0], "GJ", sent_ns, fields) if body[10] == body[11] == body[8] else None


def _bds(body: bytes, sent_ns: int) -> Ephemeris | None:
    names = f"accuracy health group_delay_s second_group_delay_s {_ORBIT}"
    fields = _fields(body, f"4x2B4x2f{_ORBIT_TYPES}", names)
    fields |= {"accuracy_m": ura_m(fields.pop("accuracy")), "healthy": not fields.pop("health")}
    return _build(body[0], "C", sent_ns, fields)


def _galileo(body: bytes, sent_ns: int) -> Ephemeris | None:
    fields = _fields(body, "2x6d9f2I2fd", _GALILEO)
    health, *accuracy, early_s, late_s = struct.unpack_from("<Hx2Bx2f", body, 116)
    inav = body[1] == _FROM_INAV
    # Each signal has four bits, of which the lowest says whether the others are known.
    fields["healthy"] = not any(health >> k & 1 and health >> k & 14 for k in (0, 4, 8))
    fields |= {"accuracy_m": sisa_m(accuracy[inav]), "group_delay_s": late_s if inav else early_s}
    return _build(body[0], "E", sent_ns, fields) if fields["group_delay_s"] != UNKNOWN else None


def _glonass(body: bytes, sent_ns: int) -> GlonassEphemeris | None:
    svid, channel, *state, gamma, tau, toe_s, health, alert = struct.unpack_from(
        "<2B3d8f4xI5xB4xB", body
    )
    system, slot = SATELLITES.get(svid, ("?", 0))
    if system != "R":
        return None
    place, velocity, pull = (tuple(1000 * km for km in state[k : k + 3]) for k in (0, 3, 6))
    return GlonassEphemeris(
        satellite_index(system, slot) or 0,
        gpstime.nearest(toe_s * SECOND, sent_ns),
        channel - CHANNEL_OFFSET,
        place,
        velocity,
        pull,
        -tau,
        gamma,
        healthy=health < 4 and alert != 1,
    )


EPHEMERIS_BLOCKS: dict[int, Callable[[bytes, int], Broadcast | None]] = {
    5891: _gps,
    4095: _gps,
    4002: _galileo,
    4081: _bds,
    4004: _glonass,
}
