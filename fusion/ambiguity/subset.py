"""Partial fixing: the largest set of ambiguities whose integers can be believed."""

import math

import numpy as np

from fusion.ambiguity.search import Candidates, search
from fusion.arrays import Array

SUCCESS_RATE = 0.995
# With no good prediction, a wrong set moves the position by metres, so more is asked of it.
_FIRST_SUCCESS_RATE, LEAST_PAIRS = 0.998, 6
_RATIO_PAIRS, _RATIO_LIMITS = (4, 8, 15, 30, 60), (5.0, 3.0, 2.0, 1.8, 1.5)
_MISFITS_DROPPED, _WORST_SCALE = 3, 4.0


def best_subset(
    floats: Array, covariance: Array, subset: Array, tight: bool
) -> tuple[Array, Candidates | None, str]:
    """Shed the weakest until the success rate is met, then a few misfits until the ratio is."""
    first, dropped, reason = None, 0, "too few carrier phases to fix"
    least, rate = (1, SUCCESS_RATE) if tight else (LEAST_PAIRS, _FIRST_SUCCESS_RATE)
    while len(subset) >= least:
        square = covariance[subset][:, subset]
        found = search(floats[subset], square, rate)
        first = first or found
        size = len(subset)
        if found.success_rate() < rate:
            reason = reason if dropped else "the float ambiguities are not yet precise enough"
            subset = subset[: size - max(size // 6, 1)]
            continue
        # A poor fit means that the covariance was too small; the success rate must survive that.
        scale = max(found.best_norm / (size + 3 * math.sqrt(2 * size)), 1.0)
        fits = scale < _WORST_SCALE and found.success_rate(scale) >= rate
        if fits and found.ratio >= np.interp(size, _RATIO_PAIRS, _RATIO_LIMITS) * (
            1 + dropped / 12
        ):
            return subset, found, ""
        first = found if not dropped else first
        reason = "two integer candidates fit alike" if fits else "no integer candidate fits"
        if dropped == _MISFITS_DROPPED:
            break
        weight = np.linalg.inv(square)
        misfit = np.abs(weight @ (floats[subset] - found.best)) / np.sqrt(weight.diagonal())
        doubtful = np.flatnonzero(found.best != found.second)
        worst = np.argsort(-misfit)[: 1 + size // 12]
        subset = np.delete(subset, np.r_[worst, doubtful] if len(doubtful) <= size // 5 else worst)
        dropped += 1
    return subset[:0], first, reason
