"""The store's folder. Each file is one record, and is replaced whole or not at all.

A file that cannot be used is set aside under another name. Nothing is ever deleted.
"""

import fcntl
import itertools
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from planefix.drivers.common.errors import InputError
from planefix.drivers.common.faults import Problem
from planefix.drivers.containers.state.records import (
    MAX_RECORD_BYTES,
    Decoded,
    MapOrigin,
    Navigation,
    NewerError,
    Stored,
    decode,
    encode,
)
from planefix.fusion.faults import Fault, Sensor
from planefix.fusion.memory.records import (
    MapTile,
    PoseWithdrawn,
    StartPose,
    StoredCalibration,
    StoreOpened,
    TileKey,
)
from planefix.fusion.memory.tiles import MAPPED

SUFFIX, MAP, ASIDE = ".pfx", "map", ".aside-"
_FORMAT = "format.pfx"  # holds the version, so that a store with nothing else in it has one
_NAMES = {
    StoreOpened: _FORMAT,
    StoredCalibration: "calibration.pfx",
    Navigation: "ephemerides.pfx",
    MapOrigin: "origin.pfx",
    StartPose: "pose.pfx",
    PoseWithdrawn: "pose.pfx",
}


_UNMOUNTED = StoreOpened, Navigation, MapOrigin  # the records that rest on no mounting


def tile_name(key: TileKey) -> str:
    return f"{MAP}/{'_'.join(map(str, key))}{SUFFIX}"


def name_of(record: Stored) -> str:
    return tile_name(record.key) if isinstance(record, MapTile) else _NAMES[type(record)]


def is_store(path: Path) -> bool:
    return any((path / name).is_file() for name in _NAMES.values())


def record_names(folder: Path) -> list[str]:
    tiles = sorted(f"{MAP}/{path.name}" for path in (folder / MAP).glob(f"*{SUFFIX}"))
    return [name for name in dict.fromkeys(_NAMES.values()) if (folder / name).exists()] + tiles


def size_bytes(folder: Path) -> int:
    """Of the store's own files, with those set aside."""
    paths = itertools.chain(folder.glob(f"*{SUFFIX}*"), (folder / MAP).glob(f"*{SUFFIX}*"))
    return sum(path.stat().st_size for path in paths)


def read_record(folder: Path, name: str) -> tuple[bytes, Decoded]:
    """Raises OSError, or ValueError with the cause."""
    with (folder / name).open("rb") as file:
        decoded = decode(data := file.read(MAX_RECORD_BYTES))
    if name_of(decoded.record) != name:
        raise ValueError("it holds another file's record")
    return data, decoded


class StateFolder:
    """One process holds it at a time. With no `mounting`, it leaves alone what rests on one."""

    def __init__(self, folder: Path, mounting: object, limit_bytes: float) -> None:
        self._folder, self._mounting, self._limit_bytes = folder, mounting, limit_bytes
        self._faults: list[Fault] = []
        self._usable = True
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
            self._size_bytes = size_bytes(folder)
        except OSError as error:
            raise InputError(f"{folder}: cannot hold the state: {error.strerror}") from None
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.close()
            raise InputError(f"{folder}: another planefix is using this state") from None
        except OSError:  # a file system without locks
            pass

    def close(self) -> None:
        os.close(self._descriptor)

    def opening(self, with_map: bool = True) -> list[bytes]:
        """The records for a run's start. A store from a later release gives none, and is left alone."""
        names = list(dict.fromkeys(_NAMES.values()))
        for name in names:  # before anything is set aside
            try:
                read_record(self._folder, name)
            except NewerError as error:
                self._refuse_newer(error)
                return []
            except (OSError, ValueError):
                continue
        if self._mounting is None:
            names, with_map = [_NAMES[kind] for kind in _UNMOUNTED], False
        found = {name: self._read(name) for name in names}
        if found.pop(_FORMAT) is None:
            self._write(StoreOpened())
        return [encode(StoreOpened(with_map)), *filter(None, found.values())]

    def exchange(self, records: Iterable[Stored], wanted: list[TileKey]) -> list[bytes]:
        """Write these records, then read those tiles."""
        for record in records:
            self._write(record)
        return list(self._tiles(wanted))

    def take_faults(self) -> list[Fault]:
        """What has gone wrong since the last call."""
        faults, self._faults = self._faults, []
        return faults

    def _tiles(self, keys: list[TileKey]) -> Iterator[bytes]:
        """An answer for each. One that cannot be read now is not given, so it is not overwritten."""
        for key in keys:
            data = self._read(name := tile_name(key))
            if self._usable and (data or not (self._folder / name).exists()):
                yield data or encode(MapTile(key, np.empty(0, MAPPED)))

    def _read(self, name: str) -> bytes | None:
        try:
            data, (_, mounting) = read_record(self._folder, name)
        except FileNotFoundError:
            return None
        except NewerError as error:
            self._refuse_newer(error)
        except OSError as error:
            self._note(Problem.STATE_FAILED, file=name, cause=error.strerror)
        except ValueError as error:
            self._note(Problem.STATE_DAMAGED, file=name, cause=str(error))
            self._set_aside(name)
        else:
            if mounting is None or mounting == self._mounting:
                return data
            self._note(Problem.STATE_MOUNTING)
            self._set_aside(name)
        return None

    def _refuse_newer(self, error: NewerError) -> None:
        self._usable = False
        self._note(Problem.STATE_NEWER, cause=str(error))

    def _note(self, kind: Problem, **figures: object) -> None:
        self._faults.append(Fault.of(Sensor.STORE, kind, **figures))

    def _set_aside(self, name: str) -> None:
        names = (self._folder / f"{name}{ASIDE}{k}" for k in itertools.count(1))
        try:
            (self._folder / name).rename(next(path for path in names if not path.exists()))
        except OSError as error:
            self._usable = False  # or the file would be overwritten
            self._note(Problem.STATE_FAILED, file=name, cause=error.strerror)

    def _write(self, record: Stored) -> None:
        """Past the size limit, no tile grows."""
        if not self._usable or (self._mounting is None and not isinstance(record, _UNMOUNTED)):
            return
        data, path = encode(record, self._mounting), self._folder / name_of(record)
        try:
            growth = len(data) - (path.stat().st_size if path.exists() else 0)
            if isinstance(record, MapTile) and growth > max(
                self._limit_bytes - self._size_bytes, 0
            ):
                self._note(Problem.STATE_FULL)
                return
            _replace(path, data)
            self._size_bytes += growth
        except OSError as error:
            self._note(Problem.STATE_FAILED, file=name_of(record), cause=error.strerror)


def _replace(path: Path, data: bytes) -> None:
    """A power cut leaves the old file or the new one. The draft's name is reused, so none pile up."""
    path.parent.mkdir(exist_ok=True)
    with (draft := path.with_name(".draft")).open("wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
    descriptor = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
