"""The link to the base, and the backup that takes over while it fails."""

import asyncio
import time
from collections.abc import Callable

from planefix.daemon.config.loading import caster_password
from planefix.daemon.config.sensors import Base, BaseSource
from planefix.daemon.version import VERSION
from planefix.drivers.common.decoder import Content
from planefix.drivers.common.faults import Problem
from planefix.drivers.receivers.stream import GnssStream
from planefix.drivers.transports.link import Link
from planefix.drivers.transports.ntrip import Login, NtripClient
from planefix.fusion.faults import Fault, Sensor

FAILED_S = 5.0  # without observations, after which the backup is called
RECOVERED_S = 30.0  # of observations from the first link, after which the backup is closed
_POLL_S = 0.2  # between looks at the two

Gga = Callable[[], bytes | None]


def open_base(source: BaseSource, deliver: Callable[[bytes], bool], gga: Gga) -> Link | NtripClient:
    """`deliver` says whether the bytes completed a valid frame."""
    if not source.url.scheme.startswith("ntrip"):
        return Link(Sensor.BASE, source.url, source.baud, deliver)
    login = Login(
        address=source.url,
        agent=f"planefix/{VERSION}",
        password=caster_password(source),
        version=source.ntrip_version,
        ca_file=source.ca_file,
        timeout_s=source.timeout_s,
        retry_s=source.retry_s,
    )
    return NtripClient(login, deliver, gga if source.send_gga else lambda: None)


class _Watched:
    """One link, with what its frames show. Only those without observations are decoded."""

    def __init__(self, source: BaseSource, forward: Callable[["_Watched", bytes], None], gga: Gga):
        self.link, self._forward = open_base(source, self._deliver, gga), forward
        self.stream = GnssStream(sensor=Sensor.BASE)
        self.observed = self.since = time.monotonic()  # its newest observations, and their start
        self.has_observed = False

    def _deliver(self, data: bytes) -> bool:
        self._forward(self, data)
        frames, now = self.stream.frames(data), time.monotonic()
        for frame in frames:
            if self.stream.decoder_of(frame).content(frame) == Content.OTHER:
                self.stream.decode(frame)
            else:
                self.since = self.since if self.works(now) else now
                self.observed, self.has_observed = now, True
        return bool(frames)

    def works(self, now: float) -> bool:
        return self.has_observed and now - self.observed < FAILED_S


class BaseWithBackup:
    """Passes on the bytes of one link at a time.

    The other takes over only once it has stated its base's position, which is then sent first. Two
    bases may have one number, so its observations could else be taken for the old base's.
    """

    def __init__(self, base: Base, deliver: Callable[[bytes], bool], gga: Gga, placed: bool):
        """`placed` is whether the config gives the base's position."""
        assert base.backup is not None
        self.first, self._backup = (_Watched(s, self._forward, gga) for s in (base, base.backup))
        self._in_use, self._deliver, self._placed = self.first, deliver, placed
        self._address, self._calling = str(base.backup.url), False

    def _forward(self, origin: _Watched, data: bytes) -> None:
        if origin is self._in_use:
            self._deliver(data)

    @property
    def problem(self) -> Fault | None:
        if self._in_use is self._backup and self._backup.works(time.monotonic()):
            cause = self.first.link.problem or Problem.BASE_SILENT
            return Fault.of(Sensor.BASE, Problem.BACKUP_IN_USE, address=self._address, cause=cause)
        if self._calling and (second := self._backup.link.problem):
            first = self.first.link.problem or Problem.BASE_SILENT
            return Fault.of(Sensor.BASE, Problem.BACKUP_FAILS, first=first, second=second)
        return self.first.link.problem

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(self.first.link.run())
            self.first.observed = time.monotonic()
            while True:
                while time.monotonic() - self.first.observed < FAILED_S:
                    await asyncio.sleep(_POLL_S)
                backup, self._calling = group.create_task(self._backup.link.run()), True
                while not self._has_recovered():
                    await asyncio.sleep(_POLL_S)
                backup.cancel()
                self._calling = False

    def _has_recovered(self) -> bool:
        """Switch if need be. A change of base costs the integers, so a link that works is kept."""
        now = time.monotonic()
        steady = self.first.works(now) and now - self.first.since > RECOVERED_S
        other = self._backup if self._in_use is self.first else self.first
        wanted = not self._in_use.works(now) or (steady and other is self.first)
        if wanted and other.works(now) and (self._placed or "Station" in other.stream.rare_frames):
            self._in_use = other
            self._deliver(b"".join(other.stream.rare_frames.values()))
        return steady and self._in_use is self.first
