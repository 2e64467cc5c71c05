"""Each sensor's file as a stream of measurements, which can be read more than once."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from daemon.config import Config
from daemon.files.kinds import FileKind, require
from daemon.pipeline.frontend import Unused
from drivers.bag import clouds, imu
from drivers.bag.bag import Bag
from drivers.decoder import Content, Context, Item
from drivers.errors import InputError
from drivers.faults import Notice, Problem
from drivers.files import open_input, read_chunks
from drivers.gnss_stream import GnssStream
from drivers.imu_csv import ImuTable, Layout
from drivers.lidar.pcap import PcapReader
from drivers.lidar.stream import KNOWN, LidarStream
from drivers.messages import words
from drivers.registry import RECEIVERS
from drivers.reports import ReceiverPosition
from drivers.rinex import header
from drivers.rinex.navigation import read_navigation
from drivers.rinex.observations import Observations, antenna_position, equipment
from fusion.faults import Sensor
from fusion.frames import ecef
from fusion.gpstime import DAY, SECOND, UNIX_OFFSET, LeapSeconds
from fusion.measurements import Broadcast, Epoch, Equipment, ImuBatch, Klobuchar, Station

_STREAMS = ", ".join(kind.name for kind in RECEIVERS)
_SURVEY_BYTES = 1 << 16
_READ_BYTES = 1 << 10  # small, so that damage is counted near the time at which it came
_UNUSED_DATAGRAMS = 1000  # more than a turn's


class Reading(NamedTuple):
    """One pass over a file. The context fills as the items are taken."""

    context: Context
    items: Iterator[Item | Unused]


@dataclass
class Survey:
    """What a first pass finds, since a stream may send these long after its first epoch."""

    navigation: list[Broadcast | Klobuchar | LeapSeconds] = field(default_factory=list)
    station: Station | None = None
    equipment: Equipment = field(default_factory=Equipment)
    station_origin: str = ""  # set when the position is only the receiver's or a header's guess
    week_ns: int | None = None  # a time that needed no outside week
    has_imu: bool = False
    damage: Counter[str] = field(default_factory=Counter)


class GnssFile:
    """A receiver's stream, or RINEX."""

    def __init__(self, path: Path, config: Config, sensor: Sensor = Sensor.ROVER) -> None:
        self.path, self._options, self._sensor = path, config.receiver_options(), sensor
        kind = require(path, (FileKind.RINEX, FileKind.STREAM), f"{_STREAMS} or RINEX")
        self._rinex = header.load(path) if kind == FileKind.RINEX else None
        self._observations = (
            Observations(self._rinex) if self._rinex and self._rinex.kind == "O" else None
        )
        self.fraction = 0.0

    def survey(self, near_ns: int | None) -> Survey:
        found = Survey()
        if self._rinex is None:
            self._survey_stream(found, GnssStream(near_ns))
        elif self._observations is not None:
            found.week_ns = next((epoch.time_ns for epoch in self._observations), None)
            found.equipment = equipment(self._rinex)
            if position := antenna_position(self._rinex):
                found.station, found.station_origin = Station(0, position), "the RINEX header"
        elif self._rinex.kind in "NG":
            records, found.damage["unreadable_records"] = read_navigation(self._rinex)
            found.navigation += records
        return found

    def _survey_stream(self, found: Survey, stream: GnssStream) -> None:
        seen = set()
        for frame in (f for frames in self._frames(stream, _SURVEY_BYTES) for f in frames):
            content = (decoder := stream.decoder_of(frame)).content(frame)
            found.has_imu |= content == Content.IMU
            if content != Content.OTHER and (content != Content.DATED_EPOCH or found.week_ns):
                continue
            for item in stream.decode(frame):
                if isinstance(item, Broadcast | Klobuchar | LeapSeconds) and item not in seen:
                    seen.add(item)
                    found.navigation.append(item)
                elif isinstance(item, Equipment):
                    found.equipment = item.updated(found.equipment)
                elif isinstance(item, Epoch):
                    found.week_ns = item.time_ns
                elif isinstance(item, Station) and (found.station is None or found.station_origin):
                    found.station, found.station_origin = item, ""
                elif isinstance(item, ReceiverPosition) and found.station is None:
                    x, y, z = ecef(item.latitude, item.longitude, item.height_m).tolist()
                    found.station = Station(0, (x, y, z))
                    found.station_origin = f"its {decoder.position_log} log"

    def _tell(self, fraction: float) -> None:
        self.fraction = fraction

    def _frames(self, stream: GnssStream, chunk_bytes: int) -> Iterator[list[bytes]]:
        for chunk in read_chunks(self.path, tell=self._tell):
            for start in range(0, len(chunk), chunk_bytes):
                yield stream.frames(chunk[start : start + chunk_bytes])
        yield stream.frames(b"", final=True)

    def read(self, near_ns: int | None) -> Reading:
        stream = GnssStream(near_ns, self._options, self._sensor)
        return Reading(stream, self._rinex_items(stream) if self._rinex else self._items(stream))

    def _rinex_items(self, context: Context) -> Iterator[Item]:
        if self._observations is not None:
            self._observations.skipped = 0
            for epoch in self._observations:
                self.fraction = self._observations.fraction
                yield epoch
            context.damage["unreadable_epochs"] = self._observations.skipped

    def _items(self, stream: GnssStream) -> Iterator[Item | Unused]:
        for frames in self._frames(stream, _READ_BYTES):
            measured = False
            for frame in frames:
                for item in stream.decode(frame):
                    measured = measured or isinstance(item, Epoch | ImuBatch)
                    yield item
            if not measured:
                yield Unused(framed=bool(frames))
        yield from stream.feed(b"", final=True)


