"""Broadcast orbits and clocks, and the choice of an ephemeris for each satellite."""

import math
from collections.abc import Collection

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import LIGHT_MPS
from planefix.fusion.common.gpstime import BDS_LAG, SECOND, WEEK
from planefix.fusion.common.jit import kernel
from planefix.fusion.common.signals import (
    BDS,
    CHANNELS,
    GALILEO,
    SATELLITE_COUNT,
    is_geostationary,
    system_of,
)
from planefix.fusion.measurements import Broadcast, Ephemeris, GlonassEphemeris
from planefix.fusion.sensors.gnss.glonass_orbit import glonass_position

_COPIED = (
    "root_a e m0 delta_n perigee node node_rate i0 i_rate cuc cus crc crs cic cis af0 af1 af2"
    " group_delay_s second_group_delay_s"
).split()
ORBIT = np.dtype(
    [("toe_ns", "i8"), ("toc_ns", "i8")]
    + [(name, "f8") for name in ["toe_s", "gm", "earth_rate", *_COPIED]]
    + [("accuracy_m", "f8"), ("state", "f8", (3, 3)), ("channel", "i8")]  # the last two GLONASS's
    + [("integrated", "?"), ("geostationary", "?"), ("valid", "?")],
    align=True,
)
# By system: how long before its reference time an ephemeris is valid.
_MOST_EARLY_S = (9000, 1800, 21_600, 7300, 3600)
_MOST_LATE_S = (9000, 14_400, 21_600, 7300, 3600)  # by system: how long after it
_SENT_EARLY_S = 7200, 0, 0, 3600, 900  # by system: how long before it the ephemeris is usually sent
_WORST_ACCURACY_M = 100.0  # over 50 km, such an orbit would be a wavelength out
_SETS_KEPT = 80  # Galileo issues one every ten minutes, and files give them six hours ahead
_REVIEW_NS = 60 * SECOND  # choosing anew at every epoch would cost more than the epoch


def orbit_record(ephemeris: Broadcast) -> tuple[object, ...]:
    """The fields of an ORBIT row, in order."""
    system, toe_ns = system_of(ephemeris.satellite), ephemeris.toe_ns
    if isinstance(ephemeris, GlonassEphemeris):
        clock = (getattr(ephemeris, name, 0.0) for name in _COPIED)
        state = ephemeris.position_ecef, ephemeris.velocity_ecef, ephemeris.acceleration_ecef
        return toe_ns, toe_ns, 0, 0, 0, *clock, 0, state, ephemeris.channel, True, False, True
    assert isinstance(ephemeris, Ephemeris)
    return (
        ephemeris.toe_ns,
        ephemeris.toc_ns,
        (ephemeris.toe_ns - BDS_LAG * (system == BDS)) % WEEK / SECOND,
        3.986004418e14 if system in (GALILEO, BDS) else 3.986005e14,
        7.292115e-5 if system == BDS else 7.2921151467e-5,
        *(getattr(ephemeris, name) for name in _COPIED),
        ephemeris.accuracy_m,
        0,
        0,
        False,
        is_geostationary(ephemeris.satellite),
        True,
    )


@kernel
def satellite_state(
    orbits: Array, satellite: int, time_ns: int, offset_s: float
) -> tuple[float, float, float, float]:
    """ECEF position in metres and clock error in seconds, at `time_ns` + `offset_s`.

    It follows IS-GPS-200, table 20-IV, with the relativistic clock term, and the BDS ICD for its
    geostationary satellites.
    """
    o = orbits[satellite]
    age = (time_ns - o["toe_ns"]) * 1e-9 + offset_s
    if o["integrated"]:
        x, y, z = glonass_position(o["state"], age)
        return x, y, z, o["af0"] + age * o["af1"]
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


