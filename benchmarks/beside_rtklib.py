"""Right fixes, wrong fixes and the time to the first fix on every real pair, beside RTKLIB's."""

import gzip
import math
import statistics
import subprocess
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import hatanaka
import numpy as np

from benchmarks.pages import markdown, publish
from benchmarks.reference import FOREST, HARD, REAL, SURVEYED, Case, forest, solve
from planefix.analysis.score import RIGHT_M, Reference
from planefix.daemon.files.recording import Recording, listed
from planefix.fusion.common import gpstime
from planefix.fusion.common.arrays import Array
from planefix.fusion.measurements import Station
from planefix.fusion.solution import FIX_LIMIT_M, Status

_COMMON = {
    "pos1-posmode": "kinematic",
    "pos1-frequency": 2,
    "pos1-elmask": 15,
    "pos1-ionoopt": "brdc",
    "pos1-tropopt": "saas",
    "pos2-armode": "fix-and-hold",
    "pos2-gloarmode": "off",
    "pos2-bdsarmode": "on",
    "out-solformat": "xyz",
    "out-timeform": "tow",
    "ant2-postype": "xyz",
}
_STREAMS = {".rtcm3": "rtcm3", ".gps": "nov", ".oem719": "nov", ".ubx": "ubx"}  # convbin's names
_GPS_GALILEO_QZSS, _ALL = 25, 61
_VARIANTS: tuple[dict[str, object], ...] = (
    {"pos1-navsys": _GPS_GALILEO_QZSS},
    {"pos1-navsys": _GPS_GALILEO_QZSS, "pos2-armode": "continuous"},
    {"pos1-navsys": _GPS_GALILEO_QZSS, "pos1-ionoopt": "est-stec", "pos1-tropopt": "est-ztd"},
    {"pos1-navsys": _ALL},
    {"pos1-navsys": _ALL, "pos1-elmask": 25, "pos2-armode": "instantaneous"},
)


class Fixes(NamedTuple):
    epochs: int  # all of the rover's
    fixed: int  # of those, whether or not they have a reference
    scored: int  # the epochs that have one
    right: int
    wrong: int
    first_s: float  # to the first fix that is not known to be wrong


def _count(case: Case, times_ns: list[int], fixes: list[tuple[int, Array]]) -> Fixes:
    """`times_ns` are all of the rover's epochs."""
    track = Reference.read(Path(case.reference)) if case.reference.endswith(".csv") else None
    point = None if track else np.array(case.reference.split(), float)
    truths = [track.at(time_ns) if track else point for time_ns, _ in fixes]
    errors_m = [
        math.nan if true is None else math.dist(true, place)
        for (_, place), true in zip(fixes, truths, strict=True)
    ]
    valid_ns = (t for (t, _), m in zip(fixes, errors_m, strict=True) if not m > FIX_LIMIT_M)
    return Fixes(
        len(times_ns),
        len(fixes),
        sum(not track or track.at(time_ns) is not None for time_ns in times_ns),
        sum(m <= RIGHT_M for m in errors_m),
        sum(m > FIX_LIMIT_M for m in errors_m),
        (next(valid_ns, math.inf) - times_ns[0]) / gpstime.SECOND,
    )


def as_rinex(path: Path, start_ns: int, folder: Path) -> list[Path]:
    """The file unpacked, or a stream's observations and then its ephemerides."""
    plain = folder / path.name.removesuffix(".gz")
    if plain.suffix not in _STREAMS:
        plain = folder / f"{plain.name}.rnx"
        plain.write_bytes(hatanaka.decompress(path.read_bytes()))
        return [plain]
    obs, nav = plain.with_suffix(".obs"), plain.with_suffix(".nav")
    near = f"{gpstime.to_calendar(start_ns):%Y/%m/%d %H:%M:%S}".split()
    plain.write_bytes(
        gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    )
    options = [
        "-r",
        _STREAMS[plain.suffix],
        "-tr",
        *near,
        "-v",
        "3.04",
        "-od",
        "-os",
        "-o",
        str(obs),
        "-n",
        str(nav),
    ]
    subprocess.run(["convbin", *options, str(plain)], check=True, capture_output=True)
    return [obs, *[nav] * nav.exists()]


