"""One estimate to the messages of all the topics, by REP-103 and REP-105."""

import math
from typing import NamedTuple

import numpy as np

from . import cdr
from .cdr import Uncertain
from .map_frame import Array, MapFrame, MapSpec, enu_from_ecef, geodetic
from .odom import DeadReckoning, ForeignOdom
from .transforms import IDENTITY, Transform, Vector, cross, from_matrix, plus

Message = tuple[str, bytes]  # the topic's name, and CDR
TF, TF_STATIC, DIAGNOSTICS = "/tf", "/tf_static", "/diagnostics"
TF_KIND = "tf2_msgs/msg/TFMessage"
POINT_FRAME, IMU_FRAME = "planefix_point", "planefix_imu"
TRUSTED = "fixed", "converged"
_OWN_KINDS = {
    "fix": "sensor_msgs/msg/NavSatFix",
    "odometry": "nav_msgs/msg/Odometry",
    "pose": "geometry_msgs/msg/PoseWithCovarianceStamped",
    "twist": "geometry_msgs/msg/TwistWithCovarianceStamped",
    "imu": "sensor_msgs/msg/Imu",
}
_NO_FIX, _FIX, _GROUND_BASED_FIX = -1, 0, 2  # NavSatStatus
_UNKNOWN = 1e6  # the variance of an angle or a rate that nothing measures
_EYE = np.eye(3)
_NOT_GIVEN = Uncertain((0.0, 0.0, 0.0), np.diag([-1.0, 0.0, 0.0]))  # as Imu marks it


class Layout(NamedTuple):
    """Places are in the vehicle frame, which is `base_frame`."""

    point_xyz_m: Vector
    imu_xyz_m: Vector
    map: MapSpec
    namespace: str = "/planefix"
    map_frame: str = "map"
    odom_frame: str = "odom"
    base_frame: str = "base_link"
    map_to_odom: bool = True
    odom_to_base: bool = True
    static: bool = True
    coasting_limit_m: float = 2.0

    def kinds(self) -> dict[str, str]:
        """The type of each topic that is published."""
        kinds = {f"{self.namespace}/{name}": kind for name, kind in _OWN_KINDS.items()}
        kinds[DIAGNOSTICS] = "diagnostic_msgs/msg/DiagnosticArray"
        wanted = {TF: self.map_to_odom or self.odom_to_base, TF_STATIC: self.static}
        return kinds | {topic: TF_KIND for topic, on in wanted.items() if on}

    def static_transforms(self, unix_ns: int) -> list[Message]:
        places = {POINT_FRAME: self.point_xyz_m, IMU_FRAME: self.imu_xyz_m}
        links = [(self.base_frame, name, Transform(xyz_m)) for name, xyz_m in places.items()]
        return [(TF_STATIC, cdr.transforms(unix_ns, links))] * self.static


class Estimate(NamedTuple):
    """Of the reported point. The covariances are in ECEF, and the attitude's is of small turns."""

    unix_ns: int
    status: str
    error_bound_m: float
    position_ecef: Array
    velocity_ecef: Array
    ecef_from_vehicle: Array | None
    position_covariance: Array
    velocity_covariance: Array
    attitude_covariance: Array
    has_imu: bool  # else no heading is to be expected
    # Means since the last estimate, in the vehicle's axes. The rate is relative to the Earth.
    rate_rps: Uncertain | None = None
    force_mps2: Uncertain | None = None


def _skew(v: Vector) -> Array:
    return np.array([[0.0, -v[2], v[1]], [v[2], 0.0, -v[0]], [-v[1], v[0], 0.0]])


def _blocks(upper: Array, lower: Array) -> Array:
    covariance = np.zeros((6, 6))
    covariance[:3, :3], covariance[3:, 3:] = upper, lower
    return covariance


