"""A capture back through the pipeline."""

import json
from collections import deque
from collections.abc import Iterator

import structlog
from pydantic import ValidationError

from daemon.config import Config
from daemon.jobs import Fuser, Result
from daemon.pipeline import Pipeline
from daemon.publisher import Publisher
from daemon.synchronizer import Work
from daemon.version import VERSION
from drivers.capture.events import Event, Topic
from drivers.capture.reader import Capture
from drivers.errors import InputError
from fusion.settings import Settings

log = structlog.get_logger()


def captured_config(capture: Capture) -> Config:
    try:
        return Config.model_validate(json.loads(capture.metadata["config"]))
    except (ValidationError, ValueError):
        raise InputError(
            f"{capture.files[0]}: its config cannot be read; give one with --config"
        ) from None


def input_events(capture: Capture) -> Iterator[Event]:
    """With the context that opens a file only if no earlier file has supplied it."""
    started = False
    for event in capture.events():
        is_context = event.topic in (Topic.ROVER_CONTEXT, Topic.BASE_CONTEXT)
        if not (is_context and started) and event.topic not in (Topic.POSE, Topic.DROP):
            yield event
        started = started or not is_context


class Replay:
    """`exact` repeats the live run, with its delays and drops. Otherwise nothing is ever late."""

    def __init__(self, capture: Capture, config: Config, exact: bool) -> None:
        self._capture, self._config = capture, config
        fused = capture.metadata.get("fused") == "true"
        self.exact = exact and fused and capture.from_start
        if exact and fused and not capture.from_start:
            log.warning(
                "the run's first file or a later one is missing, so poses will differ from the live ones"
            )
        elif self.exact and capture.metadata["release"] != VERSION:
            log.warning(
                "the capture is from another release, so poses may differ from the live ones"
            )

    @property
    def fraction(self) -> float:
        return self._capture.fraction

    def run(
        self, settings: Settings, publisher: Publisher | None = None, detailed: bool = True
    ) -> Iterator[Result]:
        jobs: deque[list[Work]] = deque()
        pipeline = Pipeline(self._config, publisher or Publisher(self._config, []), jobs.append)
        fuser = Fuser(settings)
        for event in input_events(self._capture):
            # After damage, the recorded results no longer match the jobs.
            exact = self.exact and not self._capture.damage
            if event.topic == Topic.RESTART and exact:
                jobs.clear()
                fuser = Fuser(settings, pipeline.restart())
            elif event.topic not in (Topic.RESULT, Topic.RESTART):
                pipeline.handle(event)
            for _ in range(min(len(jobs), event.topic == Topic.RESULT) if exact else len(jobs)):
                result = fuser.run(jobs.popleft())
                pipeline.accept(result)
                yield result
        pipeline.finish()
        yield from map(fuser.run, jobs)
        if self._capture.damage:
            log.warning("part of the capture could not be read", **self._capture.damage)
