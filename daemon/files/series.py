"""The files of one sensor as one recording, whatever their order and however they overlap."""

import heapq
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Protocol

import numpy as np

from planefix.daemon.files.kinds import FileKind, kind_of
from planefix.daemon.files.readers import Reading
from planefix.daemon.pipeline.frontend import Unused
from planefix.drivers.common.decoder import Batch, Context, Item, rows_of, stamps_of
from planefix.drivers.common.errors import InputError
from planefix.drivers.common.observers import are_of_one_receiver
from planefix.drivers.containers.bag.bag import parts_of
from planefix.fusion.common.gpstime import MILLISECOND, LeapSeconds
from planefix.fusion.measurements import Epoch

MAX_FILES = 500  # of one sensor; a packed one keeps a temporary file open
_SAME_EPOCH_NS = 20 * MILLISECOND  # two formats may stamp one epoch or one scan so far apart
_SAME_SAMPLE_NS = MILLISECOND // 10  # and one sample


class SensorFile(Protocol):
    path: Path

    def read(self, near_ns: int, leap: LeapSeconds | None = None) -> Reading: ...


def files_in(named: Sequence[Path], kinds: Sequence[FileKind]) -> tuple[list[Path], list[Path]]:
    """The named files and the folders' files of these kinds, each once; then those left out.

    A folder that is a bag counts as one file.
    """
    found: dict[Path, Path] = {}
    others = []
    for path in named:
        if not path.is_dir() or (FileKind.BAG in kinds and parts_of(path)):
            found.setdefault(path.resolve(), path)
            continue
        inside = sorted(p for p in path.iterdir() if not p.name.startswith("."))
        if len(inside) > 10 * MAX_FILES:
            raise InputError(f"{path}: holds more than the limit of {10 * MAX_FILES} files")
        wanted = [p for p in inside if (p.is_file() or p.is_dir()) and kind_of(p) in kinds]
        if not wanted:
            raise InputError(f"{path}: this folder holds no file that this input can be read from")
        others += [p for p in inside if p not in wanted]
        found |= {p.resolve(): p for p in wanted if p.resolve() not in found}
    if len(found) > MAX_FILES:
        raise InputError(f"{named[0]}: more than the limit of {MAX_FILES} files for one input")
    return list(found.values()), others


class Series:
    """A file is opened only when its time comes. Where files overlap, the earlier one is used."""

    def __init__(self, files: Sequence[SensorFile]) -> None:
        self.files, self._starts_ns = list(files), dict[int, float]()
        more = len(files) - 1
        self.name = str(files[0].path) + f" and {more} more" * bool(more)

    def read(self, near_ns: int, leap: LeapSeconds | None = None) -> Reading:
        if len(self.files) == 1:
            return self.files[0].read(near_ns, leap)
        for k, file in enumerate(self.files):
            if k not in self._starts_ns:
                stamps = itertools.chain.from_iterable(map(stamps_of, file.read(near_ns, leap)[1]))
                self._starts_ns[k] = next(stamps, math.inf)
        order = sorted(self._starts_ns, key=self._starts_ns.__getitem__)
        first = self.files[order[0]].read(near_ns, leap)

        def begin(k: int) -> Iterator[Item | Unused]:
            own = first if k == order[0] else self.files[k].read(near_ns, leap)
            return self._pooled(own, first.context)

        return Reading(first.context, self._once(self._merged(order, begin)))

    def _pooled(self, reading: Reading, whole: Context) -> Iterator[Item | Unused]:
        """The file's items. Its faults and its damage go to the context of the whole series."""
        own = reading.context
        for item in reading.items:
            whole.faults.adopt(own.faults)
            yield item
        whole.faults.adopt(own.faults)
        if own is not whole:
            whole.damage.update(own.damage)
            whole.marks_ns |= own.marks_ns

    def _merged(
        self, order: list[int], begin: Callable[[int], Iterator[Item | Unused]]
    ) -> Iterator[tuple[int, Item | Unused]]:
        """With each item's file. One with no time stays behind the one before it in its file."""
        heads: list[tuple[int, int, Item | Unused, Iterator[Item | Unused]]] = []

        def advance(
            rank: int, items: Iterator[Item | Unused]
        ) -> Iterator[tuple[int, Item | Unused]]:
            for item in items:
                if stamps := stamps_of(item):
                    heapq.heappush(heads, (stamps[0], rank, item, items))
                    return
                yield order[rank], item

        for rank, k in enumerate([*order, None]):
            while heads and (k is None or heads[0][0] < self._starts_ns[k]):
                _, earlier, item, items = heapq.heappop(heads)
                yield order[earlier], item
                yield from advance(earlier, items)
            if k is not None:
                yield from advance(rank, begin(k))

    def _once(self, merged: Iterator[tuple[int, Item | Unused]]) -> Iterator[Item | Unused]:
        """Without what another file has given already."""
        newest: dict[type, tuple[int, int, Item | Unused]] = {}
        for k, item in merged:
            if not (stamps := stamps_of(item)):
                yield item
                continue
            source, last_ns, last = newest.get(type(item), (k, 0, item))
            if source != k and isinstance(item, Batch):
                fresh = int(np.searchsorted(item.time_ns, last_ns + _SAME_SAMPLE_NS))
                if fresh == len(stamps):
                    continue
                item = rows_of(item, slice(fresh, None))
            elif source != k and stamps[0] < last_ns + _SAME_EPOCH_NS:
                if isinstance(item, Epoch) and isinstance(last, Epoch):
                    self._require_one_receiver((source, last), (k, item))
                continue
            newest[type(item)] = k, stamps[-1], item
            yield item

    def _require_one_receiver(self, one: tuple[int, Epoch], other: tuple[int, Epoch]) -> None:
        if one[1].time_ns == other[1].time_ns and not are_of_one_receiver(one[1], other[1]):
            names = " and ".join(str(self.files[k].path) for k, _ in (one, other))
            raise InputError(f"{names} are of different receivers, but were given for one input")
