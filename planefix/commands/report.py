"""`report`: a run as one self-contained HTML file."""

import base64
import dataclasses
import html
import json
import math
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from planefix import process
from planefix.analysis.score import Reference, Score, score
from planefix.analysis.state import plan_near, require_state
from planefix.analysis.street import StreetPicture
from planefix.commands.terminal import progress
from planefix.daemon.pipeline.jobs import Result
from planefix.daemon.status.views import Viewer
from planefix.daemon.status.web.server import page
from planefix.drivers.common.errors import InputError, printable
from planefix.drivers.common.faults import Notice, Problem
from planefix.drivers.messages import words
from planefix.drivers.outputs.files import output_file, refuse_clashes
from planefix.fusion.common import gpstime
from planefix.fusion.common.arrays import Array
from planefix.fusion.faults import Fault, Sensor
from planefix.fusion.solution import Diagnostics, Solution
from planefix.tasks import Task

MAX_POINTS = 4000  # a longer run is thinned; its tables still count every epoch
# Before the first position, these only say that the sensors had not been switched on yet.
_SILENCES = Problem.ROVER_SILENT, Problem.BASE_SILENT, Problem.LIDAR_SILENT, Problem.IMU_SILENT
_STRETCH_M = 50.0  # between the places around which the stored map is drawn


def _figures(result: Score) -> list[tuple[str, str]]:
    return [
        ("Epochs compared", str(result.epochs)),
        ("Right fixes (within 0.15 m)", f"{result.right_fix_pct:.1f} %"),
        ("Wrong fixes (over 0.3 m)", str(result.wrong_fixes)),
        ("RMS error", f"{result.rms_m:.3f} m"),
        ("Largest error", f"{result.max_m:.3f} m"),
        ("STD east, north, up", ", ".join(f"{value:.3f}" for value in result.std_enu_m) + " m"),
        ("Within the error bound", f"{result.within_bound_pct:.1f} %"),
    ]


class _Story:
    def __init__(self, reference: Reference | None) -> None:
        self._reference, self._viewer = reference, Viewer()
        self._track: list[dict[str, Any]] = []
        self._places_ecef: list[Array] = []  # one for each stretch of the track
        self._step_s, self._start_ns = 0.95, 0
        self._compared: list[Solution] = []
        self._statuses: Counter[str] = Counter()
        self._reasons: Counter[str] = Counter()
        self._first_s: dict[str, int] = {}

    def add(self, result: Result) -> None:
        self._viewer.note(result)
        for solution in result.solutions:
            self._start_ns = self._start_ns or solution.time_ns
            second = (solution.time_ns - self._start_ns) // gpstime.SECOND
            self._statuses[solution.status.label] += 1
            if reason := words(solution.diagnostics.reason):
                self._reasons[reason] += 1
                self._first_s.setdefault(reason, second)
            true = self._reference.at(solution.time_ns) if self._reference else None
            if true is not None:
                self._compared.append(dataclasses.replace(solution, diagnostics=Diagnostics()))
            self._plot(
                solution,
                None if true is None else round(math.dist(true, solution.position_ecef), 4),
            )

    def _plot(self, solution: Solution, error_m: float | None) -> None:
        if (
            self._track
            and abs(solution.time_ns / gpstime.SECOND - self._track[-1]["time"]) < self._step_s
        ):
            if self._track[-1]["error"] is None:  # the reference may fall between the points drawn
                self._track[-1]["error"] = error_m
            return
        if (
            not self._places_ecef
            or math.dist(self._places_ecef[-1], solution.position_ecef) > _STRETCH_M
        ):
            self._places_ecef.append(solution.position_ecef)
        self._track.append(
            self._viewer.point(solution) | self._viewer.surroundings(solution) | {"error": error_m}
        )
        if len(self._track) > MAX_POINTS:
            self._track, self._step_s = self._track[::2], 2 * self._step_s

    def stored_map(self, state: Path) -> dict[str, Any]:
        """In the track's own east and north."""
        walls, poles = plan_near(state, np.array(self._places_ecef).reshape(-1, 3))
        return {
            "walls": self._viewer.local(walls)[..., :2].reshape(-1, 4).round(1).tolist(),
            "poles": self._viewer.local(poles)[:, :2].round(1).tolist(),
        }

    def _second(self, time_ns: int | None) -> int | None:
        known = time_ns is not None and self._start_ns
        return max((time_ns or 0) - self._start_ns, 0) // gpstime.SECOND if known else None

    def data(self, faults: dict[Fault, int | None]) -> dict[str, Any]:
        total, line = (
            self._statuses.total(),
            "No position was found",
        )
        if total:
            share = (self._statuses["fixed"] + self._statuses["converged"]) / total
            seconds = self._track[-1]["time"] - self._track[0]["time"]
            start = f"{gpstime.to_calendar(self._start_ns):%Y-%m-%d %H:%M:%S}"
            line = f"{share:.1%} of {total} epochs fixed or converged, over {seconds:.0f} s from {start} GPS time"
        compared = score(self._compared, self._reference) if self._reference else None
        if self._reference and total and compared is None:
            raise InputError("the reference does not overlap the drive in time")
        return {
            "line": line,
            "status": self._statuses.most_common(1)[0][0] if total else "none",
            "track": self._track,
            "statuses": [
                (name, n, round(100 * n / total, 1)) for name, n in self._statuses.most_common()
            ],
            "reasons": [
                (reason, n, self._first_s[reason]) for reason, n in self._reasons.most_common()
            ],
            "faults": [
                (words(fault), self._second(time_ns))
                for fault, time_ns in faults.items()
                if not (fault.kind in _SILENCES and time_ns and time_ns < self._start_ns)
            ],
            "errors": _figures(compared) if compared else [],
        }


