"""The command line. Each command imports its own code, so that `--help` needs none of it."""

import gc
import os
import signal
import sys
from datetime import datetime
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from daemon.version import VERSION
from drivers.errors import InputError, printable

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    no_args_is_help=True,
)


class ModeName(StrEnum):
    R = "r"
    RI = "ri"
    RLI_A = "rli-a"
    RLI_AP = "rli-ap"


def _file(text: str, name: str | None = None) -> typer.models.OptionInfo:
    option: typer.models.OptionInfo = Option(
        *filter(None, [name]), help=text, metavar="FILE", show_default=False
    )
    return option


def _date(text: str) -> datetime:
    try:
        return datetime.strptime(text, "%Y-%m-%d")
    except ValueError:
        raise typer.BadParameter("give a date of the form YYYY-MM-DD, such as 2024-06-24") from None


NeededConfig = Annotated[Path, _file("The YAML config.")]
ConfigFile = Annotated[Path | None, _file("The YAML config.")]
CapturePath = Annotated[Path, Argument(metavar="CAPTURE", help="A capture folder, run or file.")]
MaybeCapture = Annotated[
    Path | None, Argument(metavar="[CAPTURE]", help="Or give the inputs of solve.")
]
ModeOption = Annotated[ModeName | None, Option(help="Overrides fusion.mode.")]
Rover = Annotated[Path | None, _file("NovAtel, u-blox, Septentrio, RTCM 3 or RINEX.")]
Base = Annotated[Path | None, _file("The base's observations, in the same formats.")]
Nav = Annotated[list[Path] | None, _file("Ephemerides; may be given more than once.")]
Imu = Annotated[
    Path | None, _file("IMU samples, as CSV, a ROS bag or a LiDAR's pcap, in place of the rover's.")
]
Lidar = Annotated[
    Path | None, _file("A LiDAR's packets as pcap, or its packets or clouds in a ROS bag.")
]
Wheels = Annotated[Path | None, _file("Wheel speed, as a candump log, a ROS bag or CSV.")]
BaseEcef = Annotated[
    tuple[float, float, float] | None, Option(metavar="X Y Z", help="The base antenna, m.")
]
Date = Annotated[
    datetime | None,
    Option(parser=_date, metavar="YYYY-MM-DD", help="For RTCM with no week."),
]
Pos = Annotated[Path | None, _file("RTKLIB's ECEF text format; - is standard output.")]
Nmea = Annotated[Path | None, _file("NMEA sentences.")]
PoseFile = Annotated[Path | None, _file("Binary poses.")]
Csv = Annotated[Path | None, _file("Solutions with diagnostics.")]
Gpx = Annotated[Path | None, _file("The track as GPX.")]
Geojson = Annotated[Path | None, _file("The track as GeoJSON.")]
Tum = Annotated[Path | None, _file("The track in TUM format, for evo.")]
Kml = Annotated[Path | None, _file("The track as KML, coloured by status.")]
PosLlh = Annotated[Path | None, _file("RTKLIB's text format, in latitude, longitude and height.")]
Smooth = Annotated[bool, Option("--smooth", help="Use the whole drive for every epoch.")]
Cloud = Annotated[Path | None, _file("The scans on the smoothed track, as .laz or .las in UTM.")]
CloudSpacing = Annotated[
    float, Option(metavar="M", help="One point to each such cube; 0 keeps all.")
]
CloudLimit = Annotated[float, Option(metavar="M", help="Leave out scans whose bound is over this.")]
CloudRange = Annotated[float, Option(metavar="M", help="Leave out points further than this.")]


def _print_version(asked: bool) -> None:
    if asked:
        print(f"planefix {VERSION}")
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Print the release.")
    ] = False,
) -> None:
    """Centimetre positions between tall buildings, from RTK, LiDAR and an IMU."""


@app.command()
def demo(
    folder: Annotated[Path, Option(metavar="DIR", help="For the NMEA, capture and report.")] = Path(
        "planefix-demo"
    ),
    scenario: Annotated[Path | None, _file("Another drive; see config/scenario.yaml.")] = None,
) -> None:
    """Run the daemon against simulated sensors for a minute."""
    from planefix.commands import demo

    demo.run(folder, scenario)


