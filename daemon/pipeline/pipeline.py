"""Inputs in; jobs, poses and faults out. It reads no clock, so the same inputs give the same bytes."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from planefix.daemon.config.model import Config
from planefix.daemon.pipeline.frontend import Frontend, Input, Measured, Message
from planefix.daemon.pipeline.health import REVIEW_NS, Expected, HealthMonitor
from planefix.daemon.pipeline.jobs import Result
from planefix.daemon.pipeline.publisher import Publisher
from planefix.daemon.pipeline.synchronizer import Synchronizer
from planefix.drivers.common.faults import Problem
from planefix.drivers.common.reports import ReceiverAttitude, ReceiverPosition
from planefix.drivers.containers.capture.events import Topic
from planefix.fusion.common.gpstime import SECOND, LeapSeconds
from planefix.fusion.faults import Fault, Sensor
from planefix.fusion.measurements import (
    Broadcast,
    ImuBatch,
    Klobuchar,
    Measurement,
    Scan,
    WheelBatch,
)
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
        # What a new worker needs, and the sensors will not soon repeat.
        self._context: dict[int, Broadcast | Klobuchar] = {}
        self._context_due = self._first_job = True

    def handle(self, event: Input) -> None:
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
                self._synchronizer.push(item)
        elif isinstance(item, Scan | WheelBatch):
            if self._mode.uses_lidar if isinstance(item, Scan) else self._mode != Mode.R:
                self._synchronizer.push(item)
        elif not isinstance(item, ReceiverAttitude):
            self._synchronizer.push(item)
            if isinstance(item, Broadcast | Klobuchar):
                self._context[item.satellite if isinstance(item, Broadcast) else -1] = item

    def _advance(self, arrival_ns: int) -> None:
        if (now_ns := self.frontend.clock.at(arrival_ns)) is None:
            self.publisher.idle(arrival_ns)
        else:
            self.publisher.advance(now_ns, catch_up=self.frontend.from_files)

    def _report(self, found: Iterable[Fault]) -> None:
        faults = dict.fromkeys([*found, *self._raised, *self._doubts])
        for name, fault in _DROP_FAULTS.items():
            if self.drops[name] > self._reviewed_drops.get(name, 0):
                faults[fault], self._reviewed_drops[name] = None, self.drops[name]
        if self.publisher.height_problem:
            faults[self.publisher.height_problem] = None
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
            context = [] if self._first_job else self._context.values()
            equipment = [] if self._first_job else self.frontend.equipment.values()
            job = [*context, *([station] if station else []), *equipment, *job]
            self._context_due = self._first_job = False
        self.backlog += 1
        if self._sinks.submit:
            self._sinks.submit(job)

    def accept(self, result: Result) -> None:
        self.backlog -= 1
        if result.unsolved:
            self.drops["epoch_unsolved"] += result.unsolved
        self.publisher.correct(result)
        self._doubts = result.faults
        self._raised |= dict.fromkeys(result.faults)

    def restart(self) -> int:
        """A new worker has nothing of the old one's. Gives the reset count for it to start from."""
        self.drops["job_lost_with_worker"] += self.backlog
        self.backlog, self._context_due = 0, True
        self.publisher.predictor.resets += 1
        return self.publisher.predictor.resets
