"""Solutions against a reference."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from planefix.analysis.references import read_reference
from planefix.drivers.common.errors import InputError
from planefix.drivers.containers.table import Skipped
from planefix.drivers.outputs.files import output_file
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import ecef_from_enu
from planefix.fusion.common.gpstime import SECOND, WEEK
from planefix.fusion.solution import FIX_LIMIT_M, Solution, Status

RIGHT_M = 0.15  # a right fix is within this: less than a wavelength
TRUTH_HEADER = "gps_tow,x,y,z,zone\n"
_WEEK_S = WEEK / SECOND
_SAME_TIME_S = 0.02  # some receivers stamp a few ms off the second
_SHORTEST_STEP_S = 0.0015  # whole seconds that are read as thousandths are closer than this
_BRIDGED_S = 0.25  # a reference is interpolated over no longer a gap


@dataclass(frozen=True)
class Reference:
    seconds_of_week: Array  # rising, and so past the week's end if the track crosses it
    position_ecef: Array
    zones: list[str] | None = None
    skipped: Skipped | None = None  # rows of its file

    @classmethod
    def read(cls, path: Path, origin_ecef: Array | None = None) -> "Reference":
        """A file that `read_reference` reads."""
        table = read_reference(path, origin_ecef, skipped := Skipped())
        table = table[np.isfinite(table).all(axis=1)]
        if not len(table) or not np.all(
            np.abs(np.linalg.norm(table[:, 1:], axis=1) - 6.37e6) < 1e5
        ):
            raise InputError(f"{path}: x, y and z must be ECEF metres")
        step_s = np.median(np.abs(np.diff(table[:, 0]))) if len(table) > 1 else 1.0
        if 0 < step_s < _SHORTEST_STEP_S and table[:, 0].max() < _WEEK_S / 1000:
            raise InputError(f"{path}: gps_tow seems to have a thousands mark; save it without one")
        seconds, first = np.unique(np.unwrap(table[:, 0], period=_WEEK_S), return_index=True)
        return cls(seconds, table[first, 1:], skipped=skipped)

    def text(self) -> str:
        zones = self.zones or [""] * len(self.position_ecef)
        rows = zip(self.seconds_of_week, self.position_ecef, zones, strict=True)
        lines = [f"{time:.2f},{x:.4f},{y:.4f},{z:.4f},{zone}\n" for time, (x, y, z), zone in rows]
        return TRUTH_HEADER + "".join(lines)

    def write(self, path: Path) -> None:
        with output_file(path) as file:
            file.write(self.text().encode())

    def at(self, time_ns: int) -> Array | None:
        """The position then, if the reference has a row at that time or close on both sides."""
        times = self.seconds_of_week
        time = times[0] + math.remainder(time_ns % WEEK / SECOND - times[0], _WEEK_S)
        after = min(int(times.searchsorted(time)), len(times) - 1)
        before = max(after - 1, 0)
        if times[before] < time < times[after] and times[after] - times[before] <= _BRIDGED_S:
            share = (time - times[before]) / (times[after] - times[before])
            return np.asarray(
                (1 - share) * self.position_ecef[before] + share * self.position_ecef[after]
            )
        nearest = min((before, after), key=lambda i: abs(times[i] - time))
        return self.position_ecef[nearest] if abs(times[nearest] - time) < _SAME_TIME_S else None


@dataclass(frozen=True)
class Score:
    epochs: int
    fixed_pct: float
    converged_pct: float
    right_fix_pct: float  # fixed or converged, and within 0.15 m
    wrong_fixes: int  # fixed or converged, and over 0.3 m out
    within_bound_pct: float
    within_3_sigma_pct: float
    rms_m: float
    max_m: float
    std_enu_m: tuple[float, ...]


def score(solutions: Iterable[Solution], reference: Reference) -> Score | None:
    """None if no solution falls within the reference."""
    rows = [
        (
            *(s.position_ecef - true) @ ecef_from_enu(true),
            s.status,
            s.error_bound_m,
            s.covariance_ecef.trace(),
        )
        for s in solutions
        if (true := reference.at(s.time_ns)) is not None
    ]
    if not rows:
        return None
    errors, (status, bound, variance) = np.array(rows)[:, :3], np.array(rows)[:, 3:].T
    sizes, claimed = np.linalg.norm(errors, axis=1), status >= Status.CONVERGED

    def percent(holds: Array) -> float:
        return 100 * float(holds.mean())

    return Score(
        epochs=len(rows),
        fixed_pct=percent(status == Status.FIXED),
        converged_pct=percent(status == Status.CONVERGED),
        right_fix_pct=percent(claimed & (sizes <= RIGHT_M)),
        wrong_fixes=int(np.sum(claimed & (sizes > FIX_LIMIT_M))),
        within_bound_pct=percent(sizes <= bound),
        within_3_sigma_pct=percent(sizes**2 <= 9 * variance),
        rms_m=math.sqrt(np.mean(sizes**2)),
        max_m=float(sizes.max()),
        std_enu_m=tuple(errors.std(axis=0).tolist()),
    )
