"""Writes the tables and plots of docs/results.md and the README: python -m benchmarks.accuracy
[PART...]
"""

import math
import statistics
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks import (
    after_the_drive,
    beside_rtklib,
    drive_plots,
    hazards,
    headline,
    integrity,
    lost_base,
    own_drives,
    roughness,
    surfaces,
    thinning,
)
from benchmarks.pages import markdown, publish, quieten
from benchmarks.parts import Part, run_parts
from benchmarks.reference import (
    SHARED,
    Point,
    drive_case,
    own_case,
    points_of,
    refdrive,
    score_file,
    score_solutions,
    solve,
)
from planefix.analysis.score import Reference, score
from planefix.daemon.files.recording import Recording
from planefix.fusion.common.gpstime import SECOND, WEEK
from planefix.fusion.settings import Mode
from planefix.fusion.solution import Solution, Status
from planefix.simulator.drive import Drive
from planefix.simulator.scenario import Scenario

Figures = dict[str, float]
PAGE, SKIP = "results.md", ("--skip", "45")
ROWS = [
    ("canyon", "simple"),
    ("canyon", "normal"),
    ("canyon", "harsh"),
    ("park", "simple"),
    ("tunnel", "simple"),
    ("downtown", "simple"),
]
SEEDS, LONG = ["1", "2", "3", "4", "5"], "31 --laps 3 --rate 5"
METHODS = ["RTKLIB", *Mode]
ZONES = {"park": "entrance", "tunnel": "tunnel", "downtown": "tunnel", "recorded": "outage"}


def options(scene: str, noise: str, seed: str) -> str:
    return f"--scene {scene} --noise {noise} --seed {seed}"


def zone_seconds(truth: str, zone: str) -> set[int]:
    rows = (line.split(",") for line in Path(truth).read_text().splitlines()[1:])
    return {round(float(row[0])) for row in rows if row[-1] == zone and row[0].endswith(".0")}


def _second(solution: Solution) -> float:
    return solution.time_ns % WEEK / SECOND


def measure(job: tuple[str, str]) -> tuple[Figures, list[Point]]:
    (drive, method), scene = job, job[0].split()[1]
    case, zone = drive_case(folder := refdrive(drive)), ("--zone", ZONES.get(scene, "open"))
    if method == "RTKLIB":
        subprocess.run([SHARED / "tools/rtklib", folder], check=True)
        figures = score_file(folder / "rtklib.pos", case.reference, *SKIP) | {"converged_pct": 0.0}
        inside = (
            score_file(folder / "rtklib.pos", case.reference, *zone, "--skip", "0")
            if scene == "park"
            else {}
        )
        return figures | {f"zone_{name}": value for name, value in inside.items()}, []
    solutions = solve(case, Mode(method))
    scored = [
        s
        for s in solutions
        if _second(s) % 1 == 0 and s.time_ns - solutions[0].time_ns >= 45 * SECOND
    ]
    figures = score_solutions(solutions, case.reference, *SKIP)
    figures["converged_pct"] = 100 * statistics.fmean(s.status == Status.CONVERGED for s in scored)
    figures |= {
        f"zone_{name}": value
        for name, value in score_solutions(solutions, case.reference, *zone).items()
    }
    figures["open_pct"] = score_solutions(solutions, case.reference, "--zone", "open")[
        "right_fix_pct"
    ]
    return figures, points_of(solutions, case)


def _mean(runs: list[Figures], name: str, decimals: int = 1) -> str:
    return f"{statistics.fmean(run[name] for run in runs):.{decimals}f}"


def _shares(runs: list[Figures]) -> list[str]:
    converged = statistics.fmean(run["converged_pct"] for run in runs)
    fixed = statistics.fmean(run["fixed_pct"] for run in runs) - converged
    stds = ", ".join(_mean(runs, f"std_{axis}_m", 3) for axis in "enu")
    wrong = sum(run["wrong_fixes"] for run in runs)
    return [_mean(runs, "right_fix_pct"), f"{fixed:.1f}", f"{converged:.1f}", f"{wrong:.0f}", stds]


