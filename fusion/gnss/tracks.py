"""The filter states that belong to signals and satellites, from first sight to loss.

A signal has a single-difference ambiguity in metres and a slowly varying code error. A satellite
has one more state: its ionosphere across the baseline or, without a base, its range error.
"""

import math

import numpy as np

from fusion.arrays import Array
from fusion.gnss.signals import BAND_COUNT, KEY_COUNT, L1_WAVELENGTH_M, SATELLITE_COUNT
from fusion.gpstime import SECOND
from fusion.jit import kernel, vector_kernel
from fusion.kalman import Kalman, clear_state

# Slot 0 is a core state, so it stands for "none".
TRACK = np.dtype(
    [
        ("ambiguity", "i8"),
        ("multipath", "i8"),
        ("seen_ns", "i8"),
        ("arc", "i8"),
        ("group", "i8"),
        ("age", "i8"),  # epochs that the ambiguity has been measured; 0 when there is none
        ("partner", "i8"),  # the other key of `geometry_free_m`
        ("reference", "i8"),  # the key against which `integer` was found
        ("agreed", "i8"),
        ("agreed_ns", "i8"),
        ("integer", "f8"),
        ("geometry_free_m", "f8"),
        ("trend", "f8"),  # smoothed residual in sigmas
        ("held", "?"),
    ],
    align=True,
)
_SATELLITE_MEMORY_S = 1200.0
_GROUP_DRIFT_M2PS = 1e-6  # a receiver's delay on one band wanders against the others
_FORGET_NS = 5 * SECOND


@vector_kernel
def _fade(covariance: Array, keep: Array) -> None:
    for i in range(len(keep)):
        row, factor = covariance[i], keep[i]
        for j in range(len(keep)):
            row[j] *= factor * keep[j]


