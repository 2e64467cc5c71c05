"""Both directions: time reversal, the combining of the two, and whole drives in one stretch and in several."""

import functools
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.reference import REAL, points_of, solve
from planefix.daemon.pipeline.jobs import Result
from planefix.daemon.smoothing import smoother, stretch
from planefix.fusion.common.frames import ecef
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.common.signals import SLIP
from planefix.fusion.estimator import Estimator
from planefix.fusion.faults import Reason
from planefix.fusion.filter.states import CORE
from planefix.fusion.measurements import ImuBatch, Station
from planefix.fusion.settings import Mode
from planefix.fusion.smoothing import time_reversal
from planefix.fusion.smoothing.point_cloud import Thinner
from planefix.fusion.smoothing.two_filter import StateEstimate, join, solution_of
from planefix.fusion.solution import Solution, Status
from tests.support.drives import fuse, make_drive, street_drive
from tests.support.outside import data

ROUTE = [
    {"length_m": 60},
    {"length_m": 24, "speed_mps": 5, "turn_deg": 90},
    {"length_m": 60},
    {"length_m": 160, "street": "tunnel"},
    {"length_m": 60},
    {"length_m": 24, "speed_mps": 5, "turn_deg": -90},
    {"length_m": 90},
]


@functools.cache
def drive():
    return make_drive(route=ROUTE, wait_s=4, rover_rate_hz=2)


@functools.cache
def measurements():
    items = []
    fuse(drive(), drive().timeline(False), Mode.RI, tamper=lambda item: items.append(item) or item)
    return items


def both_ways(items, config=None):
    estimator = Estimator((config or drive().scenario.config()).with_mode(Mode.RI).settings())
    keeper, forward, steps = smoother.Smoother(), [], []
    for item in items:
        forward.append(solution := estimator.feed(item))
        keeper.note(item, solution, estimator)
        steps += keeper.close_job(Result([], None), estimator)
    steps += keeper.finish(estimator)
    return list(filter(None, forward)), [s for step in steps for _, s in step.estimates if s]


def errors_and_bounds(solutions):
    seconds = np.array([(s.time_ns - drive().start_ns) / SECOND for s in solutions])
    errors_m = np.linalg.norm(
        [s.position_ecef for s in solutions] - drive().antenna_ecef(seconds), axis=1
    )
    return errors_m, np.array([s.error_bound_m for s in solutions])


