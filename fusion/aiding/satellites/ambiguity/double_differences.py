"""One epoch's ambiguities as double differences, and their integers as constraints on the filter."""

import numpy as np

from planefix.fusion.aiding.satellites.carrier_phase import CarrierPhases
from planefix.fusion.aiding.satellites.errors.baseline import obliquity2
from planefix.fusion.aiding.satellites.errors.signal_states import SignalStates
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import kernel
from planefix.fusion.common.signals import KEY_COUNT, L1_WAVELENGTH_M, satellite_of
from planefix.fusion.filter.innovations import MeasurementModel
from planefix.fusion.filter.kalman import Kalman

_BIAS_CYCLES = 0.015  # sigma of the antenna and multipath bias that no averaging removes
_MODELLED_BIAS_CYCLES = 0.008  # with a distant base, each satellite has a state for most of it
_HELD_M2 = 1e-8  # variance of a held integer: nearly exact, and still positive definite
_SETTLED_EPOCHS = 20  # an older ambiguity makes no better a reference


@kernel
def _choose_references(
    rows: Array, table: Array, usable: Array, variance: Array, correlated: Array
) -> tuple[Array, Array, Array, Array]:
    """Choose each group's reference: a held phase if there is one, and else the most precise.

    Gives the float rows (best first), each row's reference, each row's bias variance in cycles2,
    and a mask of the rows that are held.
    """
    count = len(rows)
    bias_variance, score = np.empty(count), np.empty(count)
    for i in range(count):
        signal, square = table[rows[i]["key"]], rows[i]["wavelength_m"] ** 2
        bias_variance[i] = correlated[i] / square
        score[i] = (
            bias_variance[i]
            + variance[i] / square / min(signal["age"], _SETTLED_EPOCHS)
            - signal["held"]
        )
        score[i] += signal["barred"] and not signal["held"]
    reference, held = np.empty(count, np.int64), np.zeros(count, np.bool_)
    float_rows, size = np.empty(count, np.int64), 0
    for i in range(count):
        reference[i] = i
        if not usable[i]:
            continue
        best = -1
        for j in range(count):
            if usable[j] and rows[j]["group"] == rows[i]["group"]:
                if best < 0 or score[j] < score[best]:
                    best = j
        reference[i] = best
        if best != i and table[rows[i]["key"]]["held"]:
            held[i] = True
        elif best != i:
            place = size
            while place > 0 and score[float_rows[place - 1]] > score[i]:
                float_rows[place] = float_rows[place - 1]
                place -= 1
            float_rows[place] = i
            size += 1
    return float_rows[:size], reference, bias_variance, held


@kernel
def _double_differences(
    lengths: Array,
    sums: tuple[Array, Array],
    pairing: tuple[Array, Array, Array],
    state: Array,
    covariance: Array,
) -> tuple[Array, Array, Array]:
    """Float ambiguities in cycles, their covariance, and their covariance with every state."""
    (slots, weights), (chosen, reference, bias_variance) = sums, pairing
    size = len(chosen)
    floats, square, cross = np.zeros(size), np.zeros((size, size)), np.zeros((size, len(state)))
    terms, factors = np.empty((size, 3), np.int64), np.empty((size, 3))
    for a in range(size):
        row, pivot = chosen[a], reference[chosen[a]]
        terms[a, 0], terms[a, 1], terms[a, 2] = slots[row, 0], slots[pivot, 0], slots[row, 1]
        factors[a, 0], factors[a, 1] = 1 / lengths[row], -1 / lengths[row]
        factors[a, 2] = (weights[row, 1] - weights[pivot, 1]) / lengths[row]
        for k in range(3):
            source, factor, target = covariance[terms[a, k]], factors[a, k], cross[a]
            floats[a] += factor * state[terms[a, k]]
            for j in range(len(state) if factor else 0):
                target[j] += factor * source[j]
        for b in range(a + 1):
            value = bias_variance[pivot] if pivot == reference[chosen[b]] else 0.0
            for k in range(3):
                value += cross[a, terms[b, k]] * factors[b, k]
            square[a, b] = square[b, a] = value
        square[a, a] += bias_variance[row]
    return floats, square, cross


