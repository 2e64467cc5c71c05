"""The filter states that belong to signals and satellites, from first sight to loss.

A signal has a single-difference ambiguity in metres and a slowly varying code error. A satellite
has one more state: its ionosphere across the baseline or, without a base, its range error.
"""

import math
from typing import NamedTuple

import numpy as np

from fusion.arrays import Array
from fusion.gnss.datums import DATUM_COUNT, Datums
from fusion.gnss.signals import (
    BAND_COUNT,
    KEY_COUNT,
    L1_WAVELENGTH_M,
    SATELLITE_COUNT,
    satellite_of,
    signal_key,
)
from fusion.gpstime import SECOND
from fusion.jit import kernel
from fusion.kalman import Kalman
from fusion.states import PHASE_DRIFT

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
        ("sight_ecef", "f8", 3),  # when it was last seen
        ("held", "?"),
    ],
    align=True,
)
_SATELLITE_MEMORY_S = 1200.0  # of its ionosphere or range error
_GROUP_DRIFT_M2PS = 1e-6  # a receiver's delay on one band wanders against the others
_FORGET_NS = 5 * SECOND  # a signal gone for longer gives up its states
_FREE_JUMP_M, _FREE_DRIFT_MPS = 0.03, 0.003  # reflections and the ionosphere do this without a slip


class Ageing(NamedTuple):
    """How the tracks' errors change over one step."""

    step_s: float
    multipath_m2: Array  # for each row
    multipath_s: float
    satellite_sigma_m: float
    float_walk_m2ps: float


class _Slots(NamedTuple):
    table: Array  # dtype TRACK, by key
    satellites: Array


@kernel
def _fading(
    rows: Array, slots: _Slots, moments: tuple[Array, Array], ageing: Ageing, earlier_sigma_m: float
) -> tuple[Array, Array, float]:
    """What each state keeps and gains, and the satellites' states' mean square over that expected."""
    (table, satellites), (state, covariance) = slots, moments
    keep, added = np.ones(len(state)), np.zeros(len(state))
    found = expected = 1.0
    multipath_keep = math.exp(-ageing.step_s / ageing.multipath_s)
    satellite_keep = math.exp(-ageing.step_s / _SATELLITE_MEMORY_S)
    satellite_m2, earlier_m2 = ageing.satellite_sigma_m**2, earlier_sigma_m**2
    for i in range(len(rows)):
        track = table[rows[i]["key"]]
        slot = track["multipath"]
        keep[slot] = multipath_keep if covariance[slot, slot] > 0 else 0.0
        added[slot] = ageing.multipath_m2[i] * (1 - keep[slot] ** 2)
        slot = satellites[satellite_of(rows[i]["key"])]
        if slot:
            keep[slot] = satellite_keep if covariance[slot, slot] > 0 else 0.0
            slant = 1 / (1 - 0.9 * math.cos(rows[i]["elevation"]) ** 2)
            if keep[slot] > 0 and added[slot] == 0:
                found += state[slot] ** 2 / (earlier_m2 * slant)
                expected += max(1 - covariance[slot, slot] / (earlier_m2 * slant), 0.0)
            widening = max(satellite_m2 - earlier_m2, 0.0) * keep[slot] ** 2
            added[slot] = slant * (satellite_m2 * (1 - keep[slot] ** 2) + widening)
        if track["age"] > 0 and not track["held"]:
            added[track["ambiguity"]] = ageing.float_walk_m2ps * ageing.step_s
    return keep, added, found / expected


@kernel
def _group_drift(table: Array, step_s: float) -> tuple[Array, Array]:
    """The live ambiguities' slots, and the noise that each group of them shares."""
    slots, groups, count = np.empty(len(table), np.int64), np.empty(len(table), np.int64), 0
    for key in range(len(table)):
        if table[key]["age"] > 0:
            slots[count], groups[count] = table[key]["ambiguity"], table[key]["group"]
            count += 1
    noise = np.zeros((count, count))
    for i in range(count):
        for j in range(count):
            if groups[i] == groups[j]:
                noise[i, j] = _GROUP_DRIFT_M2PS * step_s
    return slots[:count], noise


