"""Checksums that several formats share, or that Python would be too slow for."""

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import kernel


@kernel
def _crc24(data: Array) -> int:
    crc = 0
    for byte in data:
        crc ^= byte << 16
        for _ in range(8):
            crc = (crc << 1) ^ (0x1864CFB if crc & 0x800000 else 0)
    return crc


@kernel
def _fletcher(data: Array) -> int:
    first = second = 0
    for byte in data:
        first += byte
        second += first
    return (first & 255) << 8 | second & 255


def crc24q(data: bytes) -> int:
    return _crc24(np.frombuffer(data, np.uint8))


def fletcher(data: bytes) -> bytes:
    return _fletcher(np.frombuffer(data, np.uint8)).to_bytes(2)
