"""The counterparts of the paper's Figures 4 to 6, with Monte Carlo runs of the real filter."""

import math

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.drive_plots import save
from benchmarks.pages import markdown, publish
from planefix.analysis import theory
from planefix.analysis.monte_carlo import CANYON_SIGHTS, TABLE_1_NORMALS, run_trials
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import ecef, ecef_from_enu, from_rpy
from planefix.fusion.common.signals import L1_WAVELENGTH_M


def _plane_accuracy() -> None:
    place, distances = ecef(math.radians(60), math.radians(120), 0.0), np.arange(2.0, 101)
    attitude = ecef_from_enu(place) @ from_rpy(0, 0, math.pi)
    _, panels = plt.subplots(2, 3, figsize=(13, 7), sharex=True, layout="constrained")
    views = [
        ("Stored, from the Earth's centre (40)", place, 0),
        ("Stored, from an anchor (40)", 0 * place, 0),
        ("Seen again (41)", place, 1),
    ]
    for row, sigma_m in zip(panels, (0.05, 0.3), strict=True):
        for panel, (title, origin, which) in zip(row, views, strict=True):
            for number, normal in enumerate(TABLE_1_NORMALS, 1):
                covariances = [
                    theory.plane_covariances(d * normal, origin, attitude, sigma_m)[which]
                    for d in distances
                ]
                panel.plot(
                    distances, [math.sqrt(c.trace()) for c in covariances], label=f"plane {number}"
                )
            panel.set(title=f"{title}, RTK {sigma_m} m", xlabel="Distance, m", ylabel="3D sigma, m")
    panels[0, 0].legend(ncols=2)
    save("plane-accuracy.png")


def _size(covariance: Array) -> str:
    return f"{math.sqrt(covariance.trace()):.3f}"


def _success() -> None:
    _, (rates, adops) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    rows, counts = [], range(len(TABLE_1_NORMALS) + 1)
    for colour, sigma_m in enumerate((0.05, 0.1, 0.3)):
        cases = [
            (
                CANYON_SIGHTS,
                TABLE_1_NORMALS[:count],
                theory.Sigmas(0.5, 0.005, sigma_m),
                L1_WAVELENGTH_M,
            )
            for count in counts
        ]
        bounds, trials = (
            [theory.single_epoch_bounds(*case) for case in cases],
            [run_trials(*case, trials=2000) for case in cases],
        )
        expected = [theory.success_rate(bound.ambiguities_cycles2) for bound in bounds]
        rates.plot(counts, expected, f"C{colour}", label=f"planes to {sigma_m} m, (44)")
        rates.plot(
            counts, [trial.success_rate for trial in trials], f"C{colour}o", label="Monte Carlo"
        )
        adops.plot(
            counts,
            [theory.adop_cycles(bound.ambiguities_cycles2) for bound in bounds],
            f"C{colour}",
        )
        for count in (0, 2, 4, 6) if sigma_m == 0.1 else ():
            bound, trial = bounds[count], trials[count]
            floats = f"{_size(bound.float_position_m2)} / {_size(trial.float_position_m2)}"
            fixes = f"{_size(bound.fixed_position_m2)} / {_size(trial.fixed_position_m2)}"
            rows.append([count, f"{expected[count]:.3f} / {trial.success_rate:.3f}", floats, fixes])
    rates.set(xlabel="Planes", ylabel="Success rate")
    adops.set(xlabel="Planes", ylabel="ADOP, cycles")
    rates.legend(fontsize=8)
    save("success-rate.png")
    publish(
        "analysis.md",
        "bounds",
        markdown(["Planes", "Success rate", "Float sigma, m", "Fixed sigma, m"], rows),
    )


if __name__ == "__main__":
    _plane_accuracy()
    _success()
