"""Which point, times and coordinates a track's files have."""

import datetime
import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from planefix.daemon.config.model import Config
from planefix.drivers.common.errors import InputError, printable
from planefix.drivers.containers.table import number
from planefix.drivers.outputs.coordinates import Coordinates, Grid
from planefix.drivers.outputs.geoid import Geoid
from planefix.fusion.common import gpstime
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import ecef
from planefix.fusion.common.gpstime import SECOND, WEEK

Moment = str | float | datetime.datetime  # in GPS time: a date and time, or seconds of the week
POINTS = {
    "antenna": "the antenna",
    "imu": "the IMU",
    "lidar": "the LiDAR",
    "vehicle": "the vehicle's origin",
    "output": "the point of mounting.output",
}


def _time_ns(moment: Moment) -> int:
    """Under a week, it is the time of week."""
    try:
        if isinstance(moment, str):
            dated = "-" in moment[1:]
            moment = datetime.datetime.fromisoformat(moment.strip()) if dated else number(moment)
        if isinstance(moment, datetime.datetime) and not moment.tzinfo:
            return max(gpstime.from_calendar(moment), WEEK)
        if isinstance(moment, int | float) and 0 <= moment < WEEK / SECOND:
            return round(moment * SECOND)
    except ValueError:
        pass
    raise InputError(
        f"{printable(str(moment))} is not a GPS time; give seconds of the week, or YYYY-MM-DDThh:mm:ss with no zone"
    )


@dataclass(frozen=True)
class TrackOptions:
    rate_hz: float | None = None
    point: str | None = None
    start: Moment | None = None
    end: Moment | None = None
    crs: str | None = None
    geoid: Path | None = None
    origin: tuple[float, float, float] | None = None  # latitude, longitude and height
    marks: Path | None = None  # a table of times, in place of the rover's own

    def __post_init__(self) -> None:
        if self.rate_hz is not None and not 0.001 <= self.rate_hz <= 1000:
            raise InputError("the rate must be from 0.001 to 1000 Hz")
        if self.point not in (None, *POINTS):
            raise InputError(f"the point must be one of {', '.join(POINTS)}")
        latitude_deg, longitude_deg, height_m = self.origin or (0, 0, 0)
        if not (abs(latitude_deg) <= 90 and abs(longitude_deg) <= 360 and abs(height_m) < 1e5):
            raise InputError("the origin needs a latitude and a longitude in degrees, and metres")
        first_ns, last_ns = self._limits_ns
        if first_ns and last_ns and WEEK <= last_ns < first_ns:
            raise InputError("the end is before the start")

    @cached_property
    def _limits_ns(self) -> list[int | None]:
        return [None if moment is None else _time_ns(moment) for moment in (self.start, self.end)]

    @cached_property
    def coordinates(self) -> Coordinates:
        origin = self.origin
        return Coordinates(
            Grid(str(self.crs)) if self.crs else None,
            Geoid(self.geoid) if self.geoid else None,
            ecef(math.radians(origin[0]), math.radians(origin[1]), origin[2]) if origin else None,
        )

    @property
    def is_sampled(self) -> bool:
        """Whether the rows are other than the antenna's at each epoch."""
        return bool(self.rate_hz or self.point)

    @property
    def files(self) -> list[Path]:
        return [path for path in (self.geoid, self.marks) if path]

    def covers(self, time_ns: int) -> bool:
        first_ns, last_ns = (
            time_ns if limit is None else gpstime.nearest(limit, time_ns) if limit < WEEK else limit
            for limit in self._limits_ns
        )
        return first_ns <= time_ns <= last_ns

    def point_xyz_m(self, config: Config) -> Array:
        if self.point in ("vehicle", "output"):
            return config.output_xyz_m * (self.point == "output")
        return np.array(getattr(config.mounting, self.point or "antenna").xyz, float)
