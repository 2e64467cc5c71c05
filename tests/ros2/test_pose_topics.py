"""The messages, the frame `map` and the frame `odom`, against independent implementations."""

import ast
import math

import numpy as np
import pyproj
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from planefix.daemon.config.loading import load_config
from planefix.drivers.common.errors import InputError
from planefix.drivers.outputs import pose as binary
from planefix.drivers.ros2.pose_topics import cdr, map_frame, transforms
from planefix.drivers.ros2.pose_topics.binary_pose import PoseDecoder
from planefix.drivers.ros2.pose_topics.map_frame import MapFrame, MapSpec, parse_square
from planefix.drivers.ros2.pose_topics.odom import DeadReckoning, ForeignOdom
from planefix.drivers.ros2.pose_topics.topics import Estimate, Layout, Topics
from planefix.drivers.ros2.pose_topics.transforms import Transform
from planefix.fusion.common.frames import ecef, ecef_from_enu
from planefix.fusion.common.gpstime import SECOND, LeapSeconds
from tests.drivers.test_outputs import make_pose
from tests.support import ros
from tests.support.damage import damage, damaged
from tests.support.outside import ROOT

TOKYO, SYDNEY = (35.6812, 139.7671, 40.0), (-33.8568, 151.2153, 25.0)
LEVER, UNIX_NS = (0.5, -0.2, 1.8), 1_700_000_000_123_456_789


def place_ecef(place):
    return ecef(*np.radians(place[:2]), place[2])


def estimate(yaw_deg=30.0, place=TOKYO, **changes):
    """Level, and going forwards at 10 m/s while it turns left."""
    axes = ecef_from_enu(place_ecef(place))
    attitude = axes @ Rotation.from_euler("z", yaw_deg, degrees=True).as_matrix()
    rate = np.array([0, 0, 0.2])
    spread, turning = (axes @ np.diag(v) @ axes.T for v in ([1.0, 4.0, 9.0], [1e-4, 4e-4, 9e-4]))
    return Estimate(
        UNIX_NS,
        "fixed",
        0.1,
        place_ecef(place) + attitude @ LEVER,
        attitude @ (np.cross(rate, LEVER) + np.array([10, 0, 0])),
        attitude,
        spread,
        spread,
        turning,
        True,
        cdr.Uncertain(rate.tolist(), np.eye(3).ravel() * 1e-6),
        cdr.Uncertain([0, 2, 9.8], np.eye(3).ravel()),
    )._replace(**changes)


def published(own, spec=None, **layout):
    layout = Layout(LEVER, (0, 0, 1), spec or MapSpec(origin=TOKYO), **layout)
    found = {}
    for topic, data in Topics(layout).messages(own) + layout.static_transforms(UNIX_NS):
        found[topic] = message = ros.STORE.deserialize_cdr(data, kind := layout.kinds()[topic])
        assert bytes(ros.STORE.serialize_cdr(message, kind)) == data
    return found


@pytest.mark.parametrize("frame", ["a", "ab", "abc", "abcd", "abcde", "véhicule", "abcdefgh"])
def test_every_message_is_what_rosbags_would_write_whatever_the_alignment(frame):
    found = published(estimate(), map_frame=frame, base_frame=frame * 2 + "b")
    assert len(found) == 7
    assert found["/planefix/odometry"].child_frame_id == frame * 2 + "b"
    statuses = [cdr.Diagnostic(k, frame, frame * k, {frame: "x" * k}) for k in range(3)]
    data, kind = cdr.diagnostics(UNIX_NS, statuses), "diagnostic_msgs/msg/DiagnosticArray"
    read = ros.STORE.deserialize_cdr(data, kind)
    assert [(s.level, s.message, s.values[0].value) for s in read.status][2] == (2, frame * 2, "xx")
    assert bytes(ros.STORE.serialize_cdr(read, kind)) == data


def test_yaw_is_from_east_the_twist_is_in_the_child_and_the_covariance_is_in_order():
    odometry = published(estimate())["/planefix/odometry"]
    assert (odometry.header.stamp.sec, odometry.header.stamp.nanosec) == divmod(UNIX_NS, SECOND)
    assert ros.xyz(odometry.pose.pose.position) == pytest.approx([0, 0, 0], abs=1e-6)
    assert ros.rotation(odometry.pose.pose.orientation).as_rotvec(degrees=True) == pytest.approx(
        [0, 0, 30], abs=1e-6
    )
    assert ros.xyz(odometry.twist.twist.linear) == pytest.approx([10, 0, 0], abs=1e-9)
    assert ros.xyz(odometry.twist.twist.angular) == pytest.approx([0, 0, 0.2])
    assert odometry.pose.covariance[::7] == pytest.approx([1, 4, 9, 1e-4, 4e-4, 9e-4], rel=3e-3)
    assert odometry.twist.covariance[0] == pytest.approx(0.75 * 1 + 0.25 * 4, rel=1e-3)


