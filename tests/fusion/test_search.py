import itertools

import numpy as np
import pytest

from planefix.fusion.aiding.satellites.ambiguity.integer_search import search
from planefix.fusion.aiding.satellites.ambiguity.partial_fixing import (
    FAILURE_RATE,
    largest_valid_subset,
)


@pytest.mark.parametrize("seed", range(25))
def test_the_two_best_are_those_of_brute_force(seed):
    random, size = np.random.default_rng(seed), 1 + seed % 4
    root = random.normal(0, 0.5, (size, size))
    covariance, floats = root @ root.T + 0.01 * np.eye(size), random.uniform(-1e6, 1e6, size)
    grid = np.rint(floats) + np.array(list(itertools.product(range(-6, 7), repeat=size)))
    norms = np.einsum("ni,ij,nj->n", grid - floats, np.linalg.inv(covariance), grid - floats)
    order, found = np.argsort(norms), search(floats, covariance)
    np.testing.assert_array_equal([found.best, found.second], grid[order[:2]])
    np.testing.assert_allclose([found.best_norm, found.second_norm], norms[order[:2]], rtol=1e-6)


def test_the_bootstrapped_rate_is_a_close_lower_bound():
    random = np.random.default_rng(0)
    geometry = random.normal(0, 1.5, (8, 3))
    covariance = geometry @ geometry.T + 0.04**2 * (np.eye(8) + 1)
    draws = random.multivariate_normal(np.zeros(8), covariance, 1500)
    measured = np.mean([not search(draw, covariance).best.any() for draw in draws])
    bound = search(draws[0], covariance).success_rate
    assert 0.3 < bound < 0.99
    assert bound - 0.03 < measured < bound + 0.1


@pytest.mark.parametrize("understated", [1.0, 1.3])
def test_accepted_integers_are_seldom_wrong_where_the_best_often_are(understated):
    random = np.random.default_rng(0)
    geometry = random.normal(0, 1.5, (12, 3))
    covariance = geometry @ geometry.T + 0.055**2 * (np.eye(12) + 1)
    draws = understated * random.multivariate_normal(np.zeros(12), covariance, 2000)
    assert sum(search(draw, covariance).best.any() for draw in draws) > 15
    subsets = [
        largest_valid_subset(draw, [covariance], np.arange(12), False, np.full(12, -1))
        for draw in draws
    ]
    passed = [subset for subset in subsets if subset.reason is None]
    assert len(passed) > 30
    assert sum(subset.found.best.any() for subset in passed) <= FAILURE_RATE * len(draws)
