"""A spinning LiDAR's ranges to points, whoever made it."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import vector_kernel
from planefix.fusion.measurements import PointCloud, RangeImage, Scan

NEAREST_M = 0.1  # a nearer return is from the unit's own window
FARTHEST_M = 400.0  # beyond any unit's reach


class Beams(NamedTuple):
    """One value for each beam, in the order of the wire. Angles run anticlockwise."""

    elevation_rad: Array
    offset_rad: Array  # from the column's azimuth
    delay_s: Array  # from the column's time
    lens_m: float = 0.0  # from the axis to where the beams leave
    inside_m: float = 0.0  # the part of each range that lies before that
    lift_m: Array | float = 0.0  # of each beam's start above the frame's origin


class Firings(NamedTuple):
    """A turn by columns. Of two echoes, it has one."""

    counts: Array  # (columns, beams); zero for no return
    unit_m: float
    intensity: Array  # (columns, beams)
    azimuth_rad: Array
    time_s: Array  # rising, from the turn's start


@vector_kernel
def _points(
    counts: Array, turn: Array, beams: Array, sizes: Array, shifts: Array
) -> tuple[Array, Array, Array]:
    """`counts` is (rows, columns). `turn` is each column's cosine and sine; `beams` each row's
    cosine and sine of its elevation, of its offset, and of the lens's, then its lift.
    """
    f, (rows, columns) = np.float32, counts.shape
    points, ranges = np.empty((3, rows, columns), f), np.empty((rows, columns), f)
    ticks = np.empty((rows, columns), np.int32)
    unit, lens, inside = sizes[0], sizes[1], sizes[2]
    for row in range(rows):
        flat, rise, ahead, aside = beams[row, 0], beams[row, 1], beams[row, 2], beams[row, 3]
        lens_ahead, lens_aside, shift = lens * beams[row, 4], lens * beams[row, 5], shifts[row]
        lift = beams[row, 6]
        for first, last, to in (0, columns - shift, shift), (columns - shift, columns, 0):
            own, cosine, sine = counts[row, first:last], turn[0, first:last], turn[1, first:last]
            xs, ys, zs = points[0, row, to:], points[1, row, to:], points[2, row, to:]
            distance, source = ranges[row, to:], ticks[row, to:]
            for k in range(last - first):
                metres = f(own[k]) * unit
                distance[k] = metres if f(NEAREST_M) <= metres <= f(FARTHEST_M) else f(0)
                source[k] = first + k
            for k in range(last - first):
                level = (distance[k] - inside) * flat
                forward, left = level * ahead + lens_ahead, level * aside + lens_aside
                xs[k] = forward * cosine[k] - left * sine[k]
                ys[k] = forward * sine[k] + left * cosine[k]
                zs[k] = (distance[k] - inside) * rise + lift
    return points, ranges, ticks


@dataclass(frozen=True, slots=True)
class Sweep(Scan):
    """The packets of one turn, which are smaller than its points."""

    packets: bytes
    offsets_s: Array  # of each packet's stamp, from the start
    beams: Beams

    @abstractmethod
    def firings(self) -> Firings: ...

    def image(self) -> RangeImage:
        return to_image(self.firings(), self.beams)

    def cloud(self) -> PointCloud:
        image = to_image(firings := self.firings(), self.beams)
        row, place = np.nonzero(image.range_m)
        column, beam = image.ticks[row, place], np.argsort(self.beams.elevation_rad)[row]
        offset_s = firings.time_s[column] + self.beams.delay_s[beam]
        points = np.ascontiguousarray(image.points_lidar[:, row, place])
        return PointCloud(points, offset_s.astype(np.float32), row, firings.intensity[column, beam])


def to_image(firings: Firings, beams: Beams) -> RangeImage:
    """Each row is slid by its beam's offset, so that a column is one direction."""
    azimuth, time_s, order = firings.azimuth_rad, firings.time_s, np.argsort(beams.elevation_rad)
    some = slice(len(azimuth) // 2, len(azimuth) // 2 + 201)
    steps = (np.diff(azimuth[some]) + math.pi) % math.tau - math.pi
    usual = np.abs(steps) <= 2 * np.median(np.abs(steps)) + 1e-3  # not across lost packets
    step_rad, step_s = float(steps[usual].mean()), float(np.median(np.diff(time_s[some])))
    turned = (step_rad / step_s if step_s > 0 else 0.0) * beams.delay_s[order]
    angles = beams.elevation_rad[order], beams.offset_rad[order] + turned, turned
    lift_m = np.broadcast_to(beams.lift_m, len(order))[order]
    table = np.array(
        [*(f(angle) for angle in angles for f in (np.cos, np.sin)), lift_m], np.float32
    )
    shifts = np.rint(beams.offset_rad[order] / (step_rad or math.inf)).astype(np.int64)
    points, ranges, ticks = _points(
        np.ascontiguousarray(firings.counts.T[order], np.int32),
        np.array([np.cos(azimuth), np.sin(azimuth)], np.float32),
        table.T.copy(),
        np.array([firings.unit_m, beams.lens_m, beams.inside_m], np.float32),
        shifts % len(azimuth),
    )
    tick_s = time_s + beams.delay_s.mean()
    return RangeImage(points, ranges, ticks, tick_s, float(tick_s[-1]))


@dataclass(frozen=True, slots=True)
class Corridor(Sweep):
    """A flat floor two metres down, between two long walls."""

    def firings(self) -> Firings:
        azimuth, up = np.linspace(0, -math.tau, 1800, endpoint=False), self.beams.elevation_rad
        to_wall = 15 / np.maximum(np.abs(np.sin(azimuth))[:, None] * np.cos(up), 0.1)
        counts = (np.minimum(to_wall, 2 / np.maximum(-np.sin(up), 0.01)) / 0.005).astype(int)
        return Firings(counts, 0.005, counts, azimuth, azimuth / (-10 * math.tau))


def example_sweep(start_ns: int) -> Sweep:
    beams = Beams(np.radians(np.arange(-15, 16, 2)), np.zeros(16), np.zeros(16))
    return Corridor(start_ns, start_ns + 100_000_000, b"", np.zeros(1), beams)