def simulated(pool: ProcessPoolExecutor, sets: integrity.Sets) -> None:
    jobs = [(options(*row, seed), method) for row in ROWS for method in METHODS for seed in SEEDS]
    jobs += [(options("recorded", "simple", seed), Mode.RI) for seed in SEEDS]
    list(pool.map(refdrive, dict.fromkeys(drive for drive, _ in jobs)))
    found = {}
    for job, (figures, points) in zip(jobs, pool.map(measure, jobs), strict=True):
        found[job], scene = figures, job[0].split()[1]
        sets.add(
            "a real IMU, with outages" if scene == "recorded" else f"{scene}, all modes",
            integrity.Group.SIMULATED,
            points,
        )

    def runs(row: tuple[str, str], method: str) -> list[Figures]:
        return [found[options(*row, seed), method] for seed in SEEDS]

    head = [
        "Right fixes, %",
        "`fixed`, %",
        "`converged`, %",
        "Wrong fixes",
        "STD east, north, up, m",
    ]
    rows = [
        [", ".join(row), method, *_shares(runs(row, method))] for row in ROWS for method in METHODS
    ]
    publish(PAGE, "modes", markdown(["Scene, noise", "Method", *head], rows))

    names = "zone_right_fix_pct", "zone_trusted_pct", "right_fix_pct", "trusted_pct"
    park = [[m, *(_mean(runs(ROWS[3], m), name) for name in names)] for m in METHODS]
    head = [
        "Method",
        "Entrance: right fixes, %",
        "Trusted, %",
        "Whole drive: right fixes, %",
        "Trusted, %",
    ]
    publish(PAGE, "zones", markdown(head, park))

    rows = [
        [
            ", ".join(row),
            _mean(chosen, "trusted_pct"),
            f"{_mean(chosen, 'rms_m', 3)} ({_mean(runs(row, Mode.RI), 'rms_m', 3)})",
            f"{max(run['max_m'] for run in chosen):.2f}",
            _mean(chosen, "median_sigma_m", 3),
        ]
        for row in ROWS
        if (chosen := runs(row, Mode.RLI_AP))
    ]
    head = ["Scene, noise", "Trusted, %", "RMS (mode `ri`), m", "Largest error, m", "Median σ, m"]
    publish(PAGE, "errors", markdown(head, rows))

    imu = runs(("recorded", "simple"), Mode.RI)
    line = [
        f"{min(r['open_pct'] for r in imu):.1f}",
        f"{sum(r['wrong_fixes'] for r in imu):.0f}",
        f"{max(r['zone_rms_m'] for r in imu):.2f}",
    ]
    publish(
        PAGE,
        "imu",
        markdown(["Right fixes in the open, %", "Wrong fixes", "RMS in 10 s outages, m"], [line]),
    )


def laps(job: tuple[str, bool]) -> list[str]:
    """RMS error and sigma where the sky is blocked, lap by lap."""
    case = drive_case(refdrive(options(job[0], "simple", LONG)))
    results = Recording(case.inputs, case.config).run(
        replace(case.config.settings(), use_map=job[1])
    )
    seconds, truth = (
        zone_seconds(case.reference, ZONES[job[0]]),
        Reference.read(Path(case.reference)),
    )
    inside = [s for result in results for s in result.solutions if _second(s) in seconds]
    cells = [ZONES[job[0]], "on" if job[1] else "off"]
    for lap in np.array_split(np.array(inside, object), 3):
        figures, sigma_m = (
            score(lap, truth),
            math.sqrt(np.mean([s.covariance_ecef.trace() for s in lap])),
        )
        cells.append(f"{figures.rms_m if figures else math.nan:.3f} ({sigma_m:.3f})")
    return cells


