"""Objects in a temporary file, to be read in either order."""

import os
import pickle
from array import array
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Generic, TypeVar

from planefix.drivers.containers.files import Spool

T = TypeVar("T")


class ObjectSpool(Generic[T]):
    def __init__(self, descriptor: int | None = None, ends: Iterable[int] = (0,)) -> None:
        """Another process's spool is opened by its `descriptor` and `ends`."""
        file = None if descriptor is None else os.fdopen(descriptor, "r+b")
        self._spool = Spool(Path("the stretch to be smoothed"), file=file)
        self.ends = array("q", ends)

    def shared(self) -> int:
        """The descriptor of its file, with all that has been appended."""
        self._spool.file.flush()
        return self._spool.file.fileno()

    def __len__(self) -> int:
        return len(self.ends) - 1

    @property
    def size(self) -> int:
        return self.ends[-1]

    def append(self, item: T) -> None:
        self.ends.append(self.size + self._spool.write(pickle.dumps(item, pickle.HIGHEST_PROTOCOL)))

    def __getitem__(self, index: int) -> T:
        start, end = self.ends[index], self.ends[index + 1]
        item: T = pickle.loads(os.pread(self.shared(), end - start, start))
        return item

    def __iter__(self) -> Iterator[T]:
        return map(self.__getitem__, range(len(self)))

    def __reversed__(self) -> Iterator[T]:
        return map(self.__getitem__, reversed(range(len(self))))
