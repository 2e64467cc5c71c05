"""The low-cost vehicle through the pipeline: wheels that are right and wrong, and clocks that run free."""

import functools

import numpy as np
import pytest

from planefix.daemon.config.model import Config
from planefix.drivers.containers.capture.events import Topic
from planefix.fusion.aiding.wheels.source import Wheels
from planefix.fusion.filter.states import IMU_DELAY, LIDAR_DELAY
from planefix.fusion.measurements import Epoch, Station, WheelBatch
from planefix.fusion.settings import Mode
from planefix.fusion.solution import Status
from planefix.simulator import ublox
from tests.support.drives import amended, fuse, make_drive
from tests.support.streams import decode

TUNNEL = [
    {"length_m": 60},
    {"length_m": 24, "speed_mps": 4, "turn_deg": 90},
    {"length_m": 110, "speed_mps": 11},
    {"length_m": 150, "speed_mps": 7, "street": "tunnel"},
    {"length_m": 50},
]


@functools.cache
def drive():
    errors = {"roughness": 0, "accel_noise_ug_rthz": 1500, "gyro_noise_deg_rth": 0.3}
    return make_drive(route=TUNNEL, sensors="low-cost", errors=errors, rover_rate_hz=2)


def config() -> Config:
    noise = {"imu__accel_noise_ug_rthz": 1500, "imu__gyro_noise_deg_rth": 0.3}
    return amended(drive(), imu__source="udp://127.0.0.1:9", **noise)


def run(change=lambda second, speed: speed, late_s=0.0, wheels=True):
    def tamper(item):
        if not isinstance(item, WheelBatch):
            return item
        second = (item.time_ns[0] - drive().start_ns) / 1e9
        return WheelBatch(item.time_ns + round(late_s * 1e9), change(second, item.speed_mps))

    timeline = [s for s in drive().timeline(False) if wheels or s.topic != Topic.WHEELS]
    return fuse(drive(), timeline, Mode.RI, config(), tamper)


def errors_and_bounds(outcome):
    seconds = np.array([(s.time_ns - drive().start_ns) / 1e9 for s in outcome.solutions])
    places = [s.position_ecef for s in outcome.solutions]
    errors_m = np.linalg.norm(places - drive().antenna_ecef(seconds), axis=1)
    return errors_m, np.array([s.error_bound_m for s in outcome.solutions])


def in_tunnel():
    seconds = np.arange(1.0, drive().motion.seconds)
    return seconds[np.equal(drive().motion.streets(seconds), "tunnel")]


@pytest.mark.slow
def test_wheels_narrow_the_tunnel_and_their_scale_and_delay_are_found():
    outcome = run()
    (errors_m, bounds_m), (_, alone_m) = (
        errors_and_bounds(outcome),
        errors_and_bounds(run(wheels=False)),
    )
    assert np.all(errors_m < bounds_m)
    assert bounds_m[20:].max() < 0.7 * alone_m[20:].max()
    estimator = outcome.fuser.estimator
    kalman, slots = estimator.navigator.kalman, estimator.own_states(estimator.source(Wheels)).slots
    sigmas = np.sqrt(kalman.covariance.diagonal()[slots])
    # The delay is against the IMU's samples, which come 5 ms late themselves.
    assert np.all(np.abs(kalman.state[slots] - [0.02, 0.025]) < 3 * sigmas), (
        kalman.state[slots],
        sigmas,
    )
    assert np.all(sigmas < [0.002, 0.015])
    assert not any("wheels" in fault for fault in outcome.faults)


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"change": lambda _, v: 3.6 * v}, "the wheels read 3.7 times"),
        ({"change": lambda _, v: 0 * v}, "the wheels read 0 times"),
        ({"late_s": -1.5}, "wheels.time_offset_s"),
        ({"change": lambda s, v: v * (s < in_tunnel()[5])}, "the wheels"),
        ({"change": lambda s, v: v * (1 + 0.3 * (in_tunnel()[5] < s < in_tunnel()[8]))}, None),
        ({"change": lambda _, v: -v}, None),
    ],
    ids=["km/h", "dead", "early", "dies in the tunnel", "spins in the tunnel", "wrong sign"],
)
def test_wrong_wheels_are_named_and_cost_only_themselves(keys, named):
    outcome = run(**keys)
    errors_m, bounds_m = errors_and_bounds(outcome)
    assert np.all(errors_m < bounds_m)
    assert outcome.solutions[-1].status == Status.FIXED
    about_wheels = [fault for fault in outcome.faults if "wheels" in fault]
    assert any(named in fault for fault in about_wheels) if named else about_wheels == []


@pytest.mark.slow
def test_a_lidar_and_an_imu_with_free_clocks_hold_the_tunnel():
    outcome = fuse(drive(), config=config())
    errors_m, bounds_m = errors_and_bounds(outcome)
    assert np.all(errors_m < bounds_m)
    assert errors_m[20:].max() < 0.3
    assert {s.mode for s in outcome.between(*in_tunnel()[[0, -1]])} == {Mode.RLI_AP}
    assert sum("tied by arrival times" in fault for fault in outcome.faults) == 2
    # The receiver's messages come 50 ms late, so both seem as much early.
    delays_s = outcome.fuser.estimator.navigator.kalman.state[[IMU_DELAY, LIDAR_DELAY]]
    np.testing.assert_allclose(delays_s, [-0.045, -0.049], atol=0.008)


def test_a_ublox_serves_as_the_base_too():
    timeline = [sent for sent in drive().rover if sent.second < 8]
    for sent in drive().base[:8]:
        (epoch,) = decode(sent.data, Epoch, drive().start_ns)
        epoch.signals["lock_s"] = 100
        timeline.append(sent._replace(data=ublox.rawx(epoch.time_ns, epoch.signals)))
    place = decode(drive().base[0].data, Station, drive().start_ns)[0].position_ecef
    outcome = fuse(drive(), sorted(timeline), Mode.R, amended(drive(), gnss__base_ecef=place))
    assert outcome.solutions[-1].status == Status.FIXED
    assert errors_and_bounds(outcome)[0][-1] < 0.05
