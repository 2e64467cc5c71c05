"""Inputs to measurements: the decoders of all the sources, and when each was last heard."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from planefix.daemon.config.model import Config
from planefix.daemon.config.sensors import Wheels
from planefix.daemon.pipeline.base_place import BasePlace
from planefix.drivers.common.clock import SensorClock, StampScreen, from_unix_ns
from planefix.drivers.common.decoder import Context, Item, Options, rows_of, stamps_of
from planefix.drivers.common.errors import InputError
from planefix.drivers.common.faults import Notice
from planefix.drivers.common.reports import ReceiverPosition
from planefix.drivers.containers.capture.events import Event, Topic, datagrams, unpack_message
from planefix.drivers.containers.files import read_text
from planefix.drivers.imus.lines import ImuLines
from planefix.drivers.lidars.stream import LidarStream
from planefix.drivers.receivers.stream import GnssStream
from planefix.drivers.ros2.inputs import CloudTopic, ImuTopic, TopicStream, WheelTopic
from planefix.drivers.wheels.can import SPEED_UNITS
from planefix.drivers.wheels.stream import WheelStream
from planefix.fusion.common.antennas import is_real, standard_name
from planefix.fusion.common.gpstime import MILLISECOND, SECOND, LeapSeconds
from planefix.fusion.faults import Fault, Sensor
from planefix.fusion.measurements import (
    AntennaHeading,
    BaseEpoch,
    Epoch,
    Equipment,
    ImuBatch,
    Scan,
    Station,
    WheelBatch,
)
from planefix.fusion.memory.tiles import SAME_SITE_M

_STREAM_OF = {
    Topic.ROVER: Sensor.ROVER,
    Topic.ROVER_CONTEXT: Sensor.ROVER,
    Topic.ROVER_RTCM: Sensor.ROVER_RTCM,
    Topic.HEADING: Sensor.HEADING,
    Topic.BASE: Sensor.BASE,
    Topic.BASE_CONTEXT: Sensor.BASE,
}
_EPOCH_PATIENCE_NS = 400 * MILLISECOND  # for the message that closes an epoch
MAX_SENSOR_FILE_BYTES = 4 << 20  # of a DBC or a LiDAR's calibration, which a capture must hold
_TIME_PATIENCE_NS = SECOND  # for the receiver's time, before a warm start takes the computer's
_CLOCK_STEP_NS = 2 * SECOND  # a smaller change may be the latency of messages
_SENSOR_OF = {
    Epoch: Sensor.ROVER,
    BaseEpoch: Sensor.BASE,
    ImuBatch: Sensor.IMU,
    WheelBatch: Sensor.WHEELS,
    AntennaHeading: Sensor.HEADING,
}


class Unused(NamedTuple):
    """Stands for data in a file that gave no measurement, so that it is not taken for silence."""

    framed: bool


class Message(NamedTuple):
    """An item that a file's reader has decoded already. It counts as arriving at its own time."""

    sensor: Sensor
    arrival_ns: int  # GPS time
    item: Item | Unused


Input = Event | Message
Measured = Item | BaseEpoch


def _same_site(one: Station, other: Station) -> bool:
    here, there = one.position_ecef, other.position_ecef
    near = here is None or there is None or math.dist(here, there) < SAME_SITE_M
    return near and one.identifier == other.identifier


def sensor_file_events(files: dict[Topic, Path], arrival_ns: int) -> list[Event]:
    texts = {topic: read_text(path, MAX_SENSOR_FILE_BYTES) for topic, path in files.items()}
    return [Event(topic, arrival_ns, text.encode()) for topic, text in texts.items()]


def _topic_stream(sensor: Sensor, topic: str, config: Config) -> TopicStream:
    if sensor == Sensor.LIDAR:
        return CloudTopic(config.lidar_options(), topic)
    if sensor == Sensor.IMU:
        options = Options(clock=config.imu.clock, time_offset_s=config.imu.time_offset_s)
        return ImuTopic(options, topic, config.imu.layout().units[1:])
    wheels = config.wheels or Wheels()
    options = Options(time_offset_s=wheels.time_offset_s)
    return WheelTopic(options, topic, SPEED_UNITS[wheels.unit or "m/s"])


