"""What decoders give and the estimator takes."""

from dataclasses import dataclass

from fusion.arrays import Array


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
class Ephemeris:
    """Broadcast Kepler elements. `toe_ns` and `toc_ns` are GPS time for every system."""

    satellite: int
    toe_ns: int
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
    healthy: bool = True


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


@dataclass(frozen=True, slots=True)
class Scan:
    """One turn of the LiDAR as a range image of columns by rings, lowest ring first.

    `points_lidar` is float32 (3, rings, columns) and `range_m` (rings, columns), 0 for no return.
    A point's time is `time_ns` + `column_s`[column] + `ring_s`[ring].
    """

    time_ns: int
    points_lidar: Array
    range_m: Array
    column_s: Array
    ring_s: Array


@dataclass(frozen=True, slots=True)
class Mark:
    """A tick of the filter's horizon. With `report`, a whole second that had no rover epoch."""

    time_ns: int
    report: bool = False


Measurement = Epoch | BaseEpoch | Station | Ephemeris | Klobuchar | ImuBatch | Scan | Mark
