"""Partial ambiguity resolution: the largest subset of ambiguities whose integers pass validation."""

import math
from collections.abc import Sequence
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
_WEAKEST_PART = 6  # one in so many is dropped at a time while the position is weak
_OUTLIER_PART = 12  # and as outliers, since each search is costly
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


def _log_likelihoods(found: Candidates) -> tuple[float, float]:
    """Of the best candidate, and of all the others together.

    The variance factor is uncertain, so the likelihood of a candidate at the squared distance q is
    Student's t density, f(q) ~ (1 + q / v)^(-(v + k) / 2). There is one candidate in each unit of
    volume, so those beyond the runner-up add up to the tail probability of q / k, which is F(k, v).
    """
    size = len(found.best)
    power = (_FREEDOM + size) / 2
    peak = math.lgamma(power) - math.lgamma(_FREEDOM / 2)
    peak -= (size * math.log(_FREEDOM * math.pi) + sum(map(math.log, found.variances.tolist()))) / 2
    best = peak - power * math.log1p(found.best_norm / _FREEDOM)
    second = peak - power * math.log1p(found.second_norm / _FREEDOM)
    others = f_tail(size, found.second_norm) + _NO_INTEGERS
    return best, float(np.logaddexp(second, math.log(others)))


def log_odds(*searches: Candidates) -> float:
    """The posterior log odds that the best candidate is right, as in the optimal integer aperture
    test (Teunissen 2005). Each search is of the same floats, under an equally probable covariance.
    """
    best = searches[0].best.tolist()
    if not all(found.second_norm and found.best.tolist() == best for found in searches):
        return -math.inf
    right, wrong = np.logaddexp.reduce([_log_likelihoods(found) for found in searches]).tolist()
    return float(right - wrong)


def _without_weakest(found: Candidates, subset: Array) -> Array:
    """Drop the few ambiguities that are poorly determined or, if the position is, the last few."""
    determined = ~_poorly_determined(found.steps, found.variances)
    if 0 < np.count_nonzero(determined) < len(subset):
        return subset.compress(determined)
    return subset[: len(subset) - max(len(subset) // _WEAKEST_PART, 1)]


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


class _WTests(NamedTuple):
    """Baarda's w-tests of the floats against their best integers."""

    sigmas: Array  # of each ambiguity
    show_outlier: bool  # a set that fits poorly all over has only a larger variance factor
    bad_reference: int  # the key of a reference that fits worse than any ambiguity, or -1

    @classmethod
    def of(
        cls, found: Candidates, floats: Array, covariance: Array, references: Array
    ) -> "_WTests":
        weight, names = inverse(covariance), np.unique(references[references >= 0])
        shifts = np.vstack([np.eye(len(floats)), references == names[:, None]])
        every = np.abs(shifts @ weight @ (floats - found.best))
        every /= np.sqrt(np.sum(shifts @ weight * shifts, axis=1))
        own, worst = every[: len(floats)], int(every.round(6).argmax())  # a tie goes to the first
        is_reference = worst >= len(floats) and every[worst] > DECISION_GATE
        variance_factor = max((found.best_norm - own.max() ** 2) / len(floats), 1.0)
        outlier = own.max() ** 2 >= DECISION_GATE**2 * variance_factor
        return cls(own, bool(outlier), int(names[worst - len(floats)]) if is_reference else -1)


def _without_outliers(found: Candidates, sigmas: Array, subset: Array) -> Array:
    """Drop those that fit worst, and those in which the runner-up differs if they are few."""
    worst = np.argsort(-sigmas)[: 1 + len(subset) // _OUTLIER_PART]
    differing = np.flatnonzero(found.best != found.second)
    is_local = len(differing) <= _LOCAL_SHARE * len(subset)
    return np.delete(subset, np.r_[worst, differing] if is_local else worst)


def largest_valid_subset(
    floats: Array,
    covariances: Sequence[Array],
    subset: Array,
    strong_prior: bool,
    references: Array,
) -> Subset:
    """Drop ambiguities until the rest pass: the weakest while the set is imprecise, and then a few
    outliers. Any of k could have been dropped as an outlier, so each such drop divides the odds by k.

    `floats` (k,) are in cycles. Their nominal covariance comes first, and then any wider one that is
    as probable. `subset` indexes those to try, best first. `strong_prior` says that the position is
    already good. `references` is `DoubleDifferences.free_references`.
    """
    rejected, first, dropped, reason = None, None, 0, Reason.FEW_PHASES
    while (size := len(subset)) >= (1 if strong_prior else LEAST_DIFFERENCES):
        square, *wider = [each.take(subset, 0).take(subset, 1) for each in covariances]
        found = search(floats[subset], square, _SEARCHED_RATE)
        first, needed = first or found, dropped * math.log(size) - math.log(FAILURE_RATE)
        margin = log_odds(found) - needed
        passes = margin > 0 and found.best_norm < size + DECISION_GATE**2 / 2
        w_tests = None
        if not passes and found.success_rate >= 1 - FAILURE_RATE:  # precise, but it fits poorly
            w_tests = _WTests.of(found, floats[subset], square, references[subset])
            rejected = subset if rejected is None else rejected
            passes = margin > 0 and not w_tests.show_outlier
        if w_tests and (bad := w_tests.bad_reference) >= 0:
            return Subset(subset[:0], found, Reason.PHASE_MISFIT, bad_reference=bad)
        if w_tests and not passes:
            first = first if dropped else found
            fits = found.best_norm < size + DECISION_GATE * math.sqrt(2 * size)
            reason = Reason.RIVALS if fits else Reason.NO_CANDIDATE
            if dropped == _MOST_RETRIES:
                break
            subset, dropped = _without_outliers(found, w_tests.sigmas, subset), dropped + 1
            continue
        searches = [found, *(search(floats[subset], each) for each in wider if passes)]
        margin = log_odds(*searches) - needed if len(searches) > 1 else margin
        if passes and margin > 0:
            return Subset(subset, found, None, margin, rejected)
        reason = reason if dropped else Reason.IMPRECISE
        subset = _without_weakest(searches[-1], subset)
    return Subset(subset[:0], first, reason, rejected=rejected)
