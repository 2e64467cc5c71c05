"""The Kalman filter's state and covariance. Other code names a block of states and asks for an
operation on it.
"""

import heapq

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.matrices import congruence
from planefix.fusion.filter import kalman_equations as equations
from planefix.fusion.filter.innovations import (
    GatedUpdate,
    MeasurementModel,
    gate_after_jump,
    gate_all,
    gate_innovations,
)
from planefix.fusion.filter.states import CORE

Block = slice | Array  # of states

_GROWTH = 8  # slots added at a time, since growing copies the covariance


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


class Kalman:
    """`state` (n,) and `covariance` (n, n) are read-only views, and are replaced when n grows.

    `arrays` are the same two, for a kernel that updates the filter.
    """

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
        self.arrays, self._variances = (state, covariance), covariance.diagonal()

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
        equations.clear(
            self._covariance, slots, 0.0 if isinstance(prior, np.ndarray) else float(prior)
        )
        if isinstance(prior, np.ndarray):
            equations.add_block(self._covariance, slots, prior)

    def augment(
        self, states: Block, values: Array | float, sources: Block, jacobian: Array, noise: Array
    ) -> None:
        """State augmentation: the errors of `states` become `jacobian` times those of `sources`,
        plus `noise`. The two blocks may be the same, which propagates it.
        """
        self._state[states], slots = values, self._slots
        equations.transform(self._covariance, slots[states], slots[sources], jacobian.copy(), noise)

    def propagate(self, values: Array, rows: Array, noise: Array) -> None:
        """The time update of the leading states, given their new values, their rows of F, and Q."""
        self._state[: len(values)] = values
        equations.transform(self._covariance, self._slots, self._slots, rows, noise)

    def gauss_markov(self, decay: Array, added: Array) -> None:
        """A first-order Gauss-Markov step of all states: x = `decay` x + w, with var(w) = `added`.
        Both are (n,).
        """
        equations.gauss_markov(self._state, self._covariance, decay, added)

    def inflate(self, states: Block, noise: Array) -> None:
        """Add the process noise `noise` (k, k) to this block's covariance."""
        equations.add_block(self._covariance, self._slots[states], noise)

    def gate(
        self, model: MeasurementModel, gate: float, accepted: Array | None = None
    ) -> GatedUpdate:
        """Test the rows at `gate` sigmas, against the prediction and each other. Nothing is
        changed.
        """
        if accepted is None:
            return gate_all(self._covariance, model, gate)
        return gate_innovations(self._covariance, model, gate, accepted)

    def gate_after_jump(
        self, model: MeasurementModel, gate: float, states: slice, sigma: float
    ) -> GatedUpdate:
        """As `gate`, under the hypothesis that three `states` have jumped by this `sigma`."""
        return gate_after_jump(self._covariance, model, gate, states.start, sigma)

    def apply(self, gated: GatedUpdate) -> None:
        """The measurement update with the accepted rows."""
        equations.measurement_update(self._state, self._covariance, gated.cross, gated.whitened)

    def update(self, model: MeasurementModel, gate: float = np.inf) -> GatedUpdate:
        """Gate, then apply."""
        gated = self.gate(model, gate)
        self.apply(gated)
        return gated
