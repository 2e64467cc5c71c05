"""The test of a precise position for a shift, on made-up phases."""

from types import SimpleNamespace

import numpy as np
import pytest

from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.integrity.shift_odds import ShiftTest
from planefix.fusion.sensors.gnss.residuals import RESIDUAL


def decided(seed, shift_m, direct, reflected, speed_mps=8.0, seconds=12):
    """The test after an epoch a second on two bands. Reflected phases are random."""
    random, count = np.random.default_rng(seed), direct + reflected
    sights = random.normal(size=(count, 3)) * [1, 1, 0.5] + [0, 0, 1]
    shift = (turn := random.normal(size=3)) / np.linalg.norm(turn) * shift_m
    rows = np.zeros(2 * count, RESIDUAL)
    rows["sight_ecef"] = np.tile(sights / np.linalg.norm(sights, axis=1)[:, None], (2, 1))
    rows["wavelength_m"], rows["group"] = np.repeat([0.19, 0.244], count), np.repeat([0, 1], count)
    navigator = SimpleNamespace(
        speed_mps=speed_mps,
        antenna=lambda _: SimpleNamespace(position_ecef=np.zeros(3)),
        covariance_of=lambda _: np.eye(3) * 0.015**2,
    )
    signals, test = SimpleNamespace(delays=lambda _: (0.0, np.zeros(2 * count))), ShiftTest()
    for second in range(1, seconds + 1):
        noise_m = random.normal(0, 0.005, 2 * count) + random.random()
        noise_m += np.tile(np.arange(count) >= direct, 2) * random.random(2 * count)
        rows["phase_m"] = rows["sight_ecef"] @ shift + noise_m
        carriers = SimpleNamespace(
            rows=rows,
            position_ecef=np.zeros(3),
            variance=0.005**2,
            correlated=0.0,
            time_ns=(100 + second) * SECOND,
        )
        test.add(navigator, signals, carriers)
        if test.passed or test.failed:
            break
    return test


@pytest.mark.parametrize("seed", range(5))
def test_direct_satellites_among_reflected_ones_tell_a_shift(seed):
    assert decided(seed, 0.0, direct=6, reflected=3).passed
    assert decided(seed, 0.3, direct=6, reflected=3).failed


@pytest.mark.parametrize("seed", range(3))
def test_two_satellites_or_reflections_alone_decide_nothing(seed):
    assert not decided(seed, 0.0, direct=2, reflected=0).passed
    test = decided(seed, 0.0, direct=0, reflected=7)
    assert not (test.passed or test.failed)


def test_epochs_at_rest_count_for_less():
    moving, resting = (decided(0, 0.0, 3, 0, speed, seconds=5) for speed in (8.0, 0.0))
    assert 0 < resting.log_odds < moving.log_odds
