"""Sensors that send UDP."""

import asyncio
import errno
import socket
from collections.abc import Callable
from ipaddress import IPv4Address

from planefix.drivers.common.faults import Problem
from planefix.drivers.containers.capture.events import pack_datagram
from planefix.drivers.transports.address import Address
from planefix.drivers.transports.link import describe
from planefix.fusion.faults import Fault, Sensor

MAX_DATAGRAMS_A_POLL = 256  # so that a flood cannot stall the other sensors
_RETRY_S = 0.5  # between attempts to bind
_BUFFER_BYTES = 16 << 20  # asked of the kernel, so that a pause loses no packet
_DATAGRAM_BYTES = 65_535  # the largest that UDP carries


class UdpReceiver:
    """The LiDAR's ports, read in batches: waking for each of its packets would cost more."""

    def __init__(self, address: IPv4Address, ports: set[int], shared: bool = False) -> None:
        self._address, self._ports, self._shared = address, sorted(ports), shared
        self._sockets: dict[int, socket.socket] = {}
        self._buffer = memoryview(bytearray(_DATAGRAM_BYTES))
        self.problem: Fault | None = None

    def open(self) -> None:
        """Call until there is no `problem`: the address may not exist until the cable is in."""
        self.problem = None
        for port in self._ports:
            if port in self._sockets:
                continue
            receiver = socket.socket(socket.AF_INET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
            try:
                receiver.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
                receiver.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, self._shared)
                receiver.bind((str(self._address), port))
                if self._address.is_multicast:
                    receiver.setsockopt(
                        socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, self._address.packed + bytes(4)
                    )
                self._sockets[port] = receiver
            except OSError as error:
                receiver.close()
                self.problem = Fault.of(
                    Sensor.LIDAR,
                    Problem.LIDAR_PORT_TAKEN
                    if error.errno == errno.EADDRINUSE
                    else Problem.CANNOT_LISTEN,
                    address=f"{self._address}:{port}",
                    cause=describe(error),
                )

    def poll(self) -> bytes:
        """The waiting datagrams, packed as one event. Past the limit, the kernel drops the rest."""
        parts = []
        for port, receiver in self._sockets.items():
            try:
                for _ in range(MAX_DATAGRAMS_A_POLL):
                    size, (host, _) = receiver.recvfrom_into(self._buffer)
                    payload = bytes(self._buffer[:size])
                    parts.append(pack_datagram(socket.inet_aton(host), port, payload))
            except OSError:
                continue
        return b"".join(parts)

    def close(self) -> None:
        while self._sockets:
            self._sockets.popitem()[1].close()


class UdpLines(asyncio.DatagramProtocol):
    """Datagrams that hold whole lines of text, with or without the last one's end."""

    def __init__(
        self, sensor: Sensor, address: Address, deliver: Callable[[bytes], object]
    ) -> None:
        self._sensor, self._address, self._deliver = sensor, address, deliver
        self.problem: Fault | None = None

    def datagram_received(self, data: bytes, _: object) -> None:
        self._deliver(data if data.endswith(b"\n") else data + b"\n")

    async def run(self) -> None:
        loop, local = asyncio.get_running_loop(), (self._address.host, self._address.port)
        while True:
            try:
                transport, _ = await loop.create_datagram_endpoint(lambda: self, local)
                break
            except OSError as error:
                where, cause = str(self._address), describe(error)
                self.problem = Fault.of(
                    self._sensor, Problem.CANNOT_LISTEN, address=where, cause=cause
                )
                await asyncio.sleep(_RETRY_S)
        self.problem = None
        try:
            await loop.create_future()
        finally:
            transport.close()
