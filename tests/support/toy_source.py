"""An aiding source in one file, as docs/architecture.md describes: an altimeter with a bias."""

from dataclasses import dataclass

import numpy as np

from planefix.fusion.aiding.source import AidingSource, fuse
from planefix.fusion.common.frames import ecef_from_enu, geodetic
from planefix.fusion.common.gates import PRECISE_RANGE_GATE
from planefix.fusion.filter.innovations import empty_model
from planefix.fusion.measurements import AidingData

SIGMA_M = 0.02  # of one reading
BIAS_SIGMA_M = 5.0  # as the weather changes


@dataclass(frozen=True)
class Height(AidingData):
    time_ns: int
    antenna_m: float


class Altimeter(AidingSource):
    name, inputs = "altimeter", (Height,)

    def __init__(self, settings, memory):
        super().__init__(settings, memory)
        self._heights_m = {}

    def receive(self, item):
        self._heights_m[item.time_ns] = item.antenna_m

    def observe(self, item, situation):
        return self._heights_m.pop(item.time_ns, None)

    def start(self, navigator, observation):
        slots = np.array(navigator.kalman.add(1))
        navigator.kalman.initialise(slots, 0.0, BIAS_SIGMA_M**2)
        return slots

    def update(self, navigator, own, observation):
        antenna, model = navigator.antenna(navigator.time_ns), empty_model(1, 1)
        predicted_m = geodetic(antenna.position_ecef)[2] + navigator.kalman.state[own[0]]
        model.innovation[0], model.variance[0] = observation - predicted_m, SIGMA_M**2
        model.core[0] = ecef_from_enu(antenna.position_ecef)[:, 2] @ antenna.position_jacobian
        model.slots[0], model.weights[0] = own, 1.0
        return fuse(navigator, "height", model, PRECISE_RANGE_GATE)
