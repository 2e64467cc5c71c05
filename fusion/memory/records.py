"""What is kept from one run to the next. The estimator is given these, and gives new ones back."""

from dataclasses import dataclass
from typing import NamedTuple

from planefix.fusion.common.arrays import Array
from planefix.fusion.measurements import AidingData, ImuBatch

TileKey = tuple[int, int, int]  # the indices of a cube of ECEF


@dataclass(frozen=True, slots=True)
class StoreOpened(AidingData):
    """There is a store. Without `with_map`, its map is neither used nor changed."""

    with_map: bool = True


@dataclass(frozen=True, slots=True)
class StoredScan:
    """What the LiDAR saw at rest, and its attitude then. A new scan shows how it has turned since."""

    patches_lidar: Array  # dtype PATCH, in the LiDAR's own frame
    ecef_from_lidar: Array
    attitude_covariance: Array  # ECEF, rad2


@dataclass(frozen=True, slots=True)
class StartPose(AidingData):
    """Where the vehicle stands. The position is of `point_xyz_m`, in the vehicle frame."""

    point_xyz_m: Array
    position_ecef: Array
    position_covariance: Array
    ecef_from_body: Array
    attitude_covariance: Array  # ECEF, rad2
    has_tilt: bool = True  # else only the heading is known, and `ecef_from_body` is level
    scan: StoredScan | None = None
    time_ns: int = 0  # when it was stored


@dataclass(frozen=True, slots=True)
class PoseWithdrawn(AidingData):
    """The vehicle has left the stored pose, or was not there."""


@dataclass(frozen=True, slots=True)
class Handover(AidingData):
    """An inertial filter's core at `time_ns` and the IMU's samples since, for a new one to go on."""

    time_ns: int
    state: Array
    covariance: Array
    ecef_from_body: Array
    position_covariance: Array  # of the antenna, as it was published
    start_prior: float  # that it still rested on a wrong start pose
    samples: tuple[ImuBatch, ...]


@dataclass(frozen=True, slots=True)
class StoredCalibration(AidingData):
    """The first states of `calibration.STORED_STATES`: the IMU's group, or the LiDAR's too."""

    state: Array
    covariance: Array
    time_ns: int = 0


class BaseSite(NamedTuple):
    """The base whose coordinates a position rests on."""

    identifier: int
    position_ecef: tuple[float, float, float]


@dataclass(frozen=True, slots=True)
class MapTile(AidingData):
    """The patches whose centres lie in one cube. An empty one says that nothing is stored there."""

    key: TileKey
    patches: Array  # dtype MAPPED, in ECEF
    base: BaseSite | None = None


Record = StartPose | PoseWithdrawn | StoredCalibration | MapTile  # what the estimator gives back
