"""What a capture holds. docs/formats.md describes it for other readers."""

import struct
from collections.abc import Iterator
from enum import StrEnum
from typing import NamedTuple

FORMAT_VERSION = 1
METADATA_NAME = "planefix"
FILE_PATTERN = "planefix-*.mcap"
_DATAGRAM = struct.Struct("<4sHH")


class Topic(StrEnum):
    ROVER = "rover"
    ROVER_RTCM = "rover_rtcm"
    BASE = "base"
    LIDAR = "lidar"
    TICK = "tick"  # the daemon looked at its clock
    RESULT = "result"  # the worker's next result was taken in
    RESTART = "restart"  # a new worker took over
    ROVER_CONTEXT = "rover_context"  # ephemerides and the like, repeated at the start of a file
    BASE_CONTEXT = "base_context"
    DROP = "drop"
    POSE = "pose"
    IMU = "imu"
    WHEELS = "wheels"
    LIDAR_CONTEXT = "lidar_context"  # the unit's calibration file
    WHEELS_CONTEXT = "wheels_context"  # the DBC
    HEADING = "heading"  # a heading receiver's own port
    STATE = "state"  # one record that was read from the store
    ROS2 = "ros2"  # one message of a sensor's topic


CONTEXTS = Topic.ROVER_CONTEXT, Topic.BASE_CONTEXT, Topic.LIDAR_CONTEXT, Topic.WHEELS_CONTEXT


class Event(NamedTuple):
    topic: Topic
    arrival_ns: int  # Unix time at the daemon's start, plus time on the monotonic clock since
    data: bytes = b""


def pack_datagram(sender: bytes, port: int, payload: bytes) -> bytes:
    return _DATAGRAM.pack(sender, port, len(payload)) + payload


def datagrams(data: bytes) -> Iterator[tuple[bytes, int, bytes]]:
    """Sender, destination port and payload of each datagram in a LiDAR event."""
    at = 0
    while at + _DATAGRAM.size <= len(data):
        sender, port, size = _DATAGRAM.unpack_from(data, at)
        at += _DATAGRAM.size + size
        yield sender, port, data[at - size : at]


def pack_message(sensor: str, kind: str, data: bytes) -> bytes:
    return f"{sensor}\0{kind}\0".encode() + data


def unpack_message(data: bytes) -> tuple[str, str, bytes]:
    """The sensor, the type and the CDR of a ROS 2 event."""
    sensor, kind, message, *_ = *data.split(b"\0", 2), b"", b""
    return sensor.decode("ascii", "replace"), kind.decode("ascii", "replace"), message
