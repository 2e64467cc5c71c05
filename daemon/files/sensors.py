"""The files of the IMU, the LiDAR and the wheels, as streams that can be read more than once."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from planefix.daemon.config.model import Config
from planefix.daemon.config.sensors import Lidar, Wheels
from planefix.daemon.files.kinds import FileKind, require
from planefix.daemon.files.readers import GnssFile, Reading
from planefix.daemon.files.stamps import screened
from planefix.daemon.pipeline.frontend import MAX_SENSOR_FILE_BYTES, Unused
from planefix.drivers.common.clock import from_unix_ns
from planefix.drivers.common.decoder import Context, Item, Options
from planefix.drivers.common.errors import InputError
from planefix.drivers.common.faults import Notice, Problem
from planefix.drivers.common.payloads import Payloads
from planefix.drivers.containers.bag import clouds, imu, packets
from planefix.drivers.containers.bag import wheels as twists
from planefix.drivers.containers.bag.bag import Bag
from planefix.drivers.containers.files import open_input, read_text
from planefix.drivers.containers.pcap import PcapReader
from planefix.drivers.containers.timed_table import TimedTable
from planefix.drivers.imus.table import ImuTable
from planefix.drivers.lidars.stream import KNOWN, LidarStream
from planefix.drivers.messages import words
from planefix.drivers.wheels import files as wheel_files
from planefix.drivers.wheels.can import SPEED_UNITS, CanSpeed
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import DAY, SECOND, LeapSeconds
from planefix.fusion.faults import Sensor
from planefix.fusion.measurements import ImuBatch, Scan, WheelBatch

_UNUSED_DATAGRAMS = 1000  # more than a turn's


def beside(path: Path) -> Path | None:
    """The JSON that a LiDAR's own recorder saves with a pcap."""
    stem = path.name.removesuffix(".gz").removesuffix(".bz2").rpartition(".")[0] or path.name
    return found if (found := path.parent / f"{stem}.json").is_file() else None


class LidarFile:
    """A `near_ns` of zero believes the recorder's clock, whatever its date."""

    kinds = FileKind.PCAP, FileKind.BAG

    def __init__(self, path: Path, config: Config, with_imu: bool = False) -> None:
        self.path, self.options = path, replace(config.lidar_options(), with_imu=with_imu)
        kind = require(path, self.kinds, "a pcap or pcapng file, or a ROS bag")
        self.bag = bag = Bag(path) if kind == FileKind.BAG else None
        lidar, self._topic, self._has_clouds = config.lidar or Lidar(), "", False
        if bag:
            topics = [] if with_imu else bag.topics(clouds.KIND)
            wanted = None if with_imu and len(packets.packet_topics(bag)) == 1 else lidar.topic
            topics += packets.packet_topics(bag) if wanted or not topics else []
            self._topic = bag.choose(topics, clouds.KIND, wanted, "lidar.topic")
            self._has_clouds = bag.kind_of(self._topic) == clouds.KIND
        self._named = lidar.calibration_file
        self.metadata_file = None if bag else beside(path)

    def _configure(self, stream: LidarStream) -> None:
        file = self._named or self.metadata_file
        text = read_text(file, MAX_SENSOR_FILE_BYTES) if file else None
        text = text or (packets.metadata(self.bag, self._topic) if self.bag else None)
        try:
            if text is not None and (self._named or "beam_altitude_angles" in text):
                stream.configure(text)
        except ValueError as error:
            raise InputError(f"{file or self.path}: {error}") from None

    def read(self, near_ns: int, leap: LeapSeconds | None = None) -> Reading:
        stream = LidarStream(self.options)
        stream.leap, stream.start_ns = leap, near_ns
        if self.bag and self._has_clouds:
            items: Iterator[Item | Unused] = clouds.read_scans(self.bag, self._topic, stream)
        else:
            self._configure(stream)
            items = self._turns(stream, near_ns)
        return Reading(stream, screened(items, [Scan], stream, self.path))

    def _datagrams(self, stream: LidarStream) -> Iterator[tuple[Payloads, Array, Array]]:
        """Payloads, senders, and arrivals in GPS time."""
        if self.bag:
            for unix_ns, found in packets.read_packets(self.bag, self._topic, stream):
                arrivals_ns = np.full(len(found), from_unix_ns(unix_ns, stream.leap))
                yield Payloads.of(found), np.zeros(len(found), np.int64), arrivals_ns
            return
        with open_input(self.path) as file:
            reader = PcapReader(file, str(self.path))
            for unix_s, senders, payloads in reader.batches():
                first_ns = from_unix_ns(int(unix_s[0] * SECOND), stream.leap)
                yield payloads, senders, first_ns + ((unix_s - unix_s[0]) * SECOND).astype(np.int64)
            stream.damage["lost_fragments"] += reader.lost_fragments
            if reader.cut:
                stream.damage["cut_file"] += 1
                stream.faults.flash(Notice.FILE_DAMAGED, file=str(self.path))

    def _turns(self, stream: LidarStream, near_ns: int) -> Iterator[Item | Unused]:
        unused = 0
        for payloads, senders, arrivals_ns in self._datagrams(stream):
            # A recorder whose own clock was never set cannot check the LiDAR's.
            arrivals_ns[np.abs(arrivals_ns - near_ns) >= (DAY if near_ns else math.inf)] = 0
            if turns := stream.feed_many(payloads, senders, arrivals_ns):
                unused = 0
                yield from turns
            elif unused < _UNUSED_DATAGRAMS <= (unused := unused + len(payloads)):
                yield Unused(framed=True)
        yield from stream.flush()
        if (cause := stream.why_unreadable()) or not stream.counts["packets"]:
            raise InputError(
                f"{self.path}: {words(cause) or f'no packets in it from any of {KNOWN}'}"
            )


