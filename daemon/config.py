"""Every setting, with its default. docs/config.md is generated from the descriptions here."""

import datetime
import math
from dataclasses import fields, replace
from ipaddress import IPv4Address
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    SecretStr,
    field_validator,
    model_validator,
)

from drivers.antex import read_antex
from drivers.capture.events import Topic
from drivers.decoder import Options
from drivers.errors import InputError, printable
from drivers.imu_grades import DEFAULT_GRADE, IMU_GRADES
from drivers.output.nmea import DEFAULT_SENTENCES, SENTENCES, NmeaOptions
from drivers.registry import LIDARS
from drivers.table import Layout
from drivers.transport.address import Address, parse_address
from drivers.wheels.can import Choice
from fusion import gpstime
from fusion.arrays import Array
from fusion.frames import from_rpy
from fusion.gnss.antennas import Antennas, is_real
from fusion.settings import LASER_GROUPS, ImuNoise, Mode, Settings

CONFIG_VERSION = 1


def _address(*schemes: str) -> PlainValidator:
    return PlainValidator(lambda text: parse_address(str(text), schemes))


def _imu_source(value: Any) -> Address:
    if (name := str(value).strip().lower()) in ("rover", "lidar"):
        return Address(name)
    try:
        return parse_address(str(value), ("serial", "tcp", "udp"))
    except ValueError as error:
        raise ValueError(str(error).replace("one of", "one of rover, lidar,")) from None


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _three(value: Any) -> Any:
    if not isinstance(value, list | tuple) or len(value) != 3:
        raise ValueError("needs three values in brackets, with a point as the decimal mark")
    return value


def _column(value: Any) -> Any:
    return int(value) if isinstance(value, str) and value.isdecimal() else value


_LOWER = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
_AS_TEXT = PlainSerializer(str)
Metres = Annotated[float, Field(ge=-50, le=50)]
Place = Annotated[tuple[Metres, Metres, Metres], BeforeValidator(_three)]
Triple = Annotated[tuple[float, float, float], BeforeValidator(_three)]
Positive = Annotated[float, Field(gt=0, le=1e6)]
Offset = Annotated[float, Field(ge=-4e9, le=4e9)]  # a clock that counts from start-up needs 2e9
Port = Annotated[int, Field(ge=1, le=65535)]
Baud = Annotated[int, Field(ge=1200, le=4_000_000)]
Column = Annotated[Annotated[int, Field(ge=1)] | str, BeforeValidator(_column)]
Columns = Annotated[tuple[Column, Column, Column], BeforeValidator(_three)]
Link = Annotated[Address, _address("serial", "tcp"), _AS_TEXT]
BaseLink = Annotated[Address, _address("ntrip", "ntrips", "tcp", "serial"), _AS_TEXT]
ImuSource = Annotated[Address, PlainValidator(_imu_source), _AS_TEXT]
Clock = Annotated[Literal["auto", "sensor", "arrival"], _LOWER]
Destination = Annotated[Address, _address("serial", "udp", "tcp-listen", "file"), _AS_TEXT]


_EACH_LASER = Field(min_length=LASER_GROUPS, max_length=LASER_GROUPS)
RangeCorrections = Annotated[tuple[Annotated[float, Field(ge=-0.2, le=0.2)], ...], _EACH_LASER]
AngleCorrections = Annotated[tuple[Annotated[float, Field(ge=-1, le=1)], ...], _EACH_LASER]


def key(default: Any, description: str, **limits: Any) -> Any:
    return Field(default, description=description, **limits)


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, validate_default=True
    )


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


class OutputMount(Section):
    xyz: Place | None = key(None, "The point that NMEA, MAVLink and poses report; else the antenna")


class Mounting(Section):
    imu: ImuMount = ImuMount()
    antenna: AntennaMount = AntennaMount()
    lidar: LidarMount = LidarMount()
    output: OutputMount = OutputMount()
    rear_axle_grips: bool = key(True, "False for a vehicle that skids or steers its rear wheels")


class Table(Section):
    time: Column = key("time", "Column of the time, by name or by number from 1")
    time_scale: Annotated[Literal["gps_tow", "gps", "unix"], _LOWER] = key(
        "gps_tow", "Counted from the GPS week's start, from 1980, or in UTC from 1970"
    )
    time_unit: Annotated[Literal["s", "ms", "us", "ns"], _LOWER] = key("s", "Unit of the time")


class WheelCsv(Table):
    speed: Column = key("speed", "Column of the speed")


