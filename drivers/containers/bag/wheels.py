"""The forward speed of a Twist or an Odometry."""

from collections.abc import Iterator
from typing import Any

from planefix.drivers.common.decoder import Context
from planefix.drivers.containers.bag.bag import Bag, BagClock

KINDS = (
    "geometry_msgs/msg/TwistStamped",
    "geometry_msgs/msg/TwistWithCovarianceStamped",
    "nav_msgs/msg/Odometry",
    "geometry_msgs/msg/Twist",
)


def forward_speed(message: Any) -> float:
    while hasattr(message, "twist"):
        message = message.twist
    return float(message.linear.x)


def read_speeds(
    bag: Bag, topic: str, context: Context, unit_mps: float = 1.0
) -> Iterator[tuple[int, float]]:
    clock = BagClock(bag.path, context, "wheels.time_offset_s")
    for stamped in clock.checked(bag.messages(topic, bag.kind_of(topic), context)):
        try:
            yield clock.gps_ns(stamped.stamp_ns), forward_speed(stamped.message) * unit_mps
        except ValueError:
            context.damage["malformed"] += 1
