"""The counterparts of the paper's Figures 9, 11 and 12."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.pages import DOCS
from benchmarks.reference import Case, solve
from planefix.analysis.score import Reference
from planefix.daemon.files.recording import Recording
from planefix.daemon.pipeline.jobs import Fuser
from planefix.fusion.aiding.satellites.source import Satellites
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import ecef_from_enu
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.settings import Mode
from planefix.fusion.solution import FIX_LIMIT_M, Solution


def save(name: str) -> None:
    plt.savefig(DOCS / "images" / name, dpi=80)
    plt.close()


def _errors(solutions: list[Solution], case: Case) -> tuple[Array, Array]:
    truth = Reference.read(Path(case.reference))
    rows = [
        (
            (s.time_ns - solutions[0].time_ns) / SECOND,
            *(s.position_ecef - true) @ ecef_from_enu(true),
        )
        for s in solutions
        if (true := truth.at(s.time_ns)) is not None
    ]
    return np.array(rows)[:, 0], np.array(rows)[:, 1:]


def _modes(case: Case) -> None:
    _, panels = plt.subplots(4, figsize=(11, 9), sharex=True, layout="constrained")
    for mode in Mode:
        seconds, errors = _errors(solutions := solve(case, mode), case)
        for panel, error, axis in zip(panels[1:], errors.T, ("East", "North", "Up"), strict=True):
            panel.plot(seconds, error, label=mode, linewidth=1)
            panel.set_yscale("symlog", linthresh=0.1)
            panel.set_ylabel(f"{axis} error, m")
    found = [solution.diagnostics for solution in solutions[: len(seconds)]]
    panels[0].plot(
        seconds, [(d.satellites, d.planes) for d in found], label=["satellites", "planes"]
    )
    panels[0].legend()
    panels[1].legend(ncols=4)
    panels[3].set_xlabel("Seconds")
    save("modes.png")

    _, panel = plt.subplots(figsize=(11, 3.5), layout="constrained")
    panel.semilogy(
        seconds, [s.error_bound_m for s in solutions[: len(seconds)]], label="error bound"
    )
    panel.semilogy(
        seconds, [d.particle_spread_m for d in found], label="spread of the particles (36)"
    )
    panel.semilogy(seconds, np.linalg.norm(errors, axis=1), "k.", markersize=3, label="error")
    panel.axhline(FIX_LIMIT_M, color="r", linestyle=":", label="limit for a fix")
    panel.set(xlabel="Seconds", ylabel="m", ylim=(1e-3, 3))
    panel.legend(ncols=4)
    save("bound.png")


def _particles(case: Case) -> None:
    fuser, truth, clouds = Fuser(case.config.settings()), Reference.read(Path(case.reference)), []
    for item in Recording(case.inputs, case.config).measurements():
        for solution in fuser.run([item], detailed=False).solutions:
            navigator, true = fuser.estimator.navigator, truth.at(solution.time_ns)
            if (
                navigator
                and true is not None
                and np.isfinite(solution.diagnostics.particle_spread_m)
            ):
                centre = navigator.antenna(solution.time_ns).position_ecef - true
                clouds.append(
                    (fuser.estimator.source(Satellites).particles.offsets_ecef.T + centre)
                    @ ecef_from_enu(true)
                )
        if len(clouds) > 45:
            break
    _, panels = plt.subplots(1, 2, figsize=(10, 4.5), layout="constrained")
    for panel, index, reach in zip(panels, (0, 45), (1.5, 0.06), strict=True):
        panel.scatter(*clouds[index][:, :2].T, 1)
        panel.plot(0, 0, "r+", markersize=14)
        panel.set(
            xlim=(-reach, reach),
            ylim=(-reach, reach),
            aspect=1,
            xlabel="East of the truth, m",
            ylabel="North, m",
        )
        panel.set_title(f"{index} s after the particles start")
    save("particles.png")


def draw(case: Case) -> None:
    _modes(case)
    _particles(case)
