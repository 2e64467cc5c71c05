"""What LiDAR decoders share: the test of a sensor's clock against arrival times."""

from abc import abstractmethod
from typing import ClassVar

from drivers.decoder import Context, Decoder, Item
from drivers.faults import Problem
from fusion.arrays import Array
from fusion.gpstime import SECOND
from fusion.measurements import Scan

MAX_CLOCK_ERROR_S = 0.25  # no network delays every packet of a turn by this much


class LidarDecoder(Decoder):
    """The context's `near_ns` is the arrival time of the datagram in hand, if that is known."""

    nominal_deg: ClassVar[tuple[float, ...]] = ()  # elevations, if the config may replace them

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.clock_error_s: float | None = None  # sensor time less arrival time
        self._least_delay_ns: int | None = None

    @staticmethod
    @abstractmethod
    def example(start_ns: int) -> Scan:
        """A turn between walls, with which the worker compiles its kernels before driving."""

    def feed_steady(self, payloads: list[bytes], arrivals_ns: Array) -> list[Item] | None:
        """A short cut for files: as `feed` of each, or None unless all are ordinary and in order."""
        return None

    def note_stamp(self, time_ns: int) -> None:
        """Call for each packet."""
        if (arrival_ns := self.context.near_ns) is not None:
            delay_ns = arrival_ns - time_ns
            if self._least_delay_ns is None or delay_ns < self._least_delay_ns:
                self._least_delay_ns = delay_ns

    def accept_turn(self) -> bool:
        """Call at the end of each turn, and drop it unless its clock was right."""
        context, delay_ns, self._least_delay_ns = self.context, self._least_delay_ns, None
        if delay_ns is not None:
            self.clock_error_s = -delay_ns / SECOND
        # A turn made wholly of packets that had been waiting is judged like the one before it.
        error_s = 0.0 if context.near_ns is None else self.clock_error_s or 0.0
        wrong = abs(error_s) > MAX_CLOCK_ERROR_S and context.options.check_clock
        size = f"{error_s:+.1f} s" if abs(error_s) < 100 else "minutes or more"
        context.faults.set(Problem.LIDAR_CLOCK, wrong, size=size)
        context.faults.set(Problem.LIDAR_UNDATED, False)
        context.faults.set(Problem.LIDAR_MODEL, False)
        if wrong:
            context.damage["mistimed_turns"] += 1
        else:
            context.counts["turns"] += 1
        return not wrong
