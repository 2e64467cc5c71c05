"""A real ROS 2 node, for the peer's own Python. Both its streams are pickles.

It reads the topics to hear and to publish, then messages to publish. It writes what it hears, as
rclpy has read and serialised it again, and each second the names of the nodes.
"""

import contextlib
import importlib
import os
import pickle
import sys
import threading

import rclpy
from rclpy.qos import DurabilityPolicy, QoSProfile, qos_profile_sensor_data
from rclpy.serialization import deserialize_message, serialize_message

LATCHED = QoSProfile(depth=10, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def type_of(kind):
    package, _, name = kind.split("/")
    return getattr(importlib.import_module(f"{package}.msg"), name)


def tell(*record):
    sys.stdout.buffer.write(pickle.dumps(record))
    sys.stdout.buffer.flush()


def hear(topic, kind):
    raw = kind.startswith("tf2")

    def take(message):
        tell(topic, message if raw else serialize_message(message))

    node.create_subscription(
        type_of(kind), topic, take, LATCHED if topic == "/tf_static" else 100, raw=raw
    )


def publish():
    with contextlib.suppress(EOFError):
        while True:
            topic, data = pickle.load(sys.stdin.buffer)
            raw = topic.startswith("/tf")
            publishers[topic].publish(
                data if raw else deserialize_message(data, type_of(sent[topic]))
            )
    os._exit(0)


rclpy.init()
node = rclpy.create_node("peer")
heard, sent = pickle.load(sys.stdin.buffer)
for pair in heard.items():
    hear(*pair)
publishers = {
    topic: node.create_publisher(
        type_of(kind), topic, LATCHED if topic == "/tf_static" else qos_profile_sensor_data
    )
    for topic, kind in sent.items()
}
node.create_timer(
    1.0,
    lambda: tell("nodes", node.get_node_names()),
)
tell("nodes", [])
threading.Thread(target=publish, daemon=True).start()
rclpy.spin(node)
