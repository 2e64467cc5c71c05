"""What every decoder does. drivers/registry.py lists them."""

from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import ClassVar

from planefix.drivers.common.commands import Answer, Command, Script
from planefix.drivers.common.faults import Faults, Problem, Verdict
from planefix.drivers.common.framing import Framing
from planefix.drivers.common.observers import Stations
from planefix.drivers.common.reports import ReceiverAttitude, ReceiverPosition
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import LeapSeconds
from planefix.fusion.faults import Sensor
from planefix.fusion.measurements import (
    AntennaHeading,
    Broadcast,
    Epoch,
    Equipment,
    ImuBatch,
    Klobuchar,
    Scan,
    Station,
    WheelBatch,
)

MAX_MARKS = 200_000  # bounds the memory of a run that never ends

Report = LeapSeconds | ReceiverPosition | ReceiverAttitude
Batch = ImuBatch | WheelBatch
Sample = Batch | AntennaHeading
Item = Epoch | Station | Equipment | Broadcast | Klobuchar | Sample | Scan | Report


def rows_of(batch: Batch, chosen: slice | Array) -> Batch:
    if isinstance(batch, ImuBatch):
        return replace(batch, time_ns=batch.time_ns[chosen], motion=batch.motion[chosen])
    return replace(batch, time_ns=batch.time_ns[chosen], speed_mps=batch.speed_mps[chosen])


def stamps_of(item: object) -> list[int]:
    if isinstance(item, Batch):
        return list(item.time_ns.tolist())
    timed = isinstance(item, Epoch | Scan) or (isinstance(item, AntennaHeading) and item.timed)
    return [item.time_ns] if timed else []  # type: ignore[attr-defined]


@dataclass(frozen=True)
class Options:
    """What the config tells decoders. Each reads those that its sensor needs."""

    imu_type: int | None = None  # for logs that do not name it
    with_heading: bool = False  # a receiver's heading from two antennas is read
    request_heading: bool = False  # and its commands ask for that
    sender: bytes | None = None
    status_port: int = 0  # where a LiDAR's calibration is expected
    range_unit_m: float | None = None
    elevations_deg: tuple[float, ...] | None = None
    cloud_frame: str | None = None  # "sensor" turns clouds out of an Ouster's lidar frame
    time_offset_s: float = 0.0  # added to the stamps of an IMU or a LiDAR
    check_clock: bool = True
    with_imu: bool = False  # a LiDAR is to give its own IMU's samples too
    imu_offset_s: float = 0.0  # added to their times, beside the LiDAR's own offset
    rising_marks: bool = False  # else an event is marked by the falling edge
    clock: str = "auto"  # or "sensor" or "arrival"


class Context:
    """What the decoders of one source share, and what the source tells the pipeline of itself."""

    def __init__(self, sensor: Sensor, options: Options | None = None) -> None:
        self.sensor, self.options, self.faults = sensor, options or Options(), Faults(sensor)
        self.counts: Counter[str] = Counter()  # of valid frames, packets and turns
        self.damage: Counter[str] = Counter()  # of what was skipped, by kind
        self.near_ns: int | None = None  # GPS time, roughly, for messages with no date
        self.start_ns: int | None = None  # the same for a whole file, if `near_ns` is not known
        self.leap: LeapSeconds | None = None
        self.stations = Stations()  # of RTCM
        self.on_usb = False  # the source is a receiver's own USB port, and not a serial line
        self.marks_ns: set[int] = set()  # the GPS times of external events

    def note_mark(self, time_ns: int) -> None:
        if len(self.marks_ns) < MAX_MARKS:
            self.marks_ns.add(time_ns)
        else:
            self.damage["marks_past_the_limit"] += 1

    def step_clock(self, step_ns: int) -> None:
        """From now on, arrival times are later by this much."""
        return

    @classmethod
    def unheeded(cls) -> "Context":
        """For a reading whose counts and faults nobody wants."""
        return cls(Sensor.HOST)


class Decoder(ABC):
    """Frames or datagrams in, measurements out. Problems go to the context's `faults`."""

    name: ClassVar[str]

    def __init__(self, context: Context) -> None:
        self.context = context

    @abstractmethod
    def recognises(self, unit: bytes) -> bool:
        """Whether this frame or datagram is of its format."""

    @abstractmethod
    def feed(self, unit: bytes, /) -> list[Item]:
        """May raise ValueError or struct.error for a unit that is malformed."""

    def flush(self) -> list[Item]:
        """Give up waiting for the rest of an epoch or a turn."""
        return []

    def verdicts(self) -> Iterator[Verdict]:
        """For `check`: what only this maker's messages show."""
        yield from ()


class Content(Enum):
    DATED_EPOCH = auto()
    EPOCH = auto()  # with no week
    IMU = auto()
    OTHER = auto()


class ReceiverDecoder(Decoder):
    framing: ClassVar[Framing]
    native: ClassVar[bool] = True  # else a standard that receivers may send beside their own
    position_log: ClassVar[str] = ""  # the message that gives a ReceiverPosition
    range_log: ClassVar[str] = ""
    old_imu_log: ClassVar[bytes] = b""  # the command to try when no IMU samples have come
    ephemeris_logs: ClassVar[dict[str, str]] = {}  # by system

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.types: Counter[int] = Counter()  # of the messages seen
        self.imu_name = ""
        self.answered = False  # in text, so that it is known to be this maker's
        self.answers: deque[Answer] = deque(maxlen=16)  # to commands
        self.has_new_ranges = False  # since the set-up last cleared this
        self._refusal = ""

    def set_up(self, rate_hz: float) -> Script:
        """The commands that make it send. Nothing is saved in the receiver."""
        yield from ()

    def probe(self, rate_hz: float) -> bytes:
        """What makes a receiver of this maker show itself. The others ignore or refuse it."""
        return next(self.set_up(rate_hz), Command(b"")).data

    def note_refusal(self, text: str) -> None:
        self._refusal = text
        self.context.faults.flash(Problem.COMMAND_REFUSED, answer=text)

    def verdicts(self) -> Iterator[Verdict]:
        if self._refusal:
            remedy = "Harmless if it is a log for a system that this receiver lacks. For a rate, lower rover.rate_hz."
            yield Verdict("note", "commands", f"the receiver refused one: {self._refusal}", remedy)

    @staticmethod
    def warm_up() -> None:
        """Compile its kernels, other than its checksum's."""

    def type_name(self, number: int) -> str:
        return str(number)

    def origin(self, frame: bytes) -> bytes:
        """All the frames that made the ephemeris which this one has just given."""
        return frame

    @abstractmethod
    def content(self, frame: bytes) -> Content:
        """Told without decoding, so that a first pass over a file is quick."""

    def feed_samples(self, frames: list[bytes]) -> list[Item] | None:
        """As `feed` of each of a run of IMU frames, but quicker. None leaves them to `feed`."""
        return None

    def drain(self) -> list[Item]:
        """What is complete, and was held only to make a batch."""
        return []

    def needless_logs(self) -> bytes:
        """The command that stops the fall-back's logs, if the first choice has since begun too."""
        return b""

    def note_text(self, junk: bytes) -> None:
        """Bytes between frames, which may be the answer to a command."""
