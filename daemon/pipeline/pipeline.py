"""Inputs in; jobs, poses and faults out. It reads no clock, so the same inputs give the same bytes."""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from planefix.daemon.config.model import Config
from planefix.daemon.pipeline.carry_over import CarryOver
from planefix.daemon.pipeline.frontend import Frontend, Input, Measured, Message
from planefix.daemon.pipeline.health import REVIEW_NS, Expected, HealthMonitor
from planefix.daemon.pipeline.jobs import Result
from planefix.daemon.pipeline.publisher import Publisher
from planefix.daemon.pipeline.synchronizer import Synchronizer
from planefix.drivers.common.faults import Problem
from planefix.drivers.common.reports import ReceiverAttitude, ReceiverPosition
from planefix.drivers.containers.capture.events import Topic
from planefix.drivers.containers.state.records import MapOrigin, Navigation, Stored, decode
from planefix.fusion.common.frames import geodetic
from planefix.fusion.common.gpstime import SECOND, LeapSeconds
from planefix.fusion.faults import Fault, Sensor
from planefix.fusion.measurements import AntennaHeading, ImuBatch, Measurement, Scan, WheelBatch
from planefix.fusion.memory.records import Handover, PoseWithdrawn, Record, StartPose, TileKey
from planefix.fusion.settings import Mode

SCAN_BACKLOG = 4  # jobs at the worker, from which scans are left out
MAX_BACKLOG = 40  # and from which entire jobs are
_HEARTBEAT_NS = SECOND // 2  # an empty job, so that a silent sensor is not taken for a hung worker
_DROP_FAULTS = {
    "scan_overload": Fault(Sensor.HOST, Problem.OVERLOAD),
    "job_overload": Fault(Sensor.HOST, Problem.OVERLOAD),
    "epoch_late": Fault(Sensor.ROVER, Problem.RANGES_LATE),
}


@dataclass(frozen=True)
class Sinks:
    publisher: Publisher
    submit: Callable[[list[Measurement]], object] | None  # none: only decode and check health
    report: Callable[[list[Fault]], object]  # all that is wrong, twice a second
    store: Callable[[list[Stored], list[TileKey]], object] | None = None  # to write, and to read


