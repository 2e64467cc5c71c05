"""A caster's reply, with no I/O: status, headers, chunks and source tables."""

import math
import re
from dataclasses import dataclass

from planefix.drivers.common.errors import printable
from planefix.drivers.common.faults import Problem

MAX_HEADER_BYTES = 16 << 10  # a longer header is not a caster's
MAX_CHUNK_BYTES = 1 << 20  # likewise for one HTTP chunk
MAX_TABLE_BYTES = 2 << 20  # bounds the memory for a source table
_CHUNK_SIZE = re.compile(rb"(?:\r?\n)?([0-9a-fA-F]{1,8})[^\r\n]{0,200}\r?\n")
_HEADER_END = re.compile(rb"\r?\n\r?\n")


class CasterError(Exception):
    def __init__(self, kind: Problem, **figures: object) -> None:
        super().__init__(kind, figures)
        self.kind, self.figures = kind, figures


@dataclass(frozen=True)
class Mount:
    name: str
    format: str
    latitude_deg: float
    longitude_deg: float


def parse_source_table(table: bytes) -> list[Mount]:
    mounts = []
    for line in table.splitlines():
        fields = line.split(b";")
        if fields[0] == b"STR" and len(fields) > 10:
            try:
                place = float(fields[9]), float(fields[10])
            except ValueError:
                place = math.nan, math.nan
            mounts.append(Mount(printable(fields[1], 100), printable(fields[3], 20), *place))
    return mounts


class Reply:
    def __init__(self) -> None:
        self._buffer = b""
        self._chunked, self._chunk_left = False, 0
        self.accepted = self.finished = False
        self.table: bytearray | None = None  # set when the answer is a source table

    def feed(self, data: bytes) -> bytes:
        """The correction bytes in `data`. Raises CasterError."""
        self._buffer += data
        if not (self.accepted or self.table is not None or self._read_head()):
            return b""
        if self._chunked:
            data = self._read_chunks()
        else:
            data, self._buffer = self._buffer, b""
        if self.table is None:
            return data
        self.table += data
        if len(self.table) > MAX_TABLE_BYTES:
            raise CasterError(Problem.CASTER_OVERSIZE, part="source table", limit="2 MB")
        self.finished |= b"ENDSOURCETABLE" in self.table[-len(data) - 20 :]
        return b""

    def _read_head(self) -> bool:
        status, newline, rest = self._buffer.partition(b"\n")
        words = status.upper().split()
        if newline and words[:2] in ([b"ICY", b"200"], [b"SOURCETABLE", b"200"]):
            self._buffer, self.accepted = rest, words[0] == b"ICY"
            self.table = None if self.accepted else bytearray()
            return True
        if newline and (len(words) < 2 or not words[0].startswith(b"HTTP/") or words[1] != b"200"):
            if {b"401", b"403", b"PASSWORD"} & set(words):
                raise CasterError(Problem.CASTER_REFUSES)
            if {b"404", b"MOUNTPOINT"} & set(words):
                raise CasterError(Problem.CASTER_NO_MOUNT)
            code = (
                f"status {words[1].decode()}"
                if words[1:] and re.fullmatch(rb"\d{3}", words[1])
                else "no NTRIP"
            )
            raise CasterError(Problem.CASTER_STATUS, answer=code)
        end = _HEADER_END.search(self._buffer, 0, MAX_HEADER_BYTES)
        if end is None:
            if len(self._buffer) >= MAX_HEADER_BYTES:
                raise CasterError(Problem.CASTER_OVERSIZE, part="reply header", limit="16 kB")
            return False
        head, self._buffer = self._buffer[: end.start()].lower(), self._buffer[end.end() :]
        self._chunked = bool(re.search(rb"\ntransfer-encoding:.*chunked", head))
        if re.search(rb"\ncontent-type:\s*text/html", head):
            raise CasterError(Problem.CASTER_WEB_PAGE)
        self.accepted = b"gnss/sourcetable" not in head
        self.table = None if self.accepted else bytearray()
        return True

    def _read_chunks(self) -> bytes:
        parts, at, buffer = [], 0, self._buffer
        while at < len(buffer) and not self.finished:
            if self._chunk_left:
                parts.append(buffer[at : at + self._chunk_left])
                at, self._chunk_left = at + len(parts[-1]), self._chunk_left - len(parts[-1])
            elif size := _CHUNK_SIZE.match(buffer, at):
                at, self._chunk_left = size.end(), int(size[1], 16)
                self.finished = not self._chunk_left
                if self._chunk_left > MAX_CHUNK_BYTES:
                    raise CasterError(Problem.CASTER_OVERSIZE, part="chunk", limit="1 MB")
            elif len(buffer) - at > 256 and not parts:
                raise CasterError(Problem.CASTER_BAD_CHUNK)
            else:
                break
        self._buffer = b"" if self.finished else buffer[at:]
        return b"".join(parts)
