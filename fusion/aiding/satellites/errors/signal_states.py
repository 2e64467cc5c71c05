"""The filter states that belong to signals and satellites, from first sight to loss.

A signal has a single-difference ambiguity in metres and a slowly varying code error. A satellite
has a state for its ionosphere across the baseline or, without a base, its range error. With a distant
base it has another, for what delays all its bands alike.
"""

import math
from typing import NamedTuple

import numpy as np

from planefix.fusion.aiding.satellites.errors.baseline import obliquity2
from planefix.fusion.aiding.satellites.errors.phase_biases import DATUM_COUNT, Datums
from planefix.fusion.aiding.satellites.errors.troposphere import Troposphere
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.common.jit import kernel
from planefix.fusion.common.signals import (
    BAND_COUNT,
    KEY_COUNT,
    L1_WAVELENGTH_M,
    SATELLITE_COUNT,
    band_of,
    satellite_of,
    signal_key,
)
from planefix.fusion.filter.kalman import Kalman
from planefix.fusion.filter.states import PHASE_DRIFT
from planefix.fusion.sensors.gnss.glonass_channels import UNKNOWN_SLOPES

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
        ("shunned", "?"),  # as a reference, since the others did not come out whole against it
    ],
    align=True,
)
_SLANT_MEMORY_S = 900.0  # patches of vapour blow past, and the satellite moves over the antenna
_GROUP_DRIFT_M2PS = 1e-6  # a receiver's delay on one band wanders against the others
_FORGET_NS = 5 * SECOND  # a signal gone for longer gives up its states
_FREE_JUMP_M, _FREE_DRIFT_MPS = 0.03, 0.003  # reflections and the ionosphere do this without a slip


class Ageing(NamedTuple):
    """How the tracks' errors change over one step."""

    step_s: float
    multipath_m2: Array  # for each row
    multipath_s: float
    satellite_sigma_m: float
    satellite_s: float
    slant_sigma_m: float  # at the zenith
    float_walk_m2ps: float
    drift_share: float  # of the shift that reflections give the codes, that they give the phases


class _Slots(NamedTuple):
    table: Array  # dtype TRACK, by key
    satellites: Array
    slants: Array


@kernel
def _fading(
    rows: Array, slots: _Slots, moments: tuple[Array, Array], ageing: Ageing, earlier_sigma_m: float
) -> tuple[Array, Array, float]:
    """What each state keeps and gains, and the satellites' states' mean square over that expected."""
    (table, satellites, slants), (state, covariance) = slots, moments
    keep, added = np.ones(len(state)), np.zeros(len(state))
    found = expected = 1.0
    multipath_keep = math.exp(-ageing.step_s / ageing.multipath_s)
    satellite_keep = math.exp(-ageing.step_s / ageing.satellite_s)
    slant_keep = math.exp(-ageing.step_s / _SLANT_MEMORY_S)
    satellite_m2, earlier_m2 = ageing.satellite_sigma_m**2, earlier_sigma_m**2
    for i in range(len(rows)):
        track = table[rows[i]["key"]]
        slot = track["multipath"]
        keep[slot] = multipath_keep if covariance[slot, slot] > 0 else 0.0
        added[slot] = ageing.multipath_m2[i] * (1 - keep[slot] ** 2)
        slot = satellites[satellite_of(rows[i]["key"])]
        if slot:
            keep[slot] = satellite_keep if covariance[slot, slot] > 0 else 0.0
            slant = obliquity2(rows[i]["elevation"])
            if keep[slot] > 0 and added[slot] == 0:
                found += state[slot] ** 2 / (earlier_m2 * slant)
                expected += max(1 - covariance[slot, slot] / (earlier_m2 * slant), 0.0)
            widening = max(satellite_m2 - earlier_m2, 0.0) * keep[slot] ** 2
            added[slot] = slant * (satellite_m2 * (1 - keep[slot] ** 2) + widening)
        slot = slants[satellite_of(rows[i]["key"])]
        if slot:
            keep[slot] = slant_keep if covariance[slot, slot] > 0 else 0.0
            sine = max(math.sin(rows[i]["elevation"]), 0.1)
            added[slot] = (ageing.slant_sigma_m / sine) ** 2 * (1 - keep[slot] ** 2)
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
        track["held"], track["agreed"], track["trend"], track["shunned"] = False, 0, 0.0, False
    return slots[:count], values[:count]


@kernel
def _link(
    rows: Array,
    own: tuple[_Slots, tuple[Array, Array]],
    state: Array,
    carrier: bool,
    differential: bool,
) -> tuple[Array, Array, Array]:
    (table, satellites, slants), (shared, mappings) = own
    count, width = len(rows), 3 + len(shared) if len(shared) else 2
    slots, weights = np.empty((count, width), np.int64), np.empty((count, width))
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
        if len(shared):
            slots[i, 2], weights[i, 2] = slants[satellite_of(row["key"])], 1.0
        for k in range(len(shared)):
            slots[i, 3 + k], weights[i, 3 + k] = shared[k], mappings[i, k]
        for k in range(width):
            innovation[i] -= weights[i, k] * state[slots[i, k]]
    return innovation, slots, weights


