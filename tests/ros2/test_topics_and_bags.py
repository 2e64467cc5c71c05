"""Topics in, `--bag` out, the mounting from /tf_static, and the origin in the state."""

import functools
from collections import defaultdict

import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from mcap.reader import make_reader
from rosbags.highlevel import AnyReader

import planefix
from planefix import tasks
from planefix.daemon.config.model import Config
from planefix.daemon.config.tf_mounting import TfMounting
from planefix.daemon.files.kinds import FileKind, kind_of
from planefix.daemon.files.recording import Inputs
from planefix.daemon.pipeline.frontend import Frontend
from planefix.drivers.common.faults import Notice, Problem
from planefix.drivers.containers.capture.events import Event, Topic, pack_message
from planefix.drivers.containers.state.records import MapOrigin, decode
from planefix.fusion.common.gpstime import MILLISECOND, SECOND
from planefix.fusion.faults import Sensor
from planefix.fusion.measurements import ImuBatch, Scan, WheelBatch
from planefix.fusion.memory.records import PoseWithdrawn
from tests.support import bags, ros
from tests.support.damage import damage, damaged
from tests.support.drives import amended, corner_drive, fuse, street_drive

CONFIG = Config.model_validate(ros.SOURCES)


@functools.cache
def examples():
    turn, layout = np.linspace(0, 6.2, 50), [(name, "<f4") for name in ("x", "y", "z", "time")]
    table = bags.points(
        np.array([np.cos(turn), np.sin(turn), 0 * turn]) * 10, layout, time=(turn - 6.2) / 64
    )
    return {
        "imu": (10, ImuBatch, lambda ns: bags.imu(ns, [0, 0, 1.0, 0, 0, 0.1])),
        "lidar": (100, Scan, lambda ns: bags.cloud(ns, table)),
        "wheels": (20, WheelBatch, lambda ns: bags.twist("Odometry", ns, 3.0)),
    }


def timed_frontend(host_ahead_ns=0):
    frontend, start_ns = Frontend(CONFIG), street_drive().start_ns
    unix_ns = street_drive().leap.to_unix_ns(start_ns)
    frontend.clock.observe(start_ns, unix_ns + host_ahead_ns)
    return frontend, start_ns, unix_ns


def message_event(sensor, stamp_ns, host_ns):
    message = examples()[sensor][2](stamp_ns)
    return Event(Topic.ROS2, host_ns, pack_message(sensor, message[0], ros.cdr(message)))


@pytest.mark.parametrize("sensor", ros.SOURCES)
@pytest.mark.parametrize(
    ("stamps_s", "host_s", "delay_ms", "late_ms"),
    [
        pytest.param(0, 0, 150, 0, id="utc-and-a-slow-driver"),
        pytest.param(0, 0.3, 5, 0, id="utc-and-a-wrong-computer"),
        pytest.param(37, 0, 5, 0, id="tai"),
        pytest.param(-700, -700, 60, 0, id="the-wrong-computers-clock"),
        pytest.param(-1.5e9, 0, 5, 5, id="from-start-up"),
    ],
)
def test_stamps_on_any_clock_are_placed_and_a_wrong_one_costs_itself(
    sensor, stamps_s, host_s, delay_ms, late_ms
):
    (frontend, start_ns, unix_ns), found = timed_frontend(round(host_s * SECOND)), {}
    step_ms, kind, _ = examples()[sensor]
    for k in range(120):
        true_ns = k * step_ms * MILLISECOND
        stamp_ns = unix_ns + true_ns + round(stamps_s * SECOND) + 9 * SECOND * (k == 100)
        host_ns = unix_ns + true_ns + round(host_s * SECOND) + delay_ms * MILLISECOND
        for item in frontend.handle(message_event(sensor, stamp_ns, host_ns)):
            assert isinstance(item, kind)
            found[k] = (np.ravel(item.time_ns)[0] - start_ns - true_ns) / MILLISECOND
    assert [k for k in range(60, 120) if k not in found] == [100]
    assert list(found.values())[-50:] == pytest.approx([late_ms] * 50, abs=0.5)
    if sensor == "imu":  # it was in g
        assert item.motion[0] == pytest.approx([0, 0, 9.80665, 0, 0, 0.1])


