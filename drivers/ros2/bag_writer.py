"""Writes topics as a ROS 2 bag of one MCAP file."""

from typing import IO

from mcap.writer import Writer

from planefix.drivers.ros2.definitions import typestore
from planefix.drivers.ros2.pose_topics.topics import TF_STATIC

# Reliable and transient-local, in the numbers that every rosbag2 reads. Zero is the default time.
_LATCHED = (
    "- {history: 1, depth: 1, reliability: 1, durability: 1, liveliness: 1,"
    " avoid_ros_namespace_conventions: false, deadline: {sec: 0, nsec: 0},"
    " lifespan: {sec: 0, nsec: 0}, liveliness_lease_duration: {sec: 0, nsec: 0}}"
)


class _Counted:
    """MCAP's index needs offsets, which a pipe cannot tell."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._offset = file, 0

    def write(self, data: bytes) -> None:
        self._file.write(data)
        self._offset += len(data)

    def tell(self) -> int:
        return self._offset

    def flush(self) -> None:
        self._file.flush()


class BagWriter:
    def __init__(self, file: IO[bytes]) -> None:
        self._writer = Writer(_Counted(file))  # type: ignore[arg-type]
        self._writer.start("ros2")
        self._channels: dict[tuple[str, str], int] = {}

    def add(self, topic: str, kind: str, unix_ns: int, data: bytes) -> None:
        if (topic, kind) not in self._channels:
            definition = typestore().generate_msgdef(kind, ros_version=2)[0]
            schema = self._writer.register_schema(kind, "ros2msg", definition.encode())
            metadata = {"offered_qos_profiles": _LATCHED if topic == TF_STATIC else ""}
            self._channels[topic, kind] = self._writer.register_channel(
                topic, "cdr", schema, metadata
            )
        self._writer.add_message(self._channels[topic, kind], unix_ns, data, unix_ns)

    def close(self) -> None:
        self._writer.finish()  # type: ignore[no-untyped-call]
