"""`--bag`: the topics that the daemon would publish, as a ROS 2 bag."""

from typing import IO

from planefix.daemon.config.model import Config
from planefix.daemon.config.ros2 import Ros2
from planefix.daemon.pipeline.jobs import Result
from planefix.daemon.pipeline.publisher import Publisher
from planefix.daemon.pipeline.ros_output import RosOutput
from planefix.daemon.status.board import Board
from planefix.daemon.status.diagnostics import diagnostics
from planefix.drivers.ros2.bag_writer import BagWriter
from planefix.drivers.ros2.pose_topics.topics import Message
from planefix.fusion.common.gpstime import SECOND

_DIAGNOSTICS_NS = SECOND // 2  # as live


class BagOutput:
    """All the runs that it is given share one `map`."""

    def __init__(self, file: IO[bytes], config: Config) -> None:
        ros2 = config.ros2 or Ros2()
        if ros2.tf.map_to_odom:  # there is no other node to give the transform below it
            ros2 = ros2.model_copy(update={"tf": ros2.tf.model_copy(update={"odom_to_base": True})})
        self.ros = RosOutput(config.model_copy(update={"ros2": ros2}), self._write)
        self._writer, self._board = BagWriter(file), Board(fusing=True)
        self._kinds, self._is_empty, self._reviewed_ns = self.ros.topics.layout.kinds(), True, 0

    def _write(self, messages: list[Message], unix_ns: int) -> None:
        static = self.ros.topics.layout.static_transforms(unix_ns) if self._is_empty else []
        self._is_empty = False
        for topic, data in (*static, *messages):
            self._writer.add(topic, self._kinds[topic], unix_ns, data)

    def add(self, result: Result, publisher: Publisher) -> None:
        self._board.add(result)
        unix_ns = self.ros.unix_ns
        if abs(unix_ns - self._reviewed_ns) >= _DIAGNOSTICS_NS:
            self._reviewed_ns, self._board.pose = (
                unix_ns,
                publisher.predictor.pose(self.ros.time_ns),
            )
            self._write([diagnostics(self._board.summary(), unix_ns)], unix_ns)

    def close(self) -> None:
        self._writer.close()
