"""Integer least squares by the LAMBDA method (Teunissen 1995; Chang, Yang and Zhou 2005)."""

import math
from dataclasses import dataclass

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import kernel

_MAX_NODES = 100_000  # a search this long has no clear winner anyway


@dataclass(slots=True)
class Candidates:
    """The two best integer vectors, and their squared Mahalanobis distances from the floats."""

    best: Array
    second: Array
    best_norm: float
    second_norm: float
    variances: Array  # conditional, after decorrelation
    steps: Array  # for each of them, the change of the integers that it would confuse
    success_rate: float  # bootstrapped, which is a lower bound for that of the search

    @property
    def ratio(self) -> float:
        """The second-best squared distance over the best, which is only reported."""
        return min(self.second_norm / max(self.best_norm, 1e-9), 999.9)


@kernel
def _decorrelate(covariance: Array, centre: Array) -> tuple[Array, Array, Array]:
    """The Z-transformation: reduce Q to L D L' with a flat D. Transforms `centre` in place, and
    gives L, D, and the inverse transformation.
    """
    n = len(centre)
    lower, diagonal, back = np.zeros((n, n)), np.zeros(n), np.zeros((n, n))
    for i in range(n):
        lower[i, i] = back[i, i] = 1.0
        for j in range(i + 1):
            total = covariance[i, j]
            for k in range(j):
                total -= lower[i, k] * lower[j, k] * diagonal[k]
            if j < i:
                lower[i, j] = total / diagonal[j]
            else:
                diagonal[i] = max(total, 1e-12)
    i = 1
    while i < n:
        for j in range(i - 1, -1, -1):
            shift = np.rint(lower[i, j])
            if shift != 0:
                for k in range(j + 1):
                    lower[i, k] -= shift * lower[j, k]
                for k in range(n):
                    back[j, k] += shift * back[i, k]
                centre[i] -= shift * centre[j]
            if j == i - 1 and diagonal[i] + lower[i, j] ** 2 * diagonal[j] < 0.999 * diagonal[j]:
                break
        p = i - 1
        link = lower[i, p]
        first = diagonal[i] + link * link * diagonal[p]
        if not first < 0.999 * diagonal[p]:
            i += 1
            continue
        keep, new_link = diagonal[i] / first, link * diagonal[p] / first
        diagonal[i], diagonal[p], lower[i, p] = diagonal[p] * keep, first, new_link
        for k in range(p):
            lower[p, k], lower[i, k] = lower[i, k], lower[p, k]
        for k in range(i + 1, n):
            a, b = lower[k, p], lower[k, i]
            lower[k, p], lower[k, i] = a * new_link + b * keep, a - link * b
        for k in range(n):
            back[p, k], back[i, k] = back[i, k], back[p, k]
        centre[p], centre[i] = centre[i], centre[p]
        i = max(p, 1)
    return lower, diagonal, back


@kernel
def _enumerate(lower: Array, diagonal: Array, centre: Array) -> tuple[Array, float, float]:
    """Depth-first search in a shrinking ellipsoid, for the two best integer vectors."""
    n = len(centre)
    conditional, trial, step = np.zeros(n), np.zeros(n), np.zeros(n)
    partial, best = np.zeros(n), np.zeros((2, n))
    first = second = np.inf
    level, descend = 0, True
    for _ in range(_MAX_NODES):
        if descend:
            value = centre[level]
            for k in range(level):
                value -= lower[level, k] * (conditional[k] - trial[k])
            conditional[level], trial[level] = value, np.rint(value)
            step[level] = 1.0 if value > trial[level] else -1.0
        norm = partial[level] + (conditional[level] - trial[level]) ** 2 / diagonal[level]
        descend = norm < second and level < n - 1
        if descend:
            level += 1
            partial[level] = norm
            continue
        if norm < second:
            wins = norm < first
            first, second = min(first, norm), max(first, norm)
            for k in range(n):
                best[1, k] = best[0, k] if wins else trial[k]
                best[0, k] = trial[k] if wins else best[0, k]
        elif level == 0:
            return best, first, second
        else:
            level -= 1
        trial[level] += step[level]
        step[level] = -step[level] - (1.0 if step[level] > 0 else -1.0)
    return best, first, first


def _bootstrap_rate(variances: Array) -> float:
    """The product of 2 Phi(1 / (2 sigma_i)) - 1 over the conditional variances (Teunissen 1998)."""
    return math.prod([math.erf((8 * variance) ** -0.5) for variance in variances.tolist()])


def search(floats: Array, covariance: Array, least_success_rate: float = 0.0) -> Candidates:
    """The integer vectors nearest to `floats` (k,), in cycles. Below the success rate, no search is
    made.
    """
    rounded = np.rint(floats)
    centre = floats - rounded
    lower, diagonal, back = _decorrelate(np.ascontiguousarray(covariance), centre)
    if (rate := _bootstrap_rate(diagonal)) < least_success_rate:
        return Candidates(rounded, rounded, math.inf, 0.0, diagonal, back, rate)
    both, first, second = _enumerate(lower, diagonal, centre)
    both = both.dot(back) + rounded
    return Candidates(both[0], both[1], first, second, diagonal, back, rate)
