"""Geoid heights from a GTX grid, or from a GeoTIFF as PROJ distributes them."""

import math
import struct
from pathlib import Path
from typing import Any

import numpy as np

from planefix.drivers.common.errors import InputError, install_line

_HEADER = struct.Struct(">4d2i")
_NO_DATA = -88.8888  # GTX's marker for a node without a value
_TIFF = b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"


def _vertical_shift(path: Path) -> Any:
    try:
        import pyproj
    except ImportError:
        raise InputError(f"a GeoTIFF geoid needs pyproj: {install_line('cloud')}") from None
    if "," in (name := str(path.absolute()).replace('"', '""')):
        raise InputError(f"{path}: PROJ cannot open a grid whose path has a comma")
    try:
        return pyproj.Transformer.from_pipeline(f'+proj=vgridshift +multiplier=1 +grids="{name}"')
    except pyproj.exceptions.ProjError:
        raise ValueError from None


class Geoid:
    def __init__(self, path: Path) -> None:
        self.path, self._shift = path, None
        try:
            with path.open("rb") as file:
                head = file.read(_HEADER.size)
            if head.startswith(_TIFF):
                self._shift = _vertical_shift(path)
                return
            *corner, rows, columns = _HEADER.unpack(head)
            self._south, self._west, self._north_step, self._east_step = corner
            valid = min(rows, columns) > 1 and self._north_step > 0 and self._east_step > 0
            if not valid or path.stat().st_size != _HEADER.size + 4 * rows * columns:
                raise ValueError
            self._grid = np.memmap(path, ">f4", "r", _HEADER.size, (rows, columns))
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from None
        except InputError:
            raise
        except (struct.error, ValueError):
            raise InputError(f"{path}: not a GTX or GeoTIFF geoid grid") from None

    def undulation_m(self, latitude: float, longitude: float) -> float | None:
        """The geoid above the ellipsoid, or None outside the grid."""
        if self._shift:
            found_m = self._shift.transform(math.degrees(longitude), math.degrees(latitude), 0.0)[2]
            return float(found_m) if abs(found_m) < 200 else None
        rows, columns = self._grid.shape
        y = (math.degrees(latitude) - self._south) / self._north_step
        x = (math.degrees(longitude) - self._west) % 360 / self._east_step
        wraps = columns * self._east_step > 359.999
        if not (0 <= y <= rows - 1 and (wraps or x <= columns - 1)):
            return None
        row, column = min(int(y), rows - 2), int(x)
        a, b, c, d = (
            float(self._grid[row + i, (column + j) % columns]) for i in (0, 1) for j in (0, 1)
        )
        if any(abs(value - _NO_DATA) < 1e-4 or not abs(value) < 200 for value in (a, b, c, d)):
            return None
        south, north = a + (b - a) * (x - column), c + (d - c) * (x - column)
        return float(south + (north - south) * (y - row))
