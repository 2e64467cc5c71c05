"""The filter states that belong to signals and satellites, from acquisition to loss.

A signal has a single-difference ambiguity in metres, and a Gauss-Markov pseudorange multipath. A
satellite has a Gauss-Markov state for its differential ionosphere or, without a base, for its range
error. With a distant base it has another, for its non-dispersive slant delay.
"""

import math
from typing import NamedTuple

import numpy as np

from planefix.fusion.aiding.satellites.errors.base_ageing import BaseAgeing
from planefix.fusion.aiding.satellites.errors.baseline import obliquity2
from planefix.fusion.aiding.satellites.errors.phase_biases import PHASE_BIAS_COUNT, PhaseBiases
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
from planefix.fusion.filter.states import PHASE_MULTIPATH
from planefix.fusion.sensors.gnss.glonass_channels import UNKNOWN_IFB

# Slot 0 is a core state, so it stands for "none".
SIGNAL_STATE = np.dtype(
    [
        ("ambiguity", "i8"),
        ("multipath", "i8"),
        ("seen_ns", "i8"),
        ("arc", "i8"),
        ("group", "i8"),
        ("age", "i8"),  # epochs that the ambiguity has been measured; 0 when there is none
        ("partner", "i8"),  # the other key of `geometry_free_m`
        ("reference", "i8"),  # the key against which `integer` was found
        ("first_seen_ns", "i8"),
        ("integer", "f8"),
        ("geometry_free_m", "f8"),
        ("sight_ecef", "f8", 3),  # when it was last seen
        ("repeating", "?"),  # the newest search gave `integer`
        ("held", "?"),
        ("barred", "?"),  # as a reference, since it was itself the outlier
    ],
    align=True,
)
_SLANT_CORRELATION_S = 900.0  # water vapour drifts past, and the satellite moves over the antenna
_GROUP_DRIFT_M2PS = 1e-6  # random walk of a receiver's delay on one band against the others
_FORGET_NS = 5 * SECOND  # a signal gone for longer gives up its states
_FREE_JUMP_M = 0.03  # multipath can move the geometry-free phase by this much without a cycle slip
_FREE_DRIFT_MPS = 0.003  # and the ionosphere by this much


class ErrorProcesses(NamedTuple):
    """The sigmas and correlation times of the Gauss-Markov states, for one step."""

    step_s: float
    multipath_m2: Array  # for each row
    multipath_s: float
    satellite_sigma_m: float
    satellite_s: float
    slant_sigma_m: float  # at the zenith
    float_walk_m2ps: float
    phase_drift_m2: Array  # for each row, while the base is lost
    drift_share: float  # of the common multipath error, that float phases drift towards


class _Slots(NamedTuple):
    table: Array  # dtype TRACK, by key
    satellites: Array
    slants: Array


@kernel
def _gauss_markov_terms(
    rows: Array,
    slots: _Slots,
    estimate: tuple[Array, Array],
    processes: ErrorProcesses,
    earlier_sigma_m: float,
) -> tuple[Array, Array, float]:
    """Each state's decay exp(-dt / tau) and process noise sigma^2 (1 - decay^2), both (n,).

    Also gives the mean square of the satellites' states over that expected.
    """
    (table, satellites, slants), (state, covariance) = slots, estimate
    decay, added = np.ones(len(state)), np.zeros(len(state))
    found = expected = 1.0
    multipath_decay = math.exp(-processes.step_s / processes.multipath_s)
    satellite_decay = math.exp(-processes.step_s / processes.satellite_s)
    slant_decay = math.exp(-processes.step_s / _SLANT_CORRELATION_S)
    satellite_m2, earlier_m2 = processes.satellite_sigma_m**2, earlier_sigma_m**2
    for i in range(len(rows)):
        signal = table[rows[i]["key"]]
        slot = signal["multipath"]
        decay[slot] = multipath_decay if covariance[slot, slot] > 0 else 0.0
        added[slot] = processes.multipath_m2[i] * (1 - decay[slot] ** 2)
        slot = satellites[satellite_of(rows[i]["key"])]
        if slot:
            decay[slot] = satellite_decay if covariance[slot, slot] > 0 else 0.0
            slant = obliquity2(rows[i]["elevation"])
            if decay[slot] > 0 and added[slot] == 0:
                found += state[slot] ** 2 / (earlier_m2 * slant)
                expected += max(1 - covariance[slot, slot] / (earlier_m2 * slant), 0.0)
            widening = max(satellite_m2 - earlier_m2, 0.0) * decay[slot] ** 2
            added[slot] = slant * (satellite_m2 * (1 - decay[slot] ** 2) + widening)
        slot = slants[satellite_of(rows[i]["key"])]
        if slot:
            decay[slot] = slant_decay if covariance[slot, slot] > 0 else 0.0
            sine = max(math.sin(rows[i]["elevation"]), 0.1)
            added[slot] = (processes.slant_sigma_m / sine) ** 2 * (1 - decay[slot] ** 2)
        if signal["age"] > 0 and not signal["held"]:
            added[signal["ambiguity"]] = processes.float_walk_m2ps * processes.step_s
    return decay, added, found / expected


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
    """The slots of the float ambiguities, and the change of each one's line of sight (k, 3)."""
    slots, changes, count = np.empty(len(rows), np.int64), np.empty((len(rows), 3)), 0
    for row in rows:
        signal = table[row["key"]]
        slots[count] = signal["ambiguity"]
        for axis in range(3):
            changes[count, axis] = signal["sight_ecef"][axis] - row["sight_ecef"][axis]
            signal["sight_ecef"][axis] = row["sight_ecef"][axis]
        count += signal["age"] > 0 and not signal["held"]
    return slots[:count], changes[:count]


