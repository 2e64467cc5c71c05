"""The RTCM 3 frame and its checksum."""

import numpy as np

from drivers.framing import INCOMPLETE, INVALID, Framing
from fusion.arrays import Array
from fusion.jit import kernel

SYNC = 0xD3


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


def _size(data: bytes, at: int) -> int:
    left = len(data) - at
    if left < 6 or (size := 6 + (data[at + 1] << 8 | data[at + 2])) > left:
        return INCOMPLETE
    return INVALID if rtcm_crc(data[at : at + size]) else size


FRAMING = Framing(rb"\xd3[\x00-\x03]|\xd3\Z", _size, unmistakable=False)
