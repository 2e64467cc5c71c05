"""The sections that describe each sensor and its connection."""

from dataclasses import fields, replace
from ipaddress import IPv4Address
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import (
    Field,
    SecretStr,
    field_validator,
    model_validator,
)

from planefix.daemon.config.fields import (
    LOWER,
    AngleCorrections,
    BaseLink,
    Baud,
    Clock,
    Column,
    Columns,
    ImuSource,
    Link,
    Names,
    Offset,
    Port,
    Positive,
    RangeCorrections,
    Section,
    key,
)
from planefix.drivers.containers.table import Layout
from planefix.drivers.imus.grades import DEFAULT_GRADE, IMU_GRADES
from planefix.drivers.registry import LIDARS
from planefix.drivers.wheels.can import Choice
from planefix.fusion.settings import ImuNoise


class Table(Section):
    time: Column = key("time", "Column of the time, by name or by number from 1")
    time_scale: Annotated[Literal["gps_tow", "gps", "unix"], LOWER] = key(
        "gps_tow", "Counted from the GPS week's start, from 1980, or in UTC from 1970"
    )
    time_unit: Annotated[Literal["s", "ms", "us", "ns"], LOWER] = key("s", "Unit of the time")


class WheelCsv(Table):
    speed: Column = key("speed", "Column of the speed")


class ImuCsv(Table):
    accel: Columns = key(("ax", "ay", "az"), "Columns of the specific force")
    gyro: Columns = key(("gx", "gy", "gz"), "Columns of the angular rate")
    time_offset_s: float = key(0, "Added to every time")
    accel_unit: Annotated[Literal["m/s2", "g", "m/s"], LOWER] = key(
        "m/s2", "Also of a bag or a topic; m/s is an increment"
    )
    gyro_unit: Annotated[Literal["rad/s", "deg/s", "rad", "deg"], LOWER] = key(
        "rad/s", "Also of a bag or a topic; rad and deg are increments"
    )


class Marks(Section):
    edge: Annotated[Literal["falling", "rising"], LOWER] = key(
        "falling", "Of a u-blox's event input; a hot shoe's falls"
    )
    delay_s: float = key(0, "From each mark to its exposure", ge=-10, le=10)
    csv: Table = Table()


class Imu(Section):
    source: ImuSource = key(
        "rover", "`rover`, `lidar`, `ros2`, or lines of text from a device, tcp:// or udp://"
    )
    baud: Baud = key(115_200, "Of a serial device")
    clock: Clock = key(
        "auto", "For a topic or lines of text, as `lidar.clock`; lines with no time go by arrival"
    )
    grade: Annotated[Literal["span-cpt", "tactical", "consumer"], LOWER] = key(
        DEFAULT_GRADE,
        "Supplies each of the following figures that is not set. With a `source` of its own, the default is `consumer`",
    )
    accel_noise_ug_rthz: Positive | None = key(None, "Accelerometer noise, ug per root Hz")
    gyro_noise_deg_rth: Positive | None = key(None, "Angle random walk, degrees per root hour")
    accel_bias_mg: Positive | None = key(None, "Accelerometer bias at turn-on")
    gyro_bias_deg_h: Positive | None = key(None, "Gyro bias at turn-on")
    accel_instability_mg: Positive | None = key(None, "Accelerometer bias change in a run")
    gyro_instability_deg_h: Positive | None = key(None, "Gyro bias change in a run")
    scale_ppm: Positive | None = key(None, "Scale factor error")
    delay_ms: Positive | None = key(None, "Uncertainty of the time stamps")
    vibration_share: float | None = key(
        None, "Of the gyro's vibration that turns into noise", ge=0, le=10
    )
    novatel_type: int = key(16, "The receiver's number for its IMU, for logs that do not name it")
    topic: str | None = key(None, "The Imu topic: live, or of a bag that has several")
    time_offset_s: Offset = key(0, "Added to the time of every sample")
    csv: ImuCsv = ImuCsv()

    @model_validator(mode="before")
    @classmethod
    def _assume_a_cheap_unit(cls, given: Any) -> Any:
        """Only the rover's can be a SPAN-CPT's, and too good a grade makes the bound too small."""
        if isinstance(given, dict) and str(given.get("source", "rover")).strip().lower() != "rover":
            return {"grade": "consumer"} | given
        return given

    def layout(self) -> Layout:
        csv = self.csv
        return Layout(
            columns=(csv.time, *csv.accel, *csv.gyro),
            units=(csv.time_unit, csv.accel_unit, csv.gyro_unit),
            time_scale=csv.time_scale,
            time_offset_s=csv.time_offset_s + self.time_offset_s,
        )

    def noise(self) -> ImuNoise:
        given = {
            f.name: value for f in fields(ImuNoise) if (value := getattr(self, f.name)) is not None
        }
        return replace(IMU_GRADES[self.grade], **given)


class Rover(Section):
    port: Link = key("/dev/ttyUSB0", "A serial device, or tcp://host:port")
    baud: Baud = key(460_800, "Of the serial device")
    rtcm_port: Link | None = key(None, "A second port on which the rover sends RTCM 3")
    rtcm_baud: Baud = key(115_200, "Of that port")
    send_commands: bool = key(True, "Request the logs at start and after silence")
    rate_hz: float = key(5, "Range logs a second to request", ge=0.05, le=20)


