"""ZUPT and the non-holonomic constraint, on vehicles that break their assumptions with no sky."""

from dataclasses import replace

import numpy as np
import pytest

from planefix.fusion.aiding.zupt import Interval, SinceRest, Zupt
from planefix.fusion.common.frames import gravity_ecef
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.filter.alignment import Alignment
from planefix.fusion.filter.imu_buffer import ImuBuffer
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.filter.states import ACCEL_SCALE, POSITION, VELOCITY
from planefix.fusion.measurements import ImuBatch
from planefix.fusion.settings import Settings
from tests.support.manoeuvres import consumer, manoeuvre, run_dark

STOP = [(33, 0)]
LOW_COST = {"imu__source": "udp://127.0.0.1:9"}


def shaken(size_mps2):
    """An engine at 23 Hz."""

    def tamper(item):
        if not isinstance(item, ImuBatch):
            return item
        turns = 23 * (item.time_ns % 10**9 / 1e9)[:, None] + np.arange(6) / 7
        wave = np.sin(2 * np.pi * turns) * size_mps2 * np.repeat([1, 0.02], 3)
        return replace(item, motion=item.motion + wave)

    return tamper


def test_a_parked_car_stays_where_it_is():
    _, errors_m, bounds_m = run_dark(consumer(70, speed=STOP), "consumer")
    assert errors_m.max() < 0.3
    assert bounds_m[-1] < bounds_m[6] + 0.2


@pytest.mark.parametrize("direction", [1, -1])
def test_a_gentle_crawl_is_not_rest(direction):
    crawl = [(42, 0), (47, 0.3 * direction)]
    _, errors_m, bounds_m = run_dark(consumer(70, speed=STOP + crawl), "consumer")
    assert np.all(errors_m < bounds_m)


@pytest.mark.parametrize("rise_mps", [0.2, -0.3])
def test_a_lift_is_followed_and_rest_is_found_again(rise_mps):
    rise = [(40, 0), (41, rise_mps), (60, rise_mps), (61, 0)]
    outcome, errors_m, bounds_m = run_dark(consumer(70, speed=STOP, rise=rise), "consumer")
    assert np.all(errors_m < bounds_m)
    assert errors_m[-1] < 1.0  # of 4 or 6 m
    assert outcome.fuser.estimator.navigator.at_rest


def test_a_turntable_moves_the_axle_sideways():
    turn = [(38, 0), (40, -8), (58, -8), (60, 0)]
    side = [(second, -1.3 * np.radians(rate)) for second, rate in turn]
    _, errors_m, bounds_m = run_dark(manoeuvre(66, speed=STOP, turn=turn, side=side))
    assert np.all(errors_m < bounds_m)


def test_a_lasting_side_slip_is_not_taken_for_noise():
    slip = [(32, 0), (35, -0.25), (55, -0.25), (58, 0)]
    _, errors_m, bounds_m = run_dark(manoeuvre(62, side=slip))
    assert np.all(errors_m < bounds_m)


def test_a_body_that_rocks_does_not_slow_the_solution_down():
    drive = consumer(130, speed=[(36, 20)], rocking_deg=0.3)
    outcome, errors_m, bounds_m = run_dark(drive, "consumer")
    assert np.all(errors_m < bounds_m)
    assert np.linalg.norm(outcome.solutions[-1].velocity_ecef) > 15  # of 20; nothing measures it


@pytest.mark.slow
def test_stopped_wheels_show_rest_under_an_idling_engine():
    drive = consumer(80, speed=STOP, sensors="low-cost")
    outcome, errors_m, _ = run_dark(drive, "consumer", shaken(0.6), **LOW_COST)
    assert errors_m.max() < 1.0
    assert not any("mounting" in fault for fault in outcome.faults)


@pytest.mark.slow
def test_rolling_wheels_deny_rest_that_the_imu_cannot():
    """Braking ends in a crawl that is within the filter's own sigma."""
    drive = consumer(80, speed=[(42, 8), (48, 0.25)], sensors="low-cost")
    outcome, errors_m, bounds_m = run_dark(drive, "consumer", **LOW_COST)
    assert np.all(errors_m < bounds_m)
    assert not outcome.fuser.estimator.navigator.at_rest


def test_the_velocity_since_rest_ignores_what_a_zupt_absorbs():
    since, bias = SinceRest(), np.array([0.05, 0, 0])
    since.restart(bias, bias / 2, 0.03)  # the ZUPT has taken half of a bias into the filter
    assert since.add(bias / 2, 0.03)
    assert not any(since.add(bias / 2 + [0, 0, 0.1], 0.03) for _ in range(3))
    assert since.velocity_body == pytest.approx([0, 0, 0.15])
    assert since.moving
    for _ in range(3):
        since.add(bias / 2 - [0, 0, 0.1], 0.03)
    assert not since.moving


def test_the_end_of_the_braking_is_not_taken_for_the_acceleration_at_rest():
    since, braking, rest = SinceRest(), np.array([-0.04, 0, 0]), np.zeros(3)
    since.restart(braking, braking, 0.025)
    for _ in range(4):
        assert since.add(rest, 0.025)
        since.restart(rest, rest, 0.025)
    assert not since.add(-braking, 0.025)  # a start that is as gentle


def test_rest_is_found_with_an_accelerometer_whose_scale_is_two_per_cent_out():
    imu = ImuBuffer(np.eye(3))
    navigator = Navigator(Settings(), imu, SECOND, np.array([0, 0, 6.36e6]))
    force_mps2 = -gravity_ecef(navigator.kalman.core()[POSITION]) / 0.98
    samples = np.tile(np.r_[force_mps2, 0, 0, imu.earth_rps], (50, 1))
    imu.add(ImuBatch(np.arange(51, 101) * SECOND // 100, samples))
    navigator.align(Alignment(np.eye(3), np.eye(3) * 1e-6))
    navigator.kalman.initialise(VELOCITY, 0.0, 1e-4)
    navigator.kalman.initialise(ACCEL_SCALE, 0.02, 1e-8)
    Zupt(Settings(), None).update(navigator, SinceRest(), Interval(samples, None))
    assert navigator.at_rest


@pytest.mark.parametrize("speed_mps", [0.7, -0.5])
def test_parking_at_a_crawl_is_not_taken_for_a_turntable(speed_mps):
    crawl = [(38, 0), (40, speed_mps), (60, speed_mps), (62, 0)]
    turn = [(41, 0), (43, 7), (55, 7), (57, 0)]
    outcome, errors_m, bounds_m = run_dark(manoeuvre(68, speed=STOP + crawl, turn=turn))
    assert np.all(errors_m < bounds_m)
    assert errors_m[-1] < 0.5
    assert outcome.fuser.estimator.navigator.at_rest
