"""The daemon's end of the DDS process."""

import asyncio
import contextlib
import importlib.util
import time
from collections.abc import Callable, Iterator
from typing import Any

from planefix.daemon.config.model import Config
from planefix.daemon.config.ros2 import Ros2
from planefix.daemon.config.tf_mounting import TfMounting
from planefix.daemon.live.worker_link import Worker
from planefix.daemon.logs import log_fault
from planefix.daemon.pipeline.ros_output import layout_of
from planefix.drivers.common.errors import InputError, printable
from planefix.drivers.common.faults import Problem
from planefix.drivers.containers.bag.bag import deserialised
from planefix.drivers.ros2.inputs import KINDS
from planefix.drivers.ros2.pose_topics.topics import TF, TF_KIND, TF_STATIC, Message
from planefix.drivers.ros2.pose_topics.transforms import Transform
from planefix.drivers.ros2.tf import links_in
from planefix.fusion.faults import Fault, Sensor

MAX_BACKLOG_BYTES = 64 << 10  # beyond the socket's own buffer; further messages are dropped
_START_S = 60.0  # for the process to import, on a slow computer
_HUNG_S = 5.0  # without a word; it reports twice a second
_SILENT_S = 2.0  # without a message, after which a topic has a problem
_RETRY_S = 2.0  # before a new process
_POLL_S = 0.05  # between looks at the start
_MOUNTING_S = 3.0  # for /tf_static at the start; if it comes later, the service starts again
_LISTED = 6  # topics in a message

Deliver = Callable[[Sensor, str, bytes], object]


