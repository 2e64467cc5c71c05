"""UDP datagrams from pcap and pcapng files, and back into pcap."""

import struct
from collections.abc import Iterator
from typing import IO

import dpkt

from drivers.errors import InputError

PCAP_MAGICS = tuple(
    bytes.fromhex(text) for text in "d4c3b2a1 a1b2c3d4 4d3cb2a1 a1b23c4d 0a0d0d0a".split()
)
# Link type: where its EtherType is (if it has one), and where its payload starts.
# dpkt's own frame classes would cost more than all the rest of the LiDAR's decoding.
_LINKS = {1: (12, 14), 113: (14, 16), 276: (0, 20), 0: (None, 4), 101: (None, 0), 228: (None, 0)}
_VLAN = (b"\x81\x00", b"\x88\xa8")
_UDP = 17
_MAX_RECORD_BYTES = 1 << 20


class _Limited:
    """Keeps a damaged length field from reading the rest of the file into memory."""

    def __init__(self, file: IO[bytes]) -> None:
        self._read, self.seek, self.name = file.read, file.seek, "capture"

    def read(self, size: int) -> bytes:
        if not 0 <= size <= _MAX_RECORD_BYTES:
            raise dpkt.UnpackError("a record is longer than 1 MB")
        return self._read(size)


class PcapReader:
    def __init__(self, file: IO[bytes], name: str) -> None:
        try:
            self._reader = dpkt.pcap.UniversalReader(_Limited(file))
        except (ValueError, dpkt.Error, struct.error):
            raise InputError(f"{name}: not a pcap or pcapng file") from None
        if self._reader.datalink() not in _LINKS:
            raise InputError(f"{name}: link type {self._reader.datalink()} is not read")
        self.cut = False

    def __iter__(self) -> Iterator[tuple[float, bytes, bytes]]:
        """Unix time, sender's address and payload of each IPv4 UDP datagram."""
        type_at, start = _LINKS[self._reader.datalink()]
        try:
            for unix_s, frame in self._reader:
                at = start
                if type_at is not None and frame[type_at : type_at + 2] in _VLAN:
                    at += 8 if frame[at + 2 : at + 4] in _VLAN else 4
                if len(frame) >= at + 28 and frame[at] >> 4 == 4 and frame[at + 9] == _UDP:
                    udp = at + 4 * (frame[at] & 15)
                    end = udp + int.from_bytes(frame[udp + 4 : udp + 6])
                    yield float(unix_s), frame[at + 12 : at + 16], frame[udp + 8 : end]
        except (ValueError, dpkt.Error, struct.error):
            self.cut = True


class PcapWriter:
    def __init__(self, file: IO[bytes]) -> None:
        self._writer = dpkt.pcap.Writer(file, snaplen=65535)
        self._headers: dict[tuple[bytes, int, int], bytes] = {}

    def write(self, unix_s: float, sender: bytes, port: int, payload: bytes) -> None:
        key = sender, port, len(payload)
        if key not in self._headers:
            udp = dpkt.udp.UDP(
                sport=port, dport=port, ulen=8 + len(payload), data=bytes(len(payload))
            )
            frame = bytes(
                dpkt.ethernet.Ethernet(
                    data=dpkt.ip.IP(src=sender, dst=b"\xff" * 4, p=_UDP, data=udp)
                )
            )
            self._headers = {key: frame[:40] + b"\0\0"} | dict(list(self._headers.items())[:8])
        self._writer.writepkt_time(self._headers[key] + payload, round(unix_s, 6))