@kernel
def _find_slips(rows: Array, table: Array, variance: Array, step_s: float) -> int:
    """Count the cycle slips shown by a new arc or a geometry-free jump, and zero those signals'
    ages.
    """
    slips, before = 0, -1
    for i in range(len(rows)):
        row = rows[i]
        signal = table[row["key"]]
        if math.isnan(row["phase_m"]):
            continue
        if signal["age"] > 0 and (signal["arc"] != row["arc"] or signal["group"] != row["group"]):
            signal["age"] = 0
            slips += 1
        if before >= 0 and satellite_of(rows[before]["key"]) == satellite_of(row["key"]):
            other = table[rows[before]["key"]]
            free_m = row["phase_m"] - rows[before]["phase_m"]
            limit_m = _FREE_JUMP_M + _FREE_DRIFT_MPS * step_s
            limit_m += 4 * math.sqrt(2 * (variance[i] + variance[before]))
            comparable = signal["partner"] == rows[before]["key"] and other["age"] > 0
            if (
                comparable
                and signal["age"] > 0
                and abs(free_m - signal["geometry_free_m"]) > limit_m
            ):
                signal["age"] = other["age"] = 0
                slips += 2
            signal["geometry_free_m"], signal["partner"] = free_m, rows[before]["key"]
        else:
            signal["partner"] = -1
        before = i
    return slips


@kernel
def _start_ambiguities(rows: Array, table: Array, state: Array) -> tuple[Array, Array]:
    """The slots and first values of the ambiguities whose age is zero."""
    slots, values, count = np.empty(len(rows), np.int64), np.empty(len(rows)), 0
    for i in range(len(rows)):
        signal = table[rows[i]["key"]]
        if signal["age"] > 0 or math.isnan(rows[i]["phase_m"]):
            continue
        clock_m = 0.0
        for j in range(len(rows)):
            other = table[rows[j]["key"]]
            same_clock = rows[j]["time_ns"] == rows[i]["time_ns"]
            if other["age"] > 0 and same_clock and not math.isnan(rows[j]["phase_m"]):
                clock_m = rows[j]["phase_m"] - state[other["ambiguity"]]
                break
        slots[count], values[count] = signal["ambiguity"], rows[i]["phase_m"] - clock_m
        count += 1
        signal["arc"], signal["group"] = rows[i]["arc"], rows[i]["group"]
        signal["held"] = signal["repeating"] = signal["barred"] = False
    return slots[:count], values[:count]


@kernel
def _observation_terms(
    rows: Array,
    own: tuple[_Slots, tuple[Array, Array]],
    state: Array,
    carrier: bool,
    differential: bool,
) -> tuple[Array, Array, Array]:
    """See `SignalStates.observation_terms`. The ionosphere delays a pseudorange and advances a
    phase.
    """
    (table, satellites, slants), (shared, mappings) = own
    count, width = len(rows), 3 + len(shared) if len(shared) else 2
    slots, weights = np.empty((count, width), np.int64), np.empty((count, width))
    innovation = np.empty(count)
    for i in range(count):
        row = rows[i]
        signal = table[row["key"]]
        slots[i, 0] = signal["ambiguity"] if carrier else signal["multipath"]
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
    """Weighted sums of states, and their variances."""
    values, variances = np.zeros(len(slots)), np.zeros(len(slots))
    for i in range(len(slots)):
        for a in range(slots.shape[1]):
            values[i] += weights[i, a] * state[slots[i, a]]
            for b in range(slots.shape[1]):
                variances[i] += weights[i, a] * weights[i, b] * covariance[slots[i, a], slots[i, b]]
    return values, variances


