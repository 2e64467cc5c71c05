"""The whole config, and the settings that it gives the decoders and the estimator."""

import datetime
import math
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import (
    Field,
)

from planefix.daemon.config.estimation import Fusion, Gnss
from planefix.daemon.config.fields import (
    Section,
    key,
)
from planefix.daemon.config.mounting import Mounting
from planefix.daemon.config.outputs import Capture, Output, StatusServer
from planefix.daemon.config.ros2 import Ros2, topic_name
from planefix.daemon.config.sensors import Base, Heading, Imu, Lidar, Marks, Rover, Wheels
from planefix.daemon.config.state import Start, State
from planefix.drivers.common.decoder import Options
from planefix.drivers.common.errors import InputError, printable
from planefix.drivers.containers.capture.events import Topic
from planefix.drivers.containers.state.folder import StateFolder
from planefix.drivers.receivers.antex import read_antex
from planefix.fusion.common import gpstime
from planefix.fusion.common.antennas import Antennas, is_real
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import from_rpy
from planefix.fusion.faults import Sensor
from planefix.fusion.settings import Mode, Settings

CONFIG_VERSION = 1


class Config(Section):
    version: int = key(CONFIG_VERSION, "Of this file's format", ge=1, le=CONFIG_VERSION)
    geoid_file: Path | None = key(
        None, "A GTX or GeoTIFF grid for sea-level heights; else the receiver's value"
    )
    mounting: Mounting = Mounting()
    imu: Imu = Imu()
    gnss: Gnss = Gnss()
    fusion: Fusion = Fusion()
    rover: Rover | None = None
    base: Base | None = None
    lidar: Lidar | None = None
    wheels: Wheels | None = None
    heading: Heading = Heading()
    marks: Marks = Marks()
    outputs: tuple[Output, ...] = Field(default=(), max_length=16)
    ros2: Ros2 | None = None
    state: State = State()
    start: Start | None = None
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
        with_heading = self.mounting.baseline.xyz is not None
        return Options(
            imu_type=self.imu.novatel_type,
            with_heading=with_heading,
            rising_marks=self.marks.edge == "rising",
            request_heading=with_heading and self.heading.port is None,
            time_offset_s=self.imu.time_offset_s,
        )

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
            cloud_frame=lidar.cloud_frame,
            # Its IMU shares its clock, but not the few milliseconds by which its scans are late.
            imu_offset_s=self.imu.time_offset_s
            - lidar.time_offset_s * (abs(lidar.time_offset_s) < 1),
            with_imu=self.imu.source.scheme == "lidar",
        )

    def topics(self) -> dict[Sensor, str]:
        """Of the sensors that are read from ROS 2, live."""
        found = {}
        for sensor in Sensor.IMU, Sensor.LIDAR, Sensor.WHEELS:
            if (section := getattr(self, sensor)) and str(section.source) == "ros2":
                try:
                    found[sensor] = topic_name(section.topic or "")
                except ValueError as error:
                    raise InputError(
                        f"{sensor}.source is ros2, so {sensor}.topic {error}"
                    ) from None
        return found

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

    def mounting_summary(self) -> dict[str, list[float]]:
        """What a stored pose and calibration depend on."""
        imu, lidar, own = self.mounting.imu, self.mounting.lidar, self.lidar or Lidar()
        return {
            "imu": [*imu.xyz, *imu.rpy_deg, self.imu.time_offset_s],
            "antenna": [*self.mounting.antenna.xyz],
            "lidar": [*lidar.xyz, *lidar.rpy_deg, own.time_offset_s],
        }

    def open_state(self, folder: Path, is_mounted: bool = True) -> StateFolder:
        mounting = self.mounting_summary() if is_mounted else None
        return StateFolder(folder, mounting, self.state.max_mb * 1e6)

    def files(self) -> list[Path]:
        """Those that it names, and that are read."""
        named = [self.geoid_file, self.gnss.antex_file]
        for source in filter(None, [self.base, self.base and self.base.backup]):
            named += [source.password_file, source.ca_file]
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
        mounting, lidar, baseline = self.mounting, self.lidar or Lidar(), self.mounting.baseline
        if self.heading.port and baseline.xyz is None:
            raise InputError("heading.port needs mounting.baseline.xyz")
        base_ecef = self.gnss.base_antenna_ecef
        ranges_m, angles_deg = lidar.range_corrections_m, lidar.elevation_corrections_deg
        return Settings(
            mode=self.fusion.mode,
            imu_xyz_m=np.array(mounting.imu.xyz),
            vehicle_from_imu=from_rpy(*np.radians(mounting.imu.rpy_deg)),
            antenna_xyz_m=np.array(mounting.antenna.xyz),
            lidar_xyz_m=np.array(mounting.lidar.xyz),
            vehicle_from_lidar=from_rpy(*np.radians(mounting.lidar.rpy_deg)),
            baseline_xyz_m=None if baseline.xyz is None else np.array(baseline.xyz),
            baseline_sigma_rad=math.radians(baseline.sigma_deg),
            heading_sigma_rad=math.radians(self.heading.sigma_deg),
            imu=self.imu.noise(),
            code_sigma_m=self.gnss.code_sigma_m,
            phase_sigma_m=self.gnss.phase_sigma_m,
            elevation_mask_rad=math.radians(self.gnss.elevation_mask_deg),
            systems=self.gnss.systems,
            max_base_age_s=self.gnss.oldest_base_s,
            base_ecef=None if base_ecef is None else np.array(base_ecef),
            antennas=self.antennas(),
            check_base=self.gnss.check_base,
            antenna_sigma_m=mounting.antenna.sigma_m,
            laser_range_errors_m=ranges_m and tuple(-metres for metres in ranges_m),
            laser_elevation_errors_rad=angles_deg and tuple(-math.radians(a) for a in angles_deg),
            wheeled=mounting.rear_axle_grips,
            integrity_risk=self.fusion.integrity_risk,
            particles=self.fusion.particles,
            seed=self.fusion.seed,
        )
