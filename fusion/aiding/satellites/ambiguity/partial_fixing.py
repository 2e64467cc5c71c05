"""Partial fixing: the largest set of ambiguities whose integers can be believed."""

import math
from typing import NamedTuple

import numpy as np

from planefix.fusion.aiding.satellites.ambiguity.integer_search import Candidates, search
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import kernel
from planefix.fusion.faults import Reason

SUCCESS_RATE = 0.995  # below it, the ratio test lets wrong sets through
# With no good prediction, a wrong set moves the position by metres, so more is asked of it.
_FIRST_SUCCESS_RATE, LEAST_PAIRS = 0.998, 6
# Few pairs fit a wrong set by chance more easily, so they need a clearer winner.
_RATIO_PAIRS, _RATIO_LIMITS = (4, 8, 15, 30, 60), (5.0, 3.0, 2.0, 1.8, 1.5)
# Below the success rate, one candidate may still stand far clear: this much in chi-square, which
# makes it thousands of times likelier than the next. Further below, there are too many others.
_CLEAR_MARGIN, _LEAST_SUCCESS_RATE = 16.0, 0.8
_PLAIN_PAIRS, _PLAIN_RATIO = 24, 4.0  # no reflections make so many fit so much the best
_PRIOR_PAIRS = 8.0  # so many vouch for the covariance's size
_SEARCHED_RATE = 0.05  # below it, no candidate could stand clear
_LOCAL_SHARE, _WEAK_SHARE, _WEAK_CYCLES = 0.3, 0.7, 0.15
_MISFITS_DROPPED = 3  # with more tries, some subset would pass by chance
_GATE = 4.5  # sigmas
_WORST_SCALE = 4.0  # a fit this much worse than its covariance is of a wrong model


class Subset(NamedTuple):
    rows: Array
    found: Candidates | None
    reason: Reason | None
    picked: bool = False  # misfits were left out, or it won from a wide field: partly by choice
    misfit: Array | None = None  # the first set that was precise enough, if it did not fit
    blamed: int = -1  # a reference against which its whole group misfits


def _ratio_limit(size: int) -> float:
    return float(np.interp(size, _RATIO_PAIRS, _RATIO_LIMITS))


def _scale(found: Candidates) -> float:
    """A poor fit means that the covariance was too small, and every test must survive that."""
    size = len(found.best)
    return max(found.best_norm / (size + 3 * math.sqrt(2 * size)), 1.0)


def _noise_scale(found: Candidates) -> float:
    """How large the errors are against the covariance, if the best candidate is right."""
    size = len(found.best)
    return max(found.best_norm / size, (found.best_norm + _PRIOR_PAIRS) / (size + _PRIOR_PAIRS))


def _stands_clear(found: Candidates) -> bool:
    scale = _noise_scale(found)
    return (
        found.second_norm - found.best_norm >= _CLEAR_MARGIN * scale
        and found.ratio >= _ratio_limit(len(found.best))
        and found.success_rate(min(scale, 1.0)) >= _LEAST_SUCCESS_RATE
    )


def _shed(found: Candidates, subset: Array) -> Array:
    """Without the few whose own integers are in doubt; or, if the position is, without the worst."""
    sound = _undoubted(found.steps, found.variances)
    if 0 < np.count_nonzero(sound) < len(subset):
        return subset.compress(sound)
    return subset[: len(subset) - max(len(subset) // 6, 1)]


@kernel
def _undoubted(steps: Array, variances: Array) -> Array:
    """The ambiguities that are in no step which is both weak and confined to a few."""
    count, largest = steps.shape[1], 0.0
    for variance in variances:
        largest = max(largest, variance)
    sound = np.ones(count, np.bool_)
    for k in range(len(steps)):
        involved = 0
        for i in range(count):
            involved += steps[k, i] != 0
        weak = variances[k] > max(_WEAK_SHARE * largest, _WEAK_CYCLES**2)
        if weak and involved <= max(_LOCAL_SHARE * count, 1):
            for i in range(count):
                sound[i] &= steps[k, i] == 0
    return sound


def _worst_reference(weight: Array, errors: Array, references: Array, others: float) -> int:
    """The reference that misfits by more than the gate and by more sigmas than `others`, or -1."""
    names = np.unique(references[references >= 0])
    members = (references == names[:, None]).astype(float)
    sigmas = np.abs(members @ weight @ errors) / np.sqrt(np.sum(members @ weight * members, axis=1))
    return (
        int(names[sigmas.argmax()]) if sigmas.max(initial=0.0) > max(others * 1.01, _GATE) else -1
    )


def best_subset(
    floats: Array, covariance: Array, subset: Array, tight: bool, references: Array
) -> Subset:
    """Shed the weakest until the success rate is met, then a few misfits until the ratio is."""
    unfit = None
    first, clear, dropped, reason = None, None, 0, Reason.FEW_PHASES
    least, rate = (1, SUCCESS_RATE) if tight else (LEAST_PAIRS, _FIRST_SUCCESS_RATE)
    while len(subset) >= least:
        square = covariance.take(subset, 0).take(subset, 1)
        found = search(floats[subset], square, rate if tight or clear else _SEARCHED_RATE)
        first = first or found
        size = len(subset)
        if found.success_rate() < rate:
            if not dropped and _stands_clear(found):
                plain = size >= _PLAIN_PAIRS and found.ratio >= _PLAIN_RATIO
                clear = Subset(subset, found, None, not plain)
            reason = reason if dropped else Reason.IMPRECISE
            subset = _shed(found, subset)
            continue
        scale = _scale(found)
        fits = scale < _WORST_SCALE and found.success_rate(scale) >= rate
        passes = fits and found.ratio >= _ratio_limit(size) * (1 + dropped / 12)
        if passes and found.best_norm < size + _GATE**2 / 2:
            return Subset(subset, found, None, dropped > 0, unfit)
        weight, errors = np.linalg.inv(square), floats[subset] - found.best
        misfit = np.abs(weight @ errors) / np.sqrt(weight.diagonal())
        if (blamed := _worst_reference(weight, errors, references[subset], misfit.max())) >= 0:
            return Subset(subset[:0], found, Reason.PHASE_MISFIT, blamed=blamed)
        unfit = subset if unfit is None else unfit
        if passes:
            return Subset(subset, found, None, dropped > 0, unfit)
        first = found if not dropped else first
        reason = Reason.RIVALS if fits else Reason.NO_CANDIDATE
        if dropped == _MISFITS_DROPPED:
            break
        doubtful = np.flatnonzero(found.best != found.second)
        worst = np.argsort(-misfit)[: 1 + size // 12]
        subset = np.delete(subset, np.r_[worst, doubtful] if len(doubtful) <= size // 5 else worst)
        dropped += 1
    return (
        clear._replace(misfit=unfit) if clear else Subset(subset[:0], first, reason, misfit=unfit)
    )
