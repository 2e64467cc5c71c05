"""A picture of a drive's points, seen from above at a slant, with north at the top."""

import math
import struct
import zlib

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import ecef_from_enu
from planefix.fusion.smoothing.point_cloud import Placed, Thinner

_MOST_POINTS = 1_500_000  # bounds the memory
_FIRST_SPACING_M = 0.15  # between points, until there are too many
_LIMIT_M = 1.0  # a scan with a larger error bound would blur the picture
_WIDTH = 1600  # pixels
_MOST_HEIGHT = 1000  # pixels
_MARGIN = 12  # pixels
_DOWN_RAD = math.radians(40)  # of the view, so that both walls and road show
_HEIGHTS_M = [-2.5, -1.5, 0.0, 5.0, 15.0]  # from the sensor
_COLOURS = np.array(
    [[70, 84, 110], [120, 140, 160], [40, 170, 160], [240, 200, 80], [235, 110, 70]]
)
_PAPER, _TRACK = (16, 20, 28), (255, 255, 255)


def _png(pixels: Array) -> bytes:
    def chunk(kind: bytes, data: bytes) -> bytes:
        return (
            struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        )

    rows = np.pad(pixels.reshape(len(pixels), -1), ((0, 0), (1, 0)))
    head = struct.pack(">2I5B", pixels.shape[1], len(pixels), 8, 2, 0, 0, 0)
    parts = (b"IHDR", head), (b"IDAT", zlib.compress(rows.tobytes())), (b"IEND", b"")
    return b"\x89PNG\r\n\x1a\n" + b"".join(chunk(*part) for part in parts)


class StreetPicture:
    """A long drive is thinned further as it comes, so that its memory is fixed."""

    def __init__(self) -> None:
        self._thinner = Thinner(_FIRST_SPACING_M, 4 * _MOST_POINTS)
        self._origin: tuple[Array, Array] | None = None
        self._parts: list[Array] = []  # east, north, up, and height above the sensor
        self._track: list[Array] = []
        self._count = 0

    def add(self, scan: Placed) -> None:
        if not scan.bound_m <= _LIMIT_M:
            return
        origin, axes = self._origin = self._origin or (
            scan.sensor_ecef,
            ecef_from_enu(scan.sensor_ecef).T,
        )
        sensor, around = axes @ (scan.sensor_ecef - origin), axes @ scan.points_ecef
        points = np.vstack([sensor[:, None] + around, around[2]]).astype(np.float32)
        if not self._track or math.dist(sensor, self._track[-1]) > self._thinner.spacing_m:
            self._track.append(sensor)
        self._parts.append(points[:, self._thinner.fresh(points[:3])])
        self._count += self._parts[-1].shape[1]
        if self._count > _MOST_POINTS:
            self._thinner, points = (
                Thinner(1.5 * self._thinner.spacing_m, 4 * _MOST_POINTS),
                np.hstack(self._parts),
            )
            self._parts = [points[:, self._thinner.fresh(points[:3])]]
            self._count = self._parts[0].shape[1]

    def png(self) -> bytes | None:
        if not self._count:
            return None
        points, track = np.hstack(self._parts), np.array(self._track).T
        down, (right, away, up) = _DOWN_RAD, np.eye(3)
        view = np.array(
            [
                right,
                -away * math.sin(down) - up * math.cos(down),
                away * math.cos(down) - up * math.sin(down),
            ]
        )
        seen = view @ np.hstack([points[:3], track])
        low, high = np.percentile(seen[:2], [0.02, 99.98], axis=1)
        scale = min(np.array([_WIDTH, _MOST_HEIGHT]) / np.maximum(high - low, 1.0))
        size = np.ceil((high - low) * scale).astype(int) + 2 * _MARGIN
        column, row = np.clip(
            (seen[:2] - low[:, None]) * scale + _MARGIN, 0, size[:, None] - 1
        ).astype(int)
        shades = np.array([np.interp(points[3], _HEIGHTS_M, part) for part in _COLOURS.T]).T
        order = np.argsort(-seen[2, : self._count])  # the nearest are drawn last
        depth = np.full(size[::-1], seen[2].max())
        pixels = np.zeros((*size[::-1], 3), np.float32) + _PAPER
        depth[row[order], column[order]], pixels[row[order], column[order]] = (
            seen[2, order],
            shades[order],
        )
        # A pixel behind its neighbours is darkened, which draws the outlines.
        behind = sum(
            np.clip(depth - np.roll(depth, k, axis), 0, 3) for k in (-1, 1) for axis in (0, 1)
        )
        pixels *= np.where(depth < seen[2].max(), np.exp(-np.asarray(behind) / 14), 1)[..., None]
        for step in 0, 1:
            pixels[row[self._count :] - step, column[self._count :]] = _TRACK
        return _png(pixels.astype(np.uint8))
