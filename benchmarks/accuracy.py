"""All four modes and RTKLIB on the same drives; writes the tables and plots of docs/results.md."""

import math
import statistics
import subprocess
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks import drive_plots, roughness, thinning
from benchmarks.pages import markdown, publish, quieten
from benchmarks.reference import (
    REAL,
    SCRATCH,
    SHARED,
    drive_case,
    refdrive,
    score_file,
    score_solutions,
    solve,
)
from daemon.files.recording import Recording
from fusion.gnss.signals import satellite_of
from fusion.gpstime import SECOND, WEEK
from fusion.settings import Mode
from fusion.solution import Solution, Status
from planefix.analysis.score import Reference, Score, score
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
]
SEEDS, FRESH_SEEDS, LONG = (
    ["1", "2", "3", "4", "5"],
    ["21", "22", "23", "24", "25"],
    "31 --laps 3 --rate 5",
)
METHODS = ["RTKLIB", *Mode]
ZONES = {"park": "entrance", "tunnel": "tunnel", "recorded": "outage"}


def options(scene: str, noise: str, seed: str) -> str:
    return f"--scene {scene} --noise {noise} --seed {seed}"


def zone_seconds(truth: str, zone: str) -> set[int]:
    rows = (line.split(",") for line in Path(truth).read_text().splitlines()[1:])
    return {round(float(row[0])) for row in rows if row[-1] == zone and row[0].endswith(".0")}


def _second(solution: Solution) -> float:
    return solution.time_ns % WEEK / SECOND


def _strict_pct(solutions: list[Solution], seconds: set[int]) -> float:
    """Fixes at which at least two satellites had an accepted code."""

    def satellites(s: Solution) -> int:
        sky, used = s.diagnostics.sky, s.diagnostics.used
        return 0 if sky is None else len(np.unique(satellite_of(sky["key"][used])))

    inside = [s for s in solutions if _second(s) in seconds]
    return 100 * statistics.fmean(
        s.status >= Status.CONVERGED and satellites(s) > 1 for s in inside
    )


def measure(job: tuple[str, str]) -> Figures:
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
        return figures | {f"zone_{name}": value for name, value in inside.items()}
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
    seconds, claimed = (
        zone_seconds(case.reference, zone[1]),
        [_second(s) for s in solutions if s.status >= Status.CONVERGED],
    )
    figures["refix_s"] = max(
        min((time - end for time in claimed if time > end), default=math.inf)
        for end in seconds
        if end + 1 not in seconds
    )
    figures["strict_pct"] = _strict_pct(solutions, seconds)
    figures["open_pct"] = score_solutions(solutions, case.reference, "--zone", "open")[
        "right_fix_pct"
    ]
    return figures


def _mean(runs: list[Figures], name: str, decimals: int = 1) -> str:
    return f"{statistics.fmean(run[name] for run in runs):.{decimals}f}"


def _shares(runs: list[Figures]) -> list[str]:
    converged = statistics.fmean(run["converged_pct"] for run in runs)
    fixed = statistics.fmean(run["fixed_pct"] for run in runs) - converged
    stds = ", ".join(_mean(runs, f"std_{axis}_m", 3) for axis in "enu")
    wrong = sum(run["wrong_fixes"] for run in runs)
    return [_mean(runs, "right_fix_pct"), f"{fixed:.1f}", f"{converged:.1f}", f"{wrong:.0f}", stds]


def _honesty(runs: list[Figures]) -> list[str]:
    return [
        f"{max(run['max_m'] for run in runs):.2f}",
        f"{min(run['output_pct'] for run in runs):.1f}",
        f"{min(run['within_3_sigma_pct'] for run in runs):.1f}",
        f"{max(run['median_sigma_m'] / run['rms_m'] for run in runs):.1f}",
    ]


