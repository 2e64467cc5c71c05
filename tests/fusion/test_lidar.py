import numpy as np
import pytest
from scipy.spatial.transform import Rotation, Slerp

from benchmarks.clouds import CLOUDS
from planefix.fusion.common import frames
from planefix.fusion.filter.states import ATTITUDE, CORE, LIDAR_ANGLES, LIDAR_DELAY, LIDAR_LEVER
from planefix.fusion.filter.strapdown import Samples, mechanise
from planefix.fusion.measurements import RangeImage
from planefix.fusion.memory import plane_map
from planefix.fusion.sensors.lidar.cells import CELL_COLUMNS, fit_plane, make_cells
from planefix.fusion.sensors.lidar.deskew import Frames, deskew
from planefix.fusion.sensors.lidar.landmarks import (
    Viewpoint,
    as_landmarks,
    associate,
    landmark_model,
)
from planefix.fusion.sensors.lidar.planes import PLANE, extract_planes
from tests.support.outside import data

PLACE = frames.ecef(0.7, 2.0, 50.0)


def wall(centroid, rpy=(1.5, 0.1, 0.4), half_m=5.0):
    planes = np.zeros(1, PLANE)
    planes["centroid"], planes["axes"] = centroid, frames.from_rpy(*rpy).T
    planes["low_m"], planes["high_m"], planes["points"], planes["spread_m2"] = (
        -half_m,
        half_m,
        500,
        [8, 2, 4e-4],
    )
    return planes


@pytest.mark.parametrize("by_column", [True, False])
def test_deskewing_equals_a_pose_for_every_point(by_column):
    random, attitude = np.random.default_rng(0), frames.ecef_from_enu(PLACE)
    state, motion = (
        np.r_[PLACE, attitude @ [15.0, 0, 0], np.zeros(CORE - 6)],
        [1, 3, 9.8, 0.1, 0, 0.6],
    )
    steps = mechanise(
        state,
        attitude,
        Samples(np.arange(30) * 10**7, np.tile(motion, (30, 1))),
        2 * 10**8,
        9 * 10**7,
    )
    points, column_s = (
        random.uniform(-40, 40, (3, 16, 200)).astype(np.float32),
        np.linspace(-0.1, 0, 200),
    )
    mounted, lever = frames.from_rpy(0.02, 0.01, 1.6), np.array([0.8, 0.1, 1.3])
    ticks = np.tile(np.arange(200), (16, 1)) if by_column else random.integers(200, size=(16, 200))
    image = RangeImage(points, None, ticks[: 0 if by_column else 16].astype(np.int32), column_s, 0)
    found = deskew(image, steps, Frames(mounted, lever, attitude.T.copy(), PLACE))
    turned = Slerp(
        steps["time_s"][::-1], Rotation.from_matrix(steps["ecef_from_body"][::-1].copy())
    )(column_s)
    moved = np.transpose(
        [np.interp(column_s, steps["time_s"][::-1], p[::-1]) for p in steps["position_ecef"].T]
    )
    for ring in range(16):
        expected = (
            turned[ticks[ring]].apply(points[:, ring].T @ mounted.T + lever)
            + moved[ticks[ring]]
            - PLACE
        ) @ attitude
        np.testing.assert_allclose(found[:, ring].T, expected, atol=1e-3)


def test_a_fit_to_cells_equals_a_fit_to_their_points():
    random = np.random.default_rng(1)
    cloud = random.normal(0, [4, 1.5, 0.02], (40 * CELL_COLUMNS, 3)) @ frames.from_rpy(
        1, 0.3, 2
    ).T + [9, -4, 2]
    points = np.ascontiguousarray(cloud.T[:, None], np.float32)
    cells, fit = (
        make_cells(points, np.ones(points.shape[1:], np.float32), np.empty((0, 0), np.int32)),
        np.empty((6, 3)),
    )
    fit_plane(cells, np.arange(40), 40, fit)
    values, vectors = np.linalg.eigh(np.cov(cloud.T, bias=True))
    np.testing.assert_allclose(fit[3], cloud.mean(axis=0), atol=1e-6)
    np.testing.assert_allclose(fit[4], values[::-1], rtol=1e-4)
    np.testing.assert_allclose(np.abs(fit[:3] @ vectors[:, ::-1]), np.eye(3), atol=1e-5)


