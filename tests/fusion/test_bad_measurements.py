"""A bad measurement never ends the run or poisons the state."""

from dataclasses import replace

import numpy as np
import pytest

from planefix.drivers.containers.capture.events import Topic
from planefix.drivers.lidars.rs16_points import Turn
from planefix.fusion.aiding.satellites.errors.noise import SignalWeights
from planefix.fusion.common.frames import LIGHT_MPS
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.common.signals import signal_key
from planefix.fusion.faults import Reason
from planefix.fusion.measurements import Epoch, ImuBatch
from planefix.fusion.sensors.gnss.residuals import RESIDUAL
from planefix.fusion.settings import Mode
from planefix.fusion.solution import Status
from tests.support.drives import CORNER, corner_drive, fuse, make_drive, timeline_of


def during(time_ns, start_s, end_s):
    return (time_ns >= corner_drive().time_ns(start_s)) & (time_ns < corner_drive().time_ns(end_s))


def recovered(outcome, cause="", mode=Mode.RLI_AP):
    assert outcome.score().wrong_fixes == 0
    assert outcome.score().within_bound_pct > 97
    assert outcome.score(33).right_fix_pct > 90
    assert outcome.solutions[-1].mode == mode
    assert any(cause in fault for fault in outcome.faults) if cause else not outcome.faults


def imu_fault(change, start_s, end_s):
    def tamper(item):
        if isinstance(item, ImuBatch) and during(item.time_ns[0], start_s, end_s):
            return ImuBatch(item.time_ns, change(item.motion))
        return item

    return tamper


@pytest.mark.slow
@pytest.mark.parametrize("value", [np.nan, np.inf, 1e300])
def test_values_that_are_not_numbers(value):
    random = np.random.default_rng(0)

    def tamper(item):
        if isinstance(item, Epoch) and during(item.time_ns, 10, 20):
            signals = item.signals.copy()
            for name in ("code_m", "phase_cycles", "doppler_hz", "cn0_dbhz", "lock_s"):
                signals[name][random.random(len(signals)) < 0.1] = value
            return Epoch(item.time_ns, signals)
        return imu_fault(lambda motion: np.full_like(motion, value), 12, 12.2)(item)

    outcome = fuse(corner_drive(), tamper=tamper)
    recovered(outcome, "IMU values")
    assert outcome.solutions[-1].resets == 0


@pytest.mark.parametrize("phase_too", [True, False])
def test_a_millisecond_jump_of_the_receivers_clock(phase_too):
    def tamper(item):
        if not (isinstance(item, Epoch) and during(item.time_ns, 15, 99)):
            return item
        signals = item.signals.copy()
        signals["code_m"] += LIGHT_MPS / 1000
        signals["phase_cycles"] += phase_too * LIGHT_MPS / 1000 / signals["wavelength_m"]
        return Epoch(item.time_ns + SECOND // 1000, signals)

    outcome = fuse(corner_drive(), tamper=tamper)
    recovered(outcome)
    assert outcome.score(10).right_fix_pct == 100


def test_one_epoch_with_a_wild_time():
    def tamper(item):
        wild = isinstance(item, Epoch) and during(item.time_ns, 12, 12.1)
        return Epoch(item.time_ns + 86_400 * SECOND, item.signals) if wild else item

    outcome = fuse(corner_drive(), tamper=tamper)
    recovered(outcome, "time jumped")
    assert outcome.solutions[-1].resets == 1


@pytest.mark.parametrize(("gap_s", "resets"), [(0.3, 0), (4, 1)])
def test_a_gap_in_the_imu(gap_s, resets):
    def is_lost(sent):
        return sent.data[:3] == b"\xaa\x44\x13" and 18 < sent.second < 18 + gap_s

    outcome = fuse(
        corner_drive(), [sent for sent in timeline_of(corner_drive()) if not is_lost(sent)]
    )
    recovered(outcome, "had a gap of over a second" if resets else "")
    assert outcome.solutions[-1].resets == resets
    assert len(outcome.between(17, 25)) == 40
    poses, errors = outcome.pose_errors()
    assert np.mean(errors <= [pose.error_bound_m for pose in poses]) > 0.99


def test_a_stuck_imu():
    outcome = fuse(
        corner_drive(),
        tamper=imu_fault(lambda m: np.tile([0, 0, 9.8, 0, 0, 0.0], (len(m), 1)), 17, 22),
    )
    recovered(outcome, "repeats one sample")
    assert outcome.solutions[-1].resets == 1
    assert Mode.R in {s.mode for s in outcome.between(19, 22)}


def test_an_imu_that_suddenly_lies():
    outcome = fuse(
        corner_drive(), tamper=imu_fault(lambda m: m + np.array([3, 0, 0, 0, 0.1, 0.2]), 8, 11)
    )
    recovered(outcome, "disagree")
    assert outcome.poses[-1].resets > 0


@pytest.mark.parametrize(
    ("rpy_deg", "cause"),
    [([0, 0, 90], "backwards"), ([0, 0, 0], "turned from"), ([180, 0, -90], "gravity")],
)
def test_an_imu_mounted_the_wrong_way_is_named_and_gives_no_wrong_fix(rpy_deg, cause):
    config = corner_drive().scenario.config()
    config = config.model_validate(config.public() | {"mounting": {"imu": {"rpy_deg": rpy_deg}}})
    outcome = fuse(corner_drive(), config=config)
    assert any(cause in fault for fault in outcome.faults)
    assert outcome.score().wrong_fixes == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("error_s", "cause"), [(1, "off by +1.0 s"), (-1, "off by -1.0 s"), (-2.5e8, "off by minutes")]
)
def test_lidar_time_that_is_wrong_for_a_while(error_s, cause):
    wrong = make_drive(route=CORNER, errors={"roughness": 0, "lidar_clock_s": error_s})
    timeline = [s for s in timeline_of(corner_drive()) if s.topic != Topic.LIDAR or s.second >= 15]
    for sent in wrong.lidar():
        if sent.second >= 15:
            break
        timeline.append(sent)
    outcome = fuse(corner_drive(), sorted(timeline, key=lambda sent: sent.second))
    recovered(outcome, cause)
    assert {s.mode for s in outcome.between(8, 14)} == {Mode.RI}


