"""Simulated sensors on real transports: a pseudo-terminal, a caster and UDP, all on loopback."""

import base64
import contextlib
import os
import pty
import socket
import threading
import time
import tty
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from drivers.capture.events import Topic
from drivers.lidar.rs16 import DIFOP_MAGIC
from planefix.simulator.drive import Sent

LOOPBACK = "127.0.0.1"
USER, PASSWORD, MOUNT = "demo", "s@fe:t#o-print", "SIM"
_BATCH_S = 0.004


def free_port(kind: int = socket.SOCK_STREAM) -> int:
    with socket.socket(socket.AF_INET, kind) as probe:
        probe.bind((LOOPBACK, 0))
        return int(probe.getsockname()[1])


class SerialPort:
    """A pseudo-terminal behind a fixed path, so that it can be unplugged and plugged in again."""

    def __init__(self, path: Path) -> None:
        self.path, self.received = path, b""
        self._ends: tuple[int, int] | None = None
        self.plug()

    def plug(self) -> None:
        self._ends = ours, theirs = pty.openpty()
        tty.setraw(theirs)
        os.set_blocking(ours, False)
        self.path.symlink_to(os.ttyname(theirs))

    def unplug(self) -> None:
        self.path.unlink(missing_ok=True)
        ends, self._ends = self._ends, None
        for end in ends or ():
            os.close(end)

    def write(self, data: bytes) -> None:
        """Like a UART, it loses what the other end does not take in time."""
        deadline = time.monotonic() + 0.05
        while data and self._ends and time.monotonic() < deadline:
            try:
                data = data[os.write(self._ends[0], data) :]
            except BlockingIOError:
                time.sleep(0.001)

    def read(self) -> bytes:
        with contextlib.suppress(OSError):
            data = os.read(self._ends[0], 65536) if self._ends else b""
            self.received = self.received[-1_000_000:] + data
            return data
        return b""


class Caster:
    """NTRIP 2 with chunks. Replace `greet` to answer in some other way, and `secure` to add TLS."""

    def __init__(self) -> None:
        self.port = free_port()
        self._listener: socket.socket | None = None
        self._clients: list[socket.socket] = []
        self.requests: list[tuple[float, bytes]] = []
        self.greet: Callable[[socket.socket, bytes], socket.socket | None] = self.accept
        self.secure: Callable[[socket.socket], socket.socket] = lambda client: client
        self.open()

    def open(self) -> None:
        self._listener = socket.create_server((LOOPBACK, self.port))
        threading.Thread(target=self._serve, args=(self._listener,), daemon=True).start()

    def _serve(self, listener: socket.socket) -> None:
        with contextlib.suppress(OSError):
            while True:
                client = listener.accept()[0]
                client.settimeout(5)
                with contextlib.suppress(OSError):
                    client = self.secure(client)
                    self.requests.append((time.monotonic(), request := client.recv(4096)))
                    if streaming := self.greet(client, request):
                        self._clients.append(streaming)
                        continue
                client.close()

    def accept(self, client: socket.socket, request: bytes) -> socket.socket | None:
        if base64.b64encode(f"{USER}:{PASSWORD}".encode()) not in request:
            client.sendall(b"HTTP/1.1 401 Unauthorized\r\n\r\n")
            return None
        client.sendall(
            b"HTTP/1.1 200 OK\r\nContent-Type: gnss/data\r\nTransfer-Encoding: chunked\r\n\r\n"
        )
        return client

    def send(self, data: bytes) -> None:
        for client in list(self._clients):
            try:
                client.sendall(b"%x\r\n%s\r\n" % (len(data), data))
            except OSError:
                self._clients.remove(client)
                client.close()

    def close(self) -> None:
        for end in filter(None, (self._listener, *self._clients)):
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
            end.close()
        self._listener, self._clients = None, []


class Rig:
    def __init__(self, folder: Path, greeting: bytes) -> None:
        self.serial, self.caster, self.greeting = (
            SerialPort(folder / "rover-port"),
            Caster(),
            greeting,
        )
        self._udp = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self.msop_port, self.difop_port = free_port(socket.SOCK_DGRAM), free_port(socket.SOCK_DGRAM)
        self.logging = False  # like a real receiver, it is silent until it is asked
        self.second = 0.0

    def sections(self) -> dict[str, Any]:
        """The config that reaches these sensors."""
        return {
            "rover": {"port": str(self.serial.path.absolute())},
            "base": {
                "url": f"ntrip://{USER}@{LOOPBACK}:{self.caster.port}/{MOUNT}",
                "password": PASSWORD,
            },
            "lidar": {"msop_port": self.msop_port, "difop_port": self.difop_port},
            "status": {"port": free_port()},
        }

    def answer_commands(self) -> None:
        if b"LOG RANGECMPB" in self.serial.read():
            self.logging = True
            self.serial.write(b"\r\n<OK\r\n[COM1]" + self.greeting)

    def send(self, sent: Sent) -> None:
        if sent.topic == Topic.LIDAR:
            port = self.difop_port if sent.data.startswith(DIFOP_MAGIC) else self.msop_port
            self._udp.sendto(sent.data, (LOOPBACK, port))
        elif sent.topic == Topic.BASE:
            self.caster.send(sent.data)
        else:
            self.answer_commands()
            if self.logging:
                self.serial.write(sent.data)

    def play(
        self,
        timeline: Iterable[Sent],
        speed: float = 1.0,
        each: Callable[[Sent], object] | None = None,
    ) -> None:
        """Send each item when it is due, or hand it to `each`."""
        start = time.monotonic()
        for sent in timeline:
            wait_s = start + sent.second / speed - time.monotonic()
            if wait_s > (_BATCH_S if sent.topic == Topic.LIDAR else 0):
                time.sleep(wait_s)
            self.second = sent.second
            (each or self.send)(sent)

    def close(self) -> None:
        self.serial.unplug()
        self.caster.close()
        self._udp.close()
