"""A receiver's file as a stream of measurements, which can be read more than once."""

import itertools
import statistics
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from planefix.daemon.config.model import Config
from planefix.daemon.files.kinds import FileKind, require
from planefix.daemon.files.stamps import screened
from planefix.daemon.pipeline.frontend import Unused
from planefix.drivers.common.decoder import Content, Context, Item
from planefix.drivers.common.faults import Notice
from planefix.drivers.common.reports import ReceiverPosition
from planefix.drivers.containers.files import narrowed, read_chunks
from planefix.drivers.receivers.rinex import header
from planefix.drivers.receivers.rinex.navigation import read_navigation
from planefix.drivers.receivers.rinex.observations import Observations, equipment, station
from planefix.drivers.receivers.stream import GnssStream
from planefix.drivers.registry import RECEIVERS
from planefix.fusion.common.frames import ecef
from planefix.fusion.common.gpstime import LeapSeconds
from planefix.fusion.faults import Sensor
from planefix.fusion.measurements import (
    AntennaHeading,
    Broadcast,
    Epoch,
    Equipment,
    ImuBatch,
    Klobuchar,
    Station,
)

_STREAMS = ", ".join(kind.name for kind in RECEIVERS)
_DATING_EPOCHS = 9  # whose median dates a file
_SAMPLED_EVERY = 100  # epochs or RTCM messages, of which a survey decodes that many
_SURVEY_BYTES = 1 << 16  # read at a time while a file's start is surveyed
_READ_BYTES = 1 << 10  # small, so that damage is counted near the time at which it came


class Reading(NamedTuple):
    """One pass over a file. The context fills as the items are taken."""

    context: Context
    items: Iterator[Item | Unused]


@dataclass
class Survey:
    """What a first pass finds, since a stream may send these long after its first epoch."""

    navigation: dict[Broadcast | Klobuchar | LeapSeconds, None] = field(default_factory=dict)
    station: Station | None = None
    equipment: Equipment = field(default_factory=Equipment)
    station_origin: str = ""  # set when the position is only the receiver's or a header's guess
    week_ns: int | None = None  # a time that needed no outside week
    has_imu: bool = False
    damage: Counter[str] = field(default_factory=Counter)

    def note_date(self, times_ns: list[int]) -> None:
        """From the first epochs, of which a few may have wrong stamps."""
        self.week_ns = statistics.median_low(times_ns) if times_ns else None

    def note(self, item: Item, position_log: str) -> None:
        if isinstance(item, Broadcast | Klobuchar | LeapSeconds):
            self.navigation[item] = None
        elif isinstance(item, Equipment):
            self.equipment = item.updated(self.equipment)
        elif isinstance(item, Station) and item.position_ecef:
            if self.station is None or self.station_origin:
                self.station, self.station_origin = item, ""
        elif isinstance(item, ReceiverPosition) and self.station is None:
            x, y, z = ecef(item.latitude, item.longitude, item.height_m).tolist()
            self.station = Station(0, (x, y, z), rough=True)
            self.station_origin = f"its {position_log} log"