@pytest.mark.parametrize("sensor", ros.SOURCES)
@pytest.mark.parametrize("drained_s", [3.5, 7], ids=["at-once", "slowly"])
def test_messages_that_were_queued_keep_their_stamps(sensor, drained_s):
    (frontend, start_ns, unix_ns), found = timed_frontend(), []
    step_ns = examples()[sensor][0] * MILLISECOND
    for true_ns in range(0, 8 * SECOND, step_ns):
        lag_s = np.interp(true_ns / SECOND, [2, drained_s], [1.5, 0], left=0)
        came_ns = true_ns + round(lag_s * SECOND)
        event = message_event(sensor, unix_ns + true_ns, unix_ns + came_ns + 5 * MILLISECOND)
        found += [np.ravel(item.time_ns)[0] - start_ns for item in frontend.handle(event)]
    wanted = range(SECOND, 8 * SECOND, step_ns)
    assert found[-len(wanted) :] == pytest.approx(list(wanted), abs=MILLISECOND)


@given(st.sampled_from(list(ros.SOURCES)), damage)
def test_a_damaged_message_costs_only_itself(sensor, how):
    (frontend, _, unix_ns), count = timed_frontend(), 0
    step_ns = 5 * examples()[sensor][0] * MILLISECOND // (1 + 4 * (sensor == "lidar"))
    for k in range(20):
        event = message_event(sensor, unix_ns + k * step_ns, unix_ns + k * step_ns)
        items = frontend.handle(
            event._replace(data=damaged(event.data, how)[0]) if k == 13 else event
        )
        count += len(items) * (k > 14)
    assert count == 5


