"""Reads captures from the front, so that a cut file gives all that reached the disk."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from mcap.records import Channel, Chunk, McapRecord, Message, Metadata
from mcap.stream_reader import StreamReader

from planefix.drivers.common.errors import InputError, printable
from planefix.drivers.containers.capture.events import FORMAT_VERSION, METADATA_NAME, Event, Topic
from planefix.drivers.containers.files import open_input, size_of
from planefix.drivers.containers.mcap_chunks import DAMAGE, unpack_chunk

MAX_CHUNK_BYTES = 16 << 20  # bounds the memory that a damaged length can claim
_TOPICS = {topic.value: topic for topic in Topic}


def _records(path: Path, damage: Counter[str]) -> Iterator[McapRecord]:
    with open_input(path) as file:
        try:
            reader = StreamReader(file, emit_chunks=True, record_size_limit=MAX_CHUNK_BYTES)
            for record in reader.records:
                try:
                    yield from (
                        unpack_chunk(record, MAX_CHUNK_BYTES)
                        if isinstance(record, Chunk)
                        else [record]
                    )
                except DAMAGE:
                    damage["damaged_chunks"] += 1
        except DAMAGE:
            damage["cut_files"] += 1


def _metadata(path: Path) -> dict[str, str] | None:
    for record in _records(path, Counter()):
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
        self.files = sorted(files, key=lambda path: int(files[path]["index"]))
        self.metadata = files[self.files[0]]
        self.name = printable(self.metadata["run"])
        self.from_start = [int(files[path]["index"]) for path in self.files] == list(
            range(len(files))
        )
        self.damage: Counter[str] = Counter()
        self.fraction, self.chosen_from = 0.0, 1

    def events(self) -> Iterator[Event]:
        self.damage.clear()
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


def find_captures(path: Path) -> list[Capture]:
    """The runs in a folder, oldest first, or the one file named."""
    runs: dict[str, dict[Path, dict[str, str]]] = {}
    for file in sorted(path.glob("*.mcap")) if path.is_dir() else [path]:
        if metadata := _metadata(file):
            runs.setdefault(metadata["run"], {})[file] = metadata
    if not runs:
        raise InputError(f"{path}: {'holds no' if path.is_dir() else 'is not a'} planefix capture")
    return [Capture(runs[name]) for name in sorted(runs)]


def open_capture(path: Path, newest: bool = False) -> Capture:
    """A folder with one run or the `newest` of several, one file, or a run's name without its `-00000.mcap`."""
    if (
        not path.exists()
        and path.parent.is_dir()
        and path.with_name(f"{path.name}-00000.mcap").exists()
    ):
        return next(
            run for run in find_captures(path.parent) if run.files[0].name.startswith(path.name)
        )
    runs = find_captures(path)
    runs[-1].chosen_from = len(runs)
    if len(runs) > 1 and not newest:
        raise InputError(
            f"{path}: holds {len(runs)} runs; name one, such as {path}/planefix-{runs[-1].name}"
        )
    return runs[-1]
