"""Receiver antennas from an ANTEX file. Only the variations that do not need an azimuth are read."""

import functools
import re
from pathlib import Path

import numpy as np

from planefix.drivers.common.errors import InputError, printable
from planefix.drivers.containers.files import plain_chunks, read_chunks, rereadable, whole_records
from planefix.fusion.common.antennas import ZENITHS_DEG, Pattern, standard_name
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.signals import carrier_hz

MAX_ANTEX_BYTES = 256 << 20  # twice the NGS's whole catalogue
_FREQUENCY = re.compile(
    rb"([A-Z])[ 0](\d) +START OF FREQUENCY *\n(.{30}).*NORTH / EAST / UP *\n +NOAZI(.*)"
)
_START = b"START OF ANTENNA"
_SATELLITE = re.compile(rb"[GRECJSI]\d\d *")


def _field(entry: bytes, label: bytes) -> bytes:
    at = entry.index(label)
    return entry[entry.rfind(b"\n", 0, at) + 1 : at]


def _patterns(entry: bytes) -> Pattern:
    first, _, step = map(float, _field(entry, b"ZEN1 / ZEN2 / DZEN").split())
    found: dict[float, Array] = {}
    at = entry.find(b"START OF FREQUENCY")
    while at >= 0:
        match = _FREQUENCY.search(entry, entry.rfind(b"\n", 0, at), at + 2000)
        if match is None:
            raise ValueError
        north, east, up = (float(match[3][k : k + 10]) for k in (0, 10, 20))
        text = match[4].rstrip()
        variations = [float(text[k : k + 8]) for k in range(0, len(text), 8)]
        zeniths = first + step * np.arange(len(variations))
        values = np.r_[east, north, up, np.interp(ZENITHS_DEG, zeniths, variations)] / 1000
        if not (step > 0 and np.abs(values).max() < 1.0):
            raise ValueError
        if hertz := carrier_hz(match[1].decode(), match[2].decode()):
            found.setdefault(hertz, values)
        at = entry.find(b"START OF FREQUENCY", match.end())
    return found


def read_antex(path: Path) -> dict[str, Pattern]:
    try:
        status = rereadable(path, MAX_ANTEX_BYTES).stat()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    return _read(path, (status.st_mtime_ns, status.st_size))


@functools.lru_cache(1)
def _read(path: Path, _version: tuple[int, int]) -> dict[str, Pattern]:
    chunks = plain_chunks(read_chunks(path, MAX_ANTEX_BYTES))
    pieces = whole_records(path, chunks, lambda data: data.rfind(_START))
    entries = filter(None, (entry for piece in pieces for entry in piece.split(_START)))
    head = next(entries, b"")
    if b"ANTEX VERSION" not in head:
        raise InputError(f"{path}: not an ANTEX file")
    if re.search(rb"^R.*PCV TYPE", head, re.MULTILINE):
        raise InputError(f"{path}: its calibrations are relative; absolute ones are needed")
    models: dict[str, Pattern] = {}
    for number, entry in enumerate(entries, 1):
        name = f"number {number}"
        try:
            kind = _field(entry, b"TYPE / SERIAL NO")
            name = standard_name(printable(kind[:20]))
            if not _SATELLITE.fullmatch(kind[20:40]) and (found := _patterns(entry)):
                # The type's mean goes before one unit's own calibration.
                models[name] = models.get(name, found) if kind[20:40].strip() else found
        except ValueError:
            raise InputError(f"{path}: the entry for antenna {name} cannot be read") from None
    if not models:
        raise InputError(f"{path}: there is no receiver antenna in it")
    return models
