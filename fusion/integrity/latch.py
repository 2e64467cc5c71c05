"""The fault latch, with exponential back-off."""

from planefix.fusion.common.gpstime import SECOND

_FIRST_S = 5.0  # of agreement after a first fault, which may be a false alarm
_SECOND_S = 30.0  # after a second one; each further fault doubles it
_MOST_FAULTS = 8  # limits the doubling to about half an hour
_FORGOTTEN_NS = 600 * SECOND  # after so long without a fault, the next is a first one


class FaultLatch:
    """After a fault, a source is excluded until it has agreed with a solution that does not use it."""

    def __init__(self) -> None:
        self._faults = self._fault_ns = 0
        self._remaining_s, self.excluded = 0.0, False

    def trip(self, time_ns: int) -> None:
        forgotten = not self.excluded and abs(time_ns - self._fault_ns) > _FORGOTTEN_NS
        self._faults = 1 if forgotten else min(self._faults + 1, _MOST_FAULTS)
        self._fault_ns = time_ns
        self._remaining_s = _FIRST_S if self._faults == 1 else _SECOND_S * 2 ** (self._faults - 2)
        self.excluded = True

    def agree(self, seconds: float) -> None:
        self._remaining_s -= seconds
        self.excluded = self._remaining_s > 0
