"""Where the base's antenna is, from the config and from what the base states.

A published position is usually a marker's, and the antenna stands some way above it.
"""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from planefix.daemon.config.estimation import Gnss
from planefix.drivers.common.faults import Notice
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import ecef_from_enu
from planefix.fusion.faults import Fault, Sensor
from planefix.fusion.measurements import Station

_SAME_POINT_M = 0.02  # positions are published to a centimetre or better
_ROUGH_M = 30.0  # the headers of one receiver's files may differ by so much


def _triple(values: Array) -> tuple[float, float, float]:
    x, y, z = values.tolist()
    return x, y, z


class BasePlace:
    """`antenna_ecef` and `height_m`, which is above the marker, are those in use now."""

    def __init__(self, gnss: Gnss) -> None:
        self._given_ecef, self._given_height_m = gnss.given_base_ecef, gnss.base_height_m
        self._configured_ecef = self.antenna_ecef = gnss.base_antenna_ecef
        self.height_m = gnss.base_height_m
        # The first statement: its station, its marker and its antenna's offset.
        self._first: tuple[int, Array, Array] | None = None
        self._offset_enu_m = 0.0, 0.0, 0.0  # as last stated
        self._notices: deque[Fault] = deque(maxlen=4)

    def take_notices(self) -> list[Fault]:
        return [self._notices.popleft() for _ in range(len(self._notices))]

    def corrected(self, station: Station) -> Station:
        """A stated position as the estimator is to take it."""
        if station.position_ecef is None or not math.hypot(*station.position_ecef) > 6e6:
            return station
        axes = ecef_from_enu(stated := np.array(station.position_ecef))
        offset_enu = np.array(station.above_marker_enu_m)
        marker = stated - axes @ offset_enu
        is_new = self._first is None or self._first[0] != station.identifier
        if is_new and (self._first is None or self._given_ecef is None):
            self._first = station.identifier, marker, offset_enu.copy()
        if self._first is None or self._first[0] != station.identifier:
            return station  # another base than the given position was meant for
        _, first_marker, first_enu = self._first
        raised_enu = offset_enu - first_enu
        if self._given_height_m is not None:
            offset_enu[2] = self._given_height_m + raised_enu[2]
        if not is_new and station.above_marker_enu_m != self._offset_enu_m:
            self._note(Notice.BASE_HEIGHT_CHANGED, offset_enu[2])
        self._offset_enu_m = station.above_marker_enu_m
        if self._given_ecef is None or self._configured_ecef is None:
            self.antenna_ecef, self.height_m = _triple(marker + axes @ offset_enu), offset_enu[2]
            return replace(station, position_ecef=self.antenna_ecef)
        correction_enu = raised_enu
        if self._given_height_m is not None:
            self.height_m = offset_enu[2]
        elif math.dist(self._given_ecef, first_marker) < _SAME_POINT_M < math.hypot(*first_enu):
            correction_enu, self.height_m = offset_enu, offset_enu[2]
            if is_new:
                self._note(Notice.BASE_IS_MARKER, first_enu[2])
        if station.rough and math.dist(marker, first_marker) < _ROUGH_M:
            marker = first_marker
        self.antenna_ecef = _triple(self._configured_ecef + axes @ correction_enu)
        return replace(
            station,
            position_ecef=_triple(marker + axes @ station.above_marker_enu_m),
            correction_ecef_m=_triple(axes @ correction_enu),
        )

    def _note(self, kind: Notice, height_m: float) -> None:
        self._notices.append(Fault.of(Sensor.BASE, kind, metres=round(float(height_m), 3)))
