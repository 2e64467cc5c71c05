"""Simulated sensors on real transports: a pseudo-terminal, a caster and UDP, all on loopback."""

import base64
import contextlib
import os
import pty
import re
import socket
import threading
import time
import tty
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from planefix.drivers.containers.capture.events import Topic
from planefix.drivers.lidars.rs16 import DIFOP_MAGIC
from planefix.drivers.receivers.ublox.frames import ubx_frame
from planefix.drivers.wheels.can import frames_in
from planefix.simulator.accessories import DBC
from planefix.simulator.drive import Sent

LOOPBACK = "127.0.0.1"
USER, PASSWORD, MOUNT = "demo", "s@fe:t#o-print", "SIM"
_BATCH_S = 0.004  # LiDAR packets that are due within this are sent together
_ACCEPTED = 0x0501  # UBX-ACK-ACK
# The setting that asks a u-blox for ranges on its serial line.
_RAWX_ON = ubx_frame(0x0601, b"\x02\x15\x01")  # CFG-MSG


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
    def __init__(self, folder: Path, greeting: bytes, low_cost: bool = False) -> None:
        self.serial, self.caster, self.greeting = (
            SerialPort(folder / "rover-port"),
            Caster(),
            greeting,
        )
        self._udp = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self.msop_port, self.difop_port = free_port(socket.SOCK_DGRAM), free_port(socket.SOCK_DGRAM)
        self.can, self._folder = SerialPort(folder / "can-port") if low_cost else None, folder
        self.imu_port = free_port(socket.SOCK_DGRAM)
        self.logging = False  # like a real receiver, it is silent until it is asked
        self.second = 0.0

    def sections(self) -> dict[str, Any]:
        """The config that reaches these sensors."""
        accessories: dict[str, Any] = {}
        if self.can:
            (dbc := self._folder.absolute() / "car.dbc").write_text(DBC)
            wheels = {
                "interface": "slcan",
                "channel": str(self.can.path.absolute()),
                "dbc_file": str(dbc),
            }
            accessories = {
                "wheels": wheels,
                "imu": {"source": f"udp://{LOOPBACK}:{self.imu_port}", "grade": "tactical"},
            }
        return accessories | {
            "rover": {"port": str(self.serial.path.absolute())},
            "base": {
                "url": f"ntrip://{USER}@{LOOPBACK}:{self.caster.port}/{MOUNT}",
                "password": PASSWORD,
            },
            "lidar": {"msop_port": self.msop_port, "difop_port": self.difop_port},
            "status": {"port": free_port()},
        }

    def answer_commands(self) -> None:
        """As a u-blox on the low-cost vehicle, else as a NovAtel."""
        asked, received = _RAWX_ON if self.can else b"LOG RANGECMPB", self.serial.read()
        if self.can:
            kinds = re.findall(rb"\xb5\x62(\x06.)", received, re.DOTALL)
            self.serial.write(b"".join(ubx_frame(_ACCEPTED, kind) for kind in kinds))
        else:
            self.serial.write(b"\r\n<OK\r\n[COM1]" * received.count(b"LOG "))
        if asked in received:
            self.logging = True
            self.serial.write(self.greeting)

    def send(self, sent: Sent) -> None:
        if sent.topic == Topic.LIDAR:
            port = self.difop_port if sent.data.startswith(DIFOP_MAGIC) else self.msop_port
            self._udp.sendto(sent.data, (LOOPBACK, port))
        elif sent.topic == Topic.BASE:
            self.caster.send(sent.data)
        elif sent.topic == Topic.IMU:
            self._udp.sendto(sent.data, (LOOPBACK, self.imu_port))
        elif sent.topic == Topic.WHEELS and self.can:
            if b"L\r" in self.can.received or b"L\r" in self.can.read():  # opened to listen only
                for identifier, data in frames_in(sent.data):
                    self.can.write(b"t%03X%d%s\r" % (identifier, len(data), data.hex().encode()))
        else:
            self.answer_commands()
            if self.logging:
                self.serial.write(sent.data)
            elif self.can:  # as it comes from the factory
                self.serial.write(b"$GNTXT,01,01,02,ANTSTATUS=OK*25\r\n")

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
        for port in filter(None, (self.serial, self.can)):
            port.unplug()
        self.caster.close()
        self._udp.close()
