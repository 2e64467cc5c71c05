"""Tests by the carrier phases whether a precise position is shifted by some decimetres.

A start pose or a map gives such a position. Among many reflected phases, a few fit integers at any
position, so integers that are fixed there do not show it to be right. This is a sequential
likelihood-ratio test of no shift against a sample of shifts, by the ambiguity function.
"""

import math

import numpy as np

from planefix.fusion.aiding.satellites.ambiguity.ambiguity_function import (
    PhaseResiduals,
    ambiguity_function,
)
from planefix.fusion.aiding.satellites.carrier_phase import CarrierPhases
from planefix.fusion.aiding.satellites.errors.multipath import multipath_renewal_hz
from planefix.fusion.aiding.satellites.errors.signal_states import SignalStates
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import EPOCH_SECOND_NS, SECOND
from planefix.fusion.common.jit import kernel
from planefix.fusion.filter.navigator import Navigator

SHIFT_SIGMA_M = 0.18  # on each axis, for a shift of about 0.3 m
_HARMLESS_M = 0.1  # a smaller shift is no wrong fix
_SAMPLES = 4000  # so that one lies within some centimetres of any shift
_LOG_ODDS = math.log(300)  # for no shift; docs/results.md says how often a shift reaches them
_NONE_DIRECT = 0.1  # the odds that all of an epoch's phases are reflected, and so say nothing
_DRAWN_M = np.random.default_rng(0).normal(0.0, SHIFT_SIGMA_M, (_SAMPLES, 3))
_SHIFTS_M = np.vstack([np.zeros(3), _DRAWN_M[np.linalg.norm(_DRAWN_M, axis=1) > _HARMLESS_M]])


@kernel
def shifted_log_likelihoods(
    shifts_m: Array, cycles_per_m: Array, cycles: Array, sigma_cycles: Array, groups: Array
) -> Array:
    """The ambiguity function at each of the shifts (k, 3). `cycles_per_m` is (n, 3)."""
    out, moved = np.empty(len(shifts_m)), np.empty(len(cycles))
    for k in range(len(shifts_m)):
        for i in range(len(cycles)):
            moved[i] = cycles[i]
            for axis in range(3):
                moved[i] += cycles_per_m[i, axis] * shifts_m[k, axis]
        out[k] = ambiguity_function(moved, sigma_cycles, groups)
    return out


class ShiftTest:
    def __init__(self) -> None:
        self._log_likelihoods, self._time_ns = np.zeros(len(_SHIFTS_M)), 0

    @property
    def _shifted(self) -> float:
        """The log likelihood of a shift, against that of uniform phases."""
        shifted = self._log_likelihoods[1:]
        return float(shifted.max() + math.log(np.exp(shifted - shifted.max()).mean()))

    @property
    def log_odds(self) -> float:
        """For no shift."""
        return float(self._log_likelihoods[0]) - self._shifted

    @property
    def passed(self) -> bool:
        return self.log_odds > _LOG_ODDS

    @property
    def failed(self) -> bool:
        """Whether a shift explains the phases better than both no shift and reflections do."""
        return min(-self.log_odds, self._shifted) > _LOG_ODDS

    def add(self, navigator: Navigator, signals: SignalStates, carriers: CarrierPhases) -> None:
        """An epoch counts only as far as its multipath is new."""
        rows, since_ns = carriers.rows, carriers.time_ns - self._time_ns
        if since_ns < EPOCH_SECOND_NS:
            return
        antenna = navigator.antenna(carriers.time_ns)
        residuals = PhaseResiduals.of(signals, carriers, antenna.position_ecef)
        # What all lines of sight share goes into the receiver's phase.
        sights = rows["sight_ecef"] - rows["sight_ecef"].mean(axis=0)
        cycles_per_m = sights / rows["wavelength_m"][:, None]
        position_cycles2 = (cycles_per_m @ navigator.covariance_of(antenna) * cycles_per_m).sum(1)
        sigma, usable = residuals.sigmas(carriers)
        sigma = np.sqrt(sigma**2 + position_cycles2)
        weight = min(multipath_renewal_hz(navigator.speed_mps) * since_ns / SECOND, 1.0)
        self._time_ns = carriers.time_ns
        found = shifted_log_likelihoods(
            _SHIFTS_M, *(a[usable] for a in (cycles_per_m, residuals.cycles, sigma, rows["group"]))
        )
        self._log_likelihoods += weight * np.logaddexp(found, math.log(_NONE_DIRECT))
