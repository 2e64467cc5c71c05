"""The formats that take one solution at a time."""

from collections.abc import Callable, Sequence
from typing import IO, NamedTuple, Protocol

from planefix.drivers.outputs import tables, tracks
from planefix.drivers.outputs.coordinates import Coordinates
from planefix.fusion.solution import Solution


class Writer(Protocol):
    def add(self, solution: Solution) -> None: ...

    def close(self) -> None: ...


class Table:
    def __init__(self, header: bytes, row: Callable[[Solution], bytes], file: IO[bytes]) -> None:
        self._row, self._file = row, file
        file.write(header)

    def add(self, solution: Solution) -> None:
        self._file.write(self._row(solution))

    def close(self) -> None:
        """A table has no ending."""


class Delivery(NamedTuple):
    """What all the files of one track share."""

    comments: Sequence[tuple[str, str]] = ()  # for the header of a .pos file
    coordinates: Coordinates = Coordinates()
    columns: tables.Columns = tables.PLAIN


WRITERS: dict[str, Callable[[IO[bytes], Delivery], Writer]] = {
    "pos": lambda file, own: Table(tables.pos_header(own.comments, False), tables.pos_row, file),
    "pos_llh": lambda file, own: Table(
        tables.pos_header(own.comments, True), tables.pos_llh_row, file
    ),
    "csv": lambda file, own: Table(own.columns.header, own.columns.row, file),
    "kml": lambda file, own: tracks.Kml(file, own.coordinates),
    "gpx": lambda file, own: tracks.Gpx(file, own.coordinates),
    "geojson": lambda file, own: tracks.GeoJson(file, own.coordinates),
    "tum": lambda file, own: tracks.Tum(file, own.coordinates),
}
