"""What the formats of broadcast ephemerides have in common."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from planefix.fusion.common import gpstime
from planefix.fusion.common.gpstime import BDS_LAG, DAY, SECOND, WEEK, LeapSeconds
from planefix.fusion.common.signals import satellite_index
from planefix.fusion.measurements import Ephemeris, Klobuchar

_SISA_STEPS = (100, 2.0, 0.16), (75, 1.0, 0.04), (50, 0.5, 0.02), (0, 0.0, 0.01)
# The elements that satellites send in half turns
SEMICIRCLES = ("delta_n", "m0", "node", "i0", "perigee", "node_rate", "i_rate")
_L1_CA_BIT = 16  # of QZSS's health word (IS-QZSS-PNT, 4.1.2.3)
_L1_CB_BIT = 1  # likewise
PIVOT_NS = 2240 * WEEK  # with nothing else to go by, a ten-bit week lies between 2013 and 2032
GLONASS_LEAD_NS = 3 * 3600 * SECOND  # its time is Moscow's


def ura_m(index: int) -> float:
    """The nominal range accuracy of GPS, QZSS and BDS (IS-GPS-200, 20.3.3.3.1.3)."""
    return math.inf if index >= 15 else 2.0 ** (1 + index / 2 if index <= 6 else index - 2)


def sisa_m(index: int) -> float:
    """Galileo's (OS SIS ICD, 5.1.12). Past 125 it means that there is no prediction."""
    if index > 125:
        return math.inf
    first, start_m, step_m = next(row for row in _SISA_STEPS if index >= row[0])
    return start_m + step_m * (index - first)


def kepler(
    system: str, prn: int, toe_ns: int, toc_s: float, fields: dict[str, Any]
) -> Ephemeris | None:
    """`toc_s` is in the system's own week. None for a satellite that is not used."""
    satellite = satellite_index(system, prn)
    toc_ns = gpstime.nearest(round(toc_s * SECOND) + BDS_LAG * (system == "C"), toe_ns)
    return None if satellite is None else Ephemeris(satellite, toe_ns, toc_ns, **fields)


def ionosphere(coefficients: Sequence[float]) -> Iterator[Klobuchar]:
    if all(abs(value) < 1e8 for value in coefficients):  # else a marker of none
        yield Klobuchar(tuple(coefficients))


def leap_seconds(now: int, later: int, week: int, day: int, near_ns: int) -> Iterator[LeapSeconds]:
    """The broadcast week has eight bits, and the change comes at the end of its day."""
    if 0 < now < 60 and abs(later - now) <= 1 and (near_ns or later == now):
        midnight_ns = gpstime.nearest(week * WEEK + day % 8 * DAY, near_ns, 256 * WEEK)
        yield LeapSeconds(now, later, midnight_ns if later != now else 0)


def is_healthy(bits: int, of_qzss: bool) -> bool:
    """A QZSS satellite sends either L1 C/A or L1 C/B, and marks the other as unhealthy."""
    return bits in (0, _L1_CA_BIT, _L1_CB_BIT) if of_qzss else bits == 0