class Topics:
    """With no origin in the layout, `set_origin` or the first position gives one."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self._lever_m = layout, np.array(layout.point_xyz_m, float)
        self._names = {name: f"{layout.namespace}/{name}" for name in _OWN_KINDS}
        self.frame: MapFrame | None = None
        self._own_odom, self.foreign_odom = DeadReckoning(), ForeignOdom()
        self.lacks_odom = False  # another node's transform is needed, and none fits

    def set_origin(self, place: Vector) -> MapFrame:
        """Only the first counts."""
        self.frame = self.frame or MapFrame(self.layout.map, place)
        return self.frame

    def messages(self, estimate: Estimate) -> list[Message]:
        layout, names, unix_ns = self.layout, self._names, estimate.unix_ns
        if estimate.status == "none":
            nowhere = Uncertain((math.nan,) * 3, 0 * _EYE)
            return [(names["fix"], cdr.nav_sat_fix(unix_ns, POINT_FRAME, _NO_FIX, nowhere))]
        place = geodetic(estimate.position_ecef.tolist())
        frame, axes = self.set_origin(place), enu_from_ecef(place[0], place[1])
        fix = Uncertain(place, axes @ estimate.position_covariance @ axes.T)
        out = [(names["fix"], cdr.nav_sat_fix(unix_ns, POINT_FRAME, self._status(estimate), fix))]
        attitude, rate = estimate.ecef_from_vehicle, estimate.rate_rps
        if attitude is None:
            return out if estimate.has_imu else [*out, self._position_only(estimate, frame, axes)]
        pose, twist = self._pose(estimate, attitude, frame), self._twist(estimate, attitude)
        enu_from_vehicle = (axes @ attitude).tolist()
        turned = Uncertain(
            from_matrix(enu_from_vehicle), axes @ estimate.attitude_covariance @ axes.T
        )
        parts = turned, rate or _NOT_GIVEN, estimate.force_mps2 or _NOT_GIVEN
        parent, child = layout.map_frame, layout.base_frame
        out += [
            (names["odometry"], cdr.odometry(unix_ns, parent, child, pose, twist)),
            (names["pose"], cdr.stamped(unix_ns, parent, pose)),
            (names["twist"], cdr.stamped(unix_ns, child, twist)),
            (names["imu"], cdr.stamped(unix_ns, IMU_FRAME, *parts)),
        ]
        map_from_base = Transform(pose.values[:3], pose.values[3:])
        links = self._links(unix_ns, map_from_base, twist.values, enu_from_vehicle[2])
        return [*out, (TF, cdr.transforms(unix_ns, links))] if links else out

    def _status(self, estimate: Estimate) -> int:
        if estimate.status in TRUSTED:
            return _GROUND_BASED_FIX
        lost = (
            estimate.status == "coasting" and estimate.error_bound_m > self.layout.coasting_limit_m
        )
        return _NO_FIX if lost else _FIX

    def _pose(self, estimate: Estimate, attitude: Array, frame: MapFrame) -> Uncertain:
        """Of the vehicle's origin, p - C l. A turn da moves it by (C l) x da."""
        arm_ecef = attitude @ self._lever_m
        xyz_m, axes, scale = frame.locate(estimate.position_ecef - arm_ecef)
        jacobian = _blocks(axes, axes)
        jacobian[:3, 3:] = axes @ _skew(arm_ecef.tolist())
        jacobian[:2] *= scale
        covariance = _blocks(estimate.position_covariance, estimate.attitude_covariance)
        values = cdr.flat(xyz_m.tolist(), from_matrix((axes @ attitude).tolist()))
        return Uncertain(values, jacobian @ covariance @ jacobian.T)

    def _twist(self, estimate: Estimate, attitude: Array) -> Uncertain:
        """Of the vehicle's origin in its own axes, C' v - w x l."""
        rate_rps, rate_covariance = estimate.rate_rps or ((0.0, 0.0, 0.0), _UNKNOWN * _EYE)
        velocity = (estimate.velocity_ecef @ attitude).tolist()
        turning = _skew(velocity) @ attitude.T
        linear = attitude.T @ estimate.velocity_covariance @ attitude
        linear += turning @ estimate.attitude_covariance @ turning.T
        values = cdr.flat(plus(velocity, cross(rate_rps, self.layout.point_xyz_m), -1.0), rate_rps)
        return Uncertain(values, _blocks(linear, rate_covariance))

    def _position_only(self, estimate: Estimate, frame: MapFrame, enu: Array) -> Message:
        """With no attitude, the vehicle is taken to be level and to have the map's axes."""
        x, y, z = self.layout.point_xyz_m
        xyz_m, axes, _ = frame.locate(estimate.position_ecef - z * enu[2])
        spread = axes @ estimate.position_covariance @ axes.T + np.diag([1, 1, 0]) * (x * x + y * y)
        pose = Uncertain(cdr.flat(xyz_m.tolist(), IDENTITY), _blocks(spread, _UNKNOWN * _EYE))
        twist = Uncertain(
            cdr.flat((axes @ estimate.velocity_ecef).tolist(), (0.0, 0.0, 0.0)),
            _blocks(axes @ estimate.velocity_covariance @ axes.T, _UNKNOWN * _EYE),
        )
        frames = self.layout.map_frame, self.layout.base_frame
        return self._names["odometry"], cdr.odometry(estimate.unix_ns, *frames, pose, twist)

    def _links(
        self, unix_ns: int, map_from_base: Transform, twist: Vector, up: Vector
    ) -> list[tuple[str, str, Transform]]:
        layout, links = self.layout, []
        map_from_odom: Transform | None = None
        if layout.odom_to_base:
            odom_from_base = self._own_odom.advance(unix_ns, twist[:3], twist[3:], up)
            links.append((layout.odom_frame, layout.base_frame, odom_from_base))
            map_from_odom = map_from_base.then(odom_from_base.inverse())
        elif layout.map_to_odom:
            map_from_odom = self.foreign_odom.map_from_odom(unix_ns, map_from_base)
            self.lacks_odom = map_from_odom is None
        if layout.map_to_odom and map_from_odom:
            links.append((layout.map_frame, layout.odom_frame, map_from_odom))
        return links
