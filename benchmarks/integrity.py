"""Error against bound and protection level, over every epoch that has a reference."""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LogNorm

from benchmarks.drive_plots import save
from benchmarks.pages import README, markdown, publish
from benchmarks.reference import (
    FOREST,
    HARD,
    REAL,
    SURVEYED,
    Case,
    Point,
    drive_case,
    forest,
    low_cost,
    points_of,
    refdrive,
    solve,
)
from planefix.analysis.score import RIGHT_M
from planefix.daemon.config.model import Config
from planefix.fusion.common.arrays import Array
from planefix.fusion.solution import FIX_LIMIT_M

SEEDS, FRESH_SEEDS = range(1, 6), range(701, 706)
STREETS = ("kitti-0059", 14), ("kitti-0001", 6)  # with the second at which the satellites vanish
_STREET_SLACK_M = 0.3  # of KITTI's own track
_HEAD = [
    "Epochs",
    "Right fixes, %",
    "Wrong fixes",
    "Misleading",
    "Within the bound, %",
    "Median error, m",
    "Median bound, m",
    "Outside the levels",
    "Median horizontal level of a fix, m",
]
_TOTALS = 0, 2, 4, 7  # the columns that the README repeats


class Group(StrEnum):
    """Totals are given for each, since a rerun of a recording is not new evidence."""

    REAL = "Real recordings, each epoch once"
    THINNED = "Thinned reruns of nine of them"
    SIMULATED = "Simulated satellites"


class Drive(NamedTuple):
    options: str  # of refdrive
    variant: str = ""  # changes the IMU or the start, and shares the plain drive's scans
    mistake: tuple[str, str, int, float] | None = None  # sensor, key, which number, and by how much


def street(name: str, dark_s: int, seed: int) -> str:
    return f"--scene street --seed {seed} --street {name} --dark {dark_s} --rate 5"


def _case(drive: Drive) -> Case:
    plain = refdrive(drive.options)
    case = drive_case(
        refdrive(f"{drive.options} --no-lidar {drive.variant}") if drive.variant else plain, plain
    )
    if drive.mistake:
        (sensor, key, place, change), values = drive.mistake, case.config.public()
        values["mounting"][sensor][key][place] += change
        case = replace(case, config=Config.model_validate(values))
    return case


def _points(source: Case | Drive) -> list[Point]:
    case = _case(source) if isinstance(source, Drive) else source
    return points_of(solve(case), case)


def _cells(rows: Array) -> list[str]:
    error, bound, claimed, horizontal, vertical, across, up, slack = rows.T
    return [
        f"{len(rows):,}",
        f"{100 * np.mean(claimed * (error <= RIGHT_M)):.1f}",
        f"{np.sum(claimed * (error > FIX_LIMIT_M)):.0f}",
        f"{np.sum((bound <= FIX_LIMIT_M) & (error > FIX_LIMIT_M + slack))}",
        f"{100 * np.mean(error <= bound + slack):.2f}",
        f"{np.median(error):.3f}",
        f"{np.median(bound):.2f}",
        f"{np.sum((horizontal > across + slack) | (vertical > up + slack))}",
        f"{np.median(across[claimed > 0]):.2f}" if claimed.any() else "",
    ]


@dataclass
class Sets:
    rows: dict[tuple[Group, str], list[Array]] = field(default_factory=dict)

    def add(self, name: str, group: Group, points: list[Point], slack_m: float = 0.0) -> None:
        if points:
            rows = np.c_[np.array(points, float), np.full(len(points), slack_m)]
            self.rows.setdefault((group, name), []).append(rows)

    def publish(self, page: str) -> None:
        table, totals, groups = [], [], {}
        for group in Group:
            sets = {
                name: np.vstack(parts) for (own, name), parts in self.rows.items() if own == group
            }
            groups[group] = np.vstack(list(sets.values()))
            table += [[name, *_cells(part)] for name, part in sets.items()]
            table.append([f"**{group}**", *(cells := _cells(groups[group]))])
            totals.append([group, *(cells[k] for k in _TOTALS)])
        _draw(groups, [("Error bound", 1, "Error", 0)], "integrity.png")
        levels = [
            ("Horizontal level", 5, "Horizontal error", 3),
            ("Vertical level", 6, "Vertical error", 4),
        ]
        _draw(groups, levels, "stanford.png")
        publish(README, "totals", markdown(["", *(_HEAD[k] for k in _TOTALS)], totals))
        publish(page, "integrity", markdown(["Set", *_HEAD], table))


