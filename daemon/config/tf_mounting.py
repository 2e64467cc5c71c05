"""The mounting from /tf_static, for the sensors that the config does not place."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from pydantic import ValidationError

from planefix.daemon.config.model import Config
from planefix.daemon.config.ros2 import Ros2
from planefix.daemon.config.sensors import Lidar
from planefix.drivers.common.errors import printable
from planefix.drivers.common.faults import Notice, Problem
from planefix.drivers.ros2.pose_topics.transforms import to_matrix
from planefix.drivers.ros2.tf import StaticTree
from planefix.fusion.common.frames import to_rpy
from planefix.fusion.faults import Fault, Sensor


class TfMounting:
    """`sensors` are those whose messages name a frame."""

    def __init__(self, config: Config, sensors: Iterable[Sensor]) -> None:
        self._config, self._base = config, (config.ros2 or Ros2()).base_frame
        mounts = {Sensor.IMU: config.mounting.imu, Sensor.LIDAR: config.mounting.lidar}
        self.wanted = [s for s in sensors if s in mounts and not mounts[s].model_fields_set]
        self.tree, self.frames = StaticTree(), dict[Sensor, str]()

    def note_frame(self, sensor: Sensor, frame: str) -> None:
        if sensor == Sensor.LIDAR and (self._config.lidar or Lidar()).cloud_frame == "sensor":
            frame = frame.replace("os_lidar", "os_sensor")  # which the points are turned into
        self.frames[sensor] = frame

    def found(self) -> dict[Sensor, Any]:
        """The config's section for each wanted sensor that the tree places."""
        sections = {}
        for sensor in (sensor for sensor in self.wanted if sensor in self.frames):
            if pose := self.tree.lookup(self._base, self.frames[sensor]):
                angles = to_rpy(np.array(to_matrix(pose.rotation)))
                values = {
                    "xyz": [round(metres, 4) + 0.0 for metres in pose.xyz_m],
                    "rpy_deg": [round(math.degrees(angle), 4) + 0.0 for angle in angles],
                }
                try:
                    sections[sensor] = getattr(self._config.mounting, sensor).model_validate(values)
                except ValidationError:  # further away than any part of a vehicle
                    continue
        return sections

    def config(self) -> Config:
        config, found = self._config, self.found()
        mounting = config.mounting.model_copy(update={s.value: own for s, own in found.items()})
        changes: dict[str, object] = {"mounting": mounting}
        if Sensor.LIDAR in found and not (lidar := config.lidar or Lidar()).cloud_frame:
            changes["lidar"] = lidar.model_copy(update={"cloud_frame": "message"})
        return config.model_copy(update=changes)

    def notices(self) -> list[Fault]:
        return [
            Fault.of(
                sensor,
                Notice.MOUNTING_FROM_TF,
                section=sensor.value,
                xyz=str(list(own.xyz)),
                rpy=str(list(own.rpy_deg)),
                frame=printable(self.frames[sensor]),
            )
            for sensor, own in self.found().items()
        ]

    def problems(self) -> list[Fault]:
        found = self.found()
        return [
            Fault.of(s, Problem.NOT_IN_TF, section=s.value, base=self._base, frame=printable(frame))
            for s, frame in self.frames.items()
            if s in self.wanted and s not in found
        ]
