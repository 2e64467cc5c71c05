"""The filter states that belong to signals and satellites, from acquisition to loss.

A signal has a single-difference ambiguity in metres, and a Gauss-Markov pseudorange multipath. A
satellite has a Gauss-Markov state for its differential ionosphere or, without a base, for its range
error. With a distant base, or an IMU in a street, it has another, for its non-dispersive slant delay
and its phase multipath.
"""

import numpy as np

from planefix.fusion.aiding.satellites.errors.base_ageing import BaseAgeing
from planefix.fusion.aiding.satellites.errors.phase_biases import PHASE_BIAS_COUNT, PhaseBiases
from planefix.fusion.aiding.satellites.errors.signal_processes import ErrorProcesses
from planefix.fusion.aiding.satellites.errors.signal_table import (
    SATELLITE_STATE,
    SIGNAL_STATE,
    TERMS,
    Slots,
    fill_terms,
)
from planefix.fusion.aiding.satellites.errors.troposphere import Troposphere
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.common.jit import kernel, shared
from planefix.fusion.common.signals import (
    GLONASS_KEYS,
    KEY_COUNT,
    SATELLITE_COUNT,
    band_of,
    satellite_of,
)
from planefix.fusion.filter.kalman import Kalman
from planefix.fusion.sensors.gnss.glonass_channels import UNKNOWN_IFB

_FORGET_NS = 5 * SECOND  # a signal gone for longer gives up its states
_HELD_DRIFT_M2PS = 5e-7  # of a held phase under trees, which a lost base no longer shows


@kernel
def _note_seen(rows: Array, own: Slots, time_ns: int, wanted: tuple[bool, bool]) -> bool:
    """Stamp these rows' signals. Gives whether any state is to be added or dropped. `wanted` says
    which of the two states each satellite should have.
    """
    table, satellites, changed = own.signals, own.satellites, False
    for row in rows:
        signal, satellite = table[row["key"]], satellites[satellite_of(row["key"])]
        signal["seen_ns"] = time_ns
        changed |= not signal["ambiguity"] or (wanted[0] and not satellite["error"])
        changed |= wanted[1] and not satellite["slant"]
    for key in own.live:
        changed |= time_ns - table[key]["seen_ns"] > _FORGET_NS
    return changed


@shared
def ifb_slot_of(row: Array, ifb_slots: Array) -> int:
    """The slot of a row's IFB rate. Any slot serves for a row whose channel is 0."""
    return int(ifb_slots[band_of(row["key"]) % 2]) if len(ifb_slots) else 0


