"""The mounting that a recording's bags give in /tf_static."""

import itertools

from planefix.daemon.config.model import Config
from planefix.daemon.config.sensors import Lidar
from planefix.daemon.config.tf_mounting import TfMounting
from planefix.drivers.common.decoder import Context
from planefix.drivers.containers.bag.bag import Bag
from planefix.drivers.ros2.inputs import KINDS
from planefix.drivers.ros2.pose_topics.topics import TF_KIND, TF_STATIC
from planefix.fusion.faults import Sensor

_MOST_MESSAGES = 1000  # of /tf_static; a recorder may repeat them


def mounting_in(bags: dict[Sensor, list[Bag]], config: Config) -> TfMounting:
    """`bags` are those of each sensor."""
    mounting = TfMounting(config, [sensor for sensor, own in bags.items() if own])
    every = {bag.path: bag for own in bags.values() for bag in own}.values()
    with_tree = [bag for bag in every if TF_STATIC in bag.topics(TF_KIND)]
    if not (mounting.wanted and with_tree):
        return mounting
    for bag in with_tree:
        messages = bag.messages(TF_STATIC, TF_KIND, Context.unheeded())
        for stamped in itertools.islice(messages, _MOST_MESSAGES):
            mounting.tree.add(stamped.message)
    named = {Sensor.IMU: config.imu.topic, Sensor.LIDAR: (config.lidar or Lidar()).topic}
    for sensor in mounting.wanted:
        bag, (kind,), wanted = bags[sensor][0], KINDS[sensor], (named[sensor] or "").strip("/")
        for topic in (t for t in bag.topics(kind) if wanted in ("", t.strip("/"))):
            if first := next(bag.messages(topic, kind, Context.unheeded()), None):
                mounting.note_frame(sensor, first.message.header.frame_id)
    return mounting