def _draw(groups: dict[Group, Array], pairs: list[tuple[str, int, str, int]], name: str) -> None:
    """A row of panels for each pair: the name and column of a limit, then those of an error."""
    size, edges = (16, 4.6 * len(pairs)), np.geomspace(1e-3, 1e3, 97)
    grid = plt.subplots(len(pairs), 3, figsize=size, layout="constrained", squeeze=False)[1]
    for (limit, limit_column, error, error_column), panels in zip(pairs, grid, strict=True):
        for (group, rows), panel in zip(groups.items(), panels, strict=True):
            values = np.clip(rows[:, [limit_column, error_column]].T, edges[0], edges[-1])
            drawn = panel.hist2d(*values, edges, norm=LogNorm())[3]
            panel.plot(edges, edges, "r", linewidth=1, label=f"{error} = {limit}".lower())
            panel.fill_between(
                [edges[0], FIX_LIMIT_M],
                FIX_LIMIT_M,
                edges[-1],
                color="r",
                alpha=0.1,
                label="misleading",
            )
            panel.set(
                xscale="log",
                yscale="log",
                xlim=(1e-2, 1e3),
                xlabel=f"{limit}, m",
                ylabel=f"{error}, m",
            )
            panel.set_title(f"{group}: {len(rows):,} epochs")
            panel.legend(loc="upper left")
            plt.colorbar(drawn, ax=panel, label="Epochs")
    save(name)


def real(pool: ProcessPoolExecutor, sets: Sets) -> None:
    cases = [
        *SURVEYED.items(),
        *REAL.items(),
        *((FOREST, forest(hour)) for hour in range(24)),
        *HARD.items(),
        *low_cost().items(),
    ]
    for (name, case), points in zip(
        cases, pool.map(_points, [case for _, case in cases]), strict=True
    ):
        sets.add(name, Group.REAL, points, case.slack_m)


def hard_drives(pool: ProcessPoolExecutor, sets: Sets) -> None:
    town, park = (f"--scene {scene} --noise simple --seed {{}}" for scene in ("downtown", "park"))
    mistakes = [
        ("imu", "rpy_deg", 2, 90.0),
        ("imu", "rpy_deg", 2, 180.0),
        ("lidar", "rpy_deg", 2, 180.0),
        ("antenna", "xyz", 0, 1.0),
    ]
    drives = [("downtown, other seeds", Drive(town.format(seed))) for seed in FRESH_SEEDS]
    for seed in (*SEEDS, *FRESH_SEEDS):
        drives.append(("downtown, consumer IMU", Drive(town.format(seed), "--imu consumer")))
        drives += [
            ("downtown, started between towers", Drive(town.format(seed), f"--begin {s}"))
            for s in (64, 80)
        ]
    for seed in SEEDS:
        drives += [
            ("park, a mistake in the config", Drive(park.format(seed), mistake=m)) for m in mistakes
        ]
        drives += [
            (
                "real scans and IMU, with outages",
                Drive(street(name, dark, seed)),
            )
            for name, dark in STREETS
        ]
    list(pool.map(refdrive, {drive.options for _, drive in drives}))
    list(pool.map(_case, {drive for _, drive in drives if drive.variant}))
    for (name, drive), points in zip(
        drives, pool.map(_points, [drive for _, drive in drives]), strict=True
    ):
        sets.add(name, Group.SIMULATED, points, _STREET_SLACK_M * ("street" in drive.options))
