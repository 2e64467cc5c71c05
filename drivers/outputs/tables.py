"""Text files with one row for each solution: RTKLIB's .pos, and CSV."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from planefix.drivers.messages import words
from planefix.drivers.outputs.coordinates import DATUM, Coordinates
from planefix.drivers.outputs.local import attitude_sigmas_deg, roll_and_pitch_deg, to_local
from planefix.fusion.common import gpstime
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import geodetic
from planefix.fusion.solution import Solution, Status

POS_HEADER = (
    b"% program   : planefix, pos format 1\n"
    b"% (x/y/z-ecef=WGS84,Q=1:fix,2:float,4:dgps,5:single,7:coasting,ns=# of satellites)\n"
    b"%  GPST          x-ecef(m)      y-ecef(m)      z-ecef(m)   Q  ns   sdx(m)   sdy(m)   sdz(m)"
    b"  sdxy(m)  sdyz(m)  sdzx(m) age(s)  ratio\n"
)
POS_LLH_HEADER = (
    b"% program   : planefix, pos format 1\n"
    b"% (lat/lon/height=WGS84/ellipsoidal,Q=1:fix,2:float,4:dgps,5:single,7:coasting,ns=# of satellites)\n"
    b"%  GPST          latitude(deg) longitude(deg)  height(m)   Q  ns   sdn(m)   sde(m)   sdu(m)"
    b"  sdne(m)  sdeu(m)  sdun(m) age(s)  ratio\n"
)
# Columns are only ever added at the end, so the header row serves as the version.
# After each name: its decimals, `d` for a count, or `s` for text.
CSV_COLUMNS = dict(
    column.split(":")
    for column in """gps_week:d gps_tow:3 x:4 y:4 z:4 latitude_deg:9 longitude_deg:9 height_m:4
    east_mps:4 north_mps:4 up_mps:4 heading_deg:3 sigma_east_m:4 sigma_north_m:4 sigma_up_m:4
    error_bound_m:4 status:s mode:s satellites:d carriers:d integers:d ratio:1 success_rate:4 slips:d
    planes:d particle_spread_m:4 base_age_s:2 resets:d reason:s witness_gap_m:4 witness_sigmas:1
    roll_deg:3 pitch_deg:3 protection_horizontal_m:4 protection_vertical_m:4""".split()
)
_Q = {Status.FIXED: 1, Status.CONVERGED: 1, Status.FLOAT: 2, Status.SINGLE: 5, Status.COASTING: 7}


class BasePoint(NamedTuple):
    """Where the base's antenna was taken to be at the start."""

    antenna_ecef: tuple[float, float, float]
    height_m: float | None  # above its marker, if that is known
    origin: str


def pos_comments(
    base: BasePoint | None, rover_height_m: float, point: str | None = None
) -> list[tuple[str, str]]:
    """Which points the positions refer to, and their datum. `ref pos` is RTKLIB's label."""
    rover = f"{rover_height_m:.4f} m below " * bool(rover_height_m) + (point or "the antenna")
    if base is None:
        return [("rover", rover)] * bool(rover_height_m or point) + [("datum", DATUM)]
    above = f", {base.height_m:.4f} m above its marker" if base.height_m else ""
    return [
        ("ref pos", " ".join(f"{value:.4f}" for value in base.antenna_ecef)),
        ("base", f"the antenna{above}, from {base.origin}"),
        ("rover", rover),
        ("datum", DATUM),
    ]


def pos_header(comments: Sequence[tuple[str, str]], llh: bool) -> bytes:
    first, rest = (POS_LLH_HEADER if llh else POS_HEADER).split(b"\n", 1)
    lines = [first]
    for label, text in comments:
        if llh and label == "ref pos":
            latitude, longitude, height_m = geodetic(np.array(text.split(), float))
            text = f"{math.degrees(latitude):.9f} {math.degrees(longitude):.9f} {height_m:.4f}"
        lines.append(f"% {label:10}: {text}".encode())
    return b"\n".join([*lines, rest])