@kernel
def _sight_changes(rows: Array, table: Array) -> tuple[Array, Array]:
    """The slots of the float ambiguities, and how each would drift with a shift of the position."""
    slots, changes, count = np.empty(len(rows), np.int64), np.empty((len(rows), 3)), 0
    for row in rows:
        track = table[row["key"]]
        slots[count] = track["ambiguity"]
        for axis in range(3):
            changes[count, axis] = track["sight_ecef"][axis] - row["sight_ecef"][axis]
            track["sight_ecef"][axis] = row["sight_ecef"][axis]
        count += track["age"] > 0 and not track["held"]
    return slots[:count], changes[:count]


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
        if before >= 0 and satellite_of(rows[before]["key"]) == satellite_of(row["key"]):
            other = table[rows[before]["key"]]
            free_m = row["phase_m"] - rows[before]["phase_m"]
            limit_m = _FREE_JUMP_M + _FREE_DRIFT_MPS * step_s
            limit_m += 4 * math.sqrt(2 * (variance[i] + variance[before]))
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
def _start_ambiguities(rows: Array, table: Array, state: Array) -> tuple[Array, Array]:
    """The slots and first values of the ambiguities whose age is zero."""
    slots, values, count = np.empty(len(rows), np.int64), np.empty(len(rows)), 0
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
        slots[count], values[count] = track["ambiguity"], rows[i]["phase_m"] - clock_m
        count += 1
        track["arc"], track["group"] = rows[i]["arc"], rows[i]["group"]
        track["held"], track["agreed"], track["trend"] = False, 0, 0.0
    return slots[:count], values[:count]


@kernel
def _link(
    rows: Array, own: _Slots, state: Array, carrier: bool, differential: bool
) -> tuple[Array, Array, Array]:
    (table, satellites), count = own, len(rows)
    slots, weights = np.empty((count, 2), np.int64), np.empty((count, 2))
    innovation = np.empty(count)
    for i in range(count):
        row = rows[i]
        track = table[row["key"]]
        slots[i, 0] = track["ambiguity"] if carrier else track["multipath"]
        slots[i, 1] = satellites[satellite_of(row["key"])]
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
        self.table: Array = np.zeros(KEY_COUNT + DATUM_COUNT, TRACK)
        self.datums = Datums(kalman, self.table)
        self._satellites = np.zeros(SATELLITE_COUNT, np.int64)
        self._slots = _Slots(self.table, self._satellites)
        self._live: set[int] = set()
        self._satellite_sigma_m = self.satellite_excess = 1.0

    def admit(self, rows: Array, time_ns: int, with_satellites: bool) -> None:
        """Give states to new signals, and take them from those that have been gone a while."""
        keys = set(rows["key"].tolist())
        seen_ns = self.table["seen_ns"]
        seen_ns[rows["key"]] = time_ns
        self.forget([key for key in self._live - keys if time_ns - seen_ns[key] > _FORGET_NS])
        self.datums.renew(rows, time_ns)
        new = sorted(keys - self._live)
        if new:
            slots = self._kalman.add(2 * len(new))
            self.table["ambiguity"][new], self.table["multipath"][new] = slots[::2], slots[1::2]
            self._live.update(new)
        if with_satellites:
            for satellite in sorted(set(map(satellite_of, keys))):
                if not self._satellites[satellite]:
                    self._satellites[satellite] = self._kalman.add(1)[0]

    def forget(self, keys: list[int] | None = None) -> None:
        if keys is None:
            self.datums.forget()
        for key in list(self._live) if keys is None else keys:
            track = self.table[key]
            self._kalman.drop([int(track["ambiguity"]), int(track["multipath"])])
            self.table[key] = 0
            self._live.remove(key)
            satellite = satellite_of(key)
            siblings = (signal_key(satellite, band) for band in range(BAND_COUNT))
            if self._satellites[satellite] and self._live.isdisjoint(siblings):
                self._kalman.drop([int(self._satellites[satellite])])
                self._satellites[satellite] = 0

    def predict(self, rows: Array, ageing: Ageing) -> None:
        kalman = self._kalman
        keep, added, self.satellite_excess = _fading(
            rows, self._slots, (kalman.state, kalman.covariance), ageing, self._satellite_sigma_m
        )
        kalman.fade(keep, added)
        kalman.inflate(*_group_drift(self.table, ageing.step_s))
        slots, changes = _sight_changes(rows, self.table)
        if len(slots):
            kalman.couple(slots, PHASE_DRIFT, changes)
        self._satellite_sigma_m = max(ageing.satellite_sigma_m, 1e-6)

    def find_slips(self, rows: Array, variance: Array, step_s: float) -> int:
        return _find_slips(rows, self.table, variance, step_s)

    def start_ambiguities(self, rows: Array, variance: float) -> None:
        """Give a new ambiguity to each phase whose age is zero."""
        slots, values = _start_ambiguities(rows, self.table, self._kalman.state)
        if len(slots):
            self._kalman.restart(slots, values, variance)

    def link(self, rows: Array, carrier: bool) -> tuple[Array, Array, Array]:
        """Innovations of the phases or the codes, and the slots and weights of their states."""
        return _link(rows, self._slots, self._kalman.state, carrier, self.differential)

    def end_arcs(self, keys: Array) -> None:
        self.table["age"][keys], self.table["held"][keys] = 0, False

    def release_integers(self) -> None:
        self.datums.forget()
        self.table["age"], self.table["held"] = 0, False
