"""An NTRIP client that never gives up and never hammers."""

import asyncio
import base64
import random
import ssl
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from planefix.drivers.common.errors import InputError
from planefix.drivers.common.faults import Problem
from planefix.drivers.transports.address import Address
from planefix.drivers.transports.link import describe, keep_alive
from planefix.drivers.transports.ntrip_reply import CasterError, Mount, Reply, parse_source_table
from planefix.fusion.faults import Fault, Sensor

_GGA_S = 10.0  # between positions sent to the caster, as network mounts expect
_POLL_S = 0.5  # between checks of the timeouts
_CONNECT_S = 7.0  # for a connection over a mobile link; TCP's next try would be 8 s later
_LINK_RETRY_S = 2.0  # while the caster cannot be reached, which puts no load on it
_SOURCE_RETRY_S = 6.0  # while a caster that has served us lacks its source
_WITHOUT_SOURCE = Problem.CASTER_NO_MOUNT, Problem.CASTER_SOURCE_TABLE, Problem.CASTER_OFFLINE
_NOT_TLS = "WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE", "UNEXPECTED_EOF_WHILE_READING"
_STALLED_S = 5.0  # of silence, after which a stream that had been flowing is opened again
_STALLED_GAPS = 3  # or so many times its longest pause, for a slow base
_STEADY_S = 30.0  # of valid data, before the back-off starts again from its first step
_MOST_RETRY_STEPS = 30  # times the first wait: the limit of the back-off
_REFUSED_RETRY_STEPS = 6  # the least after a refusal, since casters ban hasty clients
_NOT_RTCM_BYTES = 256  # fewer may be a line of text, or a frame that was cut
MAX_BYTES_PER_S = 200_000  # ten times the richest real stream


@dataclass(frozen=True)
class Login:
    address: Address
    agent: str
    password: str = field(default="", repr=False)
    version: int = 2
    ca_file: Path | None = None
    timeout_s: float = 30.0
    retry_s: float = 10.0

    def request(self, mount: str) -> bytes:
        lines = [f"GET /{mount} HTTP/1.{self.version - 1}", f"Host: {self.address.authority}"]
        lines += [f"User-Agent: NTRIP {self.agent}", "Connection: close"]
        lines += ["Ntrip-Version: Ntrip/2.0"] * (self.version == 2)
        if self.address.user or self.password:
            token = base64.b64encode(f"{self.address.user}:{self.password}".encode()).decode()
            lines.append(f"Authorization: Basic {token}")
        return "\r\n".join([*lines, "", ""]).encode()


@dataclass
class _Flow:
    """When one connection's valid frames came, on the event loop's clock."""

    newest: float | None = None
    lasted_s: float = 0.0
    longest_pause_s: float = 0.0

    def note(self, now: float) -> None:
        pause_s = 0.0 if self.newest is None else now - self.newest
        self.newest, self.lasted_s = now, self.lasted_s + pause_s
        self.longest_pause_s = max(self.longest_pause_s, pause_s)

    def has_stalled(self, silent_s: float) -> bool:
        """A connection that has not yet shown its rhythm is given the whole timeout."""
        known = self.lasted_s > max(2 * self.longest_pause_s, 1.0)
        return known and silent_s > max(_STALLED_S, _STALLED_GAPS * self.longest_pause_s)


def _is_lost_link(error: Exception) -> bool:
    """As opposed to a caster that has answered, reset the connection, or failed TLS."""
    if isinstance(error, CasterError):
        return error.kind == Problem.CASTER_STALLED
    answered = ssl.SSLError | ConnectionResetError | BrokenPipeError
    return isinstance(error, OSError) and not isinstance(error, answered)


def _as_caster_error(error: Exception, has_served: bool) -> CasterError:
    """A caster that has served this mount point and now does not has lost its source."""
    if isinstance(error, ssl.SSLError) and error.reason in _NOT_TLS:
        return CasterError(Problem.CASTER_NOT_TLS)
    without_source = isinstance(error, ConnectionResetError) or (
        isinstance(error, CasterError) and error.kind in _WITHOUT_SOURCE
    )
    if has_served and without_source:
        return CasterError(Problem.CASTER_SOURCE_LEFT)
    if isinstance(error, CasterError):
        return error
    return CasterError(Problem.CASTER_UNREACHABLE, cause=describe(error))


