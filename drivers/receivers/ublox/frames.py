"""The UBX frame."""

import struct

from planefix.drivers.common.checksums import fletcher
from planefix.drivers.common.framing import INCOMPLETE, INVALID, Framing

SYNC = b"\xb5\x62"  # starts each frame
MAX_FRAME_BYTES = 8192  # a RAWX of 255 signals has 8,184
RAWX = 0x0215  # class and ID
SFRBX = 0x0213  # likewise
NAV_PVT = 0x0107  # likewise


def ubx_frame(kind: int, payload: bytes) -> bytes:
    body = kind.to_bytes(2) + struct.pack("<H", len(payload)) + payload
    return SYNC + body + fletcher(body)


def _size(data: bytes, at: int) -> int:
    if len(data) - at < 8:
        return INCOMPLETE
    if (size := 8 + (data[at + 4] | data[at + 5] << 8)) > MAX_FRAME_BYTES:
        return INVALID
    if (end := at + size) > len(data):
        return INCOMPLETE
    return size if fletcher(data[at + 2 : end - 2]) == data[end - 2 : end] else INVALID


FRAMING = Framing(rb"\xb5\x62|\xb5\Z", _size, unmistakable=True)
