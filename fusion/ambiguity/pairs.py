"""One epoch's ambiguities as double differences, and integers as measurements of them."""

import numpy as np

from fusion.arrays import Array
from fusion.gnss.carriers import Carriers
from fusion.gnss.signals import satellite_of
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
    """`open` lists the rows whose integer is not held, best first; `fixed` marks the others."""

    def __init__(self, kalman: Kalman, table: Array, carriers: Carriers) -> None:
        self._kalman, self.table, self._rows = kalman, table, carriers.rows
        self.keys: Array = carriers.rows["key"]
        self.open, self.reference, self._floor, self.fixed = _pair_up(
            carriers.rows, table, carriers.usable, carriers.variance, carriers.lasting
        )

    def floats(self) -> tuple[Array, Array, Array]:
        """The open ambiguities in cycles, their covariance, and that with the core."""
        kalman, pairing = self._kalman, (self.open, self.reference, self._floor)
        return _double_differences(self._rows, self.table, pairing, kalman.state, kalman.covariance)

    def fixed_satellites(self) -> int:
        members = np.concatenate([self.keys[self.fixed], self.keys[self.reference[self.fixed]]])
        return len(set(satellite_of(members).tolist()))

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
