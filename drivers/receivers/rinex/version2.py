"""RINEX 2 observations rewritten as version 3, so that one parser serves both."""

import itertools
import re
from collections.abc import Callable, Iterator

from planefix.drivers.containers.files import whole_lines
from planefix.drivers.receivers.rinex.header import END_OF_HEADER, VERSION_LABEL, Rinex

_MOST_HEADER_LINES = 5000  # bounds the memory if a header has no end
_EPOCH = re.compile(rb" [ \d]\d( [ \d]\d){4} [ \d]\d\.\d{7}  [0-6][ \d]{2}\d")
_EVENT = re.compile(rb" {28}[2-5]([ \d]{2}\d)")


def _names(rinex: Rinex) -> list[str]:
    return [name for line in rinex.header["# / TYPES OF OBSERV"] for name in line[6:].split()]


def observation_types(rinex: Rinex) -> dict[str, list[str]]:
    """Version 2 does not say how a signal was tracked; the usual way is assumed."""
    names = _names(rinex)
    gps = {"1": "C", "2": "W" if "P2" in names else "X"}

    def modern(system: str, name: str) -> str:
        kind, band = name[0], name[1:]
        if system == "R":
            return f"C{band}P" if kind == "P" else name + "C"
        letter = gps.get(band, "X") if system == "G" else "X"
        if kind == "P":
            return f"C{band}{'W' if band == '2' or 'C1' in names else letter}"
        return name + ("X" if name == "C2" else letter)

    return {system: [modern(system, name) for name in names] for system in "GER"}


def as_version3(present: Callable[[], Rinex], body: Iterator[bytes]) -> Iterator[bytes]:
    """Epoch by epoch. `present` gives the header as the events so far have left it."""
    lines = (line for piece in whole_lines(present().path, body) for line in piece.splitlines())
    for line in lines:
        if line[60:].rstrip() == VERSION_LABEL.encode():
            rest = itertools.takewhile(lambda row: not END_OF_HEADER.match(row + b"\n"), lines)
            records = [line, *itertools.islice(rest, _MOST_HEADER_LINES)]
            yield b"\n".join([b">" + b"4  0".rjust(34), *records, b""])
        if not (_EPOCH.match(line) or _EVENT.match(line)):
            continue
        flag, count = line[28:29], int(line[29:32].split()[-1])
        if flag in b"2345":
            yield b"\n".join([b">  " + line[:32], *itertools.islice(lines, count), b""])
            continue
        rows_each = -(-len(_names(present())) // 5)
        names = line[32:68].ljust(36)
        while len(names) < 3 * count:
            names += next(lines, b"")[32:68].ljust(36)
        out = [b">  " + line[:32]]
        for k in range(0, 3 * count, 3):
            name = (names[k : k + 1].strip() or b"G") + names[k + 1 : k + 3]
            if rows := [row[:80].ljust(80) for row in itertools.islice(lines, rows_each)]:
                out.append(name + b"".join(rows))
        yield b"\n".join(out) + b"\n"