@pytest.mark.slow
def test_a_tunnel_is_held_from_both_ends_and_the_start_gets_its_fix_and_heading():
    forward, smoothed = both_ways(measurements())
    assert [s.time_ns for s in smoothed] == [s.time_ns for s in forward]
    (_, before_m), (errors_m, bounds_m) = errors_and_bounds(forward), errors_and_bounds(smoothed)
    assert np.all(errors_m < bounds_m)
    assert bounds_m.max() < 0.3 * before_m[20:].max()
    assert (forward[0].ecef_from_body, smoothed[0].status) == (None, Status.FIXED)
    second = np.array([(smoothed[0].time_ns - drive().start_ns) / SECOND])
    true = drive().motion.ecef_from_site @ drive().motion.at(second, np.zeros(3))[1].as_matrix()[0]
    assert np.degrees(np.abs(smoothed[0].ecef_from_body - true).max()) < 0.5
    velocity = drive().motion.velocity(
        np.array([20.0]), np.array(drive().scenario.mounting.antenna.xyz)
    )
    (at_20,) = [s for s in smoothed if abs(s.time_ns - drive().time_ns(20)) < SECOND // 100]
    np.testing.assert_allclose(
        at_20.velocity_ecef, drive().motion.ecef_from_site @ velocity[0], atol=0.02
    )


@pytest.mark.slow
def test_short_stretches_give_every_epoch_once(monkeypatch):
    for name, seconds in ("STRETCH_NS", 10), ("LONGEST_NS", 12), ("RUN_UP_NS", 15):
        monkeypatch.setattr(smoother, name, seconds * SECOND)
    forward, smoothed = both_ways(measurements())
    assert [s.time_ns for s in smoothed] == [s.time_ns for s in forward]
    assert np.all(np.less(*errors_and_bounds(smoothed)))


@pytest.mark.slow
def test_the_result_is_the_same_on_one_core_and_on_two_and_if_a_process_dies(monkeypatch):
    for name, seconds in ("STRETCH_NS", 10), ("LONGEST_NS", 12), ("RUN_UP_NS", 15):
        monkeypatch.setattr(smoother, name, seconds * SECOND)
    processes, start = [], stretch.start_module

    def started(*arguments, **streams):
        processes.append(start(*arguments, **streams))
        if len(processes) == 2:
            processes[-1].kill()
        return processes[-1]

    def smoothed_on(cores):
        monkeypatch.setattr(stretch.os, "sched_getaffinity", lambda _: range(cores))
        solutions = both_ways(measurements())[1]
        return [(s.time_ns, s.status, *s.position_ecef, *s.covariance_ecef.flat) for s in solutions]

    monkeypatch.setattr(stretch, "start_module", started)
    alone = smoothed_on(1)
    assert not processes
    assert smoothed_on(2) == alone
    assert [process.returncode for process in processes[:3]] == [0, -9, 0]


@pytest.mark.slow
def test_a_base_that_is_replaced_under_a_given_position_gives_no_wrong_fix_backwards():
    own, config = drive(), drive().scenario.config()
    other = own.base_at(np.array([803.0, 600, 25]), 99)
    timeline = sorted(
        [*own.rover, *(s for s in own.base if s.second < 15), *(s for s in other if s.second > 15)]
    )
    given = config.gnss.model_copy(
        update={
            "base_ecef": next(i for i in measurements() if isinstance(i, Station)).position_ecef
        }
    )
    items, config = [], config.model_copy(update={"gnss": given})
    fuse(own, timeline, Mode.RI, config, tamper=lambda item: items.append(item) or item)
    smoothed = both_ways(items, config)[1]
    errors_m, bounds_m = errors_and_bounds(smoothed)
    assert np.all(errors_m < bounds_m)
    assert {s.status for s in smoothed[5:20]} == {Status.FIXED}


@pytest.mark.slow
def test_a_real_car_is_fixed_from_its_first_epoch_to_its_last():
    data("car-rtk")
    points = points_of(solve(REAL["car-rtk"], smooth=True), REAL["car-rtk"])
    assert all(
        claimed and error_m < min(bound_m + 0.03, 0.15) for error_m, bound_m, claimed, *_ in points
    )


def test_a_slip_lies_between_the_same_two_epochs_backwards():
    numbers, epochs = (
        time_reversal.ArcNumbers(),
        [signals.copy() for signals in street_drive().epochs[:4]],
    )
    epochs[2]["flags"][0] |= SLIP
    numbered = [
        numbers.number(street_drive().time_ns(0.2 * k + 0.2), own) for k, own in enumerate(epochs)
    ]
    turned = time_reversal.ArcReverser(0)
    assert [bool(turned.epoch(own).signals["flags"][0] & SLIP) for own in numbered[::-1]] == [
        True,
        False,
        True,
        False,
    ]


def test_reversed_samples_cover_the_same_intervals_and_keep_a_gap():
    times, turned = np.array([10, 20, 30, 80, 90]) * 10**6, time_reversal.ImuReverser(100 * 10**6)
    motion = np.arange(5)[:, None] * np.ones(6)
    batches = [
        turned.batch(ImuBatch(times[part], motion[part])) for part in (slice(3, 5), slice(0, 3))
    ]
    assert np.concatenate([b.time_ns for b in batches]).tolist() == [
        k * 10**6 for k in (20, 30, 80, 90)
    ]
    assert np.vstack([b.motion for b in batches])[:, [0, 3]].tolist() == [
        [4, -4],
        [3, -3],
        [2, -2],
        [1, -1],
    ]


def estimate(east_m, sigma_m, status):
    place, spread = ecef(0.0, 0.0, 0.0) + np.array([0, east_m, 0]), np.eye(3) * sigma_m**2
    state, covariance = (
        np.r_[place, np.zeros(CORE - 3)],
        np.diag(np.r_[[sigma_m**2] * 6, np.zeros(CORE - 6)]),
    )
    solution = Solution(0, place, np.zeros(3), spread, status, Mode.R, 0)
    own = 0, state, covariance, None, np.zeros(6), np.zeros(3), solution, Mode.R, 0
    return StateEstimate(*own, tracking=status >= Status.SINGLE, locked=status >= Status.CONVERGED)


@pytest.mark.parametrize("order", [1, -1])
def test_where_the_directions_disagree_no_fix_is_claimed_and_the_bound_covers_both(order):
    pair = [estimate(0, 0.01, Status.FIXED), estimate(0.6, 0.02, Status.FIXED)][::order]
    found = solution_of(pair, *join(pair, 0), 0)
    assert (found.status, found.diagnostics.reason) == (Status.FLOAT, Reason.DIRECTIONS_DISAGREE)
    assert all(
        np.linalg.norm(m.solution.position_ecef - found.position_ecef) < found.error_bound_m
        for m in pair
    )


def test_one_directions_fix_serves_and_two_fixes_are_no_better_than_one():
    fixed = estimate(0, 0.01, Status.FIXED)
    for other in estimate(0.5, 1.0, Status.FLOAT), replace(fixed):
        found = solution_of([other, fixed], *join([other, fixed], 0), 0)
        assert found.status == Status.FIXED
        assert found.error_bound_m == pytest.approx(fixed.solution.error_bound_m, rel=0.02)
        assert abs(found.position_ecef[1]) < 0.001


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(("east_m", "sigma_m"), [(3.0, 0.2), (0.05, 0.1)])
def test_a_float_can_neither_veto_a_fix_nor_widen_it_past_the_limit(order, east_m, sigma_m):
    pair = [estimate(0, 0.04, Status.FIXED), estimate(east_m, sigma_m, Status.FLOAT)][::order]
    found = solution_of(pair, *join(pair, 0), 0)
    assert found.status == Status.FIXED
    assert abs(found.position_ecef[1]) < 1e-6


@pytest.mark.parametrize("at_epoch", [False, True])
def test_the_same_satellites_do_not_count_twice(at_epoch):
    one = estimate(0, 4.0, Status.SINGLE)
    one = one if at_epoch else replace(one, solution=None)
    assert join([one, replace(one)], 0)[0].bound_m == pytest.approx(one.bound_m)


def test_without_an_imu_the_two_directions_velocities_are_combined():
    forward, backward = estimate(0, 1.0, Status.SINGLE), estimate(0, 1.001, Status.SINGLE)
    forward.state[3], backward.state[3] = 7.6, 8.4  # each lags in its own direction of time
    assert join([forward, backward], 0)[0].state[3] == pytest.approx(8.0, abs=0.01)


def test_thinning_keeps_the_first_point_of_each_cube():
    points, thinner = np.random.default_rng(0).uniform(-3, 3, (3, 20_000)), Thinner(0.5, 1 << 18)
    kept = np.r_[thinner.fresh(points[:, :500]), thinner.fresh(points[:, 500:])]
    first = np.unique(np.floor(points / 0.5), axis=1, return_index=True)[1]
    assert np.flatnonzero(kept).tolist() == sorted(first)