def test_the_plane_jacobian_by_perturbation():
    attitude, velocity, rate = (
        frames.from_rpy(0.3, 0.2, 1.0),
        np.array([5.0, 6, -2]),
        np.array([0.1, -0.2, 0.4]),
    )
    sensor, planes = PLACE + attitude @ [0.8, 0, 1.3], wall(PLACE + np.array([9, 14, 3]))
    landmarks, state = (
        as_landmarks(wall(PLACE + np.array([11, 14.8, 4]), (1.51, 0.1, 0.41)), 0),
        np.r_[PLACE, velocity, np.zeros(CORE - 6)],
    )

    def rows(error):
        """The same points, placed by a pose that is off by `error`."""
        early_s, moved, changed = error[21] - error[LIDAR_DELAY], planes.copy(), landmarks.copy()
        body, mount = (
            frames.rotation(error[ATTITUDE] + rate * early_s),
            frames.rotation(attitude @ error[LIDAR_ANGLES]),
        )
        arm = (
            sensor
            - PLACE
            + attitude @ error[LIDAR_LEVER]
            + mount @ (planes["centroid"][0] - sensor)
        )
        moved["centroid"] = PLACE + error[:3] + velocity * early_s - 0.05 * error[3:6] + body @ arm
        moved["time_s"] = -0.05
        moved["axes"], changed["value"] = planes["axes"] @ (body @ mount).T, error[CORE:]
        return landmark_model(
            moved, np.zeros(1, np.int64), changed, Viewpoint(state, attitude, rate, sensor), 0
        )

    steps, nominal = np.eye(CORE + 3) * 1e-4, rows(np.zeros(CORE + 3))
    numerical = np.column_stack(
        [(rows(-step).innovation - rows(step).innovation) / 2e-4 for step in steps]
    )
    np.testing.assert_allclose(np.hstack([nominal.core, nominal.weights]), numerical, atol=1e-4)


def test_association_needs_normal_overlap_and_distance():
    landmarks = as_landmarks(own := wall(PLACE), 0)
    along, _, normal = own["axes"][0]
    others = [
        wall(PLACE + 20 * along),
        wall(PLACE + 0.5 * normal),
        wall(PLACE, (1.5, 0.1, 0.6)),
        wall(PLACE + 0.1 * normal),
    ]
    assert [associate(planes, landmarks, 0.25)[0] for planes in others] == [-1, -1, -1, 0]
    assert associate(
        np.concatenate([others[3], wall(PLACE + 4 * along)]), landmarks, 0.25
    ).tolist() == [-1, 0]


def test_the_map_keeps_the_better_estimate_and_stays_within_its_limit(monkeypatch):
    monkeypatch.setattr(plane_map, "MAX_PLANES", 5)
    stored, landmark = plane_map.PlaneMap(), as_landmarks(wall(PLACE), 0)
    for variance in (4.0, 1.0, 9.0):
        landmark["covariance"] = variance * np.eye(3)
        stored.store(landmark)
    near, match = stored.find(wall(PLACE), PLACE)
    assert (stored.size, near[match[0]]["covariance"][0, 0]) == (1, 1.0)
    for k in range(1, 20):
        stored.store(as_landmarks(wall(PLACE + 500 * k), 0))
    assert stored.size == 5
    assert stored.find(wall(PLACE), PLACE)[1][0] == -1


@pytest.mark.parametrize("name", CLOUDS)
def test_real_clouds_give_ground_and_facades(name):
    data("lidar")
    planes = extract_planes(CLOUDS[name](), np.zeros(3), 0, np.eye(3))[0]
    road, walls = planes[planes["kind"] != 0], planes[np.abs(planes["axes"][:, 2, 2]) < 0.2]
    assert len(road) >= 4
    assert 0.8 < -np.median(np.sum(road["centroid"] * road["axes"][:, 2], axis=1)) < 2.8
    assert walls["points"].max() > 150
    assert np.all(planes["spread_m2"][:, 2] < 0.04**2)
