"""Broadcast orbits and clocks, and the choice of an ephemeris for each satellite."""

import math

import numpy as np

from fusion.arrays import Array
from fusion.frames import LIGHT_MPS
from fusion.gnss.signals import BDS, GALILEO, SATELLITE_COUNT, is_geostationary, system_of
from fusion.gpstime import BDS_LAG, SECOND, WEEK
from fusion.jit import kernel
from fusion.measurements import Ephemeris

_COPIED = (
    "root_a e m0 delta_n perigee node node_rate i0 i_rate cuc cus crc crs cic cis af0 af1 af2"
    " group_delay_s second_group_delay_s"
).split()
ORBIT = np.dtype(
    [("toe_ns", "i8"), ("toc_ns", "i8")]
    + [(name, "f8") for name in ["toe_s", "gm", "earth_rate", *_COPIED]]
    + [("geostationary", "?"), ("valid", "?")],
    align=True,
)
_MAX_AGE_S = (9000, 14_400, 21_600, 7300)  # by system
_SETS_KEPT = 40  # Galileo issues one every ten minutes
_REVIEW_NS = 60 * SECOND  # choosing anew at every epoch would cost more than the epoch


def orbit_record(ephemeris: Ephemeris) -> tuple[float, ...]:
    system = system_of(ephemeris.satellite)
    return (
        ephemeris.toe_ns,
        ephemeris.toc_ns,
        (ephemeris.toe_ns - BDS_LAG * (system == BDS)) % WEEK / SECOND,
        3.986004418e14 if system in (GALILEO, BDS) else 3.986005e14,
        7.292115e-5 if system == BDS else 7.2921151467e-5,
        *(getattr(ephemeris, name) for name in _COPIED),
        is_geostationary(ephemeris.satellite),
        ephemeris.healthy,
    )


@kernel
def satellite_state(
    orbits: Array, satellite: int, time_ns: int, offset_s: float
) -> tuple[float, float, float, float]:
    """ECEF position and clock error in seconds, at `time_ns` + `offset_s`."""
    o = orbits[satellite]
    age = (time_ns - o["toe_ns"]) * 1e-9 + offset_s
    e, axis = o["e"], o["root_a"] ** 2
    anomaly = mean = o["m0"] + (math.sqrt(o["gm"] / axis) / axis + o["delta_n"]) * age
    for _ in range(12):
        step = (anomaly - e * math.sin(anomaly) - mean) / (1 - e * math.cos(anomaly))
        anomaly -= step
        if abs(step) < 1e-8:  # Newton's error is then below 1e-16
            break
    sine, cosine = math.sin(anomaly), math.cos(anomaly)
    argument = math.atan2(math.sqrt(1 - e * e) * sine, cosine - e) + o["perigee"]
    sin2, cos2 = math.sin(2 * argument), math.cos(2 * argument)
    argument += o["cus"] * sin2 + o["cuc"] * cos2
    radius = axis * (1 - e * cosine) + o["crs"] * sin2 + o["crc"] * cos2
    inclination = o["i0"] + o["i_rate"] * age + o["cis"] * sin2 + o["cic"] * cos2
    along, across = radius * math.cos(argument), radius * math.sin(argument)
    spin = o["earth_rate"] * age
    node = o["node"] + o["node_rate"] * age - o["earth_rate"] * o["toe_s"]
    if not o["geostationary"]:
        node -= spin
    flat, z = across * math.cos(inclination), across * math.sin(inclination)
    x = along * math.cos(node) - flat * math.sin(node)
    y = along * math.sin(node) + flat * math.cos(node)
    if o["geostationary"]:  # BDS gives these in a frame tilted by five degrees
        tilt_sin, tilt_cos = math.sin(math.radians(-5.0)), math.cos(math.radians(-5.0))
        y, z = y * tilt_cos + z * tilt_sin, z * tilt_cos - y * tilt_sin
        x, y = x * math.cos(spin) + y * math.sin(spin), y * math.cos(spin) - x * math.sin(spin)
    since = (time_ns - o["toc_ns"]) * 1e-9 + offset_s
    relativity = -2 * math.sqrt(o["gm"]) * o["root_a"] * e * sine / LIGHT_MPS**2
    return x, y, z, o["af0"] + since * (o["af1"] + since * o["af2"]) + relativity


def is_plausible(ephemeris: Ephemeris) -> bool:
    finite = math.isfinite(sum(getattr(ephemeris, name) for name in _COPIED))
    return finite and 4500 < ephemeris.root_a < 7000 and 0 <= ephemeris.e < 0.3


class Orbits:
    """One table serves rover and base, so that orbit errors cancel between them."""

    def __init__(self) -> None:
        self._table: Array = np.zeros(SATELLITE_COUNT, ORBIT)
        self._sets: dict[int, dict[int, Ephemeris]] = {}
        self._chosen: dict[int, Ephemeris] = {}
        self._reviewed_ns = 0
        self._changed: set[int] = set()
        self.version = 0

    def add(self, ephemeris: Ephemeris) -> None:
        sets = self._sets.setdefault(ephemeris.satellite, {})
        if is_plausible(ephemeris) and sets.get(ephemeris.toe_ns) != ephemeris:
            sets[ephemeris.toe_ns] = ephemeris
            if len(sets) > _SETS_KEPT:
                del sets[next(iter(sets))]
            self._changed.add(ephemeris.satellite)

    def at(self, time_ns: int) -> Array:
        if abs(time_ns - self._reviewed_ns) > _REVIEW_NS:
            self._reviewed_ns, self._changed = time_ns, set(self._sets)
        while self._changed:
            satellite = self._changed.pop()
            sets = self._sets[satellite]
            toe_ns = min(sets, key=lambda toe: abs(toe - time_ns), default=0)
            if abs(toe_ns - time_ns) > _MAX_AGE_S[system_of(satellite)] * SECOND or not sets:
                self._table["valid"][satellite] = False
                self._chosen.pop(satellite, None)
            elif self._chosen.get(satellite) is not sets[toe_ns]:
                self._chosen[satellite] = sets[toe_ns]
                self._table[satellite] = orbit_record(sets[toe_ns])
                self.version += 1
        return self._table
