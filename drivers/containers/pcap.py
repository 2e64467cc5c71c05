"""UDP datagrams from pcap and pcapng files, and back into pcap."""

import struct
from collections.abc import Iterator
from io import BufferedIOBase
from typing import IO, NamedTuple, cast

import numpy as np

from planefix.drivers.common.errors import InputError
from planefix.drivers.common.payloads import Payloads
from planefix.drivers.containers import pcapng
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import kernel, shared

PCAP_MAGICS = tuple(
    bytes.fromhex(text) for text in "d4c3b2a1 a1b2c3d4 4d3cb2a1 a1b23c4d 0a0d0d0a".split()
)
# Link type: where its EtherType is (if it has one), and where its payload starts.
# dpkt's own frame classes would cost more than all the rest of the LiDAR's decoding.
_LINKS = {1: (12, 14), 113: (14, 16), 276: (0, 20), 0: (-1, 4), 101: (-1, 0), 228: (-1, 0)}
_RAW_IP = 101  # the link type of packets with no frame
_VLAN_TAGS = b"\x81\x00", b"\x88\xa8"
_FILE_HEADER_BYTES = 24  # of a pcap
_UDP = 17  # the IP protocol number
_FRAGMENT = 0x3FFF  # the bits of an IPv4 header that only a fragment has set
_MORE = 0x2000  # its flag for more fragments
_OFFSET = 0x1FFF  # its offset, in units of 8 bytes
_MOST_UNFINISHED = 16  # so few that none is still waiting when its identity comes round again
_MAX_RECORD_BYTES = 1 << 20  # a longer record has a damaged length
_READ_BYTES = 1_000_000  # about a second of a 16-beam LiDAR
_RECORD = struct.Struct("<4I")  # seconds, their fraction, bytes kept and bytes sent


class Datagrams(NamedTuple):
    unix_s: Array
    senders: Array  # IPv4 addresses as numbers
    payloads: Payloads


@shared
def _number(data: Array, at: int, size: int, big: bool) -> int:
    value = 0
    for k in range(size):
        value = value << 8 | data[at + (k if big else size - 1 - k)]
    return value


