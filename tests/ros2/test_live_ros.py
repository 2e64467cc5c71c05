"""The live daemon and the relay against a real rclpy node, with only loopback between them."""

import contextlib
import os
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
import yaml

from planefix.daemon.config.model import Config
from planefix.daemon.pipeline.ros_output import layout_of
from planefix.drivers.containers.capture.events import Topic, unpack_message
from planefix.drivers.ros2.pose_topics.topics import TF_KIND
from planefix.simulator.launcher import Daemon
from tests.support import bags, ros
from tests.support.drives import corner_drive, street_drive
from tests.support.live import live
from tests.support.outside import ROOT, planefix, program

pytestmark = pytest.mark.slow
OURS = layout_of(Config()).kinds()
THEIRS = {
    "/imu/data": bags.IMU,
    "/points": bags.CLOUD,
    "/wheels": ros.WHEEL_KIND,
    "/tf_static": TF_KIND,
}


def through(peer, run):
    def send(sent):
        if sent.topic != Topic.ROS2:
            return run.rig.send(sent)
        sensor, _, data = unpack_message(sent.data)
        peer.publish(ros.SENSOR_TOPICS[sensor], data)

    return send


def dds_process(run):
    pid = run.daemon.process.pid
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return next(int(c) for c in children if b"dds" in Path(f"/proc/{c}/cmdline").read_bytes())


@ros.isolated
def test_a_node_gives_the_sensors_and_their_mounting_and_hears_every_topic(tmp_path):
    drive = corner_drive()
    timeline = list(ros.timeline(drive, turned=True))
    with live(tmp_path, drive=drive) as run, contextlib.closing(ros.Peer(OURS, THEIRS)) as peer:
        run.config |= ros.SOURCES | {"ros2": {"map": {"origin": ros.origin_of(drive)}}}
        run.config["imu"] = run.config["imu"] | {"grade": "tactical"}
        run.start("run", "--capture", str(tmp_path / "capture"))
        # The tree comes after the start, so the service must start again with it.
        peer.publish("/tf_static", ros.cdr(ros.mounting_tree(drive)))
        firsts = dict(unpack_message(s.data)[::2] for s in timeline[:200] if s.topic == Topic.ROS2)

        def is_remounted():
            for sensor, data in firsts.items():
                peer.publish(ros.SENSOR_TOPICS[sensor], data)
            return (
                "mounting.lidar is taken from /tf_static" in run.log and run.log.count("ready") > 1
            )

        run.wait_for(is_remounted)
        assert "for the frame os_lidar: xyz [1.2, 0.0, 2.0], rpy_deg [0.0, 0.0, 180.0]" in run.log
        min((tmp_path / "capture").iterdir()).unlink()  # the run before the mounting
        peer.raw["/diagnostics"].clear()
        run.wait_for(lambda: peer.raw["/diagnostics"])
        sockets = subprocess.run([program("ss"), "-Hulpn"], capture_output=True, text=True).stdout
        own = [line for line in sockets.splitlines() if f"pid={dds_process(run)}," in line]
        assert own and all("%lo:" in line for line in own)
        run.play(27, each=through(peer, run), timeline=timeline)
        assert "planefix" in peer.raw["nodes"][-1]
        run.survived()
        assert any(pose.mode == "rli-ap" and pose.status == "fixed" for pose in run.poses()[-300:])
        heard = peer.heard()

        def starts_with_the_tree():
            run.daemon.stop()
            run.daemon = Daemon(tmp_path, run.config, "run")
            run.wait_for(lambda: is_remounted() or "ready" in run.log)
            return "mounting.lidar is taken" in run.log.partition("ready")[0]

        # Now the tree is there from the start, though on a busy computer it may be found late.
        assert any(starts_with_the_tree() for _ in range(4))
    heard["/tf_static"] = [m for m in heard["/tf_static"] if len(m.transforms) == 2]
    ros.assert_true(drive, heard, 10, live=True)
    seconds = ros.seconds_of(drive, heard["/planefix/imu"])
    assert np.median(np.diff(seconds)) == pytest.approx(0.02, abs=1e-3)
    levels = [{s.name: s.level for s in m.status} for m in heard["/diagnostics"]]
    assert any(all(own[f"planefix: {name}"] == 0 for name in ros.SOURCES) for own in levels)
    assert levels[0]["planefix: rover"] == 2
    assert planefix("export", tmp_path / "capture", tmp_path / "out").returncode == 0
    inputs = [f"--{name}={tmp_path}/out/topics.mcap" for name in ros.SOURCES]
    inputs += [
        f"--{k}={tmp_path}/out/{v}"
        for k, v in (("rover", "rover.gps"), ("base", "base.rtcm3"), ("config", "planefix.yaml"))
    ]
    solved = planefix("solve", *inputs, "--csv", "-")
    assert "rli-ap" in solved.stdout, solved.stderr


