"""What smoothing and the wheels are worth downtown, and how thick a wall of the park's cloud is."""

import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import laspy
import numpy as np

import planefix
from benchmarks.pages import markdown, publish
from benchmarks.reference import drive_case, refdrive, score_solutions, solve
from planefix.fusion.common.arrays import Array
from planefix.fusion.settings import Mode

SEEDS = range(1, 6)
_CUBE_M, _LEAST_POINTS = 3.0, 400
# The drive's variant, the mode, and whether it has wheels and is smoothed
_RUNS = {
    "Consumer IMU, mode `ri`": ("--imu consumer", Mode.RI, False, False),
    "With wheels": ("--imu consumer", Mode.RI, True, False),
    "With the LiDAR": ("--imu consumer", Mode.RLI_AP, False, False),
    "With both": ("--imu consumer", Mode.RLI_AP, True, False),
    "With the LiDAR, smoothed": ("--imu consumer", Mode.RLI_AP, False, True),
    "SPAN-CPT started between towers": ("--begin 64", Mode.RLI_AP, False, False),
    "The same, smoothed": ("--begin 64", Mode.RLI_AP, False, True),
}


def _run(name: str, seed: int) -> dict[str, float]:
    (variant, mode, wheels, smooth), options = (
        _RUNS[name],
        f"--scene downtown --noise simple --seed {seed}",
    )
    case = drive_case(folder := refdrive(f"{options} --no-lidar {variant}"), refdrive(options))
    case = replace(
        case, inputs=replace(case.inputs, wheels=folder / "wheels.csv" if wheels else None)
    )
    start = time.process_time()
    solutions = solve(case, mode, smooth)
    seconds, skip = time.process_time() - start, "0" if "begin" in variant else "45"
    return score_solutions(solutions, case.reference, "--skip", skip) | {"seconds": seconds}


def wall_thicknesses_m(points_m: Array) -> Array:
    """The sigma about its own plane of each cube of points that is upright and mostly one surface."""
    cubes = np.floor((points_m - points_m.min(axis=0)) / _CUBE_M).astype(np.int64)
    names = cubes @ [1 << 40, 1 << 20, 1]
    order, found = np.argsort(names), []
    for own in np.split(points_m[order], np.flatnonzero(np.diff(names[order])) + 1):
        if len(own) >= _LEAST_POINTS:
            sizes, axes = np.linalg.eigh(np.cov(own.T))
            if abs(axes[2, 0]) < 0.1 and sizes[1] > 0.5**2 and sizes[0] < 0.2**2:
                found.append(np.sqrt(sizes[0]))
    return np.array(found)


def _walls(seed: int) -> Array:
    folder = refdrive(f"--scene park --noise simple --seed {seed}")
    with tempfile.TemporaryDirectory() as scratch:
        files, cloud = (folder / "rover.gps", folder / "base.rtcm3"), Path(scratch, "a.laz")
        planefix.solve(
            *files, lidar=folder / "lidar.pcap", config=folder / "planefix.yaml", cloud=cloud
        )
        return wall_thicknesses_m(laspy.read(cloud).xyz)


def measure(pool: ProcessPoolExecutor) -> None:
    rows, walls = [], pool.submit(_walls, SEEDS[0])
    for name, found in {name: pool.map(_run, [name] * len(SEEDS), SEEDS) for name in _RUNS}.items():
        runs = list(found)
        of = {key: np.array([run[key] for run in runs]) for key in runs[0]}
        shares = [
            f"{of[key].mean():.1f}" for key in ("right_fix_pct", "trusted_pct", "within_bound_pct")
        ]
        errors = f"{of['rms_m'].mean():.3f}", f"{of['max_m'].max():.2f}"
        rows.append(
            [name, *shares, of["wrong_fixes"].sum(), *errors, f"{np.median(of['seconds']):.1f}"]
        )
    head = [
        "Run",
        "Right fixes, %",
        "Trusted, %",
        "Within the bound, %",
        "Wrong fixes",
        "RMS, m",
        "Largest, m",
        "CPU, s",
    ]
    publish("results.md", "aids", markdown(head, rows))
    median_m, most_m = np.percentile(thick := walls.result(), [50, 90])
    text = f"Over {len(thick):,} pieces of wall, the median sigma is {100 * median_m:.1f} cm,"
    text += f" and nine in ten are within {100 * most_m:.1f} cm."
    publish("results.md", "walls", text)
