"""The commands that compute from recordings."""

import gc
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from planefix.cli.options import (
    ROVER_HELP,
    Bag,
    Base,
    BaseEcef,
    BaseHeight,
    BaseLlh,
    CapturePath,
    Cloud,
    CloudLimit,
    CloudRange,
    CloudSpacing,
    ConfigFile,
    Crs,
    Csv,
    Date,
    End,
    Events,
    GeoidFile,
    Geojson,
    Gpx,
    Heading,
    Imu,
    Kml,
    Lidar,
    Marks,
    MaybeCapture,
    ModeOption,
    Nav,
    Nmea,
    Origin,
    Point,
    Pos,
    PoseFile,
    PosLlh,
    Rate,
    Rover,
    RoverHeight,
    Sbet,
    Smooth,
    Start,
    State,
    Tum,
    Wheels,
    file_option,
)
from planefix.daemon.starting import collecting_nothing


def solve(
    rover: Annotated[list[Path], file_option(ROVER_HELP)],
    base: Base = None,
    nav: Nav = None,
    imu: Imu = None,
    lidar: Lidar = None,
    wheels: Wheels = None,
    heading: Heading = None,
    config: ConfigFile = None,
    base_ecef: BaseEcef = None,
    base_llh: BaseLlh = None,
    base_height: BaseHeight = None,
    date: Date = None,
    mode: ModeOption = None,
    pos: Pos = None,
    nmea: Nmea = None,
    pose: PoseFile = None,
    bag: Bag = None,
    csv: Csv = None,
    gpx: Gpx = None,
    geojson: Geojson = None,
    tum: Tum = None,
    kml: Kml = None,
    pos_llh: PosLlh = None,
    sbet: Sbet = None,
    events: Events = None,
    marks: Marks = None,
    rate: Rate = None,
    point: Point = None,
    start: Start = None,
    end: End = None,
    crs: Crs = None,
    geoid: GeoidFile = None,
    origin: Origin = None,
    smooth: Smooth = False,
    cloud: Cloud = None,
    cloud_spacing: CloudSpacing = 0.05,
    cloud_limit: CloudLimit = 0.3,
    cloud_range: CloudRange = 50.0,
    rover_height: RoverHeight = 0.0,
    state: State = None,
) -> None:
    """Compute positions from files."""
    arguments = dict(locals())
    with collecting_nothing():
        from planefix import api
        from planefix.commands import process
    gc.set_threshold(50_000)  # a run makes few cycles, and a compiler many objects
    process.run(api.solve, arguments)


def replay(
    capture: CapturePath,
    config: ConfigFile = None,
    mode: ModeOption = None,
    pos: Pos = None,
    nmea: Nmea = None,
    pose: PoseFile = None,
    bag: Bag = None,
    csv: Csv = None,
    gpx: Gpx = None,
    geojson: Geojson = None,
    tum: Tum = None,
    kml: Kml = None,
    pos_llh: PosLlh = None,
    sbet: Sbet = None,
    events: Events = None,
    marks: Marks = None,
    rate: Rate = None,
    point: Point = None,
    start: Start = None,
    end: End = None,
    crs: Crs = None,
    geoid: GeoidFile = None,
    origin: Origin = None,
    smooth: Smooth = False,
    cloud: Cloud = None,
    cloud_spacing: CloudSpacing = 0.05,
    cloud_limit: CloudLimit = 0.3,
    cloud_range: CloudRange = 50.0,
    rover_height: RoverHeight = 0.0,
) -> None:
    """Repeat captured runs exactly, or reprocess them."""
    arguments = dict(locals())
    from planefix import api
    from planefix.commands import process

    process.run(api.replay, arguments)


def report(
    capture: MaybeCapture = None,
    rover: Rover = None,
    base: Base = None,
    nav: Nav = None,
    imu: Imu = None,
    lidar: Lidar = None,
    wheels: Wheels = None,
    heading: Heading = None,
    base_ecef: BaseEcef = None,
    base_llh: BaseLlh = None,
    base_height: BaseHeight = None,
    date: Date = None,
    reference: Annotated[
        Path | None, file_option("A true track: CSV, .pos, TUM, or a bag's NavSatFix.")
    ] = None,
    output: Annotated[Path | None, file_option("The HTML file; else report.html.")] = None,
    config: ConfigFile = None,
    mode: ModeOption = None,
    gpx: Gpx = None,
    geojson: Geojson = None,
    tum: Tum = None,
    kml: Kml = None,
    pos_llh: PosLlh = None,
    origin: Origin = None,
    smooth: Smooth = False,
    cloud: Cloud = None,
    cloud_spacing: CloudSpacing = 0.05,
    cloud_limit: CloudLimit = 0.3,
    cloud_range: CloudRange = 50.0,
    rover_height: RoverHeight = 0.0,
    state: Annotated[Path | None, Option(metavar="DIR", help="Draw this state's map too.")] = None,
) -> None:
    """Write a drive up as one HTML file."""
    from planefix import process, tasks
    from planefix.commands import report
    from planefix.daemon.files.recording import Inputs
    from planefix.daemon.logs import set_up_logging
    from planefix.track_options import TrackOptions

    paths = {"html": output, "gpx": gpx, "geojson": geojson, "tum": tum, "kml": kml}
    paths |= {"pos_llh": pos_llh, "cloud": cloud}
    request = process.Request(
        paths,
        smooth,
        cloud_spacing,
        cloud_limit,
        cloud_range,
        rover_height_m=rover_height,
        track=TrackOptions(origin=origin),
    )
    inputs = Inputs(rover or (), base, nav, imu, lidar, wheels, heading)
    given = tasks.Given(capture, inputs, tasks.GnssFlags(base_ecef, base_llh, base_height, date))
    set_up_logging()
    written = report.run(given.task(config, mode, smooth), reference, request, state=state)
    print(f"wrote {written}", file=sys.stderr)


def calibrate(
    capture: MaybeCapture = None,
    rover: Rover = None,
    base: Base = None,
    nav: Nav = None,
    imu: Imu = None,
    lidar: Lidar = None,
    wheels: Wheels = None,
    heading: Heading = None,
    config: ConfigFile = None,
    base_ecef: BaseEcef = None,
    base_llh: BaseLlh = None,
    base_height: BaseHeight = None,
    date: Date = None,
) -> None:
    """Find the mounting, units and clock offsets of the IMU, the antenna and the LiDAR."""
    from planefix.commands import calibrate
    from planefix.daemon.files.recording import Inputs
    from planefix.tasks import Given, GnssFlags

    inputs = Inputs(rover or (), base, nav, imu, lidar, wheels, heading)
    given = Given(capture, inputs, GnssFlags(base_ecef, base_llh, base_height, date))
    raise typer.Exit(calibrate.run(given, config))


def batch(
    captures: Annotated[
        list[Path], Argument(metavar="CAPTURE...", help="Folders are searched for runs.")
    ],
    config: ConfigFile = None,
    mode: ModeOption = None,
    smooth: Smooth = False,
    output: Annotated[Path, file_option("The summary, as CSV.")] = Path("-"),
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