def _week_and_seconds(solution: Solution, decimals: int = 3) -> tuple[int, float]:
    unit_ns = 10 ** (9 - decimals)
    return gpstime.to_week((solution.time_ns + unit_ns // 2) // unit_ns * unit_ns)


def _pos_row(solution: Solution, place: bytes, covariance: Array) -> bytes:
    d = solution.diagnostics
    quality = 4 if solution.status == Status.FLOAT and not d.has_phase else _Q[solution.status]
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = covariance.tolist()
    roots = [math.copysign(math.sqrt(abs(value)), value) for value in (xx, yy, zz, xy, yz, xz)]
    age_s, when = d.base_age_s if d.base_age_s < 1000 else 0.0, _week_and_seconds(solution)
    rest = b"%3d %3d" % (quality, d.satellites) + b" %8.4f" * 6 % tuple(roots)
    return b"%4d %10.3f" % when + b" %s %s %6.2f %6.1f\n" % (place, rest, age_s, d.ratio)


def pos_row(solution: Solution) -> bytes:
    place = b"%14.4f %14.4f %14.4f" % tuple(solution.position_ecef.tolist())
    return _pos_row(solution, place, solution.covariance_ecef)


def pos_llh_row(solution: Solution) -> bytes:
    local = to_local(solution.position_ecef, solution.velocity_ecef, solution.covariance_ecef, None)
    place = b"%14.9f %14.9f %10.4f" % (local.latitude_deg, local.longitude_deg, local.height_m)
    return _pos_row(solution, place, local.covariance_enu[[1, 0, 2]][:, [1, 0, 2]])


def _csv_values(solution: Solution) -> tuple[Any, ...]:
    s, d = solution, solution.diagnostics
    local = to_local(s.position_ecef, s.velocity_ecef, s.covariance_ecef, s.ecef_from_body)
    return (
        *s.position_ecef.tolist(),
        *(local.latitude_deg, local.longitude_deg, local.height_m, *local.velocity_enu),
        math.nan if local.heading_deg is None else local.heading_deg,
        *(local.covariance_enu.diagonal() ** 0.5).tolist(),
        *(s.error_bound_m, s.status.label, s.mode.value, d.satellites, d.carriers, d.integers),
        *(d.ratio, d.success_rate, d.slips, d.planes, d.particle_spread_m, d.base_age_s),
        *(s.resets, words(d.reason), d.separation_m, d.separation_sigmas),
        *roll_and_pitch_deg(s.position_ecef, s.ecef_from_body),
        *(s.protection.horizontal_m, s.protection.vertical_m),
    )


class Columns:
    """The CSV's columns, with those that the track's options add."""

    def __init__(
        self, coordinates: Coordinates, with_sigmas: bool = False, time_decimals: int = 3
    ) -> None:
        self._coordinates, self.with_sigmas, self._time_decimals = (
            coordinates,
            with_sigmas,
            time_decimals,
        )
        added = ["easting_m", "northing_m"] * bool(coordinates.grid)
        added += ["sea_level_height_m"] * bool(coordinates.geoid)
        added += ["sigma_roll_deg", "sigma_pitch_deg", "sigma_heading_deg"] * with_sigmas
        self._forms = CSV_COLUMNS | dict.fromkeys(added, "4") | {"gps_tow": str(time_decimals)}
        self.header = (",".join(self._forms) + "\n").encode()
        self.types = [
            (name, {"d": "i8", "s": "O"}.get(form, "f8")) for name, form in self._forms.items()
        ]

    def values(self, solution: Solution) -> tuple[Any, ...]:
        coordinates, position = self._coordinates, solution.position_ecef
        return (
            *_week_and_seconds(solution, self._time_decimals),
            *_csv_values(solution),
            *(coordinates.grid.metres(*geodetic(position)[:2]) if coordinates.grid else ()),
            *([coordinates.height_m(position)] if coordinates.geoid else ()),
            *(attitude_sigmas_deg(solution) if self.with_sigmas else ()),
        )

    def row(self, solution: Solution) -> bytes:
        cells = (
            str(value) if form in "ds" else "" if math.isnan(value) else f"{value:.{form}f}"
            for value, form in zip(self.values(solution), self._forms.values(), strict=True)
        )
        return (",".join(cells) + "\n").encode()


PLAIN = Columns(Coordinates())