class Pipeline:
    def __init__(
        self, config: Config, frontend: Frontend, expected: Expected, sinks: Sinks
    ) -> None:
        self.frontend, self.health = frontend, HealthMonitor(expected, frontend)
        self.publisher, self._sinks = sinks.publisher, sinks
        self._synchronizer, self._mode = Synchronizer(config.fusion.delay_s), config.fusion.mode
        self.drops: Counter[str] = self._synchronizer.drops
        self.backlog = self._submitted_ns = 0
        self.reviewed_ns: int | None = None
        self._reviewed_drops: dict[str, int] = {}
        self._doubts: tuple[Fault, ...] = ()  # the estimator's at present
        self._raised: dict[Fault, None] = {}  # and since the last review
        self._carry_over, self._handover = CarryOver(), list[Handover]()
        self._context_due = self._first_job = True
        self._new_worker = False
        self._stale_jobs = 0  # at the worker, on a clock that has since stepped
        self.map_origin: MapOrigin | None = None
        self._keeps_origin = bool(config.ros2 and config.ros2.map.origin is None)
        if config.start:
            self._start_from(config.start.pose())

    def _start_from(self, pose: StartPose) -> None:
        self._synchronizer.push(pose)
        self.frontend.may_use_host_clock = self._mode != Mode.R

    def recall(self, data: bytes) -> None:
        """Take one record that was read from the store."""
        try:
            record = decode(data).record
        except ValueError:  # only in a capture from a later release
            self.drops["state_unread"] += 1
            return
        if isinstance(record, MapOrigin):
            return self._set_origin(record)
        for item in record.messages if isinstance(record, Navigation) else [record]:
            self._carry_over.note(item)
            if isinstance(item, StartPose):
                self._start_from(item)
            elif not isinstance(item, PoseWithdrawn):
                self._synchronizer.push(item)

    def _set_origin(self, origin: MapOrigin) -> None:
        self.map_origin = origin
        self.publisher.note(origin)

    def handle(self, event: Input) -> None:
        if not isinstance(event, Message) and event.topic == Topic.STATE:
            return self.recall(event.data)
        is_message = isinstance(event, Message)
        if self.reviewed_ns is None:  # files may hold hours of messages from before the drive
            due = not is_message
        else:
            due = abs(event.arrival_ns - self.reviewed_ns) >= REVIEW_NS
        if due:
            self.reviewed_ns = event.arrival_ns
            self._report(self.health.review(event.arrival_ns))
        items = self.frontend.handle(event)
        if self._sinks.submit is None:
            return
        if step_ns := self.frontend.take_clock_step():
            self._follow_clock(step_ns)
        for item in items:
            self._route(item)
        if not is_message:  # whose time says nothing of what else has come
            self._advance(event.arrival_ns)
        job = self._synchronizer.release()
        idle = not (
            self.backlog
            or self.frontend.from_files
            or isinstance(event, Message)
            or event.topic != Topic.TICK
        )
        if job or (idle and event.arrival_ns - self._submitted_ns > _HEARTBEAT_NS):
            self._submitted_ns = event.arrival_ns
            self._dispatch(job)

    def _route(self, item: Measured) -> None:
        if isinstance(item, LeapSeconds | ReceiverPosition):
            self.publisher.note(item)
        elif isinstance(item, ImuBatch):
            if self._mode != Mode.R:
                self.publisher.add_imu(item)
                self._carry_over.note(item)
                self._synchronizer.push(item)
        elif isinstance(item, Scan | WheelBatch | AntennaHeading):
            if self._mode.uses_lidar if isinstance(item, Scan) else self._mode != Mode.R:
                self._synchronizer.push(item)
        elif not isinstance(item, ReceiverAttitude):
            self._synchronizer.push(item)
            self._carry_over.note(item)

    def _follow_clock(self, step_ns: int) -> None:
        """The receiver's time has come. Move a warm start from the time that it began on."""
        predictor = self.publisher.predictor
        if handover := self._carry_over.handover(predictor.snapshot, step_ns):
            self._handover, self._stale_jobs = [handover], self.backlog
            self._synchronizer.restart()
            predictor.retime(step_ns, handover.samples)

    def _advance(self, arrival_ns: int) -> None:
        if (now_ns := self.frontend.time_at(arrival_ns)) is None:
            self.publisher.idle(arrival_ns)
        else:
            self.publisher.advance(now_ns, catch_up=self.frontend.from_files)

    def _report(self, found: Iterable[Fault]) -> None:
        faults = dict.fromkeys([*found, *self._raised, *self._doubts])
        for name, fault in _DROP_FAULTS.items():
            if self.drops[name] > self._reviewed_drops.get(name, 0):
                faults[fault], self._reviewed_drops[name] = None, self.drops[name]
        if self.frontend.on_host_clock:
            faults[Fault(Sensor.HOST, Problem.HOST_CLOCK)] = None
        faults |= dict.fromkeys(self.publisher.problems())
        self._raised = {}
        self._sinks.report(list(faults))

    def flush(self) -> None:
        """At the end of a recording. Once its results are accepted, call `close`."""
        self._dispatch(self._synchronizer.release(final=True))

    def close(self) -> None:
        self._report(self.health.remainder())

    def _dispatch(self, job: list[Measurement]) -> None:
        if self.backlog >= MAX_BACKLOG:
            self.drops["job_overload"] += 1
            self._context_due = True
            return
        if self.backlog >= SCAN_BACKLOG:
            kept: list[Measurement] = [item for item in job if not isinstance(item, Scan)]
            self.drops["scan_overload"] += len(job) - len(kept)
            job = kept
        if self._context_due:
            station = self.frontend.station
            context = [] if self._first_job else self._carry_over.context(self._new_worker)
            equipment = [] if self._first_job else self.frontend.equipment.values()
            job = [*context, *([station] if station else []), *equipment, *job]
            self._context_due = self._first_job = self._new_worker = False
        if self._handover:
            job, self._handover = _with_handover(job, self._handover[0]), []
        self.backlog += 1
        if self._sinks.submit:
            self._sinks.submit(job)

    def accept(self, result: Result) -> None:
        self.backlog -= 1
        if result.unsolved:
            self.drops["epoch_unsolved"] += result.unsolved
        first = result.snapshot.solution if result.snapshot else next(iter(result.solutions), None)
        if first and self.map_origin is None:
            latitude, longitude, height_m = geodetic(first.position_ecef)
            self._set_origin(
                origin := MapOrigin(math.degrees(latitude), math.degrees(longitude), height_m)
            )
            if self._keeps_origin and self._sinks.store:
                self._sinks.store([origin], [])
        if self._stale_jobs:
            self._stale_jobs -= 1
        else:
            self.publisher.correct(result)
        self.store(
            result.records, result.wanted, result.solutions[-1].time_ns if result.solutions else 0
        )
        self._doubts = result.faults
        self._raised |= dict.fromkeys(result.faults)

    def store(self, records: list[Record], wanted: list[TileKey], time_ns: int | None) -> None:
        """Pass on what the estimator has for the store. No `time_ns` means that the run has ended."""
        due: list[Stored] = [*records]
        for record in records:
            self._carry_over.note(record)
        if self._sinks.store is None:
            return
        stopped = time_ns is None or any(isinstance(record, StartPose) for record in records)
        if time_ns or stopped:
            due += self._carry_over.navigation_due(time_ns or 0, stopped)
        if due or wanted:
            self._sinks.store(due, wanted)

    def restart(self) -> int:
        """A new worker goes on from the old one's last state. Gives its first reset count."""
        self.drops["job_lost_with_worker"] += self.backlog
        self.backlog = self._stale_jobs = 0
        self._context_due = self._new_worker = True
        handover = self._carry_over.handover(self.publisher.predictor.snapshot)
        self._handover = [handover] if handover else []
        self.publisher.predictor.resets += 1
        return self.publisher.predictor.resets


def _with_handover(job: list[Measurement], handover: Handover) -> list[Measurement]:
    """It goes after any start pose, which it overrides, and before the samples that it lacks."""
    first = max((k + 1 for k, item in enumerate(job) if isinstance(item, StartPose)), default=0)
    return [*job[:first], handover, *job[first:]]
