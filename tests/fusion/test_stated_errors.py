"""The sigmas of velocity, attitude and the lever arm hold, and clipped samples widen the bound."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from planefix.fusion.common import frames
from planefix.fusion.filter.clipping import Clipping
from planefix.fusion.filter.imu_buffer import ImuBuffer
from planefix.fusion.filter.innovations import empty_model
from planefix.fusion.filter.navigator import Navigator, velocity_span_s
from planefix.fusion.filter.states import ANTENNA_LEVER, POSITION, VELOCITY
from planefix.fusion.measurements import ImuBatch
from planefix.fusion.predictor import Predictor
from planefix.fusion.settings import Mode, Settings
from tests.support.drives import amended, fuse, make_drive
from tests.support.manoeuvres import DARK_S, consumer, manoeuvre, run_dark

G = 9.80665


def test_the_velocity_of_a_car_that_pulls_away_is_within_its_sigma():
    drive = make_drive(route=[{"length_m": 60, "speed_mps": 12}], wait_s=6, rover_rate_hz=1)
    poses, _ = fuse(drive, drive.timeline(False), Mode.R).pose_errors()
    seconds = np.array([(pose.time_ns - drive.start_ns) / 1e9 for pose in poses])
    point = np.array(drive.scenario.mounting.antenna.xyz)
    truth = drive.motion.velocity(seconds, point) @ drive.motion.ecef_from_site.T
    errors = np.linalg.norm([pose.velocity_ecef_mps for pose in poses] - truth, axis=1)
    sigmas = np.sqrt(np.array([p.velocity_covariance_m2ps2 for p in poses])[:, [0, 3, 5]].sum(1))
    assert errors.max() > 1
    assert np.all(errors < 4 * sigmas)


def test_the_attitudes_sigma_includes_a_roll_of_the_mounting():
    drive = manoeuvre(30)
    config = amended(drive, mounting__imu__rpy_deg=[0, 1.5, -90])
    estimator = fuse(drive, drive.timeline(False), Mode.RI, config).fuser.estimator
    predictor = Predictor(estimator.settings, estimator.settings.antenna_xyz_m)
    predictor.correct(snapshot := estimator.snapshot())
    pose, second = predictor.pose(snapshot.time_ns), (snapshot.time_ns - drive.start_ns) / 1e9
    truth = drive.motion.at(np.array([second]), np.zeros(3))[1][0].as_matrix()
    turn = pose.ecef_from_body @ (drive.motion.ecef_from_site @ truth).T
    error = Rotation.from_matrix(turn).as_rotvec()
    assert np.degrees(np.linalg.norm(error)) > 1
    assert error @ np.linalg.solve(pose.attitude_covariance, error) < 4**2


def test_a_straight_road_shows_nothing_of_the_lever_arm():
    drive = make_drive(route=[{"length_m": 120}], rover_rate_hz=10, errors={"roughness": 0})
    outcome = fuse(drive, drive.timeline(False), Mode.RI)
    kalman = outcome.fuser.estimator.navigator.kalman
    sigmas_m = np.sqrt(kalman.covariance.diagonal()[ANTENNA_LEVER])
    assert np.all(np.abs(kalman.state[ANTENNA_LEVER]) < 3 * sigmas_m)
    assert sigmas_m[1] > 0.15  # of 0.3 m
    assert not outcome.faults


@pytest.mark.parametrize("range_g", [2, 4])
def test_a_blow_that_clips_the_imu_widens_the_bound(range_g):
    drive = consumer(55)
    start_ns, blow = drive.time_ns(DARK_S + 3), np.r_[[3.0] * 3, [-0.5] * 18] * range_g * G

    def clip(item):
        if not isinstance(item, ImuBatch):
            return item
        index, motion = (item.time_ns - start_ns) // 10**7, item.motion.copy()
        hit = (index >= 0) & (index < len(blow))
        motion[hit, 1] += blow[index[hit]]
        return replace(item, motion=motion.clip(-range_g * G, range_g * G))

    outcome, errors_m, bounds_m = run_dark(drive, "consumer", clip)
    assert errors_m.max() > 10
    assert np.all(errors_m < bounds_m)
    assert any("clipped" in fault for fault in outcome.faults)


def test_hard_blows_within_the_range_are_not_clipping():
    motion = np.zeros((4, 6))
    motion[:, 2] = np.array([2.5, 3.1, 2.9, 3.4]) * G
    (clipping := Clipping(np.eye(3))).add(np.arange(1, 5), motion)
    assert clipping.covariance(0, 5, 0.01) is None


def test_the_span_of_a_velocity_without_dopplers_is_the_epoch_interval():
    place = frames.ecef(0.0, 0.0, 0.0)
    navigator, model = (
        Navigator(Settings(), ImuBuffer(np.eye(3)), 0, place),
        empty_model(3),
    )
    model.core[:, POSITION], model.variance[:] = np.eye(3), 1e-6
    for second in range(2, 40, 2):
        navigator.advance(second * 10**9)
        navigator.update(model)
    east_mps = np.sqrt(navigator.kalman.covariance[VELOCITY, VELOCITY][1, 1])
    assert velocity_span_s(east_mps) == pytest.approx(2, rel=0.01)
