"""`simulate`."""

import os
import sys
from pathlib import Path

from planefix.analysis.score import TRUTH_HEADER
from planefix.commands.terminal import progress
from planefix.daemon.config.loading import load_model
from planefix.drivers.common.errors import InputError
from planefix.drivers.outputs.files import refuse_clashes
from planefix.simulator.drive import FILES, SIMULATED, Drive
from planefix.simulator.scenario import Scenario


def load_scenario(path: Path | None) -> Scenario:
    return load_model(path, Scenario) if path else Scenario()


def _starts_with(path: Path, text: str) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(text)) == text.encode()


def _refuse_others_files(folder: Path) -> None:
    """Only an earlier simulated drive is replaced. Release 0.1.0 marked none, so its form tells."""
    config, taken = folder / "planefix.yaml", [n for n in FILES if os.path.lexists(folder / n)]
    older = _starts_with(config, "version: 1\n") and _starts_with(
        folder / "truth.csv", TRUTH_HEADER
    )
    if taken and not (older or _starts_with(config, SIMULATED)):
        raise InputError(
            f"{folder / taken[0]}: exists, and is not from a simulated drive; choose another folder"
        )


def run(folder: Path, scenario_path: Path | None, seed: int | None, with_lidar: bool) -> None:
    scenario = load_scenario(scenario_path)
    refuse_clashes([folder / name for name in FILES], filter(None, [scenario_path]))
    _refuse_others_files(folder)
    drive = Drive(scenario if seed is None else scenario.model_copy(update={"seed": seed}))
    with progress("simulating") as tell:
        drive.write(folder, with_lidar, tell)
    print(f"wrote {drive.motion.seconds} s of simulated driving to {folder}", file=sys.stderr)
