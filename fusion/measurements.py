"""What decoders give and the estimator takes."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from planefix.fusion.common.arrays import Array


@dataclass(frozen=True, slots=True)
class Epoch:
    """One receiver's observations at its own time tag; `signals` has the dtype SIGNAL."""

    time_ns: int
    signals: Array


@dataclass(frozen=True, slots=True)
class BaseEpoch:
    time_ns: int
    signals: Array


@dataclass(frozen=True, slots=True)
class Station:
    """The base's antenna. No position means that the base changed and its place is not known."""

    identifier: int
    position_ecef: tuple[float, float, float] | None


@dataclass(frozen=True, slots=True)
class Equipment:
    """What a receiver says of itself. A message gives only some of it."""

    antenna: str | None = None  # the IGS name, then the radome's
    receiver: str | None = None
    phase_bias_m: tuple[float, float] | None = (
        None  # added to GLONASS's phases, aligns them to codes
    )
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
    channel: int
    position_ecef: tuple[float, ...]
    velocity_ecef: tuple[float, ...]
    acceleration_ecef: tuple[float, ...]  # by the Sun and the Moon
    af0: float
    af1: float


@dataclass(frozen=True, slots=True)
class Ephemeris(Broadcast):
    """Kepler elements."""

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
    tied: bool = False  # its times come from arrivals, so they are late by an unknown amount


@dataclass(frozen=True, slots=True)
class WheelBatch:
    """The speed of the rear axle at instants, with or without its sign."""

    time_ns: Array
    speed_mps: Array


class Cloud(NamedTuple):
    """Returns in any order and number."""

    points_lidar: Array  # float32 (3, n)
    offset_s: Array  # float32 (n,), from the scan's start
    beam: Array | None = None  # (n,), numbered in any order from 0
    intensity: Array | None = None  # (n,), in the maker's own scale


class RangeImage(NamedTuple):
    """Returns by row and column, lowest row first."""

    points_lidar: Array  # float32 (3, rows, columns)
    range_m: Array  # float32 (rows, columns); 0 for no return
    ticks: Array  # int32 (rows, columns), into `tick_s`; with no rows, each column is one tick
    tick_s: Array  # rising, from the scan's start
    duration_s: float


@dataclass(frozen=True, slots=True)
class Scan(ABC):
    """One sweep of a LiDAR. A driver may keep its packets, and make points only when asked."""

    start_ns: int
    time_ns: int  # of the last firing
    tied: bool = field(default=False, kw_only=True)  # as an ImuBatch's

    @abstractmethod
    def cloud(self) -> Cloud: ...

    def image(self) -> RangeImage | None:
        """A short cut, for a sensor that fires in a grid."""
        return None


@dataclass(frozen=True, slots=True)
class PointScan(Scan):
    points: Cloud

    def cloud(self) -> Cloud:
        return self.points


@dataclass(frozen=True, slots=True)
class Mark:
    """A tick of the filter's horizon. With `report`, a whole second that had no rover epoch."""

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
    | WheelBatch
    | Scan
    | Mark
)
