"""The files that `solve` is given, checked against each other, as a source for the pipeline."""

import itertools
import statistics
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from planefix.daemon.config.model import Config
from planefix.daemon.files.merge import merge, messages, time_of
from planefix.daemon.files.readers import GnssFile, Reading, Survey
from planefix.daemon.files.sensors import ImuFile, LidarFile, WheelFile, beside
from planefix.daemon.logs import log_info
from planefix.daemon.pipeline.frontend import Frontend, Input, Message, Unused
from planefix.daemon.pipeline.health import Expected
from planefix.daemon.pipeline.playback import Playback
from planefix.drivers.common.decoder import Item
from planefix.drivers.common.errors import InputError
from planefix.drivers.common.faults import Notice, Problem
from planefix.drivers.common.reports import ReceiverPosition
from planefix.drivers.containers.bag.bag import parts_of
from planefix.drivers.messages import words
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


@dataclass(frozen=True)
class Inputs:
    rover: Path
    base: Path | None = None
    nav: tuple[Path, ...] = ()
    imu: Path | None = None
    lidar: Path | None = None
    wheels: Path | None = None
    heading: Path | None = None

    def files(self) -> list[Path]:
        others = self.imu, self.lidar, self.wheels, self.heading
        named = filter(None, [self.rover, self.base, *self.nav, *others])
        return [file for path in named for file in (path, *parts_of(path))] + [
            path for path in [self.lidar and beside(self.lidar)] if path
        ]


def _span(items: Iterable[Item | Unused], until_ns: int) -> tuple[int, int] | None:
    """First and last time, reading no further than `until_ns`."""
    first = last = None
    for item in items:
        if (time_ns := time_of(item)) is not None:
            first, last = first or time_ns, time_ns
            if time_ns >= until_ns:
                break
    return (first, last) if first and last else None


def _moment(time_ns: int) -> str:
    return f"{gpstime.to_calendar(min(max(time_ns, 0), 1 << 62)):%Y-%m-%d %H:%M:%S}"


