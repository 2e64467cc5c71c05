"""The reference material: real recordings, the outside simulator, and the scorer."""

import contextlib
import json
import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from planefix.analysis.score import Reference
from planefix.daemon.config.estimation import Gnss
from planefix.daemon.config.loading import load_config
from planefix.daemon.config.model import Config
from planefix.daemon.files.recording import Inputs, Recording
from planefix.drivers.outputs.tables import POS_HEADER, pos_row
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import ecef_from_enu
from planefix.fusion.settings import Mode
from planefix.fusion.solution import Solution, Status
from planefix.process import Request, results
from planefix.simulator.drive import Drive
from planefix.tasks import Task

SHARED = Path(os.environ.get("PLANEFIX_SHARED", Path(__file__).resolve().parents[2] / "shared"))
SCRATCH = Path(os.environ.get("PLANEFIX_SCRATCH", Path(tempfile.gettempdir(), "planefix-drives")))


@dataclass(frozen=True)
class Case:
    inputs: Inputs
    config: Config
    reference: str  # as the scorer takes it
    slack_m: float = 0.0  # how far out the reference itself may be


class Point(NamedTuple):
    """One epoch against its reference."""

    error_m: float
    bound_m: float
    claimed: bool  # as fixed or converged
    horizontal_m: float
    vertical_m: float
    horizontal_level_m: float
    vertical_level_m: float

    @classmethod
    def of(cls, solution: Solution, true_ecef: Array) -> "Point":
        east, north, up = ((solution.position_ecef - true_ecef) @ ecef_from_enu(true_ecef)).tolist()
        claimed, levels = solution.status >= Status.CONVERGED, solution.protection
        parts = math.hypot(east, north), abs(up), levels.horizontal_m, levels.vertical_m
        return cls(math.hypot(east, north, up), solution.error_bound_m, claimed, *parts)

    @property
    def excess_m(self) -> float:
        """Of the error over either protection level."""
        return max(
            self.horizontal_m - self.horizontal_level_m, self.vertical_m - self.vertical_level_m
        )


def _real(
    folder: str, files: str, base_ecef: tuple[float, float, float] | None, reference: str = ""
) -> tuple[str, Case]:
    rover, base, nav = (
        None if name == "-" else SHARED / "data" / folder / name for name in files.split()
    )
    inputs = Inputs(rover or Path(), base, (nav,) if nav else ())
    reference = reference or str(SHARED / "data" / folder / "reference.csv")
    return folder, Case(inputs, Config(gnss=Gnss(base_ecef=base_ecef)), reference, slack_m=0.03)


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


REAL["urban-no-base"] = replace(REAL["urban-no-base"], slack_m=1.0)
HARD = dict(
    [
        _real(
            "urban-rtk",
            "rover.obs.gz base.obs.gz base.nav.gz",
            (-2414266.9197, 5386768.9868, 2407460.0314),
        ),
        _real(
            "ionosphere",
            "rover.rtcm3 base.rtcm3 -",
            (-1178093.157, 5838582.6346, 2275048.8224),
            "-1178647.067 5839680.367 2271936.408",
        ),
        _real(
            "long-baseline",
            "delf0010.21d.gz zegv0010.21d.gz day.nav.gz",
            (3908910.3663, 330932.7742, 5012262.5786),
            "3924687.6742 301132.7624 5001910.7189",
        ),
    ]
)


# Its reference is independent of any RTK solution, and it is not among the thinned sets.
SURVEYED = dict(
    [
        _real(
            "surveyed-pair",
            "rover.obs.gz base.obs.gz brdc.nav.gz",
            (4639940.4296, -136224.8116, 4359552.5028),
            "4644908.9870 -156644.9371 4353623.1586",
        )
    ]
)
_CITY_CAR = SHARED / "data/city-car"


def low_cost() -> dict[str, Case]:
    """Recordings of low-cost receivers on one band. They are not thinned, nor run by RTKLIB."""
    satellites = _real("city-car", "rover.obs.gz base.obs.gz base.nav.gz", None)[1].inputs
    car = replace(satellites, imu=_CITY_CAR / "imu.csv.gz", wheels=_CITY_CAR / "wheels.csv.gz")
    one_band = _real("urban-no-base", "m8t.obs.gz - hksc137c.nav", None)[1]
    return {
        "city-car": Case(
            car, load_config(_CITY_CAR / "planefix.yaml"), str(_CITY_CAR / "reference.csv"), 3.0
        ),
        "urban-no-base, one band": replace(one_band, slack_m=2.0),
        "one-band-walk": _real("one-band-walk", "rover.ubx.gz base.ubx.gz -", None)[1],
    }


FOREST = "forest, 24 cold starts"


def forest(hour: int) -> Case:
    files = f"rover-{hour:02d}15.crx.gz base-{hour:02d}15.crx.gz day.nav.gz"
    base_ecef, reference = (
        (4127831.9488, 1207193.3655, 4695247.2003),
        "4127444.141 1206913.977 4695539.529",
    )
    return _real("forest", files, base_ecef, reference)[1]


def drive_case(folder: Path, scans: Path | None = None) -> Case:
    lidar = next((path for path in (scans or folder).glob("lidar.*")), None)
    inputs = Inputs(folder / "rover.gps", folder / "base.rtcm3", lidar=lidar)
    return Case(inputs, load_config(folder / "planefix.yaml"), str(folder / "truth.csv"))


@contextlib.contextmanager
def own_case(drive: Drive) -> Iterator[Case]:
    """A drive of planefix's own simulator, as files that last until the block ends."""
    SCRATCH.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=SCRATCH) as folder:
        drive.write(Path(folder))
        yield drive_case(Path(folder))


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


def solve(case: Case, mode: Mode | None = None, smooth: bool = False) -> list[Solution]:
    config = case.config.with_mode(mode)
    found = results(Task("", config, Recording(case.inputs, config), []), Request(smooth=smooth))
    return [solution for result in found for solution in result.solutions]


def points_of(solutions: list[Solution], case: Case) -> list[Point]:
    track = Reference.read(Path(case.reference)) if case.reference.endswith(".csv") else None
    return [
        Point.of(s, true)
        for s in solutions
        if (true := track.at(s.time_ns) if track else np.array(case.reference.split(), float))
        is not None
    ]


def score_file(path: Path, reference: str, *options: str) -> dict[str, float]:
    command = [sys.executable, str(SHARED / "tools/score"), str(path), reference, *options]
    return dict(json.loads(subprocess.run(command, check=True, capture_output=True).stdout))


def score_solutions(solutions: list[Solution], reference: str, *options: str) -> dict[str, float]:
    with tempfile.NamedTemporaryFile(suffix=".pos") as file:
        file.write(POS_HEADER + b"".join(map(pos_row, solutions)))
        file.flush()
        return score_file(Path(file.name), reference, *options)
