"""`publish`, and that the live outputs follow it."""

from dataclasses import replace

import numpy as np
import pytest

from planefix.fusion.faults import Reason
from planefix.fusion.filter.states import POSITION
from planefix.fusion.integrity.bank import INERTIAL
from planefix.fusion.integrity.latch import FaultLatch
from planefix.fusion.integrity.protection import Alternative
from planefix.fusion.integrity.publication import Doubts, publish
from planefix.fusion.measurements import Epoch, FilterTick
from planefix.fusion.predictor import Predictor
from planefix.fusion.solution import PositionEstimate, Status, error_bound_m
from tests.support.drives import corner_drive, fuse, timeline_of

EYE = np.eye(3)
FIX = PositionEstimate(Status.FIXED, np.array([6378e3, 0, 0]), 0.01**2 * EYE, None)


@pytest.mark.parametrize(
    ("added_m", "status", "reason"),
    [
        (0.04, Status.FIXED, None),
        (0.05, Status.FLOAT, Reason.BOUND_TOO_WIDE),
        (np.nan, Status.FLOAT, Reason.BOUND_TOO_WIDE),
    ],
)
def test_a_fix_needs_its_bound_with_all_that_is_added(added_m, status, reason):
    published = publish(FIX, added_m**2 * EYE)
    assert (published.status, published.reason) == (status, reason)


@pytest.mark.parametrize("status", [Status.FIXED, Status.COASTING])
def test_an_alarm_ends_the_fix_and_covers_the_other_solution(status):
    rival = Alternative(0.5, np.array([30.0, 0, 0]), 4 * EYE, disputes=True)
    published = publish(replace(FIX, status=status), doubts=Doubts(1e-5, 0.0, [rival]))
    assert (published.status, published.reason) == (
        min(status, Status.FLOAT),
        Reason.SOLUTIONS_SEPARATE,
    )
    assert error_bound_m(published.covariance_ecef) > 30 + 3 * 2


def test_poses_follow_an_alarm_that_is_raised_while_coasting():
    drive = corner_drive()

    def silence(item):
        is_late = isinstance(item, Epoch) and item.time_ns > drive.time_ns(14)
        return FilterTick(item.time_ns) if is_late else item

    timeline = [sent for sent in timeline_of(drive) if sent.second < 15.9]
    estimator = fuse(drive, timeline, tamper=silence).fuser.estimator
    kalman = estimator.bank.filters[INERTIAL].navigator.kalman
    kalman.set_state(POSITION, kalman.state[POSITION] + [30.0, 0, 0])
    solution = estimator.feed(FilterTick(drive.time_ns(16), report=True))
    predictor = Predictor(estimator.settings, estimator.settings.antenna_xyz_m)
    predictor.correct(estimator.snapshot())
    pose = predictor.pose(solution.time_ns)
    assert solution.error_bound_m > 30
    assert pose.error_bound_m == pytest.approx(solution.error_bound_m, rel=1e-3)
    assert pose.status <= Status.FLOAT


def test_each_repeated_fault_needs_twice_the_agreement_until_it_is_forgotten():
    latch, needed_s = FaultLatch(), []
    for second in (1000, 1100, 1200, 1300, 5000):
        latch.trip(second * 10**9)
        needed_s.append(0)
        while latch.excluded:
            latch.agree(1.0)
            needed_s[-1] += 1
    assert needed_s == [5, 30, 60, 120, 5]
