"""The files that take a track's rows, and the samplers that make those rows."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import IO

from planefix.daemon.config.model import Config
from planefix.daemon.files.marks import read_marks
from planefix.daemon.pipeline.jobs import Result
from planefix.daemon.pipeline.sampler import Sampler, as_solution
from planefix.drivers.common.errors import InputError
from planefix.drivers.common.faults import Notice
from planefix.drivers.outputs.sbet import SbetWriter
from planefix.drivers.outputs.tables import Columns
from planefix.drivers.outputs.writers import WRITERS, Delivery, Table, Writer
from planefix.fusion.common.frames import ecef_from_enu
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.faults import Fault, Sensor
from planefix.fusion.predictor import Pose, Predictor
from planefix.fusion.solution import Diagnostics, Solution
from planefix.tasks import Task
from planefix.track_options import TrackOptions

SBET_FILES = "sbet", "smrmsg", "sbet_text"
KINDS = *WRITERS, "events", *SBET_FILES


def _marks_ns(task: Task, options: TrackOptions) -> deque[int]:
    if options.marks:
        found = read_marks(options.marks, task.config.marks.csv, task.source.start_ns())
    elif not (found := sorted({time_ns for run in task.runs for time_ns in run.source.marks_ns()})):
        raise InputError(
            "--events: the rover's data has no event marks; give their times with --marks"
        )
    delayed = (time_ns + round(task.config.marks.delay_s * SECOND) for time_ns in found)
    return deque(filter(options.covers, delayed))


class TrackFiles:
    """`lowered_m` is how far below the chosen point the rows are to be."""

    def __init__(
        self,
        task: Task,
        options: TrackOptions,
        delivery: Delivery,
        files: dict[str, IO[bytes]],
        lowered_m: float,
    ) -> None:
        self._task, self._options, self._lowered_m = task, options, lowered_m
        self._writers = [
            WRITERS[kind](file, delivery) for kind, file in files.items() if kind in WRITERS
        ]
        self._sbet = (
            SbetWriter([files[k] for k in SBET_FILES], delivery.comments)
            if "sbet" in files
            else None
        )
        self._events: Writer | None = None
        self._marks_ns, self._unplaced = deque[int](), 0
        if "events" in files:
            columns = Columns(delivery.coordinates, delivery.columns.with_sigmas, time_decimals=6)
            self._events, self._marks_ns = (
                Table(columns.header, columns.row, files["events"]),
                _marks_ns(task, options),
            )
        self._of_rows: Sampler | None = None
        self._of_marks: Sampler | None = None

    def samplers(self, config: Config, kind: type[Predictor]) -> list[Sampler]:
        """New ones, for the next run."""
        options, settings = self._options, config.settings()
        if options.is_sampled or self._sbet:
            self._of_rows = Sampler(kind(settings, options.point_xyz_m(config)), options.rate_hz)
        if self._events:
            self._of_marks = Sampler(
                kind(settings, options.point_xyz_m(config)), marks_ns=self._marks_ns
            )
        return [sampler for sampler in (self._of_rows, self._of_marks) if sampler]

    def add(self, result: Result) -> Result:
        """Gives the result with the rows that were written."""
        if not (result.solutions or self._of_rows or self._of_marks):
            return result
        sampled = self._delivered(self._of_rows.take() if self._of_rows else [])
        rows = sampled if self._options.is_sampled else self._delivered(result.solutions)
        for writer in self._writers:
            for solution in rows:
                writer.add(solution)
        if self._sbet:
            for solution in sampled:
                self._sbet.add(solution)
        self._add_events(self._delivered(self._of_marks.take() if self._of_marks else []))
        return replace(result, solutions=rows)

    def _delivered(self, solutions: Sequence[Solution]) -> list[Solution]:
        kept = [solution for solution in solutions if self._options.covers(solution.time_ns)]
        if not self._lowered_m:
            return kept
        return [
            replace(
                s,
                position_ecef=s.position_ecef
                - self._lowered_m * ecef_from_enu(s.position_ecef)[:, 2],
            )
            for s in kept
        ]

    def _add_events(self, solutions: list[Solution]) -> None:
        if self._events:
            for solution in solutions:
                self._unplaced += not solution.status
                self._events.add(solution)

    def close(self) -> None:
        self._add_events([as_solution(Pose.unknown(t), Diagnostics()) for t in self._marks_ns])
        for writer in filter(None, (*self._writers, self._sbet, self._events)):
            writer.close()
        seen = 0 if self._events else sum(run.source.marks_seen for run in self._task.runs)
        counts = {
            Notice.MARKS_UNUSED: seen,
            Notice.MARKS_UNPLACED: self._unplaced,
            Notice.SBET_WITHOUT_HEADING: self._sbet.left_out if self._sbet else 0,
        }
        self._task.source.note(Fault.of(Sensor.OUTPUT, k, count=n) for k, n in counts.items() if n)
        if (grid := self._options.coordinates.grid) and grid.is_classical:
            self._task.source.note(
                [Fault.of(Sensor.OUTPUT, Notice.CLASSICAL_DATUM, name=grid.name)]
            )
