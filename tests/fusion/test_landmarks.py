"""Poles, edges, and what tells traffic from structure."""

from dataclasses import replace

import numpy as np
import pytest

from planefix.drivers.containers.capture.events import Topic
from planefix.fusion.aiding.lidar.static_objects import StaticObjectCheck
from planefix.fusion.common import frames
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.filter.states import ATTITUDE, CORE, POSITION
from planefix.fusion.measurements import Epoch, PointCloud
from planefix.fusion.sensors.lidar.image import organise
from planefix.fusion.sensors.lidar.landmarks import Viewpoint, as_landmarks, landmark_model
from planefix.fusion.sensors.lidar.planes import PLANE, extract_planes
from planefix.fusion.sensors.lidar.verticals import FIRST_EDGE, LAST_EDGE, POLE, extract_verticals
from planefix.fusion.settings import Mode
from planefix.simulator.town import block, cast, panel
from tests.support.drives import amended, fuse, make_drive

HEIGHT_M, PLACE = 2.0, frames.ecef(0.7, 2.0, 50.0)


def scan_of(panels=(), poles=(), seed=0):
    """A still LiDAR of 16 beams, in rain. A pole is east, north and radius."""
    random = np.random.default_rng(seed)
    beam, column = np.indices((16, 1800)).reshape(2, -1)
    up, around = np.radians(2.0 * beam - 15), np.radians(0.2 * column + 0.1)
    rays = np.array([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])
    origins = np.repeat([[0.0], [0.0], [HEIGHT_M]], len(beam), axis=1)
    metres = cast(origins, rays, np.array(panels, float).reshape(-1, 15))[0]
    for east, north, radius in poles:
        along = east * np.cos(around) + north * np.sin(around)
        inside = radius**2 - (east**2 + north**2 - along**2)
        hit = np.where((inside > 0) & (along > 0), along - np.sqrt(np.abs(inside)), np.inf)
        metres = np.minimum(metres, hit / np.cos(up))
    metres += random.normal(0, 0.02, len(beam))
    wet = random.random(len(beam)) < 0.01
    metres[wet] = random.uniform(0.5, 3, wet.sum())
    keep = (metres < 100) & (random.random(len(beam)) > 0.02)
    points = np.ascontiguousarray((rays * metres)[:, keep], np.float32)
    return organise(PointCloud(points, np.zeros(keep.sum(), np.float32), beam[keep]))


@pytest.mark.parametrize("seed", range(3))
def test_a_poles_centre_is_found_whatever_its_radius(seed):
    poles = [(6, 3, 0.1), (-10, 5, 0.25), (3, -14, 0.15), (-4, -4, 0.3)]
    verticals = extract_verticals(scan_of(poles=poles, seed=seed))
    found = verticals["centroid"][verticals["kind"] == POLE]
    assert len(found) == len(poles)
    for east, north, _ in poles:
        assert np.linalg.norm(found - [east, north, 0], axis=1).min() < 0.03


def test_an_edge_is_where_the_nearer_surface_ends_and_not_in_its_shadow():
    near = panel(np.array([-4.0, 6, 0]), np.array([9.0, 0, 0]), np.array([0, 0, 8.0]))
    far = panel(np.array([-40.0, 9, 0]), np.array([80.0, 0, 0]), np.array([0, 0, 12.0]))
    verticals = extract_verticals(scan_of([near, far]))
    verticals = verticals[verticals["points"] > 2]
    assert sorted(verticals["kind"]) == [LAST_EDGE, FIRST_EDGE]
    verticals = verticals[np.argsort(verticals["centroid"][:, 0])]
    np.testing.assert_allclose(verticals["centroid"][:, :2], [[-4, 6], [5, 6]], atol=0.04)
    np.testing.assert_allclose(verticals["axes"][:, 2, 0], [-1, 1], atol=0.01)


@pytest.mark.parametrize("depth_m", [0.3, 0.8])
def test_an_edge_knows_how_far_it_stands_out_even_at_a_slant(depth_m):
    near = panel(np.array([-20.0, 6, 0]), np.array([32.0, 0, 0]), np.array([0, 0, 8.0]))
    far = panel(np.array([-40.0, 6 + depth_m, 0]), np.array([80.0, 0, 0]), np.array([0, 0, 12.0]))
    verticals = extract_verticals(scan_of([near, far]))
    (edge,) = verticals[(verticals["points"] > 2) & (verticals["centroid"][:, 0] > 0)]
    assert edge["depth_m"] == pytest.approx(depth_m, abs=0.05)


def test_bare_ground_and_a_wide_thing_give_no_pole():
    image = scan_of(block(np.array([8.0, 0, 0]), (1.5, 1.5, 4), 0.3))
    assert POLE not in extract_verticals(image)["kind"]


