"""Writes captures on a thread of its own, so that no disk can hold up positioning."""

import contextlib
import os
import threading
from collections import deque
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from mcap.writer import IndexType, Writer

from planefix.drivers.common.errors import InputError
from planefix.drivers.common.faults import Problem
from planefix.drivers.containers.capture import location
from planefix.drivers.containers.capture.events import (
    FILE_PATTERN,
    FORMAT_VERSION,
    METADATA_NAME,
    Event,
    Topic,
)
from planefix.fusion.faults import Fault, Sensor

MAX_BACKLOG_BYTES = 32 << 20  # waiting for the disk; past it the capture stops
_EVENT_OVERHEAD_BYTES = 150  # of memory for each queued event, beyond its data
_FLUSH_S = 0.4  # so that a power cut loses under half a second
_CLOSE_S = 1.0  # a hung disk may delay the exit by this much
_INDEXES = IndexType.CHUNK | IndexType.MESSAGE | IndexType.METADATA  # Foxglove needs the first two


@dataclass(frozen=True)
class Limits:
    file_bytes: float
    file_s: float
    quota_bytes: float
    delete_old: bool


class CaptureWriter:
    """After a failure it takes no more events, and `problem` says why."""

    def __init__(
        self, folder: Path, run_name: str, metadata: dict[str, str], limits: Limits
    ) -> None:
        self._folder, self._run_name, self._metadata, self._limits = (
            folder,
            run_name,
            metadata,
            limits,
        )
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{folder}: cannot hold captures: {error.strerror}") from None
        self._backlog: deque[Event | None] = deque()  # None starts a new file
        self._queued_bytes = self._taken_bytes = self._older_bytes = self._file_bytes = 0
        self._index, self._file_start_ns = 0, 0
        self._files_begun = self._files_asked = 0
        self._open: tuple[IO[bytes], Writer, dict[str, int]] | None = None
        self._locations = location.Locations()
        self.problem: Fault | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._work, name="capture", daemon=True)
        self._thread.start()

    def add(self, event: Event) -> None:
        if self.problem:
            return
        if self._queued_bytes - self._taken_bytes > MAX_BACKLOG_BYTES:
            self.problem = Fault(Sensor.HOST, Problem.CAPTURE_SLOW)
            return
        self._queued_bytes += len(event.data) + _EVENT_OVERHEAD_BYTES
        self._backlog.append(event)

    def rotate_if_due(self, now_ns: int) -> bool:
        """If so, the caller adds the context that a reader of the new file alone would need."""
        self._file_start_ns = self._file_start_ns or now_ns
        old = now_ns - self._file_start_ns >= self._limits.file_s * 1e9
        large = (
            self._files_begun > self._files_asked and self._file_bytes >= self._limits.file_bytes
        )
        if self.problem or not (old or large):
            return False
        self._file_start_ns, self._files_asked = now_ns, self._files_asked + 1
        self._backlog.append(None)
        return True

    def close(self) -> None:
        self._closing.set()
        self._thread.join(_CLOSE_S)

    def _work(self) -> None:
        try:
            self._begin()
            while not self._closing.wait(_FLUSH_S) and not self.problem:
                self._drain()
            self._drain()
            self._end()
        except OSError as error:
            self.problem = self.problem or Fault.of(
                Sensor.HOST, Problem.CAPTURE_FAILED, cause=error.strerror or str(error)
            )
            with contextlib.suppress(OSError):
                self._end()
        self._backlog.clear()

    def _drain(self) -> None:
        for _ in range(len(self._backlog)):
            event = self._backlog.popleft()
            if event is None:
                self._end()
                self._begin()
            elif self._open:
                _, writer, channels = self._open
                writer.add_message(
                    channels[event.topic], event.arrival_ns, event.data, event.arrival_ns
                )
                if event.topic == Topic.POSE and (fix := self._locations.encode(*event[1:])):
                    writer.add_message(
                        channels[location.TOPIC], event.arrival_ns, fix, event.arrival_ns
                    )
                self._taken_bytes += len(event.data) + _EVENT_OVERHEAD_BYTES
        if self._open:
            self._open[1].flush()  # type: ignore[no-untyped-call]
            self._file_bytes = self._open[0].tell()
            if self._older_bytes + self._file_bytes > self._limits.quota_bytes:
                self._make_room(
                    self._limits.quota_bytes - self._file_bytes, Path(self._open[0].name)
                )

    def _make_room(self, allowed_bytes: float, current: Path | None) -> None:
        files = {path: path.stat() for path in self._folder.glob(FILE_PATTERN) if path != current}
        self._older_bytes = sum(stat.st_size for stat in files.values())
        for path in sorted(files, key=lambda p: (files[p].st_mtime_ns, p.name)):
            if self._older_bytes > allowed_bytes and self._limits.delete_old:
                path.unlink()
                self._older_bytes -= files[path].st_size
        if self._older_bytes > allowed_bytes:
            self.problem = Fault(Sensor.HOST, Problem.CAPTURE_QUOTA)
            raise OSError

    def _begin(self) -> None:
        self._make_room(self._limits.quota_bytes, None)
        file = (self._folder / f"planefix-{self._run_name}-{self._index:05d}.mcap").open("xb")
        writer = Writer(file, index_types=_INDEXES)
        writer.start("", f"planefix {self._metadata['release']}")
        place = {"format": str(FORMAT_VERSION), "run": self._run_name, "index": str(self._index)}
        writer.add_metadata(METADATA_NAME, self._metadata | place)
        channels: dict[str, int] = {
            topic: writer.register_channel(topic.value, "application/octet-stream", 0)
            for topic in Topic
        }
        schema = writer.register_schema(location.SCHEMA_NAME, "jsonschema", location.SCHEMA)
        channels[location.TOPIC] = writer.register_channel(location.TOPIC, "json", schema)
        self._open, self._index, self._file_bytes = (file, writer, channels), self._index + 1, 0
        self._files_begun += 1

    def _end(self) -> None:
        opened, self._open = self._open, None
        if opened:
            with opened[0] as file:
                opened[1].finish()  # type: ignore[no-untyped-call]
                file.flush()
                os.fsync(file.fileno())
