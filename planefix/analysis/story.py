"""What the report says of a run."""

import dataclasses
import functools
import itertools
import math
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from planefix.analysis.score import Reference, Score, score
from planefix.analysis.state import plan_near
from planefix.analysis.stretches import Second, sent_seconds, worst_stretches
from planefix.daemon.pipeline.jobs import Result
from planefix.daemon.status.views import Viewer, finite
from planefix.drivers.common.errors import InputError, printable
from planefix.drivers.common.faults import Problem
from planefix.drivers.messages import words
from planefix.drivers.outputs.coordinates import DATUM
from planefix.drivers.outputs.local import dilutions, to_local
from planefix.fusion.common import gpstime
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import geodetic
from planefix.fusion.faults import Sensor
from planefix.fusion.solution import Diagnostics, Solution, Status
from planefix.tasks import Task

MAX_POINTS = 4000  # a longer run is thinned; its tables still count every epoch
# Before the first position, these only say that the sensors had not been switched on yet.
_SILENCES = Problem.ROVER_SILENT, Problem.BASE_SILENT, Problem.LIDAR_SILENT, Problem.IMU_SILENT
_LISTED_STRETCHES = 10  # the longest
_LONGEST_STEP_S = 60  # that one drawn point stands for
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


def _details(solution: Solution) -> dict[str, Any]:
    d, (hdop, pdop) = solution.diagnostics, dilutions(solution)
    local = to_local(
        solution.position_ecef,
        solution.velocity_ecef,
        solution.covariance_ecef,
        solution.ecef_from_body,
    )
    return {
        "latitude": round(local.latitude_deg, 9),
        "longitude": round(local.longitude_deg, 9),
        "height": round(local.height_m, 3),
        "heading": None if local.heading_deg is None else round(local.heading_deg, 2),
        "protection": finite(solution.protection.horizontal_m, 3),
        "protection_up": finite(solution.protection.vertical_m, 3),
        "separation": finite(d.directions_m, 3),
        "HDOP": finite(hdop, 1),
        "PDOP": finite(pdop, 1),
        "age": finite(d.base_age_s, 1),
    }


def _shares(counts: Counter[str]) -> list[tuple[str, int, float]]:
    return [(name, n, round(100 * n / counts.total(), 1)) for name, n in counts.most_common()]


def _trusted_share(counts: Counter[str]) -> str:
    return f"{(counts['fixed'] + counts['converged']) / counts.total():.1%}"