class ImuFile:
    kinds = FileKind.TEXT, FileKind.STREAM, FileKind.BAG, FileKind.PCAP

    def __init__(self, path: Path, config: Config) -> None:
        self.path, self._config = path, config
        self._kind = require(
            path, self.kinds, "a CSV table, a receiver's stream, a ROS bag or a pcap"
        )
        self.bag = bag = Bag(path) if self._kind == FileKind.BAG else None
        self._table: ImuTable | None = None
        self._lidar: LidarFile | None = None
        wrapped = bag and not bag.topics(imu.KIND) and any("imu" in c.topic for c in bag.channels)
        if self._kind == FileKind.PCAP or (bag and wrapped and packets.packet_topics(bag)):
            self._lidar = LidarFile(path, config, with_imu=True)
        elif bag:
            self._topic = bag.choose(bag.topics(imu.KIND), imu.KIND, config.imu.topic, "imu.topic")

    def read(self, near_ns: int, leap: LeapSeconds | None = None) -> Reading:
        context, items = self._read(near_ns, leap)
        return Reading(context, screened(items, [ImuBatch], context, self.path))

    def _read(self, near_ns: int, leap: LeapSeconds | None) -> Reading:
        context = Context(Sensor.IMU, self._config.receiver_options())
        context.leap = leap
        if self._lidar:
            return Reading(context, self._from_lidar(self._lidar.read(near_ns, leap), context))
        if self._kind == FileKind.STREAM:
            context, items = GnssFile(self.path, self._config, Sensor.IMU).read(near_ns)
            return Reading(context, (item for item in items if isinstance(item, ImuBatch)))
        if self.bag:
            return Reading(
                context,
                imu.read_imu(self.bag, self._topic, context, self._config.imu.layout().units[1:]),
            )
        self._table = self._table or ImuTable(self.path, self._config.imu.layout())
        self._table.rows.report(context)
        return Reading(context, self._table.batches(near_ns))

    def _from_lidar(self, reading: Reading, context: Context) -> Iterator[ImuBatch]:
        for item in reading.items:
            if isinstance(item, ImuBatch):
                context.faults.set(Problem.CLOCK_BY_ARRIVAL, item.arrival_stamped, name="IMU")
                yield item
            elif (counts := reading.context.counts)["turns"] > 20 and not counts["imu_samples"]:
                break
        if not reading.context.counts["imu_samples"]:
            cause = words(reading.context.faults.present.get(Problem.IMU_UNREAD))
            raise InputError(f"{self.path}: {cause or 'its LiDAR sends no IMU samples'}")


class WheelFile:
    kinds = FileKind.TEXT, FileKind.CANDUMP, FileKind.BAG

    def __init__(self, path: Path, config: Config) -> None:
        self.path: Path = path
        self._wheels = wheels = config.wheels or Wheels()
        kind = require(path, self.kinds, "a candump log, a CSV table or a ROS bag")
        self._bag = bag = Bag(path) if kind == FileKind.BAG else None
        self._decoder: CanSpeed | None = None
        self._table: TimedTable | None = None
        if bag:
            topics = bag.topics(*twists.KINDS)
            self._topic = bag.choose(topics, "Twist or Odometry", wheels.topic, "wheels.topic")
        elif kind == FileKind.CANDUMP:
            dbc = read_text(wheels.dbc_file, MAX_SENSOR_FILE_BYTES) if wheels.dbc_file else None
            self._decoder = CanSpeed(dbc, wheels.choice())

    def read(self, near_ns: int, leap: LeapSeconds | None = None) -> Reading:
        context = Context(Sensor.WHEELS, Options(time_offset_s=self._wheels.time_offset_s))
        context.leap, context.start_ns = leap, near_ns
        if self._bag:
            samples = twists.read_speeds(
                self._bag, self._topic, context, SPEED_UNITS[self._wheels.unit or "m/s"]
            )
        elif self._decoder:
            samples = self._logged(self._decoder, context)
        else:
            self._table = self._table or TimedTable(self.path, self._wheels.layout())
            samples = wheel_files.table_samples(self._table, context)
        return Reading(
            context, screened(wheel_files.batches(samples), [WheelBatch], context, self.path)
        )

    def _logged(self, decoder: CanSpeed, context: Context) -> Iterator[wheel_files.Sample]:
        sample = None
        for sample in wheel_files.candump_samples(
            self.path, decoder, context, self._wheels.channel
        ):
            yield sample
        if sample is None:
            key = "wheels.signals" if self._wheels.dbc_file else "wheels.dbc_file"
            raise InputError(
                f"{self.path}: no {decoder.name} among its frames; set {key} in the config"
            )
