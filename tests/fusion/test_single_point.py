"""The single-point solution, on made-up ranges whose true position is known."""

import math

import numpy as np
import pytest

from planefix.fusion.common.frames import ecef, ecef_from_enu
from planefix.fusion.common.signals import signal_key
from planefix.fusion.sensors.gnss.residuals import RESIDUAL
from planefix.fusion.sensors.gnss.single_point import single_point

PLACE = ecef(0.7, 2.0, 50.0)


def ranges(errors_m):
    """Gives the residuals at a trial position, for a receiver at PLACE whose clock is 1 km out."""
    count = len(errors_m)
    azimuth, elevation = 2.4 * np.arange(count), np.linspace(0.25, 1.4, count)
    flat = np.cos(elevation)
    enu = np.c_[flat * np.sin(azimuth), flat * np.cos(azimuth), np.sin(elevation)]
    satellites = PLACE + 2.2e7 * enu @ ecef_from_enu(PLACE).T

    def rows_at(position):
        rows, distance_m = np.zeros(count, RESIDUAL), np.linalg.norm(satellites - position, axis=1)
        rows["key"] = [signal_key(k + 1, 0) for k in range(count)]
        rows["sight_ecef"] = (satellites - position) / distance_m[:, None]
        rows["code_m"] = 2.2e7 + 1000 + np.asarray(errors_m) - distance_m
        return rows

    return rows_at


@pytest.mark.parametrize("start", [np.zeros(3), PLACE + 5.7, PLACE + 1e4])
def test_it_settles_within_a_centimetre_from_any_start(start):
    assert math.dist(single_point(ranges(np.zeros(9)), start).position_ecef, PLACE) < 0.01


@pytest.mark.parametrize("row", range(1, 12))
def test_reweighting_goes_on_until_an_outlier_has_lost_its_pull(row):
    errors_m = 100.0 * (np.arange(12) == row)
    assert math.dist(single_point(ranges(errors_m), PLACE).position_ecef, PLACE) < 1.0


def test_a_satellite_that_is_given_twice_counts_once():
    rows_at = ranges(np.zeros(6))
    fix = single_point(lambda position: np.tile(rows_at(position), 2), PLACE)
    assert (fix.satellites, fix.redundancy) == (6, 2)
