"""The frames of a pcapng file. dpkt's reader knows only a file's first interface."""

import struct
from collections.abc import Iterator
from typing import IO, NamedTuple

_SECTION = b"\n\r\r\n"
_INTERFACE = 1  # the type of an interface description block
_PACKET = 6  # of an enhanced packet block
_OLD_PACKET = 2  # of the packet block that it replaced
_RESOLUTION = 9  # the code of the option if_tsresol
_OFFSET = 14  # and of if_tsoffset


class _Interface(NamedTuple):
    link: int
    ticks_per_s: int
    offset_s: int


def _interface(body: bytes, order: str) -> _Interface:
    ticks_per_s, offset_s, at = 10**6, 0, 8
    while at + 4 <= len(body):
        code, size = struct.unpack_from(order + "2H", body, at)
        if code == _RESOLUTION:
            ticks_per_s = (2 if body[at + 4] & 128 else 10) ** (body[at + 4] & 127)
        elif code == _OFFSET:
            (offset_s,) = struct.unpack_from(order + "q", body, at + 4)
        at += 4 + size + -size % 4
    return _Interface(struct.unpack_from(order + "H", body)[0], ticks_per_s, offset_s)


def frames(file: IO[bytes], most_bytes: int) -> Iterator[tuple[int, int, bytes]]:
    """Each frame's link type, Unix time in ns and bytes.

    Raises ValueError, IndexError or struct.error where the file is cut or damaged.
    """
    order, interfaces = "<", list[_Interface]()
    while head := file.read(12):
        if head.startswith(_SECTION):
            order, interfaces = "<" if head[8] == 0x4D else ">", []
        kind, size = struct.unpack_from(order + "2I", head)
        if not 12 <= size <= most_bytes or len(rest := file.read(size - 12)) < size - 12:
            raise ValueError("a block is cut, or its length is wrong")
        body = (head[8:] + rest)[:-4]
        if kind == _INTERFACE:
            interfaces.append(_interface(body, order))
        elif kind in (_PACKET, _OLD_PACKET):
            form = order + ("4I" if kind == _PACKET else "H2x3I")
            number, high, low, kept = struct.unpack_from(form, body)
            link, ticks_per_s, offset_s = interfaces[number]
            unix_ns = (high << 32 | low) * 10**9 // ticks_per_s + offset_s * 10**9
            yield link, unix_ns % (10**9 << 32), body[20 : 20 + kept]