class ImuFile:
    def __init__(self, path: Path, config: Config) -> None:
        self.path, self._config = path, config
        kinds = FileKind.TEXT, FileKind.STREAM, FileKind.BAG
        self._kind = require(path, kinds, "a CSV table, a receiver's stream or a ROS bag")
        self._bag = Bag(path) if self._kind == FileKind.BAG else None
        self._topic = self._bag.choose(imu.KIND, config.imu.topic, "imu.topic") if self._bag else ""
        self._table: ImuTable | None = None

    def read(self, near_ns: int, leap: LeapSeconds | None) -> Reading:
        if self._kind == FileKind.STREAM:
            context, items = GnssFile(self.path, self._config, Sensor.IMU).read(near_ns)
            return Reading(context, (item for item in items if isinstance(item, ImuBatch)))
        context = Context(Sensor.IMU, self._config.receiver_options())
        context.leap = leap
        if self._bag:
            return Reading(context, imu.read_imu(self._bag, self._topic, context))
        self._table = self._table or self._read_table()
        context.damage["unusable_rows"] = count = self._table.skipped.count
        if count:
            first = self._table.skipped.first
            context.faults.flash(Notice.ROWS_SKIPPED, file=str(self.path), count=count, first=first)
        return Reading(context, self._table.batches(near_ns))

    def _read_table(self) -> ImuTable:
        csv = self._config.imu.csv
        layout = Layout(
            columns=(csv.time, *csv.accel, *csv.gyro),
            units=(csv.time_unit, csv.accel_unit, csv.gyro_unit),
            time_scale=csv.time_scale,
            time_offset_s=csv.time_offset_s + self._config.imu.time_offset_s,
        )
        return ImuTable(self.path, layout)


class LidarFile:
    def __init__(self, path: Path, config: Config) -> None:
        self.path, self._options = path, config.lidar_options()
        kind = require(path, (FileKind.PCAP, FileKind.BAG), "a pcap or pcapng file, or a ROS bag")
        self._bag = Bag(path) if kind == FileKind.BAG else None
        wanted = config.lidar.topic if config.lidar else None
        self._topic = self._bag.choose(clouds.KIND, wanted, "lidar.topic") if self._bag else ""

    def read(self, near_ns: int, leap: LeapSeconds | None) -> Reading:
        stream = LidarStream(self._options)
        stream.leap = leap
        if self._bag:
            return Reading(stream, clouds.read_scans(self._bag, self._topic, stream))
        return Reading(stream, self._turns(stream, near_ns))

    def _turns(self, stream: LidarStream, near_ns: int) -> Iterator[Item | Unused]:
        leap, unused = stream.leap or LeapSeconds.from_table(near_ns), 0
        with open_input(self.path) as file:
            reader = PcapReader(file, str(self.path))
            for unix_s, senders, payloads in reader.batches():
                first_ns = leap.to_gps(int(unix_s[0] * SECOND) - UNIX_OFFSET)
                arrivals_ns = first_ns + ((unix_s - unix_s[0]) * SECOND).astype(np.int64)
                # A recorder whose own clock was never set cannot check the LiDAR's.
                arrivals_ns[np.abs(arrivals_ns - near_ns) >= DAY] = 0
                if turns := stream.feed_many(payloads, senders, arrivals_ns):
                    unused = 0
                    yield from turns
                elif unused < _UNUSED_DATAGRAMS <= (unused := unused + len(payloads)):
                    yield Unused(framed=True)
            if reader.cut:
                stream.damage["cut_file"] += 1
                stream.faults.flash(Notice.FILE_DAMAGED, file=str(self.path))
        yield from stream.flush()
        if not stream.counts["packets"]:
            present = stream.faults.present
            cause = present.get(Problem.LIDAR_MODEL) or present.get(Problem.LIDAR_UNDATED)
            raise InputError(f"{self.path}: {words(cause) or f'no {KNOWN} packets in it'}")
