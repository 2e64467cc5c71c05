"""One faulty sensor in a simulated drive: who is blamed, and that the stated errors hold."""

import numpy as np
import pytest

from planefix.fusion.aiding.satellites.ambiguity.particles import ParticleFilter
from planefix.fusion.aiding.satellites.update import GnssUpdate
from planefix.fusion.common.frames import ecef_from_enu
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.common.signals import SLIP
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.filter.states import ANTENNA_LEVER
from planefix.fusion.integrity.bank import GNSS, INERTIAL
from planefix.fusion.measurements import Epoch
from planefix.fusion.settings import Mode
from planefix.fusion.solution import Status
from tests.support.drives import CORNER, amended, corner_drive, fuse, make_drive, timeline_of
from tests.support.manoeuvres import consumer, manoeuvre


def errors_enu(outcome):
    drive, solutions = outcome.drive, outcome.solutions
    truth = drive.antenna_ecef(np.array([(s.time_ns - drive.start_ns) / SECOND for s in solutions]))
    return ([s.position_ecef for s in solutions] - truth) @ ecef_from_enu(truth[0])


def largest_error_m(outcome):
    """It also asserts that there is no wrong fix, and that the protection levels hold."""
    errors, levels = errors_enu(outcome), np.array([s.protection for s in outcome.solutions])
    assert outcome.score().wrong_fixes == 0
    assert (np.hypot(*errors.T[:2]) <= levels[:, 0]).all()
    assert (np.abs(errors[:, 2]) <= levels[:, 1]).all()
    return np.linalg.norm(errors[10:], axis=1).max()


def in_mode_ri(drive, grade="tactical"):
    return fuse(drive, drive.timeline(False), Mode.RI, amended(drive, imu__grade=grade))


@pytest.mark.parametrize("rate_hz", [1, 5])
def test_no_fix_is_claimed_under_a_repeater_even_while_the_vehicle_stands_below_it(rate_hz):
    speed = [(31, 2), (34, 2), (36, 0), (44, 0), (47, 4)]
    hazards = [{"kind": "repeater", "start_s": 32.1, "seconds": 17, "size": 2}]
    outcome = in_mode_ri(manoeuvre(60, speed=speed, hazards=hazards, rover_rate_hz=rate_hz))
    assert largest_error_m(outcome) < 0.5
    assert {s.status for s in outcome.between(33, 49)} == {Status.COASTING}
    assert outcome.score(54).right_fix_pct == 100
    assert ["repeater" in fault for fault in outcome.faults] == [True]


def test_the_phases_are_computed_again_where_the_pseudoranges_have_moved_the_position(monkeypatch):
    """With no IMU, an outage while the vehicle brakes leaves the prediction far out."""
    update, origins = GnssUpdate.update, []

    def noting(self, navigator):
        update(self, navigator)
        if carriers := self.newest.carriers:
            origins.append((carriers.time_ns, carriers.position_ecef))

    monkeypatch.setattr(GnssUpdate, "update", noting)
    hazards = [{"kind": "outage", "start_s": 30, "seconds": 4}]
    drive = manoeuvre(45, speed=[(30, 10), (34, 2)], hazards=hazards)
    outcome = fuse(drive, drive.timeline(False), Mode.R)
    times_ns, origins_ecef = map(np.array, zip(*origins, strict=True))
    times_s = (times_ns - drive.start_ns) / SECOND
    errors_m = np.linalg.norm(origins_ecef - drive.antenna_ecef(times_s), axis=1)
    assert errors_m[times_s > 33].max() < 5
    assert outcome.score(40).right_fix_pct == 100


def test_a_swaying_antenna_is_not_blamed_on_the_imu():
    hazards = [
        {"kind": "antenna_sway", "start_s": 0, "size": 0.025},
        {"kind": "outage", "start_s": 35, "seconds": 20},
    ]
    outcome = in_mode_ri(manoeuvre(58, hazards=hazards))
    assert largest_error_m(outcome) < 5  # without the IMU, the bound alone would be 500 m
    assert outcome.score().within_bound_pct == 100
    assert {s.mode for s in outcome.between(10)} == {Mode.RI}
    assert not any("set aside" in fault for fault in outcome.faults)


@pytest.mark.parametrize("seed", [1, 2])
def test_sway_from_before_the_alignment_is_blamed_on_no_sensor_and_no_mounting(seed):
    """At 1 Hz a consumer IMU's filter takes the first of it for motion, so the jumps are large."""
    hazards = [{"kind": "antenna_sway", "start_s": 0, "size": 0.03}]
    outcome = in_mode_ri(consumer(30, hazards=hazards, seed=seed), "consumer")
    assert not outcome.faults
    assert {s.mode for s in outcome.between(10)} == {Mode.RI}
    assert outcome.score().within_bound_pct == 100