def _default_target() -> Path:
    """Nobody named it, so it may replace only an earlier report."""
    target = Path("report.html")
    if target.is_file():
        with target.open("rb") as file:
            if b"<title>planefix report" not in file.read(4096):
                raise InputError(
                    f"{target}: exists and is not a planefix report; name the file with --output"
                )
    return target


def run(
    task: Task,
    reference_path: Path | None,
    request: process.Request,
    street: bool = False,
    state: Path | None = None,
) -> Path:
    """A smoothed run, or one with a cloud or `street`, ends with a picture of its points.

    The map in `state` is drawn, and neither used nor changed.
    """
    if state:
        require_state(state)
    target, picture = request.paths.get("html") or _default_target(), StreetPicture()
    paths = request.paths | {"html": target}
    drawn = task.source.has_lidar and bool(street or request.smooth or paths.get("cloud"))
    refuse_clashes(
        [path for path in paths.values() if path], [*task.files, *filter(None, [reference_path])]
    )
    story = _Story(
        reference := Reference.read(reference_path, request.track.coordinates.origin_ecef)
        if reference_path
        else None
    )
    if reference and (rows := reference.skipped) and rows.count:
        figures = {"file": str(reference_path), "count": rows.count, "first": rows.first}
        task.source.note([Fault.of(Sensor.HOST, Notice.ROWS_SKIPPED, **figures)])
    with output_file(target) as file, progress("solving") as tell:
        request = dataclasses.replace(request, tell=tell, take_scan=picture.add if drawn else None)
        for result in process.results(task, request, detailed=True):
            story.add(result)
        found = story.data(task.faults)
        found["line"] += ", smoothed" * request.smooth
        if state and found["track"]:
            found["map"] = story.stored_map(state)
        if png := picture.png():
            found["street"] = f"data:image/png;base64,{base64.b64encode(png).decode()}"
        data = json.dumps(found, separators=(",", ":"))
        file.write(
            page(
                html.escape(f"planefix report {printable(task.name, 255)}"), "report.js", data
            ).encode(errors="replace")
        )
    return target