class GnssFile:
    """A receiver's stream, or RINEX."""

    kinds = FileKind.RINEX, FileKind.STREAM

    def __init__(
        self, path: Path, config: Config, sensor: Sensor = Sensor.ROVER, with_imu: bool = True
    ) -> None:
        self.path: Path = path
        self._with_imu = with_imu  # else its samples are not decoded
        self._options, self._sensor = config.receiver_options(), sensor
        kind = require(path, self.kinds, f"{_STREAMS} or RINEX")
        self._rinex = header.load(path) if kind == FileKind.RINEX else None
        self._has_native, self._foreign_stations = False, set[int]()
        self.markers: list[str] = []  # their names so far, which a sensor's files share
        self.fraction = 0.0

    def survey(self, near_ns: int | None) -> Survey:
        found, rinex = Survey(), self._rinex
        if rinex is None:
            self._survey_stream(found, GnssStream(near_ns))
        elif rinex.kind == "O":
            epochs = itertools.islice(Observations(rinex), _DATING_EPOCHS)
            found.note_date([epoch.time_ns for epoch in epochs])
            found.equipment = equipment(rinex)
            if placed := station(rinex):
                found.station, found.station_origin = placed, "the RINEX header"
        elif rinex.kind in "NG":
            records, found.damage["unreadable_records"] = read_navigation(rinex)
            found.navigation |= dict.fromkeys(records)
        return found

    def _survey_stream(self, found: Survey, stream: GnssStream) -> None:
        """Epochs date what is sent beside them, so the first ones and then some are decoded too."""
        times_ns: list[int] = []
        counts, observers, placed = Counter[Content](), set[int](), set[int]()
        for frame in self._other_than_imu(found, stream):
            content = (decoder := stream.decoder_of(frame)).content(frame)
            counts[content] += 1
            if content == Content.EPOCH:
                observers.add(int.from_bytes(frame[4:6]) & 0xFFF)
            sampled = counts[content] % _SAMPLED_EVERY <= _DATING_EPOCHS
            if content != Content.OTHER and not sampled:
                continue
            for item in stream.decode(frame):
                found.note(item, decoder.position_log)
                if isinstance(item, Epoch) and decoder.native and len(times_ns) < _DATING_EPOCHS:
                    times_ns.append(item.time_ns)
                elif isinstance(item, Station) and item.position_ecef:
                    placed.add(item.identifier)
        found.note_date(times_ns)
        self._has_native = bool(times_ns)
        if self._sensor == Sensor.ROVER and observers - placed:
            self._foreign_stations = placed & observers

    def _other_than_imu(self, found: Survey, stream: GnssStream) -> Iterator[bytes]:
        for frames in self._frames(stream, _SURVEY_BYTES):
            for is_imu, run in stream.runs(frames):
                found.has_imu |= is_imu
                yield from () if is_imu else run

    def _tell(self, fraction: float) -> None:
        self.fraction = fraction

    def _frames(self, stream: GnssStream, chunk_bytes: int) -> Iterator[list[bytes]]:
        for chunk in narrowed(read_chunks(self.path, tell=self._tell)):
            for start in range(0, len(chunk), chunk_bytes):
                yield stream.frames(chunk[start : start + chunk_bytes])
        yield stream.frames(b"", final=True)

    def read(self, near_ns: int | None, leap: LeapSeconds | None = None) -> Reading:
        stream = GnssStream(near_ns or None, self._options, self._sensor)
        stream.standard_epochs.has_native = self._has_native and self._sensor == Sensor.ROVER
        stream.stations.ignored |= self._foreign_stations
        items = self._rinex_items(self._rinex, stream) if self._rinex else self._items(stream)
        timed = {ImuBatch: self._with_imu, AntennaHeading: self._options.with_heading}
        kinds = [Epoch, *(kind for kind, read in timed.items() if read and not self._rinex)]
        return Reading(stream, screened(items, kinds, stream, self.path))

    def _described(self, rinex: header.Rinex) -> Iterator[Item]:
        """A marker with another name is another station."""
        name = "".join(rinex.header["MARKER NAME"]).strip().casefold()
        if name and name not in self.markers:
            self.markers.append(name)
        if placed := station(rinex, self.markers.index(name) if name else 0):
            yield placed
        yield equipment(rinex)

    def _rinex_items(self, rinex: header.Rinex, context: Context) -> Iterator[Item]:
        if rinex.kind == "O":
            observations = Observations(rinex, self._tell, context.note_mark)
            for item in itertools.chain([rinex], observations.items()):
                yield from [item] if isinstance(item, Epoch) else self._described(item)
            context.damage["unreadable_epochs"] = observations.skipped
            self._note_damage(context, observations.skipped)

    def _items(self, stream: GnssStream) -> Iterator[Item | Unused]:
        before = None  # a log may begin in mid-frame
        for frames in self._frames(stream, _READ_BYTES):
            measured = False
            for item in stream.decode_all(frames, self._with_imu):
                measured = measured or isinstance(item, Epoch | ImuBatch)
                yield item
            if not measured:
                yield Unused(framed=bool(frames))
            if frames and before is None:
                before = stream.damage["bad_frames"]
        yield from stream.feed(b"", final=True)
        self._note_damage(stream, stream.damage["bad_frames"] - (before or 0))

    def _note_damage(self, context: Context, count: int) -> None:
        if count:
            context.faults.flash(Notice.FILE_DAMAGED, file=str(self.path))
