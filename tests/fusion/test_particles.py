import numpy as np
import pytest

from benchmarks import plain_particles as plain
from planefix.fusion.aiding.satellites.ambiguity import particles
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.filter.imu_buffer import ImuBuffer
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.filter.states import POSITION
from planefix.fusion.settings import Settings

RANDOM = np.random.default_rng(0)
OFFSETS = RANDOM.normal(0, 0.1, (3, 5000)).astype(np.float32)
SIGHTS = RANDOM.normal(size=(16, 3))
PER_METRE = SIGHTS / np.linalg.norm(SIGHTS, axis=1)[:, None] / 0.19


def terms_for(true_offset, receiver_cycles):
    return np.c_[
        PER_METRE, (receiver_cycles - PER_METRE @ true_offset) % 1, np.full(16, 3.0)
    ].astype(np.float32)


def test_the_likelihood_kernel_equals_plain_numpy():
    arguments = OFFSETS, terms_for(np.zeros(3), 0.3), np.array([0, 7, 16])
    np.testing.assert_allclose(
        particles.msr_log_likelihood(*arguments), plain.log_likelihood(*arguments), atol=0.01
    )


def test_the_likelihood_peaks_at_the_true_position_whatever_the_receiver_phase():
    for cycles in (0.0, 0.25, 0.5):
        likelihood = particles.msr_log_likelihood(
            OFFSETS, terms_for([0.05, -0.08, 0.03], cycles), np.array([0, 16])
        )
        np.testing.assert_allclose(OFFSETS[:, likelihood.argmax()], [0.05, -0.08, 0.03], atol=0.02)


def test_moving_and_resampling_equal_plain_numpy():
    random = np.random.default_rng(1)
    others = [
        random.normal(size=shape).astype(np.float32)
        for shape in ((3, 5000), (3, 4), (3, 3), (3, 4))
    ]
    ours, theirs = OFFSETS.copy(), OFFSETS.copy()
    np.testing.assert_allclose(
        particles._move(ours, *others), plain.move(theirs, *others), atol=1e-5
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-5)
    weights = random.dirichlet(np.ones(5000)).astype(np.float32)
    np.testing.assert_array_equal(
        particles._resample(OFFSETS, weights, 0.3), plain.resample(OFFSETS, weights, 0.3)
    )


@pytest.mark.parametrize("step_s", [0.2, 1.0])
def test_particles_that_have_collapsed_elsewhere_return_to_the_kalman_filter(step_s):
    navigator = Navigator(Settings(), ImuBuffer(np.eye(3)), SECOND, np.array([0, 0, 6.36e6]))
    kalman, own = navigator.kalman, particles.ParticleFilter(5000, 0)
    kalman.initialise(POSITION, kalman.core()[POSITION], 0.02**2)
    antenna = navigator.antenna(SECOND)
    own.update(kalman, None, None, antenna, step_s)
    own.offsets_ecef[:] = 0.05
    for _ in range(round(60 / step_s)):
        posterior = own.update(kalman, None, None, antenna, step_s)
    np.testing.assert_allclose(posterior.shift_ecef, 0, atol=0.01)
    assert posterior.spread_m == pytest.approx(0.02 * 3**0.5, rel=0.2)
