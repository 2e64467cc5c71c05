"""What rover and base have measured, as residuals at any trial position. It holds no estimate."""

import math
from typing import NamedTuple

import numpy as np

from fusion.arrays import Array
from fusion.gnss.base import Base
from fusion.gnss.orbits import Orbits
from fusion.gnss.receiver import Receiver
from fusion.gnss.residuals import Model, corrected, residuals
from fusion.gnss.single_point import PointFix, single_point
from fusion.gpstime import SECOND
from fusion.measurements import Epoch
from fusion.settings import Settings

_SURFACE_M = 6e6  # nearer the Earth's centre, a trial position has no horizon
_LEAST_SHARED = 4  # with fewer satellites in common, the base may cost more than it gives
_LONE_WORTH, _LONE_SPARE = 3, 8  # lone signals that match one differenced, and a margin


class Differenced(NamedTuple):
    rows: Array  # dtype RESIDUAL
    satellites: int
    differential: bool  # else the rows have only model corrections


class Observer:
    def __init__(self, settings: Settings) -> None:
        self._settings, self._rover = settings, Receiver(settings.systems)
        self.orbits, self.base = Orbits(), Base(settings.systems)
        self.klobuchar = np.zeros(8)
        self.tag_ns = 0
        self._tracked: Array = np.empty(0)

    def receive(self, epoch: Epoch) -> None:
        self.tag_ns = epoch.time_ns
        self._tracked = self._rover.track(epoch.time_ns, epoch.signals)
        self.base.catch_up(epoch.time_ns, self.orbits)

    def residuals(self, position_ecef: Array) -> Array:
        """The rover's own."""
        near_surface = position_ecef @ position_ecef > _SURFACE_M**2
        mask = self._settings.elevation_mask_rad if near_surface else -math.pi
        model = Model(self.orbits.at(self.tag_ns), self.klobuchar, mask, True)
        return residuals(self._tracked, self.tag_ns, model, position_ecef)

    def difference(self, rover: Array) -> Differenced:
        base, age_s = self.base, self._settings.max_base_age_s
        if base.position_ecef is not None and self.tag_ns - base.newest_ns <= age_s * SECOND:
            rows, satellites = corrected(rover, base.table, age_s)
            if satellites >= _LEAST_SHARED or _LONE_WORTH * len(rows) >= len(rover) - _LONE_SPARE:
                return Differenced(rows, satellites, True)
        return Differenced(*corrected(rover), False)

    def locate(self, start_ecef: Array) -> PointFix | None:
        """From the rover's codes alone."""
        return single_point(lambda position: corrected(self.residuals(position))[0], start_ecef)

    def locate_with(self, keys: Array, start_ecef: Array) -> PointFix | None:
        """From these signals' codes, against the base if there is one."""

        def chosen_rows(trial_ecef: Array) -> Array:
            rows = self.difference(self.residuals(trial_ecef)).rows
            return rows.compress(np.isin(rows["key"], keys))

        return single_point(chosen_rows, start_ecef)
