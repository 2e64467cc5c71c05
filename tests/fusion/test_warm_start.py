"""Starts from a stored pose, from the config's, and from another worker's or another clock's state."""

import math
from dataclasses import replace

import numpy as np
import pytest

from planefix.drivers.common.faults import Problem
from planefix.drivers.containers.capture.events import Topic
from planefix.drivers.containers.state.folder import read_record
from planefix.fusion.common.frames import geodetic, rotation
from planefix.fusion.common.gpstime import DAY, SECOND
from planefix.fusion.faults import FusionFault, Reason
from planefix.fusion.memory.records import PoseWithdrawn, StartPose
from planefix.fusion.solution import Status
from tests.support.days import (
    assert_honest,
    between,
    block_drive,
    errors_m,
    heading_errors_deg,
    moved_pose,
    switch_on,
    yesterday,
)
from tests.support.drives import amended, make_drive

_RANGE_LOG = b"\xaa\x44\x12\x1c\x8c\x00"


def under_cover(timeline, until_s=1e5):
    return [s for s in timeline if s.second > until_s or not s.data.startswith(_RANGE_LOG)]


def stored_pose(folder):
    return read_record(folder, "pose.pfx")[1].record


def bay(drive, east_m=0.0, **changes):
    """The config with the drive's start as its start pose."""
    latitude, longitude, height_m = geodetic(drive.motion.to_ecef(np.array([east_m, 0, 0])))
    start = {"latitude_deg": math.degrees(latitude), "longitude_deg": math.degrees(longitude)}
    start |= {"height_m": height_m, "heading_deg": drive.scenario.heading_deg, "sigma_m": 0.05}
    return amended(drive, start=start, **changes)


@pytest.mark.parametrize("lidar", [True, False])
def test_under_cover_there_is_a_pose_at_once_and_a_fix_only_with_the_sky(tmp_path, lidar):
    drive = block_drive()
    timeline = under_cover(between(drive, 0, 14, lidar), until_s=8)
    outcome = switch_on(drive, yesterday(tmp_path), timeline)
    first = next(pose for pose in outcome.poses if pose.status != "none")
    assert first.time_ns < drive.time_ns(1.5)
    assert errors_m(outcome, 0, 4)[1].max() < 0.3
    assert heading_errors_deg(outcome).max() < 0.5
    assert {s.status for s in outcome.between(0, 7.5)} == {Status.COASTING}
    assert all(math.isinf(s.protection.horizontal_m) for s in outcome.between(0, 7.5))
    assert outcome.solutions[-1].status == Status.FIXED
    assert outcome.solutions[-1].protection.horizontal_m < 10
    assert_honest(outcome)
    assert isinstance(stored_pose(tmp_path), PoseWithdrawn)


def test_a_start_that_goes_nowhere_leaves_the_stored_pose_as_it_was(tmp_path):
    drive, before = block_drive(), (yesterday(tmp_path) / "pose.pfx").read_bytes()
    switch_on(drive, tmp_path, under_cover(between(drive, 0, 3.9)))
    assert (tmp_path / "pose.pfx").read_bytes() == before


@pytest.mark.parametrize("east_m", [0.5, 30, 500e3])
def test_the_satellites_find_out_a_pose_that_is_a_step_a_lamp_post_or_a_city_away(tmp_path, east_m):
    def towed(pose):
        pose = moved_pose(east_m)(pose)
        turn = rotation(pose.position_ecef / np.linalg.norm(pose.position_ecef) * 0.5)
        return replace(pose, ecef_from_body=turn @ pose.ecef_from_body)

    drive = block_drive()
    outcome = switch_on(drive, yesterday(tmp_path, pose=towed), between(drive, 0, 14, False))
    assert_honest(outcome)
    assert outcome.faults & {FusionFault.START_POSE_WRONG, FusionFault.START_NOT_AT_REST}
    assert FusionFault.IMU_DISAGREES not in outcome.faults
    assert not np.any(heading_errors_deg(outcome, 4) > 5)
    assert outcome.score(6).right_fix_pct == 100