class ImuCsv(Table):
    accel: Columns = key(("ax", "ay", "az"), "Columns of the specific force")
    gyro: Columns = key(("gx", "gy", "gz"), "Columns of the angular rate")
    time_offset_s: float = key(0, "Added to every time")
    accel_unit: Annotated[Literal["m/s2", "g", "m/s"], _LOWER] = key("m/s2", "m/s is an increment")
    gyro_unit: Annotated[Literal["rad/s", "deg/s", "rad", "deg"], _LOWER] = key(
        "rad/s", "rad and deg are increments"
    )


class Imu(Section):
    source: ImuSource = key(
        "rover", "`rover`, `lidar`, or lines of text from a device, tcp:// or udp://"
    )
    baud: Baud = key(115_200, "Of a serial device")
    clock: Clock = key(
        "auto", "For lines of text, as `lidar.clock`; lines with no time go by arrival"
    )
    grade: Annotated[Literal["span-cpt", "tactical", "consumer"], _LOWER] = key(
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
    topic: str | None = key(None, "Of a bag that has several Imu topics")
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


class Gnss(Section):
    code_sigma_m: float = key(0.3, "The rover's code noise to start from", gt=0, le=30)
    phase_sigma_m: float = key(0.003, "The rover's carrier noise to start from", gt=0, le=0.1)
    elevation_mask_deg: float = key(10, "Lower satellites are ignored", ge=0, le=60)
    systems: str = key(
        "GECJR", "Any of G (GPS), E (Galileo), C (BDS), J (QZSS), R (GLONASS)", pattern="^[GECJR]+$"
    )
    max_base_age_s: float = key(30, "Older corrections are not used", gt=0, le=120)
    base_ecef: Triple | None = key(None, "The base antenna, in place of what the base says, m")
    antex_file: Path | None = key(
        None, "Antenna models; positions are then of the reference points"
    )
    base_antenna: str | None = key(
        None, "Its name and radome in that file; else what the base says", max_length=40
    )
    rover_antenna: str | None = key(None, "The same for the rover", max_length=40)
    check_base: bool = key(True, "False believes the base's position against all evidence")
    date: datetime.date | None = key(None, "A day within three of the data, for RTCM with no week")


class Fusion(Section):
    mode: Annotated[Mode, _LOWER] = key(Mode.RLI_AP, "Which parts of the method run")
    particles: int = key(5000, "Size of the particle filter", ge=1000, le=200_000)
    seed: int = key(0, "Seeds the particles and RANSAC", ge=0, lt=2**32)
    delay_s: float = key(0.2, "Wait for late data; grows by itself to 0.8 s", ge=0.05, le=0.8)


class Rover(Section):
    port: Link = key("/dev/ttyUSB0", "A serial device, or tcp://host:port")
    baud: Baud = key(460_800, "Of the serial device")
    rtcm_port: Link | None = key(None, "A second port on which the rover sends RTCM 3")
    rtcm_baud: Baud = key(115_200, "Of that port")
    send_commands: bool = key(True, "Request the logs at start and after silence")
    rate_hz: float = key(5, "Range logs a second to request", ge=0.05, le=20)


class Base(Section):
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
    timeout_s: float = key(30, "Reconnect after this long without a sound RTCM frame", ge=1, le=600)
    retry_s: float = key(
        10, "First wait before reconnecting; doubles up to 30 times", ge=0.1, le=600
    )


class Lidar(Section):
    listen: IPv4Address = key("127.0.0.1", "This computer's address on the LiDAR's network")
    msop_port: Port = key(6699, "UDP port of the points; other makers use 2368 or 7502")
    difop_port: Port = key(7788, "UDP port of its status or IMU; other makers use 8308 or 7503")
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
    topic: str | None = key(None, "Of a bag that has several topics of clouds or packets")
    time_offset_s: Offset = key(0, "Added to the LiDAR's time stamps")
    clock: Clock = key(
        "auto", "`arrival` ties its stamps to arrival times; `auto` does unless it is locked"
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
    interface: str = key("socketcan", "python-can's name for the adapter", max_length=40)
    channel: str = key("can0", "The bus, or the adapter's device", max_length=200)
    bitrate: int = key(500_000, "For an adapter other than socketcan", ge=10_000, le=1_000_000)
    dbc_file: Path | None = key(None, "Describes the frames; with none, OBD-II answers are read")
    signals: Annotated[tuple[str, ...], BeforeValidator(_listed)] = key(
        (), "Speeds to average, of one message; else the DBC's two rear wheels", max_length=4
    )
    unit: Annotated[Literal["m/s", "km/h", "mph"] | None, _LOWER] = key(
        None, "Else the DBC's, and m/s for a table"
    )
    topic: str | None = key(None, "Of a bag that has several Twist or Odometry topics")
    time_offset_s: Offset = key(0, "Added to the time of every sample")
    csv: WheelCsv = WheelCsv()

    def layout(self) -> Layout:
        csv, units = self.csv, (self.csv.time_unit, self.unit or "m/s")
        return Layout((csv.time, csv.speed), units, csv.time_scale, self.time_offset_s)

    def choice(self) -> Choice:
        return Choice(self.signals, self.unit)


class Output(Section):
    format: Annotated[Literal["nmea", "pose", "mavlink"], _LOWER] = key("nmea", "What is sent")
    to: Destination = key(
        "tcp-listen://127.0.0.1:10110",
        "A device, udp://host:port, tcp-listen://host:port or file:PATH",
    )
    rate_hz: float | None = key(None, "Else 10, and for poses each IMU sample", ge=0.1, le=1000)
    baud: Baud = key(115_200, "Of a serial device")
    max_clients: int = key(8, "Of a TCP listener", ge=1, le=256)
    sentences: tuple[str, ...] = key(DEFAULT_SENTENCES, f"Any of {', '.join(SENTENCES)}")
    talker: str = key("GP", "NMEA talker", pattern="^[A-Z]{2}$")
    coasting_quality: int = key(6, "GGA quality without satellites: 0, 1, 2, 5 or 6")
    coasting_limit_m: Positive = key(2, "Past this error bound, coasting is sent as no fix")
    delay_s: float = key(
        0, "Hold each message back, for an autopilot that assumes a lag", ge=0, le=1
    )
    gps_id: int = key(0, "MAVLink's instance: 1 for ArduPilot's second GPS", ge=0, le=255)

    @field_validator("sentences")
    @classmethod
    def _known_sentences(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        names = tuple(name.upper() for name in names)
        if not names or not set(names) <= set(SENTENCES):
            raise ValueError(f"must be some of {', '.join(SENTENCES)}")
        return names

    @field_validator("coasting_quality")
    @classmethod
    def _never_fixed(cls, quality: int) -> int:
        if quality not in (0, 1, 2, 5, 6):
            raise ValueError("must be 0, 1, 2, 5 or 6")
        return quality

    def options(self) -> NmeaOptions:
        return NmeaOptions(
            self.sentences, self.talker, self.coasting_quality, self.coasting_limit_m, self.gps_id
        )


class Capture(Section):
    file_mb: Positive = key(500, "Start a new file at this size")
    file_minutes: Positive = key(10, "Start a new file after this time")
    quota_mb: Positive = key(20_000, "For all the capture files in the folder")
    delete_old: bool = key(False, "At the quota, delete the oldest files instead of stopping")


class StatusServer(Section):
    enabled: bool = key(True, "Serve the status page, /metrics and /healthz")
    listen: IPv4Address = key(
        "127.0.0.1", "Address to serve on; the page shows the vehicle's position"
    )
    port: Port = key(8750, "TCP port")


class Config(Section):
    version: int = key(CONFIG_VERSION, "Of this file's format", ge=1, le=CONFIG_VERSION)
    geoid_file: Path | None = key(
        None, "A GTX grid for sea-level heights; else the receiver's value"
    )
    mounting: Mounting = Mounting()
    imu: Imu = Imu()
    gnss: Gnss = Gnss()
    fusion: Fusion = Fusion()
    rover: Rover | None = None
    base: Base | None = None
    lidar: Lidar | None = None
    wheels: Wheels | None = None
    outputs: tuple[Output, ...] = Field(default=(), max_length=16)
    capture: Capture = Capture()
    status: StatusServer = StatusServer()

    def with_mode(self, mode: Mode | None) -> "Config":
        return self.model_copy(
            update={"fusion": self.fusion.model_copy(update={"mode": mode or self.fusion.mode})}
        )

    def output_for(self, kind: str) -> Output:
        """The first output of this format. Captures keep it, and files from `replay` follow it."""
        return next(
            (o for o in self.outputs if o.format == kind), Output.model_validate({"format": kind})
        )

    def receiver_options(self) -> Options:
        return Options(imu_type=self.imu.novatel_type, time_offset_s=self.imu.time_offset_s)

    def lidar_options(self) -> Options:
        lidar = self.lidar or Lidar()
        return Options(
            sender=lidar.sender.packed if lidar.sender else None,
            status_port=lidar.difop_port,
            range_unit_m=lidar.range_unit_m,
            elevations_deg=lidar.angles_deg,
            time_offset_s=lidar.time_offset_s,
            check_clock=lidar.check_clock,
            clock=lidar.clock,
            # Its IMU shares its clock, but not the few milliseconds by which its scans are late.
            imu_offset_s=self.imu.time_offset_s
            - lidar.time_offset_s * (abs(lidar.time_offset_s) < 1),
            with_imu=self.imu.source.scheme == "lidar",
        )

    def public(self) -> dict[str, Any]:
        """All values, without secrets."""
        return self.model_dump(mode="json", exclude_none=True)

    @property
    def date_ns(self) -> int | None:
        date = self.gnss.date
        if date is None:
            return None
        return gpstime.from_calendar(datetime.datetime.combine(date, datetime.time(12)))

    @property
    def output_xyz_m(self) -> Array:
        return np.array(self.mounting.output.xyz or self.mounting.antenna.xyz)

    def files(self) -> list[Path]:
        """Those that it names, and that are read."""
        base = self.base or Base()
        named = self.geoid_file, self.gnss.antex_file, base.password_file, base.ca_file
        return [path for path in (*named, *self.sensor_files().values()) if path]

    def sensor_files(self) -> dict[Topic, Path]:
        """Those that decoders need, by the topic that carries each in a capture."""
        named = {
            Topic.LIDAR_CONTEXT: self.lidar and self.lidar.calibration_file,
            Topic.WHEELS_CONTEXT: self.wheels and self.wheels.dbc_file,
        }
        return {topic: path for topic, path in named.items() if isinstance(path, Path)}

    def without_antennas(self) -> "Config":
        unset = dict.fromkeys(["antex_file", "base_antenna", "rover_antenna"])
        return self.model_copy(update={"gnss": self.gnss.model_copy(update=unset)})

    def antennas(self) -> Antennas:
        gnss = self.gnss
        found = Antennas(
            read_antex(gnss.antex_file) if gnss.antex_file else {},
            gnss.rover_antenna,
            gnss.base_antenna,
        )
        for name, given in (("rover", gnss.rover_antenna), ("base", gnss.base_antenna)):
            if given and is_real(given) and found.find(given) is None:
                where = (
                    f"is not in {gnss.antex_file}" if gnss.antex_file else "needs gnss.antex_file"
                )
                raise InputError(f"gnss.{name}_antenna: {printable(given)} {where}")
        return found

    def settings(self) -> Settings:
        # Not a validator, since a capture that was made with such a value must still open.
        if self.gnss.base_ecef and not 6.34e6 < math.hypot(*self.gnss.base_ecef) < 6.39e6:
            raise InputError(
                "the base position is not on the Earth's surface; give ECEF metres in gnss.base_ecef or --base-ecef"
            )
        mounting, lidar = self.mounting, self.lidar or Lidar()
        ranges_m, angles_deg = lidar.range_corrections_m, lidar.elevation_corrections_deg
        return Settings(
            mode=self.fusion.mode,
            imu_xyz_m=np.array(mounting.imu.xyz),
            vehicle_from_imu=from_rpy(*np.radians(mounting.imu.rpy_deg)),
            antenna_xyz_m=np.array(mounting.antenna.xyz),
            lidar_xyz_m=np.array(mounting.lidar.xyz),
            vehicle_from_lidar=from_rpy(*np.radians(mounting.lidar.rpy_deg)),
            imu=self.imu.noise(),
            code_sigma_m=self.gnss.code_sigma_m,
            phase_sigma_m=self.gnss.phase_sigma_m,
            elevation_mask_rad=math.radians(self.gnss.elevation_mask_deg),
            systems=self.gnss.systems,
            max_base_age_s=self.gnss.max_base_age_s,
            base_ecef=np.array(self.gnss.base_ecef) if self.gnss.base_ecef else None,
            antennas=self.antennas(),
            check_base=self.gnss.check_base,
            antenna_sigma_m=mounting.antenna.sigma_m,
            laser_range_errors_m=ranges_m and tuple(-metres for metres in ranges_m),
            laser_elevation_errors_rad=angles_deg and tuple(-math.radians(a) for a in angles_deg),
            wheeled=mounting.rear_axle_grips,
            particles=self.fusion.particles,
            seed=self.fusion.seed,
        )
