"""A drive's sensors as ROS 2 topics, the truth for our own topics, and a real rclpy peer."""

import contextlib
import functools
import heapq
import os
import pickle
import subprocess
import sys
import threading
from collections import defaultdict

import numpy as np
from scipy.spatial.transform import Rotation

from planefix.daemon.config.model import Config
from planefix.daemon.config.sensors import Lidar
from planefix.daemon.pipeline.frontend import Frontend
from planefix.drivers.containers.capture.events import Event, Topic, pack_datagram, pack_message
from planefix.drivers.ros2.pose_topics.map_frame import geodetic
from planefix.drivers.ros2.pose_topics.topics import TF_KIND
from planefix.fusion.common.frames import ecef
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.measurements import Scan
from planefix.simulator.drive import Sent
from tests.support import bags
from tests.support.drives import timeline_of
from tests.support.outside import ROOT, lacking, program

STORE = bags.STORES[2]
PEER_FOLDER, PEER_PYTHON = ROOT / "tests/support/ros_peer", ROOT / ".venv/ros-peer/bin/python"
SENSOR_TOPICS = {"imu": "/imu/data", "lidar": "/points", "wheels": "/wheels"}
SOURCES = {name: {"source": "ros2", "topic": topic} for name, topic in SENSOR_TOPICS.items()}
WHEEL_KIND = "geometry_msgs/msg/TwistStamped"


def cdr(message, frame=None):
    kind, build = message
    built = build(2)
    if frame:
        built.header.frame_id = frame
    return bytes(STORE.serialize_cdr(built, kind))


def transforms(links, stamp_ns=0):
    """Each link is a parent, a child, the child's place and its roll, pitch and yaw in degrees."""

    def build(ros):
        types, found = bags.STORES[ros].types, []
        for parent, child, xyz, rpy_deg in links:
            turn = Rotation.from_euler("xyz", rpy_deg, degrees=True).as_quat()
            pose = types["geometry_msgs/msg/Transform"](
                types["geometry_msgs/msg/Vector3"](*xyz),
                types["geometry_msgs/msg/Quaternion"](*turn),
            )
            (header := bags._header(types, ros, stamp_ns)).frame_id = parent
            found.append(types["geometry_msgs/msg/TransformStamped"](header, child, pose))
        return types[TF_KIND](found)

    return TF_KIND, build


def mounting_tree(drive):
    """The clouds' frame is half a turn from the LiDAR's own, as an Ouster's driver has it."""
    imu, lidar = drive.scenario.mounting.imu, drive.scenario.mounting.lidar
    return transforms(
        [
            ("base_link", "imu_link", imu.xyz, imu.rpy_deg),
            ("base_link", "os_sensor", lidar.xyz, lidar.rpy_deg),
            ("os_sensor", "os_lidar", (0, 0, 0), (0, 0, 180)),
        ]
    )


@functools.cache
def sensor_messages(drive, turned=False, ahead_s=0.0):
    """In order: the second at which each is published, its sensor, its type and its CDR."""

    def stamp_ns(second):
        return drive.leap.to_unix_ns(drive.time_ns(second)) + round(ahead_s * SECOND)

    samples = [
        (s, "imu", bags.IMU, cdr(bags.imu(stamp_ns(s - 0.005), 100 * row), "imu_link"))
        for s, row in zip(drive.imu_seconds.tolist(), drive.increments, strict=True)
    ]
    speeds = [
        (s, "wheels", WHEEL_KIND, cdr(bags.twist("TwistStamped", stamp_ns(s), speed)))
        for s, speed in drive.wheel_speeds.tolist()
    ]
    frontend, clouds = Frontend(Config(lidar=Lidar())), []
    for second, topic, data in timeline_of(drive):
        data = pack_datagram(bytes(4), 6699, data) if topic == Topic.LIDAR else data
        for item in frontend.handle(Event(topic, round(second * SECOND), data)):
            if isinstance(item, Scan):
                end_ns, table = bags.as_velodyne(
                    stamp_ns((item.start_ns - drive.start_ns) / SECOND), item
                )
                for axis in "xy" * turned:
                    table[axis] *= -1
                message = cdr(bags.cloud(end_ns, table), "os_lidar" if turned else "os_sensor")
                clouds.append((second + 0.01, "lidar", bags.CLOUD, message))
    return sorted([*samples, *speeds, *clouds], key=lambda message: message[0])