@pytest.mark.parametrize("metres", [0.3, 30])
def test_under_cover_a_scan_finds_out_a_tow(tmp_path, metres):
    def from_elsewhere(pose):
        scan = pose.scan.patches_lidar.copy()
        scan["centre"][:, 0] += metres
        return moved_pose(-metres, scan=replace(pose.scan, patches_lidar=scan))(pose)

    drive = block_drive()
    folder = yesterday(tmp_path, pose=from_elsewhere)
    outcome = switch_on(drive, folder, under_cover(between(drive, 0, 3.9)))
    assert FusionFault.START_POSE_WRONG in outcome.faults
    assert {p.status for p in outcome.poses if p.time_ns > drive.time_ns(1.6)} == {"none"}
    assert isinstance(stored_pose(tmp_path), PoseWithdrawn)


def test_a_pose_is_not_used_by_a_vehicle_that_is_already_driving(tmp_path):
    drive = block_drive()
    outcome = switch_on(drive, yesterday(tmp_path), between(drive, 8, 18, False))
    assert outcome.faults & {FusionFault.START_POSE_WRONG, FusionFault.START_NOT_AT_REST}
    assert_honest(outcome)


def test_in_a_street_the_bound_covers_a_start_one_lamp_post_out():
    drive = make_drive(
        route=[{"length_m": 90, "street": "alley"}, {"length_m": 90}],
        wait_s=4,
        heading_deg=90,
        errors={"roughness": 1, "code_sigma_m": 1.5},
    )
    outcome = switch_on(drive, None, between(drive, lidar=False), config=bay(drive, 25.0))
    assert_honest(outcome, 1)
    assert outcome.solutions[-1].status == Status.FIXED


def test_a_marked_bay_starts_on_the_computers_clock_and_hands_over_to_the_receivers(tmp_path):
    drive = make_drive(route=[{"length_m": 110}], wait_s=4, sensors="low-cost")
    config = bay(drive, imu__source="udp://127.0.0.1:9")
    timeline = [s for s in between(drive, lidar=False) if s.topic != Topic.ROVER or s.second > 8]
    clock_ns = drive.leap.to_unix_ns(drive.start_ns) - 400 * DAY
    outcome = switch_on(drive, tmp_path, timeline, config=config, clock_ns=clock_ns)
    poses = [pose for pose in outcome.poses if pose.status != "none"]
    seconds = np.array([(pose.time_ns - drive.start_ns) % DAY for pose in poses]) / SECOND
    assert Problem.HOST_CLOCK in outcome.faults
    assert poses[0].time_ns < drive.start_ns < poses[-1].time_ns
    assert seconds[0] < 3
    assert np.diff(seconds).max() < 0.25
    truth = drive.antenna_ecef(seconds)
    errors = np.linalg.norm([pose.position_ecef_m for pose in poses] - truth, axis=1)
    assert np.all(errors <= [pose.error_bound_m for pose in poses])
    assert heading_errors_deg(outcome).max() < 3
    assert outcome.score(13).right_fix_pct == 100
    assert isinstance(stored_pose(tmp_path), StartPose)


def test_a_new_worker_goes_on_from_the_old_ones_state():
    drive = block_drive()
    outcome = switch_on(drive, None, between(drive, 0, 36), dead=(26, 29))
    after = outcome.between(29)
    assert after[0].time_ns < drive.time_ns(30.5)
    assert heading_errors_deg(outcome, 29).max() < 1
    assert errors_m(outcome, 29)[0].max() < 0.3
    assert after[0].resets > outcome.between(0, 26)[-1].resets
    assert all(s.status == Status.FIXED or s.diagnostics.reason for s in after)
    assert Reason.UNCONFIRMED not in {s.diagnostics.reason for s in after[-2:]}
    assert_honest(outcome)
