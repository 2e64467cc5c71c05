"""Where outputs go. A write never waits: what cannot be sent now is stale, and is dropped."""

import asyncio
import os
import socket
from typing import Protocol, cast

from planefix.drivers.common.faults import Problem
from planefix.drivers.transports.address import Address
from planefix.drivers.transports.link import Link, describe
from planefix.fusion.faults import Fault, Sensor

MAX_CLIENT_BACKLOG_BYTES = 8192  # a client that is further behind would get stale positions
_RETRY_S = 1.0  # between attempts to open an output


def _fault(kind: Problem, address: object, **figures: object) -> Fault:
    return Fault.of(Sensor.OUTPUT, kind, address=str(address), **figures)


class Sink(Protocol):
    problem: Fault | None
    dropped: int

    def write(self, data: bytes) -> None: ...

    async def run(self) -> None: ...


class _Retrying:
    """Keeps trying to open until it is open, and again after each failure."""

    def __init__(self, address: Address) -> None:
        self._address = address
        self._descriptor: int | None = None
        self.problem: Fault | None = None
        self.dropped = 0

    async def _open(self) -> int:
        raise NotImplementedError

    async def run(self) -> None:
        try:
            while True:
                if self._descriptor is None:
                    try:
                        self._descriptor = await self._open()
                    except (OSError, UnicodeError) as error:
                        self.problem = _fault(
                            Problem.CANNOT_OPEN, self._address, cause=describe(error)
                        )
                await asyncio.sleep(_RETRY_S)
        finally:
            self._close()

    def write(self, data: bytes) -> None:
        try:
            if self._descriptor is None:
                raise BlockingIOError
            os.write(self._descriptor, data)
            self.problem = None
        except BlockingIOError:
            self.dropped += 1
        except ConnectionRefusedError:  # about an earlier datagram, which nobody was listening for
            self.write(data)
        except OSError as error:
            self.problem = _fault(Problem.CANNOT_WRITE, self._address, cause=describe(error))
            self.dropped += 1
            self._close()

    def _close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
        self._descriptor = None


class FileSink(_Retrying):
    async def _open(self) -> int:
        return os.open(
            self._address.path, os.O_WRONLY | os.O_CREAT | os.O_APPEND | os.O_NONBLOCK, 0o644
        )


class UdpSink(_Retrying):
    async def _open(self) -> int:
        found = await asyncio.get_running_loop().getaddrinfo(
            self._address.host, self._address.port, type=socket.SOCK_DGRAM
        )
        family, *_, target = min(found, key=lambda entry: entry[0])
        with socket.socket(family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as sender:
            sender.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            sender.connect(target)
            return sender.detach()


class _Client(asyncio.Protocol):
    """What a client sends is read and discarded."""

    def __init__(self, sink: "TcpSink") -> None:
        self._sink = sink

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._sink.admit(self._transport)

    def eof_received(self) -> bool:
        return True  # it may have closed only its sending half

    def connection_lost(self, exc: Exception | None) -> None:
        self._sink.clients.discard(self._transport)


class TcpSink:
    def __init__(self, address: Address, max_clients: int) -> None:
        self._address, self._max_clients = address, max_clients
        self.clients: set[asyncio.Transport] = set()
        self.problem: Fault | None = None
        self.dropped = 0

    def admit(self, client: asyncio.Transport) -> None:
        if len(self.clients) >= self._max_clients:
            self.problem = _fault(Problem.CLIENT_REFUSED, self._address, count=self._max_clients)
            client.abort()
            return
        client.get_extra_info("socket").setsockopt(
            socket.SOL_SOCKET, socket.SO_SNDBUF, MAX_CLIENT_BACKLOG_BYTES
        )
        self.clients.add(client)

    def write(self, data: bytes) -> None:
        for client in list(self.clients):
            if client.get_write_buffer_size() > MAX_CLIENT_BACKLOG_BYTES:
                self.problem = _fault(Problem.CLIENT_DROPPED, self._address)
                self.dropped += 1
                client.abort()
            elif not client.is_closing():
                client.write(data)

    async def run(self) -> None:
        loop, address, server = asyncio.get_running_loop(), self._address, None
        noted: Fault | None = None
        try:
            while True:
                try:
                    server = server or await loop.create_server(
                        lambda: _Client(self), address.host, address.port
                    )
                    # A complaint about a client stays for a whole round, so that it is logged.
                    self.problem = noted = None if self.problem == noted else self.problem
                except (OSError, UnicodeError) as error:
                    self.problem = noted = _fault(
                        Problem.CANNOT_LISTEN, address.authority, cause=describe(error)
                    )
                await asyncio.sleep(_RETRY_S)
        finally:
            if server:
                server.close()
            for client in list(self.clients):
                client.close()


def make_sink(address: Address, baud: int, max_clients: int) -> Sink:
    if address.scheme == "serial":
        # Autopilots write set-up strings to the port.
        return Link(Sensor.OUTPUT, address, baud, lambda _: None)
    if address.scheme == "tcp-listen":
        return TcpSink(address, max_clients)
    return UdpSink(address) if address.scheme == "udp" else FileSink(address)