def timeline(drive, **how):
    """The receiver and the base as ever, and the other sensors as the events of a capture."""
    events = (
        Sent(s, Topic.ROS2, pack_message(*rest)) for s, *rest in sensor_messages(drive, **how)
    )
    return heapq.merge(drive.timeline(False), events, key=lambda sent: sent.second)


def origin_of(drive):
    return list(geodetic(drive.motion.origin_ecef.tolist()))


def xyz(vector):
    return np.array([vector.x, vector.y, vector.z])


def rotation(q):
    return Rotation.from_quat([q.x, q.y, q.z, q.w])


def seconds_of(drive, messages):
    start_ns = drive.leap.to_unix_ns(drive.start_ns)
    return np.array(
        [
            (m.header.stamp.sec * SECOND + m.header.stamp.nanosec - start_ns) / SECOND
            for m in messages
        ]
    )


def first_stall_s(drive, heard, from_s):
    """A busy computer's stall shows as a gap in the poses, or as a heading that is extrapolated."""
    poses = heard["/planefix/odometry"]
    seconds = seconds_of(drive, poses)
    extrapolated = np.array([m.pose.covariance[35] > 0.015**2 for m in poses[1:]])
    stalled = (extrapolated | (np.diff(seconds) > 0.2)) & (seconds[1:] > from_s - 1)
    return seconds[:-1][stalled].min(initial=np.inf)


def assert_true(drive, heard, from_s, rate_rps=0.01, live=False):
    """`heard` has each topic's messages, with `map` at the site's origin. They are fixed from `from_s`.

    If they are `live`, those after a stall are held only to their own sigmas and bounds.
    """
    stall_s = first_stall_s(drive, heard, from_s) if live else np.inf

    def late(topic):
        seconds = seconds_of(drive, heard[topic])
        kept = np.flatnonzero((seconds > from_s) & (seconds < drive.motion.seconds - 1))
        assert len(kept) > 100, topic
        return seconds[kept], [heard[topic][k] for k in kept]

    motion, zero = drive.motion, np.zeros(3)
    seconds, fixes = late("/planefix/fix")
    places = [ecef(*np.radians([m.latitude, m.longitude]), m.altitude) for m in fixes]
    trusted = np.array([m.status.status == 2 for m in fixes])
    assert trusted.mean() > (0.8 if stall_s == np.inf else 0.2)
    errors_m = np.linalg.norm(places - drive.antenna_ecef(seconds), axis=1)
    assert np.all(errors_m[trusted] < np.where(seconds < stall_s, 0.15, 0.3)[trusted])
    for topic in "/planefix/odometry", "/planefix/pose":
        seconds, found = late(topic)
        place, attitude = motion.at(seconds, zero)
        errors = np.array([xyz(m.pose.pose.position) for m in found]) - place
        turns = (
            Rotation.concatenate([rotation(m.pose.pose.orientation) for m in found])
            * attitude.inv()
        ).as_rotvec()
        sigmas = np.sqrt([m.pose.covariance[::7] for m in found])
        assert np.all(np.abs(np.c_[errors, turns]) < 4 * sigmas)
        assert np.median(np.linalg.norm(errors, axis=1)) < 0.08
        assert np.all(np.abs(turns[seconds < stall_s]) < 0.02)
        assert {m.header.frame_id for m in found} == {"map"}
    for topic in "/planefix/odometry", "/planefix/twist":
        seconds, found = late(topic)
        before, now = (motion.at(seconds + step_s, zero)[1] for step_s in (-0.02, 0))
        velocity, rate = (
            now.inv().apply(motion.velocity(seconds, zero)),
            (before.inv() * now).as_rotvec() / 0.02,
        )
        linear = np.abs([xyz(m.twist.twist.linear) for m in found] - velocity)
        angular = np.abs([xyz(m.twist.twist.angular) for m in found] - rate)
        assert np.all(linear[seconds < stall_s] < 0.25)
        assert np.sum(angular[seconds < stall_s] >= rate_rps) < 0.01 * angular.size
    links = defaultdict(list)
    for link in (link for message in heard["/tf"] for link in message.transforms):
        links[link.header.frame_id, link.child_frame_id].append(link)
    assert set(links) == {("map", "odom"), ("odom", "base_link")}
    seconds = seconds_of(drive, links["odom", "base_link"])
    in_odom = np.array([xyz(link.transform.translation) for link in links["odom", "base_link"]])
    steps_m = np.linalg.norm(np.diff(in_odom, axis=0), axis=1) - np.linalg.norm(
        np.diff(motion.at(seconds, zero)[0], axis=0), axis=1
    )
    assert np.all(np.abs(steps_m[seconds[1:] < stall_s]) < 0.05)
    in_map = [
        xyz(link.transform.translation) + rotation(link.transform.rotation).apply(place)
        for link, place in zip(links["map", "odom"], in_odom, strict=True)
    ]
    assert np.median(np.linalg.norm(in_map - motion.at(seconds, zero)[0], axis=1)) < 0.08
    fixed = {
        link.child_frame_id: xyz(link.transform.translation)
        for link in heard["/tf_static"][0].transforms
    }
    assert fixed[fixes[0].header.frame_id].tolist() == list(drive.scenario.mounting.antenna.xyz)
    values = [{v.key: v.value for v in m.status[0].values} for m in heard["/diagnostics"]]
    assert any(
        own.get("status") == "fixed" and 0 < float(own["protection_horizontal_m"]) < 2
        for own in values
    )


