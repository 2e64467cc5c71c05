"""Linearised measurements (z, H, R), and their innovation gate."""

import functools
from dataclasses import dataclass

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import shared, vector_kernel
from planefix.fusion.common.matrices import whitener
from planefix.fusion.filter.states import CORE

LEAST_REDUNDANCY = 1e-9  # a row with less is checked by nothing, and so is not tested
ModelArrays = tuple[Array, Array, Array, Array, Array, Array]


@dataclass(slots=True)
class MeasurementModel:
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

    @property
    def arrays(self) -> ModelArrays:
        """For a kernel to read or fill in."""
        return self.innovation, self.variance, self.core, self.slots, self.weights, self.nuisance

    @classmethod
    def zeros(cls, count: int, extra: int = 0) -> "MeasurementModel":
        """`count` empty rows, each with room for `extra` states outside the core."""
        nuisance = np.empty(count, np.int64)
        nuisance.fill(-1)
        return cls(
            np.zeros(count),
            np.zeros(count),
            np.zeros((count, CORE)),
            np.zeros((count, extra), np.int64),
            np.zeros((count, extra)),
            nuisance,
        )


@dataclass
class GatedUpdate:
    """The gate's result for each row, and the factors that the Kalman update reuses."""

    accepted: Array
    residual: Array  # post-fit; for a rejected row, against the fit of the others
    redundancy: Array  # Baarda's redundancy number, from 0 (unchecked) to 1
    whitener: Array  # A, such that A'A is the inverse innovation covariance
    whitened: Array  # A times the innovation
    projected: Array  # H P
    chi_square: float  # of the accepted rows
    rejected: int

    @functools.cached_property
    def cross(self) -> Array:
        """A H P. Many gates are only tests, and never need it."""
        return np.asarray(self.whitener.dot(self.projected))

    def cost(self, gate: float) -> float:
        """Chi-square, with each rejected row counted at the gate."""
        return self.chi_square + self.rejected * gate**2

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
    the redundancy numbers, A v, its square, and the count of the rows that are out.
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
            return residual, redundancy, whitened, chi_square, rejected
        accepted[worst], residual[worst] = False, score[worst] / weight[worst]
        alone = np.zeros(count, np.int64)
        alone[worst] = 1
        _eliminate(root, alone, alone[worst])
        for k in range(count):
            root[k, worst] = 0.0  # and not merely small, since an outlier may be of any size


@vector_kernel
def _gate(
    covariance: Array, model: ModelArrays, gate: float, accepted: Array
) -> tuple[Array, Array, tuple[Array, Array, Array, float, int]]:
    innovation, variance, core, slots, weights, nuisance = model
    cross, square = _project(covariance, core, slots, weights)
    root = _whitener_of(square, variance, nuisance, accepted)
    return cross, root, _snoop(root, innovation, variance, gate, accepted)


def gate_innovations(
    covariance: Array, model: MeasurementModel, gate: float, accepted: Array | None = None
) -> GatedUpdate:
    """Test each row at `gate` sigmas. Rows that are not `accepted` stay out from the start."""
    accepted = ~np.zeros(len(model.variance), np.bool_) if accepted is None else accepted.copy()
    projected, root, tests = _gate(covariance, model.arrays, gate, accepted)
    residual, redundancy, whitened, chi_square, rejected = tests
    return GatedUpdate(
        accepted, residual, redundancy, root, whitened, projected, chi_square, rejected
    )
