"""The GNSS observation model: observed minus computed for rover and base, at any trial position.

It holds no estimate of the rover's position, so one instance serves all sub-filters.
"""

import math
from typing import NamedTuple

import numpy as np

from planefix.fusion.common.antennas import NO_MODEL
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.common.jit import kernel
from planefix.fusion.common.signals import (
    BAND_COUNT,
    POSITION_UNKNOWNS,
    SATELLITE_COUNT,
    satellite_of,
    system_of,
)
from planefix.fusion.faults import Reason
from planefix.fusion.measurements import Epoch, Equipment
from planefix.fusion.sensors.gnss.base import Base
from planefix.fusion.sensors.gnss.glonass_channels import Channels, ifb_prior
from planefix.fusion.sensors.gnss.orbits import Orbits
from planefix.fusion.sensors.gnss.receiver import Receiver
from planefix.fusion.sensors.gnss.residuals import (
    SURFACE_M,
    Model,
    corrected,
    residuals,
    without_base,
)
from planefix.fusion.sensors.gnss.single_point import PointFix, single_point
from planefix.fusion.settings import Settings

_ORBITS_PATIENCE_NS = 5 * SECOND  # without ephemerides, before that is reported
_STANDALONE_WORTH = 3  # standalone signals that are worth one differenced signal
_STANDALONE_MARGIN = 8  # signals; a margin in favour of differencing


class Differenced(NamedTuple):
    rows: Array  # dtype RESIDUAL
    satellites: int
    differential: bool  # else the rows have only model corrections


@kernel
def _count_above_mask(rows: Array, base: Array, since_ns: int, mask_rad: float) -> int:
    seen, used = np.zeros(SATELLITE_COUNT, np.bool_), np.zeros(SATELLITE_COUNT, np.bool_)
    for row in rows:
        seen[satellite_of(row["key"])] = used[system_of(satellite_of(row["key"]))] = True
    for key in range(len(base)):
        if base[key]["time_ns"] > since_ns and base[key]["elevation"] > mask_rad:
            seen[satellite_of(key)] |= used[system_of(satellite_of(key))]
    count = 0
    for one in seen:
        count += int(one)
    return count


def _has_orbits(signals: Array, orbits: Array) -> bool:
    """Whether enough satellites have an ephemeris: five, or all but two that may have just risen."""
    heard = {key // BAND_COUNT for key in signals["key"].tolist()}
    known = np.count_nonzero(orbits["valid"].take(list(heard)))
    return bool(known > POSITION_UNKNOWNS or known + 2 >= len(heard))


class ObservationModel:
    """`tag_ns` is the time tag of the newest rover epoch."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._rover = settings, Receiver(settings.systems)
        self.orbits, self.base = Orbits(), Base(settings)
        self.klobuchar = np.zeros(8)
        self.tag_ns = self._orbits_ns = 0
        self.satellite_count = 0  # of the rover's present epoch, whatever their elevation
        self._tracked: Array = np.empty(0)
        self._channels, self._antenna = Channels(), NO_MODEL
        self.equipment = [Equipment(), Equipment(of_base=True)]
        self.antenna_entries: tuple[str | None, ...] = (None, None)  # the models in use
        self.describe(Equipment())

    def describe(self, equipment: Equipment) -> None:
        """Take in a receiver's statement of its equipment, and choose the antenna models."""
        self.equipment[equipment.of_base], antennas = equipment, self._settings.antennas
        entries = tuple(antennas.entry(side.of_base, side.antenna) for side in self.equipment)
        if entries != self.antenna_entries:
            self.antenna_entries = entries
            self._antenna = antennas.table(entries[0], oriented=False)
            self.base.use_antenna(antennas.table(entries[1], oriented=True))

    @property
    def ifb_prior(self) -> tuple[Array, Array]:
        return ifb_prior(*self.equipment)

    def receive(self, epoch: Epoch) -> None:
        """Make this the present rover epoch, and bring the base up to its time."""
        self.tag_ns = epoch.time_ns
        orbits = self.orbits.at(self.tag_ns)
        self._tracked = self._rover.track(epoch.time_ns, epoch.signals, orbits)
        self.satellite_count = len({key // BAND_COUNT for key in self._tracked["key"].tolist()})
        if _has_orbits(epoch.signals, orbits) or not self._orbits_ns:
            self._orbits_ns = epoch.time_ns
        self.base.catch_up(epoch.time_ns, self.orbits, self.klobuchar)
        self.base.compare(epoch.time_ns, self._tracked)

    @property
    def lacks_orbits(self) -> bool:
        return abs(self.tag_ns - self._orbits_ns) > _ORBITS_PATIENCE_NS

    def residuals(self, position_ecef: Array) -> Array:
        """The rover's undifferenced RESIDUAL rows at this position."""
        near_surface = math.hypot(*position_ecef.tolist()) > SURFACE_M
        mask = self._settings.elevation_mask_rad if near_surface else -math.pi
        model = Model(
            self.orbits.at(self.tag_ns),
            self.klobuchar,
            mask,
            True,
            self._antenna,
            self.orbits.reversal_ns,
        )
        return residuals(self._tracked, self.tag_ns, model, position_ecef)

    def difference(self, rover: Array) -> Differenced:
        """Single differences against the base if it is usable, and else standalone rows."""
        base, age_s = self.base, self._settings.max_base_age_s
        usable = base.position_ecef is not None and not base.in_doubt
        if usable and self.tag_ns - base.newest_ns <= age_s * SECOND:
            rows, satellites = corrected(rover, base.table, age_s)
            if (
                satellites >= POSITION_UNKNOWNS
                or _STANDALONE_WORTH * len(rows) >= len(rover) - _STANDALONE_MARGIN
            ):
                self._channels.retune(rows, base.changes)
                return Differenced(rows, satellites, True)
        return Differenced(*without_base(rover), False)

    def locate(self, worst_dilution: float = math.inf) -> PointFix | None:
        """The single-point position, if there is one with a smaller dilution of precision."""
        fix = single_point(lambda position: without_base(self.residuals(position))[0], np.zeros(3))
        return fix if fix and fix.dilution < worst_dilution else None

    def why_standalone(self) -> Reason:
        """Why the base is not in use."""
        if not self.base.newest_ns:
            return Reason.NO_BASE
        if self.base.in_doubt:
            return Reason.BASE_IN_DOUBT
        return Reason.BASE_UNPLACED if self.base.position_ecef is None else Reason.BASE_STALE

    def count_above_mask(self, rows: Array) -> int:
        """Satellites in these rows' systems that the rover or the base has above the mask."""
        since_ns = self.tag_ns - round(self._settings.max_base_age_s * SECOND)
        return _count_above_mask(rows, self.base.table, since_ns, self._settings.elevation_mask_rad)
