"""Partial ambiguity resolution: the largest subset of ambiguities whose integers pass validation."""

import math
from typing import NamedTuple

import numpy as np

from planefix.fusion.aiding.satellites.ambiguity.integer_search import Candidates, search
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gates import DECISION_GATE
from planefix.fusion.common.jit import kernel
from planefix.fusion.faults import Reason

SUCCESS_RATE = 0.995  # below it, the ratio test lets wrong sets through
_FIRST_SUCCESS_RATE = 0.998  # with a weak prior, where a wrong set moves the position by metres
LEAST_DIFFERENCES = 6  # with a weak prior: three for the position, and three to check it
# Numbers of double differences, at which the thresholds below apply.
_RATIO_SIZES = (4, 8, 15, 30, 60)
# Few ambiguities fit a wrong set more easily, so they need a larger ratio.
_RATIO_LIMITS = (5.0, 3.0, 2.0, 1.8, 1.5)
_LEAST_DIFFERENCE_CHI2 = 16.0  # for the difference test: 3,000 times likelier than the runner-up
_LEAST_SUCCESS_RATE = 0.8  # for the difference test; below it there are too many other candidates
_PRIOR_FREEDOM = 8.0  # degrees of freedom of the prior that the variance factor is 1
_SEARCHED_RATE = 0.05  # below this success rate, no candidate could pass the difference test
_LOCAL_SHARE = 0.3  # of the ambiguities; a weak combination of more is the position's weakness
_WEAK_SHARE = 0.7  # of the largest conditional variance, above which a combination is weak
_WEAK_CYCLES = 0.15  # a combination with a smaller conditional sigma is never weak
_MOST_RETRIES = 3  # after dropping outliers; with more, some subset would pass by chance
_WORST_SCALE = 4.0  # a fit this much worse than its covariance is of a wrong model


class Subset(NamedTuple):
    """`rows` index the accepted float ambiguities. If there are none, `reason` says why."""

    rows: Array
    found: Candidates | None
    reason: Reason | None
    # Chosen by its residuals or by the difference test, so it needs more evidence.
    data_driven: bool = False
    rejected: Array | None = None  # the first set that was precise enough, if it did not fit
    bad_reference: int = -1  # the key of a reference phase that is itself the outlier


def _ratio_limit(size: int) -> float:
    return float(np.interp(size, _RATIO_SIZES, _RATIO_LIMITS))


def _fit_scale(found: Candidates) -> float:
    """The best squared distance over its three-sigma chi-square limit, and at least 1."""
    size = len(found.best)
    return max(found.best_norm / (size + 3 * math.sqrt(2 * size)), 1.0)


def _variance_factor(found: Candidates) -> float:
    """The a-posteriori variance factor, if the best candidate is right."""
    size = len(found.best)
    return max(found.best_norm / size, (found.best_norm + _PRIOR_FREEDOM) / (size + _PRIOR_FREEDOM))


def _passes_difference_test(found: Candidates) -> bool:
    """Whether the runner-up is far enough behind to try the best candidate below the success rate."""
    scale = _variance_factor(found)
    return (
        found.second_norm - found.best_norm >= _LEAST_DIFFERENCE_CHI2 * scale
        and found.ratio >= _ratio_limit(len(found.best))
        and found.success_rate(min(scale, 1.0)) >= _LEAST_SUCCESS_RATE
    )


def _without_weakest(found: Candidates, subset: Array) -> Array:
    """Drop the few ambiguities that are poorly determined or, if the position is, the worst sixth."""
    determined = _well_determined(found.steps, found.variances)
    if 0 < np.count_nonzero(determined) < len(subset):
        return subset.compress(determined)
    return subset[: len(subset) - max(len(subset) // 6, 1)]


@kernel
def _well_determined(steps: Array, variances: Array) -> Array:
    """A mask of the ambiguities that are in no decorrelated combination which is both weak and
    local.
    """
    count, largest = steps.shape[1], 0.0
    for variance in variances:
        largest = max(largest, variance)
    determined = np.ones(count, np.bool_)
    for k in range(len(steps)):
        involved = 0
        for i in range(count):
            involved += steps[k, i] != 0
        weak = variances[k] > max(_WEAK_SHARE * largest, _WEAK_CYCLES**2)
        if weak and involved <= max(_LOCAL_SHARE * count, 1):
            for i in range(count):
                determined[i] &= steps[k, i] == 0
    return determined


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
    """Drop the weakest ambiguities until the success rate is met, then a few outliers until the
    ratio is.

    `floats` (k,) are in cycles, and `subset` indexes those to try, best first. `strong_prior` says
    that the position is already good. `references` is `DoubleDifferences.free_references`.
    """
    rejected = None
    first, fallback, dropped, reason = None, None, 0, Reason.FEW_PHASES
    least, rate = (1, SUCCESS_RATE) if strong_prior else (LEAST_DIFFERENCES, _FIRST_SUCCESS_RATE)
    while len(subset) >= least:
        square = covariance.take(subset, 0).take(subset, 1)
        found = search(floats[subset], square, rate if strong_prior or fallback else _SEARCHED_RATE)
        first = first or found
        size = len(subset)
        if found.success_rate() < rate:
            if not dropped and _passes_difference_test(found):
                fallback = Subset(subset, found, None, data_driven=True)
            reason = reason if dropped else Reason.IMPRECISE
            subset = _without_weakest(found, subset)
            continue
        scale = _fit_scale(found)
        fits = scale < _WORST_SCALE and found.success_rate(scale) >= rate
        passes = fits and found.ratio >= _ratio_limit(size)
        if passes and found.best_norm < size + DECISION_GATE**2 / 2:
            return Subset(subset, found, None, dropped > 0, rejected)
        weight, errors = np.linalg.inv(square), floats[subset] - found.best
        w_statistics = np.abs(weight @ errors) / np.sqrt(weight.diagonal())
        bad_reference = _worst_reference(weight, errors, references[subset], w_statistics.max())
        if bad_reference >= 0:
            return Subset(subset[:0], found, Reason.PHASE_MISFIT, bad_reference=bad_reference)
        rejected = subset if rejected is None else rejected
        if passes:
            return Subset(subset, found, None, dropped > 0, rejected)
        first = found if not dropped else first
        reason = Reason.RIVALS if fits else Reason.NO_CANDIDATE
        if dropped == _MOST_RETRIES:
            break
        differing = np.flatnonzero(found.best != found.second)
        worst = np.argsort(-w_statistics)[: 1 + size // 12]
        subset = np.delete(
            subset, np.r_[worst, differing] if len(differing) <= size // 5 else worst
        )
        dropped += 1
    return (fallback or Subset(subset[:0], first, reason))._replace(rejected=rejected)
