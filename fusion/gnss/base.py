"""The base station: its place, and the newest residual of each of its signals."""

import math
from collections import deque

import numpy as np

from fusion.arrays import Array
from fusion.frames import geodetic
from fusion.gnss.orbits import Orbits
from fusion.gnss.receiver import Receiver
from fusion.gnss.residuals import RESIDUAL, Model, residuals
from fusion.gnss.signals import (
    KEY_COUNT,
    SYSTEMS,
    satellite_number,
    satellite_of,
    signal_key,
    system_of,
)
from fusion.gpstime import MILLISECOND
from fusion.jit import kernel
from fusion.measurements import BaseEpoch, Station

_SAME_EPOCH_NS = 30 * MILLISECOND  # some receivers stamp a few ms off the second
_WAITING_EPOCHS = 400  # bounds the memory while the rover is silent
_HIGHEST_M = 10_000.0  # further from sea level, a position is a placeholder
_MOVED_M = 1e-3  # more than the rounding of a message


@kernel
def _store(rows: Array, table: Array) -> None:
    """Replace all that the table holds of each system in `rows`."""
    cleared = -1
    for i in range(len(rows)):
        system = system_of(satellite_of(rows[i]["key"]))
        if system != cleared:
            cleared = system
            first = signal_key(satellite_number(system, 0), 0)
            for key in range(first, first + KEY_COUNT // len(SYSTEMS)):
                table[key]["time_ns"] = 0
        table[rows[i]["key"]] = rows[i]


class Base:
    def __init__(self, systems: str) -> None:
        self._systems = systems
        self._waiting: deque[BaseEpoch] = deque(maxlen=_WAITING_EPOCHS)
        self._receiver = Receiver(systems)
        self._recent: deque[tuple[int, Array]] = deque(maxlen=2 * len(SYSTEMS))
        self._orbits_version = -1
        self.table: Array = np.zeros(KEY_COUNT, RESIDUAL)
        self.position_ecef: Array | None = None
        self.identifier = 0
        self.newest_ns = 0
        self.changes = 0

    def add(self, epoch: BaseEpoch) -> None:
        self._waiting.append(epoch)

    def place(self, station: Station) -> None:
        position = None if station.position_ecef is None else np.array(station.position_ecef, float)
        if position is not None and not abs(geodetic(position)[2]) < _HIGHEST_M:
            position = None
        if self.position_ecef is not None and (
            position is None
            or station.identifier != self.identifier
            or math.dist(position, self.position_ecef) > _MOVED_M
        ):
            self._waiting.clear()
            self._recent.clear()
            self._receiver = Receiver(self._systems)
            self.table["time_ns"] = 0
            self.changes += 1
        self.identifier, self.position_ecef = station.identifier, position

    def catch_up(self, time_ns: int, orbits: Orbits) -> None:
        """Take in every epoch up to `time_ns`, so that no slip between rover epochs is missed."""
        fresh = 0
        for _ in range(len(self._waiting)):
            epoch = self._waiting.popleft()
            if epoch.time_ns > time_ns + _SAME_EPOCH_NS:
                self._waiting.append(epoch)
            elif epoch.time_ns >= self.newest_ns or self.newest_ns > time_ns + _SAME_EPOCH_NS:
                self.newest_ns = epoch.time_ns
                tracked = self._receiver.track(epoch.time_ns, epoch.signals)
                self._recent.append((epoch.time_ns, tracked))
                fresh += 1
        table = orbits.at(time_ns)
        if self.position_ecef is None:
            self._orbits_version = -1
            return
        if orbits.version != self._orbits_version:
            self._orbits_version, fresh = orbits.version, len(self._recent)
            self.table["time_ns"] = 0
        for epoch_ns, tracked in list(self._recent)[max(len(self._recent) - fresh, 0) :]:
            _store(residuals(tracked, epoch_ns, Model(table), self.position_ecef), self.table)
