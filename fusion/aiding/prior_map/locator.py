"""Finds a filter's place in the map, and refuses a match that a repeated pattern could give."""

import math
from typing import NamedTuple

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gates import DECISION_GATE
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.sensors.lidar.features import ScanFeatures
from planefix.fusion.sensors.lidar.search import MOST_REACH_M, Match, height_m, search

_INTERVAL_NS = SECOND // 2  # between searches
_CLEAR_LEAD = 7.0  # the log likelihood ratio over every rival; more than any one patch gives
_LEAST_SHARE = 0.4  # of the upright patches, that must match
_LEAST_RAD = math.radians(2.0)  # of the heading's search
_MOST_RAD = math.radians(20.0)  # likewise; it must stay well under a street grid's quarter turn
_NO_RIVAL_M = 1.0  # within a shorter reach, no pattern repeats
_CONFIRMING_M = 10.0  # driven between the two matches that a longer reach needs
_DRIFT_M = 1.5  # between their shifts
_DRIFT_SHARE = 0.1  # of the distance driven, that is added to it


class Prior(NamedTuple):
    """The sigmas of a filter's pose against the map."""

    horizontal_m: float
    vertical_m: float
    heading_rad: float


class Locator:
    """`disagrees` is set while the map matches clearly, but further off than the prior allows."""

    def __init__(self) -> None:
        self._searched_ns, self.disagrees = 0, False
        # The first match: the vehicle's place by odometry, and in the map.
        self._first: tuple[Array, Array] | None = None

    def is_due(self, time_ns: int) -> bool:
        return abs(time_ns - self._searched_ns) >= _INTERVAL_NS

    def locate(self, scan: ScanFeatures, seen: Array, known: Array, prior: Prior) -> Match | None:
        """Both sets of patches are in the scan's level frame. The search must cover the whole prior."""
        self._searched_ns, reach_m = scan.time_ns, DECISION_GATE * prior.horizontal_m
        reach_rad = max(DECISION_GATE * prior.heading_rad, _LEAST_RAD)
        if reach_m > MOST_REACH_M or reach_rad > _MOST_RAD:
            return None
        match = search(seen, known, reach_m, reach_rad)
        if match is None or match.lead < _CLEAR_LEAD or match.share < _LEAST_SHARE:
            return None
        rise_m = height_m(match.applied(seen), known, DECISION_GATE * prior.vertical_m)
        if rise_m is None:
            return None
        match = match._replace(shift_m=match.shift_m + np.array([0.0, 0.0, rise_m]))
        sigmas_m = prior.horizontal_m, prior.horizontal_m, prior.vertical_m
        if reach_m < _NO_RIVAL_M:
            self.disagrees = math.hypot(*match.shift_m / sigmas_m) > DECISION_GATE
            return None if self.disagrees else match
        return match if self._is_confirmed(scan, match) else None

    def _is_confirmed(self, scan: ScanFeatures, match: Match) -> bool:
        """By an earlier match, far enough back, from which the vehicle's own motion leads here."""
        here = scan.place_m, scan.viewpoint.sensor_ecef + match.shift_m @ scan.level_from_ecef
        if (first := self._first) is not None:
            driven_m = math.dist(here[0], first[0])
            apart_m = math.dist(here[0] - first[0], scan.level_from_ecef @ (here[1] - first[1]))
            if apart_m < _DRIFT_M + _DRIFT_SHARE * driven_m:
                self._first = None if driven_m >= _CONFIRMING_M else first
                return driven_m >= _CONFIRMING_M
        self._first = here
        return False
