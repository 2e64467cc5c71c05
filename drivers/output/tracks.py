"""Tracks for other programs: GPX, GeoJSON and TUM."""

import json
import math
from typing import IO

import numpy as np

from fusion import gpstime
from fusion.arrays import Array
from fusion.frames import ecef_from_enu, geodetic, to_quaternion
from fusion.gpstime import SECOND, UNIX_OFFSET, LeapSeconds
from fusion.solution import Solution, Status

_GPX_FIX = {Status.COASTING: "none", Status.SINGLE: "3d"}  # otherwise dgps


def _unix_ns(solution: Solution) -> int:
    return LeapSeconds.from_table(solution.time_ns).to_unix_ns(solution.time_ns)


def _iso(solution: Solution) -> str:
    return (
        gpstime.to_calendar(_unix_ns(solution) - UNIX_OFFSET + 500_000).isoformat(
            timespec="milliseconds"
        )
        + "Z"
    )


def _place(solution: Solution) -> list[float]:
    latitude, longitude, height_m = geodetic(solution.position_ecef)
    return [round(math.degrees(longitude), 9), round(math.degrees(latitude), 9), round(height_m, 3)]


class Gpx:
    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        file.write(
            b'<?xml version="1.0" encoding="UTF-8"?>\n'
            b'<gpx version="1.1" creator="planefix" xmlns="http://www.topografix.com/GPX/1/1">\n'
            b"<trk><desc>Heights are ellipsoidal.</desc><trkseg>\n"
        )

    def add(self, solution: Solution) -> None:
        longitude, latitude, height_m = _place(solution)
        self._file.write(
            f'<trkpt lat="{latitude:.9f}" lon="{longitude:.9f}"><ele>{height_m:.3f}</ele>'
            f"<time>{_iso(solution)}</time><type>{solution.status.label}</type>"
            f"<fix>{_GPX_FIX.get(solution.status, 'dgps')}</fix>"
            f"<sat>{solution.diagnostics.satellites}</sat></trkpt>\n".encode()
        )

    def close(self) -> None:
        self._file.write(b"</trkseg></trk></gpx>\n")


class GeoJson:
    """One line for each stretch of one status."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._separator = file, b"\n"
        self._line: list[list[float]] = []
        self._properties: dict[str, str] = {}
        file.write(b'{"type": "FeatureCollection", "features": [')

    def add(self, solution: Solution) -> None:
        if self._properties.get("status") != solution.status.label:
            self._end_line()
            self._properties = {"status": solution.status.label, "start": _iso(solution)}
        self._properties["end"] = _iso(solution)
        self._line.append(_place(solution))

    def _end_line(self) -> None:
        if self._line:
            kind, points = (
                ("LineString", self._line) if len(self._line) > 1 else ("Point", self._line[0])
            )
            feature = {
                "type": "Feature",
                "properties": self._properties,
                "geometry": {"type": kind, "coordinates": points},
            }
            self._file.write(self._separator + json.dumps(feature).encode())
            self._separator, self._line = b",\n", self._line[-1:]

    def close(self) -> None:
        self._end_line()
        self._file.write(b"\n]}\n")


class Tum:
    """Unix time, east, north and up from the first point, and the vehicle's attitude (x y z w)."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._origin: tuple[Array, Array] | None = None

    def add(self, solution: Solution) -> None:
        if self._origin is None:
            self._origin = solution.position_ecef, ecef_from_enu(solution.position_ecef).T
            self._file.write(
                b"# east, north and up from ECEF %.4f %.4f %.4f\n" % tuple(solution.position_ecef)
            )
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
