"""One faulty sensor at a time, on planefix's own simulator: who is blamed, and what it costs."""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np

from benchmarks.pages import markdown, publish
from benchmarks.reference import Point, own_case, points_of
from planefix.daemon.files.recording import Recording, listed
from planefix.fusion.settings import Mode
from planefix.fusion.solution import FIX_LIMIT_M
from planefix.simulator.drive import Drive
from planefix.simulator.scenario import Hazard, Scenario

SEEDS = range(1, 4)
_TURN = {"length_m": 24, "speed_mps": 5, "turn_deg": 90}
_STREET = {"length_m": 130, "street": "canyon"}
# The streets last from about 32 s to 70 s.
_ROUTE = [
    {"length_m": 70},
    _TURN,
    {"length_m": 70},
    _TURN,
    _STREET,
    _TURN,
    _STREET,
    {"length_m": 120},
]


def _of(kind: str, start_s: float, **more: float) -> Hazard:
    return Hazard.model_validate({"kind": kind, "start_s": start_s} | more)


_OUTAGE = _of("outage", 40, seconds=25)
# The mode, in which `ri` has the wheels and no LiDAR, and what goes wrong.
SITUATIONS = {
    "An outage alone": (Mode.RLI_AP, [_OUTAGE]),
    "A repeater": (Mode.RI, [_of("repeater", 40, seconds=25, size=3)]),
    "A repeater, deep in a garage": (Mode.RI, [_of("outage", 30, seconds=25), _of("repeater", 55, seconds=15, size=3)]),
    "The antenna sways 3 cm, then an outage": (Mode.RI, [_of("antenna_sway", 0, size=0.03), _OUTAGE]),
    "The gyro gains 1°/s under open sky": (Mode.RI, [_of("gyro_bias", 22, seconds=6, size=1)]),
    "The gyro gains 0.3°/s in an outage": (Mode.RLI_AP, [_OUTAGE, _of("gyro_bias", 45, size=0.3)]),
    "An accelerometer gains 0.5 m/s² under open sky": (Mode.RI, [_of("accelerometer_bias", 22, seconds=6, size=0.5)]),
    "An accelerometer gains 0.1 m/s² in an outage": (Mode.RLI_AP, [_OUTAGE, _of("accelerometer_bias", 45, size=0.1)]),
    "The wheels spin by 20 % in an outage": (Mode.RLI_AP, [_OUTAGE, _of("wheel_slip", 45, seconds=7, size=0.2)]),
    "The wheels drift 0.2 %/s in an outage": (Mode.RI, [_OUTAGE, _of("wheel_drift", 40, seconds=25, size=0.002)]),
    "The same, with a LiDAR": (Mode.RLI_AP, [_OUTAGE, _of("wheel_drift", 40, seconds=25, size=0.002)]),
    "The LiDAR is knocked 0.5° in an outage": (Mode.RLI_AP, [_OUTAGE, _of("lidar_knock", 45, size=0.5)]),
    "The LiDAR is knocked 8° in an outage": (Mode.RLI_AP, [_OUTAGE, _of("lidar_knock", 45, size=8)]),
    "The LiDAR creeps 0.1°/s in an outage": (Mode.RLI_AP, [_OUTAGE, _of("lidar_creep", 42, seconds=20, size=0.1)]),
    "The LiDAR repeats one view in an outage": (Mode.RLI_AP, [_OUTAGE, _of("lidar_frozen", 45, seconds=15)]),
}  # fmt: skip


def scenario(name: str, seed: int) -> Scenario:
    values = {"wait_s": 2, "route": _ROUTE, "traffic": [], "sensors": "low-cost", "seed": seed}
    return Scenario.model_validate(values | {"hazards": SITUATIONS[name][1]})


def _run(name: str, seed: int) -> tuple[list[Point], set[str]]:
    """The epochs, and the sensors that any warning named."""
    with own_case(Drive(scenario(name, seed))) as case:
        config, folder = (
            case.config.with_mode(SITUATIONS[name][0]),
            listed(case.inputs.rover)[0].parent,
        )
        inputs = replace(case.inputs, imu=folder / "imu.csv", wheels=folder / "wheels.csv")
        results = list(Recording(inputs, config).run(config.settings()))
        named = {fault.sensor.value for result in results for fault in result.faults}
        return points_of([s for result in results for s in result.solutions], case), named


def measure(pool: ProcessPoolExecutor) -> None:
    rows = []
    for name, found in {n: pool.map(_run, [n] * len(SEEDS), SEEDS) for n in SITUATIONS}.items():
        runs = list(found)
        points = [point for own, _ in runs for point in own]
        rows.append(
            [
                name,
                ", ".join(sorted(set().union(*(named for _, named in runs)))) or "none",
                sum(p.claimed and p.error_m > FIX_LIMIT_M for p in points),
                f"{100 * np.mean([p.error_m <= p.bound_m for p in points]):.1f}",
                sum(p.excess_m > 0 for p in points),
                f"{max(p.error_m for p in points):.2f}",
            ]
        )
    head = ["Hazard", "Named", "Wrong fixes", "Within the bound, %", "Outside the levels"]
    publish("results.md", "hazards", markdown([*head, "Largest error, m"], rows))