@ros.isolated
def test_a_stopped_subscriber_and_a_hung_or_dead_dds_cost_no_position(tmp_path):
    peer = ros.Peer(OURS, {}, ROS_AUTOMATIC_DISCOVERY_RANGE="LOCALHOST")
    with live(tmp_path) as run, contextlib.closing(peer):
        run.config["ros2"] = {}
        run.start("run", "--capture", str(tmp_path / "capture"), "--state", str(tmp_path / "state"))
        run.wait_for(lambda: peer.raw["/diagnostics"])
        mishaps = {
            3: lambda: peer.process.send_signal(signal.SIGSTOP),
            7: lambda: peer.process.send_signal(signal.SIGCONT),
            8: lambda: os.kill(dds_process(run), signal.SIGSTOP),
            19: lambda: os.kill(dds_process(run), signal.SIGKILL),
        }
        run.play(22, at=mishaps)
        count = len(peer.raw["/diagnostics"])
        run.wait_for(lambda: len(peer.raw["/diagnostics"]) > count + 1)
        run.survived("its process hung")
    assert "map_origin" in planefix("inspect", "--json", tmp_path / "state").stdout


@ros.isolated
def test_check_says_why_each_topic_is_not_heard(tmp_path):
    def verdicts():
        (tmp_path / "a.yaml").write_text(yaml.safe_dump(config))
        return planefix("check", "--config", tmp_path / "a.yaml", "--seconds", "3").stdout

    mounting = {name: {"xyz": [0, 0, 1]} for name in ("imu", "lidar")}
    config = ros.SOURCES | {"mounting": mounting}
    assert "/points is not heard: no other node is found in domain 0 on lo" in verdicts()
    published = {"/imu/data": bags.IMU, "/cloud": bags.CLOUD, "/wheels": bags.IMU}
    with contextlib.closing(ros.Peer({}, published)):
        found = verdicts()
    assert "/imu/data has a publisher, but no message has come" in found
    assert "no node publishes /points; the topics of its type are: /cloud" in found
    assert "/wheels is a sensor_msgs/msg/Imu, not a geometry_msgs/msg/TwistStamped" in found
    config["ros2"] = {"interface": "nothing0"}
    assert "DDS cannot use the interface nothing0" in verdicts()


@ros.isolated
def test_the_relay_gives_the_same_topics_from_the_binary_pose(tmp_path):
    drive = street_drive()
    place = ["--point", *drive.scenario.mounting.antenna.xyz, "--origin", *ros.origin_of(drive)]
    paths = os.pathsep.join([str(tmp_path), str(ros.PEER_FOLDER)])
    (tmp_path / "pose_topics").symlink_to(ROOT / "drivers/ros2/pose_topics")
    command = [ros.PEER_PYTHON, "-m", "pose_topics", *map(str, place)]
    relay = subprocess.Popen(command, env=os.environ | {"PYTHONPATH": paths}, cwd=tmp_path)
    try:
        with live(tmp_path) as run, contextlib.closing(ros.Peer(OURS, {})) as peer:
            run.config["outputs"].append(
                {"format": "pose", "to": "udp://127.0.0.1:5600", "rate_hz": 50, "pose_version": 2}
            )
            run.start()
            run.play(15)
            ros.assert_true(drive, peer.heard(), 9, rate_rps=0.03, live=True)
    finally:
        relay.kill()
