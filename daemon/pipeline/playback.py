"""A recorded source through the pipeline, with the estimator in the same process."""

from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Iterable, Iterator

from planefix.daemon.config.model import Config
from planefix.daemon.logs import log_fault, log_info
from planefix.daemon.pipeline.frontend import Frontend, Input, Message
from planefix.daemon.pipeline.health import Expected
from planefix.daemon.pipeline.jobs import Follow, Fuser, Result
from planefix.daemon.pipeline.pipeline import Pipeline, Sinks
from planefix.daemon.pipeline.publisher import Publisher
from planefix.drivers.common.faults import Notice
from planefix.drivers.common.reports import ReceiverPosition
from planefix.drivers.containers.capture.events import Topic
from planefix.drivers.containers.state.folder import StateFolder
from planefix.drivers.containers.state.records import MapOrigin, Stored
from planefix.drivers.lidars.stream import LidarStream
from planefix.drivers.outputs.pose_reader import PoseRecord
from planefix.drivers.outputs.tables import BasePoint
from planefix.fusion.common.gpstime import LeapSeconds
from planefix.fusion.faults import Fault, Reason, Sensor
from planefix.fusion.measurements import Measurement
from planefix.fusion.memory.records import TileKey
from planefix.fusion.settings import Settings

Report = LeapSeconds | ReceiverPosition | MapOrigin
_MOST_OF_A_KIND = 5  # a figure that drifts would else give a new fault at every review


class Playback(ABC):
    """Each fault is logged once, and kept in `faults` with the GPS time of its first report."""

    base_point: BasePoint | None = None  # if it is known before the run
    exact = False  # it repeats a live run, with its delays and drops
    has_imu = True  # as far as is known before the run

    def __init__(self, config: Config, expected: Expected) -> None:
        self.config, self._expected = config, expected
        self.faults: dict[Fault, int | None] = {}
        self._running: Pipeline | None = None
        self.state: StateFolder | None = None  # that `run` starts from, and writes to
        self.with_map = True  # else `run` leaves that state's map alone

    @property
    @abstractmethod
    def fraction(self) -> float: ...

    @abstractmethod
    def _begin(self) -> tuple[Frontend, Iterator[Input]]: ...

    @abstractmethod
    def reconfigured(self, config: Config) -> "Playback":
        """The same inputs under another config."""

    def marks_ns(self) -> set[int]:
        """The times of the rover's event marks, from a pass of its own."""
        return set()

    def sent_poses(self) -> Iterator[PoseRecord]:
        """Those of the live run, if there was one."""
        yield from ()

    @property
    def base_antenna(self) -> str | None:
        """As the base has named it so far."""
        stated = self._running.frontend.equipment.get(True) if self._running else None
        return stated.antenna if stated else None

    @property
    def marks_seen(self) -> int:
        """By the run so far."""
        return len(self._running.frontend.sources[Sensor.ROVER].marks_ns) if self._running else 0

    def start_ns(self) -> int:
        """GPS time at the start, or zero if there is none."""
        return 0

    @property
    def lidar_clock_error_s(self) -> float | None:
        """Against the packets' arrival, so far."""
        source = self._running.frontend.sources[Sensor.LIDAR] if self._running else None
        return source.decoder.clock_error_s if isinstance(source, LidarStream) else None

    @property
    def has_lidar(self) -> bool:
        return self._expected.lidar

    def reports(self) -> list[Report]:
        """The newest, for outputs that are written later than the inputs are read."""
        if (own := self._running) is None:
            return []
        found = own.frontend.lidar.leap, own.frontend.receiver_position, own.map_origin
        return [report for report in found if report]

    def _in_step(self) -> bool:
        """Whether results are to be taken in only where the inputs say that they were."""
        return False

    def _named(self, sensor: Sensor) -> dict[str, str]:
        return {"source": sensor.value}

    def _finish(self, frontend: Frontend) -> None:
        for sensor, source in frontend.sources.items():
            if +source.damage:
                log_info("skipped", **self._named(sensor), **+source.damage)

    def note(self, faults: Iterable[Fault], time_ns: int | None = None) -> None:
        for fault in faults:
            if fault not in self.faults:
                if sum(fault.kind == other.kind for other in self.faults) < _MOST_OF_A_KIND:
                    self.faults[fault] = time_ns
                    log_fault(fault)

    def _pipeline(
        self, publisher: Publisher | None
    ) -> tuple[Pipeline, Iterator[Input], deque[list[Measurement]]]:
        (frontend, inputs), jobs = self._begin(), deque[list[Measurement]]()

        def report(faults: list[Fault]) -> None:
            self.note(faults, frontend.clock.at(pipeline.reviewed_ns or 0))

        def store(records: list[Stored], wanted: list[TileKey]) -> None:
            for data in self.exchange(records, wanted):
                pipeline.recall(data)

        publisher = publisher or Publisher.unused(self.config)
        sinks = Sinks(publisher, jobs.append, report, store if self.state else None)
        pipeline = self._running = Pipeline(self.config, frontend, self._expected, sinks)
        for data in self.state.opening(self.with_map) if self.state else ():
            pipeline.recall(data)
        self.exchange([], [])
        return pipeline, inputs, jobs

    def exchange(self, records: Iterable[Stored], wanted: list[TileKey]) -> list[bytes]:
        """Write these to the state, then read those tiles from it."""
        if self.state is None:
            return []
        tiles = self.state.exchange(records, wanted)
        self.note(self.state.take_faults())
        return tiles

    def run(
        self,
        settings: Settings,
        publisher: Publisher | None = None,
        detailed: bool = False,
        follow: Follow | None = None,
    ) -> Iterator[Result]:
        """Without `publisher` or `detailed`, results have no snapshot or walls, which is faster."""
        pipeline, inputs, jobs = self._pipeline(publisher)
        fuser, detailed = Fuser(settings, 0, follow), detailed or publisher is not None

        unsolved: Counter[Reason] = Counter()

        def work(count: int) -> Iterator[Result]:
            for _ in range(min(count, len(jobs))):
                pipeline.accept(result := fuser.run(jobs.popleft(), detailed))
                unsolved[result.waiting_for] += result.unsolved
                yield result

        for event in inputs:
            topic = None if isinstance(event, Message) else event.topic
            if topic == Topic.RESTART and self._in_step():
                jobs.clear()
                fuser = Fuser(settings, pipeline.restart(), follow)
            elif topic not in (Topic.RESULT, Topic.RESTART):
                pipeline.handle(event)
            if jobs:
                yield from work(topic == Topic.RESULT if self._in_step() else len(jobs))
        pipeline.flush()
        yield from work(len(jobs))
        pipeline.store(fuser.estimator.memory.take_records(final=True), [], None)
        pipeline.close()
        self._finish(pipeline.frontend)
        self.note(
            Fault.of(Sensor.FILTER, Notice.EPOCHS_UNSOLVED, count=count, reason=reason)
            for reason, count in (+unsolved).items()
        )
        if +pipeline.drops:
            log_info("dropped", **+pipeline.drops)

    def measurements(self) -> Iterator[Measurement]:
        """What the estimator would be given, in order."""
        pipeline, inputs, jobs = self._pipeline(None)
        for event in inputs:
            pipeline.handle(event)
            while jobs:
                pipeline.accept(Result([], None))
                yield from jobs.popleft()
        pipeline.flush()
        yield from jobs.popleft()
