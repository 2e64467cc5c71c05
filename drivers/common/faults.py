"""What can be wrong outside the estimator, and the set that holds a source's present faults."""

from enum import auto
from typing import NamedTuple

from planefix.fusion.faults import Fault, Kind, Sensor


class Problem(Kind):
    """A condition that comes and goes. A maker's own terms go in a fault's figures."""

    CANNOT_OPEN = auto()
    CANNOT_LISTEN = auto()
    CANNOT_WRITE = auto()
    LINK_LOST = auto()
    PORT_IN_USE = auto()
    CLIENT_REFUSED = auto()
    CLIENT_DROPPED = auto()
    ROVER_SILENT = auto()
    ROVER_GARBLED = auto()
    ROVER_DAMAGE = auto()
    COMMAND_REFUSED = auto()
    COMMAND_UNANSWERED = auto()
    NO_OBSERVATIONS = auto()
    RANGES_UNREAD = auto()
    RANGES_LATE = auto()
    TIME_UNSET = auto()
    ANTENNA_CABLE = auto()
    SERIAL_OVERRUN = auto()
    RECEIVER_OVERLOAD = auto()
    IMU_SILENT = auto()
    IMU_UNKNOWN = auto()
    IMU_REPORTS_ERROR = auto()
    SECOND_STATION = auto()
    BASE_SILENT = auto()
    BASE_GARBLED = auto()
    BASE_UNPLACED = auto()
    BACKUP_IN_USE = auto()
    BACKUP_FAILS = auto()
    CASTER_UNREACHABLE = auto()
    CASTER_REFUSES = auto()
    CASTER_NO_MOUNT = auto()
    CASTER_SOURCE_TABLE = auto()
    CASTER_STATUS = auto()
    CASTER_WEB_PAGE = auto()
    CASTER_OVERSIZE = auto()
    CASTER_BAD_CHUNK = auto()
    CASTER_OFFLINE = auto()
    CASTER_WANTS_GGA = auto()
    CASTER_CLOSED = auto()
    CASTER_STALLED = auto()
    CASTER_NOT_TLS = auto()
    CASTER_SOURCE_LEFT = auto()
    LIDAR_SILENT = auto()
    LIDAR_PORT_TAKEN = auto()
    LIDAR_GAP = auto()
    LIDAR_MODEL = auto()
    LIDAR_SENDER = auto()
    LIDAR_LOSS = auto()
    LIDAR_ORDER = auto()
    LIDAR_FLOOD = auto()
    LIDAR_UNDATED = auto()
    LIDAR_CLOCK = auto()
    LIDAR_UNLOCKED = auto()
    LIDAR_NO_CALIBRATION = auto()
    LIDAR_BLANK_ANGLES = auto()
    LIDAR_NEEDS_FILE = auto()
    LIDAR_NEEDS_ANGLES = auto()
    LIDAR_MISFIT = auto()
    CLOCK_BY_ARRIVAL = auto()
    IMU_GARBLED = auto()
    IMU_UNREAD = auto()
    WHEELS_SILENT = auto()
    NO_GEOID = auto()
    OVERLOAD = auto()
    WORKER_DIED = auto()
    WORKER_HUNG = auto()
    CAPTURE_FAILED = auto()
    CAPTURE_SLOW = auto()
    HEADING_SILENT = auto()
    STATE_UNUSABLE = auto()
    STATE_DAMAGED = auto()
    STATE_NEWER = auto()
    STATE_MOUNTING = auto()
    STATE_FULL = auto()
    STATE_FAILED = auto()
    HOST_CLOCK = auto()
    CAPTURE_QUOTA = auto()
    STATUS_PORT = auto()
    INTERNAL = auto()
    DDS_FAILED = auto()
    NO_NODES = auto()
    TOPIC_MISSING = auto()
    TOPIC_TYPE = auto()
    TOPIC_SILENT = auto()
    TOPIC_LARGE = auto()
    TOPIC_UNUSABLE = auto()
    NOT_IN_TF = auto()
    NO_ODOM = auto()
    FAR_FROM_ORIGIN = auto()


class Notice(Kind):
    """Something to know about a recording as a whole."""

    BASE_GUESSED = auto()
    BASE_IS_MARKER = auto()
    BASE_HEIGHT_CHANGED = auto()
    ANTENNA_UNMODELLED = auto()
    RADOME_UNMODELLED = auto()
    ANTEX_MISSING = auto()
    LIDAR_WITHOUT_IMU = auto()
    LIDAR_UNUSED = auto()
    LIDAR_FRAME = auto()
    MOUNTING_FROM_TF = auto()
    WHEELS_WITHOUT_IMU = auto()
    SEVERAL_BUSES = auto()
    RECORDER_CLOCK = auto()
    NO_POINT_TIMES = auto()
    STAMPS_FAR_FROM_RECORDING = auto()
    FORCE_IN_G = auto()
    STAMPS_RESCALED = auto()
    STAMPS_WRONG = auto()
    FILE_DAMAGED = auto()
    FILES_LEFT_OUT = auto()
    ROWS_SKIPPED = auto()
    EPOCHS_UNSOLVED = auto()
    CAPTURE_INCOMPLETE = auto()
    CAPTURE_OTHER_RELEASE = auto()
    CAPTURE_DAMAGED = auto()
    NO_POSITION = auto()
    MARKS_UNUSED = auto()
    MARKS_UNPLACED = auto()
    SBET_WITHOUT_HEADING = auto()
    CLASSICAL_DATUM = auto()
    MOSTLY_UNFIXED = auto()


class Faults:
    """One sensor's faults. Each is kept until it is taken, so the briefest is still reported."""

    def __init__(self, sensor: Sensor) -> None:
        self._sensor = sensor
        self.present: dict[Kind, Fault] = {}
        self._raised: dict[Kind, Fault] = {}

    def set(self, kind: Kind, present: object = True, **figures: object) -> None:
        if present:
            self.present[kind] = self._raised[kind] = Fault.of(self._sensor, kind, **figures)
        else:
            self.present.pop(kind, None)

    def withdraw(self, kind: Kind) -> None:
        """It was set too soon, and is not to be reported."""
        self.present.pop(kind, None)
        self._raised.pop(kind, None)

    def flash(self, kind: Kind, **figures: object) -> None:
        """For an event, which nothing later would clear."""
        self._raised[kind] = Fault.of(self._sensor, kind, **figures)

    def adopt(self, other: "Faults") -> None:
        """Report another set's faults as these."""
        if other is not self and (other._raised or other.present):
            self._raised |= {fault.kind: fault for fault in other.take()}

    def take(self) -> list[Fault]:
        """Those present, and those that came and went since the last call."""
        found, self._raised = self._raised | self.present, {}
        return list(found.values())


class Verdict(NamedTuple):
    """One line of `planefix check`."""

    level: str  # ok, note, WARN or FAIL
    subject: str
    finding: str
    remedy: str = ""


def judge(good: bool, subject: str, finding: str, remedy: str, otherwise: str = "FAIL") -> Verdict:
    return Verdict("ok" if good else otherwise, subject, finding, remedy)
