"""The daemon's use of its store, on a thread, so that a slow disk never delays an output."""

import asyncio
import time
from collections.abc import Callable
from pathlib import Path

from planefix.daemon.config.model import Config
from planefix.drivers.common.errors import InputError
from planefix.drivers.common.faults import Problem
from planefix.drivers.containers.state.folder import StateFolder, name_of
from planefix.drivers.containers.state.records import Stored
from planefix.fusion.faults import Fault, Sensor
from planefix.fusion.memory.records import MapTile, TileKey

_SHOWN_S = 60.0  # for which a passing fault of the store is reported
_LASTING = Problem.STATE_UNUSABLE, Problem.STATE_NEWER


class StateLink:
    """`give` is called with each record that is read. A store that cannot be opened stops nothing."""

    def __init__(
        self, config: Config, folder: Path, give: Callable[[bytes], object], is_mounted: bool = True
    ) -> None:
        self._give, self._work = give, asyncio.Event()
        self._records: dict[str, Stored] = {}  # a newer one replaces one that is still waiting
        self._wanted: dict[TileKey, None] = {}
        self._fault: tuple[Fault, float] | None = None
        self._folder: StateFolder | None = None
        try:
            self._folder = config.open_state(folder, is_mounted)
        except InputError as error:
            self._fault = Fault.of(Sensor.STORE, Problem.STATE_UNUSABLE, cause=str(error)), 0.0

    @property
    def problem(self) -> Fault | None:
        if self._fault is None:
            return None
        fault, since_s = self._fault
        return fault if fault.kind in _LASTING or time.monotonic() - since_s < _SHOWN_S else None

    def open(self) -> None:
        if self._folder:
            self._deliver(self._folder, self._folder.opening())

    def close(self) -> None:
        if self._folder:
            self._folder.close()

    def ask(self, records: list[Stored], wanted: list[TileKey]) -> None:
        self._records |= {name_of(record): record for record in records}
        self._wanted |= dict.fromkeys(wanted)
        self._work.set()

    async def run(self) -> None:
        while self._folder and await self._work.wait():
            self._work.clear()
            records = sorted(self._records.values(), key=lambda r: isinstance(r, MapTile))
            wanted, self._records, self._wanted = list(self._wanted), {}, {}
            self._deliver(
                self._folder, await asyncio.to_thread(self._folder.exchange, records, wanted)
            )

    def _deliver(self, folder: StateFolder, found: list[bytes]) -> None:
        for fault in folder.take_faults():
            self._fault = fault, time.monotonic()
        for data in found:
            self._give(data)