class Story:
    def __init__(self, reference: Reference | None) -> None:
        self._reference, self._viewer = reference, Viewer()
        self._track: list[dict[str, Any]] = []
        self._places_ecef: list[Array] = []  # one for each stretch of the track
        self._step_s, self._start_ns = 0.95, 0
        self._compared: list[Solution] = []
        self._statuses: Counter[str] = Counter()
        self._reasons: Counter[str] = Counter()
        self._first_s: dict[str, int] = {}
        self._seconds: dict[int, Second] = {}
        self._tests: dict[str, float] = {}  # each source's worst test ratio in its newest update

    def add(self, result: Result) -> None:
        self._viewer.note(result)
        if result.aiding is not None:
            newest_ns = max((status.time_ns for status in result.aiding), default=0)
            self._tests = {
                kind: round(ratio, 2)
                for status in result.aiding
                for kind, rows in status.report.innovations.items()
                if newest_ns - status.time_ns <= gpstime.SECOND
                and math.isfinite(ratio := rows.worst()[2])
            }
        for solution in result.solutions:
            self._start_ns = self._start_ns or solution.time_ns
            second = solution.time_ns // gpstime.SECOND
            self._statuses[solution.status.label] += 1
            if reason := words(solution.diagnostics.reason):
                self._reasons[reason] += 1
                self._first_s.setdefault(reason, second)
            own = Second(solution.status, solution.error_bound_m, reason)
            self._seconds[second] = own.worse(self._seconds.get(second))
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
        point = self._viewer.point(solution) | self._viewer.surroundings(solution)
        self._track.append(point | _details(solution) | {"error": error_m, "tests": self._tests})
        if len(self._track) > MAX_POINTS:
            self._track, self._step_s = self._track[::2], 2 * self._step_s

    def stored_map(self, state: Path) -> dict[str, Any]:
        """In the track's own east and north."""
        walls, poles = plan_near(state, np.array(self._places_ecef).reshape(-1, 3))
        return {
            "walls": self._viewer.local(walls)[..., :2].reshape(-1, 4).round(1).tolist(),
            "poles": self._viewer.local(poles)[:, :2].round(1).tolist(),
        }

    def _with_sent(self, sent: dict[int, Second], exact: bool) -> dict[int, Second]:
        """Gives each point what was sent until the next. An `exact` replay is drawn as the worse of the two."""
        ends = [int(point["time"]) for point in self._track[1:]]
        for point, end_s in itertools.zip_longest(self._track, ends):
            first_s = int(point["time"])
            last_s = min(max(end_s or 0, first_s + 1), first_s + _LONGEST_STEP_S)
            if found := [sent[at] for at in range(first_s, last_s) if at in sent]:
                worst = functools.reduce(Second.worse, found)
                point |= {"sent_status": worst.status.label, "sent": finite(worst.bound_m, 3)}
                if exact and worst.status < Status[point["status"].upper()]:
                    point |= {"solved_status": point["status"], "status": worst.status.label}
        if not exact:
            return self._seconds
        return self._seconds | {at: own.worse(self._seconds.get(at)) for at, own in sent.items()}

    def _job(self, task: Task) -> list[tuple[str, str]]:
        rows = [("Datum", DATUM), ("Heights", "ellipsoidal")]
        if not (base := task.source.base_point):
            return [("Base", "none"), *rows]
        latitude, longitude, height_m = geodetic(np.array(base.antenna_ecef))
        away_km = [math.dist(base.antenna_ecef, place) / 1e3 for place in self._places_ecef] or [
            0.0
        ]
        antenna = task.config.gnss.base_antenna or task.source.base_antenna or "not named"
        return [
            (
                "Base antenna at",
                f"{math.degrees(latitude):.9f}, {math.degrees(longitude):.9f}, {height_m:.4f} m",
            ),
            ("In ECEF", ", ".join(f"{metres:.4f}" for metres in base.antenna_ecef)),
            ("Taken from", base.origin),
            ("Above its marker", f"{base.height_m:.4f} m" if base.height_m else "not stated"),
            ("Its antenna", printable(antenna)),
            ("Distance", f"{min(away_km):.2f} to {max(away_km):.2f} km"),
            *rows,
        ]

    def _faults(self, task: Task) -> list[tuple[str, int | None]]:
        """Without the silence of a sensor that was not yet on, or that the job never had."""
        return [
            (words(fault), max(time_ns, self._start_ns) // gpstime.SECOND if time_ns else None)
            for fault, time_ns in task.faults.items()
            if not (fault.kind in _SILENCES and time_ns and time_ns < self._start_ns)
            and (fault.sensor != Sensor.IMU or task.source.has_imu)
        ]

    def data(self, task: Task) -> dict[str, Any]:
        """Times are GPS seconds since 1980."""
        total, line = self._statuses.total(), "No position was found"
        sent, sent_counts = sent_seconds(
            pose for run in task.runs for pose in run.source.sent_poses()
        )
        if total:
            seconds = self._track[-1]["time"] - self._track[0]["time"]
            start = f"{gpstime.to_calendar(self._start_ns):%Y-%m-%d %H:%M:%S}"
            line = f"{_trusted_share(self._statuses)} of {total} epochs fixed or converged"
            line += (
                f", and {_trusted_share(sent_counts)} of the poses that were sent" if sent else ""
            )
            line += f", over {seconds:.0f} s from {start} GPS time"
        compared = score(self._compared, self._reference) if self._reference else None
        if self._reference and total and compared is None:
            raise InputError("the reference does not overlap the drive in time")
        stretches = worst_stretches(self._with_sent(sent, task.source.exact), _LISTED_STRETCHES)
        drawn = Counter(point["status"] for point in self._track)
        return {
            "line": line,
            "status": drawn.most_common(1)[0][0] if total else "none",
            "track": self._track,
            "has_lidar": task.source.has_lidar,
            "job": self._job(task),
            "statuses": _shares(self._statuses),
            "sent": _shares(sent_counts),
            "stretches": [own._asdict() | {"bound_m": finite(own.bound_m, 2)} for own in stretches],
            "reasons": [
                (reason, n, self._first_s[reason]) for reason, n in self._reasons.most_common()
            ],
            "faults": self._faults(task),
            "errors": _figures(compared) if compared else [],
        }