class SignalStates:
    """`table` holds SIGNAL_STATE rows by signal key. `differential` says that a base is in use."""

    def __init__(self, kalman: Kalman, differential: bool) -> None:
        self._kalman = kalman
        self.differential = differential
        self.table: Array = np.zeros(KEY_COUNT + PHASE_BIAS_COUNT, SIGNAL_STATE)
        self.phase_biases = PhaseBiases(kalman, self.table)
        self.troposphere, self.base_ageing = Troposphere(kalman), BaseAgeing(kalman)
        self.ifb_slots: Array = np.empty(0, np.int64)  # of the GLONASS IFB rates, by band
        self._ifb_stated = False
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
        self.phase_biases.age(rows, time_ns)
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
        """Drop the states of these signals or, with no keys, all states."""
        if keys is None:
            self.troposphere.forget()
            self.base_ageing.forget()
            self._forget_receivers()
        for key in list(self._live) if keys is None else keys:
            signal = self.table[key]
            self._kalman.drop([int(signal["ambiguity"]), int(signal["multipath"])])
            self.table[key] = 0
            self._live.remove(key)
            satellite = satellite_of(key)
            siblings = (signal_key(satellite, band) for band in range(BAND_COUNT))
            if self._live.isdisjoint(siblings):
                for own in (self._satellites, self._slants):
                    if own[satellite]:
                        self._kalman.drop([int(own[satellite])])
                        own[satellite] = 0

    def predict(self, rows: Array, processes: ErrorProcesses) -> None:
        """The time update of all these states."""
        kalman = self._kalman
        decay, added, self.satellite_excess = _gauss_markov_terms(
            rows, self._slots, (kalman.state, kalman.covariance), processes, self.satellite_sigma_m
        )
        kalman.gauss_markov(decay, added)
        kalman.inflate(*_group_drift(self.table, processes.step_s))
        # A new epoch of a base that was lost steps the geometry-free phase, which is no cycle slip.
        renewed = self.base_ageing.predict(rows, processes.phase_drift_m2)
        self.table["partner"][rows["key"][renewed]] = -1
        slots, changes = _sight_changes(rows, self.table)
        if len(slots):
            kalman.add_linear(slots, PHASE_MULTIPATH, changes * processes.drift_share)
        self.satellite_sigma_m = max(processes.satellite_sigma_m, 1e-6)

    def add_nlos_drift(self, keys: Array, variances_m2: Array) -> None:
        """Process noise for these signals' float ambiguities. A satellite's bands drift together."""
        signals = self.table[keys]
        floating = (signals["age"] > 0) & ~signals["held"]
        satellites, sigmas_m = satellite_of(keys[floating]), np.sqrt(variances_m2[floating])
        if sigmas_m.any():
            noise = (satellites[:, None] == satellites) * np.outer(sigmas_m, sigmas_m)
            self._kalman.inflate(signals["ambiguity"][floating], noise)

    def find_slips(self, rows: Array, variance: Array, step_s: float) -> int:
        return _find_slips(rows, self.table, variance, step_s)

    def start_ambiguities(self, rows: Array, variance: float) -> None:
        """Give a new ambiguity to each phase whose age is zero."""
        slots, values = _start_ambiguities(rows, self.table, self._kalman.state)
        if len(slots):
            self._kalman.initialise(slots, values, variance)

    def observation_terms(self, rows: Array, carrier: bool) -> tuple[Array, Array, Array]:
        """The phases' or pseudoranges' residuals less these states (m,), and the states' slots and
        weights in H (m, k).
        """
        troposphere = self.troposphere.slots, self.troposphere.weights(rows)
        innovation, slots, weights = _observation_terms(
            rows, (self._slots, troposphere), self._kalman.state, carrier, self.differential
        )
        if not self.base_ageing.active:
            return innovation, slots, weights
        more, factors = self.base_ageing.terms(rows, carrier)
        innovation -= (factors * self._kalman.state[more]).sum(axis=1)
        return innovation, np.hstack([slots, more]), np.hstack([weights, factors])

    def delays(self, rows: Array) -> tuple[Array, Array]:
        """The estimated atmosphere and IFB in each phase, in metres, and their variance."""
        _, slots, weights = self.observation_terms(rows, carrier=True)
        slots[:, 0], weights[:, 0] = self.ifb_slot_of(rows), rows["channel"]
        return _sums(slots, weights, self._kalman.state, self._kalman.covariance)

    @property
    def satellite_slots(self) -> Array:
        return np.asarray(self._satellites[self._satellites > 0])

    def start_ifb(self, rates_m: Array, covariance: Array) -> None:
        self.ifb_slots = np.array(self._kalman.add(2))
        self._kalman.initialise(self.ifb_slots, rates_m, covariance)
        self._ifb_stated = covariance.trace() < UNKNOWN_IFB.trace()

    def reset_ifb(self) -> None:
        """Replace the IFB rates that the receivers stated by an uninformed prior."""
        if self._ifb_stated and len(self.ifb_slots):
            self._ifb_stated = False
            self._kalman.initialise(self.ifb_slots, 0.0, UNKNOWN_IFB)

    def ifb_slot_of(self, rows: Array) -> Array:
        """The slot of each row's IFB rate. Any slot serves for a row whose channel is 0."""
        if not len(self.ifb_slots):
            return np.zeros(len(rows), np.int64)
        return np.asarray(self.ifb_slots[band_of(rows["key"]) % 2])

    def _forget_receivers(self) -> None:
        self.phase_biases.forget()
        self._kalman.drop(self.ifb_slots.tolist())
        self.ifb_slots = self.ifb_slots[:0]

    def end_arcs(self, keys: Array) -> None:
        self.table["age"][keys], self.table["held"][keys] = 0, False

    def release_integers(self) -> None:
        self._forget_receivers()
        self.table["age"], self.table["held"] = 0, False
