"""Loading a RINEX file, and what its header and dates say."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from planefix.drivers.common.errors import InputError
from planefix.drivers.containers.files import (
    MAX_RECORD_BYTES,
    Spool,
    plain_bytes,
    plain_chunks,
    read_chunks,
)
from planefix.drivers.receivers.rinex.packed import ARCHIVES, unpack
from planefix.fusion.common import gpstime


@dataclass(frozen=True)
class Rinex:
    path: Path
    version: float
    kind: str  # O for observations, N for navigation, G for GLONASS's in version 2
    header: dict[str, list[str]]  # the first 60 columns of the lines with each label
    header_bytes: int
    unpacked: Spool | None

    def body(self, tell: Callable[[float], object] = float) -> Iterator[bytes]:
        """In chunks that are cut anywhere."""
        skip, path = self.header_bytes, self.unpacked.path if self.unpacked else self.path
        for chunk in plain_chunks(read_chunks(path, tell=tell)):
            yield chunk[skip:]
            skip = max(skip - len(chunk), 0)


def looks_like_rinex(head: bytes) -> bool:
    text = plain_bytes(head)[:2000]
    return head.startswith(ARCHIVES) or b"RINEX VERSION" in text or b"CRINEX VERS" in text


def load(path: Path) -> Rinex:
    unpacked, data = unpack(path), b""
    for chunk in plain_chunks(read_chunks(unpacked.path if unpacked else path)):
        data += chunk
        if b"\n" in data.partition(b"END OF HEADER")[2] or len(data) > MAX_RECORD_BYTES:
            break
    if (end := data.find(b"END OF HEADER")) < 0:
        raise InputError(f"{path}: the RINEX header has no END OF HEADER line")
    header = defaultdict(list)
    for line in data[:end].split(b"\n"):
        header[line[60:].decode("latin-1").strip()].append(line[:60].decode("latin-1"))
    try:
        first = header["RINEX VERSION / TYPE"][0]
        version = float(first[:9])
    except (IndexError, ValueError):
        raise InputError(f"{path}: the RINEX version line cannot be read") from None
    if not 2 <= version < 5:
        raise InputError(f"{path}: RINEX version {version:g} is not read; 2, 3 and 4 are")
    size = data.find(b"\n", end) + 1 or len(data)
    return Rinex(path, version, first[20].upper(), header, size, unpacked)


def parse_time(fields: list[bytes]) -> int:
    """Year, month, day, hour, minute and seconds, in the scale of the file."""
    year, month, day, hour, minute = map(int, fields[:5])
    year += 0 if year > 100 else 1900 if year >= 80 else 2000
    seconds = float(fields[5])
    if not (0 <= seconds <= 61 and 1980 <= year < 2200):
        raise ValueError("not a time")
    return gpstime.from_calendar(datetime(year, month, day, hour, minute)) + round(seconds * 1e9)