def base_ecef(case: Case) -> tuple[float, float, float]:
    items = Recording(case.inputs, case.config).measurements()
    stated = (item.position_ecef for item in items if isinstance(item, Station))
    return case.config.gnss.base_ecef or next(filter(None, stated))


def _start_ecef(case: Case) -> Array:
    if case.reference.endswith(".csv"):
        return np.asarray(Reference.read(Path(case.reference)).position_ecef[0])
    return np.array(case.reference.split(), float)


def _rtklib(case: Case, times_ns: list[int], smooth: bool) -> list[Fixes]:
    found, inputs = [], case.inputs
    place = {f"ant2-pos{axis}": metres for axis, metres in enumerate(base_ecef(case), 1)}
    with tempfile.TemporaryDirectory() as name:
        paths = [*listed(inputs.rover), *listed(inputs.base), *listed(inputs.nav)]
        rover, base, *navs = (as_rinex(path, times_ns[0], Path(name)) for path in paths)
        files = [rover[0], base[0], *rover[1:], *base[1:], *(nav[0] for nav in navs)]
        for variant in _VARIANTS:
            options = (
                _COMMON | place | variant | {"pos1-soltype": "combined" if smooth else "forward"}
            ).items()
            (conf := Path(name, "conf")).write_text("".join(f"{k}={v}\n" for k, v in options))
            command = ["rnx2rtkp", "-k", str(conf), *map(str, files)]
            text = subprocess.run(command, check=True, capture_output=True, text=True).stdout
            rows = [line.split() for line in text.splitlines() if not line.startswith("%")]
            fixes = [
                (gpstime.from_week(int(row[0]), float(row[1])), np.array(row[2:5], float))
                for row in rows
                if row[5] == "1"
            ]
            found.append(_count(case, times_ns, fixes))
    return found


def measure(case: Case, smooth: bool) -> list[Fixes]:
    """Ours, then RTKLIB's in each of its configurations."""
    solutions = solve(case, smooth=smooth)
    times_ns = [s.time_ns for s in solutions]
    fixes = [(s.time_ns, s.position_ecef) for s in solutions if s.status >= Status.CONVERGED]
    return [_count(case, times_ns, fixes), *_rtklib(case, times_ns, smooth)]


def _cells(runs: tuple[Fixes, ...]) -> list[str]:
    _, _, scored, right, wrong, _ = map(sum, zip(*runs, strict=True))
    first_s = statistics.median(run.first_s for run in runs)
    return [
        f"{100 * right / scored:.1f} ({wrong:,})",
        f"{abs(first_s):.0f}" if first_s < math.inf else "never",
    ]


Runs = tuple[Fixes, ...]  # one for each start


def compare(pool: ProcessPoolExecutor, smooth: bool = False) -> dict[str, tuple[Runs, Runs]]:
    """Writes the table, and gives each set's runs: ours, and RTKLIB's in its best configuration."""
    sets = {name: [case] for name, case in (SURVEYED | REAL | HARD).items() if case.inputs.base}
    found = {}
    sets[FOREST] = [forest(hour) for hour in range(24)]
    pending, rows = (
        {name: pool.map(measure, cases, [smooth] * len(cases)) for name, cases in sets.items()},
        [],
    )
    for name, results in pending.items():
        ours, *theirs = zip(*results, strict=True)
        best = max(theirs, key=lambda runs: sum(run.right - run.wrong for run in runs))
        found[name] = ours, best
        km = math.dist(base_ecef(case := sets[name][0]), _start_ecef(case)) / 1000
        rows.append([name, f"{km:.1f}", *_cells(ours), *_cells(best)])
    head = ["Right fixes, % (wrong ones)", "First fix, s"]
    head = ["Set", "Base, km", *head, "RTKLIB's right fixes", "Its first fix"]
    if smooth:
        head = ["Set", "`--smooth`: right fixes, % (wrong ones)", "RTKLIB's combined solution"]
        rows = [[row[0], row[2], row[4]] for row in rows]
    publish("results.md", "combined" if smooth else "rtklib", markdown(head, rows))
    return found
