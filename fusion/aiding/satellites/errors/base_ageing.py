"""Bridges a lost base: states for what has changed since its last epoch.

The base's last residual of each signal stays in use. Each satellite then has two more states, which
start at zero and are dropped when a new epoch of the base comes. One is the change of its ionosphere,
which two bands measure. The other is the change of its clock, orbit and troposphere.
"""

import numpy as np

from planefix.fusion.aiding.satellites.errors.baseline import obliquity2
from planefix.fusion.aiding.satellites.errors.noise import LEAST_SINE
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.signals import satellite_of, system_of
from planefix.fusion.filter.kalman import Kalman

BRIDGED_S = 3.5  # a younger observation of the base only has a larger variance
_IONOSPHERE_MPS = 0.0015  # sigma of the rate of the ionosphere's delay on L1, at the zenith
_MAPPING_MPS = 6e-6  # 5 cm of unmodelled zenith delay, times the rate of an elevation
# The variance of a satellite's clock and orbit error after t seconds is a min(t, 60) + b t + c t^2.
# Each row has a, b and c in m2 for one system, fitted to the ionosphere-free phases of real bases.
_CLOCK_GROWTH = 1e-7 * np.array(
    [[80, 60, 0.1], [8, 2, 0.05], [8, 15, 0.05], [8, 2, 0.02], [200, 200, 5.0]]
)
_CLOCK_FLICKER_S = 60.0  # the 60 of that formula


def _variances_m2(rows: Array, age_s: Array) -> Array:
    """Of each row's ionosphere and of its other errors at these ages, (m, 2)."""
    growth = _CLOCK_GROWTH[system_of(satellite_of(rows["key"]))]
    powers = np.column_stack([np.minimum(age_s, _CLOCK_FLICKER_S), age_s, age_s**2])
    elevation = np.maximum(rows["elevation"], LEAST_SINE)
    mapping_m = _MAPPING_MPS * age_s * np.cos(elevation) / np.sin(elevation) ** 2
    slant = np.array([obliquity2(angle) for angle in elevation.tolist()])
    ionosphere_m2 = (_IONOSPHERE_MPS * age_s) ** 2 * slant
    return np.column_stack([ionosphere_m2, (growth * powers).sum(axis=1) + mapping_m**2])


class BaseAgeing:
    """`table` holds one filter's SATELLITE_STATE rows."""

    def __init__(self, kalman: Kalman, table: Array) -> None:
        self._kalman, self._table = kalman, table
        self.active = False

    def predict(self, rows: Array, drift_m2: float) -> list[int]:
        """The time update. Gives the keys of the rows whose error has just gone back to zero.

        `drift_m2` is this step's random walk of a phase's multipath, at unit weight. A live base
        shows that drift in a held phase, but these states absorb it.
        """
        if not (self.active or max(rows["age_s"].tolist()) > BRIDGED_S):
            return []
        aged, keys = rows["age_s"] > BRIDGED_S, rows["key"]
        table, satellites = self._table, satellite_of(keys)
        base_ns = table["base_ns"][satellites]
        renewed = (base_ns != 0) & (base_ns != rows["time_ns"])
        self.forget(np.unique(satellites[renewed]) if aged.any() else None)
        own, first = np.unique(satellites[aged], return_index=True)
        if len(own):
            rows, new = rows[aged][first], own[table["base_ns"][own] == 0]
            table["aged"][new] = np.reshape(self._kalman.add(2 * len(new)), (-1, 2))
            growth = _variances_m2(rows, rows["age_s"]) - _variances_m2(rows, table["age_s"][own])
            growth[:, 1] += drift_m2 * rows["cofactor"]
            self._kalman.inflate(table["aged"][own].ravel(), np.diag(growth.clip(0).ravel()))
            table["base_ns"][own], table["age_s"][own] = rows["time_ns"], rows["age_s"]
        self.active = bool(len(own))
        return list(keys[renewed].tolist())

    def forget(self, satellites: Array | None = None) -> None:
        """Drop these satellites' states, or all."""
        chosen = slice(None) if satellites is None else satellites
        slots = self._table["aged"][chosen]
        self._kalman.drop(slots[slots > 0].tolist())
        self._table[["aged", "base_ns", "age_s"]][chosen] = 0
