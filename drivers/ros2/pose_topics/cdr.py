"""The published messages in little-endian CDR.

A general serialiser takes ten times as long, which at 50 Hz would be most of the output's cost.
"""

import struct
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from .transforms import Quaternion, Transform, Vector

_ENCAPSULATION = b"\0\1\0\0"  # alignment counts from its end
_FULL_COVARIANCE = 3  # NavSatFix's COVARIANCE_TYPE_KNOWN
_ALL_SYSTEMS = 15  # its bits for GPS, GLONASS, BDS and Galileo


class Uncertain(NamedTuple):
    values: Sequence[float]
    covariance: Sequence[float]  # row by row


class Diagnostic(NamedTuple):
    level: int  # 0 OK, 1 warning, 2 error
    name: str
    message: str
    values: Mapping[str, str]


def _count(data: bytes, count: int) -> bytes:
    return data + bytes(-len(data) % 4) + count.to_bytes(4, "little")


def _text(data: bytes, text: str) -> bytes:
    encoded = text.encode("utf-8", "replace") + b"\0"
    return _count(data, len(encoded)) + encoded


def _header(data: bytes, unix_ns: int, frame: str) -> bytes:
    return _text(data + struct.pack("<iI", *divmod(unix_ns, 1_000_000_000)), frame)


def _reals(data: bytes, values: Sequence[float]) -> bytes:
    return data + bytes(-len(data) % 8) + struct.pack(f"<{len(values)}d", *values)


def _uncertain(data: bytes, parts: Sequence[Uncertain]) -> bytes:
    for values, covariance in parts:
        data = _reals(data, (*values, *covariance))
    return data


def stamped(unix_ns: int, frame: str, *parts: Uncertain) -> bytes:
    """An Imu, or a pose or a twist with covariance and stamp."""
    return _ENCAPSULATION + _uncertain(_header(b"", unix_ns, frame), parts)


def odometry(unix_ns: int, frame: str, child: str, pose: Uncertain, twist: Uncertain) -> bytes:
    return _ENCAPSULATION + _uncertain(_text(_header(b"", unix_ns, frame), child), (pose, twist))


def nav_sat_fix(unix_ns: int, frame: str, status: int, place: Uncertain) -> bytes:
    data = _header(b"", unix_ns, frame) + struct.pack("b", status)
    data += bytes(len(data) % 2) + struct.pack("<H", _ALL_SYSTEMS)
    known = place.values[0] == place.values[0]  # not NaN
    return _ENCAPSULATION + _uncertain(data, [place]) + bytes([_FULL_COVARIANCE * known])


def transforms(unix_ns: int, links: Sequence[tuple[str, str, Transform]]) -> bytes:
    """A TFMessage. Each link is the parent's name, the child's, and the child's pose."""
    data = _count(b"", len(links))
    for parent, child, pose in links:
        data = _reals(_text(_header(data, unix_ns, parent), child), flat(*pose))
    return _ENCAPSULATION + data


def flat(first: Vector, second: Quaternion) -> Sequence[float]:
    return *first, *second


def diagnostics(unix_ns: int, statuses: Sequence[Diagnostic]) -> bytes:
    data = _count(_header(b"", unix_ns, ""), len(statuses))
    for level, name, message, values in statuses:
        data = _text(_text(_text(data + bytes([level]), name), message), "planefix")
        data = _count(data, len(values))
        for key, value in values.items():
            data = _text(_text(data, key), value)
    return _ENCAPSULATION + data
