"""One epoch's ambiguities as double differences, and integers as measurements of them."""

import numpy as np

from planefix.fusion.aiding.satellites.carrier_phase import Carriers
from planefix.fusion.aiding.satellites.errors.baseline import obliquity2
from planefix.fusion.aiding.satellites.errors.signal_states import Tracks
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import kernel
from planefix.fusion.common.signals import KEY_COUNT, L1_WAVELENGTH_M, satellite_of
from planefix.fusion.filter.innovations import Rows
from planefix.fusion.filter.kalman import Kalman

_FLOOR_CYCLES = 0.015  # antennas and reflections bias a phase in ways that no averaging removes
_MODELLED_FLOOR_CYCLES = 0.008  # with a distant base, each satellite has a state for most of that
_HELD_M2 = 1e-8  # as good as exact, and still positive definite
_SETTLED_EPOCHS = 20  # an older ambiguity makes no better a reference


@kernel
def _pair_up(
    rows: Array, table: Array, usable: Array, variance: Array, lasting: Array
) -> tuple[Array, Array, Array, Array]:
    """Open rows (best first), each row's reference, its floor in cycles2, and the held pairs."""
    count = len(rows)
    floor, score = np.empty(count), np.empty(count)
    for i in range(count):
        track, square = table[rows[i]["key"]], rows[i]["wavelength_m"] ** 2
        floor[i] = lasting[i] / square
        score[i] = (
            floor[i] + variance[i] / square / min(track["age"], _SETTLED_EPOCHS) - track["held"]
        )
        score[i] += track["shunned"] and not track["held"]
    reference, held = np.empty(count, np.int64), np.zeros(count, np.bool_)
    open_rows, size = np.empty(count, np.int64), 0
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
            while place > 0 and score[open_rows[place - 1]] > score[i]:
                open_rows[place] = open_rows[place - 1]
                place -= 1
            open_rows[place] = i
            size += 1
    return open_rows[:size], reference, floor, held


@kernel
def _double_differences(
    lengths: Array,
    sums: tuple[Array, Array],
    pairing: tuple[Array, Array, Array],
    state: Array,
    covariance: Array,
) -> tuple[Array, Array, Array]:
    """Float ambiguities in cycles, their covariance, and their covariance with every state."""
    (slots, weights), (chosen, reference, floor) = sums, pairing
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
            value = floor[pivot] if pivot == reference[chosen[b]] else 0.0
            for k in range(3):
                value += cross[a, terms[b, k]] * factors[b, k]
            square[a, b] = square[b, a] = value
        square[a, a] += floor[row]
    return floats, square, cross


class Pairs:
    """`open` lists the rows whose integer is not held, best first; `fixed` marks the others.

    After the epoch's own rows comes one for each datum that is tied to them.
    """

    def __init__(self, kalman: Kalman, tracks: Tracks, carriers: Carriers) -> None:
        self._kalman, self.table, self._datums = kalman, tracks.table, tracks.datums
        rows, known = carriers.rows, tracks.datums.keys
        like = tracks.datums.near(rows)
        sources = np.array([*range(len(rows)), *like.values()])
        self._rows, usable = rows.take(sources), carriers.usable[sources]
        variance, lasting = carriers.variance[sources], carriers.lasting[sources]
        self.keys: Array = self._rows["key"]
        if like:
            self.keys[len(rows) :], usable[len(rows) :] = [known[group] for group in like], True
            variance[len(rows) :], lasting[len(rows) :] = 0.0, lasting.min()
            self._rows["channel"][len(rows) :] = 0
        # An ambiguity is its own state less GLONASS's slope over the channels.
        self._slots, self._weights = (
            np.empty((len(sources), 2), np.int64),
            np.ones((len(sources), 2)),
        )
        self._slots[:, 0], self._slots[:, 1] = (
            self.table["ambiguity"][self.keys],
            tracks.slope_slots(rows)[sources],
        )
        self._weights[:, 1] = -self._rows["channel"]
        floor = _MODELLED_FLOOR_CYCLES if len(tracks.troposphere.slots) else _FLOOR_CYCLES
        lasting += (floor * self._rows["wavelength_m"]) ** 2
        self.open, self.reference, self._floor, self.fixed = _pair_up(
            self._rows, self.table, usable, variance, lasting
        )

    @property
    def count(self) -> int:
        """Of the fixed differences between two satellites."""
        references = set(self.keys[self.reference[self.fixed]].tolist())
        return int(np.count_nonzero(self.fixed)) - sum(key >= KEY_COUNT for key in references)

    def floats(self) -> tuple[Array, Array, Array]:
        """The open ambiguities in cycles, their covariance, and that with every state."""
        kalman, pairing = self._kalman, (self.open, self.reference, self._floor)
        lengths, sums = self._rows["wavelength_m"].copy(), (self._slots, self._weights)
        return _double_differences(lengths, sums, pairing, kalman.state, kalman.covariance)

    def free_references(self) -> Array:
        """For each open row, its reference's key if another could serve in its place; else -1."""
        keys = self.keys[self.reference[self.open]]
        return np.where(self.table["held"][keys] | self.table["shunned"][keys], -1, keys)

    def dispersion(self) -> Array:
        """The covariance in cycles2 that a metre of ionosphere at the zenith gives the open ones."""
        rows, satellites = self._rows, satellite_of(self.keys)
        slant = np.sqrt([obliquity2(elevation) for elevation in rows["elevation"].tolist()])
        cycles = rows["wavelength_m"] / L1_WAVELENGTH_M**2 * slant
        each = (satellites[:, None] == np.unique(satellites)) * cycles[:, None]
        design = each[self.open] - each[self.reference[self.open]]
        return np.asarray(design @ design.T)

    def fixed_satellites(self, present: Array) -> int:
        """Among the signals with these keys."""
        members = np.concatenate([self.keys[self.fixed], self.keys[self.reference[self.fixed]]])
        return len(set(map(satellite_of, set(members.tolist()) & set(present.tolist()))))

    def hold(self, new: Array, time_ns: int) -> None:
        """The filter has been given these rows' integers."""
        held = self.table["held"]
        for row in sorted(set(self.reference[new].tolist())):
            group = int(self._rows["group"][row])
            if not held[self.keys[row]] or group not in self._datums.keys:
                self._datums.start(group, self._slots[row], self._weights[row], time_ns)
        held[self.keys[np.r_[new, self.reference[new]]]] = True

    def constraints(self, new: Array, integers: Array, held: bool = False) -> Rows:
        """The statement that these rows differ from their references by these whole cycles."""
        members = np.concatenate([new, np.unique(self.reference[new])])
        length = self._rows["wavelength_m"][members]
        out = Rows.zeros(len(members))
        out.slots, out.weights = self._slots[members], self._weights[members]
        out.innovation[: len(new)] = integers * length[: len(new)]
        out.innovation -= (self._kalman.state[out.slots] * out.weights).sum(axis=1)
        out.variance[:] = _HELD_M2 if held else self._floor[members] * length**2
        out.clock = self._rows["group"][members]
        return out