def test_an_error_of_attitude_moves_the_origin_as_the_covariance_says():
    turn_ecef = np.array([1e-3, -2e-3, 1.5e-3])
    exact = estimate(
        position_covariance=np.zeros((3, 3)), attitude_covariance=np.outer(turn_ecef, turn_ecef)
    )
    turned = exact._replace(
        ecef_from_vehicle=Rotation.from_rotvec(turn_ecef).as_matrix() @ exact.ecef_from_vehicle
    )
    one, other = (published(own)["/planefix/pose"].pose for own in (exact, turned))
    turn = (
        ros.rotation(other.pose.orientation) * ros.rotation(one.pose.orientation).inv()
    ).as_rotvec()
    error = np.r_[ros.xyz(other.pose.position) - ros.xyz(one.pose.position), turn]
    assert one.covariance == pytest.approx(np.outer(error, error).ravel(), abs=1e-7)


@pytest.mark.parametrize(
    ("status", "bound_m", "code"),
    [
        ("fixed", 0.1, 2),
        ("converged", 0.2, 2),
        ("float", 1, 0),
        ("single", 9, 0),
        ("coasting", 1, 0),
        ("coasting", 3, -1),
        ("none", math.inf, -1),
    ],
)
def test_only_a_trusted_position_is_a_ground_based_fix(status, bound_m, code):
    fix = published(estimate(status=status, error_bound_m=bound_m))["/planefix/fix"]
    assert fix.status.status == code
    if status != "none":
        assert (fix.latitude, fix.longitude, fix.altitude) == pytest.approx(
            (*TOKYO[:2], 41.8), abs=1e-5
        )
        assert fix.position_covariance[::4] == pytest.approx([1, 4, 9])


def test_with_no_heading_there_is_no_transform_and_without_an_imu_a_position_alone():
    blind = estimate(ecef_from_vehicle=None)
    assert set(published(blind)) == {"/planefix/fix", "/tf_static"}
    pose = published(blind._replace(has_imu=False))["/planefix/odometry"].pose
    assert pose.pose.position.z == pytest.approx(0, abs=1e-6)
    assert pose.covariance[35] > 1e5


@pytest.mark.parametrize("off", ["map_to_odom", "odom_to_base", "static"])
def test_each_transform_can_be_switched_off(off):
    found = published(estimate(), **{off: False})
    children = {
        link.child_frame_id
        for t in ("/tf", "/tf_static")
        if t in found
        for link in found[t].transforms
    }
    left = {"map_to_odom": {"odom"}, "odom_to_base": {"odom", "base_link"}}.get(
        off, {"planefix_point", "planefix_imu"}
    )
    assert children == {"odom", "base_link", "planefix_point", "planefix_imu"} - left


@given(st.floats(-89.9, 89.9), st.floats(-179, 179), st.floats(-400, 9000))
def test_geodetic_coordinates_agree_with_proj(latitude, longitude, height_m):
    position = pyproj.Transformer.from_crs(4979, 4978).transform(latitude, longitude, height_m)
    found = map_frame.geodetic(position)
    assert found[:2] == pytest.approx((latitude, longitude), abs=1e-9)
    assert found[2] == pytest.approx(height_m, abs=1e-4)
    assert MapFrame(MapSpec(), found).origin_ecef == pytest.approx(position, abs=1e-3)


@pytest.mark.parametrize(("place", "epsg"), [(TOKYO, 32654), (SYDNEY, 32756)])
def test_a_grid_turns_and_scales_as_its_coordinates_do(place, epsg):
    frame, at = MapFrame(MapSpec("utm"), place), place_ecef(place)
    xyz_m, axes, scale = frame.locate(at)
    assert xyz_m == pytest.approx(
        [*pyproj.Transformer.from_crs(4326, epsg).transform(*place[:2]), place[2]], abs=1e-4
    )
    step = ecef_from_enu(at) @ [6.0, 8.0, 0]
    assert np.subtract(frame.locate(at + step).xyz_m, xyz_m) == pytest.approx(
        scale * (axes @ step), abs=3e-5
    )
    pose = published(estimate(0, place), MapSpec("utm", place))["/planefix/pose"].pose
    convergence_deg = (place[1] - (epsg % 100 * 6 - 183)) * math.sin(math.radians(place[0]))
    assert ros.rotation(pose.pose.orientation).as_rotvec(degrees=True)[2] == pytest.approx(
        convergence_deg, abs=1e-3
    )
    assert ros.xyz(pose.pose.position) == pytest.approx([0, 0, 0], abs=1e-5)
    assert pose.covariance[1] == pytest.approx(-3 * math.radians(convergence_deg), rel=0.02)


