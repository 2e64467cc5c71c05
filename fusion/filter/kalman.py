"""The Kalman filter, which alone writes its state and covariance.

Each change is one of two steps, a `Transition` or a measurement update, and followers are told of
every one. That is all that a smoother, or a second filter, needs.
"""

import heapq
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dgemm

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import kernel, vector_kernel
from planefix.fusion.filter.innovations import Rows, Screened, screen
from planefix.fusion.filter.states import CORE

Block = slice | Array  # of states

_GROWTH = 8  # slots added at a time, since growing copies the covariance
_NO_STATES = np.empty(0, np.int64)


@dataclass(frozen=True, slots=True)
class Transition:
    """The errors of `states` became `jacobian` times those of `sources`, plus new noise."""

    states: Array
    sources: Array
    jacobian: Array
    noise: Array


Follower = Callable[[Transition | Screened], object]


@vector_kernel
def _transform(covariance: Array, rows: Array, noise: Array) -> None:
    """P = F P F' + Q, for an F that is the identity but for its first rows."""
    moving, driving, size = rows.shape[0], rows.shape[1], covariance.shape[0]
    top = np.zeros((moving, size))
    for i in range(moving):
        for k in range(driving):
            weight, source, target = rows[i, k], covariance[k], top[i]
            for j in range(size):
                target[j] += weight * source[j]
    for i in range(moving):
        for j in range(moving, size):
            covariance[i, j] = covariance[j, i] = top[i, j]
        for j in range(i + 1):
            total = 0.0
            for k in range(driving):
                total += top[i, k] * rows[j, k]
            covariance[i, j] = covariance[j, i] = total
    for i in range(len(noise)):
        for j in range(len(noise)):
            covariance[i, j] += noise[i, j]


@vector_kernel
def _fade(covariance: Array, keep: Array, added: Array) -> None:
    for i in range(len(keep)):
        row, factor = covariance[i], keep[i]
        for j in range(len(keep)):
            row[j] *= factor * keep[j]
        row[i] += added[i]


@vector_kernel
def _couple(covariance: Array, slots: Array, first: int, jacobian: Array) -> None:
    for i in range(len(slots)):
        for k in range(jacobian.shape[1]):
            target, source, weight = covariance[slots[i]], covariance[first + k], jacobian[i, k]
            for j in range(len(target)):
                target[j] += weight * source[j]
    for row in covariance:
        for i in range(len(slots)):
            for k in range(jacobian.shape[1]):
                row[slots[i]] += jacobian[i, k] * row[first + k]


@kernel
def _clear(covariance: Array, slots: Array, variance: float) -> None:
    for slot in slots:
        for j in range(covariance.shape[0]):
            covariance[slot, j] = covariance[j, slot] = 0.0
        covariance[slot, slot] = variance


@kernel
def _add_block(covariance: Array, slots: Array, block: Array) -> None:
    for i in range(len(slots)):
        for j in range(len(slots)):
            covariance[slots[i], slots[j]] += block[i, j]


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


