"""The error against the age of the base, on real recordings whose base is cut off."""

import functools
import math
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.pages import markdown, publish
from benchmarks.reference import HARD, REAL, SURVEYED, Point, forest
from planefix.analysis.score import Reference
from planefix.daemon.files.recording import Recording
from planefix.daemon.pipeline.jobs import Fuser
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.common.signals import band_of
from planefix.fusion.measurements import BaseEpoch, Epoch, Measurement
from planefix.fusion.solution import FIX_LIMIT_M

AGES_S = 60, 120, 240, 600, 900
_CASES = REAL | HARD | SURVEYED | {f"forest {hour}": forest(hour) for hour in range(24)}
_WINDOW_S = 30  # an age's figures are of the epochs in this time before it


class Outage(NamedTuple):
    """Times are in seconds from the recording's first epoch."""

    source: str  # a key of _CASES
    start_s: int  # of a cold start
    lost_s: int
    one_band: bool = False


def _outages() -> list[Outage]:
    near = [
        Outage(name, 0, lost_s)
        for name, times_s in (("car-rtk", [30, 60, 90]), ("rtcm-pair", [60, 120, 180]))
        for lost_s in times_s
    ]
    distant = [
        Outage(name, start_s, start_s + 1200)
        for name, hours in (
            ("surveyed-pair", np.arange(0, 1.5, 0.25)),
            ("long-baseline", range(23)),
        )
        for start_s in (round(3600 * hour) for hour in hours)
    ]
    trees = [Outage(f"forest {hour}", 0, 240) for hour in range(24)]
    return near + distant + trees + [outage._replace(one_band=True) for outage in near]


@functools.lru_cache(1)
def _load(source: str) -> list[Measurement]:
    return list(Recording(_CASES[source].inputs, _CASES[source].config).measurements())


def _measurements(outage: Outage) -> tuple[list[Measurement], int]:
    """With the time of the base's last epoch."""
    items = _load(outage.source)
    first_ns = next(item.time_ns for item in items if isinstance(item, Epoch))
    start_ns, lost_ns = (first_ns + s * SECOND for s in (outage.start_s, outage.lost_s))
    kept: list[Measurement] = []
    for item in items:
        if not isinstance(item, Epoch | BaseEpoch):
            kept.append(item)
        elif start_ns <= item.time_ns <= lost_ns + AGES_S[-1] * SECOND * isinstance(item, Epoch):
            wanted = band_of(item.signals["key"]) == 0 if outage.one_band else slice(None)
            kept.append(replace(item, signals=item.signals[wanted]))
    return kept, max(item.time_ns for item in kept if isinstance(item, BaseEpoch))


def bridged(outage: Outage) -> list[tuple[float, Point]]:
    """Each epoch after the loss, with the base's age. None if there was no fix at the loss."""
    (items, lost_ns), case = _measurements(outage), _CASES[outage.source]
    track = Reference.read(Path(case.reference)) if case.reference.endswith(".csv") else None
    points = [
        ((solution.time_ns - lost_ns) / SECOND, Point.of(solution, true))
        for solution in Fuser(case.config.settings()).run(items).solutions
        for true in [
            track.at(solution.time_ns) if track else np.array(case.reference.split(), float)
        ]
        if true is not None
    ]
    was_fixed = [point.claimed for age_s, point in points if age_s < 0.5][-1]
    return [(age_s, point) for age_s, point in points if age_s >= 0.5 and was_fixed]


def _row(name: str, runs: list[list[tuple[float, Point]]], slack_m: float) -> list[object]:
    aged = [pair for run in runs for pair in run]
    points, cells = [point for _, point in aged], []
    for end_s in AGES_S:
        chosen = [point for age_s, point in aged if -0.5 < end_s - age_s < _WINDOW_S - 0.5]
        if chosen:
            rms_m = math.sqrt(np.mean([point.error_m**2 for point in chosen]))
            cells.append(f"{rms_m:.2f} ({np.median([point.bound_m for point in chosen]):.2f})")
        else:
            cells.append("")
    return [
        name,
        sum(map(bool, runs)),
        *cells,
        f"{100 * np.mean([point.claimed for point in points]):.0f}",
        sum(point.claimed and point.error_m > FIX_LIMIT_M for point in points),
        f"{100 * np.mean([point.error_m <= point.bound_m + slack_m for point in points]):.1f}",
    ]


def measure(pool: ProcessPoolExecutor) -> None:
    outages, sets = _outages(), dict[tuple[str, float], list[list[tuple[float, Point]]]]()
    for outage, run in zip(outages, pool.map(bridged, outages), strict=True):
        name = outage.source.split()[0] + ", one band" * outage.one_band
        sets.setdefault((name, _CASES[outage.source].slack_m), []).append(run)
    head = ["Set", "Outages", *(f"{age_s // 60} min" for age_s in AGES_S)]
    head += ["Fixed, %", "Wrong fixes", "Within the bound, %"]
    rows = [_row(name, runs, slack_m) for (name, slack_m), runs in sets.items() if any(runs)]
    publish("results.md", "bridge", markdown(head, rows))
