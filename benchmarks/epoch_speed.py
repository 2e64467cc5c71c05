"""The time of a further epoch in mode `r` beside RTKLIB's, on the same RINEX files."""

import itertools
import os
import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path

from benchmarks.beside_rtklib import as_rinex, base_ecef
from benchmarks.reference import (
    HARD,
    REAL,
    SHARED,
    SURVEYED,
    Case,
    drive_case,
    forest,
    low_cost,
    refdrive,
)
from benchmarks.timing import Row, least_times
from planefix.daemon.config.model import Config
from planefix.daemon.files.recording import Inputs, Recording, listed
from planefix.drivers.outputs.tables import pos_row
from planefix.fusion.common import gpstime
from planefix.fusion.settings import Mode

HEAD = ["Recording", "Epochs", "planefix, ms", "rnx2rtkp, ms", "Ratio"]
_MOST_EPOCHS = 400  # of a real recording, from its start
_CANYON = "--scene canyon --laps 10 --no-lidar"


def _ours(inputs: Inputs, config: Config, most: int | None) -> list[int]:
    """Solves and formats the first epochs, and gives their times."""
    results = Recording(inputs, config).run(config.settings())
    solutions = itertools.islice((s for result in results for s in result.solutions), most)
    return [solution.time_ns for solution in solutions if pos_row(solution)]


def _converted(case: Case, start_ns: int, folder: Path) -> Inputs:
    rover, base, nav = (
        [file for path in listed(named) for file in as_rinex(path, start_ns, folder)]
        for named in (case.inputs.rover, case.inputs.base, case.inputs.nav)
    )
    return Inputs(rover[0], base[:1], [*rover[1:], *base[1:], *nav])


def _row(name: str, case: Case, most: int | None, as_recorded: bool = False) -> Row:
    """Both use all systems, up to three bands, and a mask of 10 degrees."""
    config = case.config.with_mode(Mode.R)
    times_ns = _ours(case.inputs, config, most)
    end = f"{gpstime.to_calendar(times_ns[-1] + gpstime.SECOND // 2):%Y/%m/%d %H:%M:%S}"
    options = f"-f 3 -m 10 -sys G,E,J,C,R -o {os.devnull} -te {end} -p 0"
    if case.inputs.base:
        gnss = config.gnss.model_copy(update={"base_ecef": base_ecef(case)})
        config = config.model_copy(update={"gnss": gnss})
        options = f"{options.removesuffix('0')}2 -r {' '.join(map(str, base_ecef(case)))}"
    with tempfile.TemporaryDirectory() as folder:
        rinex = _converted(case, times_ns[0], Path(folder))
        files = [*listed(rinex.rover), *listed(rinex.base), *listed(rinex.nav)]
        inputs, count = case.inputs if as_recorded else rinex, len(times_ns)

        def theirs(*window: str) -> None:
            command = ["rnx2rtkp", *options.split(), *window, *map(str, files)]
            subprocess.run(command, check=True, capture_output=True)

        # It still reads whole files when told to solve one epoch a day, so this favours the peer.
        peer_s, peer_start_s, ours_s, start_s = least_times(
            theirs,
            lambda: theirs("-ti", "86400"),
            lambda: _ours(inputs, config, count),
            lambda: _ours(inputs, config, 1),
            repeats=2,
        )
    ours_ms, peer_ms = (1e3 * s / (count - 1) for s in (ours_s - start_s, peer_s - peer_start_s))
    return [name, str(count), f"{ours_ms:.2f}", f"{peer_ms:.2f}", f"{ours_ms / peer_ms:.2f}"]


def real_cases() -> dict[str, Case]:
    cases = REAL | HARD | SURVEYED | low_cost() | {"forest": forest(12)}
    return {
        name: replace(case, inputs=replace(case.inputs, imu=None, wheels=None))
        for name, case in cases.items()
    }


def rows() -> list[Row]:
    canyon = drive_case(refdrive(_CANYON))
    orbits = SHARED / "data/static-all-systems/base.nav"  # that the simulated sky is made from
    canyon = replace(canyon, inputs=replace(canyon.inputs, nav=orbits))
    return [
        _row("refdrive's canyon, ten laps", canyon, None),
        _row("The same, from the receivers' own streams", canyon, None, as_recorded=True),
        *(_row(name, case, _MOST_EPOCHS) for name, case in real_cases().items()),
    ]