@kernel
def _predict(
    rows: Array,
    table: Array,
    satellites: Array,
    state: Array,
    covariance: Array,
    multipath_m2: Array,
    multipath_keep: float,
    satellite_sigma_m: float,
    earlier_sigma_m: float,
    float_walk_m2: float,
    step_s: float,
) -> float:
    """Gives the satellites' states' mean square over what their variances lead one to expect."""
    keep, added = np.ones(len(state)), np.zeros(len(state))
    found = expected = 1.0
    satellite_keep = math.exp(-step_s / _SATELLITE_MEMORY_S)
    for i in range(len(rows)):
        track = table[rows[i]["key"]]
        slot = track["multipath"]
        keep[slot] = multipath_keep if covariance[slot, slot] > 0 else 0.0
        added[slot] = multipath_m2[i] * (1 - keep[slot] ** 2)
        slot = satellites[rows[i]["key"] // BAND_COUNT]
        if slot:
            keep[slot] = satellite_keep if covariance[slot, slot] > 0 else 0.0
            slant = 1 / (1 - 0.9 * math.cos(rows[i]["elevation"]) ** 2)
            if keep[slot] > 0 and added[slot] == 0:
                found += state[slot] ** 2 / (earlier_sigma_m**2 * slant)
                expected += max(1 - covariance[slot, slot] / (earlier_sigma_m**2 * slant), 0.0)
            widening = max(satellite_sigma_m**2 - earlier_sigma_m**2, 0.0) * keep[slot] ** 2
            added[slot] = slant * (satellite_sigma_m**2 * (1 - keep[slot] ** 2) + widening)
        if track["age"] > 0 and not track["held"]:
            added[track["ambiguity"]] = float_walk_m2
    _fade(covariance, keep)
    for slot in range(len(state)):
        state[slot] *= keep[slot]
        covariance[slot, slot] += added[slot]
    live, count = np.empty((KEY_COUNT, 2), np.int64), 0
    for key in range(KEY_COUNT):
        if table[key]["age"] > 0:
            live[count, 0], live[count, 1] = table[key]["ambiguity"], table[key]["group"]
            count += 1
    for i in range(count):
        for j in range(count):
            if live[i, 1] == live[j, 1]:
                covariance[live[i, 0], live[j, 0]] += _GROUP_DRIFT_M2PS * step_s
    return found / expected


@kernel
def _find_slips(rows: Array, table: Array, variance: Array, step_s: float) -> int:
    """Zero the age of each signal whose arc ended or whose geometry-free phase jumped."""
    slips, before = 0, -1
    for i in range(len(rows)):
        row = rows[i]
        track = table[row["key"]]
        if math.isnan(row["phase_m"]):
            continue
        if track["age"] > 0 and (track["arc"] != row["arc"] or track["group"] != row["group"]):
            track["age"] = 0
            slips += 1
        if before >= 0 and rows[before]["key"] // BAND_COUNT == row["key"] // BAND_COUNT:
            other = table[rows[before]["key"]]
            free_m = row["phase_m"] - rows[before]["phase_m"]
            limit_m = 0.03 + 0.003 * step_s + 4 * math.sqrt(2 * (variance[i] + variance[before]))
            comparable = track["partner"] == rows[before]["key"] and other["age"] > 0
            if comparable and track["age"] > 0 and abs(free_m - track["geometry_free_m"]) > limit_m:
                track["age"] = other["age"] = 0
                slips += 2
            track["geometry_free_m"], track["partner"] = free_m, rows[before]["key"]
        else:
            track["partner"] = -1
        before = i
    return slips


@kernel
def _start_ambiguities(
    rows: Array, table: Array, state: Array, covariance: Array, variance: float
) -> None:
    for i in range(len(rows)):
        track = table[rows[i]["key"]]
        if track["age"] > 0 or math.isnan(rows[i]["phase_m"]):
            continue
        clock_m = 0.0
        for j in range(len(rows)):
            other = table[rows[j]["key"]]
            same_clock = rows[j]["time_ns"] == rows[i]["time_ns"]
            if other["age"] > 0 and same_clock and not math.isnan(rows[j]["phase_m"]):
                clock_m = rows[j]["phase_m"] - state[other["ambiguity"]]
                break
        state[track["ambiguity"]] = rows[i]["phase_m"] - clock_m
        clear_state(covariance, track["ambiguity"], variance)
        track["arc"], track["group"] = rows[i]["arc"], rows[i]["group"]
        track["held"], track["agreed"], track["trend"] = False, 0, 0.0


@kernel
def _link(
    rows: Array,
    table: Array,
    satellites: Array,
    state: Array,
    carrier: bool,
    differential: bool,
) -> tuple[Array, Array, Array]:
    count = len(rows)
    slots, weights = np.empty((count, 2), np.int64), np.empty((count, 2))
    innovation = np.empty(count)
    for i in range(count):
        row = rows[i]
        track = table[row["key"]]
        slots[i, 0] = track["ambiguity"] if carrier else track["multipath"]
        slots[i, 1] = satellites[row["key"] // BAND_COUNT]
        weight = 0.0 if carrier else 1.0
        if differential:
            weight = (row["wavelength_m"] / L1_WAVELENGTH_M) ** 2 * (-1.0 if carrier else 1.0)
        weights[i, 0], weights[i, 1] = 1.0, weight if slots[i, 1] else 0.0
        innovation[i] = row["phase_m"] if carrier else row["code_m"]
        innovation[i] -= state[slots[i, 0]] + weights[i, 1] * state[slots[i, 1]]
    return innovation, slots, weights


class Tracks:
    def __init__(self, kalman: Kalman, differential: bool) -> None:
        self._kalman = kalman
        self.differential = differential
        self.table: Array = np.zeros(KEY_COUNT, TRACK)
        self._satellites = np.zeros(SATELLITE_COUNT, np.int64)
        self._live: set[int] = set()
        self._satellite_sigma_m = self.satellite_excess = 1.0

    def admit(self, rows: Array, time_ns: int, with_satellites: bool) -> None:
        """Give states to new signals, and take them from those that have been gone a while."""
        keys = set(rows["key"].tolist())
        seen_ns = self.table["seen_ns"]
        seen_ns[rows["key"]] = time_ns
        self.forget([key for key in self._live - keys if time_ns - seen_ns[key] > _FORGET_NS])
        new = sorted(keys - self._live)
        if new:
            slots = self._kalman.allocate(2 * len(new))
            self.table["ambiguity"][new], self.table["multipath"][new] = slots[::2], slots[1::2]
            self._live.update(new)
        if with_satellites:
            for satellite in sorted({key // BAND_COUNT for key in keys}):
                if not self._satellites[satellite]:
                    self._satellites[satellite] = self._kalman.allocate(1)[0]

    def forget(self, keys: list[int] | None = None) -> None:
        for key in list(self._live) if keys is None else keys:
            track = self.table[key]
            self._kalman.release([int(track["ambiguity"]), int(track["multipath"])])
            self.table[key] = 0
            self._live.remove(key)
            satellite = key // BAND_COUNT
            siblings = range(satellite * BAND_COUNT, (satellite + 1) * BAND_COUNT)
            if self._satellites[satellite] and self._live.isdisjoint(siblings):
                self._kalman.release([int(self._satellites[satellite])])
                self._satellites[satellite] = 0

    def predict(
        self,
        rows: Array,
        multipath_m2: Array,
        multipath_s: float,
        satellite_sigma_m: float,
        float_walk_m2ps: float,
        step_s: float,
    ) -> None:
        self.satellite_excess = _predict(
            rows,
            self.table,
            self._satellites,
            self._kalman.state,
            self._kalman.covariance,
            multipath_m2,
            math.exp(-step_s / multipath_s),
            satellite_sigma_m,
            self._satellite_sigma_m,
            float_walk_m2ps * step_s,
            step_s,
        )
        self._satellite_sigma_m = max(satellite_sigma_m, 1e-6)

    def find_slips(self, rows: Array, variance: Array, step_s: float) -> int:
        return _find_slips(rows, self.table, variance, step_s)

    def start_ambiguities(self, rows: Array, variance: float) -> None:
        """Give a new ambiguity to each phase whose age is zero."""
        _start_ambiguities(rows, self.table, self._kalman.state, self._kalman.covariance, variance)

    def link(self, rows: Array, carrier: bool) -> tuple[Array, Array, Array]:
        """Innovations of the phases or the codes, and the slots and weights of their states."""
        return _link(
            rows, self.table, self._satellites, self._kalman.state, carrier, self.differential
        )

    def release_integers(self) -> None:
        self.table["age"], self.table["held"] = 0, False
