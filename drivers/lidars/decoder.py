"""What LiDAR decoders share: a sensor's clock is tested against arrival times, or set by them."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import ClassVar

from planefix.drivers.common.clock import Stamps
from planefix.drivers.common.decoder import Context, Decoder, Item
from planefix.drivers.common.faults import Problem
from planefix.drivers.common.payloads import Payloads
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import SECOND, LeapSeconds
from planefix.fusion.measurements import Scan

MAX_CLOCK_ERROR_S = 0.25  # no network delays every packet of a turn by this much


class LidarDecoder(Decoder):
    """The context's `near_ns` is the arrival time of the datagram in hand, if that is known."""

    nominal_deg: ClassVar[tuple[float, ...]] = ()  # elevations, if the config may replace them
    most_packets_per_s: ClassVar[float] = 1500.0

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        options, self.model = context.options, self.name
        self.stamps = Stamps(options.clock, options.time_offset_s)
        self.says_locked: bool | None = None  # to PPS and a date, if it says
        self._promptest: tuple[int, int] | None = None  # of the turn: delay and stamp

    @property
    def clock_error_s(self) -> float | None:
        """The time given to its packets, less their arrival time."""
        return self.stamps.error_s

    def configure(self, calibration: str) -> bool:
        """Whether the text of this file is for its maker. If so, it may raise ValueError."""
        return False

    def is_data(self, unit: bytes) -> bool:
        """Of a datagram that it recognises: it has points, which no other maker's could pass for."""
        return True

    @staticmethod
    def carve(message: bytes) -> Iterator[tuple[int, bytes]]:
        """The packets that a ROS driver has wrapped in a message, and where each starts."""
        yield from ()

    @staticmethod
    @abstractmethod
    def example(start_ns: int) -> Scan:
        """A turn between walls, with which the worker compiles its kernels before driving."""

    def finish(self) -> list[Item]:
        """At the end of a file."""
        return self.flush()

    def feed_steady(self, payloads: Payloads, arrivals_ns: Array) -> tuple[int, list[Item]]:
        """A short cut for files: as `feed` of the first so many, which are ordinary and in order."""
        return 0, []

    def note_stamp(self, time_ns: int) -> None:
        """Call for each packet."""
        if (arrival_ns := self.context.near_ns) is not None:
            if self._promptest is None or arrival_ns - time_ns < self._promptest[0]:
                self._promptest = arrival_ns - time_ns, time_ns

    def utc_to_gps(self, utc_ns: int) -> int:
        leap = self.context.leap or LeapSeconds.from_table(utc_ns)
        return leap.to_gps(utc_ns) + round(self.context.options.time_offset_s * SECOND)

    def blames_recorder(self, error_s: float) -> bool:
        """Whether the arrival times are likelier to be so far out than its stamps."""
        return False

    def accept_turn(self) -> bool:
        """Call at the end of each turn. Drop it if not; else add `stamps.offset_ns` to its times."""
        context, promptest, self._promptest = self.context, self._promptest, None
        if promptest is not None:
            locked = self.says_locked or not context.options.check_clock
            usable = self.stamps.observe(promptest[1], sum(promptest), locked)
            if not usable and context.options.check_clock:
                context.damage["mistimed_turns"] += 1
                return False
        context.faults.set(Problem.CLOCK_BY_ARRIVAL, self.stamps.arrival_stamped, name="LiDAR")
        # A turn made wholly of packets that had been waiting is judged like the one before it.
        error_s = 0.0 if context.near_ns is None else self.clock_error_s or 0.0
        wrong = abs(error_s) > MAX_CLOCK_ERROR_S and context.options.check_clock
        wrong = wrong and not self.blames_recorder(error_s)
        size = f"{error_s:+.1f} s" if abs(error_s) < 100 else "minutes or more"
        context.faults.set(Problem.LIDAR_CLOCK, wrong, size=size)
        context.faults.set(Problem.LIDAR_UNDATED, False)
        context.faults.set(Problem.LIDAR_MODEL, False)
        if wrong:
            context.damage["mistimed_turns"] += 1
        else:
            context.counts["turns"] += 1
        return not wrong


def carved(message: bytes, start: bytes, size: int) -> Iterator[tuple[int, bytes]]:
    at = message.find(start)
    while 0 <= at <= len(message) - size:
        yield at, message[at : at + size]
        at = message.find(start, at + size)