@pytest.mark.parametrize(
    ("square", "place"),
    [
        ("54SUE", TOKYO),
        ("56h lh", SYDNEY),
        ("18SUJ", (38.8895, -77.0353, 0)),
        ("31UDQ", (48.8583, 2.2945, 0)),
    ],
)
def test_an_mgrs_square_holds_the_landmark_that_is_known_to_be_in_it(square, place):
    named = MapFrame(MapSpec("mgrs", square=square), (0, 0, 0)).locate(place_ecef(place)).xyz_m
    assert named == pytest.approx(MapFrame(MapSpec("mgrs"), place).locate(place_ecef(place)).xyz_m)
    assert all(0 < metres < 1e5 for metres in named[:2])


@given(st.text(max_size=6) | st.from_regex(r"\d\d?[A-Z]{3}", fullmatch=True))
def test_any_name_is_a_square_or_a_clear_error(name):
    try:
        assert 1e5 <= parse_square(name).corner_m[0] <= 8e5
    except ValueError as error:
        assert "54SUE" in str(error)


@given(st.integers(0, 10_000))
def test_quaternions_agree_with_scipy(seed):
    one, other = Rotation.random(2, seed)
    q = transforms.from_matrix(one.as_matrix().tolist())
    assert transforms.to_matrix(transforms.product(q, other.as_quat())) == pytest.approx(
        (one * other).as_matrix()
    )
    assert transforms.to_rotation_vector(q) == pytest.approx(one.as_rotvec())


def test_odom_drives_a_circle_levels_itself_and_stands_still_across_a_gap():
    odom, up = DeadReckoning(), (0.0, 0.0, 1.0)
    odom.advance(0, (10, 0, 0), (0, 0, 0), (0.0, 0.03, 0.99955))
    poses = [
        odom.advance(k * SECOND // 50, (10, 0, 0), (0, 0, math.tau / 20), up)
        for k in range(1, 1001)
    ]
    assert math.hypot(*poses[499].xyz_m) == pytest.approx(200 / math.pi, abs=0.02)
    assert transforms.rotated(poses[-1].rotation, up) == pytest.approx(up, abs=1e-4)
    assert odom.advance(90 * SECOND, (10, 0, 0), (0, 0, 1), up).xyz_m == poses[-1].xyz_m


def test_map_to_odom_fits_another_nodes_odom_at_its_own_time():
    def in_map(second):
        return Transform(
            (10 * second, second, 0), transforms.from_rotation_vector((0, 0, 0.4 * second))
        )

    true, foreign = Transform((5, -3, 1), transforms.from_rotation_vector((0, 0, 2))), ForeignOdom()
    assert foreign.map_from_odom(0, in_map(0)) is None
    for second in 0.133, 9:  # the later one is still to come
        foreign.note(round(second * SECOND), true.inverse().then(in_map(second)))
    found = [foreign.map_from_odom(k * SECOND // 50, in_map(k / 50)) for k in range(1, 150)]
    assert cdr.flat(*found[20]) == pytest.approx(cdr.flat(*true))
    assert found[-1] is None


@given(damage, st.sampled_from([1, 2]))
def test_the_relay_reads_the_binary_pose_and_nothing_that_is_damaged(how, version):
    data, pose = binary.encode(make_pose(), version), make_pose()
    found = PoseDecoder(18).decode(data)
    assert found.unix_ns == LeapSeconds.from_table(pose.time_ns).to_unix_ns(pose.time_ns)
    assert found.ecef_from_vehicle == pytest.approx(pose.ecef_from_body, abs=1e-6)
    assert found.position_covariance == pytest.approx(pose.position_covariance, rel=1e-5)
    assert (other := damaged(data, how)[0]) == data or PoseDecoder(18).decode(other) is None


def test_the_relay_keeps_to_the_python_of_humble():
    for path in (ROOT / "drivers/ros2/pose_topics").glob("*.py"):
        assert ast.parse(path.read_text(), feature_version=(3, 10)).body


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("ros2: {map: {origin: [139.7, 35.6, 0]}}", "needs latitude and longitude"),
        ("ros2: {map: {square: 54SUE}}", "needs projection: mgrs"),
        ("ros2: {map: {projection: MGRS, square: 54SAE}}", "must be an MGRS square"),
        ("ros2: {peers: [10.0.0.2]}", "needs the interface"),
        ("ros2: {interface: eth0, peers: ['\"/><x']}", "IPv4 addresses or host names"),
        ("ros2: {odom_frame: /map}", "three names"),
        ("ros2: {namespace: my car}", "must be a ROS name"),
        ("imu: {source: ROS2}", "imu.topic must be a ROS name"),
    ],
)
def test_a_wrong_section_is_refused_with_its_cause(tmp_path, text, cause):
    (tmp_path / "a.yaml").write_text(text)
    with pytest.raises(InputError, match=cause):
        load_config(tmp_path / "a.yaml").topics()
