"""The reference material: real recordings, the outside simulator, and the scorer."""

import json
import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from daemon.config import Config, Gnss
from daemon.config_file import load_config
from daemon.files.recording import Inputs, Recording
from drivers.output.tables import POS_HEADER, pos_row
from fusion.settings import Mode
from fusion.solution import Solution

SHARED = Path(os.environ.get("PLANEFIX_SHARED", Path(__file__).resolve().parents[2] / "shared"))
SCRATCH = Path(os.environ.get("PLANEFIX_SCRATCH", Path(tempfile.gettempdir(), "planefix-drives")))


@dataclass(frozen=True)
class Case:
    inputs: Inputs
    config: Config
    reference: str  # as the scorer takes it


def _real(
    folder: str, files: str, base_ecef: tuple[float, float, float] | None, reference: str = ""
) -> tuple[str, Case]:
    rover, base, nav = (
        None if name == "-" else SHARED / "data" / folder / name for name in files.split()
    )
    inputs = Inputs(rover or Path(), base, (nav,) if nav else ())
    reference = reference or str(SHARED / "data" / folder / "reference.csv")
    return folder, Case(inputs, Config(gnss=Gnss(base_ecef=base_ecef)), reference)


REAL = dict(
    [
        _real(
            "car-rtk",
            "SEPT265G.21O 3034265G.21O SEPT2650.21P",
            (-3959400.631, 3385704.533, 3667523.111),
        ),
        _real(
            "static-all-systems",
            "rover.obs base.obs base.nav",
            (-3817681.1213, 3562839.4311, 3650159.1593),
            "-3817681.3807 3562839.9785 3650158.3760",
        ),
        _real(
            "novatel-pair",
            "rtkROVER.oem719 rtkBASE.oem719 -",
            (-2267335.6694, 5008649.1555, 3222374.9736),
            "-2267809.7548 5009324.1544 3221016.7114",
        ),
        _real(
            "novatel-rtcm-pair",
            "oemv_200911218.gps testglo.rtcm3 -",
            None,
            "-3869297.1353 3436571.0562 3717370.1698",
        ),
        _real(
            "rtcm-pair",
            "week-rollover-STR24.rtcm3 week-rollover-STR17.rtcm3 -",
            None,
            "-4467074.3861 2683011.9228 -3667008.3052",
        ),
        _real("urban-no-base", "f9p_splitter.obs - hksc137c.nav", None),
    ]
)


def drive_case(folder: Path) -> Case:
    lidar = folder / "lidar.pcap"
    inputs = Inputs(
        folder / "rover.gps", folder / "base.rtcm3", lidar=lidar if lidar.exists() else None
    )
    return Case(inputs, load_config(folder / "planefix.yaml"), str(folder / "truth.csv"))


def refdrive(options: str, scratch: Path = SCRATCH) -> Path:
    """The folder of the drive that these options of refdrive give, made if it is not there."""
    folder = scratch / "-".join(options.replace("--", "").split())
    if not (folder / "done").exists():
        command = [
            sys.executable,
            "-B",
            str(SHARED / "tools/refdrive"),
            str(folder),
            *options.split(),
        ]
        subprocess.run(command, check=True)
        (folder / "done").touch()
    return folder


def solve(case: Case, mode: Mode | None = None) -> list[Solution]:
    config = case.config.with_mode(mode)
    return [
        s
        for result in Recording(case.inputs, config).run(config.settings())
        for s in result.solutions
    ]


def score_file(path: Path, reference: str, *options: str) -> dict[str, float]:
    command = [sys.executable, str(SHARED / "tools/score"), str(path), reference, *options]
    return dict(json.loads(subprocess.run(command, check=True, capture_output=True).stdout))


def score_solutions(solutions: list[Solution], reference: str, *options: str) -> dict[str, float]:
    with tempfile.NamedTemporaryFile(suffix=".pos") as file:
        file.write(POS_HEADER + b"".join(map(pos_row, solutions)))
        file.flush()
        return score_file(Path(file.name), reference, *options)
