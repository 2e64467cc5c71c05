"""The `mounting` section: where each sensor is on the vehicle."""

import math

from pydantic import field_validator

from planefix.daemon.config.fields import Place, Section, Triple, key

_SHORTEST_M = 0.2  # of a baseline; a shorter one gives no useful heading


class ImuMount(Section):
    xyz: Place = key((0.4, 0, 0.7), "The IMU's centre of navigation in the vehicle frame, m")
    rpy_deg: Triple = key((0, 0, -90), "Turns the IMU's marked axes into the vehicle's")


class AntennaMount(Section):
    xyz: Place = key(
        (0.2, 0, 1.8), "The antenna's phase centre, or its reference point if modelled, m"
    )
    sigma_m: float = key(
        0.3, "How wrong that may be, on each axis, beside the IMU's xyz", gt=0, le=3
    )


class LidarMount(Section):
    xyz: Place = key((1.2, 0, 2.0), "The LiDAR's optical centre, m")
    rpy_deg: Triple = key((0, 0, 0), "Turns the LiDAR's axes (x at azimuth 0) into the vehicle's")


class BaselineMount(Section):
    xyz: Place | None = key(
        None, "From a heading receiver's first antenna to its second, m; unset, no heading is read"
    )
    sigma_deg: float = key(1.0, "How wrong its direction may be", gt=0, le=10)

    @field_validator("xyz")
    @classmethod
    def _has_an_azimuth(cls, xyz: Place | None) -> Place | None:
        if xyz and math.hypot(*xyz[:2]) < max(_SHORTEST_M, abs(xyz[2])):
            raise ValueError(
                f"must be at least {_SHORTEST_M} m long horizontally, and rise by less"
            )
        return xyz


class OutputMount(Section):
    xyz: Place | None = key(None, "The point that NMEA, MAVLink and poses report; else the antenna")


class Mounting(Section):
    imu: ImuMount = ImuMount()
    antenna: AntennaMount = AntennaMount()
    lidar: LidarMount = LidarMount()
    baseline: BaselineMount = BaselineMount()
    output: OutputMount = OutputMount()
    rear_axle_grips: bool = key(True, "False for a vehicle that skids or steers its rear wheels")
