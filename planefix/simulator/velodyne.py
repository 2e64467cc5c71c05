"""A VLP-16's packets, with no PPS: its clock counts from start-up and runs fast."""

import struct
from collections.abc import Iterable, Iterator

import numpy as np

from planefix.drivers.lidars import velodyne
from planefix.fusion.common.arrays import Array

MODEL_BYTE = 0x22  # the VLP-16's
_STRONGEST = 0x37  # the return mode
MODEL = velodyne.MODELS[MODEL_BYTE]
_STARTED_S = 1234.567  # its free-running clock at the start; any value
_GAIN = 30e-6  # that clock's rate error, as a crystal's


def packets(
    turns: Iterable[tuple[float, Array]], sequence_s: float
) -> Iterator[tuple[float, bytes]]:
    """From each batch's first second and ranges by column and laser."""
    packet_s = 2 * velodyne.BLOCKS * sequence_s
    for second, metres in turns:
        blocks = np.zeros((len(metres) // (2 * velodyne.BLOCKS), velodyne.BLOCKS), velodyne.BLOCK)
        fired_s = second + 2 * sequence_s * np.arange(blocks.size).reshape(blocks.shape)
        blocks["flag"], blocks["azimuth"] = (
            int.from_bytes(velodyne.FLAG),
            np.rint(fired_s * 360_000) % 36_000,
        )
        blocks["echo"]["range"] = np.rint(metres / MODEL.unit_m).reshape(*blocks.shape, 32)
        blocks["echo"]["shine"] = 30
        yield second + packet_s, bytes(velodyne.POSITION_BYTES)
        for first_s, body in zip(fired_s[:, 0].tolist(), blocks, strict=True):
            micros = round(1e6 * (_STARTED_S + first_s * (1 + _GAIN))) % 3_600_000_000
            yield (
                first_s + packet_s,
                body.tobytes() + struct.pack("<I2B", micros, _STRONGEST, MODEL_BYTE),
            )