class Recording(Playback):
    """Opens and checks the files; every complaint comes before any output is written."""

    def __init__(self, inputs: Inputs, config: Config) -> None:
        if config.imu.source.scheme == "lidar" and not inputs.imu:
            inputs = replace(inputs, imu=inputs.lidar)
        self._inputs, self.config, mode = inputs, config, config.fusion.mode
        self._rover = GnssFile(inputs.rover, config)
        self._base = GnssFile(inputs.base, config, Sensor.BASE) if inputs.base else None
        navs = [GnssFile(path, config) for path in inputs.nav]
        self._imu = ImuFile(inputs.imu, config) if inputs.imu else None
        self._lidar = LidarFile(inputs.lidar, config) if inputs.lidar else None
        self._wheels = WheelFile(inputs.wheels, config) if inputs.wheels else None
        if inputs.heading and config.mounting.baseline.xyz is None:
            raise InputError("--heading needs a config with mounting.baseline.xyz")
        self._heading = GnssFile(inputs.heading, config, Sensor.HEADING) if inputs.heading else None
        own, base, *others = surveys = self._survey([self._rover, self._base, *navs])
        for file, survey in zip(navs, others, strict=True):
            if not survey.navigation:
                raise InputError(
                    f"{file.path}: no GPS, GLONASS, Galileo, BDS or QZSS ephemeris in this navigation file"
                )
        self._navigation = [item for survey in surveys for item in survey.navigation]
        self._leap = next((i for i in self._navigation if isinstance(i, LeapSeconds)), None)
        toes = sorted(item.toe_ns for item in self._navigation if isinstance(item, Broadcast))
        self._near_ns: int | None = self._near_ns or (toes[len(toes) // 2] if toes else None)
        self._start_ns, interval_s = self._first_epochs(toes)
        self._station, notices = self._place_base(base)
        self._equipment = {Sensor.ROVER: own.equipment, Sensor.BASE: base.equipment}
        if self._lidar and not (self._imu or own.has_imu):
            notices.append(Fault(Sensor.LIDAR, Notice.LIDAR_WITHOUT_IMU))
            self._lidar = None
        self._lidar = self._lidar if mode.uses_lidar else None
        if self._wheels and (mode == Mode.R or not (self._imu or own.has_imu)):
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
        )
        super().__init__(config, expected)
        self.note(notices)
        for file, survey in zip(navs, others, strict=True):
            if +survey.damage:
                log_info("skipped", file=str(file.path), **survey.damage)

    @property
    def fraction(self) -> float:
        return self._rover.fraction

    def reconfigured(self, config: Config) -> "Recording":
        return Recording(self._inputs, config)

    def _survey(self, files: list[GnssFile | None]) -> list[Survey]:
        self._near_ns, surveys = self.config.date_ns, []
        for file in files:
            surveys.append(file.survey(self._near_ns) if file else Survey())
            self._near_ns = self._near_ns or surveys[-1].week_ns
        return surveys

    def _first_epochs(self, toes: list[int]) -> tuple[int, float]:
        """The rover's start, and the interval of its epochs."""
        context, items = self._rover.read(self._near_ns)
        epochs = (item.time_ns for item in items if isinstance(item, Epoch))
        times, present = list(itertools.islice(epochs, _SAMPLED_EPOCHS)), context.faults.present
        if not times:
            if cause := present.get(Problem.RANGES_UNREAD) or present.get(Problem.TIME_UNSET):
                raise InputError(f"{self._rover.path}: {words(cause)}")
            if isinstance(context, GnssStream) and (log := context.range_log()):
                raise InputError(
                    f"{self._rover.path}: no observations in it; the receiver must log {log}"
                )
            if toes or self._near_ns:
                raise InputError(f"{self._rover.path}: no observations in it")
        if not times or not toes:
            raise InputError(
                f"{self._rover.path}: no ephemerides in the inputs; give a navigation file with --nav"
            )
        if not any(-_EPHEMERIS_LEAD_NS < toe - times[0] < gpstime.DAY for toe in toes):
            spans = f"{_moment(toes[0])} to {_moment(toes[-1])}"
            raise InputError(
                f"the ephemerides ({spans}) do not overlap the rover, which starts {_moment(times[0])}"
            )
        steps = [abs(b - a) / SECOND for a, b in itertools.pairwise(times)]
        return times[0], statistics.median(steps or [1.0])

    def _place_base(self, survey: Survey) -> tuple[Station | None, list[Fault]]:
        if self._base is None or self.config.gnss.base_ecef:
            return survey.station, []
        if survey.station is None:
            raise InputError(
                f"{self._base.path}: the base's position is not in it; give --base-ecef X Y Z"
            )
        guess = Fault.of(Sensor.BASE, Notice.BASE_GUESSED, origin=survey.station_origin)
        return survey.station, [guess] if survey.station_origin else []

    def _others(self) -> dict[Sensor, tuple[Path, Reading]]:
        found = {}
        if self._base:
            found[Sensor.BASE] = self._base.path, self._base.read(self._start_ns)
        if self._heading:
            context, items = self._heading.read(self._start_ns)
            timed = (item for item in items if isinstance(item, AntennaHeading) and item.timed)
            found[Sensor.HEADING] = self._heading.path, Reading(context, timed)
        files = {Sensor.IMU: self._imu, Sensor.LIDAR: self._lidar, Sensor.WHEELS: self._wheels}
        for sensor, file in files.items():
            if file:
                found[sensor] = file.path, file.read(self._start_ns, self._leap)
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
            epochs = (i for i in self._rover.read(self._near_ns).items if isinstance(i, Epoch))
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
        return {"file": str(getattr(self._inputs, sensor))}

    def _finish(self, frontend: Frontend) -> None:
        if frontend.sources[Sensor.LIDAR].damage["mistimed_turns"]:
            self.note([Fault(Sensor.LIDAR, Notice.RECORDER_CLOCK)])
        super()._finish(frontend)


def _only(reading: Reading, kinds: tuple[type, ...]) -> Iterator[Item | Unused]:
    return (item for item in reading.items if isinstance(item, kinds))
