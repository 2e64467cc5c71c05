"""The binary pose's layout, and its reader, which needs only the standard library."""

import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from planefix.drivers.common.errors import InputError
from planefix.drivers.containers.files import open_input

MAGIC = b"PFXP"  # starts each record
HEAD = struct.Struct("<4sHH")
BODY = struct.Struct("<q3d3f4f18ff4BI")
PROTECTION = struct.Struct("<2f")  # follows the body from version 2
SIZE = HEAD.size + BODY.size + 4
SIZES = {1: SIZE, 2: SIZE + PROTECTION.size}  # by version
MAX_SIZE = 1024  # bytes; room for later versions to grow
STATUSES = ("none", "coasting", "single", "float", "converged", "fixed")
MODES = ("r", "ri", "rli-a", "rli-ap")
HAS_ATTITUDE = 1  # a bit of the flags


@dataclass(frozen=True, slots=True)
class PoseRecord:
    """One pose as read back. Covariances are the upper triangle in ECEF: xx xy xz yy yz zz."""

    time_ns: int  # GPS time since 1980-01-06
    position_ecef_m: tuple[float, ...]
    velocity_ecef_mps: tuple[float, ...]
    ecef_from_vehicle_wxyz: tuple[float, ...] | None
    position_covariance_m2: tuple[float, ...]
    velocity_covariance_m2ps2: tuple[float, ...]
    attitude_covariance_rad2: tuple[float, ...]
    error_bound_m: float
    status: str
    mode: str
    satellites: int
    resets: int
    protection_horizontal_m: float | None = None  # both are None in version 1
    protection_vertical_m: float | None = None


class PoseReader:
    """Reads poses from bytes cut anywhere, such as datagrams or a TCP stream, skipping damage."""

    def __init__(self) -> None:
        self._rest = b""
        self.damaged = 0

    def feed(self, chunk: bytes) -> list[PoseRecord]:
        data, at, records = self._rest + chunk, 0, []
        while 0 <= (start := data.find(MAGIC, at)) <= len(data) - HEAD.size:
            _, version, size = HEAD.unpack_from(data, start)
            plausible = size == SIZES[version] if version in SIZES else HEAD.size < size <= MAX_SIZE
            if plausible and start + size > len(data):
                break
            frame = data[start : start + size]
            if not plausible or zlib.crc32(frame[:-4]) != int.from_bytes(frame[-4:], "little"):
                self.damaged, at = self.damaged + 1, start + 1
                continue
            if version not in SIZES:
                raise InputError(f"pose format version {version} is newer than this release reads")
            levels = PROTECTION.unpack_from(frame, HEAD.size + BODY.size) if version > 1 else ()
            records.append(_record(BODY.unpack_from(frame, HEAD.size), levels))
            at = start + size
        self._rest = data[start if start >= 0 else max(at, len(data) - 3) :]
        return records


def _record(v: tuple[float, ...], levels: tuple[float, ...]) -> PoseRecord:
    status, mode, satellites, flags, resets = map(int, v[30:])
    return PoseRecord(
        int(v[0]),
        v[1:4],
        v[4:7],
        v[7:11] if flags & HAS_ATTITUDE else None,
        v[11:17],
        v[17:23],
        v[23:29],
        v[29],
        STATUSES[status],
        MODES[mode],
        satellites,
        resets,
        *levels,
    )


def read_poses(path: str | Path) -> Iterator[PoseRecord]:
    """Every valid pose in a file."""
    reader, count, size = PoseReader(), 0, 0
    with open_input(Path(path)) as file:
        while chunk := file.read(1 << 16):
            records = reader.feed(chunk)
            count, size = count + len(records), size + len(chunk)
            yield from records
    if size and not count:
        raise InputError(f"{path}: not a planefix pose file")