class Kalman:
    """`state` and `covariance` are read-only views, and are replaced when the filter grows."""

    def __init__(self) -> None:
        self._free: list[int] = []
        self.followers: list[Follower] = []
        self._hold(np.zeros(CORE), np.zeros((CORE, CORE)))

    def __deepcopy__(self, memo: object) -> "Kalman":
        twin = Kalman()
        twin._hold(self._state.copy(), self._covariance.copy())
        twin._free = self._free.copy()
        return twin

    def _hold(self, state: Array, covariance: Array) -> None:
        self._state, self._covariance, self._slots = state, covariance, np.arange(len(state))
        self.state, self.covariance = _read_only(state), _read_only(covariance)

    def _tell(self, states: Block, sources: Block, jacobian: Array, noise: Array) -> None:
        for follower in self.followers:
            follower(Transition(self._slots[states], self._slots[sources], jacobian, noise))

    def core(self) -> Array:
        return self._state[:CORE].copy()

    def variance(self, states: slice) -> float:
        return float(sum(self._covariance.diagonal()[states].tolist()))

    def add(self, count: int) -> list[int]:
        """Slots that are zero in the state and the covariance."""
        if count > len(self._free):
            size, extra = len(self._state), -((len(self._free) - count) // _GROWTH) * _GROWTH
            self._hold(np.pad(self._state, (0, extra)), np.pad(self._covariance, (0, extra)))
            self._free += range(size, size + extra)
        return [heapq.heappop(self._free) for _ in range(count)]

    def drop(self, slots: list[int]) -> None:
        self.restart(np.array(slots, np.int64), 0.0, 0.0)
        for slot in slots:
            heapq.heappush(self._free, slot)

    def move(self, states: Block, values: Array | float) -> None:
        """Change the point about which the errors are reckoned, and not the errors."""
        self._state[states] = values

    def restart(self, states: Block, values: Array | float, prior: Array | float) -> None:
        """Forget these states. `prior` is their new covariance, or one variance for each."""
        slots, whole = self._slots[states], isinstance(prior, np.ndarray)
        self._state[slots] = values
        _clear(self._covariance, slots, 0.0 if whole else float(prior))
        if isinstance(prior, np.ndarray):
            _add_block(self._covariance, slots, prior)
        if self.followers:
            noise = self._covariance[slots[:, None], slots]
            self._tell(slots, _NO_STATES, np.empty((len(slots), 0)), noise)

    def derive(
        self, states: Block, values: Array | float, sources: Block, jacobian: Array, noise: Array
    ) -> None:
        """Restart these states with errors that come from those of `sources`."""
        covariance, slots = self._covariance, self._slots[states]
        cross = jacobian @ covariance[sources]
        cross[:, states] = cross[:, sources] @ jacobian.T + noise
        self._state[states], covariance[states], covariance[:, states] = values, cross, cross.T
        self._tell(slots, sources, jacobian, noise)

    def couple(self, slots: Array, sources: slice, jacobian: Array) -> None:
        """Add to these states a multiple of others."""
        self._state[slots] += jacobian @ self._state[sources]
        _couple(self._covariance, slots, sources.start, jacobian)
        if self.followers:
            whole, none = np.hstack([np.eye(len(slots)), jacobian]), np.zeros((len(slots),) * 2)
            self._tell(slots, np.r_[slots, sources], whole, none)

    def propagate(self, values: Array, rows: Array, noise: Array) -> None:
        """A step of the first states: their new values, their rows of the transition, its noise."""
        self._state[: len(values)] = values
        _transform(self._covariance, rows, noise)
        if self.followers:
            size = max(rows.shape[1], len(noise))
            jacobian = np.eye(size)
            jacobian[: len(rows), : rows.shape[1]] = rows
            self._tell(slice(size), slice(size), jacobian, np.pad(noise, (0, size - len(noise))))

    def fade(self, keep: Array, added: Array) -> None:
        """Multiply every state by its `keep`, and add to its variance."""
        self._state *= keep
        _fade(self._covariance, keep, added)
        if self.followers:
            slots = np.flatnonzero((keep != 1) | (added != 0))
            self._tell(slots, slots, np.diag(keep[slots]), np.diag(added[slots]))

    def inflate(self, states: Block, noise: Array) -> None:
        _add_block(self._covariance, self._slots[states], noise)
        if self.followers:
            self._tell(states, states, np.eye(len(noise)), noise)

    def screen(self, rows: Rows, gate: float, accepted: Array | None = None) -> Screened:
        """Test the rows against the prediction and each other. The state is left as it is."""
        return screen(self._covariance, rows, gate, accepted)

    def screen_loosely(self, rows: Rows, gate: float, states: slice, sigma: float) -> Screened:
        """The same, as if these states might have jumped."""
        covariance = self._covariance.copy()
        np.einsum("ii->i", covariance)[states] += sigma**2
        return screen(covariance, rows, gate)

    def apply(self, screened: Screened) -> None:
        cross = screened.cross
        if len(cross):
            self._state += screened.whitened @ cross
            dgemm(-1.0, cross.T, cross.T, 1.0, self._covariance.T, 0, 1, 1)
            for follower in self.followers:
                follower(screened)

    def update(self, rows: Rows, gate: float = np.inf) -> Screened:
        screened = self.screen(rows, gate)
        self.apply(screened)
        return screened