def is_plausible(ephemeris: Broadcast) -> bool:
    """Whether the elements could be those of a navigation satellite."""
    if not math.isfinite(sum(getattr(ephemeris, name, 0.0) for name in _COPIED)):
        return False
    if isinstance(ephemeris, GlonassEphemeris):
        vectors = ephemeris.position_ecef, ephemeris.velocity_ecef, ephemeris.acceleration_ecef
        radius_m, speed_mps, lunisolar_mps2 = (math.hypot(*vector) for vector in vectors)
        valid = 2.4e7 < radius_m < 2.7e7 and 2e3 < speed_mps < 5e3 and lunisolar_mps2 < 1e-3
        return valid and ephemeris.channel in CHANNELS
    return (
        isinstance(ephemeris, Ephemeris)
        and 4500 < ephemeris.root_a < 7000
        and 0 <= ephemeris.e < 0.3
    )


def _is_healthy(ephemeris: Broadcast) -> bool:
    return ephemeris.healthy and ephemeris.accuracy_m <= _WORST_ACCURACY_M


def _issue(ephemeris: Broadcast) -> tuple[int, int, bool]:
    """A key that sorts ephemerides from the oldest to the newest."""
    usual_ns = ephemeris.toe_ns - _SENT_EARLY_S[system_of(ephemeris.satellite)] * SECOND
    return ephemeris.sent_ns or usual_ns, ephemeris.toe_ns, not _is_healthy(ephemeris)


def _choose(sets: Collection[Broadcast], system: int, time_ns: int) -> Broadcast | None:
    """The nearest healthy ephemeris, unless a newer unhealthy one has been sent by now."""
    early_ns, late_ns = _MOST_EARLY_S[system] * SECOND, _MOST_LATE_S[system] * SECOND
    valid = [s for s in sets if -early_ns <= time_ns - s.toe_ns <= late_ns and _is_healthy(s)]
    warnings = [
        _issue(s) for s in sets if not _is_healthy(s) and _issue(s)[0] <= time_ns + _REVIEW_NS
    ]
    if warnings:
        valid = [s for s in valid if _issue(s) > max(warnings) and _issue(s)[0] <= time_ns]
    return min(valid, key=lambda s: abs(s.toe_ns - time_ns), default=None)


class Orbits:
    """One table serves rover and base, so that orbit errors cancel between them."""

    def __init__(self) -> None:
        self._table: Array = np.zeros(SATELLITE_COUNT, ORBIT)
        self._sets: dict[int, dict[tuple[int, bool], Broadcast]] = {}
        self._chosen: dict[int, Broadcast] = {}
        self._reviewed_ns = 0
        self._changed: set[int] = set()
        self.version = self.reversal_ns = 0

    def add(self, ephemeris: Broadcast) -> None:
        """Keep an ephemeris if it is plausible or unhealthy."""
        sets = self._sets.setdefault(ephemeris.satellite, {})
        name = ephemeris.toe_ns, _is_healthy(ephemeris)
        # An unhealthy set may hold any numbers, and is a warning all the same.
        if (is_plausible(ephemeris) or not name[1]) and sets.get(name) != ephemeris:
            sets[name] = ephemeris
            if len(sets) > _SETS_KEPT:
                del sets[next(iter(sets))]
            self._changed.add(ephemeris.satellite)

    def at(self, time_ns: int) -> Array:
        """ORBIT rows by satellite for this time. `version` counts the changes of ephemeris."""
        time_ns = self.reversal_ns - time_ns if self.reversal_ns else time_ns
        if abs(time_ns - self._reviewed_ns) > _REVIEW_NS:
            self._reviewed_ns, self._changed = time_ns, set(self._sets)
        while self._changed:
            satellite = self._changed.pop()
            chosen = _choose(self._sets[satellite].values(), system_of(satellite), time_ns)
            if chosen is None:
                self._table["valid"][satellite] = False
                self._chosen.pop(satellite, None)
            elif self._chosen.get(satellite) is not chosen:
                self._chosen[satellite], self._table[satellite] = chosen, orbit_record(chosen)
                self.version += 1
        return self._table
