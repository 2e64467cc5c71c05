"""The live sensors. Their bytes leave here as events."""

import asyncio
import functools
import math
import time
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import Any

from planefix.daemon.config.model import Config
from planefix.daemon.config.sensors import Base, Imu, Rover
from planefix.daemon.live.base_links import BaseWithBackup, open_base
from planefix.daemon.live.ros_link import RosLink
from planefix.daemon.pipeline.frontend import Frontend, sensor_file_events
from planefix.drivers.common.errors import InputError
from planefix.drivers.containers.capture.events import Event, Topic, pack_message
from planefix.drivers.outputs.nmea import caster_gga
from planefix.drivers.receivers.dialogue import Dialogue
from planefix.drivers.transports.can import CanListener
from planefix.drivers.transports.link import Link
from planefix.drivers.transports.ntrip import NtripClient
from planefix.drivers.transports.udp import UdpLines, UdpReceiver
from planefix.drivers.wheels.can import CanSpeed
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import geodetic
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.faults import Fault, Sensor

_SHORTEST_TICK_S = 0.01  # NMEA has two decimals of seconds
_LONGEST_TICK_S = 0.05  # each wake-up costs more than the work that it does
_POLL_BYTES = 48_000  # of the LiDAR's between ticks, which fit in a socket's default buffer
_REOPEN_S = 1.0  # between attempts to bind the LiDAR's ports
_DIALOGUE_S = 0.05  # between looks for a receiver's answer
_IDLE_DIALOGUE_S = 0.25  # and once it is set up


