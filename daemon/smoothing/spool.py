"""Objects in a temporary file, to be read in either order."""

import os
import pickle
from array import array
from collections.abc import Iterator
from pathlib import Path
from typing import Generic, TypeVar

from planefix.drivers.containers.files import Spool

T = TypeVar("T")


class ObjectSpool(Generic[T]):
    def __init__(self) -> None:
        self._spool, self._ends = Spool(Path("the stretch to be smoothed")), array("q", [0])

    def __len__(self) -> int:
        return len(self._ends) - 1

    @property
    def size(self) -> int:
        return self._ends[-1]

    def append(self, item: T) -> None:
        self._ends.append(
            self.size + self._spool.write(pickle.dumps(item, pickle.HIGHEST_PROTOCOL))
        )

    def __getitem__(self, index: int) -> T:
        self._spool.file.flush()
        start, end = self._ends[index], self._ends[index + 1]
        item: T = pickle.loads(os.pread(self._spool.file.fileno(), end - start, start))
        return item

    def __iter__(self) -> Iterator[T]:
        return map(self.__getitem__, range(len(self)))

    def __reversed__(self) -> Iterator[T]:
        return map(self.__getitem__, reversed(range(len(self))))
