"""Lays out any point cloud as a range image, in which neighbouring pixels are neighbours in space."""

import math

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import kernel
from planefix.fusion.measurements import PointCloud, RangeImage, Scan
from planefix.fusion.sensors.lidar.angles import azimuth_and_elevation_rad

MAX_ROWS = 512  # a finer image shows no more planes, and costs memory
MAX_COLUMNS = 4096  # likewise
TICK_S = 5e-5  # points this close in time share a pose: under a millimetre at 30 m/s
_LEAST_POINTS = 100  # fewer hold no plane
_SAMPLED_ROWS = 3  # the fullest rows stand for all
_SAME_RAY_RAD = 2e-4  # closer in azimuth, two points are echoes of one firing
_FILLING_PERCENTILE = 80  # of the steps in azimuth: narrower columns would leave holes
_WOBBLE_RAD = math.radians(0.3)  # a beam that jumps more between neighbours traces no ring
# Of the histogram of elevations; it resolves the beams of a 128-beam unit.
_BIN_RAD = math.radians(0.05)
_PEAK_BINS = 3  # the least distance between two beams in that histogram
_LEAST_PEAK = 0.02  # of the highest: a lower one is stray returns
_ON_BEAM_SHARE = 0.8  # of points near a peak of elevation, for the peaks to be beams
_ROW_ASPECT = 4.0  # without beams, rows are this much taller than points are apart in them


def range_image(scan: Scan) -> RangeImage:
    return scan.image() or organise(scan.cloud())


def organise(cloud: PointCloud) -> RangeImage:
    """Rows are beams where they are known or can be seen, and else bands of elevation."""
    duration_s = float(cloud.offset_s.max(initial=0.0))
    tick_s = np.arange(round(duration_s / TICK_S) + 1) * TICK_S
    azimuth, elevation = azimuth_and_elevation_rad(cloud.points_lidar)
    rows, columns = np.zeros(len(azimuth), np.int16), 1
    if len(azimuth) >= _LEAST_POINTS:
        wobble = math.inf
        if cloud.beam is not None and 0 <= cloud.beam.min() <= cloud.beam.max() < MAX_ROWS:
            rows = _ranked(cloud.beam.astype(np.int16), elevation)
            columns, wobble = _survey(rows, azimuth, elevation)
        if wobble > _WOBBLE_RAD:
            rows = _rows_by_elevation(elevation).astype(np.int16)
            columns = _survey(rows, azimuth, elevation)[0]
    shape = int(rows.max(initial=0)) + 1, columns
    image = RangeImage(
        points_lidar=np.zeros((3, *shape), np.float32),
        range_m=np.zeros(shape, np.float32),
        ticks=np.zeros(shape, np.int32),
        tick_s=tick_s,
        duration_s=float(tick_s[-1]),
    )
    column = ((math.pi - azimuth) * (columns / math.tau)).astype(np.int16)
    _paint(cloud.points_lidar, cloud.offset_s, rows, column, image)
    return image


def _ranked(beam: Array, elevation: Array) -> Array:
    """Each point's row, by its beam's mean elevation. Makers number their beams in any order."""
    counts, sums = _tally(beam, elevation)
    mean = np.where(counts, sums / np.maximum(counts, 1), np.inf)
    return np.argsort(np.argsort(mean)).astype(np.int16).take(beam)


@kernel
def _tally(rows: Array, elevation: Array) -> tuple[Array, Array]:
    """Each row's count of points, and the sum of their elevations."""
    size = 0
    for row in rows:
        size = max(size, row + 1)
    counts, sums = np.zeros(size, np.int64), np.zeros(size)
    for i in range(len(rows)):
        counts[rows[i]] += 1
        sums[rows[i]] += elevation[i]
    return counts, sums


def _survey(rows: Array, azimuth: Array, elevation: Array) -> tuple[int, float]:
    """The number of columns in a full turn, and how far neighbours in a row differ in elevation."""
    steps, jumps = [], []
    for row in np.argsort(_tally(rows, elevation)[0])[-_SAMPLED_ROWS:]:
        own = np.flatnonzero(rows == row)
        own = own[np.argsort(azimuth[own])]
        steps.append(np.diff(azimuth[own]))
        jumps.append(np.abs(np.diff(elevation[own])))
    step = np.concatenate(steps)
    if not (apart := step > _SAME_RAY_RAD).any():
        return 1, math.inf
    columns = math.tau / np.percentile(step[apart], _FILLING_PERCENTILE)
    return min(math.ceil(columns), MAX_COLUMNS), float(np.median(np.concatenate(jumps)[apart]))


def _peaks(counts: Array, reach: int) -> Array:
    """The bins that are the highest within `reach` bins."""
    padded = np.pad(counts + np.linspace(0, 0.5, len(counts)), reach)  # the slope breaks ties
    highest = np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 1).argmax(axis=1)
    return np.flatnonzero((highest == reach) & (counts > _LEAST_PEAK * counts.max()))


def _rows_by_elevation(elevation: Array) -> Array:
    """Each point's row: the nearest peak of the elevations' histogram or, with no peaks, an even
    band.
    """
    bins = ((elevation - elevation.min()) / _BIN_RAD).astype(np.int64)
    counts = np.bincount(bins)
    peaks = _peaks(counts, _PEAK_BINS)
    if len(peaks) > 1:  # a laser that sits off the origin has a smeared peak, with bumps on it
        peaks = _peaks(counts, max(int(np.median(np.diff(peaks)) / 2), _PEAK_BINS))
    if 1 < len(peaks) <= MAX_ROWS:
        nearest = np.searchsorted((peaks[1:] + peaks[:-1]) / 2, np.arange(len(counts)))
        near = np.abs(np.arange(len(counts)) - peaks[nearest]) <= np.gradient(peaks)[nearest] / 4
        if counts[near].sum() > _ON_BEAM_SHARE * len(bins):
            return np.asarray(nearest[bins])
    span_rad = len(counts) * _BIN_RAD
    row_rad = max(math.sqrt(_ROW_ASPECT * math.tau * span_rad / len(bins)), span_rad / MAX_ROWS)
    return np.asarray(bins * _BIN_RAD / row_rad).astype(np.int64)


@kernel
def _paint(points: Array, offset_s: Array, rows: Array, columns: Array, image: RangeImage) -> None:
    """Of two points in one pixel the nearer stays, so that the order of points changes nothing."""
    pixels, range_m, ticks = image.points_lidar, image.range_m, image.ticks
    for i in range(len(rows)):
        row, column = rows[i], min(max(columns[i], 0), range_m.shape[1] - 1)
        distance = math.sqrt(points[0, i] ** 2 + points[1, i] ** 2 + points[2, i] ** 2)
        if range_m[row, column] == 0 or distance < range_m[row, column]:
            range_m[row, column], ticks[row, column] = distance, round(offset_s[i] / TICK_S)
            for axis in range(3):
                pixels[axis, row, column] = points[axis, i]
