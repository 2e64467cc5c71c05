"""All that the estimator keeps when a filter is dropped or restarted."""

from typing import Self

from planefix.fusion.memory.calibration import Calibration
from planefix.fusion.memory.plane_map import PlaneMap
from planefix.fusion.settings import Settings


class Memory:
    def __init__(self, settings: Settings) -> None:
        self.map, self.calibration = PlaneMap(), Calibration(settings)

    def __deepcopy__(self, memo: object) -> Self:
        """A copy of a sub-filter shares it."""
        return self

    def forget_map(self) -> None:
        self.map = PlaneMap()
