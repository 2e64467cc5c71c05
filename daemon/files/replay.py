"""A capture back through the pipeline."""

import copy
import functools
import json
from collections import deque
from collections.abc import Iterator

from pydantic import ValidationError

from planefix.daemon.config.model import Config
from planefix.daemon.pipeline.frontend import Frontend, Input, Measured, sensor_file_events
from planefix.daemon.pipeline.health import Expected
from planefix.daemon.pipeline.playback import Playback
from planefix.daemon.version import VERSION
from planefix.drivers.common.errors import InputError
from planefix.drivers.common.faults import Notice
from planefix.drivers.containers.capture.events import CONTEXTS, Event, Topic
from planefix.drivers.containers.capture.reader import Capture
from planefix.drivers.outputs.pose_reader import PoseReader, PoseRecord
from planefix.drivers.outputs.tables import BasePoint
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.faults import Fault, Sensor
from planefix.fusion.measurements import Epoch

_STATION_WAIT_NS = 120 * SECOND  # of a capture, that is searched for the base's position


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
        is_context = event.topic in CONTEXTS
        if not (is_context and started) and event.topic not in (Topic.POSE, Topic.DROP):
            yield event
        started = started or not is_context


class Replay(Playback):
    """`exact` repeats the live run, with its delays and drops. Otherwise nothing is ever late."""

    def __init__(self, capture: Capture, config: Config, exact: bool) -> None:
        try:  # another config need not list the sensors that were recorded
            sensors = captured_config(capture).with_mode(config.fusion.mode)
        except InputError:
            sensors = config
        super().__init__(config, Expected.of(sensors))
        named = sensors.sensor_files()  # the capture holds those that its own config named
        self._files = {t: path for t, path in config.sensor_files().items() if path != named.get(t)}
        self._capture, fused = capture, capture.metadata.get("fused") == "true"
        self.exact = exact and fused and capture.from_start
        if exact and fused and not capture.from_start:
            self.note([Fault(Sensor.HOST, Notice.CAPTURE_INCOMPLETE)])
        elif self.exact and capture.metadata["release"] != VERSION:
            self.note([Fault(Sensor.HOST, Notice.CAPTURE_OTHER_RELEASE)])

    @functools.cached_property
    def base_point(self) -> BasePoint | None:  # type: ignore[override]
        """By the config, and the first position that the base states."""
        frontend, began_ns = Frontend(self.config), 0
        for event in input_events(copy.copy(self._capture)):
            began_ns = began_ns or event.arrival_ns
            if event.topic in (Topic.BASE, Topic.BASE_CONTEXT):
                frontend.handle(event)
            placed = frontend.station and frontend.station.position_ecef
            if placed or event.arrival_ns - began_ns > _STATION_WAIT_NS:
                break
        place = frontend.base_place
        origin = "the given position" if self.config.gnss.given_base_ecef else "its RTCM"
        return place.antenna_ecef and BasePoint(place.antenna_ecef, place.height_m, origin)

    @property
    def fraction(self) -> float:
        return self._capture.fraction

    def _rover_items(self, frontend: Frontend) -> Iterator[Measured]:
        for event in input_events(copy.copy(self._capture)):
            yield from frontend.handle(event) if event.topic == Topic.ROVER else ()

    def marks_ns(self) -> set[int]:
        deque(self._rover_items(frontend := Frontend(self.config)), maxlen=0)
        return frontend.sources[Sensor.ROVER].marks_ns

    def sent_poses(self) -> Iterator[PoseRecord]:
        reader = PoseReader()
        for event in copy.copy(self._capture).events():
            yield from reader.feed(event.data) if event.topic == Topic.POSE else ()

    def start_ns(self) -> int:
        items = self._rover_items(Frontend(self.config))
        return next((item.time_ns for item in items if isinstance(item, Epoch)), 0)

    def reconfigured(self, config: Config) -> "Replay":
        return Replay(self._capture, config, exact=False)

    def _begin(self) -> tuple[Frontend, Iterator[Input]]:
        frontend = Frontend(self.config)
        for event in sensor_file_events(self._files, 0):
            frontend.handle(event)
        return frontend, (e for e in input_events(self._capture) if e.topic not in self._files)

    def _in_step(self) -> bool:
        """After damage, the recorded results no longer match the jobs."""
        return self.exact and not self._capture.damage

    def _finish(self, frontend: Frontend) -> None:
        super()._finish(frontend)
        if self._capture.damage:
            self.note([Fault(Sensor.HOST, Notice.CAPTURE_DAMAGED)])
