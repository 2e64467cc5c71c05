"""Matrices of 3 by 3 as rows of floats. At this size and rate, numpy's overhead is most of its cost."""

from collections.abc import Sequence

from .transforms import Vector, plus

Matrix = Sequence[Vector]


def diagonal(x: float, y: float, z: float) -> Matrix:
    return (x, 0.0, 0.0), (0.0, y, 0.0), (0.0, 0.0, z)


ZERO = diagonal(0.0, 0.0, 0.0)


def skew(v: Vector) -> Matrix:
    return (0.0, -v[2], v[1]), (v[2], 0.0, -v[0]), (-v[1], v[0], 0.0)


def transposed(a: Matrix) -> Matrix:
    return tuple(zip(*a, strict=True))


def summed(a: Matrix, b: Matrix) -> Matrix:
    return plus(a[0], b[0]), plus(a[1], b[1]), plus(a[2], b[2])


def applied(m: Matrix, v: Vector) -> Vector:
    """M v"""
    ((a, b, c), (d, e, f), (g, h, i)), (x, y, z) = m, v
    return a * x + b * y + c * z, d * x + e * y + f * z, g * x + h * y + i * z


def times_transposed(a: Matrix, b: Matrix) -> Matrix:
    """A B'"""
    return applied(b, a[0]), applied(b, a[1]), applied(b, a[2])


def propagated(jacobian: Matrix, covariance: Matrix) -> Matrix:
    """J P J'"""
    return times_transposed(times_transposed(jacobian, covariance), jacobian)


def row_major(m: Matrix) -> Sequence[float]:
    return *m[0], *m[1], *m[2]


def joint(upper: Matrix, lower: Matrix, across: Matrix = ZERO) -> Sequence[float]:
    """A symmetric 6 by 6, row by row, from its blocks. `across` is the upper right one."""
    (a, b, c), (d, e, f), (g, h, i), (j, k, m) = upper, across, transposed(across), lower
    return *a, *d, *b, *e, *c, *f, *g, *j, *h, *k, *i, *m
