"""`solve` and `replay`: recorded data in, output files out."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import structlog

from daemon.config import Config, Output
from daemon.config_file import load_config
from daemon.files.recording import Inputs, Recording
from daemon.files.replay import Replay, captured_config
from daemon.logs import log_fault, set_up_logging
from daemon.pipeline.jobs import Result
from daemon.pipeline.playback import Playback
from daemon.pipeline.publisher import Publisher, Write
from drivers.capture.reader import open_capture
from drivers.errors import InputError
from drivers.faults import Notice
from drivers.output import tables, tracks
from drivers.output.files import output_file, refuse_clashes
from fusion.faults import Fault, Reason, Sensor
from fusion.settings import Mode
from fusion.solution import Solution
from planefix.commands.terminal import progress

__all__ = ["Given", "Inputs", "Task", "from_capture", "from_files", "output_paths", "write"]
log = structlog.get_logger()

Paths = dict[str, Path | None]
_TABLES = {"pos": (tables.POS_HEADER, tables.pos_row), "csv": (tables.CSV_HEADER, tables.csv_row)}
_TRACKS: dict[str, type[tracks.Gpx | tracks.GeoJson | tracks.Tum]] = {
    "gpx": tracks.Gpx,
    "geojson": tracks.GeoJson,
    "tum": tracks.Tum,
}


@dataclass(frozen=True)
class Task:
    name: str
    config: Config
    source: Playback
    files: list[Path]  # that it reads


def files_config(
    config_path: Path | None,
    mode: str | None,
    base_ecef: tuple[float, float, float] | None,
    date: datetime | None,
) -> Config:
    config = load_config(config_path).with_mode(Mode(mode) if mode else None)
    base_ecef = base_ecef or config.gnss.base_ecef
    gnss = config.gnss.model_copy(
        update={"base_ecef": base_ecef, "date": date.date() if date else config.gnss.date}
    )
    config = config.model_copy(update={"gnss": gnss})
    config.settings()  # refuses a bad base position or antenna before any file is read
    return config


def from_files(
    inputs: Inputs,
    config_path: Path | None,
    mode: str | None,
    base_ecef: tuple[float, float, float] | None = None,
    date: datetime | None = None,
) -> Task:
    set_up_logging()
    config = files_config(config_path, mode, base_ecef, date)
    files = [*inputs.files(), config_path, *config.files()]
    return Task(inputs.rover.name, config, Recording(inputs, config), list(filter(None, files)))


def from_capture(
    path: Path, config_path: Path | None, mode: str | None, newest: bool = False
) -> Task:
    set_up_logging()
    capture = open_capture(path, newest)
    if capture.chosen_from > 1:
        log.info(f"taking the newest of {capture.chosen_from} runs", run=capture.name)
    config = load_config(config_path) if config_path else captured_config(capture)
    if not config_path and config.geoid_file and not config.geoid_file.exists():
        config = config.model_copy(update={"geoid_file": None})
    if not config_path and config.gnss.antex_file and not config.gnss.antex_file.exists():
        log_fault(Fault.of(Sensor.HOST, Notice.ANTEX_MISSING, file=str(config.gnss.antex_file)))
        config = config.without_antennas()
    replay = Replay(
        capture, config := config.with_mode(Mode(mode) if mode else None), not (config_path or mode)
    )
    files = [*capture.files, config_path, *config.files()]
    return Task(capture.name, config, replay, list(filter(None, files)))


@dataclass(frozen=True)
class Given:
    """A capture or the inputs of `solve`, for a command that takes either."""

    capture: Path | None
    rover: Path | None
    base: Path | None
    nav: list[Path] | None
    imu: Path | None
    lidar: Path | None
    wheels: Path | None
    base_ecef: tuple[float, float, float] | None
    date: datetime | None

    def task(self, config_path: Path | None, mode: str | None) -> Task:
        others = self.rover, self.base, self.nav, self.imu, self.lidar, self.wheels
        if self.capture and not (any(others) or self.base_ecef or self.date):
            return from_capture(self.capture, config_path, mode, newest=True)
        return from_files(self.inputs(), config_path, mode, self.base_ecef, self.date)

    def inputs(self) -> Inputs:
        if self.capture or not self.rover:
            raise InputError("give either a capture, or --rover with the other inputs of solve")
        return Inputs(
            self.rover, self.base, tuple(self.nav or ()), self.imu, self.lidar, self.wheels
        )


def output_paths(*paths: Path | None) -> Paths:
    if not any(paths):
        raise InputError(
            "name an output: --pos, --nmea, --pose, --csv, --gpx, --geojson or --tum (- is standard output)"
        )
    return dict(zip(("pos", "nmea", "pose", "csv", "gpx", "geojson", "tum"), paths, strict=True))


def results(task: Task, paths: Paths, detailed: bool = False) -> Iterator[Result]:
    """Run the task, writing the outputs among `paths` that this module knows."""
    chosen = {kind: path for kind, path in paths.items() if path}
    refuse_clashes(list(chosen.values()), task.files)
    with contextlib.ExitStack() as stack:
        streams: list[tuple[Output, Write]] = []
        takers: list[Callable[[Solution], object]] = []
        for kind, path in chosen.items():
            if kind in ("nmea", "pose"):
                streams.append(
                    (task.config.output_for(kind), stack.enter_context(output_file(path)).write)
                )
            elif kind in _TABLES:
                put, (header, row) = stack.enter_context(output_file(path)).write, _TABLES[kind]
                put(header)
                takers.append(lambda solution, put=put, row=row: put(row(solution)))  # type: ignore[misc]
            elif kind in _TRACKS:
                track = _TRACKS[kind](stack.enter_context(output_file(path)))
                stack.callback(track.close)
                takers.append(track.add)
        publisher = Publisher(task.config, streams) if streams else None
        tell = stack.enter_context(progress("solving"))
        for result in task.source.run(task.config.settings(), publisher, detailed):
            for solution in result.solutions:
                for take in takers:
                    take(solution)
                tell(task.source.fraction)
            yield result


def write(task: Task, paths: Paths) -> None:
    statuses: Counter[str] = Counter()
    reasons: Counter[Reason | None] = Counter()
    for result in results(task, paths):
        for solution in result.solutions:
            statuses[solution.status.label] += 1
            reasons[solution.diagnostics.reason] += 1
    del reasons[None]
    if not statuses:
        task.source.note([Fault(Sensor.FILTER, Notice.NO_POSITION)])
    elif reasons.total() > statuses.total() / 2:
        reason = reasons.most_common(1)[0][0]
        task.source.note([Fault.of(Sensor.FILTER, Notice.MOSTLY_UNFIXED, reason=reason)])
    log.info(f"{statuses.total()} epochs", **statuses)
