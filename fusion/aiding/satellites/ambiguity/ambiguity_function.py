"""The ambiguity function method (AFM): how close to integers all phases are at a given position.

It needs no float solution and no covariance, and it allows for outliers. So it can test integers
from the LAMBDA search with the phases that the search left out.
"""

import math
import statistics
from typing import NamedTuple

import numpy as np

from planefix.fusion.aiding.satellites.carrier_phase import CarrierPhases
from planefix.fusion.aiding.satellites.errors.signal_states import SignalStates
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import kernel
from planefix.fusion.common.matrices import log_determinant, mahalanobis2
from planefix.fusion.filter.innovations import GatedUpdate
from planefix.fusion.filter.navigator import Navigator

INLIER_SHARE = 0.85  # of phases; the rest are NLOS, and uniform over the cycle
BIAS_CYCLES = 0.04  # sigma of what antennas and the atmosphere leave in every phase
_NOISIEST_CYCLES = 0.12  # above this sigma, right integers cannot be told in one epoch
_CORRELATED_SHARE = 0.25  # of the variance; with less than this, the noise counts as white
UNKNOWN_CYCLES = 0.25  # a phase whose atmospheric delay has a larger sigma could fall anywhere
_PEAK_M2 = np.eye(3) * 0.01**2  # no peak of the function is narrower
_OFFSETS = 24  # trial values of the receiver's phase bias, over which each group is averaged


@kernel
def ambiguity_function(cycles: Array, sigma_cycles: Array, groups: Array) -> float:
    """The log likelihood ratio of integer phases against uniform ones. Arrays are (n,).

        sum over groups of log mean_b prod_i (1 - p + p N(cycles_i - b; sigma_i))

    b is the group's receiver phase bias, p the inlier share, and N the wrapped normal density.
    """
    total, done = 0.0, np.zeros(len(cycles), np.bool_)
    for first in range(len(cycles)):
        if done[first]:
            continue
        odds, mean = np.zeros(_OFFSETS), 0.0
        for k in range(_OFFSETS):
            odds[k] = 1.0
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
                odds[k] *= 1 - INLIER_SHARE + INLIER_SHARE * near / (sigma * math.sqrt(math.tau))
        for k in range(_OFFSETS):
            mean += odds[k] / _OFFSETS
        total += math.log(mean)
    return total


class PhaseResiduals(NamedTuple):
    """Carrier-phase residuals at a position, which hold only the clock and the integers if it is
    right.
    """

    cycles: Array
    variance: Array  # cycles2, of this epoch's noise
    unknown: Array  # cycles2, of the estimated delays that were removed

    @classmethod
    def of(
        cls, signals: SignalStates, carriers: CarrierPhases, antenna_ecef: Array
    ) -> "PhaseResiduals":
        """At this antenna position, with the estimated delays removed."""
        rows, length = carriers.rows, carriers.rows["wavelength_m"]
        delay_m, delay_m2 = signals.delays(rows)
        moved_m = rows["sight_ecef"].dot(antenna_ecef - carriers.position_ecef)
        cycles = (rows["phase_m"] + moved_m - delay_m) / length
        return cls(cycles, carriers.variance / length**2, delay_m2 / length**2)

    def sigmas(self, carriers: CarrierPhases) -> tuple[Array, Array]:
        """Of each phase's whole error in cycles, and a mask of those that can lie near an integer."""
        correlated = carriers.correlated / carriers.rows["wavelength_m"] ** 2
        sigma = np.sqrt(self.variance + self.unknown + correlated + BIAS_CYCLES**2)
        return sigma, ~carriers.rows["half_cycle"] & (self.unknown < UNKNOWN_CYCLES**2)


def is_too_noisy(signals: SignalStates, carriers: CarrierPhases) -> bool:
    """Whether white noise or the atmosphere keeps even right phases from being near integers."""
    residuals = PhaseResiduals.of(signals, carriers, carriers.position_ecef)
    is_white = (
        statistics.median((carriers.correlated / carriers.variance).tolist()) < _CORRELATED_SHARE
    )
    unknown = statistics.median((residuals.variance * is_white + residuals.unknown).tolist())
    return bool(unknown > _NOISIEST_CYCLES**2)


def log_likelihood_ratio(
    navigator: Navigator,
    signals: SignalStates,
    carriers: CarrierPhases,
    condition: GatedUpdate,
) -> float:
    """The ambiguity function at the position that the integers give, less the log of the number of
    peaks searched and the step's prior cost. `condition` is the update by those integers.
    """
    antenna, rows = navigator.antenna(carriers.time_ns), carriers.rows
    (step, reduction), before = (
        condition.effect(antenna.position_jacobian),
        navigator.covariance_of(antenna),
    )
    residuals = PhaseResiduals.of(signals, carriers, antenna.position_ecef + step)
    sigma, usable = residuals.sigmas(carriers)
    odds = ambiguity_function(residuals.cycles[usable], sigma[usable], rows["group"][usable])
    log_volume_ratio = log_determinant(before) - log_determinant(before - reduction + _PEAK_M2)
    return odds - (max(log_volume_ratio, 0.0) + mahalanobis2(step, before)) / 2