@kernel
def _delays(
    rows: Array, own: Slots, ifb_slots: Array, estimate: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The sum of each phase's states with the IFB in place of the ambiguity, and its variance."""
    (state, covariance), values, variances = estimate, np.zeros(len(rows)), np.zeros(len(rows))
    slots, weights = np.zeros((len(rows), TERMS), np.int64), np.zeros((len(rows), TERMS))
    fill_terms(rows, own, True, slots, weights)
    for i in range(len(rows)):
        slots[i, 0], weights[i, 0] = ifb_slot_of(rows[i], ifb_slots), rows[i]["channel"]
        for a in range(TERMS):
            values[i] += weights[i, a] * state[slots[i, a]]
            for b in range(TERMS if weights[i, a] else 0):
                variances[i] += weights[i, a] * weights[i, b] * covariance[slots[i, a], slots[i, b]]
    return values, variances


class SignalStates:
    """`table` holds SIGNAL_STATE rows by signal key. `differential` says that a base is in use."""

    def __init__(self, kalman: Kalman, differential: bool) -> None:
        self._kalman = kalman
        self.differential = differential
        self.table: Array = np.zeros(KEY_COUNT + PHASE_BIAS_COUNT, SIGNAL_STATE)
        self._satellites: Array = np.zeros(SATELLITE_COUNT, SATELLITE_STATE)
        self.phase_biases, self.troposphere = PhaseBiases(kalman, self.table), Troposphere(kalman)
        self.base_ageing = BaseAgeing(kalman, self._satellites)
        self.ifb_slots: Array = np.empty(0, np.int64)  # of the GLONASS IFB rates, by band
        self._ifb_stated = False
        self._live: Array = np.empty(0, np.int64)  # the keys that have states, in order
        self.satellite_sigma_m = self.satellite_excess = 1.0

    @property
    def slots(self) -> Slots:
        """Where the states are, for a kernel."""
        return Slots(
            self.table,
            self._satellites,
            self._live,
            self.troposphere.slot,
            self.differential,
            self.base_ageing.active,
        )

    def admit(self, rows: Array, time_ns: int, with_satellites: bool, with_multipath: bool) -> None:
        """Give states to new signals, and take them from those that have been gone a while."""
        table, kalman = self.table, self._kalman
        with_slants = self.differential and (with_multipath or self.troposphere.slot > 0)
        self.phase_biases.age(rows, time_ns)
        if not _note_seen(rows, self.slots, time_ns, (with_satellites, with_slants)):
            return
        self.forget(self._live[table["seen_ns"][self._live] < time_ns - _FORGET_NS].tolist())
        keys, live = rows["key"].tolist(), set(self._live.tolist())
        if new := sorted(set(keys) - live):
            slots = kalman.add(2 * len(new))
            table["ambiguity"][new], table["multipath"][new] = slots[::2], slots[1::2]
        self._live = np.array(sorted(live.union(keys)), np.int64)
        for kind, wanted in (("error", with_satellites), ("slant", with_slants)):
            own = self._satellites[kind]
            for satellite in map(satellite_of, keys if wanted else ()):
                if not own[satellite]:
                    own[satellite] = kalman.add(1)[0]

    def forget(self, keys: list[int] | None = None) -> None:
        """Drop the states of these signals or, with no keys, all states."""
        if keys is None:
            self.troposphere.forget()
            self.base_ageing.forget()
            self._forget_receivers()
        live, table, slots = self._live.tolist(), self.table, list[int]()
        keys = live if keys is None else keys
        if not keys:
            return
        kept = [key for key in live if key not in keys]
        for key in keys:
            slots += table["ambiguity"].item(key), table["multipath"].item(key)
            table[key] = 0
        for satellite in {*map(satellite_of, keys)}.difference(map(satellite_of, kept)):
            for own in (self._satellites["error"], self._satellites["slant"]):
                slots.append(own.item(satellite))
                own[satellite] = 0
        self._live = np.array(kept, np.int64)
        self._kalman.drop([slot for slot in slots if slot])

    def age_base(self, rows: Array, processes: ErrorProcesses) -> None:
        """The time update of the states that bridge a lost base."""
        drift_m2ps = processes.float_walk_m2ps + processes.drift_share * _HELD_DRIFT_M2PS
        # A new epoch of a base that was lost steps the geometry-free phase, which is no cycle slip.
        for key in self.base_ageing.predict(rows, drift_m2ps * processes.step_s):
            self.table["partner"][key] = -1

    def delays(self, rows: Array) -> tuple[Array, Array]:
        """The estimated atmosphere and IFB in each phase, in metres, and their variance."""
        estimate = self._kalman.state, self._kalman.covariance
        return _delays(rows, self.slots, self.ifb_slots, estimate)

    @property
    def satellite_slots(self) -> Array:
        slots = self._satellites["error"]
        return np.asarray(slots[slots > 0])

    @property
    def first_uncalibrated(self) -> int:
        """The key from which the IFB rate may be wrong: GLONASS's first, until one of its signals is
        held.
        """
        held = self.table["held"][self._live[self._live.searchsorted(GLONASS_KEYS.start) :]]
        return KEY_COUNT if np.count_nonzero(held) else GLONASS_KEYS.start

    def start_ifb(self, rates_m: Array, covariance: Array) -> None:
        self.ifb_slots = np.array(self._kalman.add(2))
        self._kalman.initialise(self.ifb_slots, rates_m, covariance)
        self._ifb_stated = covariance.trace() < UNKNOWN_IFB.trace()

    def reset_ifb(self) -> None:
        """Replace the IFB rates that the receivers stated by an uninformed prior."""
        if self._ifb_stated and len(self.ifb_slots):
            self._ifb_stated = False
            self._kalman.initialise(self.ifb_slots, 0.0, UNKNOWN_IFB)

    def _forget_receivers(self) -> None:
        self.phase_biases.forget()
        self._kalman.drop(self.ifb_slots.tolist())
        self.ifb_slots = self.ifb_slots[:0]

    def release_integers(self) -> None:
        self._forget_receivers()
        self.table["age"], self.table["held"] = 0, False
