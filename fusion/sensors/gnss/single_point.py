"""Single-point positioning from one epoch's pseudoranges, to start the filter and to check the
base.
"""

import math
import statistics
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.signals import satellite_of

_OUTLIER_M = 3.0  # a smaller residual is noise, and keeps its weight
_SETTLED_M = 1.0  # after a smaller step, the next would be under a millimetre
_LOWEST_M = 6.3e6  # from the Earth's centre; the equations also have a false root
_HIGHEST_M = 6.45e6  # from the Earth's centre; no vehicle is further out


@dataclass(frozen=True)
class PointFix:
    position_ecef: Array
    redundancy: int  # satellites beyond the unknowns
    rms_m: float
    dilution: float  # the position's sigma, in its worst direction, for a metre of noise


def _fit(rows: Array) -> tuple[Array, int, float, float] | None:
    """One step of reweighted least squares on each satellite's first pseudorange, with a clock for
    each group. Gives the step in metres, then the other fields of `PointFix`.
    """
    rows = rows[np.unique(satellite_of(rows["key"]), return_index=True)[1]]
    groups = np.unique(rows["code_group"])
    design = np.hstack([-rows["sight_ecef"], rows["code_group"][:, None] == groups])
    if len(rows) < design.shape[1]:
        return None
    weight = np.ones(len(rows))
    for _ in range(6):
        step, _, rank, sizes = np.linalg.lstsq(
            design * weight[:, None], rows["code_m"] * weight, 1e-4
        )
        residual_m = np.abs(rows["code_m"] - design @ step)
        scale_m = max(_OUTLIER_M, 2 * statistics.median(residual_m.tolist()))
        weight = 1 / np.sqrt(1 + (residual_m / scale_m) ** 2)
    if rank < design.shape[1]:
        return None
    redundancy = len(rows) - design.shape[1]
    rms_m = math.sqrt(np.sum((residual_m * weight) ** 2) / max(redundancy, 1))
    return step[:3], redundancy, rms_m, 1 / sizes[-1]


def single_point(rows_at: Callable[[Array], Array], start_ecef: Array) -> PointFix | None:
    """Iterate from `start_ecef`; `rows_at` gives the RESIDUAL rows at a trial position."""
    position = start_ecef.copy()
    for _ in range(12):
        fit = _fit(rows_at(position))
        if fit is None:
            return None
        step, redundancy, rms_m, dilution = fit
        position += step
        if np.linalg.norm(step) < _SETTLED_M:
            on_earth = _LOWEST_M < np.linalg.norm(position) < _HIGHEST_M
            return PointFix(position, redundancy, rms_m, dilution) if on_earth else None
    return None