class NtripClient:
    def __init__(
        self, login: Login, deliver: Callable[[bytes], bool], gga: Callable[[], bytes | None]
    ) -> None:
        """`deliver` says whether the bytes completed a valid frame."""
        self._login, self._deliver, self._gga = login, deliver, gga
        self._tls: ssl.SSLContext | None = None
        if login.address.scheme == "ntrips":
            try:
                self._tls = ssl.create_default_context(cafile=login.ca_file)
            except OSError as error:
                raise InputError(
                    f"{login.ca_file}: not a file of certificates: {describe(error)}"
                ) from None
        self.problem: Fault | None = None
        self.mounts: list[Mount] = []
        self._flow = _Flow()

    async def run(self) -> None:
        """A lost link is tried again at once. A caster that turns us away is given ever longer."""
        steps, has_served = 1, False
        while True:
            self._flow, link_lost = _Flow(), False
            try:
                await self._listen(self._login.address.path)
            except (CasterError, OSError, UnicodeError) as error:
                has_served |= self._flow.lasted_s > _STALLED_S
                link_lost, cause = _is_lost_link(error), _as_caster_error(error, has_served)
                address = str(self._login.address)
                self.problem = Fault.of(Sensor.BASE, cause.kind, address=address, **cause.figures)
                steps = 1 if self._flow.lasted_s > _STEADY_S else steps
                if cause.kind == Problem.CASTER_REFUSES:  # trying again soon would get us banned
                    steps = max(steps, _REFUSED_RETRY_STEPS)
            wait_s = self._login.retry_s * steps
            if link_lost or (steps == 1 and self._flow.newest is not None):
                wait_s = min(self._login.retry_s, _LINK_RETRY_S)
            elif self.problem and self.problem.kind == Problem.CASTER_SOURCE_LEFT:
                wait_s = min(wait_s, _SOURCE_RETRY_S)
            await asyncio.sleep(wait_s * random.uniform(1.0, 1.25))
            steps = steps if link_lost else min(2 * steps, _MOST_RETRY_STEPS)

    async def fetch_mounts(self) -> list[Mount]:
        try:
            await self._listen("")
        except (CasterError, OSError, UnicodeError):
            pass
        return self.mounts

    async def _listen(self, mount: str) -> None:
        """Ends only by an exception that says why."""
        address = self._login.address
        async with asyncio.timeout(_CONNECT_S):
            reader, writer = await asyncio.open_connection(
                address.host, address.port, ssl=self._tls
            )
        try:
            keep_alive(writer.transport)
            writer.write(self._login.request(mount))
            await self._stream(reader, writer)
        finally:
            writer.transport.abort()

    async def _stream(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        clock, reply = asyncio.get_running_loop().time, Reply()
        valid = heard = clock()
        gga_due, told, unread_bytes = 0.0, False, 0
        while not reply.finished:
            if clock() - valid > self._login.timeout_s:
                if unread_bytes > _NOT_RTCM_BYTES:
                    raise CasterError(Problem.BASE_GARBLED)
                raise CasterError(Problem.CASTER_OFFLINE if told else Problem.CASTER_WANTS_GGA)
            if self._flow.has_stalled(clock() - heard):
                raise CasterError(Problem.CASTER_STALLED)
            if reply.accepted and clock() >= gga_due and (sentence := self._gga()):
                if not writer.transport.get_write_buffer_size():
                    writer.write(sentence)
                gga_due, told = clock() + _GGA_S, True
            try:
                async with asyncio.timeout(_POLL_S) as poll:
                    data = await reader.read(4096)
            except TimeoutError:
                if not poll.expired():  # the socket's own, which has the same type
                    raise
                continue
            if not data:
                break
            heard = clock()
            if payload := reply.feed(data):
                unread_bytes += len(payload)
                if self._deliver(payload):
                    valid, self.problem, unread_bytes = clock(), None, 0
                    self._flow.note(valid)
                await asyncio.sleep(
                    len(data) / MAX_BYTES_PER_S
                )  # also lets poses out during a burst
        if reply.table is not None:
            self.mounts = parse_source_table(bytes(reply.table))
            raise CasterError(Problem.CASTER_SOURCE_TABLE)
        raise CasterError(Problem.CASTER_CLOSED)
