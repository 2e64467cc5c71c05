"""What can be wrong, as values. The words for each kind are in drivers/messages.py."""

from dataclasses import dataclass
from enum import Enum, StrEnum, auto

from planefix.fusion.common.gpstime import SECOND

SHOWN_NS = 5 * SECOND  # for which a passing event counts as a fault, so that it is seen


class Sensor(StrEnum):
    """Or the other part that a fault belongs to."""

    ROVER = auto()
    ROVER_RTCM = auto()
    BASE = auto()
    IMU = auto()
    LIDAR = auto()
    WHEELS = auto()
    HEADING = auto()
    FILTER = auto()
    STORE = auto()
    OUTPUT = auto()
    HOST = auto()


class Kind(Enum):
    """The parent of every list of kinds."""


class Reason(Kind):
    """Why an epoch is not fixed, or why there is no position at all."""

    STARTING = auto()
    NO_EPOCHS_YET = auto()
    NO_FIRST_POSITION = auto()
    NUMERICAL_FAILURE = auto()
    TIME_JUMPED = auto()
    LOST = auto()
    NO_EPOCH = auto()
    FEW_SATELLITES = auto()
    NO_BASE = auto()
    BASE_UNPLACED = auto()
    BASE_STALE = auto()
    NO_COMMON_PHASE = auto()
    FEW_PHASES = auto()
    IMPRECISE = auto()
    RIVALS = auto()
    NO_CANDIDATE = auto()
    PHASE_MISFIT = auto()
    FEW_FIXED = auto()
    MUST_REPEAT = auto()
    CONTRADICTED = auto()
    FILTERS_DISAGREE = auto()
    SOLUTIONS_SEPARATE = auto()
    DIRECTIONS_DISAGREE = auto()
    BASE_IN_DOUBT = auto()
    BOUND_TOO_WIDE = auto()
    BOUND_HAS_GROWN = auto()
    SATELLITES_EXCLUDED = auto()
    UNCONFIRMED = auto()


class FusionFault(Kind):
    """A fault that the estimator has found in a sensor, or in itself."""

    IMU_OUT_OF_RANGE = auto()
    IMU_STUCK = auto()
    IMU_GAP = auto()
    IMU_CLIPPED = auto()
    IMU_NOT_ONE_G = auto()
    IMU_NOT_UPRIGHT = auto()
    IMU_BACKWARDS = auto()
    IMU_DISAGREES = auto()
    IMU_TURNED = auto()
    IMU_ASKEW = auto()
    IMU_LATE = auto()
    IMU_DELAYED = auto()
    GYRO_AT_REST = auto()
    GYRO_SCALE = auto()
    LEVER_ARM = auto()
    BASE_MISPLACED = auto()
    BASE_CONTRADICTED = auto()
    BASE_MISSTATED = auto()
    BASE_IS_ROVER = auto()
    BASE_CHANGED = auto()
    LIDAR_YAW = auto()
    LIDAR_SCALE = auto()
    LIDAR_LATE = auto()
    LIDAR_DELAYED = auto()
    LIDAR_TURNED = auto()
    LIDAR_DISAGREES = auto()
    WHEELS_SCALE = auto()
    WHEELS_DISAGREE = auto()
    HEADING_SWAPPED = auto()
    HEADING_LENGTH = auto()
    HEADING_DISAGREES = auto()
    START_NOT_AT_REST = auto()
    START_POSE_WRONG = auto()
    MAP_DISAGREES = auto()
    SOURCE_EXCLUDED = auto()
    NO_EPHEMERIDES = auto()
    REPEATER = auto()
    RESTARTED = auto()


@dataclass(frozen=True, slots=True)
class Fault:
    """`figures` fill the gaps in the kind's message."""

    sensor: Sensor
    kind: Kind
    figures: tuple[tuple[str, object], ...] = ()

    @classmethod
    def of(cls, sensor: Sensor, kind: Kind, **figures: object) -> "Fault":
        return cls(sensor, kind, tuple(figures.items()))
