"""Text files with one row for each solution: RTKLIB's .pos, and CSV."""

import math

from drivers.messages import words
from drivers.output.local import to_local
from fusion import gpstime
from fusion.solution import Solution, Status

POS_HEADER = (
    b"% program   : planefix, pos format 1\n"
    b"% (x/y/z-ecef=WGS84,Q=1:fix,2:float,4:dgps,5:single,7:coasting,ns=# of satellites)\n"
    b"%  GPST          x-ecef(m)      y-ecef(m)      z-ecef(m)   Q  ns   sdx(m)   sdy(m)   sdz(m)"
    b"  sdxy(m)  sdyz(m)  sdzx(m) age(s)  ratio\n"
)
# Columns are only ever added at the end, so the header row serves as the version.
CSV_HEADER = (
    b"gps_week,gps_tow,x,y,z,latitude_deg,longitude_deg,height_m,east_mps,north_mps,up_mps,"
    b"heading_deg,sigma_east_m,sigma_north_m,sigma_up_m,error_bound_m,status,mode,satellites,"
    b"carriers,integers,ratio,success_rate,slips,planes,particle_spread_m,base_age_s,resets,reason,"
    b"witness_gap_m,witness_sigmas\n"
)
_Q = {Status.FIXED: 1, Status.CONVERGED: 1, Status.FLOAT: 2, Status.SINGLE: 5, Status.COASTING: 7}


def _week_and_seconds(solution: Solution) -> tuple[int, float]:
    return gpstime.to_week((solution.time_ns + 500_000) // 1_000_000 * 1_000_000)


def pos_row(solution: Solution) -> bytes:
    d = solution.diagnostics
    quality = 4 if solution.status == Status.FLOAT and not d.has_phase else _Q[solution.status]
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = solution.covariance_ecef.tolist()
    roots = [math.copysign(math.sqrt(abs(value)), value) for value in (xx, yy, zz, xy, yz, xz)]
    return (
        b"%4d %10.3f %14.4f %14.4f %14.4f %3d %3d %8.4f %8.4f %8.4f %8.4f %8.4f %8.4f %6.2f %6.1f\n"
        % (
            *_week_and_seconds(solution),
            *solution.position_ecef.tolist(),
            quality,
            d.satellites,
            *roots,
            d.base_age_s if d.base_age_s < 1000 else 0.0,
            d.ratio,
        )
    )


def csv_row(solution: Solution) -> bytes:
    s, d = solution, solution.diagnostics
    local = to_local(s.position_ecef, s.velocity_ecef, s.covariance_ecef, s.ecef_from_body)

    def number(value: float | None, decimals: int = 4) -> str:
        return "" if value is None or math.isnan(value) else f"{value:.{decimals}f}"

    week, seconds = _week_and_seconds(s)
    cells = [week, number(seconds, 3), *map(number, s.position_ecef)]
    cells += [number(local.latitude_deg, 9), number(local.longitude_deg, 9), number(local.height_m)]
    cells += [*map(number, local.velocity_enu), number(local.heading_deg, 3)]
    cells += [*map(number, local.covariance_enu.diagonal() ** 0.5), number(s.error_bound_m)]
    cells += [
        s.status.label,
        s.mode.value,
        d.satellites,
        d.carriers,
        d.integers,
        number(d.ratio, 1),
    ]
    cells += [number(d.success_rate), d.slips, d.planes, number(d.particle_spread_m)]
    cells += [number(d.base_age_s, 2), s.resets, words(d.reason)]
    cells += [number(d.witness_gap_m), number(d.witness_sigmas, 1)]
    return (",".join(map(str, cells)) + "\n").encode()
