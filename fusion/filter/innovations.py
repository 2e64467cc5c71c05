"""Linearised measurements (z, H, R), and their innovation gate."""

from typing import NamedTuple

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import shared, vector_kernel
from planefix.fusion.common.matrices import whitener
from planefix.fusion.filter.kalman_equations import inflate_axes
from planefix.fusion.filter.states import CORE

LEAST_REDUNDANCY = 1e-9  # a row with less is checked by nothing, and so is not tested


class MeasurementModel(NamedTuple):
    """m measurements with independent noise, linearised about the present state.

    `innovation` (m,) is z - h(x), and `variance` (m,) is the diagonal of R. The Jacobian H is
    sparse: `core` (m, CORE) for the core states, plus `weights` (m, k) at the states `slots` (m,
    k).

    Rows with the same `nuisance` (m,) number >= 0 share an unknown offset, such as a receiver
    clock. It is eliminated, with the same result as by differencing them.
    """

    innovation: Array
    variance: Array
    core: Array
    slots: Array
    weights: Array
    nuisance: Array


@shared
def empty_model(count: int, extra: int = 0) -> MeasurementModel:
    """`count` empty rows, each with room for `extra` states outside the core."""
    nuisance = np.zeros(count, np.int64)
    nuisance.fill(-1)
    return MeasurementModel(
        np.zeros(count),
        np.zeros(count),
        np.zeros((count, CORE)),
        np.zeros((count, extra), np.int64),
        np.zeros((count, extra)),
        nuisance,
    )


class GatedUpdate(NamedTuple):
    """The gate's result for each row, and the factors that the Kalman update reuses."""

    accepted: Array
    residual: Array  # post-fit; for a rejected row, against the fit of the others
    redundancy: Array  # Baarda's redundancy number, from 0 (unchecked) to 1
    whitener: Array  # A, such that A'A is the inverse innovation covariance
    whitened: Array  # A times the innovation
    projected: Array  # H P
    cost: float  # chi-square, with each rejected row counted at the gate
    rejected: int

    @property
    def cross(self) -> Array:
        """A H P. Many gates are only tests, and never need it."""
        return np.asarray(self.whitener.dot(self.projected))

    def effect(self, jacobian: Array) -> tuple[Array, Array]:
        """What the update would add to H x, and take from H P H', for an H (k, CORE)."""
        gain = self.whitener.dot(self.projected[:, :CORE].dot(jacobian.T))
        return self.whitened.dot(gain), gain.T.dot(gain)


@shared
def _project(covariance: Array, core: Array, slots: Array, weights: Array) -> tuple[Array, Array]:
    """H P (m, n) and H P H' (m, m) for a sparse H."""
    count, size = core.shape[0], covariance.shape[0]
    cross, square = np.zeros((count, size)), np.zeros((count, count))
    width = CORE + slots.shape[1]
    index, value = np.zeros(width + 4, np.int64), np.zeros(width + 4)
    for i in range(count):
        used, out = 0, cross[i]
        for k in range(width):
            index[used] = k if k < CORE else slots[i, k - CORE]
            value[used] = core[i, k] if k < CORE else weights[i, k - CORE]
            used += value[used] != 0.0
        value[used] = value[used + 1] = value[used + 2] = 0.0
        for k in range(0, used, 4):  # four terms at a time are twice as fast
            a, b, c, d = index[k], index[k + 1], index[k + 2], index[k + 3]
            w, x, y, z = value[k], value[k + 1], value[k + 2], value[k + 3]
            for j in range(size):
                out[j] += w * covariance[a, j] + x * covariance[b, j]
                out[j] += y * covariance[c, j] + z * covariance[d, j]
        for j in range(i + 1):
            total = 0.0
            for k in range(used):
                total += value[k] * cross[j, index[k]]
            square[i, j] = square[j, i] = total
    return cross, square


@shared
def _eliminate(root: Array, labels: Array, label: int) -> None:
    """Give the rows with this label a free common offset. Its whitened effect u is projected out of
    the whitener: A -= u u' A / u'u.
    """
    count = len(labels)
    effect, along, size = np.zeros(count), np.zeros(count), 0.0
    for k in range(count):
        total = 0.0
        for j in range(count):
            total += root[k, j] if labels[j] == label else 0.0
        for j in range(count):
            along[j] += total * root[k, j]
        effect[k], size = total, size + total * total
    for k in range(count):
        share = effect[k] / size
        for j in range(count):
            root[k, j] -= share * along[j]