@kernel
def _walk(data: Array, big: bool, link: tuple[int, int]) -> tuple[Array, int]:
    """For each IPv4 UDP record: seconds, fraction, sender, its payload's start and end, and
    for a fragment its identity, flags and offset; its payload then includes any UDP header.

    Also where the whole records end; negative at a length that cannot be true.
    """
    found, count, at, wire = np.empty((len(data) // 37 + 1, 6), np.int64), 0, 0, True
    while at + 16 <= len(data):
        size = _number(data, at + 8, 4, big)
        end, ip = at + 16 + size, at + 16 + link[1]
        if end > len(data) or size > _MAX_RECORD_BYTES:
            return found[:count], -1 if size > _MAX_RECORD_BYTES else at
        kind_at = at + 16 + link[0]
        while (
            link[0] >= 0 and ip + 4 <= end and _number(data, kind_at, 2, wire) in (0x8100, 0x88A8)
        ):
            kind_at, ip = ip + 2, ip + 4  # a VLAN tag
        is_udp = ip + 20 < end and data[ip] >> 4 == 4 and data[ip + 9] == _UDP
        piece = _number(data, ip + 4, 4, wire) if is_udp else 0
        if is_udp and (piece & _FRAGMENT or ip + 28 <= end):
            udp = min(ip + 4 * (data[ip] & 15), end - 8)
            found[count, 0], found[count, 1] = (
                _number(data, at, 4, big),
                _number(data, at + 4, 4, big),
            )
            found[count, 2], found[count, 3] = _number(data, ip + 12, 4, wire), udp + 8
            found[count, 4] = min(udp + _number(data, udp + 4, 2, wire), end)
            found[count, 5] = piece if piece & _FRAGMENT else 0
            if piece & _FRAGMENT:
                found[count, 3] = ip + 4 * (data[ip] & 15)
                found[count, 4] = min(ip + _number(data, ip + 2, 2, wire), end)
            count += 1
        at = end
    return found[:count], at


def warm_up() -> None:
    _walk(np.zeros(0, np.uint8), False, _LINKS[_RAW_IP])


class _Pieces:
    """The fragments of one datagram, which may come in any order, or twice."""

    def __init__(self) -> None:
        self._parts: dict[int, bytes] = {}
        self._size = 0

    def add(self, piece: int, data: bytes) -> bytes | None:
        self._parts[start := 8 * (piece & _OFFSET)] = data
        self._size = self._size if piece & _MORE else start + len(data)
        if not self._size or sum(map(len, self._parts.values())) != self._size:
            return None
        return b"".join(self._parts[at] for at in sorted(self._parts))[8:]


class PcapReader:
    def __init__(self, file: IO[bytes], name: str) -> None:
        self._file, head = file, file.read(_FILE_HEADER_BYTES)
        self._magic, self._link = head[:4], _RAW_IP
        if self._magic not in PCAP_MAGICS or len(head) < _FILE_HEADER_BYTES:
            raise InputError(f"{name}: not a pcap or pcapng file")
        if self._magic in PCAP_MAGICS[:4]:
            self._link = int.from_bytes(head[20:], "big" if head[0] == 0xA1 else "little") & 0xFFFF
        else:
            file.seek(0)
        if self._link not in _LINKS:
            raise InputError(f"{name}: link type {self._link} is not read")
        self._name = name
        self.cut, self.lost_fragments = False, 0
        self._pieces: dict[tuple[int, int], _Pieces] = {}

    def __iter__(self) -> Iterator[tuple[float, bytes, bytes]]:
        """Unix time, sender's address and payload of each IPv4 UDP datagram."""
        for unix_s, senders, payloads in self.batches():
            addresses = (sender.to_bytes(4) for sender in senders.tolist())
            yield from zip(unix_s.tolist(), addresses, payloads, strict=True)

    def batches(self) -> Iterator[Datagrams]:
        """The same, many at a time."""
        classic, rest = self._magic in PCAP_MAGICS[:4], np.zeros(0, np.uint8)
        big = classic and self._magic[0] == 0xA1
        unit_s = 1e-6 if self._magic in PCAP_MAGICS[:2] else 1e-9
        converted, end = None if classic else self._as_classic(), 0
        while end >= 0 and len(data := self._extended(rest, converted)) > len(rest):
            found, end = _walk(data, big, _LINKS[self._link])
            payloads, rest = Payloads(data, found[:, 3:5].copy()), data[end:]
            if found[:, 5].any():
                found, payloads = self._reassembled(found, list(payloads))
            if len(found):
                yield Datagrams(found[:, 0] + found[:, 1] * unit_s, found[:, 2], payloads)
        self.cut = self.cut or bool(len(rest))
        self.lost_fragments += len(self._pieces)

    def _extended(self, rest: Array, converted: Iterator[bytes] | None) -> Array:
        """`rest` and the next records, which come from the file unless they are `converted`."""
        if converted:
            return np.concatenate([rest, np.frombuffer(next(converted, b""), np.uint8)])
        data = np.empty(len(rest) + _READ_BYTES, np.uint8)
        data[: len(rest)] = rest
        return data[: len(rest) + cast(BufferedIOBase, self._file).readinto(data[len(rest) :].data)]

    def _reassembled(self, found: Array, payloads: list[bytes]) -> tuple[Array, Payloads]:
        """A datagram takes the place of the fragment that completes it."""
        rows, whole = [], []
        for row, (sender, piece) in enumerate(found[:, [2, 5]].tolist()):
            payload: bytes | None = payloads[row]
            if piece:
                pieces = self._pieces.setdefault(name := (sender, piece >> 16), _Pieces())
                if (payload := pieces.add(piece, payloads[row])) is not None:
                    del self._pieces[name]
                elif len(self._pieces) > _MOST_UNFINISHED:
                    del self._pieces[next(iter(self._pieces))]
                    self.lost_fragments += 1
            if payload is not None:
                rows.append(row)
                whole.append(payload)
        return found[rows], Payloads.of(whole)

    def _as_classic(self) -> Iterator[bytes]:
        """A pcapng file's IP packets, as the records of a pcap."""
        records, unread, has_packets = bytearray(), set(), False
        try:
            for link, unix_ns, frame in pcapng.frames(self._file, _MAX_RECORD_BYTES):
                if link not in _LINKS:
                    unread.add(link)
                    continue
                has_packets, (kind_at, start) = True, _LINKS[link]
                while kind_at >= 0 and frame[kind_at : kind_at + 2] in _VLAN_TAGS:
                    kind_at, start = start + 2, start + 4
                packet = frame[start:]
                records += _RECORD.pack(*divmod(unix_ns, 10**9), len(packet), 0) + packet
                if len(records) >= _READ_BYTES:
                    yield bytes(records)
                    records.clear()
        except (ValueError, IndexError, struct.error):
            self.cut = True
        if unread and not has_packets:
            raise InputError(f"{self._name}: link type {min(unread)} is not read")
        yield bytes(records)


class PcapWriter:
    def __init__(self, file: IO[bytes]) -> None:
        import dpkt  # only here, since it is slow to load

        self._dpkt, self._writer = dpkt, dpkt.pcap.Writer(file, snaplen=65535)
        self._headers: dict[tuple[bytes, int, int], bytes] = {}

    def write(self, unix_s: float, sender: bytes, port: int, payload: bytes) -> None:
        key, dpkt = (sender, port, len(payload)), self._dpkt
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
