"""A live CAN bus's frames to speeds, stamped on arrival."""

import numpy as np

from planefix.drivers.common.decoder import Context, Item, Options
from planefix.drivers.wheels.can import CanSpeed, Choice, frames_in
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.faults import Sensor
from planefix.fusion.measurements import WheelBatch


class WheelStream(Context):
    def __init__(self, choice: Choice, options: Options) -> None:
        super().__init__(Sensor.WHEELS, options)
        self._choice = choice
        self.decoder: CanSpeed | None = None if choice.signals else CanSpeed(None, choice)

    def configure(self, dbc: str) -> None:
        self.decoder = CanSpeed(dbc, self._choice)

    def feed(self, event: bytes, arrival_ns: int | None) -> list[Item]:
        """Frames that were read together make one sample."""
        speeds = []
        for frame in frames_in(event):
            self.counts["frames"] += 1
            try:
                if self.decoder and (speed_mps := self.decoder.speed_mps(*frame)) is not None:
                    speeds.append(speed_mps)
            except ValueError:
                self.damage["bad_frames"] += 1
        if not speeds or arrival_ns is None:
            return []
        time_ns = arrival_ns + round(self.options.time_offset_s * SECOND)
        return [WheelBatch(np.array([time_ns]), np.array(speeds[-1:]))]
