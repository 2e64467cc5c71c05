"""Partial ambiguity resolution: the largest subset of ambiguities whose integers pass validation."""

import math
from typing import NamedTuple

import numpy as np

from planefix.fusion.aiding.satellites.ambiguity.integer_search import Candidates, search
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gates import DECISION_GATE
from planefix.fusion.common.jit import kernel
from planefix.fusion.common.matrices import inverse
from planefix.fusion.faults import Reason

FAILURE_RATE = 1e-3  # the largest probability, under the model, that accepted integers are wrong
LEAST_DIFFERENCES = 6  # with a weak prior: three for the position, and three to check it
_FREEDOM = 20  # even; degrees of freedom of the prior that the floats' variance factor is 1
_NO_INTEGERS = 1e-4  # the prior that the floats are unrelated to any integers
_SEARCHED_RATE = 0.05  # below this success rate no candidate could pass, so no search is made
_LOCAL_SHARE = 0.3  # of the ambiguities; a weak combination of more is the position's weakness
_WEAK_SHARE = 0.7  # of the largest conditional variance, above which a combination is weak
_WEAK_CYCLES = 0.15  # a combination with a smaller conditional sigma is never weak
_MOST_RETRIES = 3  # after dropping outliers; with more, some subset would pass by chance


class Subset(NamedTuple):
    """`rows` index the accepted float ambiguities. If there are none, `reason` says why."""

    rows: Array
    found: Candidates | None
    reason: Reason | None
    margin: float = 0.0  # by which its log odds exceed those that FAILURE_RATE asks for
    rejected: Array | None = None  # the first set that was precise enough, if it did not fit
    bad_reference: int = -1  # the key of a reference phase that is itself the outlier


def f_tail(size: int, norm: float) -> float:
    """The probability that k F(k, v) exceeds `norm`, for k = `size`. With an even v, the incomplete
    beta function is a finite sum.
    """
    share, term, total = _FREEDOM / (_FREEDOM + norm), 1.0, 0.0
    for j in range(_FREEDOM // 2):
        total, term = total + term, term * share * (size / 2 + j) / (j + 1)
    return 1 - math.pow(1 - share, size / 2) * total


def log_odds(found: Candidates) -> float:
    """The posterior log odds that the best candidate is right, as in the optimal integer aperture
    test (Teunissen 2005).

    The variance factor is uncertain, so the likelihood of a candidate at the squared distance q is
    Student's t density, f(q) ~ (1 + q / v)^(-(v + k) / 2). There is one candidate in each unit of
    volume, so those beyond the runner-up add up to the tail probability of q / k, which is F(k, v).
    """
    if not found.second_norm:
        return -math.inf
    size = len(found.best)
    power = (_FREEDOM + size) / 2
    peak = math.lgamma(power) - math.lgamma(_FREEDOM / 2)
    peak -= sum(math.log(each * _FREEDOM * math.pi) for each in found.variances.tolist()) / 2
    best, second = (
        peak - power * math.log1p(norm / _FREEDOM) for norm in (found.best_norm, found.second_norm)
    )
    others = f_tail(size, found.second_norm) + _NO_INTEGERS
    return float(best - np.logaddexp(second, math.log(others)))


def _without_weakest(found: Candidates, subset: Array) -> Array:
    """Drop the few ambiguities that are poorly determined or, if the position is, the worst sixth."""
    determined = ~_poorly_determined(found.steps, found.variances)
    if 0 < np.count_nonzero(determined) < len(subset):
        return subset.compress(determined)
    return subset[: len(subset) - max(len(subset) // 6, 1)]


@kernel
def _poorly_determined(steps: Array, variances: Array) -> Array:
    """A mask of the ambiguities that are in a decorrelated combination which is both weak and
    local.
    """
    count, largest = steps.shape[1], 0.0
    for variance in variances:
        largest = max(largest, variance)
    undetermined = np.zeros(count, np.bool_)
    for k in range(len(steps)):
        involved = 0
        for i in range(count):
            involved += steps[k, i] != 0
        weak = variances[k] > max(_WEAK_SHARE * largest, _WEAK_CYCLES**2)
        if weak and involved <= max(_LOCAL_SHARE * count, 1):
            for i in range(count):
                undetermined[i] |= steps[k, i] != 0
    return undetermined


def _worst_reference(weight: Array, errors: Array, references: Array, others: float) -> int:
    """The key of the reference whose w-test exceeds both the gate and `others`, or -1."""
    names = np.unique(references[references >= 0])
    members = (references == names[:, None]).astype(float)
    sigmas = np.abs(members @ weight @ errors) / np.sqrt(np.sum(members @ weight * members, axis=1))
    is_worst = sigmas.max(initial=0.0) > max(others * 1.01, DECISION_GATE)
    return int(names[sigmas.argmax()]) if is_worst else -1


def largest_valid_subset(
    floats: Array, covariance: Array, subset: Array, strong_prior: bool, references: Array
) -> Subset:
    """Drop ambiguities until the rest pass: the weakest while the set is imprecise, and then a few
    outliers. Any of k could have been dropped as an outlier, so each such drop divides the odds by k.

    `floats` (k,) are in cycles, and `subset` indexes those to try, best first. `strong_prior` says
    that the position is already good. `references` is `DoubleDifferences.free_references`.
    """
    rejected, first, dropped, reason = None, None, 0, Reason.FEW_PHASES
    while (size := len(subset)) >= (1 if strong_prior else LEAST_DIFFERENCES):
        square = covariance.take(subset, 0).take(subset, 1)
        found = search(floats[subset], square, _SEARCHED_RATE)
        first = first or found
        margin = log_odds(found) + math.log(FAILURE_RATE) - dropped * math.log(size)
        if margin > 0 and found.best_norm < size + DECISION_GATE**2 / 2:
            return Subset(subset, found, None, margin, rejected)
        if found.success_rate < 1 - FAILURE_RATE:
            reason = reason if dropped else Reason.IMPRECISE
            subset = _without_weakest(found, subset)
            continue
        weight, errors = inverse(square), floats[subset] - found.best
        w_statistics = np.abs(weight @ errors) / np.sqrt(weight.diagonal())
        bad_reference = _worst_reference(weight, errors, references[subset], w_statistics.max())
        if bad_reference >= 0:
            return Subset(subset[:0], found, Reason.PHASE_MISFIT, bad_reference=bad_reference)
        rejected = subset if rejected is None else rejected
        # A set that fits poorly all over has a larger variance factor, and no outlier to drop.
        outlier = float(w_statistics.max()) ** 2
        variance_factor = max((found.best_norm - outlier) / size, 1.0)
        if margin > 0 and outlier < DECISION_GATE**2 * variance_factor:
            return Subset(subset, found, None, margin, rejected)
        first = found if not dropped else first
        fits = found.best_norm < size + DECISION_GATE * math.sqrt(2 * size)
        reason = Reason.RIVALS if fits else Reason.NO_CANDIDATE
        if dropped == _MOST_RETRIES:
            break
        differing = np.flatnonzero(found.best != found.second)
        worst = np.argsort(-w_statistics)[: 1 + size // 12]
        subset = np.delete(
            subset, np.r_[worst, differing] if len(differing) <= size // 5 else worst
        )
        dropped += 1
    return Subset(subset[:0], first, reason, rejected=rejected)
