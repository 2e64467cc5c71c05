"""Finds frames in a byte stream, which may mix formats with each other and with junk."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

INCOMPLETE = 0  # a frame's size while more bytes are needed
INVALID = -1  # its size if it is no frame
_RESEARCHED_BYTES = 300  # a short frame that was incomplete at the last search may be whole now
_SENTENCE = re.compile(rb"\$[ -#%-~]{0,1000}+\r?(\n)?")


class Framing(NamedTuple):
    sync: bytes  # a pattern with no group; it also matches a sync that the data's end cuts
    size: Callable[[bytes, int], int]  # of the valid frame at an offset; or INCOMPLETE, INVALID
    unmistakable: bool  # its sync and checksum never occur by chance inside another frame


def _sentence_size(data: bytes, at: int) -> int:
    found = _SENTENCE.match(data, at)
    if found and found[1]:
        return found.end() - at
    return INCOMPLETE if found and found.end() == len(data) else INVALID


# Receivers send these between their frames. Only a heading is used, and none is damage.
NMEA = Framing(rb"\$[GHP](?:[A-Z]{3,5},|[A-Z]{0,5}\Z)", _sentence_size, unmistakable=False)
NMEA_STARTS = b"$G", b"$H", b"$P"


class Framer:
    """Holds at most one frame's worth of bytes. Counts skipped bytes and bad frames in `damage`."""

    def __init__(
        self,
        framings: Sequence[Framing],
        damage: Counter[str],
        on_junk: Callable[[bytes], object] = lambda _: None,
    ) -> None:
        self._sync = re.compile(b"|".join(framing.sync for framing in framings))
        self._framings = [(re.compile(framing.sync), framing) for framing in framings]
        self._damage, self._on_junk = damage, on_junk
        self._rest, self._searched = b"", 0

    def feed(self, chunk: bytes, final: bool = False) -> list[bytes]:
        """With `final`, a frame that is still incomplete is given up."""
        data, at, frames = self._rest + chunk, 0, []
        end, kept = len(data), 0
        while found := self._sync.search(data, at):
            start = found.start()
            size_of = self._size_of(data, start)
            if (size := size_of(data, start)) > 0:
                if start > kept:
                    self._skip(data[kept:start])
                at, head = start, data[start : found.end()]
                while size > 0:  # a run of frames of one format needs no search
                    frames.append(data[at : at + size])
                    at += size
                    size = size_of(data, at) if data.startswith(head, at) else 0
                kept = at
            elif size == INVALID or final or self._overtaken(data, start):
                self._damage["bad_frames"] += 1
                at = start + 1
            else:
                end = start
                break
        if end > kept:
            self._skip(data[kept:end])
        self._rest = data[end:]
        self._searched = max(len(self._rest) - _RESEARCHED_BYTES, 0)
        return frames

    def _size_of(self, data: bytes, at: int) -> Callable[[bytes, int], int]:
        """`Framing.size` of the format whose sync has been found here."""
        return next(framing.size for sync, framing in self._framings if sync.match(data, at))

    def _overtaken(self, data: bytes, start: int) -> bool:
        """A damaged length would stall the stream; a valid frame within its span gives it away."""
        first = start + 1 + (self._searched if start == 0 else 0)
        return any(
            framing.size(data, found.start()) > 0
            for sync, framing in self._framings
            if framing.unmistakable
            for found in sync.finditer(data, first)
        )

    def _skip(self, junk: bytes) -> None:
        self._damage["skipped_bytes"] += len(junk)
        self._on_junk(junk)
