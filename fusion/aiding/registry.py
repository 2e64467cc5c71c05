"""The aiding sources. A new one needs its module, and its name here."""

from typing import Any

from planefix.fusion.aiding.heading import Heading
from planefix.fusion.aiding.lidar.source import Lidar
from planefix.fusion.aiding.non_holonomic import NonHolonomic
from planefix.fusion.aiding.prior_map.source import PriorMap
from planefix.fusion.aiding.satellites.source import Satellites
from planefix.fusion.aiding.source import AidingSource
from planefix.fusion.aiding.start_pose.source import StartPoseSource
from planefix.fusion.aiding.wheels.source import Wheels
from planefix.fusion.aiding.zupt import Zupt

# Sources that are due together run in this order, and the monitored ones' sub-filters nest in it.
SOURCES: list[type[AidingSource[Any, Any]]] = [
    Zupt,
    NonHolonomic,
    Heading,
    Wheels,
    Lidar,
    PriorMap,
    StartPoseSource,
    Satellites,
]