class RosLink:
    """`deliver` takes each sensor's messages, with their type. `publishes` turns the output on."""

    def __init__(self, config: Config, deliver: Deliver, publishes: bool = False) -> None:
        if not importlib.util.find_spec("cyclonedds"):
            raise InputError("ROS 2 needs planefix's extra `ros2`; for Arm, see docs/ros2.md")
        ros2, layout = config.ros2 or Ros2(), layout_of(config)
        self._network = ros2.domain(), ros2.interface, list(ros2.peers)
        self._inputs, self._deliver, self._layout = config.topics(), deliver, layout
        self._published = layout.kinds() if publishes else {}
        if own := set(self._inputs.values()) & set(layout.kinds()):
            raise InputError(f"{own.pop()} is planefix's own output, and cannot be an input")
        self.mounting = TfMounting(config, self._inputs)
        self._wanted = {topic: KINDS[sensor] for sensor, topic in self._inputs.items()}
        self._wanted |= {TF_STATIC: (TF_KIND,)} if self.mounting.wanted else {}
        self._wanted |= (
            {TF: (TF_KIND,)} if TF in self._published and not layout.odom_to_base else {}
        )
        for kind in {kind for kinds in self._wanted.values() for kind in kinds}:
            with contextlib.suppress(ValueError):  # loads the definitions before positioning starts
                deserialised("cdr", kind, b"\0\1\0\0", 0)
        self.on_odom: Callable[[int, Transform], object] = lambda *_: None
        self._process: Worker | None = None  # once it is ready
        self.graph: list[tuple[str, str]] | None = None  # the topics and types of other nodes
        self._heard: dict[str, float] = {}
        self._oversized: set[str] = set()
        self._failure: Fault | None = None
        self._began, self.dropped = 0.0, 0

    def publish(self, messages: list[Message]) -> None:
        if self._process and self._process.backlog_bytes < MAX_BACKLOG_BYTES:
            self._process.send(messages)
        else:
            self.dropped += self._process is not None

    async def run(self) -> None:
        while True:
            process = Worker("planefix.daemon.live.dds_process")
            try:
                cause = await self._converse(process)
            except (EOFError, OSError) as error:
                cause = (
                    "its process hung" if isinstance(error, TimeoutError) else "its process died"
                )
            finally:
                self._process = self.graph = None
                process.kill()
            self._failure = Fault.of(Sensor.OUTPUT, Problem.DDS_FAILED, cause=cause)
            await asyncio.sleep(_RETRY_S)

    async def started(self) -> None:
        """Returns once DDS runs, has failed, or is slow to start."""
        deadline = time.monotonic() + _HUNG_S
        while self.graph is None and not self._failure and time.monotonic() < deadline:
            await asyncio.sleep(_POLL_S)

    async def _converse(self, process: Worker) -> str:
        async with asyncio.timeout(_START_S):
            await process.receive()
            process.send((self._network, self._published, self._wanted))
            what, content = await process.receive()
        if what != "failed":
            self._process, self._failure, self._began = process, None, time.monotonic()
            self.publish(self._layout.static_transforms(time.time_ns()) * bool(self._published))
        while what != "failed":
            if what == "graph":
                self.graph = content
            else:
                for message in content:
                    self._take(*message)
            async with asyncio.timeout(_HUNG_S):
                what, content = await process.receive()
        return str(content)

    def _take(self, topic: str, kind: str, data: bytes) -> None:
        if not data:
            self._oversized.add(topic)
            return
        self._heard[topic] = time.monotonic()
        with contextlib.suppress(ValueError):
            if kind == TF_KIND:
                self._take_transforms(topic, deserialised("cdr", kind, data, 0).message)
            for sensor in self.mounting.wanted:
                if self._inputs[sensor] == topic and sensor not in self.mounting.frames:
                    header = deserialised("cdr", kind, data, 0).message.header
                    self.mounting.note_frame(sensor, header.frame_id)
        for sensor, own in self._inputs.items():
            if own == topic:
                self._deliver(sensor, kind, data)

    def _take_transforms(self, topic: str, message: Any) -> None:
        if topic == TF_STATIC:
            self.mounting.tree.add(message)
            return
        for parent, child, unix_ns, pose in links_in(message):
            if (parent, child) == (self._layout.odom_frame, self._layout.base_frame):
                self.on_odom(unix_ns, pose)

    def problems(self) -> Iterator[Fault]:
        """Also why each topic that is not heard is not."""
        yield from [self._failure] if self._failure else self.mounting.problems()
        for sensor, topic in self._inputs.items():
            silent_s = time.monotonic() - max(self._heard.get(topic, 0.0), self._began)
            if self.graph is not None and silent_s > _SILENT_S:
                yield self._why_unheard(sensor, topic, self.graph)

    def _why_unheard(self, sensor: Sensor, topic: str, graph: list[tuple[str, str]]) -> Fault:
        kinds, wanted = [kind for name, kind in graph if name == topic], KINDS[sensor]
        if not graph:
            domain, interface, _ = self._network
            return Fault.of(
                sensor, Problem.NO_NODES, topic=topic, domain=domain, interface=interface
            )
        if not kinds:
            others = ", ".join([name for name, kind in graph if kind in wanted][:_LISTED]) or "none"
            return Fault.of(
                sensor, Problem.TOPIC_MISSING, topic=topic, others=printable(others, 400)
            )
        if not set(kinds) & set(wanted):
            figures = {"found": printable(kinds[0]), "wanted": " or ".join(wanted)}
            return Fault.of(sensor, Problem.TOPIC_TYPE, topic=topic, **figures)
        too_large = topic in self._oversized
        return Fault.of(
            sensor, Problem.TOPIC_LARGE if too_large else Problem.TOPIC_SILENT, topic=topic
        )


async def with_tf_mounting(config: Config) -> Config:
    """With what /tf_static says at once of the sensors that the config does not place."""
    if not TfMounting(config, config.topics()).wanted:
        return config
    link = RosLink(config, lambda *_: None)
    mounting, task = link.mounting, asyncio.create_task(link.run())
    await link.started()
    deadline = time.monotonic() + _MOUNTING_S
    while len(mounting.found()) < len(mounting.wanted) and time.monotonic() < deadline:
        await asyncio.sleep(_POLL_S)
    task.cancel()
    await asyncio.gather(task, return_exceptions=True)
    return announced(mounting)


def announced(mounting: TfMounting) -> Config:
    for notice in mounting.notices():
        log_fault(notice)
    return mounting.config()
