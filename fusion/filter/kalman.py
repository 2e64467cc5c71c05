"""The Kalman filter. It alone writes its state and covariance; others name a block of states and
ask for an operation on it.
"""

import heapq

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import kernel, vector_kernel
from planefix.fusion.common.matrices import congruence
from planefix.fusion.filter.innovations import GatedUpdate, MeasurementModel, gate_innovations
from planefix.fusion.filter.states import CORE

Block = slice | Array  # of states

_GROWTH = 8  # slots added at a time, since growing copies the covariance


@vector_kernel
def _transform(
    covariance: Array, targets: Array, sources: Array, rows: Array, noise: Array
) -> None:
    """P = F P F' + Q. F is the identity but for its `rows`, which give the first of the states
    `targets` from the first of `sources`. Q is `noise`, at the first of `targets`.
    """
    moving, driving, size = rows.shape[0], rows.shape[1], len(covariance)
    cross = np.zeros((moving, size))
    for i in range(moving):
        for k in range(driving):
            weight, source = rows[i, k], sources[k]
            for j in range(size if weight else 0):
                cross[i, j] += weight * covariance[source, j]
    for j in range(size):
        for i in range(moving):
            covariance[targets[i], j] = covariance[j, targets[i]] = cross[i, j]
    for i in range(moving):
        for j in range(i + 1):
            total = 0.0
            for k in range(driving):
                total += cross[i, sources[k]] * rows[j, k]
            covariance[targets[i], targets[j]] = covariance[targets[j], targets[i]] = total
    _add_block(covariance, targets, noise)


@vector_kernel
def _gauss_markov(covariance: Array, decay: Array, added: Array) -> None:
    """P = D P D + Q, with D = diag(`decay`) and Q = diag(`added`)."""
    for i in range(len(decay)):
        factor = decay[i]
        for j in range(len(decay) if covariance[i, i] else 0):
            covariance[i, j] *= factor * decay[j]
        covariance[i, i] += added[i]


@vector_kernel
def _add_linear(covariance: Array, slots: Array, first: int, jacobian: Array) -> None:
    """P = F P F', where F adds `jacobian` times the states from `first` on to those at `slots`."""
    for i in range(len(slots)):
        for k in range(jacobian.shape[1]):
            target, weight = slots[i], jacobian[i, k]
            for j in range(len(covariance)):
                covariance[target, j] += weight * covariance[first + k, j]
    for row in range(len(covariance)):
        for k in range(jacobian.shape[1]):
            source = covariance[row, first + k]
            for i in range(len(slots) if source else 0):
                covariance[row, slots[i]] += jacobian[i, k] * source


