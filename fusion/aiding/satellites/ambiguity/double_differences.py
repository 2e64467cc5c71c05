"""One epoch's ambiguities as double differences, and their integers as constraints on the filter."""

import math

import numpy as np

from planefix.fusion.aiding.satellites.carrier_phase import CarrierPhases
from planefix.fusion.aiding.satellites.errors.phase_biases import PHASE_BIAS_COUNT, usable_bias
from planefix.fusion.aiding.satellites.errors.signal_states import SignalStates, ifb_slot_of
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import kernel, vector_kernel
from planefix.fusion.common.signals import KEY_COUNT, satellite_of
from planefix.fusion.filter.innovations import MeasurementModel, empty_model
from planefix.fusion.filter.kalman import Kalman

_BIAS_CYCLES = 0.015  # sigma of the antenna and multipath bias that no averaging removes
_MODELLED_BIAS_CYCLES = 0.008  # with a distant base, each satellite has a state for most of it
_HELD_M2 = 1e-8  # variance of a held integer: nearly exact, and still positive definite
# An ambiguity is its own state less the GLONASS IFB rate times the channel.
_AMBIGUITY = np.dtype(
    [
        ("key", "i8"),
        ("group", "i8"),
        ("slot", "i8"),
        ("ifb_slot", "i8"),
        ("channel", "f8"),
        ("wavelength_m", "f8"),
        ("bias_variance", "f8"),  # cycles2
        ("score", "f8"),  # lower for a better reference
        ("reference", "i8"),  # its row
        ("usable", "?"),
        ("fixed", "?"),
    ],
    align=True,
)


@kernel
def _describe(
    rows: Array,
    noise: tuple[Array, Array, Array, float],
    states: tuple[Array, Array],
    covariance: Array,
    out: Array,
) -> int:
    """Fill `out` with the rows' ambiguities, then with each phase bias that can serve as a reference.
    Gives the count.
    """
    (variance, correlated, usable, bias_cycles), (table, ifb_slots) = noise, states
    count, least_m2 = len(rows), math.inf
    for i in range(len(rows)):
        least_m2 = min(least_m2, correlated[i])
    for i in range(2 * len(rows)):
        is_bias, row = i >= len(rows), rows[i % len(rows)]
        key = usable_bias(row, table, covariance) if is_bias else row["key"]
        for j in range(len(rows), count):
            key = -1 if out[j]["key"] == key else key
        if key < 0:
            continue
        own, signal, square = out[count if is_bias else i], table[key], row["wavelength_m"] ** 2
        own["key"], own["group"], own["slot"] = key, row["group"], signal["ambiguity"]
        own["wavelength_m"] = row["wavelength_m"]
        own["ifb_slot"], own["channel"] = (
            ifb_slot_of(row, ifb_slots),
            row["channel"] * (not is_bias),
        )
        own["bias_variance"] = (least_m2 if is_bias else correlated[i]) / square + bias_cycles**2
        own["score"] = own["bias_variance"] + variance[i % len(rows)] / square * (not is_bias)
        own["score"] -= signal["held"]
        own["score"] += signal["barred"] and not signal["held"]
        own["usable"], own["fixed"] = is_bias or usable[i], signal["held"]
        count += is_bias
    return count


@kernel
def _choose_references(ambiguities: Array) -> Array:
    """Choose each group's reference: a held phase if there is one, and else the most precise. Only
    the others can be `fixed`. Gives the float rows, best first.
    """
    floating, size = np.zeros(len(ambiguities), np.int64), 0
    for i in range(len(ambiguities)):
        own, best, least = ambiguities[i], i, math.inf
        for j in range(len(ambiguities) if own["usable"] else 0):
            other = ambiguities[j]
            if other["usable"] and other["group"] == own["group"] and other["score"] < least:
                best, least = j, other["score"]
        own["reference"], own["fixed"] = best, own["fixed"] and best != i
        if best != i and not own["fixed"]:
            place = size
            while place > 0 and ambiguities[floating[place - 1]]["score"] > own["score"]:
                floating[place], place = floating[place - 1], place - 1
            floating[place], size = i, size + 1
    return floating[:size]


@kernel
def _count_fixed(ambiguities: Array, present: int) -> tuple[int, int]:
    """See `DoubleDifferences.count_fixed`."""
    count, satellites, previous = 0, 0, -1
    for i in range(len(ambiguities)):
        own, serves = ambiguities[i], False
        for other in ambiguities:
            serves |= other["fixed"] and other["reference"] == i
        count += 1 * own["fixed"] - (serves and own["key"] >= KEY_COUNT)
        if (own["fixed"] or serves) and i < present and satellite_of(own["key"]) != previous:
            satellites, previous = satellites + 1, satellite_of(own["key"])
    return count, satellites


