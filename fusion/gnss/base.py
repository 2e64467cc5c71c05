"""The base station: its place, and the newest residual of each of its signals."""

import math
from collections import deque

import numpy as np

from fusion.arrays import Array
from fusion.frames import geodetic
from fusion.gnss.orbits import Orbits
from fusion.gnss.receiver import Receiver
from fusion.gnss.residuals import RESIDUAL, residuals
from fusion.gnss.signals import BAND_COUNT, KEY_COUNT, SYSTEMS
from fusion.gpstime import MILLISECOND
from fusion.jit import kernel
from fusion.measurements import BaseEpoch, Station

_SAME_EPOCH_NS = 30 * MILLISECOND  # some receivers stamp a few ms off the second
_WAITING_EPOCHS = 400
_NO_IONOSPHERE = np.zeros(8)


@kernel
def _store(rows: Array, table: Array) -> None:
    """Replace all that the table holds of each system in `rows`."""
    per_system, cleared = 64 * BAND_COUNT, -1
    for i in range(len(rows)):
        system = rows[i]["key"] // per_system
        if system != cleared:
            cleared = system
            for key in range(system * per_system, (system + 1) * per_system):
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
        if position is not None and not abs(geodetic(position)[2]) < 10_000:
            position = None
        if self.position_ecef is not None and (
            position is None
            or station.identifier != self.identifier
            or math.dist(position, self.position_ecef) > 1e-3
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
            rows = residuals(
                tracked, epoch_ns, table, self.position_ecef, _NO_IONOSPHERE, 0.0, False
            )
            _store(rows, self.table)
