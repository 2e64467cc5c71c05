"""The daemon's binary pose as an estimate, for the relay."""

import struct
import zlib

from .cdr import Diagnostic, Uncertain
from .matrices import Matrix, diagonal, row_major
from .topics import TRUSTED, Estimate
from .transforms import (
    Quaternion,
    conjugate,
    normalised,
    product,
    scaled,
    to_matrix,
    to_rotation_vector,
)

_FIELDS = struct.Struct("<4sHHq3d3f4f18ff4BI")  # common to all versions
_STATUSES = "none", "coasting", "single", "float", "converged", "fixed"
_GPS_EPOCH_S = 315_964_800  # in Unix time
# Differences of attitudes hold the filter's corrections.
_RATE_COVARIANCE = row_major(diagonal(*[0.02**2] * 3))
_LONGEST_STEP_S = 0.5  # between two attitudes that are differenced


def _covariance(triangle: list[float]) -> Matrix:
    xx, xy, xz, yy, yz, zz = triangle
    return (xx, xy, xz), (xy, yy, yz), (xz, yz, zz)


class PoseDecoder:
    """The pose has no angular rate, so that comes from the last two attitudes."""

    def __init__(self, leap_seconds: int) -> None:
        self._offset_ns = (_GPS_EPOCH_S - leap_seconds) * 1_000_000_000
        self._before: tuple[int, int, Quaternion] | None = None  # time, resets and attitude
        self.diagnostic = Diagnostic(2, "planefix: position", "no pose has come", {})

    def decode(self, data: bytes) -> Estimate | None:
        """None for a datagram that is not a whole pose."""
        sound = zlib.crc32(data[:-4]).to_bytes(4, "little") == data[-4:]
        if not (sound and data.startswith(b"PFXP") and len(data) >= _FIELDS.size + 4):
            return None
        _, version, _, time_ns, *reals, bound_m, code, mode, _, flags, resets = _FIELDS.unpack_from(
            data
        )
        attitude = normalised((*reals[7:10], reals[6])) if flags & 1 else None
        status, values = _STATUSES[code], {"error_bound_m": f"{bound_m:.3f}", "resets": str(resets)}
        if version > 1:
            across_m, up_m = struct.unpack_from("<2f", data, _FIELDS.size)
            values["protection_horizontal_m"] = f"{across_m:.3f}"
            values["protection_vertical_m"] = f"{up_m:.3f}"
        level = 0 if status in TRUSTED else 2 if status == "none" else 1
        self.diagnostic = Diagnostic(
            level, self.diagnostic.name, status, {"status": status} | values
        )
        return Estimate(
            unix_ns=time_ns + self._offset_ns,
            status=status,
            error_bound_m=bound_m,
            position_ecef=reals[:3],
            velocity_ecef=reals[3:6],
            ecef_from_vehicle=None if attitude is None else to_matrix(attitude),
            position_covariance=_covariance(reals[10:16]),
            velocity_covariance=_covariance(reals[16:22]),
            attitude_covariance=_covariance(reals[22:28]),
            has_imu=mode > 0,
            rate_rps=self._rate(time_ns, resets, attitude),
        )

    def _rate(self, time_ns: int, resets: int, attitude: Quaternion | None) -> Uncertain | None:
        before, self._before = self._before, (time_ns, resets, attitude) if attitude else None
        if not (before and attitude and before[1] == resets):
            return None
        if not 0 < (step_s := (time_ns - before[0]) / 1e9) < _LONGEST_STEP_S:
            return None
        turn_rad = to_rotation_vector(product(conjugate(before[2]), attitude))
        return Uncertain(scaled(turn_rad, 1 / step_s), _RATE_COVARIANCE)
