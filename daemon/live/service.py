"""The running daemon: sources, pipeline, worker, outputs and capture on one event loop."""

import asyncio
import contextlib
import gc
import json
import secrets
import signal
import threading
import time
from collections import Counter
from pathlib import Path
from typing import Any

import structlog

from planefix.daemon.config.model import Config
from planefix.daemon.config.outputs import Output
from planefix.daemon.live.ros_link import announced
from planefix.daemon.live.sources import Sources
from planefix.daemon.live.state_link import StateLink
from planefix.daemon.live.systemd import notify
from planefix.daemon.live.warmup import warm_up_outputs
from planefix.daemon.live.worker_link import Worker
from planefix.daemon.logs import ProblemLog
from planefix.daemon.pipeline.frontend import Frontend
from planefix.daemon.pipeline.health import Expected
from planefix.daemon.pipeline.jobs import Result
from planefix.daemon.pipeline.pipeline import Pipeline, Sinks
from planefix.daemon.pipeline.publisher import Publisher, Write
from planefix.daemon.pipeline.ros_output import RosOutput
from planefix.daemon.status.board import Board
from planefix.daemon.status.diagnostics import diagnostics
from planefix.daemon.status.web.server import WebServer
from planefix.daemon.version import VERSION
from planefix.drivers.common.faults import Problem
from planefix.drivers.containers.capture.events import Event, Topic
from planefix.drivers.containers.capture.writer import CaptureWriter, Limits
from planefix.drivers.messages import source
from planefix.drivers.receivers.stream import warm_up_framing
from planefix.drivers.transports.sinks import make_sink
from planefix.fusion.faults import Fault, Sensor
from planefix.fusion.measurements import Measurement

log = structlog.get_logger()

HUNG_S = 4.0  # without a result; the pipeline sends a job at least twice a second
_REVIEW_S = 0.5  # between updates of the status and the watchdog
_RESPAWN_S = 0.2  # first wait before a new worker; it grows with each failure
_WARM_UP_S = 300.0  # for a worker to compile its kernels on a slow computer


def _delayed(write: Write, delay_s: float) -> Write:
    if not delay_s:
        return write
    return lambda data: asyncio.get_running_loop().call_later(delay_s, write, data)


