"""The position error that multipath gives all pseudoranges in common, kept as states.

Multipath lasts as long as its geometry, and NLOS only lengthens a path, so averaging does not
remove this error. Its covariance follows from the satellites' geometry and from how obstructed the
sky is. Float carrier phases drift towards a similar error, and have a second block of states.
"""

import math

import numpy as np

from planefix.fusion.aiding.satellites.errors.noise import white_variance
from planefix.fusion.aiding.satellites.weighted_epoch import WeightedEpoch
from planefix.fusion.common.arrays import Array, Record, new_record
from planefix.fusion.common.jit import shared
from planefix.fusion.common.matrices import congruence, eigen, from_eigen, trace, whitener
from planefix.fusion.common.signals import POSITION_SATELLITES, satellite_of
from planefix.fusion.filter.kalman_equations import slots_from, transform
from planefix.fusion.filter.navigation_state import NavigationState, speed_mps
from planefix.fusion.filter.states import COMMON_MULTIPATH

_OPEN_SKY_OBSTRUCTION = 0.2  # the share of satellites that is missing or weak even in the open
_STREET_OBSTRUCTION = 0.19  # under a more obstructed sky, reflections are common
OBSTRUCTED_M = 5.0  # the multipath sigma under a fully obstructed sky
_WEAK_DB = 2.0  # with a larger C/N0 deficit, a signal counts as obstructed
_BLOCK_S = 60.0  # at rest, the time after which a street's reflections are new
_BLOCK_M = 60.0  # and when driving, the distance: about a city block
_HIDDEN = 4  # redundant satellites with which the residuals show half of the error
_LEARNING_S = 30.0  # before this, the residuals have not shown the correlated error
_COMPARED_S = 5.0  # before this, all of the noise may be correlated
_CORRELATION_FACTOR = 1.5  # of the sigma, since several pseudoranges err together
_WIDEST_M = 65.0  # the sigma with too few satellites for a position: about two streets' widths
_FOLLOWING_S = 3.0  # of the covariance; the filter would take a flicker for independent errors
_CORRELATION_S = 1200.0  # of the error at rest, as the satellites move
_CORRELATION_M = 600.0  # of the error when driving
_PLACE_S = 30.0  # time to learn one place's covariance
_PLACE_M = 20.0  # distance after which it is another place
_AVERAGED_SHARE = 0.25  # of the variance: the least that remains as satellites come and go
_PHASE_MULTIPATH_S = 15.0  # at rest, the time after which a phase's multipath is new
_PHASE_MULTIPATH_M = 2.0  # and when driving, the distance
_M = COMMON_MULTIPATH.start
_MODEL = np.dtype(
    [
        ("covariance", "f8", (3, 3)),  # the error's steady state in ECEF, in m2; at first zero
        ("best", "f8", (3, 3)),  # the same at the most open place so far
        ("since_best_m", "f8"),
        ("renewals", "f8"),  # correlation times that have passed
        ("multipath_m2", "f8"),  # the correlated variance of one pseudorange at unit weight
        ("weak_share", "f8"),  # of the signals, lately
        ("obstruction", "f8"),  # from 0 under an open sky to 1 with no satellites
    ]
)


@shared
def block_renewal_hz(speed_mps: float) -> float:
    """The inverse of the correlation time of a street's reflections."""
    return 1 / _BLOCK_S + speed_mps / _BLOCK_M


def multipath_renewal_hz(speed_mps: float) -> float:
    """The inverse of the correlation time of a phase's multipath."""
    return 1 / _PHASE_MULTIPATH_S + speed_mps / _PHASE_MULTIPATH_M


@shared
def _position_covariance(rows: Array, variance_m2: float) -> Array:
    """The inverse of H' W H (3, 3) from each satellite's first pseudorange, with a clock eliminated
    for each group and a prior of _WIDEST_M. `variance_m2` is at unit weight.
    """
    groups, sums = np.zeros(len(rows), np.int64), np.zeros((len(rows), 4))
    out, count, previous = np.zeros((3, 3)), 0, -1
    for i in range(len(rows)):
        if satellite_of(rows[i]["key"]) == previous:
            continue
        previous, sight, group = satellite_of(rows[i]["key"]), rows[i]["sight_ecef"], 0
        while group < count and groups[group] != rows[i]["code_group"]:
            group += 1
        groups[group], count = rows[i]["code_group"], max(count, group + 1)
        weight = 1 / (variance_m2 * rows[i]["cofactor"] * rows[i]["code_scale"])
        sums[group, 3] += weight
        for a in range(3):
            sums[group, a] += sight[a] * weight
            for b in range(3):
                out[a, b] += sight[a] * sight[b] * weight
    for group in range(count):
        for a in range(3):
            for b in range(3):
                out[a, b] -= sums[group, a] * sums[group, b] / sums[group, 3]
    for a in range(3):
        out[a, a] += 1 / _WIDEST_M**2
    information, axes = eigen(out)
    for a in range(3):
        information[a] = 1 / information[a]
    return from_eigen(information, axes)