@shared
def _whitener_of(square: Array, variance: Array, nuisance: Array, accepted: Array) -> Array:
    """A such that A'A is the weight of the accepted rows, with the nuisance parameters eliminated.
    It overwrites `square`, which is H P H'.
    """
    count = len(variance)
    for i in range(count):
        for j in range(0 if accepted[i] else count):
            square[i, j] = square[j, i] = 0.0
        square[i, i] += variance[i] if accepted[i] else 1.0
    root = whitener(square)
    for i in range(count):
        root[i, i] *= accepted[i]
    for i in range(count):
        is_first = accepted[i] and nuisance[i] >= 0
        for j in range(i if is_first else 0):
            is_first &= nuisance[j] != nuisance[i] or not accepted[j]
        if is_first:
            _eliminate(root, nuisance, nuisance[i])
    return root


@shared
def _snoop(
    root: Array, innovation: Array, variance: Array, gate: float, accepted: Array
) -> tuple[Array, Array, Array, float, int]:
    """Data snooping by Baarda's w-test: reject the worst row, eliminate it from `root`, and repeat.

    With the weight W = A'A, w = (W v)_i / sqrt(W_ii). Updates `accepted`, and gives the residuals,
    the redundancy numbers, A v, the cost, and the count of the rows that are out.
    """
    count = len(innovation)
    residual, redundancy, whitened = np.zeros(count), np.zeros(count), np.zeros(count)
    while True:
        score, weight, chi_square = np.zeros(count), np.zeros(count), 0.0
        for k in range(count):
            total = 0.0
            for j in range(count):
                total += root[k, j] * innovation[j]
            for j in range(count):
                score[j] += root[k, j] * total
                weight[j] += root[k, j] * root[k, j]
            whitened[k], chi_square = total, chi_square + total * total
        worst, largest, rejected = -1, gate * gate, count
        for i in range(count):
            if accepted[i]:
                residual[i], redundancy[i] = variance[i] * score[i], variance[i] * weight[i]
                rejected -= 1
                if redundancy[i] > LEAST_REDUNDANCY and score[i] * score[i] > largest * weight[i]:
                    worst, largest = i, score[i] * score[i] / weight[i]
        if worst < 0:
            cost = chi_square + (rejected * largest if rejected else 0.0)
            return residual, redundancy, whitened, cost, rejected
        accepted[worst], residual[worst] = False, score[worst] / weight[worst]
        alone = np.zeros(count, np.int64)
        alone[worst] = 1
        _eliminate(root, alone, alone[worst])
        for k in range(count):
            root[k, worst] = 0.0  # and not merely small, since an outlier may be of any size


@vector_kernel
def gate_innovations(
    covariance: Array, model: MeasurementModel, gate: float, chosen: Array
) -> GatedUpdate:
    """Test the rows of the mask `chosen` at `gate` sigmas. The others stay out from the start, and an
    empty mask chooses all.
    """
    accepted = np.zeros(len(model.variance), np.bool_)
    for i in range(len(accepted)):
        accepted[i] = not len(chosen) or chosen[i]
    projected, square = _project(covariance, model.core, model.slots, model.weights)
    root = _whitener_of(square, model.variance, model.nuisance, accepted)
    residual, redundancy, whitened, cost, rejected = _snoop(
        root, model.innovation, model.variance, gate, accepted
    )
    return GatedUpdate(accepted, residual, redundancy, root, whitened, projected, cost, rejected)


@shared
def gate_all(covariance: Array, model: MeasurementModel, gate: float) -> GatedUpdate:
    return gate_innovations(covariance, model, gate, np.zeros(0, np.bool_))


@shared
def gate_after_jump(
    covariance: Array, model: MeasurementModel, gate: float, first: int, sigma: float
) -> GatedUpdate:
    """As `gate_all`, under the hypothesis that the three states from `first` on have jumped by an
    amount of this `sigma`.
    """
    widened = covariance.copy()
    inflate_axes(widened, first, sigma * sigma)
    return gate_all(widened, model, gate)


@vector_kernel
def cross_of(whitener: Array, projected: Array) -> Array:
    """`GatedUpdate.cross` for a kernel, which has no matrix product."""
    count, size = projected.shape
    cross = np.zeros((count, size))
    for i in range(count):
        out, weights = cross[i], whitener[i]
        for k in range(count % 4):
            for j in range(size):
                out[j] += weights[k] * projected[k, j]
        for k in range(count % 4, count, 4):  # four terms at a time are twice as fast
            w, x, y, z = weights[k], weights[k + 1], weights[k + 2], weights[k + 3]
            a, b, c, d = projected[k], projected[k + 1], projected[k + 2], projected[k + 3]
            for j in range(size):
                out[j] += w * a[j] + x * b[j] + y * c[j] + z * d[j]
    return cross
