"""Loading a RINEX file, and what its header and dates say."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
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

VERSION_LABEL = "RINEX VERSION / TYPE"
# The label belongs in column 61, but an editor may have moved it. A comment has a label after it.
END_OF_HEADER = re.compile(rb"^(?:.{60}|[ \t]*)END OF HEADER[ \t]*\n", re.MULTILINE)
_CUMULATIVE = "SYS / # / OBS TYPES", "SYS / SCALE FACTOR"  # an event restates some systems only


@dataclass(frozen=True)
class Rinex:
    path: Path
    version: float
    kind: str  # O for observations, N for navigation, G for GLONASS's in version 2
    header: dict[str, list[str]]  # the first 60 columns of the lines with each label
    header_bytes: int
    unpacked: Spool | None

    def amended(self, text: bytes) -> "Rinex":
        """With the header records of an event, or with the whole header of a file that follows."""
        records = records_in(text)
        if VERSION_LABEL in records:
            version = version_of(self.path, records)
            if (version < 3) != (self.version < 3):
                raise InputError(f"{self.path}: it joins RINEX 2 and 3; give the files apart")
            return replace(self, version=version, header=records)
        kept = {label: self.header[label] + records[label] for label in _CUMULATIVE}
        return replace(self, header=defaultdict(list, self.header | records | kept))

    def body(self, tell: Callable[[float], object] = float) -> Iterator[bytes]:
        """In chunks that are cut anywhere."""
        skip, path = self.header_bytes, self.unpacked.path if self.unpacked else self.path
        for chunk in plain_chunks(read_chunks(path, tell=tell)):
            yield chunk[skip:]
            skip = max(skip - len(chunk), 0)


def looks_like_rinex(head: bytes) -> bool:
    text = plain_bytes(head)[:2000]
    return head.startswith(ARCHIVES) or b"RINEX VERSION" in text or b"CRINEX VERS" in text


def records_in(text: bytes) -> dict[str, list[str]]:
    """The first 60 columns of the header lines with each label."""
    records = defaultdict(list)
    for line in text.split(b"\n"):
        records[line[60:].decode("latin-1").strip()].append(line[:60].decode("latin-1"))
    return records


def version_of(path: Path, records: dict[str, list[str]]) -> float:
    try:
        version = float(records[VERSION_LABEL][0][:9])
    except (IndexError, ValueError):
        raise InputError(f"{path}: the RINEX version line cannot be read") from None
    if not 2 <= version < 5:
        raise InputError(f"{path}: RINEX version {version:g} is not read; 2, 3 and 4 are")
    return version


def load(path: Path) -> Rinex:
    unpacked, data = unpack(path), b""
    for chunk in plain_chunks(read_chunks(unpacked.path if unpacked else path)):
        data += chunk
        if END_OF_HEADER.search(data) or len(data) > MAX_RECORD_BYTES:
            break
    if not (end := END_OF_HEADER.search(data + b"\n")):
        raise InputError(f"{path}: the RINEX header has no END OF HEADER line")
    version = version_of(path, records := records_in(data[: end.start()]))
    kind = records[VERSION_LABEL][0][20].upper()
    return Rinex(path, version, kind, records, min(end.end(), len(data)), unpacked)


def parse_time(fields: list[bytes]) -> int:
    """Year, month, day, hour, minute and seconds, in the scale of the file."""
    year, month, day, hour, minute = map(int, fields[:5])
    year += 0 if year > 100 else 1900 if year >= 80 else 2000
    seconds = float(fields[5])
    if not (0 <= seconds <= 61 and 1980 <= year < 2200):
        raise ValueError("not a time")
    return gpstime.from_calendar(datetime(year, month, day, hour, minute)) + round(seconds * 1e9)
