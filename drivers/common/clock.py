"""Clocks set by arrival times: the host's by the receiver, and a free-running sensor's by that."""

from planefix.fusion.common.gpstime import MILLISECOND, SECOND, UNIX_OFFSET, LeapSeconds, nearest

TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_DRIFT = 5000  # the host's clock may gain one part in this many
# A message that is later than this was queued, or its clock has stepped.
_LAG_NS = 200 * MILLISECOND
# A lag that is steady for this long is a step. That of a queue falls as the queue drains.
_LAG_PATIENCE_NS = 2 * SECOND
_JUMP_NS = 30 * SECOND  # no queue is this long
# For the least delayed message to show; after it the offset changes slowly.
_SETTLING_NS = SECOND // 2
_MOST_WRONG_STAMPS = 5  # more wrong stamps in a row may be a step of the clock
_SCALES_NS = 0, -18 * SECOND, -37 * SECOND  # UTC, or what a PTP master gives: GPS time or TAI
_AGREED_NS = 100 * MILLISECOND  # from a known time scale; a receiver's own messages come this late
_PARTED_NS = 150 * MILLISECOND  # the hysteresis on that limit
_MOST_REST_S = 3600.0  # a larger configured offset was meant for a free-running clock


def from_unix_ns(unix_ns: int, leap: LeapSeconds | None = None) -> int:
    utc_ns = unix_ns - UNIX_OFFSET
    return (leap or LeapSeconds.from_table(utc_ns)).to_gps(utc_ns)


def gps_time_ns(seconds: float, scale: str, near_ns: int) -> int:
    """A table's time, which may count from 1970 in UTC, from 1980, or from the week's start."""
    time_ns = round(seconds * SECOND)
    if scale == "unix":
        return from_unix_ns(time_ns)
    return nearest(time_ns, near_ns) if scale == "gps_tow" and near_ns else time_ns


class SensorClock:
    """GPS time from arrival times, by the least delayed message. The host's date plays no part."""

    def __init__(self, offset_ns: int | None = None) -> None:
        self._offset_ns = offset_ns
        self._updated_ns = self._steady_since_ns = self._worst_lag_ns = 0

    def observe(self, sensor_ns: int, arrival_ns: int) -> None:
        offset_ns = sensor_ns - arrival_ns
        if self._offset_ns is not None:
            lag_ns = self._offset_ns - offset_ns
            if lag_ns < _LAG_NS or abs(lag_ns - self._worst_lag_ns) > _LAG_NS:
                self._steady_since_ns, self._worst_lag_ns = arrival_ns, lag_ns
            self._worst_lag_ns = max(self._worst_lag_ns, lag_ns)
            if lag_ns < _JUMP_NS and arrival_ns - self._steady_since_ns < _LAG_PATIENCE_NS:
                offset_ns = max(
                    offset_ns, self._offset_ns - (arrival_ns - self._updated_ns) // _DRIFT
                )
        self._offset_ns, self._updated_ns = offset_ns, arrival_ns

    def at(self, arrival_ns: int) -> int | None:
        return None if self._offset_ns is None else arrival_ns + self._offset_ns


