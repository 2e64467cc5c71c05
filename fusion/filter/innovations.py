"""Measurements as rows, and their test against a prediction and each other."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dpotrf, dtrtri

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import kernel, vector_kernel
from planefix.fusion.filter.states import CORE

_INVERTED_ROWS = 64  # up to this many, inverting the factor is faster than solving with it


@dataclass(slots=True)
class Rows:
    """Linearised measurements with independent noise.

    The Jacobian is `core` (m, CORE) plus `weights` (m, k) at the states `slots` (m, k).
    Rows that share a `clock` >= 0 share an unknown offset, so only their differences count.
    """

    innovation: Array
    variance: Array
    core: Array
    slots: Array
    weights: Array
    clock: Array

    @classmethod
    def zeros(cls, count: int, extra: int = 0) -> "Rows":
        return cls(
            np.zeros(count),
            np.zeros(count),
            np.zeros((count, CORE)),
            np.zeros((count, extra), np.int64),
            np.zeros((count, extra)),
            np.full(count, -1),
        )


@dataclass(slots=True)
class Screened:
    """The outcome of the gates, for each row, and the factors that the update reuses."""

    accepted: Array
    residual: Array  # after the fit; for a rejected row, its misfit against the others
    redundancy: Array  # 0: nothing checks this row; 1: the others determine it fully
    whitener: Array  # takes rows to independent ones of unit variance
    whitened: Array  # the innovation, so taken
    cross: Array  # H P, so taken

    def cost(self, gate: float) -> float:
        """Chi-square, with each rejected row counted at the gate."""
        rejected = len(self.accepted) - np.count_nonzero(self.accepted)
        return float(self.whitened @ self.whitened + rejected * gate**2)


@vector_kernel
def _project(covariance: Array, core: Array, slots: Array, weights: Array) -> tuple[Array, Array]:
    """H P and H P H' for a sparse H."""
    count, size = core.shape[0], covariance.shape[0]
    cross, square = np.zeros((count, size)), np.zeros((count, count))
    index, value = np.empty(CORE + slots.shape[1], np.int64), np.empty(CORE + slots.shape[1])
    for i in range(count):
        used = 0
        for k in range(CORE + slots.shape[1]):
            index[used] = k if k < CORE else slots[i, k - CORE]
            value[used] = core[i, k] if k < CORE else weights[i, k - CORE]
            used += value[used] != 0.0
        row = cross[i]
        for k in range(used):
            source, weight = covariance[index[k]], value[k]
            for j in range(size):
                row[j] += weight * source[j]
        for j in range(i + 1):
            total = 0.0
            for k in range(used):
                total += value[k] * cross[j, index[k]]
            square[i, j] = square[j, i] = total
    return cross, square


@kernel
def _difference(
    square: Array, variance: Array, clock: Array, accepted: Array
) -> tuple[Array, Array]:
    """The operator D that removes the clocks, and D (H P H' + R) D'."""
    count = len(variance)
    pivot, kept = np.empty(count, np.int64), np.empty(count, np.int64)
    size = 0
    for i in range(count):
        best, least = -1, np.inf
        if clock[i] >= 0:
            for j in range(count):
                if accepted[j] and clock[j] == clock[i] and square[j, j] + variance[j] < least:
                    best, least = j, square[j, j] + variance[j]
        if accepted[i] and best != i:
            kept[size], pivot[size] = i, best
            size += 1
    operator, reduced = np.zeros((size, count)), np.empty((size, size))
    for a in range(size):
        i, p = kept[a], pivot[a]
        operator[a, i] = 1.0
        if p >= 0:
            operator[a, p] = -1.0
        for b in range(a + 1):
            j, q = kept[b], pivot[b]
            total = square[i, j] + (variance[i] if i == j else 0.0)
            if p >= 0:
                total -= square[p, j]
            if q >= 0:
                total -= square[i, q]
            if p >= 0 and q >= 0:
                total += square[p, q] + (variance[p] if p == q else 0.0)
            reduced[a, b] = reduced[b, a] = total
    return operator, reduced


@vector_kernel
def _snoop(
    weight: Array, innovation: Array, variance: Array, gate: float, accepted: Array
) -> tuple[Array, Array, int]:
    """Baarda's test: reject the worst row, take it out of `weight`, and test the rest again."""
    count = len(innovation)
    score, residual, redundancy = np.zeros(count), np.zeros(count), np.zeros(count)
    for i in range(count):
        for j in range(count):
            score[i] += weight[i, j] * innovation[j]
    for rejected in range(count + 1):
        worst, largest = -1, gate * gate
        for i in range(count):
            if accepted[i]:
                residual[i], redundancy[i] = variance[i] * score[i], variance[i] * weight[i, i]
                if redundancy[i] > 1e-9 and score[i] ** 2 > largest * weight[i, i]:
                    worst, largest = i, score[i] ** 2 / weight[i, i]
        if worst < 0:
            return residual, redundancy, rejected
        accepted[worst] = False
        residual[worst] = score[worst] / weight[worst, worst]
        for i in range(count):
            if i != worst:
                share = weight[i, worst] / weight[worst, worst]
                score[i] -= share * score[worst]
                for j in range(count):
                    weight[i, j] -= share * weight[worst, j]
    return residual, redundancy, count


def _whitener(square: Array, rows: Rows, accepted: Array) -> Array:
    """A such that A'A is the weight of the accepted rows, with the clocks eliminated."""
    operator, reduced = _difference(square, rows.variance, rows.clock, accepted)
    if not len(reduced):
        return operator
    factor, failed = dpotrf(reduced.T, lower=1, overwrite_a=1)
    if failed:
        raise np.linalg.LinAlgError("the innovation covariance is not positive definite")
    if len(reduced) > _INVERTED_ROWS:
        return np.asarray(dtrsm(1.0, factor, operator.T, 1, 1, 1, overwrite_b=1).T)
    return np.asarray(dtrtri(factor, lower=1, overwrite_c=1)[0] @ operator)


def screen(covariance: Array, rows: Rows, gate: float, accepted: Array | None = None) -> Screened:
    """`gate` is in sigmas. Rows that are not `accepted` stay out from the start."""
    accepted = np.ones(len(rows.variance), np.bool_) if accepted is None else accepted.copy()
    cross, square = _project(covariance, rows.core, rows.slots, rows.weights)
    whitener = _whitener(square, rows, accepted)
    residual, redundancy, rejected = _snoop(
        whitener.T @ whitener, rows.innovation, rows.variance, gate, accepted
    )
    if rejected:
        whitener = _whitener(square, rows, accepted)
    return Screened(
        accepted, residual, redundancy, whitener, whitener @ rows.innovation, whitener @ cross
    )