class DoubleDifferences:
    """`floating` lists the rows whose integer is not held, best first, and `fixed` marks the
    others.

    After the epoch's own rows comes one for each receiver phase bias that can serve as a reference.
    """

    def __init__(self, kalman: Kalman, signals: SignalStates, carriers: CarrierPhases) -> None:
        self._kalman = kalman
        self.table = signals.table
        self._phase_biases = signals.phase_biases
        rows, known = carriers.rows, signals.phase_biases.keys
        like = signals.phase_biases.usable_for(rows)
        sources = np.array([*range(len(rows)), *like.values()])
        self._rows, usable = rows.take(sources), carriers.usable[sources]
        variance, correlated = carriers.variance[sources], carriers.correlated[sources]
        self.keys: Array = self._rows["key"]
        if like:
            self.keys[len(rows) :], usable[len(rows) :] = [known[group] for group in like], True
            variance[len(rows) :], correlated[len(rows) :] = 0.0, correlated.min()
            self._rows["channel"][len(rows) :] = 0
        # An ambiguity is its own state less the GLONASS IFB rate times the channel.
        self._slots = np.empty((len(sources), 2), np.int64)
        self._weights = np.ones((len(sources), 2))
        self._slots[:, 0] = self.table["ambiguity"][self.keys]
        self._slots[:, 1] = signals.ifb_slot_of(rows)[sources]
        self._weights[:, 1] = -self._rows["channel"]
        bias_cycles = _MODELLED_BIAS_CYCLES if len(signals.troposphere.slots) else _BIAS_CYCLES
        correlated += (bias_cycles * self._rows["wavelength_m"]) ** 2
        self.floating, self.reference, self._bias_variance, self.fixed = _choose_references(
            self._rows, self.table, usable, variance, correlated
        )

    @property
    def count(self) -> int:
        """The number of fixed double differences between two satellites."""
        references = set(self.keys[self.reference[self.fixed]].tolist())
        return int(np.count_nonzero(self.fixed)) - sum(key >= KEY_COUNT for key in references)

    def floats(self) -> tuple[Array, Array, Array]:
        """The k float ambiguities in cycles, their covariance (k, k), and that with every state (k,
        n).
        """
        kalman, pairing = self._kalman, (self.floating, self.reference, self._bias_variance)
        lengths, sums = self._rows["wavelength_m"].copy(), (self._slots, self._weights)
        return _double_differences(lengths, sums, pairing, kalman.state, kalman.covariance)

    def free_references(self) -> Array:
        """For each float row, its reference's key if another could serve in its place, and else -1."""
        keys = self.keys[self.reference[self.floating]]
        return np.where(self.table["held"][keys] | self.table["barred"][keys], -1, keys)

    def dispersion(self) -> Array:
        """The covariance in cycles2 that 1 m of zenith ionosphere gives the float ambiguities."""
        rows, satellites = self._rows, satellite_of(self.keys)
        slant = np.sqrt([obliquity2(elevation) for elevation in rows["elevation"].tolist()])
        cycles = rows["wavelength_m"] / L1_WAVELENGTH_M**2 * slant
        each = (satellites[:, None] == np.unique(satellites)) * cycles[:, None]
        design = each[self.floating] - each[self.reference[self.floating]]
        return np.asarray(design @ design.T)

    def fixed_satellites(self, present: Array) -> int:
        """The number of satellites with a fixed ambiguity, among the signals with these keys."""
        members = np.concatenate([self.keys[self.fixed], self.keys[self.reference[self.fixed]]])
        return len(set(map(satellite_of, set(members.tolist()) & set(present.tolist()))))

    def hold(self, new: Array, time_ns: int) -> None:
        """Fix and hold: mark these rows as held, once the filter has been given their integers."""
        held = self.table["held"]
        for row in sorted(set(self.reference[new].tolist())):
            group = int(self._rows["group"][row])
            if not held[self.keys[row]] or group not in self._phase_biases.keys:
                self._phase_biases.start(group, self._slots[row], self._weights[row], time_ns)
        held[self.keys[np.r_[new, self.reference[new]]]] = True

    def constraints(self, new: Array, integers: Array, held: bool = False) -> MeasurementModel:
        """The pseudo-measurement that rows `new` differ from their references by `integers` cycles."""
        members = np.concatenate([new, np.unique(self.reference[new])])
        length = self._rows["wavelength_m"][members]
        out = MeasurementModel.zeros(len(members))
        out.slots, out.weights = self._slots[members], self._weights[members]
        out.innovation[: len(new)] = integers * length[: len(new)]
        out.innovation -= (self._kalman.state[out.slots] * out.weights).sum(axis=1)
        out.variance[:] = _HELD_M2 if held else self._bias_variance[members] * length**2
        out.nuisance = self._rows["group"][members]
        return out
