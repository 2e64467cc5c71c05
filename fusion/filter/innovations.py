"""Linearised measurements (z, H, R), and their innovation gate."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dpotrf, dtrtri

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import kernel, vector_kernel
from planefix.fusion.filter.states import CORE

# Up to this many rows, inverting the Cholesky factor is faster than solving with it.
_INVERTED_ROWS = 64
LEAST_REDUNDANCY = 1e-9  # a row with less is checked by nothing, and so is not tested


@dataclass(slots=True)
class MeasurementModel:
    """m measurements with independent noise, linearised about the present state.

    `innovation` (m,) is z - h(x), and `variance` (m,) is the diagonal of R. The Jacobian H is
    sparse: `core` (m, CORE) for the core states, plus `weights` (m, k) at the states `slots` (m,
    k).

    Rows with the same `nuisance` (m,) number >= 0 share an unknown offset, such as a receiver
    clock. It is eliminated by differencing them.
    """

    innovation: Array
    variance: Array
    core: Array
    slots: Array
    weights: Array
    nuisance: Array

    @classmethod
    def zeros(cls, count: int, extra: int = 0) -> "MeasurementModel":
        """`count` empty rows, each with room for `extra` states outside the core."""
        return cls(
            np.zeros(count),
            np.zeros(count),
            np.zeros((count, CORE)),
            np.zeros((count, extra), np.int64),
            np.zeros((count, extra)),
            np.full(count, -1),
        )


@dataclass(slots=True)
class GatedUpdate:
    """The gate's result for each row, and the factors that the Kalman update reuses."""

    accepted: Array
    residual: Array  # post-fit; for a rejected row, against the fit of the others
    redundancy: Array  # Baarda's redundancy number, from 0 (unchecked) to 1
    whitener: Array  # A, such that A'A is the inverse innovation covariance
    whitened: Array  # A times the innovation
    cross: Array  # A H P

    def cost(self, gate: float) -> float:
        """Chi-square, with each rejected row counted at the gate."""
        rejected = len(self.accepted) - np.count_nonzero(self.accepted)
        return float(self.whitened @ self.whitened + rejected * gate**2)


@vector_kernel
def _project(covariance: Array, core: Array, slots: Array, weights: Array) -> tuple[Array, Array]:
    """H P (m, n) and H P H' (m, m) for a sparse H."""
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
    square: Array, variance: Array, nuisance: Array, accepted: Array
) -> tuple[Array, Array]:
    """The differencing operator D that eliminates the nuisance parameters, and D (H P H' + R) D'.
    Each group's pivot is its accepted row with the least innovation variance.
    """
    count = len(variance)
    pivot, kept = np.empty(count, np.int64), np.empty(count, np.int64)
    size = 0
    for i in range(count):
        best, least = -1, np.inf
        if nuisance[i] >= 0:
            for j in range(count):
                if (
                    accepted[j]
                    and nuisance[j] == nuisance[i]
                    and square[j, j] + variance[j] < least
                ):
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
    """Data snooping by Baarda's w-test: reject the worst row, remove it from `weight`, and repeat.

    With W the inverse innovation covariance, w = (W v)_i / sqrt(W_ii). Updates `accepted`, and
    gives the residuals, the redundancy numbers and the count of rejected rows.
    """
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
                if redundancy[i] > LEAST_REDUNDANCY and score[i] ** 2 > largest * weight[i, i]:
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


def _whitener(square: Array, model: MeasurementModel, accepted: Array) -> Array:
    """A such that A'A is the weight of the accepted rows, with the nuisance parameters eliminated."""
    operator, reduced = _difference(square, model.variance, model.nuisance, accepted)
    if not len(reduced):
        return operator
    factor, failed = dpotrf(reduced.T, lower=1, overwrite_a=1)
    if failed:
        raise np.linalg.LinAlgError("the innovation covariance is not positive definite")
    if len(reduced) > _INVERTED_ROWS:
        return np.asarray(dtrsm(1.0, factor, operator.T, 1, 1, 1, overwrite_b=1).T)
    return np.asarray(dtrtri(factor, lower=1, overwrite_c=1)[0] @ operator)


def gate_innovations(
    covariance: Array, model: MeasurementModel, gate: float, accepted: Array | None = None
) -> GatedUpdate:
    """Test each row at `gate` sigmas. Rows that are not `accepted` stay out from the start."""
    accepted = np.ones(len(model.variance), np.bool_) if accepted is None else accepted.copy()
    cross, square = _project(covariance, model.core, model.slots, model.weights)
    whitener = _whitener(square, model, accepted)
    residual, redundancy, rejected = _snoop(
        whitener.T @ whitener, model.innovation, model.variance, gate, accepted
    )
    if rejected:
        whitener = _whitener(square, model, accepted)
    return GatedUpdate(
        accepted, residual, redundancy, whitener, whitener @ model.innovation, whitener @ cross
    )
