"""What to simulate. The defaults are the demo's drive, with the sensors of the paper's section 7.1."""

import datetime
from typing import Literal

from pydantic import Field, field_validator

from planefix.daemon.config.estimation import Gnss
from planefix.daemon.config.fields import Positive, Section, Triple, key
from planefix.daemon.config.model import Config as DaemonConfig
from planefix.daemon.config.mounting import Mounting
from planefix.daemon.config.sensors import Imu


class Leg(Section):
    length_m: float = key(100, "Along the road", ge=5, le=20_000)
    speed_mps: float = key(8, "Cruising speed", ge=0.5, le=30)
    turn_deg: float = key(0, "Change of heading, left positive", ge=-180, le=180)
    street: Literal["open", "canyon", "alley", "tunnel"] = key("open", "What lines a straight leg")


class Building(Section):
    centre_m: tuple[float, float] = key((0, 30), "East and north of the start")
    size_m: Triple = key((20, 20, 30), "Length, width and height")
    yaw_deg: float = key(0, "Of its length, from east")


class Vehicle(Section):
    start_m: float = key(100, "Along the road, at the start", ge=-1e5, le=1e6)
    left_m: float = key(3.4, "Of our own path", ge=-30, le=30)
    speed_mps: float = key(-8, "Negative when oncoming", ge=-40, le=40)
    length_m: float = key(12, "The default is a bus", ge=1, le=60)
    height_m: float = key(3.2, "Likewise", ge=1, le=10)


class Hazard(Section):
    kind: Literal[
        "outage",
        "repeater",
        "antenna_sway",
        "accelerometer_bias",
        "gyro_bias",
        "wheel_slip",
        "wheel_drift",
        "lidar_knock",
        "lidar_creep",
        "lidar_frozen",
    ] = key("outage", "What goes wrong")
    start_s: float = key(30, "From the start of the drive", ge=0, le=7200)
    seconds: float = key(7200, "For which it lasts", gt=0, le=7200)
    size: float = key(0, "In the kind's own unit", ge=-1000, le=1000)


class Shell(Section):
    system: Literal["G", "E", "C"] = key("G", "GPS, Galileo or BDS")
    first_prn: int = key(1, "Number of the first satellite", ge=1, le=58)
    planes: int = key(6, "Orbital planes", ge=1, le=12)
    per_plane: int = key(5, "Satellites in each", ge=1, le=12)
    radius_km: float = key(26_560, "Semi-major axis", ge=21_000, le=45_000)
    inclination_deg: float = key(55, "Of each plane", ge=10, le=90)


class Errors(Section):
    code_sigma_m: float = key(0.5, "The paper's simple, normal and harsh: 0.5, 1.5, 3", gt=0, le=30)
    phase_sigma_m: float = key(0.005, "Likewise 0.005, 0.015, 0.03", gt=0, le=0.1)
    roughness: float = key(
        0.3, "NLOS and cycle slips between buildings; 1 is Hong Kong", ge=0, le=4
    )
    accel_bias_ug: Triple = key((900, -1300, 800), "The paper's Table 2")
    gyro_bias_deg_h: Triple = key((-9, 13, -8), "Likewise")
    accel_noise_ug_rthz: Positive = key(100, "Likewise")
    gyro_noise_deg_rth: Positive = key(0.01, "Likewise")
    range_sigma_m: Positive = key(0.02, "The paper's Table 3")
    angle_sigma_deg: Positive = key(0.005, "Likewise")
    laser_range_m: float = key(0.012, "Sigma of each laser's own range error", ge=0, le=0.1)
    laser_elevation_deg: float = key(0.04, "Likewise of its elevation", ge=0, le=0.5)
    rain: float = key(
        0.01, "Share of beams that return from a drop; twice as many are lost", ge=0, le=0.3
    )
    unevenness: float = key(
        1, "Of surfaces and the LiDAR's scales; 1 is a real street, 0 bare flat panels", ge=0, le=4
    )
    lidar_rpy_deg: Triple = key((0, 0, 0), "Mounting error that the config is not told")
    lidar_clock_s: float = key(0, "Added to the LiDAR's stamps", ge=-5e8, le=5e8)


class Scenario(Section):
    version: int = key(1, "Of this file's format", ge=1, le=1)
    seed: int = key(1, "For the streets and all noise", ge=0)
    start_gps: datetime.datetime = key("2025-03-12T04:00:00", "GPS time of the start")
    latitude_deg: float = key(40.0, "Of the start", ge=-85, le=85)
    longitude_deg: float = key(116.33, "Of the start", ge=-180, le=180)
    heading_deg: float = key(70, "At the start, clockwise from north")
    wait_s: float = key(6, "At rest before moving off", ge=0, le=600)
    reverse: bool = key(False, "Drive the route backwards, tail first")
    laps: int = key(1, "Times to drive the route, which should then close", ge=1, le=30)
    route: tuple[Leg, ...] = Field(
        default=(
            Leg(length_m=64),
            Leg(length_m=90, street="canyon"),
            Leg(length_m=24, speed_mps=5, turn_deg=90),
            Leg(length_m=60, speed_mps=7, street="alley"),
            Leg(length_m=24, speed_mps=5, turn_deg=90),
            Leg(length_m=60, street="canyon"),
        ),
        min_length=1,
        max_length=200,
    )
    buildings: tuple[Building, ...] = Field(default=(), max_length=2000)
    traffic: tuple[Vehicle, ...] = Field(
        default=(Vehicle(start_m=230), Vehicle(start_m=110, speed_mps=0.05, length_m=30)),
        max_length=50,
    )
    constellation: tuple[Shell, ...] = Field(
        default=(
            Shell(),
            Shell(system="C", first_prn=19, planes=3, per_plane=8, radius_km=27_906),
            Shell(system="C", first_prn=6, planes=3, per_plane=2, radius_km=42_164),
        ),
        min_length=1,
        max_length=8,
    )
    rover_rate_hz: int = key(5, "Range logs a second", ge=1, le=10)
    base_enu_m: Triple = key((800, 600, 25), "The base antenna, from the start")
    leap_second: bool = key(False, "Announce and insert one at the next UTC midnight")
    errors: Errors = Errors()
    hazards: tuple[Hazard, ...] = Field(default=(), max_length=50)
    mounting: Mounting = Mounting()
    sensors: Literal["span", "low-cost"] = key(
        "span", "`low-cost` is a u-blox, a VLP-16 with no PPS, an IMU that sends text, and CAN"
    )

    @field_validator("start_gps")
    @classmethod
    def _whole_second(cls, start: datetime.datetime) -> datetime.datetime:
        if not 2007 <= start.year < 2100:
            raise ValueError("must be between 2007 and 2099")
        return start.replace(microsecond=0, tzinfo=None)

    @field_validator("constellation")
    @classmethod
    def _distinct_numbers(cls, shells: tuple[Shell, ...]) -> tuple[Shell, ...]:
        names = [(s.system, s.first_prn + k) for s in shells for k in range(s.planes * s.per_plane)]
        limits = {"G": range(1, 33), "E": range(1, 37), "C": range(6, 59)}
        if len(set(names)) < len(names) or any(prn not in limits[system] for system, prn in names):
            raise ValueError("satellite numbers must differ, and lie in G 1-32, E 1-36 or C 6-58")
        return shells

    def config(self) -> DaemonConfig:
        """What a user who had measured the vehicle would write."""
        gnss = Gnss(code_sigma_m=self.errors.code_sigma_m, phase_sigma_m=self.errors.phase_sigma_m)
        return DaemonConfig(mounting=self.mounting, imu=Imu(grade="tactical"), gnss=gnss)