def with_old_scans(start_s):
    """The outcome when the scans are a second old for ten seconds, under the present stamps."""
    past = []

    def tamper(item):
        if isinstance(item, Turn) and during(item.time_ns, start_s, start_s + 10):
            past.append(item)
            return replace(
                past[max(len(past) - 11, 0)], start_ns=item.start_ns, time_ns=item.time_ns
            )
        return item

    return fuse(corner_drive(), tamper=tamper)


@pytest.mark.slow
def test_scans_that_are_a_second_old_with_nothing_to_show_it():
    """The LiDAR is always set aside. Whether one corner also shows the cause depends on the timing."""
    outcomes = [with_old_scans(start_s) for start_s in (14, 14.5, 15, 15.5, 16)]
    for outcome in outcomes:
        recovered(outcome, "LiDAR", Mode.RI)
    named = [any("set lidar.time_offset_s" in fault for fault in o.faults) for o in outcomes]
    assert sum(named) >= 3


def knocked(degrees, start_s):
    """The outcome when the LiDAR is turned about its axis for two seconds."""

    def tamper(item):
        if isinstance(item, Turn) and during(item.time_ns, start_s, start_s + 2):
            packets = np.frombuffer(item.packets, np.uint8).reshape(-1, 1248).copy()
            azimuths = packets[:, 42:1242].reshape(-1, 12, 100)[:, :, 2:4].view(">u2")
            azimuths[:] = (azimuths + 100 * degrees) % 36000
            return replace(item, datagrams=[packet.tobytes() for packet in packets])
        return item

    return fuse(corner_drive(), tamper=tamper)


@pytest.mark.slow
@pytest.mark.parametrize("start_s", [11, 12, 13])
def test_a_lidar_that_is_knocked_aside_and_put_back(start_s):
    """Its mounting is measured again both times, so it stays in use."""
    recovered(knocked(4, start_s), "the LiDAR is turned")


@pytest.mark.slow
def test_a_knock_of_five_sigmas_is_measured_or_else_excludes_the_lidar():
    outcome = knocked(10, 12)
    if outcome.solutions[-1].mode == Mode.RI:
        recovered(outcome, "LiDAR planes disagree", Mode.RI)
    else:
        recovered(outcome, "mounting.lidar")


@pytest.mark.slow
@pytest.mark.parametrize("error_deg", [[0, 0, 1], [0.7, -0.7, 0]])
def test_a_lidar_mounted_a_degree_off(error_deg):
    config = corner_drive().scenario.config()
    config = config.model_validate(
        config.public() | {"mounting": {"lidar": {"rpy_deg": error_deg}}}
    )
    outcome = fuse(corner_drive(), config=config)
    recovered(outcome, "planefix calibrate")
    assert outcome.score(8).max_m < 0.05


@pytest.mark.slow
def test_slips_that_the_receiver_does_not_report():
    def tamper(item):
        if not isinstance(item, Epoch):
            return item
        signals, second = item.signals.copy(), (item.time_ns - corner_drive().start_ns) // SECOND
        signals["phase_cycles"] += (second + signals["key"] // 5) // 7
        return Epoch(item.time_ns, signals)

    outcome = fuse(corner_drive(), tamper=tamper)
    recovered(outcome)
    assert sum(s.diagnostics.slips for s in outcome.solutions) > 80
    # They fool the sub-filter that has no IMU for a moment, and nothing else costs a fix.
    unfixed = [s for s in outcome.between(8) if s.status < Status.CONVERGED]
    assert {s.diagnostics.reason for s in unfixed} <= {Reason.SOLUTIONS_SEPARATE}
    assert outcome.score(8).right_fix_pct > 85


@pytest.mark.parametrize(
    ("heard", "overhead", "deficit_db"), [(12, 12, 0), (12, 24, 11), (5, 5, 11)]
)
def test_a_loss_on_every_signal_of_an_open_sky_is_not_nlos(heard, overhead, deficit_db):
    rows, weights = np.zeros(heard, RESIDUAL), SignalWeights()
    rows["key"] = [signal_key(k + 1, 0) for k in range(heard)]
    rows["elevation"], rows["cn0_dbhz"] = np.pi / 2, 48
    for _ in range(100):
        weights.weigh(rows, 1.0, overhead)
    rows["cn0_dbhz"] -= 15
    weights.weigh(rows, 1.0, overhead)
    assert rows["cn0_deficit_db"] == pytest.approx(deficit_db, abs=0.5)


def test_a_street_that_weakens_every_signal_by_its_own_amount_is_nlos():
    rows, weights = np.zeros(12, RESIDUAL), SignalWeights()
    rows["key"] = [signal_key(k + 1, 0) for k in range(12)]
    rows["elevation"], rows["cn0_dbhz"] = np.pi / 2, 48
    for _ in range(100):
        weights.weigh(rows, 1.0, 12)
    rows["cn0_dbhz"] -= np.arange(9, 21)
    weights.weigh(rows, 1.0, 12)
    assert rows["cn0_deficit_db"] == pytest.approx(np.arange(5, 17), abs=0.5)