@vector_kernel
def _measurement_update(state: Array, covariance: Array, cross: Array, whitened: Array) -> None:
    """x += G' `whitened` and P -= G' G, for G = `cross` (m, n).

    The lower triangle is updated in place for two states and four rows of G at a time, which is
    twice as fast as a matrix product. Unused slots are skipped.
    """
    count, size = cross.shape
    rows = np.zeros((count + 3, size))
    for k in range(count):
        for j in range(size):
            rows[k, j] = cross[k, j]
            state[j] += whitened[k] * cross[k, j]
        covariance[0, 0] -= cross[k, 0] * cross[k, 0] * (size % 2)  # the state that has no pair
    for i in range(size % 2, size, 2):
        first, second = covariance[i], covariance[i + 1]
        for k in range(0, count if first[i] or second[i + 1] else 0, 4):
            a, b, c, d = rows[k], rows[k + 1], rows[k + 2], rows[k + 3]
            a1, b1, c1, d1 = a[i], b[i], c[i], d[i]
            a2, b2, c2, d2 = a[i + 1], b[i + 1], c[i + 1], d[i + 1]
            for j in range(min((i + 9) // 8 * 8, size)):  # whole vectors, past the diagonal
                w, x, y, z = a[j], b[j], c[j], d[j]
                first[j] -= a1 * w + b1 * x + c1 * y + d1 * z
                second[j] -= a2 * w + b2 * x + c2 * y + d2 * z
    for i in range(size):
        for j in range(i if covariance[i, i] else 0):
            covariance[j, i] = covariance[i, j]


@kernel
def _clear(covariance: Array, slots: Array, variance: float) -> None:
    for slot in slots:
        for j in range(covariance.shape[0]):
            covariance[slot, j] = covariance[j, slot] = 0.0
        covariance[slot, slot] = variance


@kernel
def _add_block(covariance: Array, slots: Array, block: Array) -> None:
    for i in range(len(block)):
        for j in range(len(block)):
            covariance[slots[i], slots[j]] += block[i, j]


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


class Kalman:
    """`state` (n,) and `covariance` (n, n) are read-only views, and are replaced when n grows."""

    def __init__(self) -> None:
        self._free: list[int] = []
        self._store(np.zeros(CORE), np.zeros((CORE, CORE)))

    def __deepcopy__(self, memo: object) -> "Kalman":
        twin = Kalman()
        twin._store(self._state.copy(), self._covariance.copy())
        twin._free = self._free.copy()
        return twin

    def _store(self, state: Array, covariance: Array) -> None:
        self._state, self._covariance, self._slots = state, covariance, np.arange(len(state))
        self.state, self.covariance = _read_only(state), _read_only(covariance)
        self._variances = covariance.diagonal()

    def core(self) -> Array:
        """A copy of the core states, (CORE,)."""
        return self._state[:CORE].copy()

    def variance(self, states: slice) -> float:
        """The trace of this block's covariance."""
        return float(sum(self._variances[states].tolist()))

    def covariance_of(self, jacobian: Array) -> Array:
        """H P H' for an H (m, CORE)."""
        return congruence(jacobian, self._covariance)

    def add(self, count: int) -> list[int]:
        """Allocate slots for new states. They are zero in the state and the covariance."""
        if count > len(self._free):
            size, extra = len(self._state), -((len(self._free) - count) // _GROWTH) * _GROWTH
            state, covariance = np.zeros(size + extra), np.zeros((size + extra, size + extra))
            state[:size], covariance[:size, :size] = self._state, self._covariance
            self._store(state, covariance)
            self._free += range(size, size + extra)
        return [heapq.heappop(self._free) for _ in range(count)]

    def drop(self, slots: list[int]) -> None:
        """Marginalise these states out, and free their slots."""
        self.initialise(np.array(slots, np.int64), 0.0, 0.0)
        for slot in slots:
            heapq.heappush(self._free, slot)

    def set_state(self, states: Block, values: Array | float) -> None:
        """Overwrite these estimates and leave the covariance, as in an error-state reset."""
        self._state[states] = values

    def initialise(self, states: Block, values: Array | float, prior: Array | float) -> None:
        """Restart these states, uncorrelated with the rest. `prior` is a covariance, or one
        variance for each.
        """
        slots = self._slots[states]
        self._state[slots] = values
        _clear(self._covariance, slots, 0.0 if isinstance(prior, np.ndarray) else float(prior))
        if isinstance(prior, np.ndarray):
            _add_block(self._covariance, slots, prior)

    def augment(
        self, states: Block, values: Array | float, sources: Block, jacobian: Array, noise: Array
    ) -> None:
        """State augmentation: the errors of `states` become `jacobian` times those of `sources`,
        plus `noise`. The two blocks may be the same, which propagates it.
        """
        self._state[states], slots = values, self._slots
        _transform(self._covariance, slots[states], slots[sources], jacobian.copy(), noise)

    def add_linear(self, slots: Array, sources: slice, jacobian: Array) -> None:
        """x[slots] += `jacobian` x[sources], with the covariance transformed to match."""
        self._state[slots] += jacobian.dot(self._state[sources])
        self.transform_errors(slots, sources, jacobian)

    def transform_errors(self, slots: Array, sources: slice, jacobian: Array) -> None:
        """As `add_linear`, for the covariance alone, as in an error-state reset."""
        _add_linear(self._covariance, slots, sources.start, jacobian)

    def propagate(self, values: Array, rows: Array, noise: Array) -> None:
        """The time update of the leading states, given their new values, their rows of F, and Q."""
        self._state[: len(values)] = values
        _transform(self._covariance, self._slots, self._slots, rows, noise)

    def gauss_markov(self, decay: Array, added: Array) -> None:
        """A first-order Gauss-Markov step of all states: x = `decay` x + w, with var(w) = `added`.
        Both are (n,).
        """
        self._state *= decay
        _gauss_markov(self._covariance, decay, added)

    def inflate(self, states: Block, noise: Array) -> None:
        """Add the process noise `noise` (k, k) to this block's covariance."""
        _add_block(self._covariance, self._slots[states], noise)

    def gate(
        self, model: MeasurementModel, gate: float, accepted: Array | None = None
    ) -> GatedUpdate:
        """Test the rows at `gate` sigmas, against the prediction and each other. Nothing is
        changed.
        """
        return gate_innovations(self._covariance, model, gate, accepted)

    def gate_after_jump(
        self, model: MeasurementModel, gate: float, states: slice, sigma: float
    ) -> GatedUpdate:
        """As `gate`, under the hypothesis that `states` have jumped by an amount of this `sigma`."""
        covariance = self._covariance.copy()
        np.einsum("ii->i", covariance)[states] += sigma**2
        return gate_innovations(covariance, model, gate)

    def apply(self, gated: GatedUpdate) -> None:
        """The measurement update with the accepted rows."""
        _measurement_update(self._state, self._covariance, gated.cross, gated.whitened)

    def update(self, model: MeasurementModel, gate: float = np.inf) -> GatedUpdate:
        """Gate, then apply."""
        gated = self.gate(model, gate)
        self.apply(gated)
        return gated
