"""The kernels for small matrices, against numpy.linalg."""

import numpy as np
import pytest

from planefix.fusion.common import matrices


def covariance(size, seed, spread=3):
    """With sigmas over so many decades."""
    random = np.random.default_rng(seed)
    axes = np.linalg.qr(random.normal(size=(size, size)))[0]
    return axes * 100 ** random.uniform(-spread, 0, size) @ axes.T


@pytest.mark.parametrize("size", [1, 3, 40])
def test_factors_inverses_and_distances(size):
    for seed in range(20):
        matrix, offset = covariance(size, seed), np.random.default_rng(seed).normal(size=size)
        assert matrices.cholesky(matrix) == pytest.approx(np.linalg.cholesky(matrix), abs=1e-11)
        assert matrices.inverse(matrix) @ matrix == pytest.approx(np.eye(size), abs=1e-8)
        square = offset @ np.linalg.solve(matrix, offset)
        assert matrices.mahalanobis2(offset, matrix) == pytest.approx(square)
        assert matrices.log_determinant(matrix) == pytest.approx(np.linalg.slogdet(matrix)[1])


@pytest.mark.parametrize("value", [0.0, -1.0, np.nan])
def test_a_matrix_that_is_not_positive_definite_is_refused(value):
    with pytest.raises(np.linalg.LinAlgError):
        matrices.whitener(np.diag([1.0, value, 1.0]))


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_eigenvalues_fall_and_rebuild_the_matrix_at_any_scale(scale):
    special = [np.zeros((3, 3)), np.eye(3), np.ones((3, 3)), np.ones((3, 3)) - np.eye(3)]
    for matrix in special + [covariance(3, k) - covariance(3, 99 + k) for k in range(200)]:
        values, axes = matrices.eigen(scale * matrix)
        assert values / scale == pytest.approx(np.linalg.eigvalsh(matrix)[::-1], abs=1e-13)
        assert axes @ axes.T == pytest.approx(np.eye(3), abs=1e-13)
        assert matrices.from_eigen(values, axes) / scale == pytest.approx(matrix, abs=1e-13)


def test_a_congruence_uses_the_leading_block():
    matrix, rows = covariance(9, 0), np.random.default_rng(0).normal(size=(4, 6))
    rows[:, 2] = 0
    assert matrices.congruence(rows, matrix) == pytest.approx(rows @ matrix[:6, :6] @ rows.T)
