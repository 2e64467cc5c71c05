"""Evidence for a position from how whole all of an epoch's phases come out there.

It needs no float solution and no covariance, and a bad phase costs only itself. So it can judge
integers that were found from those, by phases that the search left out.
"""

import math
from typing import NamedTuple

import numpy as np

from planefix.fusion.aiding.satellites.carrier_phase import Carriers
from planefix.fusion.aiding.satellites.errors.signal_states import Tracks
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import kernel
from planefix.fusion.filter.innovations import Screened
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.filter.states import CORE

_INLIER_SHARE = 0.85  # the rest are reflections, and fall anywhere
_BIAS_CYCLES = 0.04  # antennas and the atmosphere leave this much in every phase
_DROWNED_CYCLES, _LASTING_SHARE = 0.12, 0.25
UNKNOWN_CYCLES = 0.25  # a phase whose delays are no better known could fall anywhere
_PEAK_M2 = 0.01**2  # no peak of the odds is narrower
_OFFSETS = 24  # of the receiver's own phase, over which each group is averaged


@kernel
def wholeness(cycles: Array, sigma_cycles: Array, groups: Array) -> float:
    """The log of the odds that these phases are whole, against their being anywhere."""
    total, done = 0.0, np.zeros(len(cycles), np.bool_)
    for first in range(len(cycles)):
        if done[first]:
            continue
        odds = np.ones(_OFFSETS)
        for i in range(first, len(cycles)):
            if groups[i] != groups[first]:
                continue
            done[i], sigma = True, sigma_cycles[i]
            for k in range(_OFFSETS):
                off = cycles[i] - k / _OFFSETS
                off = abs(off - np.rint(off))
                near = math.exp(-0.5 * (off / sigma) ** 2) + math.exp(
                    -0.5 * ((1 - off) / sigma) ** 2
                )
                odds[k] *= 1 - _INLIER_SHARE + _INLIER_SHARE * near / (sigma * math.sqrt(math.tau))
        total += math.log(odds.mean())
    return total


class Lanes(NamedTuple):
    """An epoch's phases as the filter's states leave them: range, clock and whole cycles."""

    cycles: Array
    variance: Array  # cycles2, of this epoch's noise
    unknown: Array  # and of the delays that were taken off

    @classmethod
    def of(cls, tracks: Tracks, carriers: Carriers, antenna_ecef: Array) -> "Lanes":
        rows, length = carriers.rows, carriers.rows["wavelength_m"]
        delay_m, delay_m2 = tracks.delays(rows)
        moved_m = rows["sight_ecef"] @ (antenna_ecef - carriers.position_ecef)
        cycles = (rows["phase_m"] + moved_m - delay_m) / length
        return cls(cycles, carriers.variance / length**2, delay_m2 / length**2)


def is_drowned(tracks: Tracks, carriers: Carriers) -> bool:
    """Whether new noise in each epoch, or the atmosphere, keeps even right phases from looking whole."""
    lanes = Lanes.of(tracks, carriers, carriers.position_ecef)
    passing = np.median(carriers.lasting / carriers.variance) < _LASTING_SHARE
    unknown = np.median(lanes.variance * passing + lanes.unknown)
    return bool(unknown > _DROWNED_CYCLES**2)


def evidence_for(
    navigator: Navigator, tracks: Tracks, carriers: Carriers, condition: Screened
) -> float:
    """Wholeness where these integers put the antenna, less what a search that wide finds by chance."""
    antenna, rows = navigator.antenna(carriers.time_ns), carriers.rows
    gain = condition.cross[:, :CORE] @ antenna.position_jacobian.T
    step, before = condition.whitened @ gain, navigator.covariance_of(antenna)
    lanes = Lanes.of(tracks, carriers, antenna.position_ecef + step)
    lasting = carriers.lasting / rows["wavelength_m"] ** 2
    sigma = np.sqrt(lanes.variance + lanes.unknown + lasting + _BIAS_CYCLES**2)
    whole = ~rows["half_cycle"] & (lanes.unknown < UNKNOWN_CYCLES**2)
    odds = wholeness(lanes.cycles[whole], sigma[whole], rows["group"][whole])
    after = before - gain.T @ gain + _PEAK_M2 * np.eye(3)
    places = np.linalg.slogdet(before)[1] - np.linalg.slogdet(after)[1]
    return float(odds - (max(places, 0.0) + step @ np.linalg.solve(before, step)) / 2)
