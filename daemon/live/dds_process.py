"""The DDS process: it passes messages between a socket and ROS 2, until the daemon closes that.

It is apart from the daemon so that no stall or crash in DDS reaches positioning.
"""

import gc
import os
import socket
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

from planefix.daemon.live.worker_link import messages_from, pack
from planefix.drivers.ros2.dds import Node, Publication

MAX_MESSAGE_BYTES = 14 << 20  # a capture's chunk must hold it
_REPORT_S = 0.5  # between lists of the publications, which also show that this process lives


def _publish(node: Node, batches: Iterator[Any]) -> None:
    try:
        for batch in batches:
            for topic, data in batch:
                node.publish(topic, data)
    finally:
        os._exit(0)


def serve(connection: socket.socket) -> None:
    """Sends ("messages", [(topic, type, CDR)]), ("graph", [(topic, type)]) or ("failed", cause)."""
    connection.sendall(pack(None))
    network, published, wanted = next(incoming := messages_from(connection))
    try:
        node = Node("planefix", *network)
    except Exception:
        connection.sendall(pack(("failed", f"DDS cannot use the interface {network[1]}")))
        return
    for topic, kind in published.items():
        node.advertise(topic, kind)
    gc.freeze()
    threading.Thread(target=_publish, args=(node, incoming), daemon=True).start()
    reported = 0.0
    while True:
        found = node.publications()
        for topic, kinds in wanted.items():
            for own in (Publication(topic, kind) for kind in kinds):
                if len(kinds) == 1 or own in found:
                    node.subscribe(own)
        if time.monotonic() - reported >= _REPORT_S:
            reported = time.monotonic()
            connection.sendall(pack(("graph", sorted(map(tuple, found)))))
        # An empty message stands for one that is too large.
        if taken := [(*own, data * (len(data) <= MAX_MESSAGE_BYTES)) for own, data in node.take()]:
            connection.sendall(pack(("messages", taken)))
        node.wait(_REPORT_S)


if __name__ == "__main__":
    try:
        serve(socket.socket(fileno=int(sys.argv[1])))
    except (ConnectionError, StopIteration):
        os._exit(0)
