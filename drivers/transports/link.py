"""A serial port or TCP connection that opens, and reopens, by itself."""

import asyncio
import contextlib
import errno
import functools
import os
import socket
import ssl
import termios
import time
from collections.abc import Callable

import serial_asyncio_fast

from planefix.drivers.common.errors import printable
from planefix.drivers.common.faults import Problem
from planefix.drivers.transports.address import Address
from planefix.fusion.faults import Fault, Sensor

_RETRY_S = 0.5  # between attempts to open it
_CONNECT_S = 5.0  # for a TCP connection
_KEEPALIVE_S = 2  # between probes of a silent connection
_DEAD_MS = 6000  # without an answer to them, the connection is given up
_FULL_PORT_S = 0.01  # before writing again to a full serial port
_STALE_S = 1.0  # for which a serial port may take nothing, before what waits in it is dropped
_READ_BYTES = 16_384  # a larger read is a backlog or a flood
MAX_BYTES_PER_S = 2_000_000  # the rate to which such a link is held


def describe(error: BaseException) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted: {printable(error.verify_message)}"
    if (
        isinstance(error, OSError)
        and not isinstance(error, ssl.SSLError)
        and (error.errno or 0) > 0
    ):
        return os.strerror(error.errno or 0)
    return printable(str(error)) or "timed out"


def keep_alive(transport: asyncio.BaseTransport) -> None:
    """A pulled cable or a lost mobile link leaves a connection open for ever unless it is probed."""
    connection = transport.get_extra_info("socket")
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for option in (socket.TCP_KEEPIDLE, socket.TCP_KEEPINTVL):
        connection.setsockopt(socket.IPPROTO_TCP, option, _KEEPALIVE_S)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, _DEAD_MS)


class _Protocol(asyncio.Protocol):
    def __init__(self, deliver: Callable[[bytes], object]) -> None:
        self._deliver = deliver
        self.lost = asyncio.Event()
        self.transport: asyncio.Transport | None = None

    def data_received(self, data: bytes) -> None:
        self._deliver(data)
        if len(data) > _READ_BYTES and self.transport:  # a backlog or a flood: let others run
            self.transport.pause_reading()
            asyncio.get_running_loop().call_later(
                len(data) / MAX_BYTES_PER_S, self.transport.resume_reading
            )

    def connection_lost(self, exc: Exception | None) -> None:
        self.lost.set()


class Link:
    def __init__(
        self, sensor: Sensor, address: Address, baud: int, deliver: Callable[[bytes], object]
    ) -> None:
        self._fault = functools.partial(Fault.of, sensor, address=str(address))
        self._address, self._baud, self._deliver = address, baud, deliver
        self._transport: asyncio.Transport | None = None
        self._unsent, self._taken_s = b"", 0.0
        self._retry: asyncio.TimerHandle | None = None
        # Two readers would each get a part of a sensor's bytes. Outputs may share a port.
        self._exclusive = sensor != Sensor.OUTPUT or None
        self.problem: Fault | None = None
        self.openings = self.dropped = 0

    @property
    def is_open(self) -> bool:
        return self._transport is not None and not self._transport.is_closing()

    def write(self, data: bytes) -> None:
        """Drops the data rather than queue it behind what the line has not yet carried."""
        transport = self._transport
        if not (transport and self.is_open) or self._backlog(transport) > max(2 * len(data), 512):
            self.dropped += 1
            self._discard_stale(transport)
        elif transport.get_extra_info("serial"):
            self._unsent, self._taken_s = self._unsent + data, time.monotonic()
            self._write_serial(transport)
        else:
            transport.write(data)

    def _discard_stale(self, transport: asyncio.Transport | None) -> None:
        """A consumer that has stalled must not be given old positions when it goes on."""
        port = transport.get_extra_info("serial") if transport and self.is_open else None
        if port and time.monotonic() - self._taken_s > _STALE_S:
            self._unsent = b""
            with contextlib.suppress(OSError, termios.error):
                port.reset_output_buffer()

    def _write_serial(self, transport: asyncio.Transport) -> None:
        """Not through pyserial, which spins while the port is full."""
        if transport.is_closing():
            return
        try:
            sent = os.write(transport.get_extra_info("serial").fileno(), self._unsent)
        except BlockingIOError:
            sent = 0
        except OSError:
            transport.abort()
            return
        self._unsent = self._unsent[sent:]
        if self._retry:
            self._retry.cancel()
        if self._unsent:
            loop = asyncio.get_running_loop()
            self._retry = loop.call_later(_FULL_PORT_S, self._write_serial, transport)

    def _backlog(self, transport: asyncio.Transport) -> int:
        port = transport.get_extra_info("serial")
        try:
            return (
                len(self._unsent) + int(port.out_waiting)
                if port
                else transport.get_write_buffer_size()
            )
        except OSError:  # unplugged; the write will report it
            return 0

    async def run(self) -> None:
        while True:
            protocol = _Protocol(self._deliver)
            try:
                self._transport = protocol.transport = await self._open(protocol)
                self.problem, self.openings = None, self.openings + 1
                await protocol.lost.wait()
                self.problem = self._fault(Problem.LINK_LOST)
            except (OSError, ValueError, termios.error) as error:
                locked = getattr(error, "errno", 0) == errno.EWOULDBLOCK
                self.problem = (
                    self._fault(Problem.PORT_IN_USE)
                    if locked
                    else self._fault(Problem.CANNOT_OPEN, cause=describe(error))
                )
            finally:
                if self._transport is not None and self.is_open:
                    self._transport.abort()
                self._transport, self._unsent = None, b""
            await asyncio.sleep(_RETRY_S)

    async def _open(self, protocol: _Protocol) -> asyncio.Transport:
        loop, address = asyncio.get_running_loop(), self._address
        if address.scheme == "serial":
            port, _ = await serial_asyncio_fast.create_serial_connection(
                loop, lambda: protocol, address.path, baudrate=self._baud, exclusive=self._exclusive
            )
            return port
        async with asyncio.timeout(_CONNECT_S):
            transport, _ = await loop.create_connection(
                lambda: protocol, address.host, address.port
            )
        keep_alive(transport)
        return transport
