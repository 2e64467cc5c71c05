"""Whole drives on a simulated clock."""

import itertools
from unittest import mock

import numpy as np
import pytest

from planefix.drivers.containers.capture.events import Topic
from planefix.fusion.aiding.lidar.update import LidarUpdate
from planefix.fusion.faults import Reason
from planefix.fusion.settings import Mode
from planefix.fusion.solution import Status
from tests.support.drives import CORNER, amended, corner_drive, fuse, make_drive

SLOW = [{"length_m": 20, "speed_mps": 2}, {"length_m": 20, "speed_mps": 2, "turn_deg": 90}]
TUNNEL = [{"length_m": 100}, {"length_m": 260, "street": "tunnel"}, {"length_m": 70}]


@pytest.mark.parametrize("mode", list(Mode))
def test_each_mode_fixes_with_honest_bounds(mode):
    outcome = fuse(corner_drive(), mode=mode)
    result = outcome.score(2)
    assert result.right_fix_pct > (75 if mode == Mode.R else 99)
    assert (result.wrong_fixes, result.within_bound_pct) == (0, 100)
    assert (outcome.solutions[-1].mode, outcome.solutions[-1].resets, outcome.faults) == (
        mode,
        0,
        set(),
    )
    poses, errors = outcome.pose_errors()
    assert np.mean(errors <= [pose.error_bound_m for pose in poses]) > 0.995


@pytest.mark.slow
def test_particles_add_fixes_where_slips_are_dense():
    errors = {"roughness": 3, "code_sigma_m": 1.5, "phase_sigma_m": 0.015, "unevenness": 0}
    gains_pct = []
    for seed in (1, 2, 3):
        drive = make_drive(wait_s=8, route=CORNER, errors=errors, rover_rate_hz=1, seed=seed)
        without, with_particles = (
            fuse(drive, mode=mode).score(20) for mode in (Mode.RLI_A, Mode.RLI_AP)
        )
        gains_pct.append(with_particles.right_fix_pct - without.right_fix_pct)
        assert with_particles.wrong_fixes == without.wrong_fixes == 0
    assert min(gains_pct) >= 0
    assert np.mean(gains_pct) > 5


