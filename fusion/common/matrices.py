"""Linear algebra on small matrices, for kernels and for the Python that runs at every epoch.

On a 3 by 3 matrix, numpy.linalg spends most of its time on checks. The arguments here must be
writable and in C order, since another layout would be compiled on its first use.
"""

import math

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import kernel, shared, vector_kernel

_ROTATIONS = 18  # six sweeps of the Jacobi method, which converges quadratically
_NEGLIGIBLE = 1e-14  # of its diagonal elements: an off-diagonal one that counts as zero


def trace(matrix: Array) -> float:
    """Of a (3, 3) matrix."""
    (a, _, _), (_, b, _), (_, _, c) = matrix.tolist()
    return float(a + b + c)


@vector_kernel
def cholesky(matrix: Array) -> Array:
    """The lower triangular L with L L' = `matrix`."""
    size = len(matrix)
    lower = np.zeros((size, size))
    for j in range(size):
        for i in range(j, size):
            total = matrix[i, j]
            for k in range(j):
                total -= lower[i, k] * lower[j, k]
            if i == j and not total > 0:
                raise np.linalg.LinAlgError("a covariance is not positive definite")
            lower[i, j] = math.sqrt(total) if i == j else total / lower[j, j]
    return lower


@vector_kernel
def whitener(covariance: Array) -> Array:
    """The inverse A of the Cholesky factor. A'A is the inverse covariance, and A x has unit variance."""
    size, lower = len(covariance), cholesky(covariance)
    out = np.zeros((size, size))
    for i in range(size):
        out[i, i] = 1 / lower[i, i]
        for k in range(i):
            factor = lower[i, k] * out[i, i]
            for j in range(k + 1):
                out[i, j] -= factor * out[k, j]
    return out


def inverse(covariance: Array) -> Array:
    root = whitener(covariance)
    return np.asarray(root.T.dot(root))


def mahalanobis2(offset: Array, covariance: Array) -> float:
    """x' P^-1 x."""
    whitened = whitener(covariance).dot(offset)
    return float(whitened.dot(whitened))


def log_determinant(covariance: Array) -> float:
    return 2 * sum(map(math.log, cholesky(covariance).diagonal().tolist()))


@vector_kernel
def congruence(jacobian: Array, covariance: Array) -> Array:
    """H P H' for an H (m, k). P may be larger than (k, k), and its leading block is then used."""
    count, size = jacobian.shape
    out = np.zeros((count, count))
    for i in range(count):
        for k in range(size):
            for j in range(i + 1 if jacobian[i, k] else 0):
                total = 0.0
                for m in range(size):
                    total += covariance[k, m] * jacobian[j, m]
                out[i, j] = out[j, i] = out[i, j] + jacobian[i, k] * total
    return out


@shared
def diagonalise(axes: Array, diagonal: Array, off: Array) -> None:
    """The Jacobi method for a symmetric (3, 3) matrix, whose `off`[k] couples the axes other than k.

    `diagonal` becomes the eigenvalues in falling order, and the rows of `axes` their vectors.
    """
    for i in range(3):
        for j in range(3):
            axes[i, j] = 1.0 if i == j else 0.0
    for step in range(_ROTATIONS):
        r = step % 3
        p, q = (r + 1) % 3, (r + 2) % 3
        if abs(off[r]) <= _NEGLIGIBLE * (abs(diagonal[p]) + abs(diagonal[q])):
            continue
        theta = (diagonal[q] - diagonal[p]) / (2 * off[r])
        t = math.copysign(1.0, theta) / (abs(theta) + math.sqrt(theta * theta + 1))
        cosine = 1 / math.sqrt(t * t + 1)
        sine = t * cosine
        diagonal[p], diagonal[q], off[r] = diagonal[p] - t * off[r], diagonal[q] + t * off[r], 0.0
        off[q], off[p] = cosine * off[q] - sine * off[p], sine * off[q] + cosine * off[p]
        for j in range(3):
            a, b = axes[p, j], axes[q, j]
            axes[p, j], axes[q, j] = cosine * a - sine * b, sine * a + cosine * b
    for step in range(3):
        p = step % 2
        if diagonal[p] < diagonal[p + 1]:
            diagonal[p], diagonal[p + 1] = diagonal[p + 1], diagonal[p]
            for j in range(3):
                axes[p, j], axes[p + 1, j] = axes[p + 1, j], axes[p, j]


@kernel
def eigen(matrix: Array) -> tuple[Array, Array]:
    """A symmetric (3, 3) matrix's eigenvalues in falling order, and its eigenvectors as rows."""
    axes, diagonal, off = np.zeros((3, 3)), np.zeros(3), np.zeros(3)
    for k in range(3):
        diagonal[k], off[k] = matrix[k, k], matrix[(k + 1) % 3, (k + 2) % 3]
    diagonalise(axes, diagonal, off)
    return diagonal, axes


@kernel
def from_eigen(values: Array, axes: Array) -> Array:
    """The sum of each value times the outer product of its row of `axes` (k, 3)."""
    out = np.zeros((3, 3))
    for k in range(len(values)):
        for i in range(3):
            for j in range(3):
                out[i, j] += values[k] * axes[k, i] * axes[k, j]
    return out
