"""The `ros2` section."""

import os
import re
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from planefix.daemon.config.fields import LOWER, Names, Positive, Section, Triple, key
from planefix.drivers.common.errors import InputError
from planefix.drivers.ros2.pose_topics.map_frame import MapSpec, parse_square

MAX_DOMAIN = 232  # higher ones have no UDP ports
_PATH = re.compile(r"(/[A-Za-z_]\w*)+", re.ASCII)


def topic_name(text: str) -> str:
    """With one leading slash. Raises ValueError."""
    name = "/" + text.strip().strip("/")
    if len(name) > 200 or not _PATH.fullmatch(name):
        raise ValueError("must be a ROS name, of letters, digits, _ and /")
    return name


def _frame(text: Any) -> Any:
    return text.strip().strip("/") if isinstance(text, str) else text


Frame = Annotated[str, BeforeValidator(_frame), Field(min_length=1, max_length=100)]


class Map(Section):
    projection: Annotated[Literal["tangent", "utm", "mgrs"], LOWER] = key(
        "tangent", "A plane that touches the ellipsoid at the origin, or a grid"
    )
    origin: Triple | None = key(
        None,
        "Latitude, longitude and ellipsoidal height; else the first position, kept in the state",
    )
    zone: int | None = key(None, "Of UTM; else the origin's", ge=1, le=60)
    square: str | None = key(None, "Of MGRS, such as 54SUE; else the origin's")

    @field_validator("origin")
    @classmethod
    def _on_the_earth(cls, origin: Triple | None) -> Triple | None:
        if origin and not (abs(origin[0]) <= 90 and abs(origin[1]) <= 180 and abs(origin[2]) < 1e4):
            raise ValueError("needs latitude and longitude in degrees, then the height in metres")
        return origin

    @field_validator("square")
    @classmethod
    def _is_a_square(cls, name: str | None) -> str | None:
        return name if name is None or parse_square(name) else None

    @model_validator(mode="after")
    def _fits_the_projection(self) -> "Map":
        for name, projection in (("zone", "utm"), ("square", "mgrs")):
            if getattr(self, name) and self.projection != projection:
                raise ValueError(f"{name} needs projection: {projection}")
        return self

    def spec(self) -> MapSpec:
        return MapSpec(self.projection, self.origin, self.zone, self.square)


class Tf(Section):
    map_to_odom: bool = key(True, "Publish this transform")
    odom_to_base: bool = key(True, "False if another node owns it; `map_to_odom` then fits that")
    static: bool = key(True, "Publish where the frames of the fix and the Imu are")


class Ros2(Section):
    domain_id: int | None = key(None, "Else ROS_DOMAIN_ID, or 0", ge=0, le=MAX_DOMAIN)
    interface: str = key(
        "lo",
        "The network interface of DDS; any but `lo` reaches other computers",
        pattern=r"^[\w.:-]{1,15}$",
    )
    peers: Names = key(
        (), "Addresses of other computers, where multicast does not work", max_length=32
    )
    namespace: Annotated[str, AfterValidator(topic_name)] = key("/planefix", "Of the topics")
    rate_hz: float = key(50, "At most the IMU's rate", ge=1, le=1000)
    coasting_limit_m: Positive = key(2, "Past this error bound, NavSatFix calls coasting no fix")
    map_frame: Frame = key("map", "The name of the world's frame")
    odom_frame: Frame = key("odom", "The name of the frame that never jumps")
    base_frame: Frame = key("base_link", "The name of the vehicle frame")
    map: Map = Map()
    tf: Tf = Tf()

    @field_validator("peers")
    @classmethod
    def _are_hosts(cls, peers: tuple[str, ...]) -> tuple[str, ...]:
        if not all(re.fullmatch(r"[\w.-]{1,253}", peer, re.ASCII) for peer in peers):
            raise ValueError("must be IPv4 addresses or host names")
        return peers

    @model_validator(mode="after")
    def _is_consistent(self) -> "Ros2":
        if len({self.map_frame, self.odom_frame, self.base_frame}) < 3:
            raise ValueError("the three frames need three names")
        if self.peers and self.interface == "lo":
            raise ValueError("peers needs the interface that reaches them")
        return self

    def domain(self) -> int:
        text = os.environ.get("ROS_DOMAIN_ID", "").strip() or "0"
        if self.domain_id is None and not (text.isdecimal() and int(text) <= MAX_DOMAIN):
            raise InputError(f"ROS_DOMAIN_ID must be a number from 0 to {MAX_DOMAIN}")
        return int(text) if self.domain_id is None else self.domain_id
