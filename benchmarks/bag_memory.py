"""Peak memory while a small and a large bag are read, beside rosbags' own reader."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore

from benchmarks.pages import markdown, publish
from benchmarks.reference import SCRATCH
from planefix.drivers.containers.bag import clouds, imu
from planefix.fusion.common.gpstime import SECOND

SIZES_GB = (0.2, 4.0)
_POINTS, _SAMPLES_A_CLOUD, _START_NS = 60_000, 40, 1_700_000_000 * SECOND
PRINT_PEAK = "print(next(l.split()[1] for l in open('/proc/self/status') if l.startswith('VmHWM')))"
_OURS = """
import sys, pathlib
from planefix.drivers.containers.bag import bag, clouds, imu
from planefix.drivers.common.decoder import Context
opened = bag.Bag(pathlib.Path(sys.argv[1]))
for read, topic in ((clouds.read_scans, "/points"), (imu.read_imu, "/imu")):
    assert sum(1 for _ in read(opened, topic, Context("lidar"))) > 100
"""
_THEIRS = """
import sys, pathlib
from rosbags.highlevel import AnyReader
with AnyReader([pathlib.Path(sys.argv[1])]) as reader:
    assert sum(1 for _ in reader.messages()) > 100
"""


def _messages(types: Any, numbered: bool, gigabytes: float) -> Iterator[tuple[str, int, Any]]:
    """A 32-beam LiDAR at 10 Hz, and an IMU at 400 Hz."""
    table = np.random.default_rng(0).uniform(1, 50, (_POINTS, 4)).astype(np.float32)
    table[:, 3] = np.linspace(0, 0.1, _POINTS)
    names = enumerate(("x", "y", "z", "time"))
    fields = [types["sensor_msgs/msg/PointField"](name, 4 * k, 7, 1) for k, name in names]
    force, zeros = types["geometry_msgs/msg/Vector3"](0, 0, 9.8), np.zeros(9)
    level, data = types["geometry_msgs/msg/Quaternion"](0, 0, 0, 1), table.view(np.uint8).ravel()
    for k in range(round(gigabytes * 1e9 / table.nbytes) * _SAMPLES_A_CLOUD):
        time_ns = _START_NS + k * SECOND // 400
        stamp = types["builtin_interfaces/msg/Time"](*divmod(time_ns, SECOND))
        head = types["std_msgs/msg/Header"](*[k] * numbered, stamp, "sensor")
        yield imu.KIND, time_ns, types[imu.KIND](head, level, zeros, force, zeros, force, zeros)
        if k % _SAMPLES_A_CLOUD == 0:
            cloud = types[clouds.KIND](head, 1, _POINTS, fields, False, 16, len(data), data, True)
            yield clouds.KIND, time_ns, cloud


def _write(path: Path, container: str, gigabytes: float) -> None:
    old = container == "ROS 1"
    store = get_typestore(Stores.ROS1_NOETIC if old else Stores.ROS2_HUMBLE)
    writer: Any = (
        rosbag1.Writer(path)
        if old
        else rosbag2.Writer(
            path, version=8, storage_plugin=rosbag2.StoragePlugin[container.upper()]
        )
    )
    serialise = store.serialize_ros1 if old else store.serialize_cdr
    with writer:
        topics = {
            kind: writer.add_connection(topic, kind, typestore=store)
            for topic, kind in (("/points", clouds.KIND), ("/imu", imu.KIND))
        }
        for kind, time_ns, message in _messages(store.types, old, gigabytes):
            writer.write(topics[kind], time_ns, serialise(message, kind))


def _peaks_mb(container: str, gigabytes: float) -> str:
    SCRATCH.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=SCRATCH) as folder:
        _write(path := Path(folder, "a.bag" if container == "ROS 1" else "a"), container, gigabytes)
        ours, theirs = (
            int(subprocess.check_output([sys.executable, "-c", code + PRINT_PEAK, path])) / 1024
            for code in (_OURS, _THEIRS)
        )
    return f"{ours:.0f} ({theirs:.0f})"


if __name__ == "__main__":
    rows = [
        [container, *(_peaks_mb(container, size) for size in SIZES_GB)]
        for container in ("ROS 1", "sqlite3", "MCAP")
    ]
    publish("speed.md", "bags", markdown(["Bag", *(f"{size:g} GB" for size in SIZES_GB)], rows))
