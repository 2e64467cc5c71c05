"""The aiding sources. A new one needs its module, and its name here."""

from typing import Any

from planefix.fusion.aiding.lidar.source import Lidar
from planefix.fusion.aiding.non_holonomic import NonHolonomic
from planefix.fusion.aiding.satellites.source import Satellites
from planefix.fusion.aiding.source import AidingSource
from planefix.fusion.aiding.wheels.source import Wheels
from planefix.fusion.aiding.zupt import Zupt

# Sources that are due together run in this order.
SOURCES: list[type[AidingSource[Any, Any]]] = [
    Lidar,
    Zupt,
    NonHolonomic,
    Wheels,
    Satellites,
]
