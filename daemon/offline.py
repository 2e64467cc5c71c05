"""`solve`: the given files, merged by time, through the same synchronizer and estimator as live."""

import heapq
import itertools
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import structlog

from daemon.config import Config
from daemon.jobs import Fuser, Result
from daemon.publisher import Publisher
from daemon.recordings import GnssFile, LidarFile, Survey, read_imu
from daemon.synchronizer import Synchronizer, Work
from drivers.errors import InputError
from drivers.gnss_stream import Item
from drivers.lidar.points import Turn
from drivers.reports import ReceiverAttitude, ReceiverPosition
from fusion import gpstime
from fusion.gpstime import MILLISECOND, SECOND, LeapSeconds
from fusion.measurements import BaseEpoch, Ephemeris, Epoch, ImuBatch, Station
from fusion.settings import Mode, Settings

log = structlog.get_logger()

_BASE_LEAD_NS = 30 * MILLISECOND  # so that a base epoch precedes the rover epoch that it serves
_EPHEMERIS_LEAD_NS = 6 * 3600 * SECOND
Timed = tuple[int, Work | Item]


@dataclass(frozen=True)
class Inputs:
    rover: Path
    base: Path | None = None
    nav: tuple[Path, ...] = ()
    imu: Path | None = None
    lidar: Path | None = None


def _time_of(item: Work | Item) -> int | None:
    if isinstance(item, ImuBatch):
        return int(item.time_ns[-1])
    if isinstance(item, BaseEpoch):
        return item.time_ns - _BASE_LEAD_NS
    return item.time_ns if isinstance(item, Epoch | Turn) else None


def _timed(items: Iterable[Work | Item]) -> Iterator[Timed]:
    """Each item with its place in the merge. One wild time stamp must not hold its stream back."""
    held: list[Work | Item] = []
    held_ns = previous_ns = 0
    for item in items:
        time_ns = _time_of(item)
        if time_ns is not None:
            previous_ns = min(held_ns, time_ns) if held_ns > time_ns + SECOND else held_ns
            yield from zip(itertools.repeat(previous_ns), held)
            held, held_ns = [], time_ns
        held.append(item)
    yield from zip(itertools.repeat(held_ns), held)


def _span(items: Iterable[Work | Item], until_ns: int | None = None) -> tuple[int, int] | None:
    """First and last time, reading no further than `until_ns`."""
    first = last = None
    for item in items:
        if (time_ns := _time_of(item)) is not None:
            first, last = first or time_ns, time_ns
            if until_ns is not None and time_ns >= until_ns:
                break
    return (first, last) if first and last else None


def _moment(time_ns: int) -> str:
    return f"{gpstime.to_calendar(min(max(time_ns + _BASE_LEAD_NS, 0), 1 << 62)):%Y-%m-%d %H:%M:%S}"


