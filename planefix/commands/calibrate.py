"""`calibrate`: the config lines that a drive shows to be right."""

from pathlib import Path

from planefix.calibration.amendments import Amendments
from planefix.calibration.search import Calibration, Search
from planefix.commands.terminal import progress
from planefix.daemon.files.kinds import FileKind, kind_of
from planefix.daemon.files.recording import Recording, listed
from planefix.daemon.files.sensors import ImuFile
from planefix.daemon.files.series import files_in
from planefix.daemon.logs import set_up_logging
from planefix.daemon.pipeline.playback import Playback
from planefix.drivers.imus.table import ForceUnitError
from planefix.fusion.settings import Mode
from planefix.tasks import Given, files_config

_ADVICE = "# Drive a few minutes past buildings with an RTK fix, with turns, stops and starts."


def _open(given: Given, config_path: Path | None) -> tuple[Playback, Amendments]:
    try:
        task = given.task(config_path, Mode.RLI_A, newest=True)
    except ForceUnitError as error:
        if error.unit is None:
            raise
        config = files_config(config_path, Mode.RLI_A, given.flags)
        found = Amendments(config)
        found.set("imu.csv.accel_unit", error.unit)
        return Recording(given.inputs(), found.config), found
    return task.source, Amendments(task.config)


def _report(result: Calibration, with_lidar: bool) -> int:
    aids = "both a fix and LiDAR planes" if with_lidar else "a fix"
    print(f"# From {result.fixed_s} s with {aids}. Uncertainties are one sigma.")
    print("\n".join(result.found.lines() or ["# It shows nothing to change."]))
    hidden = {k: v for k, v in result.hidden.items() if v and (with_lidar or k != "LiDAR")}
    for sensor, names in hidden.items():
        print(f"# This drive cannot show the {', '.join(names)} of the {sensor}.")
    # Only hills show the antenna's height, so a drive is complete without it.
    wanting = "LiDAR" in hidden if with_lidar else hidden not in ({}, {"antenna": ["z"]})
    if wanting:
        print(_ADVICE)
    return int(wanting or bool(result.found.remarks))


def run(given: Given, config_path: Path | None) -> int:
    set_up_logging()
    source, found = _open(given, config_path)
    imus, _ = files_in(listed(given.files.imu), ImuFile.kinds)
    has_units = any(kind_of(path) in (FileKind.TEXT, FileKind.BAG) for path in imus[:1])
    set_up_logging(muted=True)  # most passes are made with a config that is known to be wrong
    with progress("calibrating") as tell:
        result = Search(source, found, tell).run(has_units)
    return _report(
        result, bool(given.files.lidar or (given.capture and (result.scans or source.config.lidar)))
    )
