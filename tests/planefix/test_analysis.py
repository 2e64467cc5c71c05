import numpy as np
import pytest

from planefix.analysis import theory
from planefix.analysis.monte_carlo import CANYON_SIGHTS, TABLE_1_NORMALS, run_trials
from planefix.fusion.common.frames import from_rpy, rotation

SEEN, POSITION, ATTITUDE = (
    np.array([12.0, -7, 2]),
    np.array([30.0, 50, -20]),
    from_rpy(0.2, -0.4, 2.0),
)


def numerical(function):
    return np.column_stack([(function(step) - function(-step)) / 2e-5 for step in np.eye(3) * 1e-5])


def test_registering_and_observing_undo_each_other():
    np.testing.assert_allclose(
        theory.observe(theory.register(SEEN, POSITION, ATTITUDE), POSITION, ATTITUDE), SEEN
    )


def test_the_jacobians_by_perturbation():
    c1, c2, c3 = theory.register_jacobians(SEEN, POSITION, ATTITUDE)
    np.testing.assert_allclose(
        c1, numerical(lambda d: theory.register(SEEN, POSITION + d, ATTITUDE)), atol=1e-6
    )
    np.testing.assert_allclose(
        c2, numerical(lambda d: theory.register(SEEN, POSITION, ATTITUDE @ rotation(d))), atol=1e-6
    )
    np.testing.assert_allclose(
        c3, numerical(lambda d: theory.register(SEEN + d, POSITION, ATTITUDE)), atol=1e-6
    )
    foothold = theory.register(SEEN, POSITION, ATTITUDE)
    expected = numerical(lambda d: theory.observe(foothold + d, POSITION, ATTITUDE))
    np.testing.assert_allclose(
        theory.observe_jacobian(foothold, POSITION, ATTITUDE), expected, atol=1e-6
    )


def test_plane_accuracy_against_random_draws():
    random, internal = (
        np.random.default_rng(0),
        theory.internal_covariance(SEEN, 0.02, np.radians(0.005)),
    )
    stored, later = [], []
    for noise in random.multivariate_normal(np.zeros(3), internal, (3000, 2)):
        attitude = ATTITUDE @ rotation(random.normal(0, np.radians(0.05), 3))
        stored.append(
            theory.register(SEEN + noise[0], POSITION + random.normal(0, 0.05, 3), attitude)
        )
        later.append(theory.observe(stored[-1], POSITION, ATTITUDE) + noise[1])
    for draws, covariance in zip(
        (stored, later), theory.plane_covariances(SEEN, POSITION, ATTITUDE, 0.05), strict=True
    ):
        np.testing.assert_allclose(np.std(draws, axis=0), np.sqrt(np.diag(covariance)), rtol=0.06)


@pytest.mark.parametrize("planes", [0, 2, 6])
def test_the_bounds_against_the_real_filter(planes):
    arguments = CANYON_SIGHTS, TABLE_1_NORMALS[:planes], theory.Sigmas(0.5, 0.005, 0.1), 0.19
    bounds, trials = theory.single_epoch_bounds(*arguments), run_trials(*arguments, trials=600)
    np.testing.assert_allclose(
        np.diag(trials.float_position_m2), np.diag(bounds.float_position_m2), rtol=0.2
    )
    assert trials.success_rate == pytest.approx(
        theory.success_rate(bounds.ambiguities_cycles2), abs=0.1
    )
    if trials.success_rate > 0.8:
        np.testing.assert_allclose(
            np.diag(trials.fixed_position_m2), np.diag(bounds.fixed_position_m2), rtol=0.2
        )
