"""The formats that take one solution at a time."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import IO, Protocol

from planefix.drivers.outputs import tables, tracks
from planefix.fusion.solution import Solution


class Writer(Protocol):
    def add(self, solution: Solution) -> None: ...

    def close(self) -> None: ...


class _Table:
    def __init__(self, header: bytes, row: Callable[[Solution], bytes], file: IO[bytes]) -> None:
        self._row, self._file = row, file
        file.write(header)

    def add(self, solution: Solution) -> None:
        self._file.write(self._row(solution))

    def close(self) -> None:
        """A table has no ending."""


WRITERS: dict[str, Callable[[IO[bytes]], Writer]] = {
    "pos": partial(_Table, tables.POS_HEADER, tables.pos_row),
    "pos_llh": partial(_Table, tables.POS_LLH_HEADER, tables.pos_llh_row),
    "csv": partial(_Table, tables.CSV_HEADER, tables.csv_row),
    "kml": tracks.Kml,
    "gpx": tracks.Gpx,
    "geojson": tracks.GeoJson,
    "tum": tracks.Tum,
}


def writer_for(kind: str, file: IO[bytes], comments: Sequence[tuple[str, str]] = ()) -> Writer:
    """`comments` go into the header of a .pos file."""
    if kind in ("pos", "pos_llh"):
        row = tables.pos_llh_row if (llh := kind == "pos_llh") else tables.pos_row
        return _Table(tables.pos_header(comments, llh), row, file)
    return WRITERS[kind](file)
