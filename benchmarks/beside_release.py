"""This tree's speed beside that of the last release, which is unpacked from git's history."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

from benchmarks import live_speed
from benchmarks.reference import REAL, SCRATCH, refdrive
from benchmarks.timing import Row, least_times, one_core
from planefix.daemon.files.recording import listed

RELEASE = "536bd72"
HEAD = ["Work", "planefix", RELEASE, "Ratio"]
_ROOT = Path(__file__).resolve().parents[1]
_PARK = "--config planefix.yaml --rover rover.gps --base base.rtcm3 --lidar lidar.pcap"
_DENSE = "from benchmarks.odometry import dense_share; print(dense_share())"
_LIVE_MINUTES = 1


def _trees() -> tuple[Path, Path]:
    """This one and the release, both with their bytecode, as after an installation."""
    if not (release := SCRATCH / RELEASE).exists():
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=_ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(release, filter="data")
    for tree in (_ROOT, release):
        folders = "fusion", "drivers", "daemon", "planefix"
        subprocess.run([sys.executable, "-m", "compileall", "-q", *folders], cwd=tree, check=True)
    return _ROOT, release


def _python(tree: Path, arguments: list[str], folder: Path | None = None, **variables: str) -> str:
    environment = os.environ | {"PYTHONPATH": str(tree)} | variables
    command = [sys.executable, "-P", *arguments]
    return subprocess.run(
        command, cwd=folder, env=environment, check=True, capture_output=True, text=True
    ).stdout


def _row(work: str, figures: list[float], unit: str) -> Row:
    ours, theirs = figures
    return [work, f"{ours:.3g} {unit}", f"{theirs:.3g} {unit}", f"{ours / theirs:.2f}"]


def _park_s(trees: tuple[Path, Path], *outputs: str) -> list[float]:
    folder = refdrive("--scene park --noise simple --seed 1")
    arguments = ["-m", "planefix", "solve", *_PARK.split()]
    arguments += [word for output in outputs for word in (output, os.devnull)]
    ours, theirs = trees
    return least_times(
        lambda: _python(ours, arguments, folder), lambda: _python(theirs, arguments, folder)
    )


def _first_solve_s(tree: Path) -> float:
    inputs, base_ecef = (case := REAL["car-rtk"]).inputs, case.config.gnss.base_ecef or ()
    arguments = [
        "-m",
        "planefix",
        "solve",
        "--pos",
        os.devnull,
        "--base-ecef",
        *map(str, base_ecef),
    ]
    for flag, named in (("--rover", inputs.rover), ("--base", inputs.base), ("--nav", inputs.nav)):
        arguments += [flag, str(listed(named)[0])]
    with tempfile.TemporaryDirectory() as cache:
        start_s = time.perf_counter()
        _python(tree, arguments, NUMBA_CACHE_DIR=cache)
        return time.perf_counter() - start_s


def rows() -> list[Row]:
    trees = _trees()
    with one_core():
        park_s, sent_s = _park_s(trees, "--pos"), _park_s(trees, "--pos", "--nmea", "--pose")
        dense = [100 * float(_python(tree, ["-c", _DENSE])) for tree in trees]
        first_s = [_first_solve_s(tree) for tree in trees]
    first_on_all_s = [_first_solve_s(tree) for tree in trees]
    ours, theirs = live_speed.measure(_LIVE_MINUTES, *trees)
    return [
        _row("`solve` of the park, all sensors, to .pos", park_s, "s"),
        _row("The same, also to NMEA and poses", sent_s, "s"),
        _row("Live, with a 16-beam LiDAR", [ours.load_pct, theirs.load_pct], "% of a core"),
        _row("Live, peak memory", [ours.peak_mb, theirs.peak_mb], "MB"),
        _row("Live, IMU byte in to pose out, p99", [ours.p99_ms, theirs.p99_ms], "ms"),
        _row("128 beams by 1,800 points, at 10 Hz", dense, "% of a core"),
        _row("First start, with nothing compiled", [ours.cold_s, theirs.cold_s], "s"),
        _row("The same, on all cores", [ours.cold_on_all_s, theirs.cold_on_all_s], "s"),
        _row("A later start, as after `install.sh`", [ours.warm_s, theirs.warm_s], "s"),
        _row("First `solve` of RINEX, with nothing compiled", first_s, "s"),
        _row("The same, on all cores", first_on_all_s, "s"),
    ]