@kernel
def _sums(slots: Array, weights: Array, state: Array, covariance: Array) -> tuple[Array, Array]:
    values, variances = np.zeros(len(slots)), np.zeros(len(slots))
    for i in range(len(slots)):
        for a in range(slots.shape[1]):
            values[i] += weights[i, a] * state[slots[i, a]]
            for b in range(slots.shape[1]):
                variances[i] += weights[i, a] * weights[i, b] * covariance[slots[i, a], slots[i, b]]
    return values, variances


class Tracks:
    def __init__(self, kalman: Kalman, differential: bool) -> None:
        self._kalman = kalman
        self.differential = differential
        self.table: Array = np.zeros(KEY_COUNT + DATUM_COUNT, TRACK)
        self.datums = Datums(kalman, self.table)
        self.troposphere = Troposphere(kalman)
        self.slopes: Array = np.empty(
            0, np.int64
        )  # slots, by band: see fusion/sensors/gnss/glonass_channels.py
        self._slopes_stated = False
        self._satellites = np.zeros(SATELLITE_COUNT, np.int64)
        self._slants = np.zeros(SATELLITE_COUNT, np.int64)
        self._slots = _Slots(self.table, self._satellites, self._slants)
        self._live: set[int] = set()
        self.satellite_sigma_m = self.satellite_excess = 1.0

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
        distant, satellites = len(self.troposphere.slots) > 0, satellite_of(rows["key"])
        for own, wanted in ((self._satellites, with_satellites), (self._slants, distant)):
            if wanted and not own[satellites].all():
                lacking = np.unique(satellites[own[satellites] == 0])
                own[lacking] = self._kalman.add(len(lacking))

    def forget(self, keys: list[int] | None = None) -> None:
        if keys is None:
            self.troposphere.forget()
            self._forget_receivers()
        for key in list(self._live) if keys is None else keys:
            track = self.table[key]
            self._kalman.drop([int(track["ambiguity"]), int(track["multipath"])])
            self.table[key] = 0
            self._live.remove(key)
            satellite = satellite_of(key)
            siblings = (signal_key(satellite, band) for band in range(BAND_COUNT))
            if self._live.isdisjoint(siblings):
                for own in (self._satellites, self._slants):
                    if own[satellite]:
                        self._kalman.drop([int(own[satellite])])
                        own[satellite] = 0

    def predict(self, rows: Array, ageing: Ageing) -> None:
        kalman = self._kalman
        keep, added, self.satellite_excess = _fading(
            rows, self._slots, (kalman.state, kalman.covariance), ageing, self.satellite_sigma_m
        )
        kalman.fade(keep, added)
        kalman.inflate(*_group_drift(self.table, ageing.step_s))
        slots, changes = _sight_changes(rows, self.table)
        if len(slots):
            kalman.couple(slots, PHASE_DRIFT, changes * ageing.drift_share)
        self.satellite_sigma_m = max(ageing.satellite_sigma_m, 1e-6)

    def find_slips(self, rows: Array, variance: Array, step_s: float) -> int:
        return _find_slips(rows, self.table, variance, step_s)

    def start_ambiguities(self, rows: Array, variance: float) -> None:
        """Give a new ambiguity to each phase whose age is zero."""
        slots, values = _start_ambiguities(rows, self.table, self._kalman.state)
        if len(slots):
            self._kalman.restart(slots, values, variance)

    def link(self, rows: Array, carrier: bool) -> tuple[Array, Array, Array]:
        """Innovations of the phases or the codes, and the slots and weights of their states."""
        air = self.troposphere.slots, self.troposphere.weights(rows)
        return _link(rows, (self._slots, air), self._kalman.state, carrier, self.differential)

    def delays(self, rows: Array) -> tuple[Array, Array]:
        """What the phases hold besides range and ambiguity, by the states, and its variance."""
        _, slots, weights = self.link(rows, carrier=True)
        slots[:, 0], weights[:, 0] = self.slope_slots(rows), rows["channel"]
        return _sums(slots, weights, self._kalman.state, self._kalman.covariance)

    @property
    def satellite_slots(self) -> Array:
        return np.asarray(self._satellites[self._satellites > 0])

    def start_slopes(self, slopes_m: Array, covariance: Array) -> None:
        self.slopes = np.array(self._kalman.add(2))
        self._kalman.restart(self.slopes, slopes_m, covariance)
        self._slopes_stated = covariance.trace() < UNKNOWN_SLOPES.trace()

    def doubt_slopes(self) -> None:
        """What the receivers said of them may be untrue, so learn them from nothing."""
        if self._slopes_stated and len(self.slopes):
            self._slopes_stated = False
            self._kalman.restart(self.slopes, 0.0, UNKNOWN_SLOPES)

    def slope_slots(self, rows: Array) -> Array:
        """For each row; any slot will do for one whose channel is 0."""
        if not len(self.slopes):
            return np.zeros(len(rows), np.int64)
        return np.asarray(self.slopes[band_of(rows["key"]) % 2])

    def _forget_receivers(self) -> None:
        self.datums.forget()
        self._kalman.drop(self.slopes.tolist())
        self.slopes = self.slopes[:0]

    def end_arcs(self, keys: Array) -> None:
        self.table["age"][keys], self.table["held"][keys] = 0, False

    def release_integers(self) -> None:
        self._forget_receivers()
        self.table["age"], self.table["held"] = 0, False