@shared
def _follow(size: Array, wanted: Array, step_s: float, rate: float) -> tuple[Array, Array]:
    """Move the covariance `size` (3, 3) one step towards `wanted`. Along each axis that the two share,
    the smaller error is a part of the larger one.

    Gives F and Q (6, 6) for the two blocks of states.
    """
    root = whitener(size.copy())
    ratios, turn = eigen(congruence(root, wanted))
    back, axes = np.zeros((3, 3)), np.zeros((3, 3))  # from ECEF to the shared axes, and its inverse
    for k in range(3):
        for a in range(3):
            for b in range(3):
                back[k, a] += turn[k, b] * root[b, a]
            for b in range(3):
                axes[b, k] += size[b, a] * back[k, a]
    transition, noise = np.zeros((6, 6)), np.zeros((6, 6))
    for k in range(3):
        ratio = max(ratios[k], 1e-12) ** (1 - math.exp(-step_s / _FOLLOWING_S))
        kept = math.exp(-step_s * rate) * min(ratio, 1.0)
        for a in range(3):
            for b in range(3):
                size[a, b] = (size[a, b] if k else 0.0) + axes[a, k] * ratio * axes[b, k]
                for first in range(0, 6, 3):
                    transition[first + a, first + b] += axes[a, k] * kept * back[k, b]
                    noise[first + a, first + b] += axes[a, k] * (ratio - kept * kept) * axes[b, k]
    return transition, noise


@shared
def _judge_sky(model: Record, epoch: WeightedEpoch, noise: Record, speed_mps: float) -> None:
    """Update the obstruction, and the variance of a pseudorange's multipath that follows from it."""
    weak = 0.0
    for row in epoch.rows:
        weak += row["cn0_deficit_db"] > _WEAK_DB
    weak /= len(epoch.rows)
    decay = math.exp(-epoch.step_s * block_renewal_hz(speed_mps)) if _has_started(model) else 0.0
    model["weak_share"] = weak + decay * (model["weak_share"] - weak)
    obstructed = 1 - epoch.satellites / epoch.overhead * (1 - max(weak, model["weak_share"]))
    obstruction = max(obstructed - _OPEN_SKY_OBSTRUCTION, 0.0) / (1 - _OPEN_SKY_OBSTRUCTION)
    # The fewer the satellites, the less their residuals can show, and the more the street must.
    unobserved = _HIDDEN / (_HIDDEN + max(epoch.satellites - POSITION_SATELLITES, 0))
    unobserved = max(unobserved, math.exp(-noise["experience_s"] / _LEARNING_S))
    untested = math.exp(-noise["experience_s"] / _COMPARED_S)
    correlated_m2 = noise["correlated"] + untested * white_variance(noise)
    model["multipath_m2"] = correlated_m2 + (unobserved * OBSTRUCTED_M * obstruction) ** 2
    model["obstruction"] = max(obstruction, untested)  # at first, weak signals seem normal


@shared
def _note_place(model: Record, size: Array, step_s: float, speed_mps: float) -> None:
    """Track the smallest covariance, and how many correlation times have passed."""
    best, excess_m2, gain = model["best"], 0.0, 1.0
    if _has_started(model):
        for a in range(3):
            excess_m2 += size[a, a] - best[a, a]
        model["since_best_m"] = (model["since_best_m"] + speed_mps * step_s) * (excess_m2 > 0)
        gain = -math.expm1(-step_s * (1 / _PLACE_S + speed_mps / _PLACE_M))
    for a in range(3 if model["since_best_m"] < _PLACE_M else 0):
        for b in range(3):
            best[a, b] += (size[a, b] - best[a, b]) * gain
    model["renewals"] += step_s * (1 / _CORRELATION_S + speed_mps / _BLOCK_M)


@shared
def _has_started(model: Record) -> bool:
    return bool(model["covariance"][0, 0])


@shared
def in_street(model: Record) -> bool:
    return bool(model["obstruction"] > _STREET_OBSTRUCTION)


@shared
def predict_multipath(
    nav: NavigationState, model: Record, epoch: WeightedEpoch, noise: Record
) -> None:
    """The Gauss-Markov time update of both blocks, towards the covariance that this epoch implies.
    `noise` is the pseudoranges' NOISE_LEVEL.
    """
    speed, size = speed_mps(nav.state), model["covariance"]
    _judge_sky(model, epoch, noise, speed)
    wanted = _position_covariance(epoch.rows, _CORRELATION_FACTOR**2 * model["multipath_m2"])
    _note_place(model, wanted, epoch.step_s, speed)
    if _has_started(model):
        rate = 1 / _CORRELATION_S + speed / _CORRELATION_M
        transition, added = _follow(size, wanted, epoch.step_s, rate)
    else:
        transition, added = np.zeros((6, 6)), np.zeros((6, 6))
        for a in range(3):
            for b in range(3):
                size[a, b] = added[a, b] = added[3 + a, 3 + b] = wanted[a, b]
    slots, values = slots_from(_M, 6), np.zeros(6)
    for i in range(6):
        for j in range(6):
            values[i] += transition[i, j] * nav.state[_M + j]
    for i in range(6):
        nav.state[_M + i] = values[i]
    transform(nav.covariance, slots, slots, transition, added)


class CommonMultipath:
    """`model` is the record that `predict_multipath` updates."""

    def __init__(self) -> None:
        self.model = new_record(_MODEL)
        self.model["obstruction"] = 1.0

    @property
    def obstruction(self) -> float:
        return float(self.model["obstruction"])

    @property
    def covariance(self) -> Array | None:
        return np.array(self.model["covariance"]) if _has_started(self.model) else None

    def floored(self, covariance: Array) -> Array:
        """`covariance`, raised to the least that averaging so far can leave of the pseudoranges' error.

        Float phases hold a position that has never been fixed where the first pseudoranges put it,
        before the residuals had shown how much multipath there is.
        """
        if not _has_started(self.model):
            return covariance
        least = self.model["best"] * _AVERAGED_SHARE / (1 + self.model["renewals"])
        return np.asarray(covariance + least * max(1 - trace(covariance) / trace(least), 0.0))