class Heading(Section):
    port: Link | None = key(None, "A device or tcp://host:port; else it is in the rover's stream")
    baud: Baud = key(115_200, "Of that device")
    sigma_deg: float = key(0.4, "Of a heading that states none, as in NMEA", ge=0.01, le=10)


class BaseSource(Section):
    url: BaseLink = key(
        "tcp://127.0.0.1:2101", "ntrip[s]://user@host:port/MOUNT, tcp://, or a device"
    )
    baud: Baud = key(115_200, "Of a serial radio")
    password: SecretStr | None = Field(
        default=None, description="The caster's password, as typed", exclude=True
    )
    password_file: Path | None = key(None, "A file that holds it instead")
    ntrip_version: int = key(2, "Version to ask for; either kind of reply is taken", ge=1, le=2)
    send_gga: bool = key(True, "Tell the caster where the vehicle is, as network mounts require")
    ca_file: Path | None = key(None, "Certificates to trust for ntrips, in place of the system's")
    timeout_s: float = key(30, "Reconnect after this long without a valid RTCM frame", ge=1, le=600)
    retry_s: float = key(
        10, "First wait after a caster turns us away; doubles up to 30 times", ge=0.1, le=600
    )


class Base(BaseSource):
    backup: BaseSource | None = None


class Lidar(Section):
    source: Annotated[Literal["udp", "ros2"], LOWER] = key("udp", "Its own packets, or `topic`")
    listen: IPv4Address = key("127.0.0.1", "This computer's address on the LiDAR's network")
    msop_port: Port = key(6699, "UDP port of the points; other makers use 2368 or 7502")
    difop_port: Port = key(7788, "UDP port of its status or IMU; other makers use 8308 or 7503")
    share_ports: bool = key(False, "Let another program listen too, to a LiDAR that broadcasts")
    calibration_file: Path | None = key(None, "An Ouster's JSON, or a Hesai's table of angles")
    sender: IPv4Address | None = key(None, "The LiDAR's address; else the first one heard")
    range_unit_m: float | None = key(
        None, "0.005 or 0.01; else from the firmware", ge=0.001, le=0.02
    )
    angles_deg: tuple[float, ...] | None = key(
        None, "The beams' elevations, from the unit's angle.csv; else from its packets"
    )
    range_corrections_m: RangeCorrections | None = key(
        None, "Added to each laser's ranges, lowest first; `calibrate` prints these"
    )
    elevation_corrections_deg: AngleCorrections | None = key(None, "Likewise, to their elevations")
    topic: str | None = key(
        None, "The PointCloud2 topic, live; in a bag, one of several of clouds or packets"
    )
    cloud_frame: Annotated[Literal["message", "sensor"] | None, LOWER] = key(
        None,
        "`sensor` turns `os_lidar` clouds into the Ouster's sensor frame; `message` does not",
    )
    time_offset_s: Offset = key(0, "Added to the LiDAR's time stamps")
    clock: Clock = key(
        "auto", "`arrival` sets its clock by arrival times; `auto` does unless it is locked"
    )
    check_clock: bool = key(True, "Compare its stamps with arrival times; false believes them")

    @field_validator("angles_deg")
    @classmethod
    def _near_nominal(cls, angles: tuple[float, ...] | None) -> tuple[float, ...] | None:
        tables = [kind.nominal_deg for kind in LIDARS if kind.nominal_deg]
        if angles is None or any(
            len(t) == len(angles) and np.allclose(angles, t, atol=1) for t in tables
        ):
            return angles
        nearest = min(tables, key=lambda table: abs(len(table) - len(angles)))
        about = ", ".join(f"{angle:g}" for angle in nearest)
        raise ValueError(f"needs {len(nearest)} angles in wire order: about {about}")


class Wheels(Section):
    source: Annotated[Literal["can", "ros2"], LOWER] = key("can", "A CAN bus, or `topic`")
    interface: str = key("socketcan", "python-can's name for the adapter", max_length=40)
    channel: str = key(
        "can0", "The bus, also in a log of several, or the adapter's device", max_length=200
    )
    bitrate: int = key(500_000, "For an adapter other than socketcan", ge=10_000, le=1_000_000)
    listen_only: bool = key(
        True, "False lets an adapter acknowledge frames, if it cannot listen only"
    )
    dbc_file: Path | None = key(None, "Describes the frames; with none, OBD-II answers are read")
    signals: Names = key(
        (), "Speeds to average, of one message; else the DBC's two rear wheels", max_length=4
    )
    unit: Annotated[Literal["m/s", "km/h", "mph"] | None, LOWER] = key(
        None, "Else the DBC's, and m/s for a table, a bag or a topic"
    )
    topic: str | None = key(None, "The Twist or Odometry topic: live, or of a bag that has several")
    time_offset_s: Offset = key(0, "Added to the time of every sample")
    csv: WheelCsv = WheelCsv()

    def layout(self) -> Layout:
        csv, units = self.csv, (self.csv.time_unit, self.unit or "m/s")
        return Layout((csv.time, csv.speed), units, csv.time_scale, self.time_offset_s)

    def choice(self) -> Choice:
        return Choice(self.signals, self.unit)
