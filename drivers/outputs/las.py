"""A point cloud as LAS 1.4 or LAZ, in a chosen grid or the UTM zone where it starts, written as it comes."""

import math
from typing import IO, Any

import numpy as np

from planefix.drivers.common.errors import InputError, install_line
from planefix.drivers.outputs.coordinates import Coordinates, Grid
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import geodetic
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.smoothing.point_cloud import Placed, Thinner

_UNIT_M = 0.001  # of the stored coordinates
_REACH_M = 2e6  # how far 32-bit coordinates then go
_BATCH_POINTS = 500_000  # written at a time, which bounds the memory
_STEP_M = 30.0  # over which the projection is linearised about the sensor
_TEXT_RECORD = 3  # the specification's description of a file
_ADJUSTED_NS = 10**9 * SECOND  # LAS counts GPS time from this second


def zone_epsg(position_ecef: Array) -> int:
    """WGS 84's UTM zone or, near a pole, its stereographic grid."""
    latitude, longitude = map(math.degrees, geodetic(position_ecef)[:2])
    zone = int((longitude + 180) // 6) % 60 + 1 if -80 <= latitude <= 84 else 61
    return (32_600 if latitude >= 0 else 32_700) + zone


class LasWriter:
    """Intensities are stretched to 16 bits."""

    def __init__(
        self,
        file: IO[bytes],
        compress: bool,
        spacing_m: float,
        limit_m: float,
        coordinates: Coordinates | None = None,
    ) -> None:
        try:
            import laspy
            import pyproj  # noqa: F401
        except ImportError:
            raise InputError(f"--cloud needs laspy and pyproj: {install_line('cloud')}") from None
        if compress and not laspy.LazBackend.detect_available():
            raise InputError(f"LAZ needs lazrs: {install_line('cloud')}")
        if not file.seekable():
            raise InputError("--cloud needs a file, since its header is written last")
        self._laspy: Any = laspy
        self._coordinates = coordinates or Coordinates()
        if (grid := self._coordinates.grid) and grid.crs.axis_info[0].unit_name != "metre":
            raise InputError(f"--cloud needs a CRS in metres, which {grid.name} is not")
        self._file, self._compress, self._limit_m = file, compress, limit_m
        self._thinner = Thinner(spacing_m) if spacing_m else None
        self._writer: Any = None
        self._batch: list[Array] = []
        self._waiting = self.points = self.scans = self.unsure_scans = self.epsg = 0
        self._stretch = 0.0

    def _begin(self, sensor_ecef: Array) -> None:
        self._grid = self._coordinates.grid or Grid(f"EPSG:{zone_epsg(sensor_ecef)}")
        self.epsg = self._grid.crs.to_epsg() or 0
        header = self._laspy.LasHeader(version="1.4", point_format=6)
        # LAS 1.4 calls for WKT 1, and laspy's own add_crs writes WKT 2.
        text = self._grid.crs.to_wkt("WKT1_GDAL")
        header.vlrs.append(self._laspy.vlrs.known.WktCoordinateSystemVlr(text))
        note = self._coordinates.description.encode()
        header.vlrs.append(
            self._laspy.VLR("LASF_Spec", _TEXT_RECORD, "Heights and datum", note + b"\0")
        )
        header.global_encoding.wkt = True
        header.generating_software, header.scales = "planefix", np.full(3, _UNIT_M)
        header.offsets = np.round(self._in_grid(sensor_ecef), -3)
        header.global_encoding.gps_time_type = self._laspy.header.GpsTimeType.STANDARD
        self._writer = self._laspy.open(
            self._file, "w", header=header, do_compress=self._compress, closefd=False
        )

    def _in_grid(self, position_ecef: Array) -> tuple[float, ...]:
        latitude, longitude, _ = geodetic(position_ecef)
        return *self._grid.metres(latitude, longitude), self._coordinates.height_m(position_ecef)

    def add(self, scan: Placed) -> None:
        if not scan.bound_m <= self._limit_m:
            self.unsure_scans += 1
            return
        if self._writer is None:
            self._begin(scan.sensor_ecef)
        # Within one scan the projection is linear to a fraction of a millimetre.
        corners = scan.sensor_ecef[:, None] + _STEP_M * np.c_[np.zeros(3), np.eye(3), -np.eye(3)]
        grid = np.array([self._in_grid(corner) for corner in corners.T.copy()]).T
        grid -= self._writer.header.offsets[:, None]
        if not np.abs(grid).max() < _REACH_M:
            raise InputError("the drive spans more than the limit of 2,000 km for one cloud")
        points_m = grid[:, :1] + (grid[:, 1:4] - grid[:, 4:]) / (2 * _STEP_M) @ scan.points_ecef
        keep = self._thinner.fresh(points_m) if self._thinner else slice(None)
        second = (scan.start_ns - _ADJUSTED_NS) / SECOND + scan.offset_s[keep].astype(float)
        shine = (
            np.zeros(len(second))
            if scan.intensity is None
            else self._stretched(scan.intensity)[keep]
        )
        self._batch.append(np.vstack([points_m[:, keep] / _UNIT_M, second, shine]))
        self._waiting, self.scans = self._waiting + len(second), self.scans + 1
        if self._waiting >= _BATCH_POINTS:
            self._flush()

    def _stretched(self, intensity: Array) -> Array:
        values = np.nan_to_num(intensity.astype(np.float32))
        if not self._stretch and (most := values.max()) > 0:  # drivers count to 1, to 255, or on
            self._stretch = 65_535 / (1 if most <= 1 else 255 if most <= 255 else 65_535)
        return np.asarray(np.clip(values * self._stretch, 0, 65_535))

    def _flush(self) -> None:
        table = np.hstack(self._batch)
        points = self._laspy.ScaleAwarePointRecord.zeros(table.shape[1], header=self._writer.header)
        points.X, points.Y, points.Z = np.rint(table[:3]).astype(np.int32)
        points.gps_time, points.intensity = table[3], np.rint(table[4]).astype(np.uint16)
        points.return_number[:] = points.number_of_returns[:] = 1
        self._writer.write_points(points)
        self._batch, self._waiting, self.points = [], 0, self.points + table.shape[1]

    def close(self) -> None:
        """Raises InputError if there was no point to write."""
        if self._writer is None:
            cause = f"the bound was never within --cloud-limit ({self._limit_m:g} m)"
            cause = cause if self.unsure_scans else "no scan had a heading to be placed by"
            raise InputError(f"no cloud was written: {cause}")
        if self._batch:
            self._flush()
        self._writer.close()
