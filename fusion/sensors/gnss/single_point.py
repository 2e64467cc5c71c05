"""A position from one epoch's codes, to start the filter and to check it."""

import math
import statistics
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.signals import satellite_of

_OUTLIER_M = 3.0  # a smaller misfit is noise, and keeps its weight
_SETTLED_M = 1.0  # after a smaller step, the next would be under a millimetre
_LOWEST_M, _HIGHEST_M = 6.3e6, 6.45e6  # from the Earth's centre; the equations have a false root


@dataclass(frozen=True)
class PointFix:
    position_ecef: Array
    spare: int  # satellites beyond the unknowns
    rms_m: float
    dilution: float  # the position's sigma, in its worst direction, for a metre of noise


def _fit(rows: Array) -> tuple[Array, int, float, float] | None:
    """Reweighted least squares on each satellite's first code, with a clock for each group."""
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
        misfit = np.abs(rows["code_m"] - design @ step)
        scale_m = max(_OUTLIER_M, 2 * statistics.median(misfit.tolist()))
        weight = 1 / np.sqrt(1 + (misfit / scale_m) ** 2)
    if rank < design.shape[1]:
        return None
    spare = len(rows) - design.shape[1]
    rms_m = math.sqrt(np.sum((misfit * weight) ** 2) / max(spare, 1))
    return step[:3], spare, rms_m, 1 / sizes[-1]


def single_point(rows_at: Callable[[Array], Array], start_ecef: Array) -> PointFix | None:
    """Iterate from `start_ecef`; `rows_at` gives the RESIDUAL rows at a trial position."""
    position = start_ecef.copy()
    for _ in range(12):
        fit = _fit(rows_at(position))
        if fit is None:
            return None
        step, spare, rms_m, dilution = fit
        position += step
        if np.linalg.norm(step) < _SETTLED_M:
            on_earth = _LOWEST_M < np.linalg.norm(position) < _HIGHEST_M
            return PointFix(position, spare, rms_m, dilution) if on_earth else None
    return None
