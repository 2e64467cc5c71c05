"""Many datagrams' payloads in the buffer that they were read into, so that none is copied unused."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from planefix.fusion.common.arrays import Array


@dataclass(frozen=True, slots=True)
class Payloads:
    """It is pickled as the bytes of its own payloads, joined."""

    data: Array  # uint8
    spans: Array  # (n, 2): where each starts and ends

    @classmethod
    def of(cls, payloads: Sequence[bytes]) -> Self:
        edges = np.cumsum([0, *map(len, payloads)])
        data = np.frombuffer(bytearray().join(payloads), np.uint8)
        return cls(data, np.column_stack([edges[:-1], edges[1:]]))

    def __len__(self) -> int:
        return len(self.spans)

    def __getitem__(self, rows: slice) -> "Payloads":
        return Payloads(self.data, self.spans[rows])

    def __iter__(self) -> Iterator[bytes]:
        return map(bytes, self._views())

    def __bytes__(self) -> bytes:
        return b"".join(self._views())

    def __reduce__(self) -> tuple[type[bytes], tuple[bytes]]:
        return bytes, (bytes(self),)

    def _views(self) -> list[memoryview]:
        view = self.data.data
        return [view[start:end] for start, end in self.spans.tolist()]