@app.command()
def run(
    config: NeededConfig,
    capture: Annotated[Path | None, Option(metavar="DIR", help="Also keep a capture here.")] = None,
) -> None:
    """Position live, until stopped."""
    from planefix.commands import serve

    serve.run(config, capture, fuse=True)


@app.command()
def record(config: NeededConfig, folder: Annotated[Path, Argument(metavar="DIR")]) -> None:
    """Capture the sensors, without fusion."""
    from planefix.commands import serve

    serve.run(config, folder, fuse=False)


@app.command()
def check(
    config: ConfigFile = None,
    capture: Annotated[
        Path | None, Argument(metavar="[CAPTURE]", help="Read this instead of listening.")
    ] = None,
    seconds: Annotated[float, Option(min=2, max=120, help="How long to listen.")] = 12,
    offline: Annotated[
        bool, Option("--offline", help="Only validate the config, and print it.")
    ] = False,
) -> None:
    """Test wiring, logs, caster and clocks, and say what to mend."""
    from planefix.commands import check

    raise typer.Exit(check.run(config, capture, seconds, offline))


@app.command()
def status(
    config: Annotated[Path | None, _file("To find the daemon's status port.")] = None,
    as_json: Annotated[bool, Option("--json", help="For programs.")] = False,
) -> None:
    """Show what the running daemon is doing."""
    from planefix.commands import status

    raise typer.Exit(status.run(config, as_json))


@app.command()
def solve(
    rover: Annotated[Path, _file("NovAtel, u-blox, Septentrio, RTCM 3 or RINEX.")],
    base: Base = None,
    nav: Nav = None,
    imu: Imu = None,
    lidar: Lidar = None,
    wheels: Wheels = None,
    config: ConfigFile = None,
    base_ecef: BaseEcef = None,
    date: Date = None,
    mode: ModeOption = None,
    pos: Pos = None,
    nmea: Nmea = None,
    pose: PoseFile = None,
    csv: Csv = None,
    gpx: Gpx = None,
    geojson: Geojson = None,
    tum: Tum = None,
    kml: Kml = None,
    pos_llh: PosLlh = None,
    smooth: Smooth = False,
    cloud: Cloud = None,
    cloud_spacing: CloudSpacing = 0.05,
    cloud_limit: CloudLimit = 0.3,
    cloud_range: CloudRange = 50.0,
) -> None:
    """Compute positions from files."""
    arguments = dict(locals())
    gc.set_threshold(50_000)  # the libraries' many objects would be searched again and again
    from planefix import api
    from planefix.commands import process

    process.run(api.solve, arguments)


@app.command()
def replay(
    capture: CapturePath,
    config: ConfigFile = None,
    mode: ModeOption = None,
    pos: Pos = None,
    nmea: Nmea = None,
    pose: PoseFile = None,
    csv: Csv = None,
    gpx: Gpx = None,
    geojson: Geojson = None,
    tum: Tum = None,
    kml: Kml = None,
    pos_llh: PosLlh = None,
    smooth: Smooth = False,
    cloud: Cloud = None,
    cloud_spacing: CloudSpacing = 0.05,
    cloud_limit: CloudLimit = 0.3,
    cloud_range: CloudRange = 50.0,
) -> None:
    """Repeat a captured run exactly, or reprocess it."""
    arguments = dict(locals())
    from planefix import api
    from planefix.commands import process

    process.run(api.replay, arguments)


@app.command()
def report(
    capture: MaybeCapture = None,
    rover: Rover = None,
    base: Base = None,
    nav: Nav = None,
    imu: Imu = None,
    lidar: Lidar = None,
    wheels: Wheels = None,
    base_ecef: BaseEcef = None,
    date: Date = None,
    reference: Annotated[Path | None, _file("A CSV with gps_tow,x,y,z, or a .pos file.")] = None,
    output: Annotated[Path | None, _file("The HTML file; else report.html.")] = None,
    config: ConfigFile = None,
    mode: ModeOption = None,
    gpx: Gpx = None,
    geojson: Geojson = None,
    tum: Tum = None,
    kml: Kml = None,
    pos_llh: PosLlh = None,
    smooth: Smooth = False,
    cloud: Cloud = None,
    cloud_spacing: CloudSpacing = 0.05,
    cloud_limit: CloudLimit = 0.3,
    cloud_range: CloudRange = 50.0,
) -> None:
    """Write a drive up as one HTML file."""
    from daemon.logs import set_up_logging
    from planefix import process, tasks
    from planefix.commands import report

    paths = {"html": output, "gpx": gpx, "geojson": geojson, "tum": tum, "kml": kml}
    paths |= {"pos_llh": pos_llh, "cloud": cloud}
    request = process.Request(paths, smooth, cloud_spacing, cloud_limit, cloud_range)
    given = tasks.Given(capture, rover, base, nav, imu, lidar, wheels, base_ecef, date)
    set_up_logging()
    print(
        f"wrote {report.run(given.task(config, mode, smooth), reference, request)}", file=sys.stderr
    )


