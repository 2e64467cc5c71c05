"""The options and arguments that several commands share."""

from datetime import datetime
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option


class ModeName(StrEnum):
    R = "r"
    RI = "ri"
    RLI_A = "rli-a"
    RLI_AP = "rli-ap"


class PointName(StrEnum):
    ANTENNA = "antenna"
    IMU = "imu"
    LIDAR = "lidar"
    VEHICLE = "vehicle"
    OUTPUT = "output"


def file_option(text: str, name: str | None = None) -> typer.models.OptionInfo:
    option: typer.models.OptionInfo = Option(
        *filter(None, [name]), help=text, metavar="FILE", show_default=False
    )
    return option


def _date(text: str) -> datetime:
    try:
        return datetime.strptime(text, "%Y-%m-%d")
    except ValueError:
        raise typer.BadParameter("give a date of the form YYYY-MM-DD, such as 2024-06-24") from None


NeededConfig = Annotated[Path, file_option("The YAML config.")]
ConfigFile = Annotated[Path | None, file_option("The YAML config.")]
CapturePath = Annotated[
    Path, Argument(metavar="CAPTURE", help="A folder of runs, a run or a file.")
]
MaybeCapture = Annotated[
    Path | None, Argument(metavar="[CAPTURE]", help="Or give the inputs of solve.")
]
ModeOption = Annotated[ModeName | None, Option(help="Overrides fusion.mode.")]
Paths = list[Path] | None
ROVER_HELP = (
    "NovAtel, u-blox, Septentrio, RTCM 3 or RINEX. Each input may be repeated, or a folder."
)
Rover = Annotated[Paths, file_option(ROVER_HELP)]
Base = Annotated[Paths, file_option("The base's observations, in the same formats.")]
Nav = Annotated[Paths, file_option("Ephemerides.")]
Imu = Annotated[
    Paths, file_option("IMU samples, as CSV, a ROS bag or a LiDAR's pcap, in place of the rover's.")
]
Lidar = Annotated[
    Paths, file_option("A LiDAR's packets as pcap, or its packets or clouds in a ROS bag.")
]
Wheels = Annotated[Paths, file_option("Wheel speed, as a candump log, a ROS bag or CSV.")]
Heading = Annotated[Paths, file_option("A heading receiver's own log, in its maker's format.")]
BaseEcef = Annotated[
    tuple[float, float, float] | None,
    Option(metavar="X Y Z", help="The base's antenna or, with --base-height, its marker; m."),
]
BaseLlh = Annotated[
    tuple[float, float, float] | None,
    Option(metavar="LAT LON H", help="The same in degrees, with the ellipsoidal height in m."),
]
BaseHeight = Annotated[
    float | None, Option(metavar="M", help="Of the base's antenna above its marker.")
]
RoverHeight = Annotated[
    float, Option(metavar="M", help="Give the track this far below the rover's antenna.")
]
Date = Annotated[
    datetime | None,
    Option(parser=_date, metavar="YYYY-MM-DD", help="For RTCM with no week."),
]
Pos = Annotated[Path | None, file_option("RTKLIB's ECEF text format; - is standard output.")]
Nmea = Annotated[Path | None, file_option("NMEA sentences.")]
PoseFile = Annotated[Path | None, file_option("Binary poses.")]
Bag = Annotated[Path | None, file_option("The ROS 2 topics, as an MCAP bag.")]
Csv = Annotated[Path | None, file_option("Solutions with diagnostics.")]
Gpx = Annotated[Path | None, file_option("The track as GPX.")]
Geojson = Annotated[Path | None, file_option("The track as GeoJSON.")]
Tum = Annotated[Path | None, file_option("The track in TUM format, for evo.")]
Kml = Annotated[Path | None, file_option("The track as KML, coloured by status.")]
PosLlh = Annotated[
    Path | None, file_option("RTKLIB's text format, in latitude, longitude and height.")
]
Smooth = Annotated[bool, Option("--smooth", help="Use the whole drive for every epoch.")]
Cloud = Annotated[Path | None, file_option("The scans on the smoothed track, as .laz or .las.")]
CloudSpacing = Annotated[
    float, Option(metavar="M", help="One point to each such cube; 0 keeps all.")
]
CloudLimit = Annotated[float, Option(metavar="M", help="Leave out scans whose bound is over this.")]
CloudRange = Annotated[float, Option(metavar="M", help="Leave out points further than this.")]
State = Annotated[
    Path | None,
    Option(metavar="DIR", help="Start from the pose, calibration and map here, and keep them."),
]
Sbet = Annotated[Path | None, file_option("Applanix's SBET, with its SMRMSG beside it.")]
Events = Annotated[Path | None, file_option("A row of the CSV for each event mark.")]
Marks = Annotated[Path | None, file_option("The marks' times as a table, in place of the rover's.")]
Rate = Annotated[float | None, Option(metavar="HZ", help="Rows a second; else one at each epoch.")]
Point = Annotated[
    PointName | None, Option(case_sensitive=False, help="Whose track it is; else the antenna's.")
]
Start = Annotated[
    str | None,
    Option(
        metavar="TIME", help="The first GPS time to write: seconds of the week, or a date and time."
    ),
]
End = Annotated[str | None, Option(metavar="TIME", help="The last.")]
Crs = Annotated[
    str | None, Option(metavar="EPSG:N", help="A projected CRS, for the CSV and the cloud.")
]
GeoidFile = Annotated[Path | None, file_option("A GTX or GeoTIFF grid, for heights above the sea.")]
Origin = Annotated[
    tuple[float, float, float] | None, Option(metavar="LAT LON HEIGHT", help="Of a TUM file.")
]
