"""`planefix.solve` and `planefix.replay`, which the commands of those names call."""

import contextlib
import datetime
import io
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Literal, TypedDict, Unpack

from planefix import process, tasks
from planefix.daemon.config.loading import ConfigSource, config_from
from planefix.daemon.files.recording import Inputs
from planefix.drivers.common.errors import InputError, printable
from planefix.drivers.containers.files import own_pipes
from planefix.drivers.messages import words
from planefix.drivers.outputs.writers import WRITERS
from planefix.fusion.settings import Mode
from planefix.track import File, Track, pack
from planefix.track_options import Moment, TrackOptions

Files = File | Iterable[File]  # each may be a folder
ModeName = Literal["r", "ri", "rli-a", "rli-ap"]
OUTPUTS = (*WRITERS, "nmea", "pose", "bag", "sbet", "events", "cloud")


class Options(TypedDict, total=False):
    """As the command's flags. An output is written while the drive is solved."""

    config: File | Mapping[str, object] | None  # a mapping has the file's keys
    mode: ModeName | None
    smooth: bool
    pos: File | None
    pos_llh: File | None
    csv: File | None
    kml: File | None
    gpx: File | None
    geojson: File | None
    tum: File | None
    nmea: File | None
    pose: File | None
    bag: File | None
    sbet: File | None
    events: File | None
    marks: File | None
    rate: float | None
    point: Literal["antenna", "imu", "lidar", "vehicle", "output"] | None
    start: Moment | None
    end: Moment | None
    crs: str | int | None
    geoid: File | None
    origin: Iterable[float] | None
    cloud: File | None
    cloud_spacing: float  # all three in metres
    cloud_limit: float
    cloud_range: float
    progress: Callable[[float], object]  # is given the share that is done
    rover_height: float  # of the antenna above the point that the track is to be of, in metres
    keep: bool  # false returns a track with no rows, so that memory does not grow with the drive


def _path(file: object) -> Path | None:
    if file is not None and not isinstance(file, str | os.PathLike):
        raise InputError(f"a file is given by its name, not as a {type(file).__name__}")
    return None if file is None else Path(file)


def _paths(files: Files | None) -> list[Path]:
    several = isinstance(files, Iterable) and not isinstance(files, str | bytes | io.IOBase)
    return [path for file in (files if several else [files]) if (path := _path(file))]  # type: ignore[union-attr]


def _config(options: Options) -> ConfigSource:
    given = options.get("config")
    return config_from(given) if isinstance(given, Mapping) else _path(given)


def _request(options: Options) -> process.Request:
    if unknown := set(options) - set(Options.__annotations__):
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    if options.get("mode") not in (None, *Mode):
        raise InputError(f"the mode must be one of {', '.join(Mode)}")
    usual = process.Request()
    return process.Request(
        {kind: _path(options.get(kind)) for kind in OUTPUTS},
        options.get("smooth", False),
        options.get("cloud_spacing", usual.cloud_spacing_m),
        options.get("cloud_limit", usual.cloud_limit_m),
        options.get("cloud_range", usual.cloud_range_m),
        options.get("progress", usual.tell),
        rover_height_m=options.get("rover_height", 0.0),
        track=TrackOptions(
            options.get("rate"),
            options.get("point"),
            options.get("start"),
            options.get("end"),
            str(crs) if (crs := options.get("crs")) else None,
            _path(options.get("geoid")),
            _place(options.get("origin"), "origin"),
            _path(options.get("marks")),
        ),
    )


@contextlib.contextmanager
def _one_call() -> Iterator[None]:
    """Keeps nothing for the next call, and names the file in an error."""
    try:
        with own_pipes():
            yield
    except OSError as error:
        if not error.filename:
            raise
        raise InputError(f"{error.filename}: {error.strerror}") from None


def _run(task: tasks.Task, request: process.Request, keep: bool) -> Track:
    rows = bytearray()
    for result in process.summarised(task, process.results(task, request)):
        rows += b"".join(map(pack, result.solutions if keep else ()))
    return Track(
        rows,
        list(map(words, task.faults)),
        [*task.files, *request.track.files],
        request.delivery(task),
    )


def _place(values: Iterable[float] | None, name: str) -> tuple[float, float, float] | None:
    try:
        x, y, z = (0.0, 0.0, 0.0) if values is None else map(float, values)
    except (TypeError, ValueError):
        raise InputError(f"{name} needs three numbers") from None
    return None if values is None else (x, y, z)


def _day(date: datetime.date | str | None) -> datetime.date | None:
    try:
        return datetime.date.fromisoformat(date) if isinstance(date, str) else date
    except ValueError:
        raise InputError(f"{printable(str(date))} is not a date of the form YYYY-MM-DD") from None


def solve(
    rover: Files,
    base: Files | None = None,
    nav: Files | None = None,
    *,
    imu: Files | None = None,
    lidar: Files | None = None,
    wheels: Files | None = None,
    heading: Files | None = None,
    base_ecef: Iterable[float] | None = None,
    base_llh: Iterable[float] | None = None,
    base_height: float | None = None,
    date: datetime.date | str | None = None,
    state: File | None = None,
    **options: Unpack[Options],
) -> Track:
    """Compute positions from files. Raises InputError for an input that cannot be used."""
    request = _request(options)
    inputs = Inputs(*map(_paths, (rover, base, nav, imu, lidar, wheels, heading)))
    if not inputs.rover:
        raise InputError("a rover's file is needed")
    places = _place(base_ecef, "base_ecef"), _place(base_llh, "base_llh")
    with _one_call():
        config, mode = _config(options), options.get("mode")
        task = tasks.from_files(
            inputs, config, mode, tasks.GnssFlags(*places, base_height, _day(date))
        )
        with task.remembering(_path(state)):
            return _run(task, request, options.get("keep", True))


def replay(capture: File, **options: Unpack[Options]) -> Track:
    """Repeat a capture's runs exactly or, with `config`, `mode` or `smooth`, reprocess it."""
    request, config = _request(options), _config(options)
    with _one_call():
        task = tasks.from_capture(Path(capture), config, options.get("mode"), smooth=request.smooth)
        return _run(task, request, options.get("keep", True))
