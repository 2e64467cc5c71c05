"""Loading a RINEX file, and what its header and dates say."""

import warnings
from collections import defaultdict
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from drivers.errors import InputError, printable
from drivers.files import MAX_TEXT_BYTES, plain_bytes, read_bytes
from fusion import gpstime

_PACKED = (b"\x1f\x9d", b"PK\x03\x04")  # compress and zip


@dataclass(frozen=True)
class Rinex:
    path: Path
    version: float
    kind: str  # O for observations, N for navigation, G for GLONASS's in version 2
    header: dict[str, list[str]]  # the first 60 columns of the lines with each label
    body: bytes


def looks_like_rinex(head: bytes) -> bool:
    text = plain_bytes(head)[:2000]
    return head.startswith(_PACKED) or b"RINEX VERSION" in text or b"CRINEX VERS" in text


def load(path: Path) -> Rinex:
    data = read_bytes(path)
    data = data if data.startswith(_PACKED) else plain_bytes(data)
    if data.startswith(_PACKED) or b"CRINEX VERS" in data[:100]:
        data = plain_bytes(_expand(path, data))
    end = data.find(b"END OF HEADER")
    if end < 0:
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
    return Rinex(
        path, version, first[20].upper(), header, data[data.find(b"\n", end) + 1 or len(data) :]
    )


def _expand(path: Path, data: bytes) -> bytes:
    import hatanaka  # slow to import, and seldom needed

    if len(data) > MAX_TEXT_BYTES // 16:
        raise InputError(f"{path}: larger than the limit of 64 MB for a packed RINEX file")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return bytes(hatanaka.decompress(data))
    except Exception as error:  # each of its decompressors has errors of its own
        raise InputError(f"{path}: cannot be unpacked as RINEX: {printable(str(error))}") from None


def parse_time(fields: list[bytes]) -> int:
    """Year, month, day, hour, minute and seconds, in the scale of the file."""
    year, month, day, hour, minute = map(int, fields[:5])
    year += 0 if year > 100 else 1900 if year >= 80 else 2000
    seconds = float(fields[5])
    if not (0 <= seconds <= 61 and 1980 <= year < 2200):
        raise ValueError("not a time")
    return gpstime.from_calendar(datetime(year, month, day, hour, minute)) + round(seconds * 1e9)
