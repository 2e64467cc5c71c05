"""The files that `solve` is given, checked against each other, as a source for the pipeline."""

import itertools
import statistics
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TypeVar

from planefix.daemon.config.model import Config
from planefix.daemon.files.bag_mounting import mounting_in
from planefix.daemon.files.kinds import FileKind
from planefix.daemon.files.merge import merge, messages, time_of
from planefix.daemon.files.readers import GnssFile, Reading, Survey
from planefix.daemon.files.sensors import ImuFile, LidarFile, WheelFile, beside
from planefix.daemon.files.series import SensorFile, Series, files_in
from planefix.daemon.logs import log_info
from planefix.daemon.pipeline.base_place import BasePlace
from planefix.daemon.pipeline.frontend import Frontend, Input, Message, Unused
from planefix.daemon.pipeline.health import Expected
from planefix.daemon.pipeline.playback import Playback
from planefix.drivers.common.decoder import Item
from planefix.drivers.common.errors import InputError
from planefix.drivers.common.faults import Notice, Problem
from planefix.drivers.common.reports import ReceiverPosition
from planefix.drivers.containers.bag.bag import parts_of
from planefix.drivers.messages import words
from planefix.drivers.outputs.tables import BasePoint
from planefix.drivers.receivers.stream import GnssStream
from planefix.fusion.common import gpstime
from planefix.fusion.common.gpstime import SECOND, LeapSeconds
from planefix.fusion.faults import Fault, Sensor
from planefix.fusion.measurements import (
    AntennaHeading,
    Broadcast,
    Epoch,
    Equipment,
    ImuBatch,
    Scan,
    Station,
    WheelBatch,
)
from planefix.fusion.settings import Mode

_EPHEMERIS_LEAD_NS = 6 * 3600 * SECOND  # the longest that any is valid before its reference time
_SAMPLED_EPOCHS = 8  # that show the rover's interval


Named = Path | Sequence[Path]  # files, or folders of them
_File = TypeVar("_File")


def listed(named: Named | None) -> list[Path]:
    return [named] if isinstance(named, Path) else list(named or ())


@dataclass(frozen=True)
class Inputs:
    rover: Named
    base: Named | None = None
    nav: Named | None = ()
    imu: Named | None = None
    lidar: Named | None = None
    wheels: Named | None = None
    heading: Named | None = None


def _span(items: Iterable[Item | Unused], until_ns: int) -> tuple[int, int] | None:
    """First and last time, reading no further than `until_ns`."""
    first = last = None
    for item in items:
        if (time_ns := time_of(item)) is not None:
            first, last = first or time_ns, time_ns
            if time_ns >= until_ns:
                break
    return (first, last) if first and last else None


def _first_times(items: Iterable[Item | Unused]) -> list[int]:
    epochs = (item.time_ns for item in items if isinstance(item, Epoch))
    return list(itertools.islice(epochs, _SAMPLED_EPOCHS))


def _interval_s(times_ns: list[int], otherwise_s: float) -> float:
    steps = [abs(b - a) / SECOND for a, b in itertools.pairwise(times_ns)]
    return statistics.median(steps or [otherwise_s])


def _series(files: Sequence[SensorFile]) -> Series | None:
    return Series(files) if files else None


def _joined(surveys: list[Survey]) -> Survey:
    """The station and the equipment are those of the earliest file that states them."""
    whole = Survey()
    for survey in sorted(surveys, key=lambda survey: survey.week_ns or 0):
        whole.navigation |= survey.navigation
        whole.has_imu |= survey.has_imu
        whole.equipment = survey.equipment.updated(whole.equipment)
        if whole.station is None:
            whole.station, whole.station_origin = survey.station, survey.station_origin
    return whole


def _moment(time_ns: int) -> str:
    return f"{gpstime.to_calendar(min(max(time_ns, 0), 1 << 62)):%Y-%m-%d %H:%M:%S}"


