"""Reads captures from the front, so that a cut file gives all that reached the disk."""

import glob
import io
import itertools
import re
import struct
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

from mcap.data_stream import ReadDataStream
from mcap.opcode import Opcode
from mcap.records import Channel, Chunk, McapRecord, Message, Metadata

from planefix.drivers.common.errors import InputError, printable
from planefix.drivers.containers.capture.events import FORMAT_VERSION, METADATA_NAME, Event, Topic
from planefix.drivers.containers.files import open_input, size_of
from planefix.drivers.containers.mcap_chunks import DAMAGE, unpack_chunk

MAX_CHUNK_BYTES = 16 << 20  # bounds the memory that a damaged length can claim
_MAGIC_BYTES = 8  # that open an MCAP file
_FIRST_RECORDS = 100  # among which the metadata is
_SEARCHED_BYTES = 1 << 20  # at a time, for the next chunk
_CHUNK_HEAD_BYTES = 45  # from its opcode to the name of its compression
_CHUNK_HEAD = re.compile(rb"\x06.{4}\0{4}.{28}\x04\0{3}zstd", re.DOTALL)
_RECORD_HEAD = struct.Struct("<BQ")
_FILE_NAME = re.compile(r"planefix-(.+)-(\d{5})\.mcap")
_TOPICS = {topic.value: topic for topic in Topic}


def _next_chunk(file: IO[bytes], start: int) -> int | None:
    """The offset of the first chunk record from `start` on."""
    while file.seek(start) == start and len(data := file.read(_SEARCHED_BYTES)) > _CHUNK_HEAD_BYTES:
        if found := _CHUNK_HEAD.search(data):
            return start + found.start()
        start += len(data) - _CHUNK_HEAD_BYTES
    return None


def _parsed(opcode: int, data: bytes) -> list[McapRecord]:
    stream = ReadDataStream(io.BytesIO(data))
    if opcode == Opcode.CHUNK:
        return unpack_chunk(Chunk.read(stream), MAX_CHUNK_BYTES)
    if opcode == Opcode.MESSAGE:
        return [Message.read(stream, len(data))]
    kind = {Opcode.METADATA: Metadata, Opcode.CHANNEL: Channel}.get(Opcode(opcode))
    return [kind.read(stream)] if kind else []  # type: ignore[attr-defined]


def _records(path: Path, damage: Counter[str], past_damage: bool = True) -> Iterator[McapRecord]:
    """After a record whose length cannot be true, it goes on at the next chunk."""
    with open_input(path) as file:
        start, searched = len(file.read(_MAGIC_BYTES)), 0
        while True:
            head = file.read(_RECORD_HEAD.size).ljust(_RECORD_HEAD.size, b"\0")
            opcode, size = _RECORD_HEAD.unpack(head)
            sound = Opcode.HEADER <= opcode <= Opcode.DATA_END and size <= MAX_CHUNK_BYTES
            if sound and len(data := file.read(size)) == size:
                if opcode == Opcode.FOOTER:
                    return
                try:
                    records = _parsed(opcode, data)
                except DAMAGE:
                    damage["damaged_chunks"] += 1
                    records = []
                yield from records
                searched, start = start, start + len(head) + size
                continue
            found = _next_chunk(file, searched + 1) if past_damage else None
            damage["cut_files" if found is None else "damaged_chunks"] += 1
            if found is None:
                return
            searched = start = file.seek(found)


def _metadata(path: Path) -> dict[str, str] | None:
    for record in itertools.islice(_records(path, Counter(), past_damage=False), _FIRST_RECORDS):
        if isinstance(record, Metadata) and record.name == METADATA_NAME:
            found = record.metadata
            if found.get("format") != str(FORMAT_VERSION):
                version = printable(found.get("format", "unknown"))
                raise InputError(
                    f"{path}: capture format {version} is newer than this release reads"
                )
            whole = found.get("index", "").isdecimal() and {"run", "config", "release"} <= set(
                found
            )
            return found if whole else None
    return None


class Capture:
    """One run of the daemon: its files, in order."""

    def __init__(self, files: dict[Path, dict[str, str]]) -> None:
        # Of a file and its copies, the longest serves.
        by_index = {int(files[p]["index"]): p for p in sorted(files, key=lambda p: (size_of(p), p))}
        indices = sorted(by_index)
        self.files, self.copies = (
            [by_index[k] for k in indices],
            list(files.keys() - by_index.values()),
        )
        self.metadata = files[self.files[0]]
        self.name = printable(self.metadata["run"])
        self.from_start = indices == list(range(len(indices)))
        self._missing = indices[-1] - indices[0] + 1 - len(indices)
        self.damage: Counter[str] = Counter()
        self.fraction, self.chosen_from = 0.0, 1

    @property
    def is_empty(self) -> bool:
        """Whether the rover sent nothing, as in a start that failed."""
        rover = Topic.ROVER, Topic.ROVER_RTCM
        return not any(event.topic in rover and event.data for event in self.events())

    def events(self) -> Iterator[Event]:
        self.damage.clear()
        self.damage += Counter(missing_files=self._missing)
        done, total = 0, sum(size_of(path) for path in self.files)
        for path in self.files:
            # Channels are numbered in this order, which serves if their chunk is damaged.
            topics: dict[int, Topic | None] = dict(enumerate(Topic, 1))
            for record in _records(path, self.damage):
                if isinstance(record, Channel):
                    topics[record.id] = _TOPICS.get(record.topic)
                elif isinstance(record, Message) and (topic := topics.get(record.channel_id)):
                    done += len(record.data) // 2  # about what compression leaves
                    self.fraction = min(done / total, 0.99)
                    yield Event(topic, record.log_time, record.data)


def runs_among(files: Iterable[Path]) -> list[Capture]:
    """Oldest first. A file whose head is damaged belongs to the run that its name gives."""
    runs: dict[str, dict[Path, dict[str, str]]] = {}
    headless: list[tuple[Path, str, str]] = []
    for file in files:
        if metadata := _metadata(file):
            runs.setdefault(metadata["run"], {})[file] = metadata
        elif named := _FILE_NAME.fullmatch(file.name):
            headless.append((file, named[1], named[2]))
    for file, run, index in headless:
        if run in runs:
            runs[run][file] = next(iter(runs[run].values())) | {"index": index}
    return [Capture(runs[name]) for name in sorted(runs)]


def find_captures(path: Path) -> list[Capture]:
    """The runs in a folder, or the one file named, or a run by its name without `-00000.mcap`."""
    files = sorted(path.glob("*.mcap")) if path.is_dir() else [path]
    if not path.exists() and path.parent.is_dir():
        files = sorted(path.parent.glob(f"{glob.escape(path.name)}-{'[0-9]' * 5}.mcap")) or files
    if not (runs := runs_among(files)):
        raise InputError(f"{path}: {'holds no' if path.is_dir() else 'is not a'} planefix capture")
    return runs


def runs_with_data(path: Path) -> list[Capture]:
    """The same without the empty ones, unless all are."""
    runs = find_captures(path)
    kept = [run for run in runs if len(runs) == 1 or not run.is_empty] or runs[-1:]
    for run in kept:
        run.chosen_from = len(runs)
    return kept


def open_capture(path: Path, newest: bool = False) -> Capture:
    """The one run there or, of several, the `newest` that is not empty."""
    run = runs_with_data(path)[-1]
    if run.chosen_from > 1 and not newest:
        raise InputError(
            f"{path}: holds {run.chosen_from} runs; name one, such as {path}/planefix-{run.name}"
        )
    return run
