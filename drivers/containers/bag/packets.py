"""A LiDAR's own packets, in whichever message its ROS driver wraps them.

Old bags hold no definitions, and every driver has its own, so each decoder finds its packets by
their content.
"""

import re
import struct
from collections.abc import Iterator

from planefix.drivers.common.decoder import Context
from planefix.drivers.containers.bag.bag import Bag
from planefix.drivers.registry import LIDARS
from planefix.fusion.common.gpstime import SECOND

_WRAPPER = re.compile(r"(?!sensor_msgs/).*/\w*(Scan|Packet|PacketMsg|UdpFrame)", re.IGNORECASE)
_SIDE_TOPIC = re.compile(r"imu|difop|info|position", re.IGNORECASE)
_STAMP = struct.Struct("<2I")
_STAMP_REACH_NS = 2 * SECOND  # one message's packets never span more


def packet_topics(bag: Bag) -> list[str]:
    """Of points; a unit's other packets come with them."""
    topics = {channel.topic for channel in bag.channels if _WRAPPER.fullmatch(channel.kind)}
    return sorted(topic for topic in topics if not _SIDE_TOPIC.search(topic.rpartition("/")[2]))


def _neighbours(bag: Bag, topic: str) -> dict[str, str]:
    home = topic.rpartition("/")[0]
    return {c.topic: c.kind for c in bag.channels if c.topic.rpartition("/")[0] == home}


def metadata(bag: Bag, topic: str) -> str | None:
    for name, kind in _neighbours(bag, topic).items():
        if name.endswith("metadata") and kind == "std_msgs/msg/String":
            for stamped in bag.messages(name, kind, Context.unheeded()):
                return str(stamped.message.data)
    return None


def read_packets(bag: Bag, topic: str, context: Context) -> Iterator[tuple[int, list[bytes]]]:
    """Unix times of arrival, and the packets that came then."""
    topics = {topic} | {
        name
        for name, kind in _neighbours(bag, topic).items()
        if _WRAPPER.fullmatch(kind) and _SIDE_TOPIC.search(name.rpartition("/")[2])
    }
    kind = LIDARS[0]
    for recorded_ns, _, data in bag.raw(topics, context):
        found = sorted(kind.carve(data))
        if 2 * sum(len(packet) for _, packet in found) < len(data):
            kind = max(
                LIDARS, key=lambda other: sum(len(packet) for _, packet in other.carve(data))
            )
            found = sorted(kind.carve(data))
        if not found:
            context.damage["malformed"] += 1
            continue
        # Most drivers put its time before each packet, which is nearer than the recorder's.
        stamps_ns = [_stamp_ns(data, at) for at, _ in found]
        if len(found) > 1 and 0 < stamps_ns[-1] - stamps_ns[0] < _STAMP_REACH_NS:
            yield from ((ns, [packet]) for ns, (_, packet) in zip(stamps_ns, found, strict=True))
        else:
            yield recorded_ns, [packet for _, packet in found]


def _stamp_ns(data: bytes, at: int) -> int:
    seconds, nanos = _STAMP.unpack_from(data, at - 8) if at >= 8 else (0, 0)
    return int(seconds * SECOND + nanos) if nanos < SECOND else 0
