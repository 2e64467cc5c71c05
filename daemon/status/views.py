"""Solutions as plain data in one local frame, for the status page and the report."""

import math
from typing import Any

import numpy as np

from planefix.daemon.pipeline.jobs import Result
from planefix.drivers.messages import words
from planefix.fusion.aiding.source import SourceStatus
from planefix.fusion.common import gpstime
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import ecef_from_enu
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.common.signals import satellite_name, satellite_of
from planefix.fusion.solution import Solution


def finite(value: float, decimals: int) -> float | None:
    """JSON has no NaN."""
    return round(float(value), decimals) if math.isfinite(value) else None


def describe_source(status: SourceStatus, now_ns: int) -> dict[str, Any]:
    """An aiding source's newest update, with the worst row of each kind of measurement."""
    measurements = {}
    for kind, rows in status.report.innovations.items():
        innovation, variance, test_ratio = rows.worst()
        measurements[kind] = {
            "rows": len(rows.accepted),
            "accepted": int(rows.accepted.sum()),
            "innovation": finite(innovation, 6),
            "sigma": finite(math.sqrt(variance), 6),
            "test_ratio": finite(test_ratio, 3),
        }
    return {
        "use": status.use.value,
        "reason": status.report.unused or "",
        "age_s": round(max(now_ns - status.time_ns, 0) / SECOND, 1) if status.time_ns else None,
        "measurements": measurements,
    }


class Viewer:
    def __init__(self) -> None:
        self._origin: tuple[Array, Array] | None = None
        self._walls_ecef: Array = np.empty((0, 2, 3))

    def local(self, points_ecef: Array) -> Array:
        """East, north and up from the first point ever given."""
        if self._origin is None:
            self._origin = points_ecef, ecef_from_enu(points_ecef)
        return np.asarray((points_ecef - self._origin[0]) @ self._origin[1])

    def note(self, result: Result) -> None:
        if result.walls_ecef is not None:
            self._walls_ecef = result.walls_ecef

    def point(self, solution: Solution) -> dict[str, Any]:
        east, north, up = self.local(solution.position_ecef).round(3).tolist()
        d = solution.diagnostics
        return {
            "time": round(solution.time_ns / gpstime.SECOND, 2),
            "east": east,
            "north": north,
            "up": up,
            "status": solution.status.label,
            "mode": solution.mode.value,
            "bound": finite(solution.error_bound_m, 3),
            "satellites": d.satellites,
            "planes": d.planes,
            "reason": words(d.reason),
        }

    def surroundings(self, solution: Solution) -> dict[str, Any]:
        """The sky and the walls."""
        sky, used = solution.diagnostics.sky, solution.diagnostics.used
        satellites: dict[str, list[float]] = {}
        if sky is not None and used is not None:
            angles = np.degrees([sky["azimuth"], sky["elevation"]]).round().T.tolist()
            for key, place, good in zip(sky["key"].tolist(), angles, used.tolist(), strict=True):
                entry = satellites.setdefault(satellite_name(satellite_of(key)), [*place, 0])
                entry[2] = max(entry[2], int(good))
        self.local(solution.position_ecef)
        walls = (
            self.local(self._walls_ecef)[..., :2] if solution.diagnostics.planes else np.empty(0)
        )
        return {"sky": satellites, "walls": walls.reshape(-1, 4).round(1).tolist()}
