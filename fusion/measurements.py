"""What decoders give and the estimator takes."""

import math
from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from planefix.fusion.common.arrays import Array

UBLOX = "u-blox"  # as `Equipment.receiver`


@dataclass(frozen=True, slots=True)
class Epoch:
    """One receiver's observations at its own time tag; `signals` has the dtype SIGNAL."""

    time_ns: int
    signals: Array


@dataclass(frozen=True, slots=True)
class BaseEpoch:
    """The base's observations, laid out as an `Epoch`."""

    time_ns: int
    signals: Array


@dataclass(frozen=True, slots=True)
class Station:
    """The base's antenna. No position means that the base changed and its place is not known."""

    identifier: int
    position_ecef: tuple[float, float, float] | None
    virtual: bool = False  # its observations are computed by a network, as RTCM's DF141 says
    above_marker_enu_m: tuple[float, float, float] = (0.0, 0.0, 0.0)  # as the base states it
    rough: bool = False  # from a header or a receiver's own solution, which may be metres out
    # From a configured position to the antenna, if that is a marker's or the antenna has been raised.
    correction_ecef_m: tuple[float, float, float] = (0.0, 0.0, 0.0)


@dataclass(frozen=True, slots=True)
class Equipment:
    """What a receiver says of itself. A message gives only some of it."""

    antenna: str | None = None  # the IGS name, then the radome's
    receiver: str | None = None
    # By band: added to GLONASS's phases, it aligns them to the pseudoranges.
    phase_bias_m: tuple[float, float] | None = None
    of_base: bool = False

    @property
    def parts(self) -> dict[str, object]:
        names = "antenna", "receiver", "phase_bias_m"
        return {name: value for name in names if (value := getattr(self, name)) is not None}

    def updated(self, newer: "Equipment") -> "Equipment":
        return replace(self, **newer.parts)  # type: ignore[arg-type]


@dataclass(frozen=True, slots=True)
class Broadcast:
    """What every system's ephemeris has. Times are GPS time."""

    satellite: int
    toe_ns: int
    healthy: bool = field(default=True, kw_only=True)
    accuracy_m: float = field(default=0.0, kw_only=True)  # URA or SISA; infinite if it gives none
    sent_ns: int = field(default=0, kw_only=True, compare=False)  # 0 if the format does not say


@dataclass(frozen=True, slots=True)
class GlonassEphemeris(Broadcast):
    """A state vector at `toe_ns` in m, m/s and m/s2, with the clock's offset and drift."""

    channel: int
    position_ecef: tuple[float, ...]
    velocity_ecef: tuple[float, ...]
    acceleration_ecef: tuple[float, ...]  # by the Sun and the Moon
    af0: float
    af1: float


@dataclass(frozen=True, slots=True)
class Ephemeris(Broadcast):
    """Keplerian elements and clock terms as IS-GPS-200 defines them, in radians and SI units."""

    toc_ns: int
    root_a: float
    e: float
    m0: float
    delta_n: float
    perigee: float
    node: float
    node_rate: float
    i0: float
    i_rate: float
    cuc: float
    cus: float
    crc: float
    crs: float
    cic: float
    cis: float
    af0: float
    af1: float
    af2: float
    group_delay_s: float
    second_group_delay_s: float = 0.0  # BDS B2I


@dataclass(frozen=True, slots=True)
class Klobuchar:
    coefficients: tuple[float, ...]  # four alphas, four betas


@dataclass(frozen=True, slots=True)
class ImuBatch:
    """Means over the interval that ends at each time.

    `time_ns` is (n,). `motion` is (n, 6) in the sensor's axes: specific force, then angular rate.
    """

    time_ns: Array
    motion: Array
    arrival_stamped: bool = False  # timed by arrival, and so late by an unknown amount


class AidingData:
    """The parent of measurements that an aiding source buffers, and fuses at a filter tick.

    The synchronizer passes them on at once, so a new kind needs no queue of its own.
    """

    __slots__ = ()


@dataclass(frozen=True, slots=True)
class WheelBatch(AidingData):
    """The speed of the rear axle, with or without its sign. Both arrays are (n,)."""

    time_ns: Array
    speed_mps: Array


@dataclass(frozen=True, slots=True)
class AntennaHeading(AidingData):
    """The baseline between two antennas, with its integers fixed. NaN is for what is not given."""

    time_ns: int
    azimuth_rad: float  # clockwise from true north
    sigma_rad: float = math.nan
    pitch_rad: float = math.nan
    length_m: float = math.nan
    timed: bool = True  # else `time_ns` is only near, to a second


class PointCloud(NamedTuple):
    """LiDAR returns in any order and number."""

    points_lidar: Array  # float32 (3, n)
    offset_s: Array  # float32 (n,), from the scan's start
    beam: Array | None = None  # (n,), numbered in any order from 0
    intensity: Array | None = None  # (n,), in the maker's own scale


class RangeImage(NamedTuple):
    """Returns by row and column, lowest row first."""

    points_lidar: Array  # float32 (3, rows, columns)
    range_m: Array  # float32 (rows, columns); 0 for no return
    ticks: Array  # int32 (rows, columns), into `tick_s`; with no rows, each column is one tick
    tick_s: Array  # the firing times in rising order, from the scan's start
    duration_s: float


@dataclass(frozen=True, slots=True)
class Scan:
    """One sweep of a LiDAR. A driver may keep its packets, and make points only when asked.

    It is abstract, but no ABC, since that would slow each test of a measurement's type.
    """

    start_ns: int
    time_ns: int  # of the last firing
    arrival_stamped: bool = field(default=False, kw_only=True)  # as an ImuBatch's

    @abstractmethod
    def cloud(self) -> PointCloud: ...

    def image(self) -> RangeImage | None:
        """The range image, if the sensor fires in a grid and can give one directly."""
        return None


@dataclass(frozen=True, slots=True)
class PointScan(Scan):
    points: PointCloud

    def cloud(self) -> PointCloud:
        return self.points


@dataclass(frozen=True, slots=True)
class FilterTick:
    """The filter's horizon has reached this time. `report` marks a full second that had no rover
    epoch.
    """

    time_ns: int
    report: bool = False


Measurement = (
    Epoch
    | BaseEpoch
    | Station
    | Equipment
    | Broadcast
    | Klobuchar
    | ImuBatch
    | AidingData
    | Scan
    | FilterTick
)
