"""GPS time as the receiver's messages reveal it."""

from fusion.gpstime import MILLISECOND, SECOND

_DRIFT = 5000  # the host's clock may gain one part in this many
_LAG_NS, _LAG_PATIENCE_NS = 200 * MILLISECOND, 2 * SECOND  # a lag that lasts is a step, not a queue
_JUMP_NS = 30 * SECOND  # no queue is this long


class SensorClock:
    """GPS time from arrival times, by the least delayed message. The host's date plays no part."""

    def __init__(self, offset_ns: int | None = None) -> None:
        self._offset_ns = offset_ns
        self._updated_ns = self._prompt_ns = 0

    def observe(self, sensor_ns: int, arrival_ns: int) -> None:
        offset_ns = sensor_ns - arrival_ns
        if self._offset_ns is not None:
            lag_ns = self._offset_ns - offset_ns
            if lag_ns < _LAG_NS or arrival_ns - self._updated_ns > _LAG_PATIENCE_NS:
                self._prompt_ns = arrival_ns
            if lag_ns < _JUMP_NS and arrival_ns - self._prompt_ns < _LAG_PATIENCE_NS:
                offset_ns = max(
                    offset_ns, self._offset_ns - (arrival_ns - self._updated_ns) // _DRIFT
                )
        self._offset_ns, self._updated_ns = offset_ns, arrival_ns

    def at(self, arrival_ns: int) -> int | None:
        return None if self._offset_ns is None else arrival_ns + self._offset_ns
