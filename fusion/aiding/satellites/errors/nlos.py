"""The odds that each satellite is received only by reflection (NLOS), from one mixture model.

An NLOS signal can be nearly as strong as a direct one, and its phase can drift slowly enough to
pass a gate. Its pseudorange shows it, by being metres too long and never too short. The same odds
weight the pseudorange, the Doppler and the carrier phase.
"""

import math

import numpy as np

from planefix.fusion.aiding.satellites.errors.noise import SUSPECT_DB
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import shared
from planefix.fusion.common.signals import satellite_of
from planefix.fusion.filter.innovations import LEAST_REDUNDANCY, MeasurementModel, gate_all

_PRIOR_LOG_ODDS = -2.7  # of a signal with a full C/N0
_LOG_ODDS_PER_DB = 0.8  # of C/N0 deficit, up to SUSPECT_DB, since foliage weakens a direct signal
_EXCESS_PATH_M = 30.0  # the range of an NLOS signal's excess path: the width of a street
_SHORT_SHARE = 1e-3  # of outliers that are too short
_SUSPECT_SIGMAS = 2.0  # a smaller residual is not set aside, since it hardly misleads the rest
# Of a short residual, in choosing the worst. Long rows can make direct ones seem short, and one faulty
# short row can make them seem long, so both orders are tried.
_SHORT_WEIGHTS = (0.25, 1.0)
_SET_ASIDE_M = 1e4  # times a residual: a variance that leaves its row no weight
MULTIPATH_M = 1.0  # a reflection beside a direct signal changes its pseudorange by this much


@shared
def _log_ratios(
    root: Array, innovation: Array, prior: Array, short_weight: float
) -> tuple[float, Array]:
    """The log odds of the rows that are set aside, against none; and each row's log likelihood ratio
    of NLOS against direct, given the rows that seem direct.

    W = `root`' `root` is the inverse innovation covariance. Against the other rows, row i has the residual
    (W v)_i / W_ii with the variance 1 / W_ii. That is normal for a direct signal, and positive and
    uniform for an NLOS one. As in data snooping, the worst row that is likelier NLOS is set aside
    and the rest are tested again.
    """
    count = len(innovation)
    added, ratios, total = np.zeros(count), np.zeros(count), 0.0
    weight, column = np.zeros((count, count)), np.zeros(count)
    for k in range(count):
        for i in range(count):
            factor = root[k, i]
            for j in range(count):
                weight[i, j] += factor * root[k, j]
    while True:
        worst, largest, worst_m = -1, 0.0, 0.0
        for i in range(count):
            if weight[i, i] < LEAST_REDUNDANCY:
                continue
            residual_m = 0.0
            for j in range(count):
                residual_m += weight[i, j] * innovation[j]
            residual_m /= weight[i, i]
            sigma_m = math.sqrt(max(1 / weight[i, i] - added[i], MULTIPATH_M**2))
            z = residual_m / sigma_m
            longer = math.erfc((0.5 - z) / math.sqrt(2)) / 2 + _SHORT_SHARE
            width = min(sigma_m * math.sqrt(math.tau) / _EXCESS_PATH_M, 1.0)
            ratios[i] = z * z / 2 + math.log(longer * width)
            size = max(residual_m, -residual_m * short_weight) / sigma_m
            if not added[i] and prior[i] + ratios[i] > 0 and size > max(largest, _SUSPECT_SIGMAS):
                worst, largest, worst_m = i, size, residual_m
        if worst < 0:
            return total, ratios
        total += prior[worst] + ratios[worst]
        added[worst] = abs(worst_m) * _SET_ASIDE_M
        for i in range(count):
            column[i] = weight[worst, i] / math.sqrt(weight[worst, worst] + 1 / added[worst])
        for i in range(count):
            for j in range(count):
                weight[i, j] -= column[i] * column[j]


@shared
def _by_satellite(rows: Array, values: Array) -> Array:
    """For each row, the mean of `values` over its satellite's bands, which share one path."""
    means, first, total = np.zeros(len(rows)), 0, 0.0
    for i in range(len(rows)):
        total += values[i]
        if i + 1 == len(rows) or satellite_of(rows[i + 1]["key"]) != satellite_of(rows[i]["key"]):
            for j in range(first, i + 1):
                means[j] = total / (i + 1 - first)
            first, total = i + 1, 0.0
    return means


@shared
def classify_nlos(covariance: Array, model: MeasurementModel, rows: Array) -> Array:
    """Fill in each row's log odds that its satellite is NLOS, and give a mask of those below zero.

    `model` is of the pseudoranges if they are all direct, and `covariance` is the filter's.
    """
    root, prior = gate_all(covariance, model, math.inf).whitener, np.zeros(len(rows))
    for i in range(len(rows)):
        prior[i] = rows[i]["cn0_deficit_db"]
    prior = _by_satellite(rows, prior)
    for i in range(len(rows)):
        prior[i] = _PRIOR_LOG_ODDS + _LOG_ODDS_PER_DB * min(prior[i], SUSPECT_DB)
    best, ratios = -math.inf, prior
    for short_weight in _SHORT_WEIGHTS:
        total, found = _log_ratios(root, model.innovation, prior, short_weight)
        if total > best:
            best, ratios = total, _by_satellite(rows, found)
    likely_direct = np.zeros(len(rows), np.bool_)
    for i in range(len(rows)):
        log_odds = prior[i] + ratios[i]
        rows[i]["nlos_log_odds"], likely_direct[i] = log_odds, log_odds < 0
    return likely_direct
