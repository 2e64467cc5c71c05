"""One epoch's ambiguities as double differences, and integers as measurements of them."""

import numpy as np

from fusion.arrays import Array
from fusion.gnss.carriers import Carriers
from fusion.gnss.signals import KEY_COUNT, satellite_of
from fusion.gnss.tracks import Tracks
from fusion.jit import kernel
from fusion.kalman import Kalman
from fusion.screening import Rows
from fusion.states import CORE

_FLOOR_CYCLES = 0.015  # antennas and reflections bias a phase in ways that no averaging removes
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
        floor[i] = _FLOOR_CYCLES**2 + lasting[i] / square
        score[i] = (
            floor[i] + variance[i] / square / min(track["age"], _SETTLED_EPOCHS) - track["held"]
        )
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
    rows: Array, table: Array, pairing: tuple[Array, Array, Array], state: Array, covariance: Array
) -> tuple[Array, Array, Array]:
    """Float ambiguities in cycles, their covariance, and their covariance with the core."""
    chosen, reference, floor = pairing
    size = len(chosen)
    floats, square, cross = np.empty(size), np.empty((size, size)), np.empty((size, CORE))
    for a in range(size):
        row, pivot = chosen[a], reference[chosen[a]]
        i, p = table[rows[row]["key"]]["ambiguity"], table[rows[pivot]["key"]]["ambiguity"]
        length = rows[row]["wavelength_m"]
        floats[a] = (state[i] - state[p]) / length
        for axis in range(CORE):
            cross[a, axis] = (covariance[i, axis] - covariance[p, axis]) / length
        for b in range(a + 1):
            j = table[rows[chosen[b]]["key"]]["ambiguity"]
            q = table[rows[reference[chosen[b]]]["key"]]["ambiguity"]
            value = covariance[i, j] - covariance[i, q] - covariance[p, j] + covariance[p, q]
            value /= length * rows[chosen[b]]["wavelength_m"]
            square[a, b] = square[b, a] = value + (floor[pivot] if p == q else 0.0)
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
        self.open, self.reference, self._floor, self.fixed = _pair_up(
            self._rows, self.table, usable, variance, lasting
        )

    @property
    def count(self) -> int:
        """Of the fixed differences between two satellites."""
        references = set(self.keys[self.reference[self.fixed]].tolist())
        return int(np.count_nonzero(self.fixed)) - sum(key >= KEY_COUNT for key in references)

    def floats(self) -> tuple[Array, Array, Array]:
        """The open ambiguities in cycles, their covariance, and that with the core."""
        kalman, pairing = self._kalman, (self.open, self.reference, self._floor)
        return _double_differences(self._rows, self.table, pairing, kalman.state, kalman.covariance)

    def fixed_satellites(self) -> int:
        members = np.concatenate([self.keys[self.fixed], self.keys[self.reference[self.fixed]]])
        return len(set(satellite_of(members[members < KEY_COUNT]).tolist()))

    def hold(self, new: Array, time_ns: int) -> None:
        """The filter has been given these rows' integers."""
        held = self.table["held"]
        for key in set(self.keys[self.reference[new]].tolist()):
            if not held[key] or int(self.table["group"][key]) not in self._datums.keys:
                self._datums.start(key, time_ns)
        held[self.keys[np.r_[new, self.reference[new]]]] = True

    def constraints(self, new: Array, integers: Array, held: bool = False) -> Rows:
        """The statement that these rows differ from their references by these whole cycles."""
        members = np.concatenate([new, np.unique(self.reference[new])])
        length = self._rows["wavelength_m"][members]
        out = Rows.zeros(len(members), 1)
        out.slots[:, 0], out.weights[:] = self.table["ambiguity"][self.keys[members]], 1.0
        out.innovation[: len(new)] = integers * length[: len(new)]
        out.innovation -= self._kalman.state[out.slots[:, 0]]
        out.variance[:] = _HELD_M2 if held else self._floor[members] * length**2
        out.clock = self._rows["group"][members]
        return out
