"""Classifies satellites as line-of-sight or NLOS, from a position that is already good.

An NLOS signal can be nearly as strong as a direct one, and its phase can drift slowly enough to
pass a gate. Its pseudorange shows it, by being metres too long and never too short.
"""

import math
from typing import NamedTuple

import numpy as np

from planefix.fusion.aiding.satellites.weighted_epoch import WeightedEpoch
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import kernel
from planefix.fusion.common.signals import SATELLITE_COUNT, satellite_of
from planefix.fusion.settings import Settings

NLOS_LOG_ODDS = 0.0  # above these log odds of NLOS, a satellite's phase is not used
SUSPECT_LOG_ODDS = -2.0  # above these, it is not given an integer
_PRIOR_LOG_ODDS = -1.5  # about one satellite in five is NLOS in a street
_HELD_LOG_ODDS = -3.0  # added for a held integer, which an NLOS phase seldom keeps
_LOG_ODDS_PER_SLIP = 1.5  # added for each recent unreported cycle slip
_MOST_CARRIED_LOG_ODDS = 2.0  # from the previous epoch, so that a satellite can recover
_LOG_ODDS_PER_DB = 0.8  # of C/N0 deficit
_NEUTRAL_DB = 1.5  # the deficit that is no evidence either way
_MOST_DEFICIT_LOG_ODDS = 2.0  # foliage weakens a direct signal too
_EXCESS_PATH_M = 30.0  # the range of an NLOS signal's excess path: the width of a street
SHORT_SHARE = 1e-3  # of outliers that are too short
_LEAST_SIGMA_M = 1.0  # multipath beside a direct signal changes its pseudorange by this much
_WORST_POSITION_M = 2.0  # with a larger sigma, a long pseudorange may be the position's error
_FAILURE_S = 8.0  # time constant with which cycle slips are forgotten
_LEVEL_S = 10.0  # time constant of the direct signals' variance
_OFFSET_S = 30.0  # time constant of the receivers' code biases
_GROUPS = 64  # room for more kinds of signal than two receivers can pair

PATH = np.dtype(
    [
        ("satellite", "i8"),
        ("excess_m", "f8"),
        ("cofactor", "f8"),
        ("bias_m2", "f8"),
        ("sight_ecef", "f8", 3),
    ],
    align=True,
)
_OFFSET = np.dtype([("group", "i8"), ("epochs", "f8"), ("metres", "f8")], align=True)


class _Memory(NamedTuple):
    offsets: Array  # dtype _OFFSET: the between-receiver bias of each kind of pseudorange
    failures: Array  # by satellite: how often its phase has lately failed its gate
    odds: Array
    level: Array  # sums that give a direct code's variance at unit weight


@kernel
def _paths(
    rows: Array, cofactor: Array, code_m: Array, offsets: Array
) -> tuple[Array, Array, Array]:
    """PATH rows with each satellite's weighted mean residual less the code biases. Also gives each
    input row's index among the paths, and among the `offsets`.
    """
    paths, count = np.zeros(len(rows), PATH), 0
    owner, place = np.empty(len(rows), np.int64), np.empty(len(rows), np.int64)
    for i in range(len(rows)):
        group, k = rows[i]["code_group"], 0
        while k < _GROUPS - 1 and offsets[k]["epochs"] and offsets[k]["group"] != group:
            k += 1
        if not offsets[k]["epochs"] or offsets[k]["group"] != group:
            offsets[k]["group"], offsets[k]["epochs"] = group, 1.0
            offsets[k]["metres"] = _first_offset(rows, code_m, offsets, k)
        if not count or paths[count - 1]["satellite"] != satellite_of(rows[i]["key"]):
            count += 1
        path, owner[i], place[i] = paths[count - 1], count - 1, k
        path["satellite"] = satellite_of(rows[i]["key"])
        path["excess_m"] += (code_m[i] - offsets[k]["metres"]) / cofactor[i]
        path["cofactor"] += 1 / cofactor[i]
        path["bias_m2"] = rows[i]["bias_m2"]
        for axis in range(3):
            path["sight_ecef"][axis] = rows[i]["sight_ecef"][axis]
    for path in paths[:count]:
        path["cofactor"] = 1 / path["cofactor"]
        path["excess_m"] *= path["cofactor"]
    return paths[:count], owner, place


@kernel
def _first_offset(rows: Array, code_m: Array, offsets: Array, new: int) -> float:
    """The bias that makes a new kind's shortest residual equal the shortest of the known kinds."""
    own = others = np.inf
    for i in range(len(rows)):
        for k in range(new + 1):
            if offsets[k]["group"] == rows[i]["code_group"]:
                if k == new:
                    own = min(own, code_m[i])
                else:
                    others = min(others, code_m[i] - offsets[k]["metres"])
    return own - others if others < np.inf else own


@kernel
def _densities(excess_m: float, sigma_m: float) -> tuple[float, float]:
    """The densities of this residual if the signal is direct (normal) and if it is NLOS
    (one-sided).
    """
    z = min(max(excess_m / sigma_m, -30.0), 30.0)
    longer = 1 / (1 + math.exp(-1.7 * (z - 0.5)))
    direct = math.exp(-z * z / 2) / (sigma_m * math.sqrt(math.tau))
    return direct, (longer + SHORT_SHARE) / _EXCESS_PATH_M


