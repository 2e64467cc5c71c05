"""Tells the receivers of one stream apart. A rover's log may hold the corrections that it was fed."""

import numpy as np

from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.measurements import Epoch

_SAME_RECEIVER_M = 0.1  # its pseudoranges in two formats differ by less, once the clock is removed
_LEAST_COMMON = 4  # pseudoranges, for that comparison
_COPY_NS = 3 * SECOND  # this near a native epoch, a standard one is not needed
_SILENT_NS = 10 * SECOND  # after which a second station may take the first one's place
_MISSED_EPOCHS = 2.5  # or after so many of the first one's intervals, if that is sooner


def are_of_one_receiver(one: Epoch, other: Epoch) -> bool:
    """By the pseudoranges of two epochs of the same time. Too few in common cannot deny it."""
    _, mine, theirs = np.intersect1d(one.signals["key"], other.signals["key"], return_indices=True)
    alike = one.signals["attribute"][mine] == other.signals["attribute"][theirs]
    apart_m = (one.signals["code_m"][mine] - other.signals["code_m"][theirs])[alike]
    return len(apart_m) < _LEAST_COMMON or bool(
        np.median(np.abs(apart_m - np.median(apart_m))) < _SAME_RECEIVER_M
    )


class StandardEpochs:
    """Chooses among the RTCM epochs of a stream that has a maker's own epochs too.

    Those say more. RTCM fills their longer gaps, but only once it has been shown to be their copy.
    """

    def __init__(self) -> None:
        self.has_native = False
        self._native: Epoch | None = None
        self._standard: Epoch | None = None
        self._is_copy = False

    def note_native(self, epoch: Epoch) -> None:
        self.has_native, self._native = True, epoch
        self._compare()

    def admits(self, epoch: Epoch) -> bool:
        self._standard = epoch
        self._compare()
        in_gap = self._native is None or abs(epoch.time_ns - self._native.time_ns) >= _COPY_NS
        return not self.has_native or (self._is_copy and in_gap)

    def _compare(self) -> None:
        native, standard = self._native, self._standard
        if native and standard and native.time_ns == standard.time_ns:
            if min(len(native.signals), len(standard.signals)) >= 2 * _LEAST_COMMON:
                self._is_copy = are_of_one_receiver(native, standard)


class Stations:
    """Chooses one RTCM station among those that observe at the same time."""

    def __init__(self) -> None:
        self.ignored: set[int] = set()
        self._chosen: int | None = None
        self._newest_ns, self._patience_ns = 0, float(_SILENT_NS)

    def admits(self, station: int, time_ns: int, may_change: bool) -> bool:
        """With `may_change`, as for a base, an ignored station takes over from a silent one."""
        if station != self._chosen:
            if self._chosen is not None and 0 <= self._newest_ns - time_ns < _SILENT_NS:
                self.ignored.add(station)
            elif may_change and abs(time_ns - self._newest_ns) > self._patience_ns:
                self.ignored.discard(station)
            if station in self.ignored:
                return False
        elif time_ns > self._newest_ns:
            interval_ns = max(time_ns - self._newest_ns, SECOND)
            self._patience_ns = min(_MISSED_EPOCHS * interval_ns, _SILENT_NS)
        self._chosen, self._newest_ns = station, time_ns
        return True
