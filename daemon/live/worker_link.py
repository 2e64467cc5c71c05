"""The daemon's end of a child process. Quick to import, so that the process can start early."""

import asyncio
import contextlib
import pickle
import socket
import struct
import subprocess
from collections.abc import Iterator
from typing import Any

from planefix.daemon.starting import start_module

LENGTH = struct.Struct("<I")


def pack(message: object) -> bytes:
    data = pickle.dumps(message, protocol=5)
    return LENGTH.pack(len(data)) + data


def unpack(data: bytes) -> Any:
    """Both ends are this program, on a socket pair that nobody else can reach."""
    return pickle.loads(data)


def messages_from(connection: socket.socket) -> Iterator[Any]:
    """For the child's end, until the daemon closes its own."""
    stream = connection.makefile("rb")
    while len(head := stream.read(LENGTH.size)) == LENGTH.size:
        yield unpack(stream.read(LENGTH.unpack(head)[0]))


class Worker:
    def __init__(self, module: str = "planefix.daemon.live.worker") -> None:
        self._socket, theirs = socket.socketpair()
        with theirs:
            self._process = start_module(module, [theirs.fileno()], stdin=subprocess.DEVNULL)
        self._streams: tuple[asyncio.StreamReader, asyncio.StreamWriter] | None = None

    @property
    def backlog_bytes(self) -> int:
        return self._streams[1].transport.get_write_buffer_size() if self._streams else 0

    def prepare(self, message: object) -> None:
        """Send a short message before the first `receive`. If the process has ended, that says so."""
        with contextlib.suppress(ConnectionError):
            self._socket.sendall(pack(message))

    def send(self, message: object) -> None:
        if self._streams and not self._streams[1].is_closing():
            self._streams[1].write(pack(message))

    async def receive(self) -> Any:
        """The first message says that it is warm. Raises EOFError or OSError once it is gone."""
        self._streams = self._streams or await asyncio.open_connection(sock=self._socket)
        reader = self._streams[0]
        return unpack(
            await reader.readexactly(LENGTH.unpack(await reader.readexactly(LENGTH.size))[0])
        )

    def kill(self) -> None:
        self._process.kill()
        self._process.wait()
        if self._streams:
            self._streams[1].transport.abort()
        else:
            self._socket.close()
        self._streams = None
