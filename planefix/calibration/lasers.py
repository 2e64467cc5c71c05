"""Each laser's errors of range and elevation, from how its ring lies off the planes that it crosses.

One scan shows that without any motion, so no error of the track or the mounting can leak in.
"""

from typing import NamedTuple

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.memory.calibration import LASER_ELEVATION_SIGMA_RAD, LASER_RANGE_SIGMA_M
from planefix.fusion.sensors.lidar.cells import CELL_COLUMNS, X, Z, make_cells
from planefix.fusion.sensors.lidar.features import ScanFeatures
from planefix.fusion.settings import LASER_GROUPS

_APART_M = 2.0  # between the scans that are used
_STRETCH_M = 30.0  # of street whose errors are correlated
_RING_SIGMA_M = 0.01  # of a ring's mean on one plane: the surface's own shape
_LEAST_STRETCHES = 5  # fewer give no usable scatter
_PRIOR = np.diag(np.repeat([LASER_RANGE_SIGMA_M, LASER_ELEVATION_SIGMA_RAD], LASER_GROUPS) ** -2.0)


class LaserErrors(NamedTuple):
    """Rows of range in metres and elevation in radians: measured less true."""

    errors: Array
    sigmas: Array


def _normal_equations(features: ScanFeatures) -> Array:
    """Of the lasers' errors and the misfit, with each plane's own place and slopes eliminated."""
    image, size = features.level_image, 2 * LASER_GROUPS
    cells = make_cells(image.points_lidar, image.range_m, image.ticks)[:, X : Z + 1]
    rings = np.arange(len(cells)) // max(image.range_m.shape[1] // CELL_COLUMNS, 1)
    total = np.zeros((size + 1, size + 1))
    for number, plane in enumerate(features.level_planes, 1):
        if not len(own := np.flatnonzero(features.owners == number)):
            continue
        points, normal, each = cells[own], plane["axes"][2], np.arange(len(own))
        distance = np.linalg.norm(points, axis=1)
        by_range, rise = points @ normal / distance, points @ features.level_spin / distance
        by_angle = distance * (normal @ features.level_spin - rise * by_range)
        local = (points - plane["centroid"]) @ plane["axes"].T
        rows, group = np.zeros((len(own), size + 1)), rings[own] % LASER_GROUPS
        rows[each, group], rows[:, -1] = by_range, local[:, 2]
        if plane["kind"]:  # on a wall, a ledge at one height does more than an elevation's error
            rows[each, LASER_GROUPS + group] = by_angle / np.sqrt(np.maximum(1 - rise**2, 0.01))
        weight = 1 / (_RING_SIGMA_M * np.sqrt(np.bincount(rings[own])[rings[own]]))[:, None]
        local[:, 2] = 1.0
        basis, rows = np.linalg.qr(local * weight)[0], rows * weight
        rows -= basis @ (basis.T @ rows)
        total += rows.T @ rows
    return total


def _solve(total: Array) -> Array:
    return np.linalg.solve(total[:-1, :-1] + _PRIOR, total[:-1, -1])


class LaserSurvey:
    def __init__(self) -> None:
        self._stretches: list[Array] = []
        self._place_m: Array = np.full(3, np.inf)
        self._scans = 0

    def add(self, features: ScanFeatures) -> None:
        if np.linalg.norm(features.place_m - self._place_m) < _APART_M:
            return
        # A stretch's scans see the same surfaces, so together they count as one.
        share = _APART_M / _STRETCH_M
        if self._scans % round(1 / share) == 0:
            self._stretches.append(np.zeros((2 * LASER_GROUPS + 1,) * 2))
        self._stretches[-1] += share * _normal_equations(features)
        self._place_m, self._scans = features.place_m, self._scans + 1

    def result(self) -> LaserErrors | None:
        """The sigmas include how much the answer changes when any one stretch is left out."""
        if (count := len(self._stretches)) < _LEAST_STRETCHES:
            return None
        total = np.sum(self._stretches, axis=0)
        without = np.array([_solve(total - stretch) for stretch in self._stretches])
        formal = np.linalg.inv(total[:-1, :-1] + _PRIOR).diagonal()
        sigmas = np.sqrt(formal + (count - 1) * without.var(axis=0))
        return LaserErrors(_solve(total).reshape(2, -1), sigmas.reshape(2, -1))
