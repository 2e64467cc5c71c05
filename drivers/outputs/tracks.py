"""Tracks for other programs: GPX, GeoJSON, KML and TUM."""

import json
import math
from abc import ABC, abstractmethod
from typing import IO

import numpy as np

from planefix.drivers.outputs.coordinates import DATUM, Coordinates
from planefix.fusion.common import gpstime
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import ecef_from_enu, geodetic, to_quaternion
from planefix.fusion.common.gpstime import SECOND, UNIX_OFFSET, LeapSeconds
from planefix.fusion.solution import Solution, Status

_GPX_FIX = {Status.COASTING: "none", Status.SINGLE: "3d"}  # otherwise dgps
_LONGEST_LINE = 50_000  # points; some viewers draw no more than 65,535
_GAP_INTERVALS = 2.5  # a longer step is a gap, across which no line is drawn
_SHORTEST_GAP_NS = 2 * SECOND  # a few lost epochs are no gap
_FIRST_INTERVAL_NS = 30 * SECOND  # that of an archive, until the rows show theirs
_ELLIPSOIDAL = Coordinates()
# Blue, green and red
_KML_COLOURS = {
    "fixed": "4ab52e",
    "converged": "a8a800",
    "float": "00a5ff",
    "single": "3030e0",
    "coasting": "c04090",
}


def _unix_ns(solution: Solution) -> int:
    return LeapSeconds.from_table(solution.time_ns).to_unix_ns(solution.time_ns)


def _iso(solution: Solution) -> str:
    return (
        gpstime.to_calendar(_unix_ns(solution) - UNIX_OFFSET + 500_000).isoformat(
            timespec="milliseconds"
        )
        + "Z"
    )


def _place(solution: Solution, coordinates: Coordinates) -> list[float]:
    (latitude, longitude, _), height_m = (
        geodetic(solution.position_ecef),
        coordinates.height_m(solution.position_ecef),
    )
    return [round(math.degrees(longitude), 9), round(math.degrees(latitude), 9), round(height_m, 3)]


class _Breaks:
    """Finds where a line must end: at a gap in time, and at the date line."""

    def __init__(self) -> None:
        self._last: tuple[int, float] | None = None
        self._interval_ns = _FIRST_INTERVAL_NS

    def is_before(self, time_ns: int, longitude_deg: float) -> bool:
        last, self._last = self._last, (time_ns, longitude_deg)
        if last is None:
            return False
        step_ns = abs(time_ns - last[0])
        is_gap = step_ns > max(_GAP_INTERVALS * self._interval_ns, _SHORTEST_GAP_NS)
        self._interval_ns = min(step_ns, 2 * self._interval_ns) or self._interval_ns
        return is_gap or abs(longitude_deg - last[1]) > 180


class Gpx:
    def __init__(self, file: IO[bytes], coordinates: Coordinates = _ELLIPSOIDAL) -> None:
        self._file, self._coordinates, self._breaks = file, coordinates, _Breaks()
        file.write(
            b'<?xml version="1.0" encoding="UTF-8"?>\n'
            b'<gpx version="1.1" creator="planefix" xmlns="http://www.topografix.com/GPX/1/1">\n'
            b"<trk><desc>%s</desc><trkseg>\n" % coordinates.description.encode()
        )

    def add(self, solution: Solution) -> None:
        longitude, latitude, height_m = _place(solution, self._coordinates)
        if self._breaks.is_before(solution.time_ns, longitude):
            self._file.write(b"</trkseg><trkseg>\n")
        self._file.write(
            f'<trkpt lat="{latitude:.9f}" lon="{longitude:.9f}"><ele>{height_m:.3f}</ele>'
            f"<time>{_iso(solution)}</time><type>{solution.status.label}</type>"
            f"<fix>{_GPX_FIX.get(solution.status, 'dgps')}</fix>"
            f"<sat>{solution.diagnostics.satellites}</sat></trkpt>\n".encode()
        )

    def close(self) -> None:
        self._file.write(b"</trkseg></trk></gpx>\n")


