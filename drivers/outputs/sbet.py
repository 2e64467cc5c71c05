"""Applanix's SBET with its SMRMSG, as mapping software reads them. The wander angle is zero."""

import math
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import IO

import numpy as np

from planefix.drivers.outputs.local import attitude_sigmas_deg, roll_and_pitch_deg, to_local
from planefix.fusion.common.frames import ecef_from_enu, gravity_ecef
from planefix.fusion.common.gpstime import SECOND, WEEK
from planefix.fusion.solution import Solution

_RECORD, _ACCURACY = struct.Struct("<17d"), struct.Struct("<10d")
_RIGHT_AND_DOWN = np.array([1.0, -1.0, -1.0])  # from the vehicle's left and up


def companions(path: Path) -> dict[str, Path]:
    """The SMRMSG's name, and that of the text which says what neither file can."""
    in_pospac_style = path.name.startswith("sbet_") and path.suffix == ".out"
    accuracy = f"smrmsg_{path.name[5:]}" if in_pospac_style else f"{path.stem}.smrmsg"
    return {"smrmsg": path.with_name(accuracy), "sbet_text": path.with_name(f"{path.name}.txt")}


class SbetWriter:
    """A solution with no attitude is left out, and counted."""

    def __init__(self, files: Sequence[IO[bytes]], comments: Sequence[tuple[str, str]]) -> None:
        (self._records, self._accuracies, self._text), self._comments = files, comments
        self._week: int | None = None  # from whose start times count, so that they always rise
        self.left_out = 0

    def add(self, solution: Solution) -> None:
        position, attitude, own = (
            solution.position_ecef,
            solution.ecef_from_body,
            solution.kinematics,
        )
        if attitude is None or own is None:
            self.left_out += 1
            return
        self._week = self._week or solution.time_ns // WEEK
        second, axes = (solution.time_ns - self._week * WEEK) / SECOND, ecef_from_enu(position)
        local = to_local(position, solution.velocity_ecef, solution.covariance_ecef, attitude)
        east, north, up = local.velocity_enu
        angles_deg = (
            *roll_and_pitch_deg(position, attitude),
            math.remainder(local.heading_deg or 0, 360),
        )
        motion = np.zeros((2, 3))
        if own.force_mps2 is not None and own.rate_rps is not None:
            motion[:] = own.force_mps2 + gravity_ecef(position) @ attitude, own.rate_rps
        place = math.radians(local.latitude_deg), math.radians(local.longitude_deg), local.height_m
        turned = *np.radians(angles_deg), 0.0, *(motion * _RIGHT_AND_DOWN).ravel()
        self._records.write(_RECORD.pack(second, *place, north, -east, up, *turned))
        spreads = local.covariance_enu, axes.T @ own.velocity_covariance @ axes
        sigmas = np.sqrt([spread.diagonal()[[1, 0, 2]] for spread in spreads]).ravel()
        minutes = (60 * sigma for sigma in attitude_sigmas_deg(solution))
        self._accuracies.write(_ACCURACY.pack(second, *sigmas, *minutes))

    def close(self) -> None:
        lines = [("format", "planefix's SBET notes, version 1"), ("gps week", str(self._week))]
        lines += [("heights", "ellipsoidal"), *self._comments]
        self._text.write("".join(f"{label}: {text}\n" for label, text in lines).encode())
