"""The four modes on planefix's own simulator. These need nothing from outside the repository."""

import statistics
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from benchmarks.pages import DOCS, markdown, publish
from benchmarks.reference import own_case, solve
from planefix.analysis.score import Score, score
from planefix.daemon.config.loading import load_model
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.settings import Mode
from planefix.simulator.drive import Drive
from planefix.simulator.scenario import Scenario

BLOCK = DOCS.parent / "config/scenario.yaml"
_SEEDS = range(1, 6)
_DENSE_SLIPS = {
    "wait_s": 20,
    "rover_rate_hz": 1,
    "errors": {"roughness": 1, "code_sigma_m": 1.5, "phase_sigma_m": 0.015},
    "route": [
        leg
        for street in ("open", "canyon", "alley", "canyon")
        for leg in (
            {"length_m": 200, "street": street},
            {"length_m": 24, "speed_mps": 5, "turn_deg": 90},
        )
    ],
}
# Each drive, and the seconds at its start that are not scored.
_DRIVES = {
    "The demo": (Scenario(), 0),
    "Round a block, with a tunnel": (load_model(BLOCK, Scenario), 0),
    "Dense cycle slips": (Scenario.model_validate(_DENSE_SLIPS), 45),
}
_HEAD = ["Right fixes, %", "`fixed`, %", "`converged`, %", "Wrong fixes", "Within the bound, %"]


def _scores(name: str, seed: int) -> list[Score | None]:
    """One for each mode."""
    scenario, skipped_s = _DRIVES[name]
    drive, found = Drive(scenario.model_copy(update={"seed": seed})), []
    with own_case(drive) as case:
        for mode in Mode:
            solutions = solve(case, mode)
            first_ns = solutions[0].time_ns + skipped_s * SECOND
            found.append(score((s for s in solutions if s.time_ns >= first_ns), drive.reference()))
    return found


def _cells(runs: list[dict[str, Any]]) -> list[object]:
    mean = {
        key: statistics.fmean(run[key] for run in runs) for key in runs[0] if key != "std_enu_m"
    }
    shares = [f"{mean[key]:.1f}" for key in ("right_fix_pct", "fixed_pct", "converged_pct")]
    wrong = sum(run["wrong_fixes"] for run in runs)
    return [*shares, wrong, f"{mean['within_bound_pct']:.1f}", f"{mean['rms_m']:.3f}"]


def measure(pool: ProcessPoolExecutor) -> None:
    pending = {name: pool.map(_scores, [name] * len(_SEEDS), _SEEDS) for name in _DRIVES}
    rows = [
        [name, mode, *_cells([vars(figures) for figures in scores])]
        for name, seeds in pending.items()
        for mode, scores in zip(Mode, zip(*seeds, strict=True), strict=True)
    ]
    publish("results.md", "own", markdown(["Drive", "Mode", *_HEAD, "RMS, m"], rows))
