"""A mistake in the config is named, and costs only that sensor."""

import functools
import math

import numpy as np
import pytest

from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.faults import FusionFault
from planefix.fusion.filter.kalman import Kalman
from planefix.fusion.filter.states import IMU_DELAY, LIDAR_DELAY
from planefix.fusion.measurements import ImuBatch
from planefix.fusion.memory.calibration import Calibration
from planefix.fusion.settings import Mode, Settings
from planefix.fusion.solution import Status
from tests.support.drives import CORNER, amended, corner_drive, fuse, make_drive

BEND = {"length_m": 24, "speed_mps": 5, "turn_deg": 90}


@functools.cache
def winding_drive():
    """With a bend in the dark."""
    route = [{"length_m": 60}, BEND, {"length_m": 40}, BEND | {"turn_deg": -90}]
    route += [{"length_m": 70, "street": "tunnel"}, BEND, {"length_m": 60}]
    return make_drive(route=route, wait_s=10, rover_rate_hz=1)


def without_lidar(drive, tamper=lambda item: item, **changes):
    return fuse(drive, drive.timeline(False), config=amended(drive, **changes), tamper=tamper)


def named(outcome, words):
    assert any(words in fault for fault in outcome.faults), outcome.faults
    assert (outcome.score().wrong_fixes, outcome.score().within_bound_pct) == (0, 100)
    assert outcome.solutions[-1].status == Status.FIXED


def heading_errors_deg(outcome):
    drive, headed = outcome.drive, [s for s in outcome.solutions if s.ecef_from_body is not None]
    seconds = np.array([(s.time_ns - drive.start_ns) / SECOND for s in headed])
    true = drive.motion.at(seconds, np.zeros(3))[1].apply([1, 0, 0]) @ drive.motion.ecef_from_site.T
    return np.degrees(
        np.arccos(np.clip(np.sum(true * [s.ecef_from_body[:, 0] for s in headed], 1), -1, 1))
    )


@pytest.mark.parametrize("yaw_deg", [0, 90, 180, -45])
def test_an_imu_yaw_that_is_far_out_is_not_trusted_in_an_outage(yaw_deg):
    outcome = without_lidar(winding_drive(), mounting__imu__rpy_deg=[0, 0, yaw_deg])
    named(outcome, "mounting.imu.rpy_deg")
    assert {s.mode for s in outcome.between(25)} == {Mode.R}


def test_a_few_degrees_of_it_are_estimated():
    outcome = without_lidar(winding_drive(), mounting__imu__rpy_deg=[0, 0, -85])
    named(outcome, "a few degrees from mounting.imu.rpy_deg")
    assert heading_errors_deg(outcome)[-1] < 0.5


@pytest.mark.parametrize("scale", [180 / math.pi, math.pi / 180, -1])
def test_a_gyro_in_the_wrong_unit(scale):
    def tamper(item):
        scaled = isinstance(item, ImuBatch)
        return ImuBatch(item.time_ns, item.motion * np.repeat([1, scale], 3)) if scaled else item

    named(without_lidar(winding_drive(), tamper), "gyro_unit")


@pytest.mark.parametrize("late_s", [0.05, 0.5])
def test_an_imu_whose_stamps_are_late(late_s):
    named(without_lidar(winding_drive(), imu__time_offset_s=late_s), "imu.time_offset_s")


@pytest.mark.parametrize("xyz", [[1.2, 0, 1.8], [0.2, -0.6, 1.8]])
def test_a_wrong_lever_arm_widens_the_bound_of_any_other_point(xyz):
    drive = winding_drive()
    outcome = without_lidar(drive, mounting__antenna__xyz=xyz, mounting__output__xyz=[0, 0, 0])
    named(outcome, "mounting.antenna.xyz")
    assert outcome.solutions[-1].mode == Mode.RI
    pose = outcome.poses[-1]
    true = drive.motion.at(np.array([(pose.time_ns - drive.start_ns) / SECOND]), np.zeros(3))[0]
    assert 0.3 < math.dist(pose.position_ecef_m, drive.motion.to_ecef(true)[0]) < pose.error_bound_m


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"mounting__lidar__rpy_deg": [0, 0, 180]}, "180 deg from mounting.lidar.rpy_deg"),
        ({"mounting__lidar__rpy_deg": [0, 0, 90]}, "90 deg from mounting.lidar.rpy_deg"),
        ({"lidar__range_unit_m": 0.01}, "lidar.range_unit_m"),
    ],
)
def test_a_lidar_that_is_not_as_configured_is_never_used(changes, words):
    outcome = fuse(corner_drive(), config=amended(corner_drive(), **changes))
    named(outcome, words)
    assert {s.mode for s in outcome.between(8)} == {Mode.RI}


@pytest.mark.parametrize(
    ("speed_mps", "reverse", "start_s"),
    [(0.6, False, 0), (0.6, True, 0), (2.5, True, 0), (2.5, True, 12)],
)
def test_no_heading_is_sent_until_forwards_is_told_from_backwards(speed_mps, reverse, start_s):
    leg = {"length_m": 12 * speed_mps, "speed_mps": speed_mps}
    drive = make_drive(route=[leg, leg | {"turn_deg": 60}, leg], reverse=reverse, wait_s=6)
    outcome = fuse(drive, [sent for sent in drive.timeline(False) if sent.second > start_s])
    errors = heading_errors_deg(outcome)
    assert len(errors) > 50
    assert errors.max() < 10
    assert not outcome.faults


def test_the_solution_separation_is_on_record():
    gaps = [s.diagnostics for s in fuse(make_drive(route=CORNER[:1]), mode=Mode.RI).between(5)]
    assert all(0 < d.separation_sigmas < 4.5 and 0 < d.separation_m < 3 for d in gaps)
    assert len(gaps) > 10


@pytest.mark.parametrize("with_lidar", [False, True])
def test_a_delay_that_the_imu_shares_is_no_fault_of_a_lidar_that_is_absent(with_lidar):
    calibration, kalman = Calibration(Settings()), Kalman()
    kalman.initialise(np.array([IMU_DELAY, LIDAR_DELAY]), 0.05, 0.001**2)
    if with_lidar:
        calibration.initialise_lidar(kalman)
    calibration.review(kalman)
    expected = [FusionFault.IMU_DELAYED, FusionFault.LIDAR_DELAYED][: 1 + with_lidar]
    assert [fault.kind for fault in calibration.faults] == expected
