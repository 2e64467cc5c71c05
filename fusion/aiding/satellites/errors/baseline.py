"""The errors that grow with the distance from the base, and how large and fast the ionosphere's is."""

import math

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import kernel, shared
from planefix.fusion.common.signals import L1_WAVELENGTH_M, SATELLITE_COUNT, satellite_of

# The ionosphere at the zenith, for each metre of baseline: a calm night, a usual day, and a storm
_LEAST_PER_M, _FIRST_PER_M, _WORST_PER_M = 3e-7, 1.5e-6, 2e-5
STORM_TIMES = 2.5  # a rival size, tried where integers do not fit
_CLEAR_EXCESS = 1.5  # reflections leak into the ionosphere's states, so a small excess is not it
_RISE_S, _FALL_S = 4.0, 120.0  # for its size to follow an excess, and a shortfall
_FASTEST_S, _FIRST_S, _SLOWEST_S = 300.0, 1200.0, 3600.0  # its memory
_LAG_NS, _PACE_S, _PRIOR_PAIRS = 110_000_000_000, 900.0, 4.0  # sooner, noise hides its change
_WILD_TIMES, _NOISE_TIMES = 10.0, 1.5  # a slip that nobody reported; and reflections that last
_SLANT_M, _SLANT_PER_M = 0.002, 5e-8  # antennas; and patches of vapour and orbits
_UNMODELLED_PER_M = 4e-7  # tides, and what the states' own models miss
_PAST = np.dtype([("time_ns", "i8"), ("arcs", "i8"), ("delay_m", "f8")])


@shared
def obliquity2(elevation: float) -> float:
    """The square of a path's length through the ionosphere, over that at the zenith."""
    return 1 / (1 - 0.9 * math.cos(elevation) ** 2)


@kernel
def _changes(rows: Array, variance: Array, past: Array, most_m2ps: float) -> tuple[float, int]:
    """Sums the squares of the geometry-free phases' changes, at the zenith and for a second."""
    total, count = 0.0, 0
    for i in range(len(rows) - 1):
        one, two, satellite = rows[i], rows[i + 1], satellite_of(rows[i]["key"])
        spread = (two["wavelength_m"] ** 2 - one["wavelength_m"] ** 2) / L1_WAVELENGTH_M**2
        delay_m, before = (one["phase_m"] - two["phase_m"]) / spread, past[satellite]
        if satellite != satellite_of(two["key"]) or spread < 0.4 or not math.isfinite(delay_m):
            continue
        arcs, lag_ns = one["arc"] * 31 + two["arc"] + two["key"], one["time_ns"] - before["time_ns"]
        if arcs == before["arcs"] and 0 <= lag_ns < 4 * _LAG_NS:
            if lag_ns < _LAG_NS:
                continue
            noise_m2 = _NOISE_TIMES * 2 * (variance[i] + variance[i + 1]) / spread**2
            change_m2 = (delay_m - before["delay_m"]) ** 2 - noise_m2
            total += min(change_m2 / obliquity2(one["elevation"]) / (lag_ns * 1e-9), most_m2ps)
            count += 1
        before["time_ns"], before["arcs"], before["delay_m"] = one["time_ns"], arcs, delay_m
    return total, count


class Baseline:
    def __init__(self) -> None:
        self.length_m, self._per_m = 0.0, _FIRST_PER_M
        self._past = np.zeros(SATELLITE_COUNT, _PAST)
        self._pace_per_m2s, self._pairs = 2 * _FIRST_PER_M**2 / _FIRST_S, _PRIOR_PAIRS

    def learn_size(self, length_m: float, excess: float, step_s: float) -> None:
        """`excess` is the ionosphere states' mean square over that expected."""
        growth = max(excess / _CLEAR_EXCESS, 1.0) ** min(step_s / _RISE_S, 0.5)
        growth *= min(excess, 1.0) ** min(step_s / _FALL_S, 0.5)
        least = max(_LEAST_PER_M, math.sqrt(max(self._pace_per_m2s, 0.0) * _FASTEST_S / 2))
        self._per_m, self.length_m = min(max(self._per_m * growth, least), _WORST_PER_M), length_m

    def enlarge(self) -> bool:
        """False if it is a storm's already."""
        before, self._per_m = self._per_m, min(self._per_m * STORM_TIMES, _WORST_PER_M)
        return self._per_m > before

    def learn_pace(self, rows: Array, variance: Array, step_s: float) -> None:
        """From the differenced phases, which show it whether or not they are fixed."""
        fastest_m2ps = 2 * self.ionosphere_sigma_m**2 / _FASTEST_S
        total, count = _changes(rows, variance, self._past, _WILD_TIMES * fastest_m2ps)
        self._pairs = max(self._pairs * math.exp(-step_s / _PACE_S), _PRIOR_PAIRS) + count
        self._pace_per_m2s += (total / self.length_m**2 - count * self._pace_per_m2s) / self._pairs

    @property
    def ionosphere_sigma_m(self) -> float:
        return self._per_m * self.length_m

    @property
    def ionosphere_memory_s(self) -> float:
        square = 2 * self._per_m**2
        return max(square / max(self._pace_per_m2s, square / _SLOWEST_S), _FASTEST_S)

    @property
    def slant_sigma_m(self) -> float:
        return _SLANT_M + _SLANT_PER_M * self.length_m

    @property
    def unmodelled_m2(self) -> float:
        return (_UNMODELLED_PER_M * self.length_m) ** 2
