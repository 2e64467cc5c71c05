"""The Kalman filter's equations. They change its state (n,) and covariance (n, n) in place.

Kernels call them directly, and other code through `Kalman`.
"""

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import kernel, shared, vector_kernel


@vector_kernel
def transform(covariance: Array, targets: Array, sources: Array, rows: Array, noise: Array) -> None:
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
    add_block(covariance, targets, noise)


@vector_kernel
def gauss_markov(state: Array, covariance: Array, decay: Array, added: Array) -> None:
    """x = D x and P = D P D + Q, with D = diag(`decay`) and Q = diag(`added`)."""
    for i in range(len(decay)):
        factor = decay[i]
        state[i] *= factor
        for j in range(len(decay) if covariance[i, i] else 0):
            covariance[i, j] *= factor * decay[j]
        covariance[i, i] += added[i]


@shared
def add_linear(covariance: Array, slots: Array, first: int, jacobian: Array) -> None:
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
def measurement_update(state: Array, covariance: Array, cross: Array, whitened: Array) -> None:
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
def clear(covariance: Array, slots: Array, variance: float) -> None:
    """Give these states this variance, and no correlation."""
    for slot in slots:
        for j in range(covariance.shape[0]):
            covariance[slot, j] = covariance[j, slot] = 0.0
        covariance[slot, slot] = variance


@kernel
def add_block(covariance: Array, slots: Array, block: Array) -> None:
    """Add `block` (k, k) to the covariance of the first k of these states."""
    for i in range(len(block)):
        for j in range(len(block)):
            covariance[slots[i], slots[j]] += block[i, j]


@shared
def inflate_axes(covariance: Array, first: int, variance: float) -> None:
    """Add `variance` to each of the three states from `first` on."""
    for slot in range(first, first + 3):
        covariance[slot, slot] += variance


@shared
def slots_from(first: int, count: int) -> Array:
    """As `np.arange`, which is slow to compile."""
    slots = np.zeros(count, np.int64)
    for k in range(count):
        slots[k] = first + k
    return slots