class Sources:
    def __init__(
        self,
        config: Config,
        frontend: Frontend,
        handle: Callable[[Event], None],
        publishes: bool = False,
    ) -> None:
        """With `publishes`, the link to ROS 2 serves the output too."""
        self._config, self._frontend, self._handle = config, frontend, handle
        # Arrival times look like Unix time, but a step of the host's clock does not reach them.
        self._unix_offset_ns = time.time_ns() - time.monotonic_ns()
        self.position_ecef: Array | None = None  # the newest solution, for the caster
        self.links: dict[str, Link | NtripClient | BaseWithBackup | UdpLines | CanListener] = {}
        self.lidar: UdpReceiver | None = None
        self.until_due_ns: Callable[[int], int] = lambda _: SECOND  # from a GPS time to an output
        if rover := config.rover:
            self.links["rover"] = Link(
                Sensor.ROVER, rover.port, rover.baud, lambda data: self._emit(Topic.ROVER, data)
            )
            if rover.rtcm_port:
                self.links["rover_rtcm"] = Link(
                    Sensor.ROVER_RTCM,
                    rover.rtcm_port,
                    rover.rtcm_baud,
                    lambda data: self._emit(Topic.ROVER_RTCM, data),
                )
        if port := config.heading.port:
            deliver = functools.partial(self._emit, Topic.HEADING)
            self.links["heading"] = Link(Sensor.HEADING, port, config.heading.baud, deliver)
        if config.base:
            self.links["base"] = self._base_link(config.base)
        self.ros: RosLink | None = None
        if config.topics() or (publishes and config.ros2):
            self.ros = RosLink(config, self._emit_message, publishes and config.ros2 is not None)
        if config.lidar and config.lidar.source == "udp":
            self.lidar = UdpReceiver(
                config.lidar.listen,
                {config.lidar.msop_port, config.lidar.difop_port},
                config.lidar.share_ports,
            )
        self._setup = sensor_file_events(config.sensor_files(), self.now_ns())
        for event in self._setup:  # a file that does not fit is refused before anything starts
            frontend.handle(event)
        if link := self._imu_link(config.imu):
            self.links["imu"] = link
        if (wheels := config.wheels) and wheels.source == "can":
            decoder = frontend.wheels.decoder or CanSpeed(None, wheels.choice())
            self.links["wheels"] = CanListener(
                wheels.model_dump(include={"interface", "channel", "bitrate", "listen_only"}),
                decoder.identifiers,
                lambda data: self._emit(Topic.WHEELS, data),
            )

    def _imu_link(self, imu: Imu) -> Link | UdpLines | None:
        if imu.source.scheme == "lidar" and not self.lidar:
            raise InputError(
                "imu.source is lidar, but the config has no lidar section with packets"
            )
        deliver = functools.partial(self._emit, Topic.IMU)
        if imu.source.scheme == "udp":
            return UdpLines(Sensor.IMU, imu.source, deliver)
        own = imu.source.scheme in ("serial", "tcp")
        return Link(Sensor.IMU, imu.source, imu.baud, deliver) if own else None

    def now_ns(self) -> int:
        return time.monotonic_ns() + self._unix_offset_ns

    def problems(self) -> list[Fault]:
        found = [own.problem for own in (*self.links.values(), self.lidar) if own and own.problem]
        return [*found, *self.ros.problems()] if self.ros else found

    def tasks(self) -> list[Coroutine[Any, Any, None]]:
        for event in self._setup:
            self._emit(event.topic, event.data)
        tasks = [link.run() for link in self.links.values()] + [self._tick()]
        tasks += [self.ros.run()] if self.ros else []
        if (
            self._config.rover
            and self._config.rover.send_commands
            and isinstance(link := self.links["rover"], Link)
        ):
            tasks.append(self._request_logs(self._config.rover, link))
        return tasks

    def _emit(self, topic: Topic, data: bytes = b"") -> None:
        self._handle(Event(topic, self.now_ns(), data))

    def _emit_message(self, sensor: Sensor, kind: str, data: bytes) -> None:
        self._emit(Topic.ROS2, pack_message(sensor, kind, data))

    def _base_link(self, base: Base) -> Link | NtripClient | BaseWithBackup:
        def deliver(data: bytes) -> bool:
            before = self._frontend.framed_ns.get(Topic.BASE)
            self._emit(Topic.BASE, data)
            return self._frontend.framed_ns.get(Topic.BASE) != before

        if base.backup:
            return BaseWithBackup(base, deliver, self._gga, bool(self._config.gnss.given_base_ecef))
        return open_base(base, deliver, self._gga)

    def _gga(self) -> bytes | None:
        time_ns, own = self._frontend.clock.at(self.now_ns()) or 0, self._frontend.receiver_position
        if self.position_ecef is not None:
            return caster_gga(time_ns, *geodetic(self.position_ecef))
        return caster_gga(time_ns, own.latitude, own.longitude, own.height_m) if own else None

    async def _tick(self) -> None:
        """Wakes when an output is due, and as often as the LiDAR's rate of data needs."""
        period_s, opened_s = _SHORTEST_TICK_S if self.lidar else _LONGEST_TICK_S, -math.inf
        try:
            while True:
                before_s, now_ns = time.monotonic(), self._frontend.time_at(self.now_ns())
                if self.lidar and before_s - opened_s > _REOPEN_S:
                    self.lidar.open()
                    opened_s = before_s
                due_s = _SHORTEST_TICK_S if now_ns is None else self.until_due_ns(now_ns) / SECOND
                await asyncio.sleep(min(period_s, due_s))
                if self.lidar and (data := self.lidar.poll()):
                    filling_s = (time.monotonic() - before_s) * _POLL_BYTES / len(data)
                    period_s = min(max(filling_s, _SHORTEST_TICK_S), _LONGEST_TICK_S, 2 * period_s)
                    self._emit(Topic.LIDAR, data)
                self._emit(Topic.TICK)
        finally:
            if self.lidar:
                self.lidar.close()

    async def _request_logs(self, rover: Rover, link: Link) -> None:
        stream, openings = self._frontend.streams[Sensor.ROVER], 0
        dialogue = Dialogue(stream, rover.rate_hz, self._config.imu.source.scheme == "rover")
        while True:
            if link.openings != openings:
                openings = link.openings
                stream.on_usb = Path(rover.port.path).resolve().name.startswith("ttyACM")
                dialogue.restart()
            came_s = (self._frontend.measured_ns.get(name, 0) / SECOND for name in ("rover", "imu"))
            if link.is_open and (data := dialogue.poll(self.now_ns() / SECOND, *came_s)):
                link.write(data)
            await asyncio.sleep(_IDLE_DIALOGUE_S if dialogue.is_idle else _DIALOGUE_S)
