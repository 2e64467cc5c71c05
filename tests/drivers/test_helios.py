"""The RoboSense Helios's real packets against its maker's decoder."""

import numpy as np
from scipy.spatial import cKDTree

from planefix.drivers.common.faults import Problem
from tests.support.lidars import HELIOS, feed, path_of, points_of, read, records
from tests.support.outside import data


def test_helios_equals_the_vendors_decoder_and_the_expected_cloud():
    golden = np.load(data("lidar/helios32_golden_rs_driver.npz"))
    theirs, scans = np.c_[golden["x"], golden["y"], golden["z"]], read(path_of(HELIOS))[0]
    theirs = theirs[np.isfinite(theirs[:, 0])]
    apart_m = cKDTree(points_of(scans)).query(theirs)[0]
    assert np.all(apart_m < 2e-4 + 4e-4 * np.linalg.norm(theirs, axis=1))
    # Its source read the unit as one with 16 beams, so only the upper half is in its place there.
    expected, cloud = (
        np.loadtxt(path_of(f"{HELIOS}_expected.pcd"), skiprows=11)[:, :3],
        scans[1].cloud(),
    )
    upper = cloud.points_lidar.T[
        (cloud.beam >= 16) & (np.linalg.norm(cloud.points_lidar, axis=0) > 0.3)
    ]
    assert np.median(cKDTree(expected).query(upper)[0]) < 0.001


def test_a_helios_without_its_angles_is_named():
    items, stream = feed(HELIOS, [record for record in records(HELIOS) if record[1][0] != 0xA5])
    assert not items
    assert stream.why_unreadable().kind == Problem.LIDAR_NEEDS_ANGLES