@vector_kernel
def _double_differences(
    ambiguities: Array, chosen: Array, state: Array, covariance: Array
) -> tuple[Array, Array, Array]:
    """Float ambiguities in cycles, their covariance, and their covariance with every state."""
    size = len(chosen)
    floats, square, cross = np.zeros(size), np.zeros((size, size)), np.zeros((size, len(state)))
    terms, factors = np.zeros((size, 3), np.int64), np.zeros((size, 3))
    for a in range(size):
        own = ambiguities[chosen[a]]
        pivot, per_m = ambiguities[own["reference"]], 1 / own["wavelength_m"]
        terms[a, 0], terms[a, 1], terms[a, 2] = own["slot"], pivot["slot"], own["ifb_slot"]
        factors[a, 0], factors[a, 1] = per_m, -per_m
        factors[a, 2] = (pivot["channel"] - own["channel"]) * per_m
        for k in range(3):
            source, factor = terms[a, k], factors[a, k]
            floats[a] += factor * state[source]
            for j in range(len(state) if factor else 0):
                cross[a, j] += factor * covariance[source, j]
        for b in range(a + 1):
            value = pivot["bias_variance"] * (
                ambiguities[chosen[b]]["reference"] == own["reference"]
            )
            for k in range(3):
                value += cross[a, terms[b, k]] * factors[b, k]
            square[a, b] = square[b, a] = value
        square[a, a] += own["bias_variance"]
    return floats, square, cross


@kernel
def _constrain(members: Array, integers: Array, state: Array, model: MeasurementModel) -> None:
    """Write one row for each ambiguity. Those beyond `integers` are the references, at zero."""
    innovation, variance, _, slots, weights, nuisance = model
    for i in range(len(members)):
        own = members[i]
        slots[i, 0], slots[i, 1], nuisance[i] = own["slot"], own["ifb_slot"], own["group"]
        weights[i, 0], weights[i, 1] = 1.0, -own["channel"]
        innovation[i] = integers[i] * own["wavelength_m"] if i < len(integers) else 0.0
        innovation[i] -= state[own["slot"]] - own["channel"] * state[own["ifb_slot"]]
        variance[i] = own["bias_variance"] * own["wavelength_m"] ** 2


class DoubleDifferences:
    """`floating` lists the rows whose integer is not held, best first, and `fixed` marks the
    others.

    After the epoch's own rows comes one for each receiver phase bias that can serve as a reference.
    """

    def __init__(self, kalman: Kalman, signals: SignalStates, carriers: CarrierPhases) -> None:
        self._kalman, self.table, self._phase_biases = kalman, signals.table, signals.phase_biases
        bias_cycles = _MODELLED_BIAS_CYCLES if signals.troposphere.slot else _BIAS_CYCLES
        noise = carriers.variance, carriers.correlated, carriers.usable, bias_cycles
        out = np.zeros(len(carriers.rows) + PHASE_BIAS_COUNT, _AMBIGUITY)
        states = self.table, signals.ifb_slots
        self._rows = rows = out[: _describe(carriers.rows, noise, states, kalman.covariance, out)]
        self.floating = _choose_references(rows)
        self.keys, self.reference, self.fixed = rows["key"], rows["reference"], rows["fixed"]

    def count_fixed(self, present: int = 0) -> tuple[int, int]:
        """The fixed double differences between two satellites, and the satellites with a fixed
        ambiguity among the first `present` rows.
        """
        return _count_fixed(self._rows, present)

    def floats(self) -> tuple[Array, Array, Array]:
        """The k float ambiguities in cycles, their covariance (k, k), and that with every state (k,
        n).
        """
        kalman = self._kalman
        return _double_differences(self._rows, self.floating, kalman.state, kalman.covariance)

    def free_references(self) -> Array:
        """For each float row, its reference's key if another could serve in its place, and else -1."""
        keys = self.keys[self.reference[self.floating]]
        return np.where(self.table["held"][keys] | self.table["barred"][keys], -1, keys)

    def hold(self, new: Array, time_ns: int) -> None:
        """Fix and hold: mark these rows as held, once the filter has been given their integers."""
        held = self.table["held"]
        for row in sorted(set(self.reference[new].tolist())):
            own = self._rows[row]
            if not held[own["key"]] or own["group"] not in self._phase_biases.keys:
                slots, weights = (
                    np.array([own["slot"], own["ifb_slot"]]),
                    np.array([1, -own["channel"]]),
                )
                self._phase_biases.start(int(own["group"]), slots, weights, time_ns)
        held[self.keys[new]] = held[self.keys[self.reference[new]]] = True

    def constraints(self, new: Array, integers: Array, held: bool = False) -> MeasurementModel:
        """The pseudo-measurement that rows `new` differ from their references by `integers` cycles."""
        members = self._rows.take([*new.tolist(), *sorted(set(self.reference[new].tolist()))])
        model = empty_model(len(members), 2)
        _constrain(members, integers, self._kalman.state, model)
        if held:
            model.variance.fill(_HELD_M2)
        return model