def test_an_imu_without_gravity_is_named():
    frontend, _, unix_ns = timed_frontend()
    for time_ns in range(unix_ns, unix_ns + SECOND, SECOND // 100):
        data = pack_message("imu", bags.IMU, ros.cdr(bags.imu(time_ns, [0.01, 0, 0, 0, 0, 0])))
        assert not frontend.handle(Event(Topic.ROS2, time_ns, data))
    fault = frontend.sources[Sensor.IMU].faults.present[Problem.TOPIC_UNUSABLE]
    assert "with gravity in it" in dict(fault.figures)["cause"]


def tree_config(links, frame="lidar", **config):
    mounting = TfMounting(Config.model_validate(config), [Sensor.LIDAR])
    mounting.tree.add(ros.transforms(links)[1](2))
    mounting.note_frame(Sensor.LIDAR, frame)
    return mounting.config().mounting.lidar, len(mounting.problems())


def test_the_tree_is_followed_up_and_down_and_the_config_comes_first():
    links = [
        ("root", "/base_link", (1, 0, 0), (0, 0, 90)),
        ("root", "lidar", (1, 2, 3), (5, 0, 90)),
    ]
    found, problems = tree_config(links)
    assert (found.xyz, found.rpy_deg, problems) == ((2, 0, 3), (5, 0, 0), 0)
    assert tree_config(links, mounting={"lidar": {"xyz": [1, 1, 1]}})[0].xyz == (1, 1, 1)
    usual = Config().mounting.lidar, 1
    assert tree_config(links, "camera") == usual
    assert (
        tree_config([("a", "lidar", (0, 0, 1), (0, 0, 0)), ("lidar", "a", (0, 0, 1), (0, 0, 0))])
        == usual
    )
    assert tree_config([("base_link", "lidar", (900, 0, 0), (0, 0, 0))]) == usual


def test_a_store_that_is_opened_with_no_mounting_keeps_what_rests_on_one(tmp_path):
    (store := Config().open_state(tmp_path)).exchange([PoseWithdrawn(), MapOrigin(1, 2, 3)], [])
    store.close()
    before = (tmp_path / "pose.pfx").stat().st_mtime_ns
    store = Config().open_state(tmp_path, is_mounted=False)
    opened, *records = (decode(data).record for data in store.opening())
    store.exchange([PoseWithdrawn()], [])
    assert (opened.with_map, records) == (False, [MapOrigin(1, 2, 3)])
    assert (tmp_path / "pose.pfx").stat().st_mtime_ns == before


def read_bag(path):
    heard = defaultdict(list)
    with AnyReader([path]) as reader:  # by the definitions in the file
        for connection, _, data in reader.messages():
            heard[connection.topic].append(reader.deserialize(data, connection.msgtype))
    return heard


def solved(folder, name, ros2, **options):
    config = corner_drive().scenario.config().model_dump(mode="json", exclude_defaults=True)
    (folder / "a.yaml").write_text(yaml.safe_dump(config | {"ros2": ros2}))
    inputs = folder / "rover.gps", folder / "base.rtcm3"
    track = planefix.solve(*inputs, config=folder / "a.yaml", bag=folder / name, **options)
    return read_bag(folder / name), track


@pytest.mark.parametrize("smooth", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_bag_agrees_with_the_truth(tmp_path, smooth):
    (drive := corner_drive()).write(tmp_path, with_lidar=False)
    heard, _ = solved(tmp_path, "a.mcap", {"map": {"origin": ros.origin_of(drive)}}, smooth=smooth)
    ros.assert_true(drive, heard, 10)
    seconds = ros.seconds_of(drive, samples := heard["/planefix/imu"][200:-100])
    point, attitude = (
        np.array(drive.scenario.mounting.imu.xyz),
        drive.motion.at(seconds, np.zeros(3))[1],
    )
    push = (
        drive.motion.velocity(seconds, point) - drive.motion.velocity(seconds - 0.02, point)
    ) / 0.02
    errors = [ros.xyz(m.linear_acceleration) for m in samples] - attitude.inv().apply(
        push + np.array([0, 0, 9.794])
    )
    assert np.abs(errors.mean(axis=0)).max() < 0.03
    assert np.abs(errors).max() < 0.15
    assert kind_of(tmp_path / "a.mcap") == FileKind.BAG
    with (tmp_path / "a.mcap").open("rb") as file:
        reader = make_reader(file)
        assert reader.get_header().profile == "ros2"
        static = next(c for c in reader.get_summary().channels.values() if c.topic == "/tf_static")
    assert yaml.safe_load(static.metadata["offered_qos_profiles"])[0]["durability"] == 1


def test_the_first_origin_is_kept_and_a_far_one_is_named(tmp_path):
    corner_drive().write(tmp_path, with_lidar=False)
    options = {"mode": "r", "state": tmp_path / "state"}
    heard, _ = solved(tmp_path, "a.mcap", {"rate_hz": 1}, **options)
    origin = decode((tmp_path / "state/origin.pfx").read_bytes()).record
    assert np.hypot(*ros.xyz(heard["/planefix/odometry"][0].pose.pose.position)[:2]) < 3
    (store := Config().open_state(tmp_path / "state")).exchange(
        [origin._replace(latitude_deg=origin[0] + 1)], []
    )
    store.close()
    heard, track = solved(tmp_path, "b.mcap", {"rate_hz": 1}, **options)
    assert heard["/planefix/odometry"][0].pose.pose.position.y == pytest.approx(-111e3, abs=500)
    assert any("from the origin of map" in text for text in track.warnings)


@pytest.mark.slow
def test_topics_on_a_clock_of_their_own_are_fused(tmp_path):
    drive = corner_drive()
    keys = {
        f"{name}__{key}": value for name, own in ros.SOURCES.items() for key, value in own.items()
    }
    outcome = fuse(drive, ros.timeline(drive, ahead_s=-1234.5), config=amended(drive, **keys))
    poses, errors_m = outcome.pose_errors()
    assert (poses[-1].mode, poses[-1].status) == ("rli-ap", "fixed")
    assert np.all(errors_m < [pose.error_bound_m for pose in poses])


@pytest.mark.parametrize("container", ["ros1", "mcap"])
def test_a_bags_tree_gives_the_mounting_and_mends_the_half_turn(tmp_path, container):
    (drive := street_drive()).write(tmp_path, with_lidar=False)
    unix_ns = drive.leap.to_unix_ns(drive.start_ns)

    def cloud(stamp_ns):
        kind, build = examples()["lidar"][2](stamp_ns)

        def named(version):
            (message := build(version)).header.frame_id = "os_lidar"
            return message

        return kind, named

    entries = [("/tf_static", unix_ns, ros.mounting_tree(drive))]
    entries += [("/points", t, cloud(t)) for t in range(unix_ns, unix_ns + SECOND, SECOND // 10)]
    bag = bags.write_bag(
        tmp_path / "a.bag" if container == "ros1" else tmp_path / "a", entries, container
    )
    task = tasks.from_files(Inputs(tmp_path / "rover.gps", lidar=bag), None, None)
    assert np.abs(task.config.mounting.lidar.rpy_deg).tolist() == [0, 0, 180]
    assert list(task.source.measurements())
    kinds = {fault.kind for fault in task.faults}
    assert Notice.MOUNTING_FROM_TF in kinds
    assert Notice.LIDAR_FRAME not in kinds
