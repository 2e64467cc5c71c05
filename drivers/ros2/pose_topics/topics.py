"""One estimate to the messages of all the topics, by REP-103 and REP-105."""

import math
from typing import NamedTuple

from . import cdr
from .cdr import Uncertain
from .map_frame import MapFrame, MapSpec, enu_from_ecef, geodetic
from .matrices import (
    ZERO,
    Matrix,
    applied,
    diagonal,
    joint,
    propagated,
    row_major,
    skew,
    summed,
    times_transposed,
    transposed,
)
from .odom import DeadReckoning, ForeignOdom
from .transforms import IDENTITY, Transform, Vector, cross, from_matrix, plus, scaled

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
_NO_FIX = -1  # NavSatStatus
_FIX = 0  # likewise
_GROUND_BASED_FIX = 2  # likewise
_UNKNOWN = diagonal(1e6, 1e6, 1e6)  # the covariance of angles or rates that nothing measures
_NOT_GIVEN = Uncertain((0.0, 0.0, 0.0), row_major(diagonal(-1.0, 0.0, 0.0)))  # as Imu marks it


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
    position_ecef: Vector
    velocity_ecef: Vector
    ecef_from_vehicle: Matrix | None
    position_covariance: Matrix
    velocity_covariance: Matrix
    attitude_covariance: Matrix
    has_imu: bool  # else no heading is to be expected
    # Means since the last estimate, in the vehicle's axes. The rate is relative to the Earth.
    rate_rps: Uncertain | None = None
    force_mps2: Uncertain | None = None


class Topics:
    """With no origin in the layout, `set_origin` or the first position gives one."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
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
            nowhere = Uncertain((math.nan,) * 3, row_major(ZERO))
            return [(names["fix"], cdr.nav_sat_fix(unix_ns, POINT_FRAME, _NO_FIX, nowhere))]
        place = geodetic(estimate.position_ecef)
        frame, axes = self.set_origin(place), enu_from_ecef(place[0], place[1])
        fix = Uncertain(place, row_major(propagated(axes, estimate.position_covariance)))
        out = [(names["fix"], cdr.nav_sat_fix(unix_ns, POINT_FRAME, self._status(estimate), fix))]
        attitude, rate = estimate.ecef_from_vehicle, estimate.rate_rps
        if attitude is None:
            return out if estimate.has_imu else [*out, self._position_only(estimate, frame, axes)]
        vehicle_from_ecef = transposed(attitude)
        pose, twist = (
            self._pose(estimate, attitude, frame),
            self._twist(estimate, vehicle_from_ecef),
        )
        enu_from_vehicle = times_transposed(axes, vehicle_from_ecef)
        turning = propagated(axes, estimate.attitude_covariance)
        turned = Uncertain(from_matrix(enu_from_vehicle), row_major(turning))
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

    def _pose(self, estimate: Estimate, attitude: Matrix, frame: MapFrame) -> Uncertain:
        """Of the vehicle's origin, p - C l. A turn da moves it by (C l) x da."""
        arm_ecef = applied(attitude, self.layout.point_xyz_m)
        xyz_m, axes, scale = frame.locate(plus(estimate.position_ecef, arm_ecef, -1.0))
        stretched = scaled(axes[0], scale), scaled(axes[1], scale), axes[2]
        arm, turning = skew(applied(axes, arm_ecef)), propagated(axes, estimate.attitude_covariance)
        across = times_transposed(arm, turning)
        spread = propagated(stretched, estimate.position_covariance)
        return Uncertain(
            cdr.flat(xyz_m, from_matrix(times_transposed(axes, transposed(attitude)))),
            joint(summed(spread, times_transposed(across, arm)), turning, across),
        )

    def _twist(self, estimate: Estimate, vehicle_from_ecef: Matrix) -> Uncertain:
        """Of the vehicle's origin in its own axes, C' v - w x l."""
        rate_rps, flat = estimate.rate_rps or ((0.0, 0.0, 0.0), row_major(_UNKNOWN))
        velocity = applied(vehicle_from_ecef, estimate.velocity_ecef)
        by_turning = propagated(skew(estimate.velocity_ecef), estimate.attitude_covariance)
        linear = propagated(vehicle_from_ecef, summed(estimate.velocity_covariance, by_turning))
        values = cdr.flat(plus(velocity, cross(rate_rps, self.layout.point_xyz_m), -1.0), rate_rps)
        return Uncertain(values, joint(linear, (flat[:3], flat[3:6], flat[6:])))

    def _position_only(self, estimate: Estimate, frame: MapFrame, enu: Matrix) -> Message:
        """With no attitude, the vehicle is taken to be level and to have the map's axes."""
        x, y, z = self.layout.point_xyz_m
        xyz_m, axes, _ = frame.locate(plus(estimate.position_ecef, enu[2], -z))
        lever = diagonal(x * x + y * y, x * x + y * y, 0.0)
        spread = summed(propagated(axes, estimate.position_covariance), lever)
        pose = Uncertain(cdr.flat(xyz_m, IDENTITY), joint(spread, _UNKNOWN))
        twist = Uncertain(
            cdr.flat(applied(axes, estimate.velocity_ecef), (0.0, 0.0, 0.0)),
            joint(propagated(axes, estimate.velocity_covariance), _UNKNOWN),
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