class Recording(Playback):
    """Opens and checks the files; every complaint comes before any output is written."""

    files: list[Path]  # all that are read
    _notices: list[Fault]

    def __init__(self, inputs: Inputs, config: Config) -> None:
        if config.imu.source.scheme == "lidar" and not inputs.imu:
            inputs = replace(inputs, imu=inputs.lidar)
        if inputs.heading and config.mounting.baseline.xyz is None:
            raise InputError("--heading needs a config with mounting.baseline.xyz")
        self._inputs, self.config, mode = inputs, config, config.fusion.mode
        self.files, self._notices = [], []
        reader = partial(GnssFile, config=config, with_imu=mode != Mode.R and not inputs.imu)
        self._rovers, bases, navs, headings = (
            self._open(named, GnssFile.kinds, partial(reader, sensor=sensor), sensor)
            for sensor, named in (
                (Sensor.ROVER, inputs.rover),
                (Sensor.BASE, inputs.base),
                (Sensor.HOST, inputs.nav),
                (Sensor.HEADING, inputs.heading),
            )
        )
        for later in bases[1:]:
            later.markers = bases[0].markers
        self._rover = Series(self._rovers)
        self._base, self._heading = _series(bases), _series(headings)
        self._imu, self._lidar, self._wheels = self._open_sensors()
        self._near_ns: int | None = config.date_ns
        own, base = (_joined(self._survey(files)) for files in (self._rovers, bases))
        others = self._survey(navs)
        self._check_navigation(navs, others)
        self._navigation = list(_joined([own, base, *others]).navigation)
        self._leap = next((i for i in self._navigation if isinstance(i, LeapSeconds)), None)
        toes = sorted(item.toe_ns for item in self._navigation if isinstance(item, Broadcast))
        self._near_ns = self._near_ns or (toes[len(toes) // 2] if toes else None)
        self._start_ns, interval_s = self._first_epochs(toes)
        self._station, notices = self._place_base(base), self._notices
        self._equipment = {Sensor.ROVER: own.equipment, Sensor.BASE: base.equipment}
        self.has_imu = bool(self._imu or own.has_imu)
        if self._lidar and not self.has_imu:
            notices.append(Fault(Sensor.LIDAR, Notice.LIDAR_WITHOUT_IMU))
            self._lidar = None
        self._lidar = self._lidar if mode.uses_lidar else None
        if self._wheels and (mode == Mode.R or not self.has_imu):
            notices.append(Fault(Sensor.WHEELS, Notice.WHEELS_WITHOUT_IMU))
            self._wheels = None
        self._check_overlaps()
        expected = Expected(
            interval_s,
            mode != Mode.R,
            bool(self._base),
            bool(self._lidar),
            wheels=bool(self._wheels),
            heading=config.mounting.baseline.xyz is not None,
            base_interval_s=self._base_interval_s(),
        )
        super().__init__(self.config, expected)
        self.note(notices)
        for file, survey in zip(navs, others, strict=True):
            if +survey.damage:
                log_info("skipped", file=str(file.path), **survey.damage)
                self.note([Fault.of(Sensor.HOST, Notice.FILE_DAMAGED, file=str(file.path))])

    @property
    def fraction(self) -> float:
        return statistics.fmean(file.fraction for file in self._rovers)

    def marks_ns(self) -> set[int]:
        context, items = self._rover.read(self._start_ns)
        deque(items, maxlen=0)
        return context.marks_ns

    def start_ns(self) -> int:
        return self._start_ns

    def reconfigured(self, config: Config) -> "Recording":
        return Recording(self._inputs, config)

    def _open(
        self,
        named: Named | None,
        kinds: Sequence[FileKind],
        reader: Callable[[Path], _File],
        sensor: Sensor,
    ) -> list[_File]:
        paths, others = files_in(listed(named), kinds)
        self.files.extend(file for path in paths for file in (path, *parts_of(path)))
        metadata = set(map(beside, paths))
        if others := [other for other in others if other not in metadata]:
            figures = {"count": len(others), "file": str(others[0])}
            self._notices.append(Fault.of(sensor, Notice.FILES_LEFT_OUT, **figures))
        return [reader(path) for path in paths]

    def _open_sensors(self) -> tuple[Series | None, Series | None, Series | None]:
        inputs, config = self._inputs, self.config
        imus = self._open(inputs.imu, ImuFile.kinds, partial(ImuFile, config=config), Sensor.IMU)
        lidars = self._open(
            inputs.lidar, LidarFile.kinds, partial(LidarFile, config=config), Sensor.LIDAR
        )
        wheels = self._open(
            inputs.wheels, WheelFile.kinds, partial(WheelFile, config=config), Sensor.WHEELS
        )
        self.files += (found := [file.metadata_file for file in lidars if file.metadata_file])
        bags = {Sensor.IMU: [f.bag for f in imus], Sensor.LIDAR: [f.bag for f in lidars]}
        mounting = mounting_in({s: list(filter(None, own)) for s, own in bags.items()}, config)
        self.config = mounting.config()
        self._notices += [*mounting.notices(), *mounting.problems()]
        for lidar in lidars:
            lidar.options = replace(
                lidar.options, cloud_frame=self.config.lidar_options().cloud_frame
            )
            lidar.metadata_file = lidar.metadata_file or next(iter(found), None)
        return _series(imus), _series(lidars), _series(wheels)

    def _survey(self, files: list[GnssFile]) -> list[Survey]:
        surveys = []
        for file in files:
            surveys.append(file.survey(self._near_ns))
            self._near_ns = self._near_ns or surveys[-1].week_ns
        return surveys

    def _check_navigation(self, files: list[GnssFile], surveys: list[Survey]) -> None:
        """A folder may hold observations too, but must hold some ephemerides."""
        named, found = listed(self._inputs.nav), any(survey.navigation for survey in surveys)
        for file, survey in zip(files, surveys, strict=True):
            if not survey.navigation and (file.path in named or not found):
                raise InputError(
                    f"{file.path}: no GPS, GLONASS, Galileo, BDS or QZSS ephemeris in this navigation file"
                )

    def _base_interval_s(self) -> float:
        items = self._base.read(self._start_ns).items if self._base else iter(())
        return _interval_s(_first_times(items), 0.0)

    def _first_epochs(self, toes: list[int]) -> tuple[int, float]:
        """The rover's start, and the interval of its epochs."""
        context, items = self._rover.read(self._near_ns or 0)
        times, present = _first_times(items), context.faults.present
        if not times:
            if cause := present.get(Problem.RANGES_UNREAD) or present.get(Problem.TIME_UNSET):
                raise InputError(f"{self._rover.name}: {words(cause)}")
            if isinstance(context, GnssStream) and (log := context.range_log()):
                raise InputError(
                    f"{self._rover.name}: no observations in it; the receiver must log {log}"
                )
            if toes or self._near_ns:
                raise InputError(f"{self._rover.name}: no observations in it")
        if not times or not toes:
            raise InputError(
                f"{self._rover.name}: no ephemerides in the inputs; give a navigation file with --nav"
            )
        middle_ns = statistics.median_low(times)
        if not any(-_EPHEMERIS_LEAD_NS < toe - middle_ns < gpstime.DAY for toe in toes):
            spans = f"{_moment(toes[0])} to {_moment(toes[-1])}"
            raise InputError(
                f"the ephemerides ({spans}) do not overlap the rover, which starts {_moment(times[0])}"
            )
        return times[0], _interval_s(times, 1.0)

    def _place_base(self, survey: Survey) -> Station | None:
        if self._base is None:
            return None
        place = BasePlace(self.config.gnss)
        if survey.station:
            place.corrected(survey.station)
        if place.antenna_ecef is None:
            raise InputError(
                f"{self._base.name}: the base's position is not in it; give --base-ecef X Y Z or --base-llh"
            )
        origin = survey.station_origin or "its RTCM"
        if self.config.gnss.given_base_ecef:
            origin = "the given position"
        elif survey.station_origin:
            self._notices.append(Fault.of(Sensor.BASE, Notice.BASE_GUESSED, origin=origin))
        self.base_point = BasePoint(place.antenna_ecef, place.height_m, origin)
        return survey.station

    def _others(self) -> dict[Sensor, tuple[str, Reading]]:
        found = {}
        if self._base:
            found[Sensor.BASE] = self._base.name, self._base.read(self._start_ns)
        if self._heading:
            context, items = self._heading.read(self._start_ns)
            timed = (item for item in items if isinstance(item, AntennaHeading) and item.timed)
            found[Sensor.HEADING] = self._heading.name, Reading(context, timed)
        files = {Sensor.IMU: self._imu, Sensor.LIDAR: self._lidar, Sensor.WHEELS: self._wheels}
        for sensor, file in files.items():
            if file:
                found[sensor] = file.name, file.read(self._start_ns, self._leap)
        return found

    def _check_overlaps(self) -> None:
        for sensor, (path, (context, items)) in self._others().items():
            slack_s = 0.0
            if sensor == Sensor.BASE:
                slack_s = self.config.gnss.max_base_age_s
                items = (item for item in items if isinstance(item, Epoch))
            span = _span(items, self._start_ns)
            if span is None and context.damage["mistimed_turns"]:
                continue  # the run goes on without it, and says why
            if span is None:
                cause = words(context.faults.present.get(Problem.RANGES_UNREAD))
                raise InputError(f"{path}: {cause or 'no measurements of the expected kind in it'}")
            epochs = (i for i in self._rover.read(self._near_ns or 0).items if isinstance(i, Epoch))
            rover = _span(epochs, span[0]) or (0, 0)
            early = span[1] < self._start_ns - slack_s * SECOND
            if early or rover[1] < span[0]:
                edge = f"ends {_moment(span[1])}" if early else f"starts {_moment(span[0])}"
                remedy = (
                    ""
                    if sensor in (Sensor.BASE, Sensor.HEADING)
                    else f"; {sensor}.time_offset_s shifts its times"
                )
                start = _moment(self._start_ns)
                raise InputError(
                    f"{path} does not overlap the rover in time: it {edge}, and the rover starts {start}{remedy}"
                )

    def _begin(self) -> tuple[Frontend, Iterator[Input]]:
        inertial = self.config.fusion.mode != Mode.R
        readings = {sensor: reading for sensor, (_, reading) in self._others().items()}
        readings[Sensor.ROVER] = self._rover.read(self._start_ns)
        # Ephemerides and leap seconds were gathered beforehand, from every file.
        wanted: dict[Sensor, tuple[type, ...]] = {
            Sensor.BASE: (Epoch, Station, Equipment),
            Sensor.ROVER: (
                Epoch,
                ReceiverPosition,
                AntennaHeading,
                Unused,
                *[ImuBatch] * (inertial and not self._imu),
            ),
            Sensor.IMU: (ImuBatch,),
            Sensor.LIDAR: (Scan, Unused),
            Sensor.WHEELS: (WheelBatch,),
            Sensor.HEADING: (AntennaHeading,),
        }
        if not inertial:
            readings.pop(Sensor.IMU, None)
        known = [
            Message(
                Sensor.HOST, i.toe_ns - _EPHEMERIS_LEAD_NS if isinstance(i, Broadcast) else 0, i
            )
            for i in self._navigation
        ]
        known += [Message(Sensor.BASE, 0, self._station)] if self._station else []
        known += [
            Message(sensor, 0, item) for sensor, item in self._equipment.items() if item.parts
        ]
        streams: dict[Sensor, Iterable[Message]] = {
            Sensor.HOST: sorted(known, key=lambda message: message.arrival_ns)
        }
        for sensor, kinds in wanted.items():
            if sensor in readings:
                streams[sensor] = messages(sensor, _only(readings[sensor], kinds), self._start_ns)
        contexts = {sensor: reading.context for sensor, reading in readings.items()}
        return Frontend(self.config, contexts), merge(streams)

    def _named(self, sensor: Sensor) -> dict[str, str]:
        return {"file": getattr(self, f"_{sensor}").name}

    def _finish(self, frontend: Frontend) -> None:
        if frontend.sources[Sensor.LIDAR].damage["mistimed_turns"]:
            self.note([Fault(Sensor.LIDAR, Notice.RECORDER_CLOCK)])
        super()._finish(frontend)


def _only(reading: Reading, kinds: tuple[type, ...]) -> Iterator[Item | Unused]:
    return (item for item in reading.items if isinstance(item, kinds))