class Recording:
    """Opens and checks the files; every complaint comes before any output is written."""

    def __init__(self, inputs: Inputs, config: Config) -> None:
        self._inputs, self._config = inputs, config
        self._rover = GnssFile(inputs.rover, config)
        self._base = GnssFile(inputs.base, config) if inputs.base else None
        self._navs = [GnssFile(path, config) for path in inputs.nav]
        self._lidar = LidarFile(inputs.lidar, config) if inputs.lidar else None
        self._near_ns, surveys = config.date_ns, []
        for file in (self._rover, self._base, *self._navs):
            surveys.append(file.survey(self._near_ns) if file else Survey())
            self._near_ns = self._near_ns or surveys[-1].week_ns
        for file, survey in zip(self._navs, surveys[2:], strict=True):
            if not survey.navigation:
                raise InputError(
                    f"{file.path}: no GPS, Galileo, BDS or QZSS ephemeris in this navigation file"
                )
        self._navigation = [item for survey in surveys for item in survey.navigation]
        toes = sorted(item.toe_ns for item in self._navigation if isinstance(item, Ephemeris))
        self._near_ns = self._near_ns or (toes[len(toes) // 2] if toes else None)
        self._start_ns = self._first_epoch(toes)
        self._station = self._place_base(surveys[1])
        self._mode = mode = config.fusion.mode
        if self._lidar and not (inputs.imu or surveys[0].has_imu):
            log.warning("the LiDAR is not used, since there is no IMU data")
            self._lidar = None
        self._lidar = self._lidar if mode in (Mode.RLI_A, Mode.RLI_AP) else None
        if self._lidar:
            self._lidar.decoder.leap = next(
                (i for i in self._navigation if isinstance(i, LeapSeconds)), None
            )
        self._check_overlaps()
        self.drops: Counter[str] = Counter()

    @property
    def fraction(self) -> float:
        return self._rover.fraction

    def _rover_epochs(self) -> Iterator[Epoch]:
        return (item for item in self._rover.read(self._near_ns) if isinstance(item, Epoch))

    def _first_epoch(self, toes: list[int]) -> int:
        first = next(self._rover_epochs(), None)
        if first is None and (toes or self._near_ns or self._rover.problems.get("ranges")):
            cause = self._rover.problems.get("ranges") or self._rover.problems.get("time")
            raise InputError(f"{self._rover.path}: {cause or 'no observations in it'}")
        if first is None or not toes:
            raise InputError(
                f"{self._rover.path}: no ephemerides in the inputs; give a navigation file with --nav"
            )
        if not any(-_EPHEMERIS_LEAD_NS < toe - first.time_ns < gpstime.DAY for toe in toes):
            spans = f"{_moment(toes[0])} to {_moment(toes[-1])}"
            raise InputError(
                f"the ephemerides ({spans}) do not overlap the rover, which starts {_moment(first.time_ns)}"
            )
        return first.time_ns

    def _place_base(self, survey: Survey) -> Station | None:
        if self._base is None:
            return None
        if self._config.gnss.base_ecef:
            return Station(0, self._config.gnss.base_ecef)
        if survey.station is None:
            raise InputError(
                f"{self._base.path}: the base's position is not in it; give --base-ecef X Y Z"
            )
        if survey.station_source:
            log.warning(
                f"the base position comes from {survey.station_source} and may be metres off; --base-ecef sets it"
            )
        return survey.station

    def _check_overlaps(self) -> None:
        others: list[tuple[Path, Iterable[Work | Item], float]] = []
        if self._base:
            others.append((self._base.path, self._base_items(), self._config.gnss.max_base_age_s))
        if self._inputs.imu:
            others.append(
                (self._inputs.imu, read_imu(self._inputs.imu, self._config, self._start_ns), 0)
            )
        if self._lidar:
            trial = LidarFile(self._lidar.path, self._config)
            others.append((trial.path, trial.read(self._start_ns), 0))
        for path, items, slack_s in others:
            span = _span(items, self._start_ns)
            if (
                span is None
                and self._lidar
                and path == self._lidar.path
                and trial.decoder.counts["mistimed_turns"]
            ):
                continue  # the run goes on without it, and says why
            if span is None:
                raise InputError(f"{path}: no measurements of the expected kind in it")
            rover = _span(self._rover_epochs(), span[0]) or (0, 0)
            if span[1] < self._start_ns - slack_s * SECOND or rover[1] < span[0]:
                edge = (
                    f"ends {_moment(span[1])}"
                    if span[1] < self._start_ns
                    else f"starts {_moment(span[0])}"
                )
                raise InputError(
                    f"{path} does not overlap the rover in time: it {edge}, and the rover starts {_moment(self._start_ns)}"
                )

    def _base_items(self) -> Iterator[Work]:
        if self._base is None or self._station is None:
            return
        yield self._station
        for item in self._base.read(self._start_ns):
            if isinstance(item, Epoch):
                yield BaseEpoch(item.time_ns, item.signals)
            elif isinstance(item, Station) and not self._config.gnss.base_ecef:
                yield item

    def _merged(self) -> Iterator[Timed]:
        inertial = self._mode != Mode.R
        wanted = (
            (Epoch, ReceiverPosition, ImuBatch)
            if inertial and not self._inputs.imu
            else (Epoch, ReceiverPosition)
        )
        navigation = [
            (i.toe_ns - _EPHEMERIS_LEAD_NS if isinstance(i, Ephemeris) else 0, i)
            for i in self._navigation
        ]
        streams: list[Iterable[Timed]] = [
            sorted(navigation, key=lambda pair: pair[0]),
            _timed(self._base_items()),
            _timed(item for item in self._rover.read(self._start_ns) if isinstance(item, wanted)),
        ]
        if inertial and self._inputs.imu:
            streams.append(_timed(read_imu(self._inputs.imu, self._config, self._start_ns)))
        if self._lidar:
            streams.append(_timed(self._lidar.read(self._start_ns)))
        return heapq.merge(*streams, key=lambda pair: pair[0])

    def jobs(self, publisher: Publisher | None = None) -> Iterator[list[Work]]:
        synchronizer, now_ns = Synchronizer(self._config.fusion.delay_s), 0
        self.drops = synchronizer.drops
        for time_ns, item in self._merged():
            if isinstance(item, LeapSeconds | ReceiverPosition | ReceiverAttitude):
                if publisher and not isinstance(item, ReceiverAttitude):
                    publisher.note(item)
                continue
            ticks = publisher and isinstance(item, Epoch | ImuBatch) and abs(time_ns - now_ns) > 0
            if publisher and isinstance(item, ImuBatch):
                publisher.add_imu(item)
            elif publisher and ticks and now_ns:
                publisher.advance(max(time_ns - 1, now_ns), catch_up=True)
            synchronizer.push(item)
            if job := synchronizer.release():
                yield job
            if publisher and ticks:
                publisher.advance(now_ns := time_ns, catch_up=True)
        yield synchronizer.release(final=True)

    def run(
        self, settings: Settings, publisher: Publisher | None = None, detailed: bool = False
    ) -> Iterator[Result]:
        """Without `publisher` or `detailed`, results hold only their solutions, which is faster."""
        fuser, reported = Fuser(settings), set[str]()
        for job in self.jobs(publisher):
            if publisher or detailed:
                result = fuser.run(job)
            else:
                solutions = fuser.solve(job)
                result = Result(solutions, None, fuser.estimator.faults if solutions else {})
            if publisher:
                publisher.correct(result)
            problems = [*result.faults.values(), *self._rover.problems.values()]
            problems += self._lidar.decoder.problems.values() if self._lidar else ()
            for problem in (*problems, publisher.height_problem if publisher else ""):
                if problem and problem not in reported and len(reported) < 100:
                    reported.add(problem)
                    log.warning(problem)
            yield result
        self._report_damage()

    def _report_damage(self) -> None:
        tallies = {
            file.path: file.counts for file in (self._rover, self._base, *self._navs) if file
        }
        tallies |= {self._lidar.path: self._lidar.decoder.counts} if self._lidar else {}
        for path, counts in tallies.items():
            damage = {
                k: n
                for k, n in counts.items()
                if n and k not in ("frames", "packets", "turns", "difop")
            }
            if damage:
                log.info("skipped", file=str(path), **damage)
        if self._lidar and self._lidar.decoder.counts["mistimed_turns"]:
            log.warning(
                "if it was the recording computer's clock that was off, set lidar.check_clock: false"
            )
        if +self.drops:
            log.info("dropped", **+self.drops)
