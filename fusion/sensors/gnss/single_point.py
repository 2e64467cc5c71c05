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
_SETTLED_M = 10.0  # after a smaller step, the next would be under a centimetre
_REWEIGHTED_M = 0.05  # a smaller change of the residuals ends the reweighting
_LOWEST_M = 6.3e6  # from the Earth's centre; the equations also have a false root
_HIGHEST_M = 6.45e6  # from the Earth's centre; no vehicle is further out


@dataclass(frozen=True)
class PointFix:
    position_ecef: Array
    satellites: int
    redundancy: int  # satellites beyond the unknowns
    rms_m: float
    dilution: float  # the position's sigma, in its worst direction, for a metre of noise


def first_of_each_satellite(rows: Array) -> Array:
    """The indices of those RESIDUAL rows."""
    return np.unique(satellite_of(rows["key"]), return_index=True)[1]


def _fit(rows: Array) -> tuple[Array, int, int, float, float] | None:
    """One step of reweighted least squares on each satellite's first pseudorange, with a clock for
    each group. Gives the step in metres, then the other fields of `PointFix`.
    """
    first = first_of_each_satellite(rows)
    code_m, groups = rows["code_m"][first], rows["code_group"][first]
    clocks = groups[:, None] == sorted(set(groups.tolist()))
    design = np.concatenate([-rows["sight_ecef"][first], clocks], axis=1)
    if (redundancy := len(first) - design.shape[1]) < 0:
        return None
    weight, before_m = np.ones(len(first)), np.inf
    for _ in range(6):
        step, _, rank, sizes = np.linalg.lstsq(design * weight[:, None], code_m * weight, 1e-4)
        residual_m = np.abs(code_m - design.dot(step))
        scale_m = max(_OUTLIER_M, 2 * statistics.median(residual_m.tolist()))
        weight = scale_m / np.hypot(scale_m, residual_m)
        if np.abs(residual_m - before_m).max() < _REWEIGHTED_M:
            break
        before_m = residual_m
    if rank < design.shape[1]:
        return None
    rms_m = math.hypot(*(residual_m * weight).tolist()) / math.sqrt(max(redundancy, 1))
    return step[:3], len(first), redundancy, rms_m, 1 / sizes[-1]


def single_point(rows_at: Callable[[Array], Array], start_ecef: Array) -> PointFix | None:
    """Iterate from `start_ecef`; `rows_at` gives the RESIDUAL rows at a trial position."""
    position = start_ecef.copy()
    for _ in range(12):
        fit = _fit(rows_at(position))
        if fit is None:
            return None
        step = fit[0]
        position += step
        if math.hypot(*step.tolist()) < _SETTLED_M:
            on_earth = _LOWEST_M < math.hypot(*position.tolist()) < _HIGHEST_M
            return PointFix(position, *fit[1:]) if on_earth else None
    return None
