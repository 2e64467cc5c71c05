"""The errors that grow with the baseline, and the ionosphere's sigma and correlation time, as
learnt.
"""

import math

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import kernel, shared
from planefix.fusion.common.signals import L1_WAVELENGTH_M, SATELLITE_COUNT, satellite_of

_LEAST_PER_M = 3e-7  # sigma of the zenith ionosphere per metre of baseline, on a calm night
_FIRST_PER_M = 1.5e-6  # the same on a usual day, which is the starting value
_WORST_PER_M = 2e-5  # the same in an ionospheric storm
INFLATION_FACTOR = 2.5  # of that sigma, tried when no integer candidate fits
_LEAST_EXCESS = 1.5  # multipath leaks into the ionosphere states, so a smaller excess is ignored
# Time constant with which the sigma grows; short, since too small a one gives wrong fixes.
_RISE_S = 4.0
_FALL_S = 120.0  # time constant with which it shrinks
_FASTEST_S = 300.0  # the shortest correlation time, that of travelling disturbances
_FIRST_S = 1200.0  # the starting correlation time
_SLOWEST_S = 3600.0  # the longest, since the satellites move on
_LAG_NS = 110_000_000_000  # over a shorter time, noise hides the ionosphere's change
_AVERAGING_S = 900.0  # of the process noise's estimate
_PRIOR_SAMPLES = 4.0  # the weight of the starting process noise
_OUTLIER_TIMES = 10.0  # the largest process noise; a larger change is an unreported cycle slip
_NOISE_TIMES = 1.5  # the phase variance, to allow for time-correlated multipath
_SLANT_M = 0.002  # sigma of each satellite's non-dispersive error, from the antennas
_SLANT_PER_M = 5e-8  # its growth with the baseline, from water vapour and orbits
VIRTUAL_LENGTH_M = 10_000.0  # a virtual base has about the atmosphere of a real one this far off
# Position error per metre of baseline, from tides and what the states miss.
_UNMODELLED_PER_M = 4e-7
_PAST = np.dtype([("time_ns", "i8"), ("arcs", "i8"), ("delay_m", "f8")])


@shared
def obliquity2(elevation: float) -> float:
    """The square of the ionosphere's thin-shell mapping function."""
    return 1 / (1 - 0.9 * math.cos(elevation) ** 2)


@kernel
def _geometry_free_changes(
    rows: Array, variance: Array, past: Array, most_m2ps: float
) -> tuple[float, int]:
    """The sum and count of the squared changes of ionospheric delay, in m2/s at the zenith."""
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
    """The differential ionosphere's Gauss-Markov parameters, kept per metre of baseline."""

    def __init__(self) -> None:
        self.length_m, self._per_m = 0.0, _FIRST_PER_M
        self._past = np.zeros(SATELLITE_COUNT, _PAST)
        self._walk_per_m2s, self._samples = 2 * _FIRST_PER_M**2 / _FIRST_S, _PRIOR_SAMPLES

    def learn_size(self, length_m: float, excess: float, step_s: float) -> None:
        """Adapt the ionosphere's sigma. `excess` is its states' mean square over that expected."""
        growth = max(excess / _LEAST_EXCESS, 1.0) ** min(step_s / _RISE_S, 0.5)
        growth *= min(excess, 1.0) ** min(step_s / _FALL_S, 0.5)
        least = max(_LEAST_PER_M, math.sqrt(max(self._walk_per_m2s, 0.0) * _FASTEST_S / 2))
        self._per_m, self.length_m = min(max(self._per_m * growth, least), _WORST_PER_M), length_m

    def inflate(self) -> bool:
        """Multiply the ionosphere's sigma by INFLATION_FACTOR. Gives False if it was at its limit."""
        before, self._per_m = self._per_m, min(self._per_m * INFLATION_FACTOR, _WORST_PER_M)
        return self._per_m > before

    def learn_process_noise(self, rows: Array, variance: Array, step_s: float) -> None:
        """From the geometry-free single differences, which show it whether or not they are fixed."""
        fastest_m2ps = 2 * self.ionosphere_sigma_m**2 / _FASTEST_S
        total, count = _geometry_free_changes(
            rows, variance, self._past, _OUTLIER_TIMES * fastest_m2ps
        )
        self._samples = (
            max(self._samples * math.exp(-step_s / _AVERAGING_S), _PRIOR_SAMPLES) + count
        )
        self._walk_per_m2s += (
            total / self.length_m**2 - count * self._walk_per_m2s
        ) / self._samples

    @property
    def ionosphere_sigma_m(self) -> float:
        return self._per_m * self.length_m

    @property
    def ionosphere_correlation_s(self) -> float:
        square = 2 * self._per_m**2
        return max(square / max(self._walk_per_m2s, square / _SLOWEST_S), _FASTEST_S)

    @property
    def slant_sigma_m(self) -> float:
        return _SLANT_M + _SLANT_PER_M * self.length_m

    @property
    def unmodelled_m2(self) -> float:
        return (_UNMODELLED_PER_M * self.length_m) ** 2
