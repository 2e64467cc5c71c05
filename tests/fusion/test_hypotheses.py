"""The rule of exclusion and the protection levels, on made-up solutions."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from planefix.fusion.common.frames import ecef, ecef_from_enu
from planefix.fusion.integrity import priors
from planefix.fusion.integrity.bank import GNSS, INERTIAL, RESTARTED
from planefix.fusion.integrity.comparison import Comparison
from planefix.fusion.integrity.hypotheses import SourceFault, rank
from planefix.fusion.integrity.protection import Alternative, protection_levels
from planefix.fusion.integrity.repeater import RepeaterMonitor
from planefix.fusion.integrity.separation import Separation, SubSolution
from planefix.fusion.solution import Diagnostics, PositionEstimate, Status

EYE, PLACE = np.eye(3), ecef(0.6, 2.4, 40.0)
AXES = ecef_from_enu(PLACE)
PRIORS = {INERTIAL: priors.imu_fault(0), "wheels": 1e-3, "lidar": 1e-4}


def at(east_m, sigma_m, fixed=0, speed_mps=0.0, satellites=12):
    status = Status.FIXED if fixed else Status.FLOAT
    estimate = PositionEstimate(status, PLACE + east_m * AXES[:, 0], sigma_m**2 * EYE, None)
    diagnostics = Diagnostics(satellites=satellites, carriers=satellites)
    return SubSolution(
        0, estimate, speed_mps * AXES[:, 1], 0.05**2 * EYE, diagnostics, 0 * EYE, True, fixed
    )


def compare(solutions, obstruction, could_be_repeater=False):
    filters = {}
    for name, solution in solutions.items():
        monitored = sum(other in ("wheels", "lidar") for other in [*filters, name])
        sky = replace(solution, obstruction=obstruction)
        filters[name] = SimpleNamespace(misled=priors.misled(sky, name in PRIORS, monitored))
    bank = SimpleNamespace(
        filters=filters,
        repeater=SimpleNamespace(possible=could_be_repeater, suspected=False),
        is_publishable=lambda name: True,
        is_excluded=lambda name: False,
        fault_prior=PRIORS.get,
    )
    return Comparison(bank, solutions)


def verdict(comparison):
    """The faulty source, the sub-filter to publish, and whether a rival stands."""
    best = comparison.hypotheses[0]
    return best.source, comparison.names[best.reference], comparison.doubt(best.reference) > 0.01


def test_without_a_conflict_each_fault_keeps_its_prior():
    faults = [
        SourceFault("imu", 1e-6, frozenset({1, 2})),
        SourceFault("lidar", 1e-4, frozenset({2})),
    ]
    found = rank([0.1, 0.01, 0.001], set(), faults, range(3))
    assert [(h.source, h.reference) for h in found] == [("", 2), ("lidar", 1), ("imu", 0)]
    assert [h.probability for h in found] == pytest.approx([1, 1e-4, 1e-6], rel=1e-3)


@pytest.mark.parametrize(
    ("east_m", "satellites", "believed"), [(200, 6, INERTIAL), (800, 6, GNSS), (800, 4, INERTIAL)]
)
def test_reflections_explain_only_so_large_a_conflict(east_m, satellites, believed):
    solutions = {GNSS: at(0, 10, satellites=satellites), INERTIAL: at(east_m, 10)}
    assert verdict(compare(solutions, obstruction=0.8))[1] == believed


def test_no_hypothesis_keeps_two_filters_that_conflict():
    random = np.random.default_rng(1)
    for _ in range(200):
        conflicts = {(a, b) for b in range(5) for a in range(b) if random.random() < 0.3}
        faults = [SourceFault(str(k), 1e-3, frozenset(range(k, 5))) for k in (2, 3, 4)]
        found = rank(10 ** random.uniform(-8, 0, 5), conflicts, faults, range(5))
        assert sum(h.probability for h in found) == pytest.approx(1)
        assert all(
            h.wrong & set(pair) and h.reference not in h.wrong for h in found for pair in conflicts
        )


def test_a_filter_on_trial_is_never_the_one_to_publish():
    assert {h.reference for h in rank([0.1, 0.1, 1e-9], {(0, 2), (1, 2)}, [], [0, 1])} == {1}


def test_pseudoranges_under_a_blocked_sky_do_not_move_a_vehicle_or_widen_its_bound():
    found = compare({RESTARTED: at(69, 5), GNSS: at(69, 4), INERTIAL: at(0, 1)}, 0.6)
    assert verdict(found) == ("", INERTIAL, False)
    (rival,) = found.alternatives(INERTIAL)
    assert not rival.disputes
    assert 1e-5 < rival.probability < 0.01  # so the protection level covers it


@pytest.mark.parametrize(("predicted_m", "rival_stands"), [(1.0, True), (8.0, False)])
def test_an_inertial_filter_that_had_widened_does_not_dispute_the_wheels(predicted_m, rival_stands):
    # At a tunnel's exit it has followed three reflections, which the wheels' filter rejected.
    solutions = {GNSS: at(0, 80), INERTIAL: at(34, 1), "wheels": at(0, 0.5), "lidar": at(0, 0.1)}
    bank, exit_ = compare(solutions, 0.65)._bank, at(34, 1)
    exit_ = replace(exit_, obstruction=0.65)
    own = bank.filters[INERTIAL]
    own.misled = max(own.misled, priors.after_poor_prediction(exit_, predicted_m**2, 0))
    assert verdict(Comparison(bank, solutions))[1:] == ("lidar", rival_stands)


def test_a_fix_on_many_satellites_in_the_open_blames_the_imu():
    assert verdict(compare({GNSS: at(0, 0.01, 12), INERTIAL: at(2, 0.03)}, 0.0)) == (
        INERTIAL,
        GNSS,
        False,
    )


def test_two_fixes_that_are_far_apart_dispute_each_other():
    found = compare({RESTARTED: at(2, 0.02, 9), GNSS: at(0, 0.02, 8)}, 0.3)
    assert verdict(found)[2]
    assert any(rival.disputes for rival in found.alternatives(GNSS))


def test_the_wheels_and_the_lidar_together_outweigh_an_inertial_filter_that_has_diverged():
    solutions = {GNSS: at(0, 3000), INERTIAL: at(1300, 100), "wheels": at(0, 10), "lidar": at(1, 2)}
    assert verdict(compare(solutions, 1.0))[:2] == ("", "lidar")


def test_wheels_that_only_their_own_filter_has_followed_cost_nothing_else():
    solutions = {GNSS: at(0, 300), INERTIAL: at(0, 0.3), "wheels": at(4, 0.2), "lidar": at(0, 0.05)}
    assert verdict(compare(solutions, 1.0)) == ("wheels", "lidar", False)


@pytest.mark.parametrize(("speed_mps", "source"), [(0.0, GNSS), (3.0, INERTIAL)])
def test_satellites_that_stand_still_while_the_vehicle_moves_are_a_repeater(speed_mps, source):
    solutions = {GNSS: at(30, 0.01, 14, speed_mps), INERTIAL: at(0, 0.1, speed_mps=3.0)}
    assert verdict(compare(solutions, 0.0, could_be_repeater=True))[0] == source


def test_a_repeater_is_possible_only_until_the_satellites_show_motion():
    monitor, seen = RepeaterMonitor(), []
    for speed_mps, satellites in ((0, 12), (5, 12), (0, 12), (5, 0), (0, 12), (5, 12)):
        monitor.review(at(0, 1, speed_mps=speed_mps, satellites=satellites))
        seen.append(monitor.possible)
    assert seen == [True, False, False, True, True, False]


def test_a_disagreement_counts_only_as_far_as_the_place_is_new():
    assert priors.after_conflict(1e-6, 0.01, 0.0, 1.0) < 1.1e-6
    assert priors.after_conflict(1e-6, 0.01, 30.0, 2.0) == pytest.approx(1e-4)


def test_the_errors_that_nested_filters_share_do_not_hide_their_separation():
    shared = Separation.between(at(20, 5.0), at(0, 4.9))
    assert shared.is_conflict
    assert 20 / np.hypot(5.0, 4.9) < 3 < shared.sigmas
    assert not Separation.between(at(20, 5.0), at(0, 0.1)).is_conflict


@pytest.mark.parametrize("risk", [1e-2, 1e-3])
def test_the_protection_levels_hold_their_risk_by_monte_carlo(risk):
    random, count = np.random.default_rng(2), 400_000
    parts = [
        (0.93, np.zeros(3), np.array([0.5, 2.0, 1.0])),
        (0.05, np.array([6.0, 0, -3]), np.array([1.0, 1.0, 4.0])),
        (0.02, np.zeros(3), np.array([9.0, 9.0, 2.0])),
    ]
    alternatives = [
        Alternative(p, AXES @ offset, AXES * sigma**2 @ AXES.T) for p, offset, sigma in parts
    ]
    levels = protection_levels(PLACE, alternatives, 0 * EYE, risk)
    errors = np.vstack(
        [random.normal(offset, sigma, (round(p * count), 3)) for p, offset, sigma in parts]
    )
    outside = (np.hypot(*errors.T[:2]) > levels.horizontal_m) | (
        np.abs(errors[:, 2]) > levels.vertical_m
    )
    assert risk / 20 < outside.mean() < risk


def test_a_fault_that_is_rarer_than_the_risk_does_not_raise_the_level():
    own, far = Alternative(1.0, np.zeros(3), 0.01**2 * EYE), Alternative(1e-7, 50 * AXES[:, 0], EYE)
    assert protection_levels(PLACE, [own, far], 0 * EYE, 1e-5).horizontal_m < 0.2
    assert protection_levels(PLACE, [own, far], 0 * EYE, 1e-8).horizontal_m > 50