class Frontend:
    """`readers` are the contexts of the files, if the inputs are to be their messages."""

    def __init__(self, config: Config, readers: dict[Sensor, Context] | None = None) -> None:
        self.streams = {
            sensor: GnssStream(config.date_ns, config.receiver_options(), sensor)
            for sensor in (Sensor.ROVER, Sensor.ROVER_RTCM, Sensor.BASE, Sensor.HEADING)
        }
        self.lidar = LidarStream(config.lidar_options())
        self.imu = ImuLines(config.imu.layout(), Options(clock=config.imu.clock))
        wheels = config.wheels or Wheels()
        self.wheels = WheelStream(wheels.choice(), Options(time_offset_s=wheels.time_offset_s))
        others = {Sensor.LIDAR: self.lidar, Sensor.IMU: self.imu, Sensor.WHEELS: self.wheels}
        topics = config.topics() if readers is None else {}
        self.topics = {s: _topic_stream(s, topic, config) for s, topic in topics.items()}
        self.sources: dict[Sensor, Context] = {**self.streams, **others, **(readers or self.topics)}
        self._rover_has_imu = readers is not None or config.imu.source.scheme == "rover"
        apart = config.heading.port if readers is None else Sensor.HEADING in readers
        self._heading_from = Sensor.HEADING if apart else Sensor.ROVER
        self._sensor_files: dict[Topic, bytes] = {}
        self.from_files = readers is not None
        self.clock = SensorClock(0 if self.from_files else None)
        self.may_use_host_clock = False  # there is a start pose, which needs no satellites
        self._host_offset_ns: int | None = None
        self._first_arrival_ns = self._clock_step_ns = 0
        self._has_epoch = False
        self._screens: dict[tuple[Sensor, type], StampScreen] = defaultdict(StampScreen)
        self.base_place, self._antennas = BasePlace(config.gnss), config.antennas()
        self._given_ecef = config.gnss.base_antenna_ecef
        self.station: Station | None = None  # as the base last stated it
        self.equipment: dict[bool, Equipment] = {}  # by whether it is the base's
        self.receiver_position: ReceiverPosition | None = None
        self.base_epoch_ns = 0  # the GPS time of its newest observations
        # All by sensor
        self.received_bytes: Counter[str] = Counter()
        self.measured: Counter[str] = Counter()
        self.heard_ns: dict[str, int] = {}
        self.framed_ns: dict[str, int] = {}
        self.measured_ns: dict[str, int] = {}

    @property
    def base_ecef(self) -> tuple[float, float, float] | None:
        return self._given_ecef or (self.station.position_ecef if self.station else None)

    @property
    def on_host_clock(self) -> bool:
        return self._host_offset_ns is not None

    def time_at(self, arrival_ns: int) -> int | None:
        """GPS time by the receiver or, until that has any, by the computer's clock."""
        if self._host_offset_ns is None:
            return self.clock.at(arrival_ns)
        return arrival_ns + self._host_offset_ns

    def take_clock_step(self) -> int:
        """By how much `time_at` has just stepped to the receiver's first true time, if it has."""
        step_ns, self._clock_step_ns = self._clock_step_ns, 0
        return step_ns

    def _observe_clock(self, sensor_ns: int, arrival_ns: int) -> None:
        """Until its first epoch, a receiver may stamp its IMU with a time that counts from power-up."""
        before_ns = self.time_at(arrival_ns)
        if before_ns is not None and not self._has_epoch:
            if self.on_host_clock or abs(sensor_ns - before_ns) > _CLOCK_STEP_NS:
                self._clock_step_ns += sensor_ns - before_ns
                self.clock, self._host_offset_ns = SensorClock(), None
                for source in self.sources.values():
                    source.step_clock(sensor_ns - before_ns)
        self.clock.observe(sensor_ns, arrival_ns)

    def handle(self, event: Input) -> list[Measured]:
        arrival_ns = event.arrival_ns
        if self.may_use_host_clock and self.time_at(arrival_ns) is None:
            self._first_arrival_ns = self._first_arrival_ns or arrival_ns
            if arrival_ns - self._first_arrival_ns > _TIME_PATIENCE_NS:
                self._host_offset_ns = from_unix_ns(arrival_ns) - arrival_ns
        if isinstance(event, Message):
            items = self._message(event)
        elif event.topic == Topic.TICK:
            items = [] if self.from_files else self._overdue(arrival_ns)
        elif event.topic == Topic.LIDAR:
            self.heard_ns[Sensor.LIDAR], now_ns = arrival_ns, self.time_at(arrival_ns)
            items = []
            for sender, _, payload in datagrams(event.data):
                items += self.lidar.feed(payload, sender, now_ns)
        elif event.topic in (Topic.IMU, Topic.WHEELS):
            items = self._stamped_on_arrival(Sensor(event.topic), event)
        elif event.topic == Topic.ROS2:
            items = self._from_topic(event)
        elif event.topic in (Topic.LIDAR_CONTEXT, Topic.WHEELS_CONTEXT):
            items = []
            self._configure(event.topic, event.data)
        else:
            items = self._bytes(_STREAM_OF[event.topic], event) if event.topic in _STREAM_OF else []
        for item in items:
            if sensor := Sensor.LIDAR if isinstance(item, Scan) else _SENSOR_OF.get(type(item)):
                self.measured[sensor] += (
                    len(item.time_ns) if isinstance(item, ImuBatch | WheelBatch) else 1
                )
                self.measured_ns[sensor] = arrival_ns
        return items

    def _configure(self, topic: Topic, data: bytes) -> None:
        if self._sensor_files.get(topic) != data:
            stream = self.lidar if topic == Topic.LIDAR_CONTEXT else self.wheels
            try:
                stream.configure(data.decode("utf-8", "replace"))
            except ValueError as error:
                raise InputError(f"lidar.calibration_file: {error}") from None
            self._sensor_files[topic] = data

    def _stamped_on_arrival(self, sensor: Sensor, event: Event) -> list[Measured]:
        stream, arrival_ns = self.imu if sensor == Sensor.IMU else self.wheels, event.arrival_ns
        self.heard_ns[sensor], frames = arrival_ns, stream.counts["frames"]
        self.received_bytes[sensor] += len(event.data)
        items: list[Measured] = [*stream.feed(event.data, self.time_at(arrival_ns))]
        if stream.counts["frames"] > frames:
            self.framed_ns[sensor] = arrival_ns
        return items

    def _from_topic(self, event: Event) -> list[Measured]:
        (name, kind, data), host_ns = unpack_message(event.data), event.arrival_ns
        stream = next((own for sensor, own in self.topics.items() if sensor == name), None)
        if stream is None:  # in a capture that is reprocessed without this sensor
            return []
        self.heard_ns[name] = self.framed_ns[name] = host_ns
        return [*stream.feed(kind, data, host_ns, self.time_at(host_ns))]

    def _message(self, message: Message) -> list[Measured]:
        sensor, arrival_ns, item = message
        self.heard_ns[sensor] = arrival_ns
        if not isinstance(item, Unused) or item.framed:
            self.framed_ns[sensor] = arrival_ns
        return [] if isinstance(item, Unused) else self._adopt(sensor, [item], None)

    def _overdue(self, now_ns: int) -> list[Measured]:
        return [
            item
            for sensor, stream in self.streams.items()
            if now_ns - self.heard_ns.get(sensor, now_ns) > _EPOCH_PATIENCE_NS
            for item in self._adopt(sensor, stream.flush(), now_ns)
        ]

    def _bytes(self, sensor: Sensor, event: Event) -> list[Measured]:
        stream, arrival_ns = self.streams[sensor], event.arrival_ns
        frames = stream.counts["frames"]
        if sensor != Sensor.BASE or event.data.strip():  # a caster may open with a blank line
            self.heard_ns[sensor] = arrival_ns
            self.received_bytes[sensor] += len(event.data)
        if sensor != Sensor.ROVER or stream.near_ns is None:
            known = [self.clock.at(arrival_ns), *(other.near_ns for other in self.streams.values())]
            stream.near_ns = next(filter(None, known), None)
        items = self._adopt(sensor, stream.feed(event.data), arrival_ns)
        if stream.counts["frames"] > frames:
            self.framed_ns[sensor] = arrival_ns
        return items

    def _adopt(self, sensor: Sensor, items: list[Item], arrival_ns: int | None) -> list[Measured]:
        """What each item means depends on who sent it. A true arrival time teaches the clock."""
        out: list[Measured] = []
        for item in items if arrival_ns is None else self._screened(sensor, items, arrival_ns):
            if isinstance(item, AntennaHeading) or sensor == Sensor.HEADING:
                out += self._heading(sensor, item, arrival_ns)
                continue
            if isinstance(item, LeapSeconds):
                self.lidar.leap = item
            if isinstance(item, Station):
                if sensor == Sensor.BASE:
                    out += self._placed(self.base_place.corrected(item))
            elif isinstance(item, Equipment):
                out += self._described(item, sensor == Sensor.BASE)
            elif sensor != Sensor.BASE:
                if self._rover_has_imu or not isinstance(item, ImuBatch):
                    out.append(item)
                if isinstance(item, ReceiverPosition):
                    self.receiver_position = item
                elif isinstance(item, Epoch) and arrival_ns is not None:
                    self._observe_clock(item.time_ns, arrival_ns)
                    self._has_epoch = True
                elif isinstance(item, ImuBatch) and arrival_ns is not None:
                    self._observe_clock(int(item.time_ns[-1]), arrival_ns)
            elif isinstance(item, Epoch):
                out.append(BaseEpoch(item.time_ns, item.signals))
                self.base_epoch_ns = item.time_ns
            elif not isinstance(item, ImuBatch | ReceiverPosition):
                out.append(item)
        return out

    def _screened(self, sensor: Sensor, items: list[Item], arrival_ns: int) -> Iterator[Item]:
        """A receiver's items, less those with wrong stamps. Its IMU has no true time before an epoch."""
        for item in items:
            stamps = stamps_of(item) if self._has_epoch or isinstance(item, Epoch) else []
            kept = [self._screens[sensor, type(item)].accepts(t, arrival_ns) for t in stamps]
            if all(kept):
                yield item
                continue
            self.streams[sensor].damage["wrong_stamps"] += kept.count(False)
            if any(kept) and isinstance(item, ImuBatch):
                yield rows_of(item, np.array(kept))

    def _heading(self, sensor: Sensor, item: Item, arrival_ns: int | None) -> list[Measured]:
        """Only the heading port's headings count, or without one the rover's. Nothing else there does."""
        if not isinstance(item, AntennaHeading) or sensor != self._heading_from:
            return []
        if item.timed or arrival_ns is None:
            return [item]
        return [replace(item, time_ns=now_ns)] if (now_ns := self.time_at(arrival_ns)) else []

    def _placed(self, station: Station) -> list[Measured]:
        """What another base said of its equipment no longer holds."""
        before, self.station = self.station, station
        if before is None or True not in self.equipment or _same_site(before, station):
            return [station]
        del self.equipment[True]
        return [station, Equipment(of_base=True)]

    def _described(self, part: Equipment, of_base: bool) -> list[Measured]:
        before = self.equipment.get(of_base, Equipment(of_base=of_base))
        self.equipment[of_base] = whole = before.updated(part)
        return [] if whole == before else [whole]

    @property
    def antenna_notice(self) -> Fault | None:
        """About the base's antenna, if it is a real one and its model is not the whole of it."""
        stated = self.equipment.get(True, Equipment()).antenna
        name = standard_name(self._antennas.base or stated or "")
        if not is_real(name) or (entry := self._antennas.find(name)) == name:
            return None
        kind = Notice.RADOME_UNMODELLED if entry else Notice.ANTENNA_UNMODELLED
        return Fault.of(Sensor.BASE, kind, name=name)

    def context(self, arrival_ns: int) -> list[Event]:
        """What a reader who starts here would otherwise have to wait hours for."""
        rover, second, base, _ = (stream.rare_frames for stream in self.streams.values())
        return [
            Event(Topic.ROVER_CONTEXT, arrival_ns, b"".join((rover | second).values())),
            Event(Topic.BASE_CONTEXT, arrival_ns, b"".join(base.values())),
            *(Event(topic, arrival_ns, data) for topic, data in self._sensor_files.items()),
        ]
