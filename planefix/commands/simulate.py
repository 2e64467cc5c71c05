"""`simulate`."""

import sys
from pathlib import Path

from daemon.config_file import load_model
from planefix.commands.terminal import progress
from planefix.simulator.drive import Drive
from planefix.simulator.scenario import Scenario


def load_scenario(path: Path | None) -> Scenario:
    return load_model(path, Scenario) if path else Scenario()


def run(folder: Path, scenario_path: Path | None, seed: int | None, with_lidar: bool) -> None:
    scenario = load_scenario(scenario_path)
    drive = Drive(scenario if seed is None else scenario.model_copy(update={"seed": seed}))
    with progress("simulating") as tell:
        drive.write(folder, with_lidar, tell)
    print(f"wrote {drive.motion.seconds} s of simulated driving to {folder}", file=sys.stderr)