class Service:
    """Without a worker it only records."""

    def __init__(self, config: Config, capture_folder: Path | None, worker: Worker | None) -> None:
        self._config, self._worker = config, worker
        self._live_worker: Worker | None = None  # the same, once it is warm
        outputs = config.outputs if worker else ()
        self._sinks = [make_sink(output.to, output.baud, output.max_clients) for output in outputs]
        writers: list[tuple[Output, Write]] = [
            (o, _delayed(sink.write, o.delay_s))
            for o, sink in zip(outputs, self._sinks, strict=True)
        ]
        if capture_folder:
            writers.append((config.output_for("pose"), lambda data: self._record(Topic.POSE, data)))
        self._frontend = Frontend(config)
        folder = config.state.folder if worker else None
        self._sources = Sources(config, self._frontend, self._handle, worker is not None)
        link, ros = self._sources.ros, None
        if link and worker and config.ros2:
            ros = RosOutput(config, lambda messages, _: link.publish(messages))
            link.on_odom = ros.topics.foreign_odom.note
        self._ros, self._remounted = ros, False
        is_mounted = not (link and link.mounting.wanted)
        self._state = StateLink(config, folder, self._recall, is_mounted) if folder else None
        sinks = Sinks(
            Publisher(config, writers if worker else [], ros),
            self._submit if worker else None,
            self._report,
            self._state.ask if self._state else None,
        )
        self._pipeline = Pipeline(config, self._frontend, Expected.of(config), sinks)
        self._sources.until_due_ns = sinks.publisher.until_due_ns
        self._board = Board(worker is not None, Expected.of(config).imu)
        self._problem_log = ProblemLog()
        self._web = WebServer(config.status, self._board) if config.status.enabled else None
        self._capture = self._open_capture(capture_folder) if capture_folder else None
        self._faults: dict[str, Fault] = {}  # of its own
        self._results = self._now_ns = 0

    def _open_capture(self, folder: Path) -> CaptureWriter:
        config, limits = self._config, self._config.capture
        metadata = {
            "release": VERSION,
            "config": json.dumps(config.public()),
            "seed": str(config.fusion.seed),
        }
        return CaptureWriter(
            folder,
            f"{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}-{secrets.token_hex(2)}",
            metadata | {"fused": json.dumps(self._worker is not None)},
            Limits(
                limits.file_mb * 1e6,
                limits.file_minutes * 60,
                limits.quota_mb * 1e6,
                limits.delete_old,
            ),
        )

    async def run(self) -> Config | None:
        """Until it is stopped, or /tf_static gives a mounting. Then it gives the config to go on with."""
        loop, main = asyncio.get_running_loop(), asyncio.current_task()
        loop.set_exception_handler(self._note_exception)
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, lambda: main and main.cancel())
        try:
            with contextlib.suppress(asyncio.CancelledError):
                await self._warm_up()
                async with asyncio.TaskGroup() as group:
                    for task in (
                        *(sink.run() for sink in self._sinks),
                        *self._sources.tasks(),
                        self._review(),
                        self._await_mounting(main),
                    ):
                        group.create_task(task)
                    if self._state:  # after the sensors' files, with which a capture must begin
                        self._state.open()
                        group.create_task(self._state.run())
                    if self._web:
                        group.create_task(self._web.run())
                    if self._worker:
                        group.create_task(self._supervise(self._pipeline))
                    await asyncio.sleep(0.02)  # lets the listeners bind
                    notify(READY=1, STATUS="waiting for sensors")
                    log.info(
                        "ready",
                        release=VERSION,
                        mode=self._config.fusion.mode if self._worker else "record",
                    )
        finally:
            if not self._remounted:
                notify(STOPPING=1)
            if self._worker:
                self._worker.kill()
            if self._capture:
                self._capture.close()
            log.info("stopped", **self._board.epochs)
        if not (self._remounted and self._sources.ros):
            return None
        if self._state:
            self._state.close()
        return announced(self._sources.ros.mounting)

    async def _await_mounting(self, main: "asyncio.Task[Any] | None") -> None:
        link = self._sources.ros
        while main and link and link.mounting.wanted:
            await asyncio.sleep(_REVIEW_S)
            if link.mounting.found():
                self._remounted = main.cancel()

    async def _warm_up(self) -> None:
        if self._worker is None:
            warm_up_framing()
            return
        notify(STATUS="warming up")
        self._prepare(self._worker)
        # On a thread, so that SIGTERM is heard while kernels compile.
        thread = threading.Thread(target=warm_up_outputs, daemon=True)
        thread.start()
        while thread.is_alive():
            await asyncio.sleep(0.02)
        async with asyncio.timeout(_WARM_UP_S):
            await self._worker.receive()
        self._worker.send((self._config.settings(), 0))
        self._live_worker = self._worker
        gc.freeze()

    def _prepare(self, worker: Worker) -> None:
        """Say which kinds of scan it is to have kernels for."""
        scans = self._config.lidar is not None and self._config.fusion.mode.uses_lidar
        clouds = scans and Sensor.LIDAR in self._config.topics()
        worker.prepare((scans, clouds))

    def _handle(self, event: Event) -> None:
        self._now_ns = event.arrival_ns
        if self._capture:
            self._capture.add(event)
        try:
            self._pipeline.handle(event)
        except Exception as error:  # a fault of ours on one input must not stop the others
            self._note_bug(f"on {event.topic} data", error)

    def _recall(self, data: bytes) -> None:
        self._handle(Event(Topic.STATE, self._sources.now_ns(), data))

    def _record(self, topic: Topic, data: bytes = b"") -> None:
        if self._capture:
            self._capture.add(Event(topic, self._now_ns, data))

    def _submit(self, job: list[Measurement]) -> None:
        if self._live_worker:
            self._live_worker.send(job)

    async def _supervise(self, pipeline: Pipeline) -> None:
        failures = 0
        while self._worker:
            try:
                if self._live_worker is None:
                    async with asyncio.timeout(_WARM_UP_S):
                        await self._worker.receive()
                    self._record(Topic.RESTART)
                    self._worker.send((self._config.settings(), pipeline.restart()))
                    self._live_worker = self._worker
                async with asyncio.timeout(HUNG_S):
                    result = await self._worker.receive()
                self._accept(pipeline, result)
                failures = 0
            except (EOFError, OSError) as error:
                kind = (
                    Problem.WORKER_HUNG if isinstance(error, TimeoutError) else Problem.WORKER_DIED
                )
                self._faults["worker"] = Fault(Sensor.HOST, kind)
                self._worker.kill()
                self._live_worker, failures = None, failures + 1
                await asyncio.sleep(_RESPAWN_S * min(failures**2, 25))
                self._worker = Worker()
                self._prepare(self._worker)

    def _accept(self, pipeline: Pipeline, result: Result) -> None:
        self._record(Topic.RESULT)
        pipeline.accept(result)
        self._board.add(result)
        self._results += 1
        if result.solutions:
            self._sources.position_ecef = result.solutions[-1].position_ecef

    async def _review(self) -> None:
        health, board = self._pipeline.health, self._board
        results, idle_rounds = 0, 0
        while True:
            await asyncio.sleep(_REVIEW_S)
            now_ns = self._sources.now_ns()
            # Only progress feeds the watchdog. Heartbeat jobs make progress when sensors are silent.
            idle_rounds = 0 if self._worker is None or self._results > results else idle_rounds + 1
            results, board.progressing = self._results, idle_rounds < 3
            self._note_drops()
            board.sensors = health.sensors(now_ns)
            if self._worker:
                predictor = self._pipeline.publisher.predictor
                board.note_pose(predictor.pose(self._frontend.time_at(now_ns) or 0))
            if self._ros and self._sources.ros:
                stamp_ns = self._ros.unix_ns or time.time_ns()
                self._sources.ros.publish([diagnostics(board.summary(), stamp_ns)])
            notify(STATUS=board.line(), **({} if idle_rounds else {"WATCHDOG": 1}))
            if self._capture and self._capture.rotate_if_due(now_ns):
                for event in self._frontend.context(self._now_ns):
                    self._capture.add(event)

    def _note_drops(self) -> None:
        dropped = self._pipeline.health.skipped() + self._pipeline.drops
        dropped += Counter(output=sum(sink.dropped for sink in self._sinks))
        dropped += Counter(ros2=self._sources.ros.dropped if self._sources.ros else 0)
        fresh, self._board.dropped = dropped - self._board.dropped, dropped
        if fresh:
            self._record(Topic.DROP, json.dumps(fresh).encode())

    def _report(self, faults: list[Fault]) -> None:
        """The pipeline's faults, with those that no data shows: links, outputs and the host."""
        links = {source(fault): fault for fault in self._sources.problems()}
        # A link's fault says why its sensor is silent, and a dead worker's why work is dropped.
        hidden = {*links, *["overload"] * (self._live_worker is None)}
        found = [*self._faults.items(), *links.items()]
        found += [(source(fault), fault) for fault in faults if source(fault) not in hidden]
        found += [(f"output.{i}", s.problem) for i, s in enumerate(self._sinks) if s.problem]
        parts = self._capture, self._web, self._state
        found += [(source(part.problem), part.problem) for part in parts if part and part.problem]
        self._board.problems = dict(found)
        self._problem_log.update(found, self._now_ns)
        self._faults = {
            k: v for k, v in self._faults.items() if k == "worker" and not self._live_worker
        }

    def _note_bug(self, context: str, error: object) -> None:
        fault = Fault.of(Sensor.HOST, Problem.INTERNAL, context=context, error=repr(error))
        self._faults[source(fault)] = fault

    def _note_exception(self, _: object, context: dict[str, Any]) -> None:
        """A transport's I/O errors are reported by its owner."""
        if not isinstance(context.get("exception"), OSError):
            self._note_bug(context["message"], context.get("exception"))
