"""The LiDAR's ports, read in batches: waking for each of 750 packets a second would cost more."""

import socket
from ipaddress import IPv4Address

from drivers.capture.events import pack_datagram
from drivers.faults import Problem
from drivers.transport.link import describe
from fusion.faults import Fault, Sensor

MAX_DATAGRAMS_A_POLL = 256
_BUFFER_BYTES, _DATAGRAM_BYTES = 4 << 20, 1500


class UdpReceiver:
    def __init__(self, address: IPv4Address, ports: set[int]) -> None:
        self._address, self._ports = address, sorted(ports)
        self._sockets: dict[int, socket.socket] = {}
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
                    Problem.CANNOT_LISTEN,
                    address=f"{self._address}:{port}",
                    cause=describe(error),
                )

    def poll(self) -> bytes:
        """The waiting datagrams, packed as one event. Past the limit, the kernel drops the rest."""
        parts = []
        for port, receiver in self._sockets.items():
            try:
                for _ in range(MAX_DATAGRAMS_A_POLL):
                    payload, (host, _) = receiver.recvfrom(_DATAGRAM_BYTES)
                    parts.append(pack_datagram(socket.inet_aton(host), port, payload))
            except OSError:
                continue
        return b"".join(parts)

    def close(self) -> None:
        while self._sockets:
            self._sockets.popitem()[1].close()
