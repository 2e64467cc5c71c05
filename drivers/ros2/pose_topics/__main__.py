"""Relays planefix's binary pose from UDP to ROS 2 topics, with ROS's own rclpy."""

import argparse
import contextlib
import importlib
import socket
import sys
import time
from typing import Any

from . import cdr
from .binary_pose import PoseDecoder
from .map_frame import MapFrame, MapSpec, parse_square
from .topics import DIAGNOSTICS, TF, TF_KIND, TF_STATIC, Layout, Topics
from .transforms import Transform

_REVIEW_S = 0.5  # between diagnostics
_SILENT_S = 2.0  # without a pose, after which the diagnostic is an error


def _arguments() -> argparse.Namespace:
    parser, usual = (
        argparse.ArgumentParser("pose_topics", description=__doc__),
        Layout._field_defaults,
    )
    add = parser.add_argument
    three: dict[str, Any] = {"nargs": 3, "type": float}
    add("--port", type=int, default=5600, help="UDP port of the poses")
    add("--listen", default="127.0.0.1", help="address to receive on")
    add(
        "--point",
        required=True,
        metavar=tuple("XYZ"),
        help="the reported point in base_link",
        **three,
    )
    add(
        "--origin",
        metavar=("LAT", "LON", "HEIGHT"),
        help="of map; else the first position",
        **three,
    )
    add("--projection", choices=("tangent", "utm", "mgrs"), default="tangent")
    add("--zone", type=int, choices=range(1, 61), metavar="N", help="of UTM")
    add("--square", help="of MGRS, such as 54SUE")
    add("--leap-seconds", type=int, default=18, help="GPS time less UTC")
    for name in ("namespace", "map_frame", "odom_frame", "base_frame", "coasting_limit_m"):
        add(f"--{name.replace('_', '-')}", type=type(usual[name]), default=usual[name])
    for name in ("map_to_odom", "odom_to_base", "static"):
        add(
            f"--no-{name.replace('_', '-')}",
            dest=name,
            action="store_false",
            help="leave out this transform",
        )
    given = parser.parse_known_args()[0] if "--ros-args" in sys.argv else parser.parse_args()
    try:
        given.map = MapSpec(given.projection, given.origin, given.zone, given.square)
        MapFrame(given.map, (0, 0, 0))
        if given.square:
            parse_square(given.square)
    except (ValueError, ImportError) as error:
        parser.error(f"the map: {error}")
    return given


def _message_type(kind: str) -> Any:
    package, _, name = kind.split("/")
    return getattr(importlib.import_module(f"{package}.msg"), name)


def _note_odom(topics: Topics, message: Any) -> None:
    wanted = topics.layout.odom_frame, topics.layout.base_frame
    for link in message.transforms:
        if (link.header.frame_id, link.child_frame_id) == wanted:
            at, to, stamp = link.transform.translation, link.transform.rotation, link.header.stamp
            pose = Transform((at.x, at.y, at.z), (to.x, to.y, to.z, to.w))
            topics.foreign_odom.note(stamp.sec * 1_000_000_000 + stamp.nanosec, pose)


def main() -> None:
    given = _arguments()
    import rclpy
    from rclpy.executors import SingleThreadedExecutor
    from rclpy.qos import DurabilityPolicy, QoSProfile

    named = {name: value for name, value in vars(given).items() if name in Layout._fields}
    topics = Topics(layout := Layout(given.point, given.point, **named))
    decoder, link = PoseDecoder(given.leap_seconds), socket.socket(type=socket.SOCK_DGRAM)
    link.bind((given.listen, given.port))
    link.settimeout(_REVIEW_S)
    rclpy.init()
    node, executor = rclpy.create_node("planefix_relay"), SingleThreadedExecutor()
    executor.add_node(node)
    latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    publishers = {
        topic: node.create_publisher(
            _message_type(kind), topic, latched if topic == TF_STATIC else 10
        )
        for topic, kind in layout.kinds().items()
    }
    if follows := layout.map_to_odom and not layout.odom_to_base:
        node.create_subscription(_message_type(TF_KIND), TF, lambda m: _note_odom(topics, m), 100)
    messages, heard, reviewed = layout.static_transforms(time.time_ns()), 0.0, 0.0
    while rclpy.ok():
        for topic, data in messages:
            publishers[topic].publish(data)
        messages = []
        for _ in range(10 * follows):  # each call takes one message
            executor.spin_once(timeout_sec=0)
        with contextlib.suppress(TimeoutError):
            if estimate := decoder.decode(link.recv(2048)):
                messages, heard = topics.messages(estimate), time.monotonic()
        if time.monotonic() - reviewed >= _REVIEW_S:
            reviewed, status = time.monotonic(), decoder.diagnostic
            if reviewed - heard > _SILENT_S:
                status = cdr.Diagnostic(2, status.name, "no pose comes from planefix", {})
            messages.append((DIAGNOSTICS, cdr.diagnostics(time.time_ns(), [status])))


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt):
        main()
