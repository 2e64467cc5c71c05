"""The base's single-point position, as a check on its stated one."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import ecef_from_enu
from planefix.fusion.common.gates import ALARM_GATE
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.common.signals import satellite_of
from planefix.fusion.sensors.gnss.single_point import first_of_each_satellite, single_point

# East, north and up: the largest error of an ionosphere-free single-point solution.
_FREE_LIMIT_M = np.array([7.0, 7.0, 14.0])
_SINGLE_LIMIT_M = np.array([15.0, 15.0, 45.0])  # the same on one band
_LEAST_FREE = 8  # satellites with two bands, for the ionosphere-free solution
_LEAST_REDUNDANCY = 2  # with fewer redundant satellites, one outlier looks like a wrong position
_LEAST_DISPERSION = 1.4  # (f1/f2) squared; closer bands amplify the noise too much
_KEPT = 5  # solutions in the median; the first so many are taken at once
_INTERVAL_NS = 30 * SECOND  # between later ones


def _ionosphere_free(rows: Array) -> Array:
    """(g P1 - P2) / (g - 1) with g = (f1/f2)^2, for each satellite that has two bands."""
    satellites, first = satellite_of(rows["key"]), first_of_each_satellite(rows)
    first = first[first + 1 < len(rows)]
    ratio = (rows["wavelength_m"][first + 1] / rows["wavelength_m"][first]) ** 2
    paired = (satellites[first + 1] == satellites[first]) & (ratio > _LEAST_DISPERSION)
    free, other, ratio = rows.take(first[paired]), rows.take(first[paired] + 1), ratio[paired]
    free["code_m"] = (ratio * free["code_m"] - other["code_m"]) / (ratio - 1)
    free["code_group"] += other["code_group"] << 16
    return np.asarray(free)


class BaseSurvey:
    """`position_ecef` is the median of the last few solutions."""

    def __init__(self) -> None:
        self._fixes: deque[tuple[Array, Array]] = deque(maxlen=_KEPT)  # with each one's limits
        self._tried = self._tried_ns = 0
        self.position_ecef: Array | None = None
        self._limit_m = _SINGLE_LIMIT_M

    def is_due(self, time_ns: int) -> bool:
        return self._tried < _KEPT or abs(time_ns - self._tried_ns) >= _INTERVAL_NS

    def add(self, time_ns: int, rows_at: Callable[[Array], Array], stated_ecef: Array) -> None:
        """`rows_at` gives the base's residuals, with model corrections, at a trial position."""
        self._tried, self._tried_ns = self._tried + 1, time_ns
        fix = single_point(lambda place: _ionosphere_free(rows_at(place)), stated_ecef)
        limit_m = _FREE_LIMIT_M
        if fix is None or fix.satellites < _LEAST_FREE or fix.redundancy < _LEAST_REDUNDANCY:
            # A position on the wrong side of the Earth has the wrong satellites above its horizon.
            fix = single_point(rows_at, stated_ecef) or single_point(rows_at, np.zeros(3))
            limit_m = _SINGLE_LIMIT_M
        if fix is not None:
            rms_m = fix.rms_m if fix.redundancy >= _LEAST_REDUNDANCY else math.hypot(*limit_m)
            self._fixes.append(
                (fix.position_ecef, np.hypot(limit_m, ALARM_GATE * rms_m * fix.dilution))
            )
            self.position_ecef, self._limit_m = np.median(np.array(self._fixes), axis=0)

    def are_apart(self, one_ecef: Array, other_ecef: Array) -> bool:
        """Whether two positions differ by more than a single-point solution can be wrong."""
        return math.hypot(*((one_ecef - other_ecef) @ ecef_from_enu(one_ecef) / self._limit_m)) > 1

    def contradicts(self, stated_ecef: Array) -> bool:
        return self.position_ecef is not None and self.are_apart(self.position_ecef, stated_ecef)