def simulated(pool: ProcessPoolExecutor) -> None:
    jobs = [(options(*row, seed), method) for row in ROWS for method in METHODS for seed in SEEDS]
    jobs += [(options(*row, seed), Mode.RLI_AP) for row in ROWS for seed in (*FRESH_SEEDS, LONG)]
    jobs += [(options("recorded", "simple", seed), Mode.RI) for seed in SEEDS]
    list(pool.map(refdrive, dict.fromkeys(drive for drive, _ in jobs)))
    found = dict(zip(jobs, pool.map(measure, jobs), strict=True))

    def runs(row: tuple[str, str], method: str, seeds: list[str] = SEEDS) -> list[Figures]:
        return [found[options(*row, seed), method] for seed in seeds]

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

    park = [
        [m, _mean(runs(ROWS[3], m), "zone_right_fix_pct"), _mean(runs(ROWS[3], m), "right_fix_pct")]
        for m in METHODS
    ]
    publish(PAGE, "zones", markdown(["Method", "Entrance, %", "Whole drive, %"], park))

    sets = {"1 to 5": SEEDS, "21 to 25": FRESH_SEEDS, "31, three laps at 5 Hz": [LONG]}
    rows = []
    for name, seeds in sets.items():
        for row in ROWS:
            chosen, note = runs(row, Mode.RLI_AP, seeds), ""
            if row[0] == "park":
                note = f"entrance {_mean(chosen, 'zone_right_fix_pct')} % (strictly {_mean(chosen, 'strict_pct')} %)"
            elif row[0] == "tunnel":
                note = f"fixed again within {max(run['refix_s'] for run in chosen):.1f} s"
            right, _, _, wrong, stds = _shares(chosen)
            rows.append([name, ", ".join(row), right, wrong, stds, *_honesty(chosen), note])
    head = [
        "Seeds",
        "Scene, noise",
        "Right fixes, %",
        "Wrong",
        "STD east, north, up, m",
        "Largest error, m",
    ]
    publish(
        PAGE, "seeds", markdown([*head, "Output, %", "Within 3σ, %", "Median σ / RMS", ""], rows)
    )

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
        replace(case.config.settings(), recall_planes=job[1])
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


def dense_slips(seed: int) -> list[Score | None]:
    streets = ["open", "canyon", "alley", "canyon"]
    route = [
        leg
        for street in streets
        for leg in (
            {"length_m": 200, "street": street},
            {"length_m": 24, "speed_mps": 5, "turn_deg": 90},
        )
    ]
    errors = {"roughness": 1, "code_sigma_m": 1.5, "phase_sigma_m": 0.015}
    drive = Drive(
        Scenario.model_validate(
            {"seed": seed, "wait_s": 20, "route": route, "rover_rate_hz": 1, "errors": errors}
        )
    )
    with tempfile.TemporaryDirectory(dir=SCRATCH) as folder:
        drive.write(Path(folder))
        return [
            score(solve(drive_case(Path(folder)), mode)[45:], drive.reference()) for mode in Mode
        ]


def _dense_rows(pool: ProcessPoolExecutor) -> Iterator[list[object]]:
    for mode, scores in zip(
        Mode, zip(*pool.map(dense_slips, range(1, 6)), strict=True), strict=True
    ):
        runs = [vars(figures) for figures in scores]
        shares = [_mean(runs, name) for name in ("right_fix_pct", "fixed_pct", "converged_pct")]
        yield [mode, *shares, sum(run["wrong_fixes"] for run in runs), _mean(runs, "rms_m", 3)]


def real(pool: ProcessPoolExecutor) -> None:
    names = ["scored", "right_fix_pct", "wrong_fixes", "horizontal_95_m", "within_3_sigma_pct"]
    found = {name: score_solutions(solve(case), case.reference) for name, case in REAL.items()}
    rows = [[name, *(figures[n] for n in names)] for name, figures in found.items()]
    publish(
        PAGE,
        "real",
        markdown(
            [
                "Recording",
                "Epochs",
                "Right fixes, %",
                "Wrong fixes",
                "Horizontal at 95 %, m",
                "Within 3σ, %",
            ],
            rows,
        ),
    )
    tallies = list(pool.map(thinning.trial, range(5000, 7000), chunksize=50))
    epochs, spoilt = sum(t.epochs for t in tallies), sum(t.wrong > 0 for t in tallies)
    line = [
        len(tallies),
        epochs,
        f"{100 * sum(t.right for t in tallies) / epochs:.1f}",
        sum(t.wrong for t in tallies),
        spoilt,
    ]
    publish(
        PAGE,
        "thinned",
        markdown(["Runs", "Epochs", "Right fixes, %", "Wrong fixes", "Runs with any"], [line]),
    )
    city, ours = roughness.real(), roughness.simulated()
    publish(
        PAGE,
        "roughness",
        markdown(
            ["", "Tsim Sha Tsui", "Simulator"],
            [[n, f"{city[n]:.0f}", f"{ours[n]:.0f}"] for n in city],
        ),
    )


def main() -> None:
    quieten()
    with ProcessPoolExecutor(initializer=quieten) as pool:
        real(pool)
        simulated(pool)
        rows = pool.map(
            laps, [(scene, recall) for scene in ("park", "tunnel") for recall in (False, True)]
        )
        publish(PAGE, "laps", markdown(["Zone", "Map", "Lap 1", "Lap 2", "Lap 3"], rows))
        head = ["Mode", "Right fixes, %", "`fixed`, %", "`converged`, %", "Wrong fixes", "RMS, m"]
        publish(PAGE, "dense", markdown(head, _dense_rows(pool)))
    drive_plots.draw(drive_case(refdrive(options("park", "simple", "1"))))


if __name__ == "__main__":
    main()
