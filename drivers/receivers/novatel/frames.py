"""The two binary headers, the two ASCII ones, and their checksum."""

import re
import zlib

from planefix.drivers.common.framing import INCOMPLETE, INVALID, Framing

MAX_FRAME_BYTES = 16_384  # a longer binary log has a damaged length
MAX_LINE_BYTES = 65_536  # likewise for an ASCII log
SHORT_HEADER = 0x13  # the third sync byte of a short header
_ONES = 0xFFFFFFFF  # zlib inverts the CRC before and after, and NovAtel does not
_LINE = re.compile(rb"[#%]([ -)+-~]*+)(?:\*(?:([0-9a-fA-F]{8})\r?\n?|[0-9a-fA-F]*))?")


def novatel_crc(data: bytes) -> int:
    return zlib.crc32(data, _ONES) ^ _ONES


def _line_size(data: bytes, at: int) -> int:
    found = _LINE.match(data, at, at + MAX_LINE_BYTES)
    if found is None or found[2] is None:
        return INCOMPLETE if found and found.end() == len(data) else INVALID
    return found.end() - at if novatel_crc(found[1]) == int(found[2], 16) else INVALID


def _size(data: bytes, at: int) -> int:
    if data[at] != 0xAA:
        return _line_size(data, at)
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
    return size if zlib.crc32(data[at : at + size], _ONES) == _ONES else INVALID


_SYNC = rb"\xaa\x44[\x12\x13]|\xaa\x44?\Z|[#%](?:[A-Z0-9]{3,30}A(?:_1)?,|[A-Z0-9_]{0,33}\Z)"
FRAMING = Framing(_SYNC, _size, unmistakable=True)