@app.command()
def inspect(
    file: Annotated[Path, Argument(metavar="FILE", help="Any input, bag or capture.")],
    config: ConfigFile = None,
    as_json: Annotated[bool, Option("--json", help="For programs.")] = False,
) -> None:
    """Say what a file is: its kind, times, rates, signals or topics, counts and damage."""
    from planefix.commands.inspect import run

    run(file, config, as_json)


@app.command()
def export(capture: CapturePath, folder: Annotated[Path, Argument(metavar="DIR")]) -> None:
    """Unpack a capture into each sensor's own files."""
    from planefix.commands import export

    export.run(capture, folder)


@app.command()
def calibrate(
    capture: MaybeCapture = None,
    rover: Rover = None,
    base: Base = None,
    nav: Nav = None,
    imu: Imu = None,
    lidar: Lidar = None,
    wheels: Wheels = None,
    config: ConfigFile = None,
    base_ecef: BaseEcef = None,
    date: Date = None,
) -> None:
    """Find the mounting, units and clock offsets of the IMU, the antenna and the LiDAR."""
    from planefix.commands import calibrate
    from planefix.tasks import Given

    given = Given(capture, rover, base, nav, imu, lidar, wheels, base_ecef, date)
    raise typer.Exit(calibrate.run(given, config))


@app.command()
def batch(
    captures: Annotated[
        list[Path], Argument(metavar="CAPTURE...", help="Folders are searched for runs.")
    ],
    config: ConfigFile = None,
    mode: ModeOption = None,
    smooth: Smooth = False,
    output: Annotated[Path, _file("The summary, as CSV.")] = Path("-"),
    jobs: Annotated[
        int | None, Option(min=1, max=256, help="Local processes; else one a core.")
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Use this Dask cluster.")
    ] = None,
) -> None:
    """Reprocess many captures into one table."""
    from planefix.commands import batch

    workers = batch.Workers(jobs, scheduler)
    raise typer.Exit(batch.run(captures, config, mode, output, workers, smooth))


@app.command()
def simulate(
    folder: Annotated[Path, Argument(metavar="DIR")],
    scenario: Annotated[
        Path | None, _file("See config/scenario.yaml; else the demo's drive.")
    ] = None,
    seed: Annotated[int | None, Option(min=0, help="Overrides the scenario's.")] = None,
    lidar: Annotated[bool, Option(help="The LiDAR takes 1 MB a second.")] = True,
) -> None:
    """Write a simulated drive as sensor files, with the truth."""
    from planefix.commands import simulate

    simulate.run(folder, scenario, seed, lidar)


@app.command()
def share() -> None:
    """Print the folder with the systemd units and example configs."""
    packaged = Path(__file__).parent / "share"
    print(packaged if packaged.is_dir() else Path(__file__).parent.parent)


def limit_threads() -> None:
    """The matrices are small, and the other cores belong to the autopilot. Call before numpy loads."""
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"


def main() -> None:
    limit_threads()
    if folder := os.environ.get("CACHE_DIRECTORY"):  # from systemd
        os.environ.setdefault("NUMBA_CACHE_DIR", folder.split(":")[0])
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))  # to tidy up
    try:
        app(prog_name="planefix")
    except (InputError, OSError) as error:
        named = isinstance(error, OSError) and error.filename
        cause = (
            f"{error.filename}: {error.strerror}"
            if isinstance(error, OSError) and named
            else str(error)
        )
        print(f"planefix: {printable(cause, 1000)}", file=sys.stderr)
        sys.exit(2 if named or isinstance(error, InputError) else 1)
    finally:
        gc.freeze()  # a last search through them all takes longer than a short run