class StampScreen:
    """Tells a live sensor's wrong stamps from a step of its clock, which lasts.

    A stamp is wrong if it goes back, or is further on than both the sensor's interval and the
    arrival time explain. So a backlog that comes in a burst passes, and so does a gap.
    """

    def __init__(self) -> None:
        self._envelope = SensorClock()
        self.last_ns = self._interval_ns = self._refused = self._refused_since_ns = 0

    def accepts(self, sensor_ns: int, arrival_ns: int) -> bool:
        by_arrival_ns = (self._envelope.at(arrival_ns) or 0) + _LAG_NS
        latest_ns = max(self.last_ns + 3 * self._interval_ns // 2, by_arrival_ns)
        if self._interval_ns and not self.last_ns - _LAG_NS <= sensor_ns <= latest_ns:
            self._refused_since_ns = self._refused_since_ns if self._refused else arrival_ns
            self._refused += 1
            lasted = arrival_ns - self._refused_since_ns >= _SETTLING_NS
            if not lasted or self._refused <= _MOST_WRONG_STAMPS:
                return False
            self._envelope, self._interval_ns = SensorClock(), 0
        elif self.last_ns and sensor_ns > self.last_ns:
            self._interval_ns = sensor_ns - self.last_ns
        self._envelope.observe(sensor_ns, arrival_ns)
        self.last_ns, self._refused = sensor_ns, 0
        return True


class ArrivalOffset:
    """From a sensor's clock that runs free to GPS time, by the least delayed of its messages.

    What is left is a delay that the filter estimates, so it may change only slowly.
    """

    def __init__(self) -> None:
        self._envelope = SensorClock()
        self.offset_ns: int | None = None  # to add to the sensor's stamps
        self._begun_ns = self._updated_ns = 0
        self.settled = False  # since its start, or the last step of the clock

    def observe(self, sensor_ns: int, arrival_ns: int) -> int:
        self._envelope.observe(sensor_ns, arrival_ns)
        wanted_ns = arrival_ns - (self._envelope.at(arrival_ns) or 0)
        if self.offset_ns is None or abs(wanted_ns - self.offset_ns) > _LAG_NS:
            self.offset_ns, self._begun_ns = wanted_ns, arrival_ns
        self.settled = settled = arrival_ns - self._begun_ns > _SETTLING_NS
        most_ns = abs(arrival_ns - self._updated_ns) // _DRIFT if settled else _LAG_NS
        self.offset_ns += min(max(wanted_ns - self.offset_ns, -most_ns), most_ns)
        self._updated_ns = arrival_ns
        return self.offset_ns


class Stamps:
    """Decides whether a sensor's stamps are GPS time, another known scale, or must go by arrival times."""

    def __init__(self, rule: str, time_offset_s: float) -> None:
        self._rule = rule
        # A small offset is the rest of the delay. A large one was meant for the sensor's own clock.
        self._rest_ns = round(time_offset_s * SECOND) if abs(time_offset_s) < _MOST_REST_S else 0
        self.restart()

    def restart(self) -> None:
        self._arrival, self._screen = ArrivalOffset(), StampScreen()
        self._scale_ns: int | None = None
        self.arrival_stamped, self.offset_ns = self._rule == "arrival", 0
        # Placed time less arrival time, of the least delayed message: a queue is no clock error.
        self.error_s: float | None = None

    def observe(self, sensor_ns: int, arrival_ns: int, locked: bool | None = None) -> bool:
        """Whether the stamp may be used. It has the config's offset in it.

        `locked` is what the sensor says of its clock, if it says.
        """
        earlier_ns = self._screen.last_ns
        if not self._screen.accepts(sensor_ns, arrival_ns):
            return False
        if sensor_ns < earlier_ns - _LAG_NS:  # a step, since no queue turns the stamps back
            self._arrival = ArrivalOffset()
        by_arrival_ns = self._arrival.observe(sensor_ns, arrival_ns)
        if self._rule == "sensor" or (locked and self._rule == "auto"):
            self.arrival_stamped, self.offset_ns, self._scale_ns = False, 0, None
        elif self._rule == "auto":
            scale_ns = min(_SCALES_NS, key=lambda other: abs(by_arrival_ns - other))
            # Once chosen, each holds until it is clearly wrong, since a change is a step in time.
            if abs(by_arrival_ns - scale_ns) > (
                _AGREED_NS if self._scale_ns is None else _PARTED_NS
            ):
                self.arrival_stamped, self._scale_ns = True, None
            elif not (self.arrival_stamped and self._arrival.settled):
                self.arrival_stamped, self._scale_ns = False, scale_ns
        self.offset_ns = (
            by_arrival_ns + self._rest_ns if self.arrival_stamped else self._scale_ns or 0
        )
        self.error_s = 0.0 if self.arrival_stamped else (self.offset_ns - by_arrival_ns) / SECOND
        return True
