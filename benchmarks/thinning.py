"""Real recordings cut down to few satellites, one band or one epoch in 15 s, to hunt wrong fixes."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from benchmarks.reference import HARD, REAL, Point, forest
from planefix.analysis.score import RIGHT_M, Reference
from planefix.daemon.files.recording import Recording
from planefix.daemon.pipeline.jobs import Fuser
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.common.signals import SATELLITE_COUNT, band_of, satellite_of
from planefix.fusion.measurements import BaseEpoch, Epoch, Measurement
from planefix.fusion.settings import Settings
from planefix.fusion.solution import FIX_LIMIT_M

# The moving car, 5 km from its base, is the hardest, so it is drawn most.
_DRAWN = (
    ["car-rtk"] * 6
    + ["static-all-systems", "novatel-rtcm-pair"]
    + ["novatel-pair", "rtcm-pair"] * 2
)
_HARD_DRAWN = ["urban-rtk"] * 3 + ["long-baseline"] * 3 + ["ionosphere", "forest"] * 2
_CASES = REAL | HARD | {f"forest{hour}": forest(hour) for hour in range(24)}


@dataclass
class Tally:
    epochs: int = 0
    right: int = 0
    wrong: int = 0
    points: list[Point] = field(default_factory=list)


@functools.cache
def _load(name: str) -> tuple[list[Measurement], Callable[[int], Array | None]]:
    case = _CASES[name]
    items = list(Recording(case.inputs, case.config).measurements())
    if case.reference.endswith(".csv"):
        return items, Reference.read(Path(case.reference)).at
    return items, lambda _: np.array(case.reference.split(), float)


def thinned(seed: int, hard: bool) -> tuple[str, Settings, list[Measurement]]:
    """The set's name, and what is left of it."""
    random = np.random.default_rng(seed)
    name = str(random.choice(_HARD_DRAWN if hard else _DRAWN))
    name += str(random.integers(24)) if name == "forest" else ""
    items = _load(name)[0]
    systems = (
        "G"
        if name == "novatel-rtcm-pair"
        else str(
            random.choice(
                ["G", "GR", "GR", "GC", "GER", "GECJR"]
                if hard
                else ["G", "G", "E", "GJ", "GE", "GECJR"]
            )
        )
    )
    bands, visible = (
        random.choice([1, 3, 3, 5]),
        random.random(SATELLITE_COUNT) < random.choice([1, 0.85, 0.7]),
    )
    step_s, times = (
        int(random.choice([1, 1, 1, 5, 15])),
        [item.time_ns for item in items if isinstance(item, Epoch)],
    )
    start_ns = times[random.integers(max(len(times) - 150, 1))]
    end_ns = start_ns + (3600 if name == "long-baseline" else 200 if step_s == 1 else 900) * SECOND
    job: list[Measurement] = []
    for item in items:
        if not isinstance(item, Epoch | BaseEpoch) or (
            isinstance(item, BaseEpoch) and start_ns <= item.time_ns <= end_ns
        ):
            job.append(item)
        elif start_ns <= item.time_ns <= end_ns and round(item.time_ns / SECOND) % step_s == 0:
            satellite, band = satellite_of(item.signals["key"]), band_of(item.signals["key"])
            job.append(Epoch(item.time_ns, item.signals[visible[satellite] & (band < bands)]))
    return name, replace(_CASES[name].config.settings(), systems=systems), job


def trial(seed: int, hard: bool = False) -> Tally:
    name, settings, job = thinned(seed, hard)
    tally, truth = Tally(), _load(name)[1]
    for solution in Fuser(settings).run(job).solutions:
        if (true := truth(solution.time_ns)) is not None:
            tally.epochs += 1
            tally.points.append(point := Point.of(solution, true))
            tally.right += point.claimed and point.error_m <= RIGHT_M
            tally.wrong += point.claimed and point.error_m > FIX_LIMIT_M
    return tally
