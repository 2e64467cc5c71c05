import numpy as np
import pytest

from planefix.fusion.filter.innovations import cross_of, empty_model
from planefix.fusion.filter.kalman import Kalman
from planefix.fusion.filter.kalman_equations import add_linear
from planefix.fusion.filter.states import CORE


def problem(count):
    random, kalman = np.random.default_rng(count), Kalman()
    kalman.add(9)
    root = random.normal(size=kalman.covariance.shape)
    kalman.initialise(slice(None), 0.0, root @ root.T * 1e-4)
    rows = empty_model(count, 1)
    rows.core[:, :6], rows.slots[:, 0] = (
        random.normal(size=(count, 6)),
        CORE + random.integers(9, size=count),
    )
    rows.weights[:], rows.variance[:], rows.nuisance[:] = 1.0, 0.01, np.arange(count) % 3 - 1
    rows.innovation[:] = random.normal(0, 0.1, count) + 1000.0 * (rows.nuisance + 1)
    return kalman, rows


@pytest.mark.parametrize("count", [12, 90])
def test_the_update_equals_the_textbook_one_on_double_differences(count):
    kalman, rows = problem(count)
    jacobian = np.zeros((count, len(kalman.state)))
    jacobian[:, :CORE], jacobian[np.arange(count), rows.slots[:, 0]] = rows.core, 1.0
    eye = np.eye(count)
    difference = np.array(
        [eye[i] - (i % 3 > 0) * eye[i % 3] for i in range(count) if i not in (1, 2)]
    )
    h, prior = difference @ jacobian, kalman.covariance.copy()
    gain = prior @ h.T @ np.linalg.inv(h @ prior @ h.T + 0.01 * difference @ difference.T)
    kalman.update(rows)
    np.testing.assert_allclose(kalman.state, gain @ difference @ rows.innovation, atol=1e-9)
    np.testing.assert_allclose(kalman.covariance, prior - gain @ h @ prior, atol=1e-12)


@pytest.mark.parametrize("bad", [[0], [1], [4, 5, 20]])
def test_the_gate_finds_outliers_even_in_a_reference_row(bad):
    kalman, rows = problem(30)
    rows.innovation[bad] += 3.0
    gated = kalman.gate(rows, 4.0)
    assert np.flatnonzero(~gated.accepted).tolist() == bad
    assert np.all(gated.residual[bad] > 2)
    assert not kalman.state.any()


def test_released_slots_come_back_clean():
    kalman, rows = problem(12)
    kalman.update(rows)
    kalman.drop([CORE + 2])
    assert kalman.add(1) == [CORE + 2]
    assert not kalman.covariance[CORE + 2].any()
    assert kalman.state[CORE + 2] == 0


def test_each_operation_equals_its_matrix_form():
    kalman, _ = problem(12)
    size, random = len(kalman.state), np.random.default_rng(1)
    slots, jacobian = np.array([CORE + 1, CORE + 4]), random.normal(size=(2, 3))

    def check(operation, transition, noise):
        expected = transition @ kalman.covariance @ transition.T + np.diag(noise)
        operation()
        np.testing.assert_allclose(kalman.covariance, expected, atol=1e-12)

    transition, noise = np.eye(size), np.zeros(size)
    transition[slots, 3:6] = jacobian
    check(lambda: add_linear(kalman.arrays[1], slots, 3, jacobian), transition, noise)
    transition[slots, slots], noise[slots] = 0.0, 0.3
    cloned = slots, 0.0, slice(3, 6), jacobian, 0.3 * np.eye(2)
    check(lambda: kalman.augment(*cloned), transition, noise)
    check(lambda: kalman.inflate(slots, 0.3 * np.eye(2)), np.eye(size), noise)
    decay = random.random(size)
    check(lambda: kalman.gauss_markov(decay, noise), np.diag(decay), noise)
    with pytest.raises(ValueError, match="read-only"):
        kalman.covariance[0, 0] = 0


@pytest.mark.parametrize("count", [1, 2, 7, 8])
def test_an_update_keeps_the_covariance_symmetric_and_unused_slots_zero(count):
    kalman, rows = problem(count)
    rows.nuisance[:], unused = -1, [7, 8, 20, CORE + 15]
    rows.innovation[:] = 0.1
    kalman.drop(unused)
    prior, gated = kalman.covariance.copy(), kalman.update(rows)
    np.testing.assert_allclose(kalman.covariance, prior - gated.cross.T @ gated.cross, atol=1e-15)
    np.testing.assert_allclose(kalman.state, gated.whitened @ gated.cross, atol=1e-15)
    np.testing.assert_allclose(cross_of(gated.whitener, gated.projected), gated.cross, atol=1e-15)
    assert np.array_equal(kalman.covariance, kalman.covariance.T)
    assert not kalman.covariance[unused].any()