@pytest.mark.parametrize("term", range(4))
def test_a_wall_moves_with_an_error_of_azimuth_as_its_jacobian_says(term):
    image = scan_of([panel(np.array([4.0, 9, 0]), np.array([20.0, 0, 0]), np.array([0, 0, 8.0]))])
    (x, y, z), size_rad, heading = image.points_lidar, 5e-4, 0.7
    azimuth = np.arctan2(y, x) - heading
    error = size_rad * (np.cos, np.sin)[term % 2]((1 + term // 2) * azimuth)
    turned = image._replace(points_lidar=np.array([x - error * y, y + error * x, z], np.float32))
    level_from_lidar = frames.from_rpy(0, 0, heading)
    wall, moved = (
        max(extract_planes(each, np.zeros(3), 0, level_from_lidar)[0], key=lambda p: p["top_m"])
        for each in (image, turned)
    )
    offset_m = (moved["centroid"] - wall["centroid"]) @ wall["axes"][2]
    slope = -moved["axes"][2] @ wall["axes"][0]
    expected = size_rad * wall["lasers"][:2, term - 4]
    assert (offset_m, slope) == pytest.approx(expected, abs=0.1 * np.abs(expected[0]) + 3e-4)
    assert slope == pytest.approx(expected[1], abs=1e-4)


def thing(east_m, kind=0, yaw=0.0):
    out = np.zeros(1, PLANE)
    out["centroid"], out["kind"], out["points"] = PLACE + np.array([east_m, 5, 0]), kind, 100
    out["axes"] = np.array([[0, 1, 0], [0, 0, 1], [1, 0, 0]]) @ frames.from_rpy(0, 0, yaw).T
    out["spread_m2"], out["low_m"], out["high_m"] = [1e-4, 1, 1e-4], -1, 1
    return out


def test_the_pole_jacobian_by_perturbation():
    landmarks, sensor = as_landmarks(thing(9, POLE), 0), PLACE + np.array([0.8, 0, 1.3])
    viewpoint = Viewpoint(np.r_[PLACE, np.zeros(CORE - 3)], np.eye(3), np.zeros(3), sensor)

    def rows(error):
        vertical, changed = thing(9, POLE, 1.1), landmarks.copy()
        arm = frames.rotation(error[3:6]) @ (vertical["centroid"][0] - PLACE)
        vertical["centroid"], changed["value"] = PLACE + error[:3] + arm, error[6:]
        return landmark_model(vertical, np.zeros(1, np.int64), changed, viewpoint, 0)

    nominal = rows(np.zeros(9))
    numerical = [(rows(-s).innovation - rows(s).innovation) / 2e-4 for s in np.eye(9) * 1e-4]
    analytic = np.hstack([nominal.core[:, POSITION], nominal.core[:, ATTITUDE], nominal.weights])
    np.testing.assert_allclose(analytic, np.transpose(numerical), atol=1e-4)
    assert np.linalg.matrix_rank(nominal.weights) == 2


def passes_at(place_m, kind=0, own_mps=5.0):
    """The seconds at which a thing at this place by time passes."""
    static_check = StaticObjectCheck()
    return [
        second
        for second in np.arange(0, 9, 0.3).round(1).tolist()
        if static_check.review(
            thing(place_m(second), kind), round(second * SECOND), own_mps, 0.005
        )[0]
    ]


@pytest.mark.parametrize("kind", [0, POLE])
def test_only_what_stands_still_becomes_a_landmark(kind):
    assert passes_at(lambda s: 9, kind)[0] == 0.3
    assert passes_at(lambda s: 9 + 0.4 * s, kind) == []
    assert passes_at(lambda s: 9 + 8 * s, kind) == []
    assert 4.9 < passes_at(lambda s: 9 + 0.4 * min(s, 2), kind)[0] < 5.5
    assert max(passes_at(lambda s: 9 + 0.05 * s, kind)) < 3


def test_an_edge_must_stand_still_while_the_view_changes():
    assert passes_at(lambda s: 9, FIRST_EDGE, own_mps=0) == []
    assert passes_at(lambda s: 9, FIRST_EDGE, own_mps=2)[0] == 0.6


def dark_after(drive, second):
    def tamper(item):
        dark = isinstance(item, Epoch) and item.time_ns > drive.time_ns(second)
        return replace(item, signals=item.signals[:0]) if dark else item

    return tamper


@pytest.mark.slow
def test_a_rough_street_with_traffic_holds_a_poor_imu_without_satellites():
    errors = {"roughness": 0, "accel_noise_ug_rthz": 1000, "gyro_noise_deg_rth": 0.8}
    traffic = [
        {"start_m": 120, "speed_mps": 0.06, "length_m": 30, "height_m": 4.3},
        {"start_m": -15, "speed_mps": 7.5, "height_m": 4.3},
        {"start_m": 300},
    ]
    drive = make_drive(route=[{"length_m": 260}], errors=errors, traffic=traffic, seed=3)
    config, tamper = amended(drive, imu__grade="consumer"), dark_after(drive, 15)
    inertial = list(drive.timeline(with_lidar=False))
    without = fuse(drive, inertial, Mode.RI, config, tamper).score(15)
    result = fuse(drive, None, None, config, tamper).score(15)
    assert (result.within_bound_pct, result.wrong_fixes) == (100, 0)
    assert result.rms_m < min(0.3, without.rms_m / 4)


@pytest.mark.slow
def test_planes_follow_a_large_correction_of_the_position():
    """With no base at first, codes move the position by metres while the planes are in the filter."""
    drive = make_drive(errors={"roughness": 0, "code_sigma_m": 3}, seed=2)
    late = (s for s in drive.timeline() if s.topic != Topic.BASE or s.second > 14)
    outcome = fuse(drive, late)
    assert np.linalg.norm(outcome.fuser.estimator.navigator.large_corrections_ecef) > 1
    assert min(s.diagnostics.planes for s in outcome.between(10, 30)) > 0
    assert outcome.score().within_bound_pct == 100
    assert {s.mode for s in outcome.between(10)} == {Mode.RLI_AP}
