"""Planes from clouds of any layout."""

import itertools

import numpy as np
import pytest

from benchmarks.clouds import CLOUDS
from planefix.fusion.measurements import PointCloud
from planefix.fusion.sensors.lidar.angles import azimuth_and_elevation_rad
from planefix.fusion.sensors.lidar.image import organise
from planefix.fusion.sensors.lidar.planes import extract_planes
from tests.support.outside import data

WALLS_M = {(0, 1): 9.0, (0, -1): 12.0, (1, 0): 25.0}  # by the direction in which each lies


def street(azimuth, elevation, beam=None):
    """A floor 1.8 m down, and three walls."""
    random, flat = np.random.default_rng(0), np.cos(elevation)
    rays = np.array([flat * np.cos(azimuth), flat * np.sin(azimuth), np.sin(elevation)])
    surfaces = {(*facing, 0): distance for facing, distance in WALLS_M.items()} | {(0, 0, -1): 1.8}
    range_m = np.min(
        [d / np.maximum(np.array(n) @ rays, 1e-9) for n, d in surfaces.items()], axis=0
    )
    keep = random.permutation(np.flatnonzero(range_m < 100))
    xyz = (rays * (range_m + random.normal(0, 0.01, len(range_m))))[:, keep]
    offset_s = (azimuth[keep] % (2 * np.pi) / (20 * np.pi)).astype(np.float32)
    return PointCloud(
        np.ascontiguousarray(xyz, np.float32), offset_s, None if beam is None else beam[keep]
    )


def spinning(beams, columns, named=True, echoes=1):
    beam, column = np.divmod(np.tile(np.arange(beams * columns), echoes), columns)
    azimuth = 2 * np.pi * column / columns + 0.05 * (beam % 4)
    elevation = np.radians(np.linspace(-22, 18, beams))[beam]
    return street(azimuth, elevation, beam * 37 % beams if named else None)


def scattered():
    random = np.random.default_rng(1)
    directions = random.uniform(0, 2 * np.pi, 40_000), np.radians(random.uniform(-7, 52, 40_000))
    return street(*directions, random.integers(4, size=40_000))


@pytest.mark.parametrize(
    ("make", "rows"),
    [
        (lambda: spinning(16, 1800), 16),
        (lambda: spinning(128, 1024), 128),
        (lambda: spinning(32, 2170, named=False), 32),
        (lambda: spinning(128, 512, named=False), 128),
        (lambda: spinning(32, 1000, echoes=2), 32),
        (scattered, None),
    ],
    ids=["16", "128", "32 unnamed", "128 unnamed", "two echoes", "no rings"],
)
def test_the_walls_are_found_in_any_layout(make, rows):
    image = organise(make())
    assert rows in (None, len(image.range_m))
    planes = extract_planes(image, np.zeros(3), 0, np.eye(3))[0]
    for facing, distance_m in WALLS_M.items():
        own = planes[planes["axes"][:, 2, :2] @ facing < -0.999]
        largest = own[own["points"].argmax()]
        assert largest["centroid"][:2] @ facing == pytest.approx(distance_m, abs=0.01)
        assert largest["points"] > 300
    left = planes[planes["axes"][:, 2, 1] < -0.999]
    assert 0.005 < np.average(left["time_s"], weights=left["points"]) < 0.045


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("name", CLOUDS)
def test_a_real_scan_without_its_grid_keeps_its_planes(name, named):
    data("lidar")
    grid = CLOUDS[name]()
    ring, column = np.nonzero(grid.range_m)
    xyz = np.ascontiguousarray(grid.points_lidar[:, ring, column])
    loose = organise(PointCloud(xyz, np.zeros(len(ring), np.float32), ring if named else None))
    theirs, ours = (
        extract_planes(image, np.zeros(3), 0, np.eye(3))[0]["points"].sum()
        for image in (grid, loose)
    )
    assert ours > 0.8 * theirs


@pytest.mark.parametrize("count", [0, 1, 150])
def test_a_cloud_with_next_to_nothing_has_no_planes(count):
    cloud = PointCloud(np.ones((3, count), np.float32), np.zeros(count, np.float32))
    assert not len(extract_planes(organise(cloud), np.zeros(3), 0, np.eye(3))[0])


def test_angles_are_numpys_in_every_octant_and_on_the_axes():
    axes = np.array(list(itertools.product([-2.0, 0.0, 2.0], repeat=3))).T
    x, y, z = points = np.c_[axes, np.random.default_rng(1).normal(0, 30, (3, 9999))].astype("f")
    azimuth, elevation = azimuth_and_elevation_rad(points)
    assert azimuth == pytest.approx(np.arctan2(y, x), abs=5e-7)
    assert elevation == pytest.approx(np.arctan2(z, np.hypot(x, y)), abs=5e-7)
