"""MCAP chunks, unpacked within a limit. Captures and bags both have them."""

import dataclasses
import struct

import lz4.frame
import zstandard
from mcap.exceptions import McapError
from mcap.records import Chunk, McapRecord
from mcap.stream_reader import breakup_chunk

DAMAGE = (
    McapError,
    ValueError,
    OverflowError,
    MemoryError,
    RuntimeError,  # from lz4
    struct.error,
    zstandard.ZstdError,
)


def unzstd(data: bytes, limit: int) -> bytes:
    """In steps, since one read would take the whole limit from memory at once."""
    reader, out = zstandard.ZstdDecompressor().stream_reader(data), bytearray()
    while len(out) <= limit and (part := reader.read(1 << 20)):
        out += part
    if len(out) > limit:
        raise ValueError("it unpacks to more than the limit")
    return bytes(out)


def unpack_chunk(chunk: Chunk, limit: int) -> list[McapRecord]:
    data = chunk.data
    if chunk.compression == "zstd":
        data = unzstd(data, limit)
    elif chunk.compression == "lz4" and chunk.uncompressed_size <= limit:
        data = lz4.frame.LZ4FrameDecompressor().decompress(data, chunk.uncompressed_size)
    elif chunk.compression or len(data) > limit:
        raise ValueError("a chunk is too large, or its compression is unknown")
    return breakup_chunk(dataclasses.replace(chunk, compression="", data=data), validate_crc=True)
