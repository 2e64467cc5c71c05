"""The two files of a ROS 2 bag: sqlite3 and MCAP."""

import contextlib
import io
import sqlite3
import struct
import weakref
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

from mcap import records
from mcap.data_stream import ReadDataStream
from mcap.opcode import Opcode

from planefix.drivers.common.errors import InputError, printable
from planefix.drivers.containers.bag.storage import (
    MAX_CHUNK_BYTES,
    Channel,
    Span,
    Storage,
    kind_name,
    read_exactly,
)
from planefix.drivers.containers.files import briefly_named
from planefix.drivers.containers.mcap_chunks import DAMAGE, unpack_chunk

SQLITE_MAGIC, MCAP_MAGIC = b"SQLite format 3\0", b"\x89MCAP0\r\n"
_HEAD, _FOOTER = struct.Struct("<BQ"), struct.Struct("<BQQ12x8s")


def _connect(path: Path) -> sqlite3.Connection:
    # A recorder that was killed leaves its newest messages in a write-ahead log.
    logged = path.with_name(f"{path.name}-wal").exists()
    address = f"{path.resolve().as_uri()}?{'mode=ro' if logged else 'immutable=1'}"
    database = sqlite3.connect(address, uri=True, check_same_thread=False)
    database.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, MAX_CHUNK_BYTES)
    return database


class SqliteFile(Storage):
    """With `content`, it is read from a temporary copy of that, since sqlite3 cannot read a stream."""

    def __init__(self, path: Path, content: Iterable[bytes] | None = None) -> None:
        super().__init__(path)
        self._copy: sqlite3.Connection | None = None
        if content is not None:
            # sqlite3 opens only a file with a name. It has one for a moment, so that a kill leaves nothing.
            with briefly_named(path, content) as name:
                self._copy = _connect(name)
            weakref.finalize(self, self._copy.close)

    @contextlib.contextmanager
    def _open(self) -> Iterator[sqlite3.Connection]:
        database = self._copy or _connect(self.path)
        try:
            database.execute("PRAGMA writable_schema=ON")  # else a cut file is refused whole
            yield database
        finally:
            if not self._copy:
                database.close()

    def channels(self) -> dict[int, Channel]:
        try:
            with self._open() as database:
                rows = database.execute("SELECT id, name, type, serialization_format FROM topics")
                return {n: Channel(str(a), kind_name(str(b)), str(c)) for n, a, b, c in rows}
        except (sqlite3.Error, UnicodeError) as error:
            raise InputError(f"{self.path}: not a readable bag: {printable(str(error))}") from None

    def messages(self, wanted: set[int], damage: Counter[str]) -> Iterator[tuple[int, bytes]]:
        marks = ",".join("?" * len(wanted))
        query = f"SELECT timestamp, data FROM messages WHERE topic_id IN ({marks}) ORDER BY id"
        try:
            with self._open() as database:
                for time_ns, data in database.execute(query, list(wanted)):
                    if isinstance(time_ns, int) and isinstance(data, bytes):
                        yield time_ns, data
                    else:
                        damage["malformed"] += 1
        except (sqlite3.Error, UnicodeError):
            damage["cut_files"] += 1


def _heads(file: IO[bytes]) -> Iterator[tuple[int, int]]:
    """Each record's opcode and size, with the file at its content."""
    while (head := _HEAD.unpack(read_exactly(file, _HEAD.size)))[0] != Opcode.FOOTER:
        end = file.tell() + head[1]
        yield head
        file.seek(end)


def _parse(opcode: int, data: bytes) -> list[records.McapRecord]:
    stream = ReadDataStream(io.BytesIO(data))
    if opcode == Opcode.CHUNK:
        return unpack_chunk(records.Chunk.read(stream), MAX_CHUNK_BYTES)
    if opcode == Opcode.MESSAGE:
        return [records.Message.read(stream, len(data))]
    if opcode == Opcode.STATISTICS:
        return [records.Statistics.read(stream)]
    return [(records.Schema if opcode == Opcode.SCHEMA else records.Channel).read(stream)]


def _spans(file: IO[bytes], damage: Counter[str]) -> Iterator[tuple[int, Span]]:
    """The records that `_parse` knows. A chunk is held back until its indexes have been seen."""
    known = Opcode.CHUNK, Opcode.MESSAGE, Opcode.STATISTICS, Opcode.SCHEMA, Opcode.CHANNEL
    held: list[tuple[int, Span]] = []
    try:
        for opcode, size in _heads(file):
            if opcode == Opcode.MESSAGE_INDEX and held:
                held[0][1].channels.add(int.from_bytes(file.read(2), "little"))
            elif opcode in known:
                yield from held
                held = [(opcode, Span(file.tell(), size, set()))]
    except (EOFError, OSError, OverflowError, ValueError):
        damage["cut_files"] += 1
        held = [(opcode, span._replace(channels=set())) for opcode, span in held]
    yield from held


class McapFile(Storage):
    def channels(self) -> dict[int, Channel]:
        with self.path.open("rb") as file:
            file.seek(max(file.seek(0, io.SEEK_END) - _FOOTER.size, 0))
            _, _, summary, magic = _FOOTER.unpack(file.read().rjust(_FOOTER.size))
        whole = magic == MCAP_MAGIC and 0 < summary < self.path.stat().st_size
        return (self._channels(summary) if whole else {}) or self._channels(len(MCAP_MAGIC))

    def _channels(self, start: int) -> dict[int, Channel]:
        kinds, found = {}, {}
        for record in self._records(start, None, Counter()):
            if isinstance(record, records.Schema):
                kinds[record.id] = kind_name(record.name)
            elif isinstance(record, records.Channel) and record.schema_id in kinds:
                kind = kinds[record.schema_id]
                found[record.id] = Channel(record.topic, kind, record.message_encoding)
            elif isinstance(record, records.Statistics) and record.channel_message_counts:
                found = {n: c for n, c in found.items() if record.channel_message_counts.get(n)}
        return found

    def messages(self, wanted: set[int], damage: Counter[str]) -> Iterator[tuple[int, bytes]]:
        for record in self._records(len(MCAP_MAGIC), wanted, damage):
            if isinstance(record, records.Message) and record.channel_id in wanted:
                yield record.log_time, record.data

    def _records(
        self, start: int, wanted: set[int] | None, damage: Counter[str]
    ) -> Iterator[records.McapRecord]:
        with self.path.open("rb") as file:
            file.seek(start)
            for opcode, span in _spans(file, damage):
                try:
                    yield from _parse(opcode, span.read(file)) if span.may_hold(wanted) else ()
                except DAMAGE:
                    damage["damaged_chunks"] += 1