class _Stretches(ABC):
    """One line for each stretch of one status."""

    def __init__(
        self, file: IO[bytes], coordinates: Coordinates, opening: bytes, ending: bytes
    ) -> None:
        self._coordinates, self._breaks = coordinates, _Breaks()
        self._file, self._ending, self._count = file, ending, 0
        self._line: list[list[float]] = []
        self._properties: dict[str, str] = {}
        file.write(opening)

    @abstractmethod
    def _feature(self) -> str: ...

    def add(self, solution: Solution) -> None:
        place = _place(solution, self._coordinates)
        if self._breaks.is_before(solution.time_ns, place[0]):
            self._end_line()
            self._line, self._properties = [], {}
        if (
            self._properties.get("status") != solution.status.label
            or len(self._line) >= _LONGEST_LINE
        ):
            self._end_line()
            self._properties = {"status": solution.status.label, "start": _iso(solution)}
        self._properties["end"] = _iso(solution)
        self._line.append(place)

    def _end_line(self) -> None:
        if self._line:
            self._file.write(self._feature().encode())
            self._count, self._line = self._count + 1, self._line[-1:]

    def close(self) -> None:
        self._end_line()
        self._file.write(self._ending)


class GeoJson(_Stretches):
    def __init__(self, file: IO[bytes], coordinates: Coordinates = _ELLIPSOIDAL) -> None:
        opening = f'{{"type": "FeatureCollection", "description": "{coordinates.description}", "features": ['
        super().__init__(file, coordinates, opening.encode(), b"\n]}\n")

    def _feature(self) -> str:
        kind, points = (
            ("LineString", self._line) if len(self._line) > 1 else ("Point", self._line[0])
        )
        geometry = {"type": kind, "coordinates": points}
        feature = {"type": "Feature", "properties": self._properties, "geometry": geometry}
        return "," * bool(self._count) + "\n" + json.dumps(feature)


class Kml(_Stretches):
    """Drawn on the ground, since KML's heights are above sea level and these may be ellipsoidal."""

    def __init__(self, file: IO[bytes], coordinates: Coordinates = _ELLIPSOIDAL) -> None:
        styles = "".join(
            f'<Style id="{name}"><LineStyle><color>ff{colour}</color><width>4</width></LineStyle></Style>\n'
            for name, colour in _KML_COLOURS.items()
        )
        opening = (
            '<?xml version="1.0" encoding="UTF-8"?>\n<kml xmlns="http://www.opengis.net/kml/2.2">\n'
            f"<Document><name>planefix</name><description>{coordinates.description}</description>\n{styles}"
        )
        super().__init__(file, coordinates, opening.encode(), b"</Document></kml>\n")

    def _feature(self) -> str:
        status, start, end = self._properties.values()
        points = "\n".join(f"{x:.9f},{y:.9f},{z:.3f}" for x, y, z in self._line)
        kind, along = (
            ("LineString", "<tessellate>1</tessellate>") if len(self._line) > 1 else ("Point", "")
        )
        return (
            f"<Placemark><name>{status}</name><TimeSpan><begin>{start}</begin><end>{end}</end></TimeSpan>"
            f"<styleUrl>#{status}</styleUrl><{kind}>{along}<coordinates>\n{points}\n</coordinates></{kind}></Placemark>\n"
        )


class Tum:
    """Unix time, east, north and up from the origin or the first point, and the attitude (x y z w)."""

    def __init__(self, file: IO[bytes], coordinates: Coordinates = _ELLIPSOIDAL) -> None:
        self._file, self._given_ecef = file, coordinates.origin_ecef
        self._origin: tuple[Array, Array] | None = None

    def add(self, solution: Solution) -> None:
        if self._origin is None:
            first = solution.position_ecef if self._given_ecef is None else self._given_ecef
            self._origin = first, ecef_from_enu(first).T
            self._file.write(b"# east, north and up from ECEF %.4f %.4f %.4f\n" % tuple(first))
            self._file.write(f"# the datum is {DATUM}\n".encode())
        origin, enu_from_ecef = self._origin
        attitude = (
            np.eye(3)
            if solution.ecef_from_body is None
            else enu_from_ecef @ solution.ecef_from_body
        )
        w, x, y, z = to_quaternion(attitude)
        time_s, place = (
            _unix_ns(solution) / SECOND,
            enu_from_ecef @ (solution.position_ecef - origin),
        )
        self._file.write(
            b"%.3f %.4f %.4f %.4f %.7f %.7f %.7f %.7f\n" % (time_s, *place, x, y, z, w)
        )

    def close(self) -> None:
        """The format has no ending."""