@kernel
def _best_clock(excess_m: Array, sigma_m: Array, odds: Array) -> tuple[float, float]:
    """The receiver clock in metres that maximises the mixture's likelihood, and that log
    likelihood. `odds` are the prior odds of NLOS.
    """
    best, clock_m = -np.inf, 0.0
    for trial_m in excess_m:
        total, pull, weight = 0.0, 0.0, 1e-12
        for k in range(len(excess_m)):
            direct, nlos = _densities(excess_m[k] - trial_m, sigma_m[k])
            either = direct + odds[k] * nlos
            total += math.log(either / (1 + odds[k]))
            share = direct / either / sigma_m[k] ** 2
            pull, weight = pull + share * (excess_m[k] - trial_m), weight + share
        total += pull * pull / weight / 2
        if total > best:
            best, clock_m = total, trial_m + pull / weight
    return clock_m, best


@kernel
def _learn_offsets(
    error_m: Array, direct: Array, place: Array, offsets: Array, step_s: float
) -> None:
    """Move each kind's code bias towards the mean residual of its direct signals."""
    for k in range(place.max() + 1):
        total, weight, least = 0.0, 0.0, np.inf
        for i in range(len(place)):
            if place[i] == k:
                total, weight = total + direct[i] * error_m[i], weight + direct[i]
                least = min(least, error_m[i])
        if least < np.inf:  # if a kind seems all NLOS, its bias may be wrong
            gain = max(1 / offsets[k]["epochs"], min(step_s / _OFFSET_S, 0.5))
            offsets[k]["metres"] += gain * (total / weight if weight > 0.5 else least)
            offsets[k]["epochs"] += 1


@kernel
def _classify(
    rows: Array,
    signals: tuple[Array, Array, Array, Array],
    covariance: Array,
    memory: _Memory,
    step_s: float,
) -> Array:
    """Each row's posterior log odds of NLOS: the prior, plus the log ratio of `_densities`."""
    (code_m, cofactor, cn0_deficit_db, held), level = signals, memory.level
    paths, owner, place = _paths(rows, cofactor, code_m, memory.offsets)
    count = len(paths)
    prior = np.zeros(count)
    bands = np.zeros(count)
    sigma_m = np.empty(count)
    excess_m = np.empty(count)
    bonus = np.zeros(count)
    for i in range(len(rows)):
        prior[owner[i]] += cn0_deficit_db[i]
        bands[owner[i]] += 1
        bonus[owner[i]] = min(bonus[owner[i]], _HELD_LOG_ODDS * held[i])
    for k in range(count):
        satellite, sight = paths[k]["satellite"], paths[k]["sight_ecef"]
        prior[k] = min(
            _LOG_ODDS_PER_DB * (prior[k] / bands[k] - _NEUTRAL_DB), _MOST_DEFICIT_LOG_ODDS
        )
        prior[k] += _PRIOR_LOG_ODDS + bonus[k] + _LOG_ODDS_PER_SLIP * memory.failures[satellite]
        prior[k] += min(max(memory.odds[satellite] / 2, 0.0), _MOST_CARRIED_LOG_ODDS)
        variance = (
            _LEAST_SIGMA_M**2 + level[0] / level[1] * paths[k]["cofactor"] + paths[k]["bias_m2"]
        )
        for a in range(3):
            for b in range(3):
                variance += sight[a] * covariance[a, b] * sight[b]
        sigma_m[k], excess_m[k] = math.sqrt(variance), paths[k]["excess_m"]
    clock_m = _best_clock(excess_m, sigma_m, np.exp(prior))[0]
    keep = math.exp(-min(step_s, 3.0) / _LEVEL_S)
    level[0], level[1] = level[0] * keep, level[1] * keep
    for k in range(count):
        direct, nlos = _densities(excess_m[k] - clock_m, sigma_m[k])
        prior[k] += math.log(nlos / direct)
        memory.odds[paths[k]["satellite"]] = prior[k]
        share = (paths[k]["bias_m2"] == 0) / (1 + math.exp(min(prior[k], 30.0)))
        level[0] += share * (excess_m[k] - clock_m) ** 2 / paths[k]["cofactor"]
        level[1] += share * (1 - 1 / count)
    odds, error_m, shares = np.empty(len(rows)), np.empty(len(rows)), np.empty(len(rows))
    for i in range(len(rows)):
        odds[i] = prior[owner[i]]
        error_m[i] = code_m[i] - memory.offsets[place[i]]["metres"] - clock_m
        shares[i] = 1 / (1 + math.exp(min(odds[i], 30.0)))
    _learn_offsets(error_m, shares, place, memory.offsets, step_s)
    return odds


class NlosClassifier:
    """Remembers each satellite's last odds and recent cycle slips, and the receivers' code biases."""

    def __init__(self, settings: Settings) -> None:
        level = np.array([settings.code_sigma_m**2, 1.0]) * 10
        by_satellite = np.zeros(SATELLITE_COUNT), np.zeros(SATELLITE_COUNT)
        self._memory = _Memory(np.zeros(_GROUPS, _OFFSET), *by_satellite, level)

    def classify(
        self, epoch: WeightedEpoch, antenna_ecef: Array, covariance: Array, held: Array
    ) -> Array:
        """For each row, the log odds that its satellite is NLOS. `held` marks rows with a held
        integer.
        """
        rows, memory = epoch.rows, self._memory
        memory.failures[:] *= math.exp(-epoch.step_s / _FAILURE_S)
        if covariance.trace() > _WORST_POSITION_M**2 or len(rows) < 2:
            memory.odds[:] = 0.0
            return np.full(len(rows), -math.inf)
        code_m = rows["code_m"] + rows["sight_ecef"] @ (antenna_ecef - epoch.origin_ecef)
        signals = (
            code_m,
            np.sqrt(epoch.elevation_cofactor * epoch.cofactor) * epoch.code_scale,
            epoch.cn0_deficit_db,
            held,
        )
        return _classify(rows, signals, covariance, memory, epoch.step_s)

    def note_failures(self, keys: Array) -> None:
        """Count cycle slips that the gate found and the receiver did not report."""
        self._memory.failures[satellite_of(keys)] += 1
