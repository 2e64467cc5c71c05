"""The errors that grow with the baseline, and the ionosphere's sigma, as learnt."""

import math

from planefix.fusion.common.jit import shared

_LEAST_PER_M = 3e-7  # sigma of the zenith ionosphere per metre of baseline, on a calm night
_FIRST_PER_M = 1.5e-6  # the same on a usual day, which is the starting value
_WORST_PER_M = 2e-5  # the same in an ionospheric storm
_LEAST_EXCESS = 1.5  # multipath leaks into the ionosphere states, so a smaller excess is ignored
_RISE_S = 4.0  # time constant with which the sigma grows; too small a sigma gives wrong fixes
_FALL_S = 120.0  # time constant with which it shrinks
_SLANT_M = 0.002  # sigma of each satellite's non-dispersive error, from the antennas
_SLANT_PER_M = 5e-8  # its growth with the baseline, from water vapour and orbits
VIRTUAL_LENGTH_M = 10_000.0  # a virtual base has about the atmosphere of a real one this far off
_UNMODELLED_PER_M = 4e-7  # position error per metre of baseline, from tides and gradients
_SHELL = 0.9  # the square of the Earth's radius over that of the ionosphere's shell


@shared
def obliquity2(elevation: float) -> float:
    """The square of the ionosphere's thin-shell mapping function."""
    return 1 / (1 - _SHELL * math.cos(elevation) ** 2)


class Baseline:
    """The differential ionosphere's sigma is kept per metre of baseline."""

    def __init__(self) -> None:
        self.length_m, self._per_m = 0.0, _FIRST_PER_M

    def learn(self, length_m: float, excess: float, step_s: float) -> None:
        """Adapt the ionosphere's sigma. `excess` is its states' mean square over that expected."""
        growth = max(excess / _LEAST_EXCESS, 1.0) ** min(step_s / _RISE_S, 0.5)
        growth *= min(excess, 1.0) ** min(step_s / _FALL_S, 0.5)
        self._per_m = min(max(self._per_m * growth, _LEAST_PER_M), _WORST_PER_M)
        self.length_m = length_m

    @property
    def ionosphere_sigma_m(self) -> float:
        return self._per_m * self.length_m

    @property
    def slant_sigma_m(self) -> float:
        return _SLANT_M + _SLANT_PER_M * self.length_m

    @property
    def unmodelled_m2(self) -> float:
        return (_UNMODELLED_PER_M * self.length_m) ** 2
