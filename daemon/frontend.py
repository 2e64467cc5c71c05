"""Events to measurements: the decoders of all the sources, and GPS time as they reveal it."""

from collections import Counter

from daemon.config import Config, Lidar
from drivers.capture.events import Event, Topic, datagrams
from drivers.gnss_stream import GnssStream, Item
from drivers.lidar.points import Turn
from drivers.lidar.rs16 import Rs16Decoder
from drivers.reports import ReceiverPosition
from fusion.gpstime import MILLISECOND, SECOND, LeapSeconds
from fusion.measurements import BaseEpoch, Epoch, ImuBatch, Station

Measured = Item | BaseEpoch | Turn

_STREAM_OF = {Topic.ROVER_CONTEXT: Topic.ROVER, Topic.BASE_CONTEXT: Topic.BASE}
_EPOCH_PATIENCE_NS = 400 * MILLISECOND  # for the message that closes an RTCM epoch
_DRIFT = 5000  # the host's clock may gain one part in this many
_LAG_NS, _LAG_PATIENCE_NS, _JUMP_NS = 200 * MILLISECOND, 2 * SECOND, 30 * SECOND
_NAMES = {Epoch: "rover", BaseEpoch: "base", ImuBatch: "imu", Turn: "lidar"}


class SensorClock:
    """GPS time from arrival times, by the least delayed message. The host's date plays no part."""

    def __init__(self) -> None:
        self._offset_ns: int | None = None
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


class Frontend:
    def __init__(self, config: Config) -> None:
        self.streams = {
            topic: GnssStream(config.date_ns, config.imu.novatel_type)
            for topic in (Topic.ROVER, Topic.ROVER_RTCM, Topic.BASE)
        }
        self.lidar = Rs16Decoder((config.lidar or Lidar()).options())
        self.clock = SensorClock()
        self._fixed_base = config.gnss.base_ecef
        self.station = Station(0, self._fixed_base) if self._fixed_base else None
        self.receiver_position: ReceiverPosition | None = None
        self.received: Counter[str] = Counter()  # bytes by topic; datagrams for the LiDAR
        self.measured: Counter[str] = Counter()  # by sensor
        self.heard_ns: dict[str, int] = {}  # by topic
        self.framed_ns: dict[str, int] = {}
        self.measured_ns: dict[str, int] = {}  # by sensor

    def handle(self, event: Event) -> list[Measured]:
        topic, arrival_ns, data = (
            _STREAM_OF.get(event.topic, event.topic),
            event.arrival_ns,
            event.data,
        )
        items: list[Measured] = []
        if topic == Topic.TICK:
            for source, stream in self.streams.items():
                if arrival_ns - self.heard_ns.get(source, arrival_ns) > _EPOCH_PATIENCE_NS:
                    items += self._adopt(source, stream.flush(), arrival_ns)
        elif topic == Topic.LIDAR:
            self.heard_ns[topic], now_ns = arrival_ns, self.clock.at(arrival_ns)
            for sender, _, payload in datagrams(data):
                self.received[topic] += 1
                if turn := self.lidar.feed(payload, sender, now_ns):
                    items.append(turn)
        elif topic in self.streams:
            stream = self.streams[topic]
            self.heard_ns[topic], frames = arrival_ns, stream.framer.counts["frames"]
            self.received[topic] += len(data)
            if topic != Topic.ROVER or stream.rtcm.near_ns is None:
                known = [
                    self.clock.at(arrival_ns),
                    *(other.rtcm.near_ns for other in self.streams.values()),
                ]
                stream.rtcm.near_ns = next(filter(None, known), None)
            items = self._adopt(topic, stream.feed(data), arrival_ns)
            if stream.framer.counts["frames"] > frames:
                self.framed_ns[topic] = arrival_ns
        for item in items:
            if name := _NAMES.get(type(item)):
                self.measured[name] += len(item.time_ns) if isinstance(item, ImuBatch) else 1
                self.measured_ns[name] = arrival_ns
        return items

    def _adopt(self, topic: Topic, items: list[Item], arrival_ns: int) -> list[Measured]:
        """What each message means depends on who sent it."""
        out: list[Measured] = []
        for item in items:
            if isinstance(item, LeapSeconds):
                self.lidar.leap = item
            if isinstance(item, Station):
                if topic == Topic.BASE and not self._fixed_base:
                    self.station = item
                    out.append(item)
            elif topic != Topic.BASE:
                out.append(item)
                if isinstance(item, Epoch):
                    self.clock.observe(item.time_ns, arrival_ns)
                elif isinstance(item, ImuBatch):
                    self.clock.observe(int(item.time_ns[-1]), arrival_ns)
                elif isinstance(item, ReceiverPosition):
                    self.receiver_position = item
            elif isinstance(item, Epoch):
                out.append(BaseEpoch(item.time_ns, item.signals))
            elif not isinstance(item, ImuBatch | ReceiverPosition):
                out.append(item)
        return out

    def context(self, arrival_ns: int) -> list[Event]:
        """What a reader who starts here would otherwise have to wait hours for."""
        rover = self.streams[Topic.ROVER].context | self.streams[Topic.ROVER_RTCM].context
        return [
            Event(Topic.ROVER_CONTEXT, arrival_ns, b"".join(rover.values())),
            Event(
                Topic.BASE_CONTEXT, arrival_ns, b"".join(self.streams[Topic.BASE].context.values())
            ),
        ]
