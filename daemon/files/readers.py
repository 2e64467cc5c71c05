"""A receiver's file as a stream of measurements, which can be read more than once."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from planefix.daemon.config.model import Config
from planefix.daemon.files.kinds import FileKind, require
from planefix.daemon.pipeline.frontend import Unused
from planefix.drivers.common.decoder import Content, Context, Item
from planefix.drivers.common.reports import ReceiverPosition
from planefix.drivers.containers.files import narrowed, read_chunks
from planefix.drivers.receivers.rinex import header
from planefix.drivers.receivers.rinex.navigation import read_navigation
from planefix.drivers.receivers.rinex.observations import Observations, antenna_position, equipment
from planefix.drivers.receivers.stream import GnssStream
from planefix.drivers.registry import RECEIVERS
from planefix.fusion.common.frames import ecef
from planefix.fusion.common.gpstime import LeapSeconds
from planefix.fusion.faults import Sensor
from planefix.fusion.measurements import Broadcast, Epoch, Equipment, ImuBatch, Klobuchar, Station

_STREAMS = ", ".join(kind.name for kind in RECEIVERS)
_SURVEY_BYTES = 1 << 16  # read at a time while a file's start is surveyed
_READ_BYTES = 1 << 10  # small, so that damage is counted near the time at which it came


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
        for chunk in narrowed(read_chunks(self.path, tell=self._tell)):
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