def thinned(pool: ProcessPoolExecutor, sets: integrity.Sets) -> None:
    tallies = list(pool.map(thinning.trial, range(5000, 7000), chunksize=50))
    sets.add(
        "five of the easier sets, thinned 2,000 ways",
        integrity.Group.THINNED,
        [p for t in tallies for p in t.points],
        0.03,
    )
    tallies = list(pool.map(thinning.trial, range(1000, 1400), [True] * 400, chunksize=10))
    sets.add(
        "the four hard sets, thinned 400 ways",
        integrity.Group.THINNED,
        [p for t in tallies for p in t.points],
        0.03,
    )


def city_statistics() -> None:
    city, ours = roughness.real(), roughness.simulated()
    publish(
        PAGE,
        "roughness",
        markdown(
            ["", "Tsim Sha Tsui", "Simulator"],
            [[n, f"{city[n]:.0f}", f"{ours[n]:.0f}"] for n in city],
        ),
    )


def unevenness(pool: ProcessPoolExecutor) -> None:
    streets = [refdrive(integrity.street(name, dark, 1)) for name, dark in integrity.STREETS]
    with own_case(Drive(Scenario())) as demo:
        cases = map(drive_case, [*streets, refdrive(options("downtown", "simple", "1"))])
        *real_streets, downtown, own = pool.map(surfaces.residuals, [*cases, demo])
    head = ["Landmark", "Driven, m", "Real scans", "`refdrive` downtown", "The demo's drive"]
    rows = surfaces.rows([np.concatenate(real_streets), downtown, own])
    publish(PAGE, "surfaces", markdown(head, rows))


def beside(pool: ProcessPoolExecutor) -> None:
    headline.write(beside_rtklib.compare(pool))
    beside_rtklib.compare(pool, smooth=True)


def error_against_bound(pool: ProcessPoolExecutor) -> None:
    """The modes' tables come from the same runs."""
    sets = integrity.Sets()
    integrity.real(pool, sets)
    thinned(pool, sets)
    simulated(pool, sets)
    integrity.hard_drives(pool, sets)
    sets.publish(PAGE)


def map_and_plots(pool: ProcessPoolExecutor) -> None:
    scenes = "park", "tunnel"
    list(pool.map(refdrive, [options(scene, "simple", LONG) for scene in scenes]))
    rows = pool.map(laps, [(scene, use_map) for scene in scenes for use_map in (False, True)])
    publish(PAGE, "laps", markdown(["Zone", "Map", "Lap 1", "Lap 2", "Lap 3"], rows))
    drive_plots.draw(drive_case(refdrive(options("park", "simple", "1"))))


def realism(pool: ProcessPoolExecutor) -> None:
    city_statistics()
    unevenness(pool)


def parts(pool: ProcessPoolExecutor) -> list[Part]:
    data, tools, rtklib = ("data",), ("tools",), ("rnx2rtkp", "convbin")
    return [
        Part("own", "the four modes on planefix's simulator", lambda: own_drives.measure(pool)),
        Part("hazards", "faulty sensors on that simulator", lambda: hazards.measure(pool)),
        Part("rtklib", "the real recordings beside RTKLIB", lambda: beside(pool), data, rtklib),
        Part("bridge", "the error after the base is lost", lambda: lost_base.measure(pool), data),
        Part(
            "bound",
            "error against bound, and the modes on refdrive",
            lambda: error_against_bound(pool),
            data + tools,
            rtklib,
        ),
        Part(
            "aids", "wheels and smoothing on refdrive", lambda: after_the_drive.measure(pool), tools
        ),
        Part("map", "what the map is worth, and the plots", lambda: map_and_plots(pool), tools),
        Part("realism", "the simulators against real streets", lambda: realism(pool), data + tools),
    ]


def main() -> None:
    quieten()
    with ProcessPoolExecutor(initializer=quieten) as pool:
        run_parts(parts(pool), sys.argv[1:])


if __name__ == "__main__":
    main()
