"""Least-squares fits of an IMU's yaw, gyro scale and clock offset to GNSS velocities, without a
filter.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.integrity.imu.history import History, Intervals

_BLOCK_S = 8.0  # over a longer time, the road's slope changes as much as the acceleration
_FORCE_MPS2 = 0.02  # sigma that rocking adds to the level specific force
_SLOPE_PER_S = 0.015  # and that changes of slope add, for each m/s of speed
_CORRELATED_INTERVALS = 3.0  # that share one residual
SLIP_RPS = 0.01  # the course swings about the heading
# The second and third grids of the search for a lag.
_FINER_LAGS_S = (np.arange(-0.5, 0.51, 0.1), np.arange(-0.1, 0.101, 0.02))
_EXPLAINED_SHARE = 0.75  # of the variance, that a lag or a scale must explain
_LAG_GAIN = 2.0  # and the factor by which a lag must cut the rest
_LEAST_INTERVALS = 10  # with fewer, some lag or scale fits by chance
_FURTHEST_LAG_S = 20.0  # beyond the leap seconds between UTC and GPS time
_PULLED_MPS = 0.35  # the speed gained from rest that shows a direction
_PULL_SHARE = 0.4  # by which the integrated force may differ from it; a slope differs by more
FORWARD_MPS = 4.0  # few drive backwards faster, and none for long


class Yaw(NamedTuple):
    """How the course is turned in the IMU's level axes. It is a half turn in reverse."""

    total: complex
    noise: float

    @property
    def angle_rad(self) -> float:
        return math.atan2(self.total.imag, self.total.real)

    @property
    def sigma_rad(self) -> float:
        return self.noise / max(abs(self.total), 1e-12) if self.noise else math.inf


def _changes(found: Intervals) -> tuple[Array, Array]:
    """The acceleration and the level specific force, less their means in each block, which removes
    the biases.
    """
    blocks = found.leg * 1e6 + (found.end_s[-1] - found.end_s) // _BLOCK_S
    (edges,) = np.concatenate([[True], blocks[1:] != blocks[:-1], [True]]).nonzero()
    counts = edges[1:] - edges[:-1]

    def centred(values: Array) -> Array:
        return np.asarray(values - (np.add.reduceat(values, edges[:-1]) / counts).repeat(counts))

    force = found.force_body[:, 0] + 1j * found.force_body[:, 1]
    return centred(found.acceleration), centred(force)


def fit_yaw(found: Intervals) -> Yaw:
    """The angle from GNSS acceleration to specific force, over intervals driven in one direction."""
    if len(found.end_s) < 3:
        return Yaw(0j, 0.0)
    acceleration, force = _changes(found)
    gnss_m2ps4 = 2 * (found.sigma_mps / found.length_s) ** 2
    imu_m2ps4 = (_FORCE_MPS2 + _SLOPE_PER_S * found.speed_mps) ** 2
    weight = 1 / (gnss_m2ps4 + imu_m2ps4)
    variance = gnss_m2ps4 * (np.abs(force) ** 2 + imu_m2ps4) + imu_m2ps4 * np.abs(acceleration) ** 2
    total = complex(weight.dot(force * acceleration.conj()))
    # On hills gravity leaks in by more than is allowed for above, and stays for many intervals.
    misfit = np.abs(force - cmath.rect(1.0, cmath.phase(total)) * acceleration)
    variance_factor = weight.dot(misfit**2) / len(weight)
    inflation = max(_CORRELATED_INTERVALS * variance_factor, 1)
    return Yaw(total, math.sqrt(variance.dot(weight**2) * inflation))


def pull_away(leg: Intervals) -> int:
    """1 or -1 if the speed gained since a rest was felt along x or against it; else 0.

    A gentle start is lost in the noise of each interval's acceleration, but not of their sum.
    """
    resting = np.flatnonzero(leg.speed_mps < 3 * leg.sigma_mps)
    if len(resting) < 3 or leg.speed_mps[-1] < _PULLED_MPS + 2 * leg.sigma_mps[-1]:
        return 0
    force, since = leg.force_body[:, 0] + 1j * leg.force_body[:, 1], slice(resting[-1], None)
    bias = np.median(force[resting].real) + 1j * np.median(force[resting].imag)
    felt = np.sum((force[since] - bias) * leg.length_s[since]) / leg.speed_mps[-1]
    if (
        leg.length_s[since].sum() > _BLOCK_S
        or abs(abs(felt.real) + 1j * felt.imag - 1) > _PULL_SHARE
    ):
        return 0
    return 1 if felt.real > 0 else -1


def driven_forwards(found: Intervals) -> Intervals:
    return found.only(np.isin(found.leg, found.leg[found.speed_mps > FORWARD_MPS]))


def fit_gyro_scale(found: Intervals) -> tuple[float, float]:
    """The gyro's rate about z over the course's, and the relative sigma of that."""
    found = found.only(np.isfinite(found.turn_rps))
    if len(found.end_s) < _LEAST_INTERVALS:
        return 1.0, math.inf
    weight = 1 / (2 * (found.sigma_mps / found.speed_mps / found.length_s) ** 2 + SLIP_RPS**2)
    turn, rate = (
        (values - np.average(values, weights=weight)) * np.sqrt(weight)
        for values in (found.turn_rps, found.rate_body[:, 2])
    )
    # Only where the two rise and fall together: else it is noise, or another fault.
    if not (together := turn @ rate) ** 2 > _EXPLAINED_SHARE * (turn @ turn) * (rate @ rate):
        return 1.0, math.inf
    return float(rate @ rate / together), 1 / math.sqrt(turn @ turn)


def _coherence(found: Intervals) -> float:
    """The share of the acceleration's changes that the force explains, whatever the yaw."""
    if len(found.end_s) < _LEAST_INTERVALS:
        return 0.0
    weight = 1 / (found.sigma_mps + _FORCE_MPS2 + _SLOPE_PER_S * found.speed_mps)
    acceleration, force = (values * weight for values in _changes(found))
    products, legs = force * acceleration.conj(), np.unique(found.leg, return_inverse=True)[1]
    total = np.hypot(np.bincount(legs, products.real), np.bincount(legs, products.imag)).sum()
    return float(
        total**2 / max(np.vdot(force, force).real * np.vdot(acceleration, acceleration).real, 1e-12)
    )


def fit_lateness(history: History, seconds: float, furthest_s: float = _FURTHEST_LAG_S) -> float:
    """Seconds by which the IMU's stamps are late; zero unless that clearly explains more."""
    late_s = best = 0.0
    for lags in (np.arange(-furthest_s, furthest_s + 0.1, 0.5), *_FINER_LAGS_S):
        best, late_s = max((_coherence(history.intervals(seconds, t)), t) for t in late_s + lags)
    plain = _coherence(history.intervals(seconds))
    return float(late_s) if best > _EXPLAINED_SHARE and 1 - plain > _LAG_GAIN * (1 - best) else 0.0
