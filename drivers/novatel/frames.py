"""The two binary headers and their checksum."""

import zlib

from drivers.framing import INCOMPLETE, INVALID, Framing

MAX_FRAME_BYTES = 16_384
SHORT_HEADER = 0x13


def novatel_crc(data: bytes) -> int:
    return zlib.crc32(data, 0xFFFFFFFF) ^ 0xFFFFFFFF


def _size(data: bytes, at: int) -> int:
    left = len(data) - at
    if left < 12:
        return INCOMPLETE
    if data[at + 2] == SHORT_HEADER:
        size = 16 + data[at + 3]
    else:
        size = data[at + 3] + (data[at + 8] | data[at + 9] << 8) + 4
        if not 28 <= data[at + 3] <= 64 or size > MAX_FRAME_BYTES:
            return INVALID
    if size > left:
        return INCOMPLETE
    return INVALID if novatel_crc(data[at : at + size]) else size


FRAMING = Framing(rb"\xaa\x44[\x12\x13]|\xaa\x44?\Z", _size, unmistakable=True)
