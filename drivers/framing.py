"""Finds NovAtel and RTCM 3 frames in a byte stream, which may mix them with each other and junk."""

import re
import zlib
from collections import Counter

import numpy as np

from fusion.arrays import Array
from fusion.jit import kernel

MAX_FRAME_BYTES = 16_384
RTCM_SYNC = 0xD3
_SYNC = re.compile(rb"\xaa\x44[\x12\x13]|\xd3[\x00-\x03]|\xaa\x44?\Z|\xd3\Z")
_NOVATEL_SYNC = re.compile(rb"\xaa\x44[\x12\x13]")
_RECEIVER_ERROR = re.compile(rb"<ERROR:([ -~]{1,100})")
_INCOMPLETE, _INVALID = 0, -1


@kernel
def _crc24(data: Array) -> int:
    crc = 0
    for byte in data:
        crc ^= byte << 16
        for _ in range(8):
            crc = (crc << 1) ^ (0x1864CFB if crc & 0x800000 else 0)
    return crc


def rtcm_crc(data: bytes) -> int:
    return _crc24(np.frombuffer(data, np.uint8))


def novatel_crc(data: bytes) -> int:
    return zlib.crc32(data, 0xFFFFFFFF) ^ 0xFFFFFFFF


def _frame_size(data: bytes, at: int) -> int:
    """The size of the frame at this sync if it is whole and sound."""
    left = len(data) - at
    if left < 6 or (data[at] != RTCM_SYNC and left < 12):
        return _INCOMPLETE
    if data[at] == RTCM_SYNC:
        size, crc = 6 + (data[at + 1] << 8 | data[at + 2]), rtcm_crc
    elif data[at + 2] == 0x13:
        size, crc = 16 + data[at + 3], novatel_crc
    else:
        size, crc = data[at + 3] + (data[at + 8] | data[at + 9] << 8) + 4, novatel_crc
        if not 28 <= data[at + 3] <= 64 or size > MAX_FRAME_BYTES:
            return _INVALID
    if size > left:
        return _INCOMPLETE
    return _INVALID if crc(data[at : at + size]) else size


class Framer:
    """Holds at most one frame's worth of bytes. Counts frames, skipped bytes and bad checksums."""

    def __init__(self) -> None:
        self._rest = b""
        self._searched = 0
        self.counts: Counter[str] = Counter()
        self.receiver_error = ""

    def feed(self, chunk: bytes, final: bool = False) -> list[bytes]:
        """With `final`, a frame that is still incomplete is given up."""
        data, at, frames = self._rest + chunk, 0, []
        end, kept = len(data), 0
        while found := _SYNC.search(data, at):
            start = found.start()
            size = _frame_size(data, start)
            if size > 0:
                if start > kept:
                    self._skip(data[kept:start])
                frames.append(data[start : start + size])
                at = kept = start + size
            elif size == _INVALID or final or self._overtaken(data, start):
                self.counts["bad_frames"] += 1
                at = start + 1
            else:
                end = start
                break
        if end > kept:
            self._skip(data[kept:end])
        self._rest = data[end:]
        self._searched = max(len(self._rest) - 300, 0)
        self.counts["frames"] += len(frames)
        return frames

    def _overtaken(self, data: bytes, start: int) -> bool:
        """A damaged length would stall the stream; a sound frame within its span gives it away."""
        first = start + 1 + (self._searched if start == 0 else 0)
        return any(_frame_size(data, m.start()) > 0 for m in _NOVATEL_SYNC.finditer(data, first))

    def _skip(self, junk: bytes) -> None:
        self.counts["skipped_bytes"] += len(junk)
        if found := _RECEIVER_ERROR.search(junk):
            self.receiver_error = found[1].decode()
