"""The ROS 1 bag file, version 2.0."""

import bz2
import contextlib
import io
from collections import Counter
from collections.abc import Iterator
from typing import IO

import lz4.frame

from planefix.drivers.containers.bag.storage import (
    MAX_CHUNK_BYTES,
    Channel,
    Span,
    Storage,
    kind_name,
    read_exactly,
)
from planefix.fusion.common.gpstime import SECOND

MAGIC = b"#ROSBAG V2.0\n"
_MESSAGE, _INDEX, _CHUNK, _CONNECTION = b"\x02", b"\x04", b"\x05", b"\x07"
_UNPACKERS = {b"bz2": bz2.BZ2Decompressor, b"lz4": lz4.frame.LZ4FrameDecompressor}
_DAMAGE = (EOFError, KeyError, OSError, RuntimeError, ValueError)

Fields = dict[bytes, bytes]


def _number(data: bytes) -> int:
    return int.from_bytes(data, "little")


def _fields(data: bytes) -> Fields:
    found, at = {}, 0
    while at < len(data):
        end = at + 4 + _number(data[at : at + 4])
        name, equals, value = data[at + 4 : end].partition(b"=")
        if not equals:
            raise ValueError("a field has no name")
        found[name], at = value, end
    return found


def _heads(file: IO[bytes]) -> Iterator[tuple[Fields, int]]:
    """Each record's fields and the size of its data, with the file at that data."""
    while start := file.read(4):
        fields = _fields(read_exactly(file, _number(start)))
        size = _number(read_exactly(file, 4))
        end = file.tell() + size
        yield fields, size
        file.seek(end)


def _chunks(file: IO[bytes], damage: Counter[str]) -> Iterator[Span]:
    chunk, length = None, file.seek(0, io.SEEK_END)
    file.seek(len(MAGIC))
    try:
        for fields, size in _heads(file):
            if fields[b"op"] == _INDEX and chunk:
                chunk.channels.add(_number(fields[b"conn"]))
            elif fields[b"op"] == _CHUNK:
                yield from [chunk] if chunk else []
                # A recorder that was killed leaves its last chunk's size at zero.
                size = size or min(length - file.tell(), MAX_CHUNK_BYTES)
                chunk = Span(file.tell(), size, set(), fields[b"compression"])
    except _DAMAGE:
        damage["cut_files"] += 1
        chunk = chunk and chunk._replace(channels=set())  # its index may be what was cut
    yield from [chunk] if chunk else []


def _connection(fields: Fields, data: bytes) -> tuple[int, Channel]:
    kind = kind_name(_fields(data)[b"type"].decode(errors="replace"))
    return _number(fields[b"conn"]), Channel(
        fields[b"topic"].decode(errors="replace"), kind, "ros1"
    )


class Ros1File(Storage):
    def channels(self) -> dict[int, Channel]:
        try:
            if found := self._indexed_channels():
                return found
        except _DAMAGE:
            pass
        found = {}
        for fields, data in self._records(_CONNECTION, None, Counter()):
            with contextlib.suppress(*_DAMAGE):
                found.update([_connection(fields, data)])
        return found

    def _indexed_channels(self) -> dict[int, Channel]:
        with self.path.open("rb") as file:
            file.seek(len(MAGIC))
            for head, _ in _heads(file):
                file.seek(_number(head[b"index_pos"]))
                records = zip(range(_number(head[b"conn_count"])), _heads(file), strict=False)
                found = dict(_connection(f, read_exactly(file, size)) for _, (f, size) in records)
                return found if len(found) == _number(head[b"conn_count"]) else {}
        return {}

    def messages(self, wanted: set[int], damage: Counter[str]) -> Iterator[tuple[int, bytes]]:
        for fields, data in self._records(_MESSAGE, wanted, damage):
            stamp = fields.get(b"time", b"")
            yield _number(stamp[:4]) * SECOND + _number(stamp[4:8]), data

    def _records(
        self, kind: bytes, wanted: set[int] | None, damage: Counter[str]
    ) -> Iterator[tuple[Fields, bytes]]:
        """Those of this kind inside the chunks, for the wanted connections or for all."""
        with self.path.open("rb") as file:
            for chunk in _chunks(file, damage):
                if not chunk.may_hold(wanted):
                    continue
                try:
                    data = chunk.read(file)
                    if chunk.compression != b"none":
                        data = _UNPACKERS[chunk.compression]().decompress(data, MAX_CHUNK_BYTES)
                    damage["damaged_chunks"] += not data
                    for fields, size in _heads(inner := io.BytesIO(data)):
                        chosen = wanted is None or _number(fields[b"conn"]) in wanted
                        if chosen and fields[b"op"] == kind:
                            yield fields, read_exactly(inner, size)
                except _DAMAGE:
                    damage["damaged_chunks"] += 1