@pytest.mark.parametrize("size_m", [0, 0.03])
def test_no_mounting_is_recorded_while_the_antenna_sways(size_m):
    hazards = [{"kind": "antenna_sway", "start_s": 0, "size": size_m}] if size_m else []
    drive, variances = manoeuvre(30, hazards=hazards), []
    for end_s in 15, 30:
        timeline = (sent for sent in drive.timeline(False) if sent.second < end_s)
        calibration = fuse(drive, timeline, Mode.RI).fuser.estimator.memory.calibration
        variances.append(calibration.covariance.diagonal()[ANTENNA_LEVER].tolist())
    assert (variances[1] == variances[0]) == bool(size_m)


def test_the_protection_level_covers_wheels_that_drift_too_slowly_to_be_found():
    hazards = [
        {"kind": "outage", "start_s": 32},
        {"kind": "wheel_drift", "start_s": 32, "size": 0.004},
    ]
    outcome = in_mode_ri(consumer(55, hazards=hazards, sensors="low-cost"), "consumer")
    assert largest_error_m(outcome) > 3
    assert outcome.score(33).within_bound_pct < 100  # the bound alone does not cover it
    assert np.median([s.protection.horizontal_m for s in outcome.between(15, 30)]) < 0.3


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "start_s", "degrees"), [(1, 25, 2), (2, 24, 1), (5, 25, 0)])
def test_an_outage_after_a_corner_with_a_lidar_that_may_be_knocked(seed, start_s, degrees):
    """With no knock, the encoder's error would turn the heading by 0.2 degrees at the corner."""
    hazards = [
        {"kind": "outage", "start_s": 22, "seconds": 12},
        {"kind": "lidar_knock", "start_s": start_s, "size": degrees},
    ]
    outcome = fuse(drive := make_drive(route=CORNER, seed=seed, hazards=hazards), drive.timeline())
    assert largest_error_m(outcome) < 0.2  # a missed knock gives 2 m
    assert outcome.score().within_bound_pct == 100
    assert not any("IMU" in fault for fault in outcome.faults)


@pytest.mark.slow
def test_wheels_that_spin_cost_neither_the_lidar_nor_its_map():
    hazards = [{"kind": "wheel_slip", "start_s": 24, "seconds": 8, "size": 0.3}]
    drive = make_drive(route=CORNER, hazards=hazards, sensors="low-cost")
    outcome = fuse(drive, drive.timeline())
    assert largest_error_m(outcome) < 0.15
    assert ["wheels" in fault for fault in outcome.faults if "set aside" in fault] == [True]
    assert {s.mode for s in outcome.between(20)} == {Mode.RLI_AP}
    assert outcome.solutions[-1].resets == 0


def test_a_step_of_an_accelerometers_bias_is_estimated():
    hazards = [
        {"kind": "accelerometer_bias", "start_s": 25, "size": 0.05},
        {"kind": "outage", "start_s": 45},
    ]
    assert (
        largest_error_m(in_mode_ri(manoeuvre(58, hazards=hazards))) < 1
    )  # unseen, it would give 4 m


@pytest.mark.parametrize("name", [GNSS, INERTIAL, "lidar", "particles"])
def test_failed_arithmetic_does_not_restart_the_estimator(name, monkeypatch):
    drive, broken, fusers = corner_drive(), [], []
    for_kernel, update = Navigator.for_kernel, ParticleFilter.update

    def with_negative_covariance(navigator):
        nav = for_kernel(navigator)
        if navigator in broken:
            broken.clear()
            nav.covariance[:] *= -1e3
        return nav

    def failing(particles, *arguments):
        if particles in broken:
            broken.clear()
            raise np.linalg.LinAlgError
        return update(particles, *arguments)

    def tamper(item):
        if isinstance(item, Epoch) and item.time_ns == drive.time_ns(8):
            bank = fusers[0].estimator.bank
            broken.append(
                bank.satellites.particles if name == "particles" else bank.filters[name].navigator
            )
            # The particles run only while an integer is open.
            item.signals["flags"][:2] |= np.uint8(SLIP * (name == "particles"))
        return item

    monkeypatch.setattr(Navigator, "for_kernel", with_negative_covariance)
    monkeypatch.setattr(ParticleFilter, "update", failing)
    outcome = fuse(
        drive,
        [s for s in timeline_of(drive) if s.second < 11],
        tamper=tamper,
        started=fusers.append,
    )
    assert not broken
    assert not outcome.faults
    assert [s.status for s in outcome.between(7, 10)] == [Status.FIXED] * 15


def test_resets_changes_at_every_step_of_the_reported_point():
    drive = manoeuvre(30)
    config = amended(drive, mounting__output={"xyz": [2.0, 0, 0]})
    poses = [
        p for p in fuse(drive, drive.timeline(False), Mode.RI, config).poses if p.status != "none"
    ]
    places, velocities = np.array(
        [[p.position_ecef_m, p.velocity_ecef_mps] for p in poses]
    ).swapaxes(0, 1)
    seconds = np.diff([p.time_ns for p in poses])[:, None] / SECOND
    steps = np.linalg.norm(np.diff(places, axis=0) - velocities[:-1] * seconds, axis=1) > 0.5
    assert steps.any()  # when the heading is found
    assert np.diff([p.resets for p in poses])[steps].all()
    assert poses[-1].resets == poses[len(poses) // 2].resets