def isolated(test):
    """Runs the test again, in a network namespace that has only loopback."""

    @functools.wraps(test)
    def run(*arguments, **fixtures):
        if os.environ.get("PLANEFIX_ISOLATED"):
            return test(*arguments, **fixtures)
        if not PEER_PYTHON.exists():
            lacking("the ROS 2 peer, which `make test-slow` installs")
        name = os.environ["PYTEST_CURRENT_TEST"].rpartition(" ")[0]
        shell = f'{program("ip")} link set lo up && exec "$@"'
        command = [
            program("unshare"),
            "-rn",
            "sh",
            "-c",
            shell,
            "sh",
            sys.executable,
            "-m",
            "pytest",
        ]
        environment = {k: v for k, v in os.environ.items() if not k.startswith(("PYTEST_", "ROS_"))}
        done = subprocess.run(
            [*command, "-q", "--tb=short", "-m", "slow", "-p", "no:cacheprovider", name],
            cwd=ROOT,
            env=environment | {"PLANEFIX_ISOLATED": "1"},
            capture_output=True,
            text=True,
            timeout=280,
        )
        assert "1 passed" in done.stdout, done.stdout + done.stderr

    return run


class Peer:
    """`heard` and `published` give each topic's type."""

    def __init__(self, heard, published, **environment):
        self._kinds, self.raw = heard, defaultdict(list)
        self.process = subprocess.Popen(
            [PEER_PYTHON, PEER_FOLDER / "node.py"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | environment,
        )
        self._send(heard, published)
        pickle.load(self.process.stdout)
        threading.Thread(target=self._listen, daemon=True).start()

    def _send(self, *record):
        self.process.stdin.write(pickle.dumps(record))
        self.process.stdin.flush()

    publish = _send

    def _listen(self):
        with contextlib.suppress(EOFError, pickle.UnpicklingError):
            while True:
                topic, data = pickle.load(self.process.stdout)
                self.raw[topic].append(data)

    def heard(self):
        return {
            t: [STORE.deserialize_cdr(d, kind) for d in self.raw[t]]
            for t, kind in self._kinds.items()
        }

    def close(self):
        self.process.kill()
        self.process.wait()
