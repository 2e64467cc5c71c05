"""The poses for ROS 2, live or into a bag."""

import importlib.util
import math
from collections.abc import Callable

from planefix.daemon.config.model import Config
from planefix.daemon.config.ros2 import Ros2
from planefix.drivers.common.errors import InputError
from planefix.drivers.common.faults import Problem
from planefix.drivers.containers.state.records import MapOrigin
from planefix.drivers.ros2.pose_topics.cdr import Uncertain
from planefix.drivers.ros2.pose_topics.matrices import diagonal, row_major
from planefix.drivers.ros2.pose_topics.topics import Estimate, Layout, Message, Topics
from planefix.fusion.common.gpstime import SECOND, LeapSeconds
from planefix.fusion.faults import Fault, Sensor
from planefix.fusion.predictor import Pose, Predictor
from planefix.fusion.settings import Mode

_FAR_M = 100_000  # from the origin, where a tangent plane tilts by a degree


def layout_of(config: Config) -> Layout:
    ros2 = config.ros2 or Ros2()
    if ros2.map.projection != "tangent" and not importlib.util.find_spec("pyproj"):
        raise InputError("a grid for ros2.map needs pyproj: install planefix's extra `ros2`")
    return Layout(
        config.output_xyz_m.tolist(),
        config.mounting.imu.xyz,
        ros2.map.spec(),
        **ros2.model_dump(include=set(Layout._fields) - {"map"}),
        **ros2.tf.model_dump(),
    )


class RosOutput:
    """`write` takes the messages of one pose, and their Unix time."""

    def __init__(self, config: Config, write: Callable[[list[Message], int], object]) -> None:
        self.topics, self._write = Topics(layout_of(config)), write
        self.period_ns = round(SECOND / (config.ros2 or Ros2()).rate_hz)
        self._has_imu, self._away_m = config.fusion.mode != Mode.R, 0.0
        self.time_ns = self.unix_ns = 0  # of the newest pose

    def note_origin(self, origin: MapOrigin) -> None:
        self.topics.set_origin(origin)

    def send(self, pose: Pose, predictor: Predictor, leap: LeapSeconds) -> None:
        since_ns, self.time_ns = self.time_ns, pose.time_ns
        rate = force = None
        if motion := predictor.motion(since_ns, pose):
            variances = motion.variances.tolist()
            rate = Uncertain(motion.rate_rps.tolist(), row_major(diagonal(*variances[3:])))
            force = Uncertain(motion.force_mps2.tolist(), row_major(diagonal(*variances[:3])))
        self.unix_ns = leap.to_unix_ns(pose.time_ns)
        estimate = Estimate(
            self.unix_ns,
            pose.status.label,
            pose.error_bound_m,
            pose.position_ecef.tolist(),
            pose.velocity_ecef.tolist(),
            None if pose.ecef_from_body is None else pose.ecef_from_body.tolist(),
            pose.position_covariance.tolist(),
            pose.velocity_covariance.tolist(),
            pose.attitude_covariance.tolist(),
            self._has_imu,
            rate,
            force,
        )
        self._write(self.topics.messages(estimate), self.unix_ns)
        if frame := self.topics.frame:
            self._away_m = math.dist(estimate.position_ecef, frame.origin_ecef)

    def problems(self) -> list[Fault]:
        layout, found = self.topics.layout, []
        if self._away_m > _FAR_M:
            found.append(Fault.of(Sensor.OUTPUT, Problem.FAR_FROM_ORIGIN, km=_FAR_M // 1000))
        if self.topics.lacks_odom:
            frames = {"odom": layout.odom_frame, "base": layout.base_frame}
            found.append(Fault.of(Sensor.OUTPUT, Problem.NO_ODOM, **frames))
        return found
