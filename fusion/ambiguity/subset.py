"""Partial fixing: the largest set of ambiguities whose integers can be believed."""

import math
from typing import NamedTuple

import numpy as np

from fusion.ambiguity.search import Candidates, search
from fusion.arrays import Array
from fusion.faults import Reason

SUCCESS_RATE = 0.995  # below it, the ratio test lets wrong sets through
# With no good prediction, a wrong set moves the position by metres, so more is asked of it.
_FIRST_SUCCESS_RATE, LEAST_PAIRS = 0.998, 6
# Few pairs fit a wrong set by chance more easily, so they need a clearer winner.
_RATIO_PAIRS, _RATIO_LIMITS = (4, 8, 15, 30, 60), (5.0, 3.0, 2.0, 1.8, 1.5)
# Below the success rate, one candidate may still stand far clear: this much in chi-square, which
# makes it thousands of times likelier than the next. Further below, there are too many others.
_CLEAR_MARGIN, _LEAST_SUCCESS_RATE = 16.0, 0.8
_MISFITS_DROPPED = 3  # with more tries, some subset would pass by chance
_WORST_SCALE = 4.0  # a fit this much worse than its covariance is of a wrong model


class Subset(NamedTuple):
    rows: Array
    found: Candidates | None
    reason: Reason | None
    picked: bool = False  # misfits were left out, or it won from a wide field: partly by choice


def _ratio_limit(size: int) -> float:
    return float(np.interp(size, _RATIO_PAIRS, _RATIO_LIMITS))


def _scale(found: Candidates) -> float:
    """A poor fit means that the covariance was too small, and every test must survive that."""
    size = len(found.best)
    return max(found.best_norm / (size + 3 * math.sqrt(2 * size)), 1.0)


def _stands_clear(found: Candidates) -> bool:
    margin = (found.second_norm - found.best_norm) / max(found.best_norm / len(found.best), 1.0)
    return margin >= _CLEAR_MARGIN and found.ratio >= _ratio_limit(len(found.best))


def best_subset(floats: Array, covariance: Array, subset: Array, tight: bool) -> Subset:
    """Shed the weakest until the success rate is met, then a few misfits until the ratio is."""
    first, clear, dropped, reason = None, None, 0, Reason.FEW_PHASES
    least, rate = (1, SUCCESS_RATE) if tight else (LEAST_PAIRS, _FIRST_SUCCESS_RATE)
    while len(subset) >= least:
        square = covariance[subset][:, subset]
        found = search(floats[subset], square, rate if tight or clear else _LEAST_SUCCESS_RATE)
        first = first or found
        size = len(subset)
        if found.success_rate() < rate:
            if not dropped and _stands_clear(found):
                clear = Subset(subset, found, None, True)
            reason = reason if dropped else Reason.IMPRECISE
            subset = subset[: size - max(size // 6, 1)]
            continue
        scale = _scale(found)
        fits = scale < _WORST_SCALE and found.success_rate(scale) >= rate
        if fits and found.ratio >= _ratio_limit(size) * (1 + dropped / 12):
            return Subset(subset, found, None, dropped > 0)
        first = found if not dropped else first
        reason = Reason.RIVALS if fits else Reason.NO_CANDIDATE
        if dropped == _MISFITS_DROPPED:
            break
        weight = np.linalg.inv(square)
        misfit = np.abs(weight @ (floats[subset] - found.best)) / np.sqrt(weight.diagonal())
        doubtful = np.flatnonzero(found.best != found.second)
        worst = np.argsort(-misfit)[: 1 + size // 12]
        subset = np.delete(subset, np.r_[worst, doubtful] if len(doubtful) <= size // 5 else worst)
        dropped += 1
    return clear or Subset(subset[:0], first, reason)
