"""A recording or a capture, opened with its config. Commands and the API both start here."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from pathlib import Path

from planefix.daemon.config.loading import load_config
from planefix.daemon.config.model import Config
from planefix.daemon.files.recording import Inputs, Recording
from planefix.daemon.files.replay import Replay, captured_config
from planefix.daemon.logs import log_fault, log_info
from planefix.daemon.pipeline.playback import Playback
from planefix.drivers.common.errors import InputError
from planefix.drivers.common.faults import Notice
from planefix.drivers.containers.capture.reader import open_capture
from planefix.fusion.faults import Fault, Sensor
from planefix.fusion.settings import Mode


@dataclass(frozen=True)
class Task:
    name: str
    config: Config
    source: Playback
    files: list[Path]  # that it reads

    @contextlib.contextmanager
    def remembering(self, folder: Path | None) -> Iterator[None]:
        """Meanwhile, the source starts from the state in this folder and writes to it."""
        state = self.source.state = self.config.open_state(folder) if folder else None
        try:
            yield
        finally:
            self.source.state = None
            if state:
                state.close()


def files_config(
    config_path: Path | None,
    mode: str | None,
    base_ecef: tuple[float, float, float] | None,
    day: date | None,
) -> Config:
    config = load_config(config_path).with_mode(Mode(mode) if mode else None)
    changes = {"base_ecef": base_ecef or config.gnss.base_ecef}
    day = date(day.year, day.month, day.day) if day else config.gnss.date
    config = config.model_copy(
        update={"gnss": config.gnss.model_copy(update=changes | {"date": day})}
    )
    config.settings()  # refuses a bad base position or antenna before any file is read
    return config


def from_files(
    inputs: Inputs,
    config_path: Path | None,
    mode: str | None,
    base_ecef: tuple[float, float, float] | None = None,
    day: date | None = None,
) -> Task:
    config = files_config(config_path, mode, base_ecef, day)
    files = [*inputs.files(), config_path, *config.files()]
    return Task(inputs.rover.name, config, Recording(inputs, config), list(filter(None, files)))


def from_capture(
    path: Path,
    config_path: Path | None,
    mode: str | None,
    newest: bool = False,
    smooth: bool = False,
) -> Task:
    """It repeats the live run's delays and drops, unless something else is asked of it."""
    capture = open_capture(path, newest)
    if capture.chosen_from > 1:
        log_info(f"taking the newest of {capture.chosen_from} runs", run=capture.name)
    config = load_config(config_path) if config_path else captured_config(capture)
    if not config_path and config.geoid_file and not config.geoid_file.exists():
        config = config.model_copy(update={"geoid_file": None})
    if not config_path and config.gnss.antex_file and not config.gnss.antex_file.exists():
        log_fault(Fault.of(Sensor.HOST, Notice.ANTEX_MISSING, file=str(config.gnss.antex_file)))
        config = config.without_antennas()
    config = config.with_mode(Mode(mode) if mode else None)
    replay = Replay(capture, config, exact=not (config_path or mode or smooth))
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
    date: date | None

    def task(self, config_path: Path | None, mode: str | None, smooth: bool = False) -> Task:
        others = self.rover, self.base, self.nav, self.imu, self.lidar, self.wheels
        if self.capture and not (any(others) or self.base_ecef or self.date):
            return from_capture(self.capture, config_path, mode, newest=True, smooth=smooth)
        return from_files(self.inputs(), config_path, mode, self.base_ecef, self.date)

    def inputs(self) -> Inputs:
        if self.capture or not self.rover:
            raise InputError("give either a capture, or --rover with the other inputs of solve")
        return Inputs(
            self.rover, self.base, tuple(self.nav or ()), self.imu, self.lidar, self.wheels
        )
