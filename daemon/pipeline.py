"""Events in, jobs and poses out. It reads no clock, so the same events give the same bytes."""

from collections import Counter
from collections.abc import Callable

from daemon.config import Config
from daemon.frontend import Frontend
from daemon.jobs import Result
from daemon.publisher import Publisher
from daemon.synchronizer import Synchronizer, Work
from drivers.capture.events import Event, Topic
from drivers.lidar.points import Turn
from drivers.reports import ReceiverAttitude, ReceiverPosition
from fusion.gpstime import SECOND, LeapSeconds
from fusion.measurements import Ephemeris, ImuBatch, Klobuchar
from fusion.settings import Mode

SCAN_BACKLOG, MAX_BACKLOG = 4, 40  # jobs at the worker: past the first, scans are left out
_HEARTBEAT_NS = SECOND // 2  # an empty job, so that a silent sensor is not taken for a hung worker


class Pipeline:
    def __init__(
        self, config: Config, publisher: Publisher, submit: Callable[[list[Work]], object]
    ) -> None:
        self.frontend, self.publisher, self._submit = Frontend(config), publisher, submit
        self._synchronizer, self._mode = Synchronizer(config.fusion.delay_s), config.fusion.mode
        self.drops: Counter[str] = self._synchronizer.drops
        self.backlog = self._submitted_ns = 0
        # What a new worker needs, and the sensors will not soon repeat.
        self._context: dict[int, Ephemeris | Klobuchar] = {}
        self._context_due = True

    def handle(self, event: Event) -> None:
        for item in self.frontend.handle(event):
            if isinstance(item, LeapSeconds | ReceiverPosition):
                self.publisher.note(item)
            elif isinstance(item, ImuBatch):
                if self._mode != Mode.R:
                    self.publisher.add_imu(item)
                    self._synchronizer.push(item)
            elif isinstance(item, Turn):
                if self._mode in (Mode.RLI_A, Mode.RLI_AP):
                    self._synchronizer.push(item)
            elif not isinstance(item, ReceiverAttitude):
                self._synchronizer.push(item)
                if isinstance(item, Ephemeris | Klobuchar):
                    self._context[item.satellite if isinstance(item, Ephemeris) else -1] = item
        now_ns = self.frontend.clock.at(event.arrival_ns)
        if now_ns is None:
            self.publisher.idle(event.arrival_ns)
        else:
            self.publisher.advance(now_ns)
        job = self._synchronizer.release()
        if job or (
            event.topic == Topic.TICK
            and not self.backlog
            and event.arrival_ns - self._submitted_ns > _HEARTBEAT_NS
        ):
            self._submitted_ns = event.arrival_ns
            self._dispatch(job)

    def finish(self) -> None:
        self._dispatch(self._synchronizer.release(final=True))

    def _dispatch(self, job: list[Work]) -> None:
        if self.backlog >= MAX_BACKLOG:
            self.drops["job_overload"] += 1
            self._context_due = True
            return
        if self.backlog >= SCAN_BACKLOG:
            kept: list[Work] = [item for item in job if not isinstance(item, Turn)]
            self.drops["scan_overload"] += len(job) - len(kept)
            job = kept
        if self._context_due:
            station, self._context_due = self.frontend.station, False
            job = [*self._context.values(), *([station] if station else []), *job]
        self.backlog += 1
        self._submit(job)

    def accept(self, result: Result) -> None:
        self.backlog -= 1
        self.publisher.correct(result)

    def restart(self) -> int:
        """A new worker has nothing of the old one's. Gives the reset count for it to start from."""
        self.drops["job_lost_with_worker"] += self.backlog
        self.backlog, self._context_due = 0, True
        self.publisher.predictor.resets += 1
        return self.publisher.predictor.resets
