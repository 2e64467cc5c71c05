"""The Kalman filter: a fixed core of states, and slots that signals and planes borrow."""

import heapq
from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dgemm, dtrsm
from scipy.linalg.lapack import dpotrf, dtrtri

from fusion.arrays import Array
from fusion.jit import kernel, vector_kernel

POSITION = slice(0, 3)  # ECEF: the IMU, or the antenna while there is no attitude
VELOCITY = slice(3, 6)
ATTITUDE = slice(6, 9)  # true = rotation(error) @ estimate, in ECEF
ACCEL_BIAS = slice(9, 12)
GYRO_BIAS = slice(12, 15)
ACCEL_SCALE = slice(15, 18)
GYRO_SCALE = slice(18, 21)
IMU_DELAY = 21  # seconds by which the IMU's stamps are late
AXLE = slice(22, 24)  # pitch and yaw of the direction of travel in the body
LIDAR_ANGLES = slice(24, 27)  # true = rotation(angles) @ configured, in the body
LIDAR_DELAY = 27
PREVIOUS = slice(28, 31)  # the position at the previous epoch, for the particle filter
CORE = 31
MOTION = slice(0, 6)
IMU_ERRORS = slice(9, 22)

_GROWTH = 8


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


@kernel
def clear_state(covariance: Array, slot: int, variance: float) -> None:
    for j in range(covariance.shape[0]):
        covariance[slot, j] = covariance[j, slot] = 0.0
    covariance[slot, slot] = variance


def _whitener(square: Array, rows: Rows, accepted: Array) -> Array:
    """A such that A'A is the weight of the accepted rows, with the clocks eliminated."""
    operator, reduced = _difference(square, rows.variance, rows.clock, accepted)
    if not len(reduced):
        return operator
    factor, failed = dpotrf(reduced.T, lower=1, overwrite_a=1)
    if failed:
        raise np.linalg.LinAlgError("the innovation covariance is not positive definite")
    if len(reduced) > 64:
        return np.asarray(dtrsm(1.0, factor, operator.T, 1, 1, 1, overwrite_b=1).T)
    return np.asarray(dtrtri(factor, lower=1, overwrite_c=1)[0] @ operator)


class Kalman:
    def __init__(self) -> None:
        self.state: Array = np.zeros(CORE)
        self.covariance: Array = np.zeros((CORE, CORE))
        self._free: list[int] = []

    def allocate(self, count: int) -> list[int]:
        """Slots that are zero in the state and the covariance."""
        if count > len(self._free):
            size, extra = len(self.state), -((len(self._free) - count) // _GROWTH) * _GROWTH
            self.state = np.pad(self.state, (0, extra))
            self.covariance = np.pad(self.covariance, (0, extra))
            self._free += range(size, size + extra)
        return [heapq.heappop(self._free) for _ in range(count)]

    def release(self, slots: list[int]) -> None:
        for slot in slots:
            self.state[slot] = 0.0
            clear_state(self.covariance, slot, 0.0)
            heapq.heappush(self._free, slot)

    def restart(self, states: slice, values: Array | float, covariance: Array) -> None:
        """Forget these states and give them a new prior."""
        self.state[states] = values
        self.covariance[states] = 0.0
        self.covariance[:, states] = 0.0
        self.covariance[states, states] = covariance

    def variance(self, states: slice) -> float:
        return float(sum(self.covariance.diagonal()[states].tolist()))

    def project(self, rows: Rows) -> tuple[Array, Array]:
        return _project(self.covariance, rows.core, rows.slots, rows.weights)

    def screen(self, rows: Rows, gate: float, accepted: Array | None = None) -> Screened:
        """Test the rows against the prediction and each other. The state is left as it is."""
        accepted = np.ones(len(rows.variance), np.bool_) if accepted is None else accepted.copy()
        cross, square = self.project(rows)
        whitener = _whitener(square, rows, accepted)
        residual, redundancy, rejected = _snoop(
            whitener.T @ whitener, rows.innovation, rows.variance, gate, accepted
        )
        if rejected:
            whitener = _whitener(square, rows, accepted)
        return Screened(
            accepted, residual, redundancy, whitener, whitener @ rows.innovation, whitener @ cross
        )

    def apply(self, screened: Screened) -> None:
        cross = screened.cross
        if len(cross):
            self.state += screened.whitened @ cross
            dgemm(-1.0, cross.T, cross.T, 1.0, self.covariance.T, 0, 1, 1)

    def update(self, rows: Rows, gate: float = np.inf) -> Screened:
        screened = self.screen(rows, gate)
        self.apply(screened)
        return screened
