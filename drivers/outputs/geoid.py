"""Geoid heights from a GTX grid."""

import math
import struct
from pathlib import Path

import numpy as np

from planefix.drivers.common.errors import InputError

_HEADER = struct.Struct(">4d2i")
_NO_DATA = -88.8888  # GTX's marker for a node without a value


class Geoid:
    def __init__(self, path: Path) -> None:
        try:
            with path.open("rb") as file:
                *corner, rows, columns = _HEADER.unpack(file.read(_HEADER.size))
            self._south, self._west, self._north_step, self._east_step = corner
            valid = min(rows, columns) > 1 and self._north_step > 0 and self._east_step > 0
            if not valid or path.stat().st_size != _HEADER.size + 4 * rows * columns:
                raise ValueError
            self._grid = np.memmap(path, ">f4", "r", _HEADER.size, (rows, columns))
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from None
        except (struct.error, ValueError):
            raise InputError(f"{path}: not a GTX geoid grid") from None

    def undulation_m(self, latitude: float, longitude: float) -> float | None:
        """The geoid above the ellipsoid, or None outside the grid."""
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
