"""A recording or a capture, opened with its config. Commands and the API both start here."""

import contextlib
import datetime
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from planefix.daemon.config.estimation import MOST_HEIGHT_M
from planefix.daemon.config.loading import ConfigSource, load_config
from planefix.daemon.config.model import Config
from planefix.daemon.files.recording import Inputs, Recording, listed
from planefix.daemon.files.replay import Replay, captured_config
from planefix.daemon.logs import log_fault, log_info
from planefix.daemon.pipeline.playback import Playback
from planefix.drivers.common.errors import InputError
from planefix.drivers.common.faults import Notice
from planefix.drivers.containers.capture.reader import Capture, open_capture, runs_with_data
from planefix.fusion.faults import Fault, Sensor
from planefix.fusion.settings import Mode


@dataclass(frozen=True)
class Task:
    name: str
    config: Config
    source: Playback
    files: list[Path]  # that it reads
    later: tuple["Task", ...] = ()  # the other runs of a folder, each with its own config

    @property
    def runs(self) -> list["Task"]:
        return [self, *self.later]

    @property
    def faults(self) -> dict[Fault, int | None]:
        """With the GPS time at which each was first seen."""
        found: dict[Fault, int | None] = {}
        for run in self.runs:
            found |= {fault: at for fault, at in run.source.faults.items() if fault not in found}
        return found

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


@dataclass(frozen=True)
class GnssFlags:
    """What the command line may give in place of the config's `gnss` keys of these names."""

    base_ecef: tuple[float, float, float] | None = None
    base_llh: tuple[float, float, float] | None = None
    base_height_m: float | None = None
    date: datetime.date | None = None

    def changes(self) -> dict[str, object]:
        found = {name: value for name, value in vars(self).items() if value is not None}
        if self.base_ecef or self.base_llh:
            found |= {"base_ecef": self.base_ecef, "base_llh": self.base_llh}
        if self.base_height_m is not None and not abs(self.base_height_m) <= MOST_HEIGHT_M:
            raise InputError(f"the base's antenna height must be within {MOST_HEIGHT_M:g} m")
        return found | ({"date": datetime.date(*self.date.timetuple()[:3])} if self.date else {})


def files_config(source: ConfigSource, mode: str | None, flags: GnssFlags) -> Config:
    config = load_config(source).with_mode(Mode(mode) if mode else None)
    config = config.model_copy(update={"gnss": config.gnss.model_copy(update=flags.changes())})
    config.settings()  # refuses a bad base position or antenna before any file is read
    return config


def _files(source: ConfigSource, config: Config) -> list[Path]:
    return [source, *config.files()] if isinstance(source, Path) else config.files()


def from_files(
    inputs: Inputs, source: ConfigSource, mode: str | None, flags: GnssFlags | None = None
) -> Task:
    config = files_config(source, mode, flags or GnssFlags())
    recording = Recording(inputs, config)
    files = [*recording.files, *_files(source, config)]
    return Task(listed(inputs.rover)[0].name, recording.config, recording, files)


def _run_task(capture: Capture, source: ConfigSource, mode: str | None, smooth: bool) -> Task:
    config = load_config(source) if source else captured_config(capture)
    if not source and config.geoid_file and not config.geoid_file.exists():
        config = config.model_copy(update={"geoid_file": None})
    if not source and config.gnss.antex_file and not config.gnss.antex_file.exists():
        log_fault(Fault.of(Sensor.HOST, Notice.ANTEX_MISSING, file=str(config.gnss.antex_file)))
        config = config.without_antennas()
    config = config.with_mode(Mode(mode) if mode else None)
    replay = Replay(capture, config, exact=not (source or mode or smooth))
    files = [*capture.files, *capture.copies, *_files(source, config)]
    return Task(capture.name, config, replay, files)


def from_capture(
    path: Path,
    source: ConfigSource,
    mode: str | None,
    newest: bool = False,
    smooth: bool = False,
) -> Task:
    """Each run there, or the newest. It repeats the live delays and drops, unless more is asked."""
    captures = [open_capture(path, newest=True)] if newest else runs_with_data(path)
    if (count := captures[0].chosen_from) > 1:
        taken = "the newest" if newest else f"{len(captures)}"
        log_info(f"taking {taken} of {count} runs", run=captures[0].name)
    first, *later = (_run_task(capture, source, mode, smooth) for capture in captures)
    files = [file for run in (first, *later) for file in run.files]
    name = f"{first.name} to {later[-1].name}" if later else first.name
    return replace(first, name=name, files=files, later=tuple(later))


@dataclass(frozen=True)
class Given:
    """A capture or the inputs of `solve`, for a command that takes either."""

    capture: Path | None
    files: Inputs
    flags: GnssFlags

    def task(
        self, config_path: Path | None, mode: str | None, smooth: bool = False, newest: bool = False
    ) -> Task:
        if self.capture and not (any(vars(self.files).values()) or self.flags.changes()):
            return from_capture(self.capture, config_path, mode, newest, smooth)
        return from_files(self.inputs(), config_path, mode, self.flags)

    def inputs(self) -> Inputs:
        if self.capture or not self.files.rover:
            raise InputError("give either a capture, or --rover with the other inputs of solve")
        return self.files
