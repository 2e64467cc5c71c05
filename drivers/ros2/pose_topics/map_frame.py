"""The frame `map`: a tangent plane, a UTM zone or an MGRS square, on WGS 84."""

import math
import re
from typing import NamedTuple

from .matrices import Matrix, applied
from .transforms import Vector, plus, scaled

_EQUATOR_M = 6_378_137.0  # WGS 84's semi-major axis
_E2 = 6.69437999014e-3  # and its eccentricity squared
_SQUARE_M = 100_000  # the side of an MGRS square
_BANDS, _COLUMNS, _ROWS = "CDEFGHJKLMNPQRSTUVWX", "ABCDEFGHJKLMNPQRSTUVWXYZ", "ABCDEFGHJKLMNPQRSTUV"
_SQUARE = re.compile(rf"(\d\d?)([{_BANDS}])([{_COLUMNS}])([{_ROWS}])")
_DEGREE_M = 111_000  # of latitude, roughly
_SOUTHERN_EQUATOR_M = 10_000_000  # its northing


def geodetic(position_ecef: Vector) -> tuple[float, float, float]:
    """Latitude and longitude in degrees, and the ellipsoidal height, by Bowring's formula."""
    x, y, z = position_ecef
    across_m, polar_m = math.hypot(x, y), _EQUATOR_M * math.sqrt(1 - _E2)
    reduced = math.atan2(z * _EQUATOR_M, across_m * polar_m)
    latitude = math.atan2(
        z + _E2 / (1 - _E2) * polar_m * math.sin(reduced) ** 3,
        across_m - _E2 * _EQUATOR_M * math.cos(reduced) ** 3,
    )
    sine = math.sin(latitude)
    height_m = across_m * math.cos(latitude) + z * sine - _EQUATOR_M * math.sqrt(1 - _E2 * sine**2)
    return math.degrees(latitude), math.degrees(math.atan2(y, x)), height_m


def enu_from_ecef(latitude_deg: float, longitude_deg: float) -> Matrix:
    latitude, longitude = math.radians(latitude_deg), math.radians(longitude_deg)
    s, c, sl, cl = math.sin(latitude), math.cos(latitude), math.sin(longitude), math.cos(longitude)
    return (-sl, cl, 0.0), (-s * cl, -s * sl, c), (c * cl, c * sl, s)


def _ecef(latitude_deg: float, longitude_deg: float, height_m: float) -> Vector:
    up = enu_from_ecef(latitude_deg, longitude_deg)[2]
    normal_m = _EQUATOR_M / math.sqrt(1 - _E2 * up[2] ** 2)
    return plus((0.0, 0.0, -_E2 * normal_m * up[2]), up, normal_m + height_m)


class Square(NamedTuple):
    zone: int
    southern: bool
    corner_m: tuple[float, float]  # the easting and northing of its south-west corner


def parse_square(name: str) -> Square:
    """Raises ValueError."""
    found = _SQUARE.fullmatch("".join(name.split()).upper())
    zone = int(found[1]) if found else 0
    column = _COLUMNS.index(found[3]) - 8 * ((zone - 1) % 3) if found else -1
    if not (found and 1 <= zone <= 60 and 0 <= column < 8):
        raise ValueError("must be an MGRS square, such as 54SUE")
    middle_deg = 8 * _BANDS.index(found[2]) - 76
    middle_m = middle_deg * _DEGREE_M + _SOUTHERN_EQUATOR_M * (middle_deg < 0)
    # The rows' letters repeat, and start five on in an even zone. The band tells the cycles apart.
    row = _ROWS.index(found[4]) - 5 * (zone % 2 == 0)
    row += len(_ROWS) * round((middle_m / _SQUARE_M - row) / len(_ROWS))
    return Square(zone, middle_deg < 0, ((column + 1) * _SQUARE_M, row * _SQUARE_M))


class MapSpec(NamedTuple):
    projection: str = "tangent"  # or "utm" or "mgrs"
    origin: Vector | None = None  # latitude and longitude in degrees, and ellipsoidal height
    zone: int | None = None
    square: str | None = None


class Located(NamedTuple):
    xyz_m: Vector
    map_from_ecef: Matrix
    scale: float  # of horizontal lengths


class MapFrame:
    """`first` is the place that serves where the spec has no origin."""

    def __init__(self, spec: MapSpec, first: Vector) -> None:
        latitude_deg, longitude_deg, height_m = spec.origin or first
        self.origin_ecef = _ecef(latitude_deg, longitude_deg, height_m)
        self._axes, self._grid = enu_from_ecef(latitude_deg, longitude_deg), None
        if spec.projection == "tangent":
            return
        import pyproj

        zone, southern = spec.zone or int((longitude_deg + 180) // 6) % 60 + 1, latitude_deg < 0
        if square := parse_square(spec.square) if spec.square else None:
            zone, southern = square.zone, square.southern
        self._grid = pyproj.Proj(proj="utm", zone=zone, south=southern, ellps="WGS84")
        easting_m, northing_m = self._grid(longitude_deg, latitude_deg)
        self._zero_m: Vector = (easting_m, northing_m, height_m) if spec.origin else (0.0, 0.0, 0.0)
        if spec.projection == "mgrs":
            own_m = easting_m // _SQUARE_M * _SQUARE_M, northing_m // _SQUARE_M * _SQUARE_M
            self._zero_m = *(square.corner_m if square else own_m), 0.0

    def locate(self, position_ecef: Vector) -> Located:
        if self._grid is None:
            offset_ecef = plus(position_ecef, self.origin_ecef, -1.0)
            return Located(applied(self._axes, offset_ecef), self._axes, 1.0)
        latitude_deg, longitude_deg, height_m = geodetic(position_ecef)
        xyz_m = plus((*self._grid(longitude_deg, latitude_deg), height_m), self._zero_m, -1.0)
        factors = self._grid.get_factors(longitude_deg, latitude_deg)
        convergence = math.radians(factors.meridian_convergence)
        sine, cosine = math.sin(convergence), math.cos(convergence)
        east, north, up = enu_from_ecef(latitude_deg, longitude_deg)
        axes = plus(scaled(east, cosine), north, -sine), plus(scaled(north, cosine), east, sine), up
        return Located(xyz_m, axes, factors.meridional_scale / (1 + height_m / _EQUATOR_M))
