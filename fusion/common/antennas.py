"""Antenna phase centre offsets (PCO) and variations (PCV), by band and elevation."""

import functools
import math
from dataclasses import dataclass, field

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import shared
from planefix.fusion.common.signals import BAND_COUNT, BANDS, SYSTEMS, carrier_hz

_STEP_DEG = 5.0  # of the zenith angle, as in ANTEX files
ZENITHS_DEG = np.arange(0.0, 90.0 + _STEP_DEG, _STEP_DEG)
# By carrier in Hz: the offset east, north and up, then the variation at each zenith angle, in metres
Pattern = dict[float, Array]
NO_MODEL = np.zeros((0, BAND_COUNT, 3 + len(ZENITHS_DEG)))
_PLACEHOLDERS = "NONE", "UNKNOWN", "UNSPECIFIED", "N/A", "NOT", "ANTENNA", "-UNKNOWN-"


@functools.lru_cache(8)
def standard_name(name: str) -> str:
    """The type and the radome, however they were spaced."""
    name = name.strip().upper()
    words = [name[:16], name[16:]] if len(name) == 20 and " " not in name else name.split()
    return " ".join(words + ["NONE"] * (len(words) < 2))


def is_real(name: str) -> bool:
    """A null antenna's observations already refer to the stated position."""
    kind = standard_name(name).split()[0]
    return "NULL" not in kind and kind not in _PLACEHOLDERS


@dataclass(frozen=True)
class Antennas:
    """Antenna models by IGS name, and the names that the config gives for rover and base."""

    models: dict[str, Pattern] = field(default_factory=dict)
    rover: str | None = None  # in place of what the receivers say
    base: str | None = None

    def find(self, name: str) -> str | None:
        """The entry for this antenna, without its radome if need be."""
        full = standard_name(name)
        bare = full.rsplit(" ", 1)[0] + " NONE"
        return next((known for known in (full, bare) if known in self.models), None)

    def entry(self, of_base: bool, stated: str | None) -> str | None:
        """The model's name for one end: by the config, or else by what the receiver has `stated`."""
        return self.find((self.base if of_base else self.rover) or stated or "")

    def table(self, entry: str | None, oriented: bool) -> Array:
        """(systems, bands, 3 + zenith angles) in metres, each band from the nearest carrier. The
        horizontal offsets are zero unless the antenna is `oriented` to the north.
        """
        if entry is None:
            return NO_MODEL
        pattern, table = self.models[entry], np.zeros((len(SYSTEMS), *NO_MODEL.shape[1:]))
        carriers = np.array(list(pattern))
        for system, band in np.ndindex(table.shape[:2]):
            hertz = carrier_hz(SYSTEMS[system], BANDS[band])
            table[system, band] = pattern[carriers[np.abs(carriers - hertz).argmin()]]
        table[:, :, :2] *= oriented
        return table


@shared
def added_range_m(values: Array, azimuth: float, elevation: float) -> float:
    """PCV(elevation) - PCO . line of sight. `values` is one band's row of `Antennas.table`."""
    level = values[0] * math.sin(azimuth) + values[1] * math.cos(azimuth)
    place = min((90.0 - math.degrees(elevation)) / _STEP_DEG, len(values) - 4.001)
    k = 3 + int(place)
    variation = values[k] + (values[k + 1] - values[k]) * (place - int(place))
    return float(variation - level * math.cos(elevation) - values[2] * math.sin(elevation))
