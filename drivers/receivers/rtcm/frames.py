"""The RTCM 3 frame and its checksum."""

from planefix.drivers.common.checksums import crc24q
from planefix.drivers.common.framing import INCOMPLETE, INVALID, Framing

SYNC = 0xD3  # the preamble


def _size(data: bytes, at: int) -> int:
    left = len(data) - at
    if left < 6 or (size := 6 + (data[at + 1] << 8 | data[at + 2])) > left:
        return INCOMPLETE
    return INVALID if crc24q(data[at : at + size]) else size


FRAMING = Framing(rb"\xd3[\x00-\x03]|\xd3\Z", _size, unmistakable=False)
