"""What the formats of broadcast ephemerides have in common."""

import math

from fusion.gpstime import SECOND

_SISA_STEPS = (100, 2.0, 0.16), (75, 1.0, 0.04), (50, 0.5, 0.02), (0, 0.0, 0.01)
# The elements that satellites send in half turns
SEMICIRCLES = ("delta_n", "m0", "node", "i0", "perigee", "node_rate", "i_rate")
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
