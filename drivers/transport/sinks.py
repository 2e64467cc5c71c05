"""Where outputs go. A write never waits: what cannot be sent now is stale, and is dropped."""

import asyncio
import os
import socket
from typing import Protocol, cast

from drivers.transport.address import Address
from drivers.transport.link import Link, describe

MAX_CLIENT_BACKLOG_BYTES = 8192
_RETRY_S = 1.0


class Sink(Protocol):
    problem: str
    dropped: int

    def write(self, data: bytes) -> None: ...

    async def run(self) -> None: ...


class _Retrying:
    """Keeps trying to open until it is open, and again after each failure."""

    def __init__(self, address: Address) -> None:
        self._address = address
        self._descriptor: int | None = None
        self.problem = ""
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
                        self.problem = f"cannot open {self._address}: {describe(error)}"
                await asyncio.sleep(_RETRY_S)
        finally:
            self._close()

    def write(self, data: bytes) -> None:
        try:
            if self._descriptor is None:
                raise BlockingIOError
            os.write(self._descriptor, data)
            self.problem = ""
        except BlockingIOError:
            self.dropped += 1
        except ConnectionRefusedError:  # about an earlier datagram, which nobody was listening for
            self.write(data)
        except OSError as error:
            self.problem, self.dropped = (
                f"cannot write to {self._address}: {describe(error)}",
                self.dropped + 1,
            )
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
        self.problem = ""
        self.dropped = 0

    def admit(self, client: asyncio.Transport) -> None:
        if len(self.clients) >= self._max_clients:
            self.problem = (
                f"{self._address} turned a client away: it has {self._max_clients} already"
            )
            client.abort()
            return
        client.get_extra_info("socket").setsockopt(
            socket.SOL_SOCKET, socket.SO_SNDBUF, MAX_CLIENT_BACKLOG_BYTES
        )
        self.clients.add(client)

    def write(self, data: bytes) -> None:
        for client in list(self.clients):
            if client.get_write_buffer_size() > MAX_CLIENT_BACKLOG_BYTES:
                self.problem, self.dropped = (
                    f"{self._address} dropped a client that does not read",
                    self.dropped + 1,
                )
                client.abort()
            elif not client.is_closing():
                client.write(data)

    async def run(self) -> None:
        loop, address, server = asyncio.get_running_loop(), self._address, None
        noted = ""
        try:
            while True:
                try:
                    server = server or await loop.create_server(
                        lambda: _Client(self), address.host, address.port
                    )
                    # A complaint about a client stays for a whole round, so that it is logged.
                    self.problem = noted = "" if self.problem == noted else self.problem
                except (OSError, UnicodeError) as error:
                    self.problem = noted = (
                        f"cannot listen on {address.authority}: {describe(error)}"
                    )
                await asyncio.sleep(_RETRY_S)
        finally:
            if server:
                server.close()
            for client in list(self.clients):
                client.close()


def make_sink(address: Address, baud: int, max_clients: int) -> Sink:
    if address.scheme == "serial":
        return Link(address, baud, lambda _: None)  # autopilots write set-up strings to the port
    if address.scheme == "tcp-listen":
        return TcpSink(address, max_clients)
    return UdpSink(address) if address.scheme == "udp" else FileSink(address)
