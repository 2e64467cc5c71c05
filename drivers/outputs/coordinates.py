"""The coordinates that a track or a cloud is delivered in. No datum is ever transformed."""

import math
from dataclasses import dataclass
from typing import Any

from planefix.drivers.common.errors import InputError, install_line, printable
from planefix.drivers.outputs.geoid import Geoid
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import EQUATOR_M, geodetic

DATUM = "that of the base's position, or of the broadcast orbits with no base; none is transformed"


class Grid:
    """A projected CRS. Positions are taken to be in its own datum already."""

    def __init__(self, name: str) -> None:
        try:
            import pyproj
        except ImportError:
            raise InputError(f"--crs needs pyproj: {install_line('cloud')}") from None
        try:
            self.crs: Any = pyproj.CRS.from_user_input(name.strip())
        except pyproj.exceptions.CRSError:
            raise InputError(
                f"{printable(name)} is not a known CRS; give one such as EPSG:32654"
            ) from None
        if not self.crs.is_projected or self.crs.is_compound:
            raise InputError(
                f"{printable(self.crs.name)} is not a projected CRS with no heights of its own"
            )
        self._project = pyproj.Proj(self.crs, preserve_units=False)
        self.name = printable(self.crs.name)

    @property
    def is_classical(self) -> bool:
        """Whether its datum has a local ellipsoid, in which no GNSS base is surveyed."""
        return bool(self.crs.ellipsoid.semi_major_metre != EQUATOR_M)

    def metres(self, latitude: float, longitude: float) -> tuple[float, float]:
        """Easting and northing, in metres whatever the CRS's unit. NaN where it is not defined."""
        easting_m, northing_m = self._project(math.degrees(longitude), math.degrees(latitude))
        return (easting_m, northing_m) if math.isfinite(easting_m) else (math.nan, math.nan)


@dataclass(frozen=True)
class Coordinates:
    grid: Grid | None = None
    geoid: Geoid | None = None
    origin_ecef: Array | None = None  # of TUM

    def height_m(self, position_ecef: Array) -> float:
        """Above the sea if there is a geoid, and else ellipsoidal. Raises InputError outside the geoid."""
        latitude, longitude, height_m = geodetic(position_ecef)
        if self.geoid is None or math.isnan(height_m):
            return height_m
        if (undulation_m := self.geoid.undulation_m(latitude, longitude)) is None:
            place = f"{math.degrees(latitude):.4f}, {math.degrees(longitude):.4f}"
            raise InputError(f"{self.geoid.path}: the geoid does not cover the track at {place}")
        return height_m - undulation_m

    @property
    def heights(self) -> str:
        return "above the geoid" if self.geoid else "ellipsoidal"

    @property
    def description(self) -> str:
        return f"Heights are {self.heights}. The datum is {DATUM}."