def test_a_few_scans_a_second_are_used_under_a_fix_and_all_in_a_tunnel():
    drive = make_drive(route=TUNNEL)
    with mock.patch.object(
        LidarUpdate, "update", autospec=True, side_effect=LidarUpdate.update
    ) as spy:
        fuse(drive, itertools.takewhile(lambda sent: sent.second < 25, drive.timeline()))
    used = [(call.args[1].time_ns - drive.start_ns) // 10**9 for call in spy.call_args_list]
    # Every scan is used for a moment after features have failed their gate, so take the median.
    assert 2 <= np.median([used.count(second) for second in range(6, 13)]) <= 4
    assert used.count(22) == 10


@pytest.mark.slow
def test_in_a_tunnel_only_the_along_track_error_grows_and_no_fix_is_claimed():
    outcome = fuse(drive := make_drive(route=TUNNEL))
    inside = outcome.between(18, 46)
    assert {s.status for s in inside} == {Status.COASTING}
    middle = outcome.between(38, 39)[0]
    forward, left, _ = np.diag(
        middle.ecef_from_body.T @ middle.covariance_ecef @ middle.ecef_from_body
    )
    assert forward > 2 * left
    assert outcome.score(18, 47).within_bound_pct == 100
    assert outcome.score(52, drive.motion.seconds).right_fix_pct == 100


@pytest.mark.parametrize(
    ("start_s", "changes"),
    [(12, {}), (0, {"reverse": True, "wait_s": 4, "route": SLOW})],
    ids=["moving", "reversing"],
)
def test_the_heading_is_found_from_any_start(start_s, changes):
    drive = make_drive(**{"route": CORNER} | changes)
    outcome = fuse(drive, [sent for sent in drive.timeline(False) if sent.second > start_s])
    last = outcome.solutions[-1]
    seconds = np.array([(last.time_ns - drive.start_ns) / 1e9])
    true = drive.motion.ecef_from_site @ drive.motion.at(seconds, np.zeros(3))[1].as_matrix()[0]
    np.testing.assert_allclose(last.ecef_from_body, true, atol=0.005)
    assert outcome.solutions[0].ecef_from_body is None
    assert (last.resets, outcome.score().wrong_fixes) == (0, 0)


def test_a_good_gyro_finds_north_at_rest():
    drive = make_drive(
        wait_s=30, route=[{"length_m": 10}], errors={"gyro_bias_deg_h": [0.02, -0.03, 0.01]}
    )
    config = drive.scenario.config()
    config = config.model_copy(
        update={"imu": config.imu.model_copy(update={"gyro_bias_deg_h": 0.05})}
    )
    parked = fuse(drive, drive.timeline(False), config=config).between(28, 29)[0]
    east, north, _ = parked.ecef_from_body[:, 0] @ drive.motion.ecef_from_site
    assert np.degrees(np.arctan2(east, north)) == pytest.approx(drive.scenario.heading_deg, abs=2)


def test_without_a_base_it_is_still_tightly_coupled_and_says_why_it_is_not_fixed():
    outcome = fuse(corner_drive(), corner_drive().rover)
    last = outcome.solutions[-1]
    assert (last.status, last.mode, last.diagnostics.reason) == (
        Status.SINGLE,
        Mode.RI,
        Reason.NO_BASE,
    )
    assert outcome.score().within_bound_pct == 100


def test_corrections_are_used_for_as_long_as_the_config_bridges_them():
    drive = make_drive(route=[{"length_m": 330}])
    config = amended(drive, gnss__bridge_s=30)
    outcome = fuse(drive, sorted(drive.rover + drive.base[:9]), config=config)
    assert outcome.score(9, 25).right_fix_pct > 95
    assert {s.status for s in outcome.between(39)} == {Status.SINGLE}
    assert outcome.score().wrong_fixes == 0


@pytest.mark.slow
def test_a_lost_base_is_bridged_for_minutes_and_its_return_costs_no_fix():
    drive = make_drive(wait_s=400, route=[{"length_m": 100}], rover_rate_hz=1)
    base = [sent for sent in drive.base if not 20 < sent.second < 380]
    outcome = fuse(drive, sorted(drive.rover + base), Mode.R)
    bounds = [outcome.between(second)[0].error_bound_m for second in (20, 80, 200, 379, 385)]
    assert bounds[:4] == sorted(bounds[:4])
    assert bounds[4] < bounds[1]
    assert outcome.score(20, 140).right_fix_pct == outcome.score(383).right_fix_pct == 100
    assert outcome.score().within_bound_pct == 100


def test_a_parked_vehicle_is_fixed_at_a_point_below_its_antenna():
    drive = make_drive(wait_s=15, route=[{"length_m": 20}])
    point = np.add(drive.scenario.mounting.antenna.xyz, [0.03, 0, -1.5])
    config = amended(drive, mounting__output={"xyz": point.tolist()})
    pose = fuse(drive, [s for s in drive.timeline(False) if s.second < 14], config=config).poses[-1]
    true = drive.motion.to_ecef(drive.motion.at(np.array([14.0]), point)[0])[0]
    assert (pose.status, pose.ecef_from_vehicle_wxyz) == ("fixed", None)
    assert np.linalg.norm(pose.position_ecef_m - true) < min(0.1, pose.error_bound_m)


@pytest.mark.parametrize("cut_s", [1.5, 1.7, 1.9, 2.1, 2.5, 4, 10])
def test_the_bound_holds_when_the_rover_falls_silent_while_pulling_away(cut_s):
    drive = corner_drive()
    ticks = [(cut_s + k / 10, Topic.TICK, b"") for k in range(30)]
    poses, errors = fuse(
        drive, [s for s in drive.timeline(False) if s.second < cut_s] + ticks
    ).pose_errors()
    assert poses[-1].status == "coasting"
    assert np.all(errors <= [pose.error_bound_m for pose in poses])


def test_poses_report_the_configured_point():
    drive = corner_drive()
    mounting = drive.scenario.mounting.model_dump() | {"output": {"xyz": [3.5, 0.2, 0.5]}}
    config = drive.scenario.config().model_validate(
        drive.scenario.config().public() | {"mounting": mounting}
    )
    poses = fuse(drive, drive.timeline(False), config=config).poses
    seconds = np.array([(poses[-1].time_ns - drive.start_ns) / 1e9])
    true = drive.motion.to_ecef(drive.motion.at(seconds, np.array([3.5, 0.2, 0.5]))[0])[0]
    assert np.linalg.norm(poses[-1].position_ecef_m - true) < 0.05
    assert all(pose.error_bound_m > 3 for pose in poses if pose.ecef_from_vehicle_wxyz is None)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [3, 15])
def test_nlos_pseudoranges_do_not_replace_a_track_that_has_only_widened(seed):
    route = [
        leg
        for street in ("open", "canyon", "alley", "canyon")
        for leg in (
            {"length_m": 200, "street": street},
            {"length_m": 24, "speed_mps": 5, "turn_deg": 90},
        )
    ]
    errors = {"roughness": 1, "code_sigma_m": 1.5, "phase_sigma_m": 0.015}
    drive = make_drive(seed=seed, wait_s=20, route=route, errors=errors, rover_rate_hz=1)
    outcome = fuse(drive, drive.timeline(with_lidar=False), Mode.RI)
    assert any(s.diagnostics.separation_sigmas > 4.5 for s in outcome.solutions)  # they do conflict
    assert outcome.score(45).max_m < 1
    assert outcome.score(45).within_bound_pct == 100
