"""Peak memory while an hour and a day of RINEX and of an IMU table are read, in each container."""

import gzip
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta
from pathlib import Path

import hatanaka

from benchmarks.bag_memory import PRINT_PEAK
from benchmarks.pages import markdown, publish
from benchmarks.parts import Part, run_parts
from benchmarks.reference import REAL, SCRATCH
from planefix.daemon.files.recording import listed
from planefix.fusion.common import gpstime

_HOURS, _IMU_HZ, _START = (1, 24), 50, datetime(2021, 9, 22, 6, 30)
_CASE = REAL["car-rtk"]
_READ = """
import pathlib, sys
from planefix.daemon.config.model import Config
from planefix.daemon.files.recording import Inputs, Recording
from planefix.fusion.measurements import Epoch
rover, nav, imu = map(pathlib.Path, sys.argv[1:4])
items = Recording(Inputs(rover, None, (nav,), imu), Config()).measurements()
assert sum(isinstance(item, Epoch) for item in items) == 3600 * int(sys.argv[4])
"""


def _write(folder: Path, hours: int) -> None:
    """The real car's epochs over and over at 1 Hz, and an IMU at rest."""
    head, *epochs = listed(_CASE.inputs.rover)[0].read_text().split("\n>")
    start_s = gpstime.to_week(gpstime.from_calendar(_START))[1]
    with (folder / "obs").open("w") as obs, (folder / "imu").open("w") as imu:
        obs.write(head)
        imu.write("time,ax,ay,az,gx,gy,gz\n")
        for second in range(3600 * hours):
            time, epoch = _START + timedelta(seconds=second), epochs[second % len(epochs)]
            obs.write(f"\n> {time:%Y %m %d %H %M}{time.second:11.7f}{epoch[28:].rstrip()}")
            imu.writelines(
                f"{start_s + second + k / _IMU_HZ:.2f},0.01234,-0.05678,9.80665,0.000123,-0.000456,0.000789\n"
                for k in range(_IMU_HZ)
            )
        obs.write("\n")
    (folder / "crx").write_bytes(
        hatanaka.compress((folder / "obs").read_bytes(), compression="none")
    )
    for name in ("obs", "imu"):
        with (
            (folder / name).open("rb") as plain,
            gzip.open(folder / f"{name}.gz", "wb", 1) as packed,
        ):
            shutil.copyfileobj(plain, packed)


def _peak_mb(folder: Path, hours: int, rover: str, imu: str) -> str:
    line = f'"$0" -c "$1" {rover} "$2" {imu} {hours}'
    command = [
        "bash",
        "-c",
        line,
        sys.executable,
        _READ + PRINT_PEAK,
        str(listed(_CASE.inputs.nav)[0]),
    ]
    done = subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True)
    return f"{int(done.stdout.split()[-1]) / 1024:.0f}"


def main() -> None:
    forms = {
        "Plain": ("obs", "imu"),
        "gzip": ("obs.gz", "imu.gz"),
        "Hatanaka, and the table from a pipe": ("crx", "<(cat imu)"),
    }
    head, columns = ["RINEX and IMU table"], []
    SCRATCH.mkdir(parents=True, exist_ok=True)
    for hours in _HOURS:
        with tempfile.TemporaryDirectory(dir=SCRATCH) as name, ThreadPoolExecutor(2) as pool:
            _write(folder := Path(name), hours)
            size_mb = sum((folder / part).stat().st_size for part in forms["Plain"]) / 1e6
            head.append(f"{hours} h, {size_mb:.0f} MB")
            runs = [pool.submit(_peak_mb, folder, hours, *form) for form in forms.values()]
            columns.append([run.result() for run in runs])
    publish("speed.md", "texts", markdown(head, zip(forms, *columns, strict=True)))


if __name__ == "__main__":
    run_parts([Part("texts", "memory for a day of RINEX", main, ("data/car-rtk",))], [])
