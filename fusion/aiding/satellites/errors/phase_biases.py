"""Between-receiver phase biases, one for each kind of signal, kept after its satellites have gone.

Only ambiguities of one kind differ by integers, so a lone satellite of a kind has no reference. The
bias serves as one: it is a clone of a held ambiguity that belongs to no satellite.
"""

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.common.jit import kernel, shared
from planefix.fusion.common.signals import KEY_COUNT
from planefix.fusion.filter.kalman import Kalman

PHASE_BIAS_COUNT = 32  # more than the kinds of signal; their keys follow the signals' in the table
_KEPT_NS = 45 * SECOND  # unchecked for longer, a receiver may have restarted or warmed up
_WORST_SIGMA_CYCLES = 0.3  # known no better, a bias is a worse reference than a satellite
_NO_NOISE = np.zeros((1, 1))


@shared
def usable_bias(row: Array, table: Array, covariance: Array) -> int:
    """The key of the bias of this row's group, if it can serve as the row's reference; else -1.

    Only continuous phases carry the receiver's clock, so after an outage none can.
    """
    own = table[row["key"]]["ambiguity"]
    for key in range(KEY_COUNT, len(table)):
        bias = table[key]["ambiguity"]
        if bias and table[key]["group"] == row["group"]:
            apart_m2 = covariance[own, own] - 2 * covariance[own, bias] + covariance[bias, bias]
            return key if apart_m2 < (_WORST_SIGMA_CYCLES * row["wavelength_m"]) ** 2 else -1
    return -1


@kernel
def _note_checked(rows: Array, table: Array, time_ns: int) -> int:
    """Stamp each bias whose group has a held phase. Gives the group of an expired bias, or -1."""
    expired = -1
    for key in range(KEY_COUNT, len(table)):
        bias = table[key]
        for i in range(len(rows) if bias["ambiguity"] else 0):
            if rows[i]["group"] == bias["group"] and table[rows[i]["key"]]["held"]:
                bias["seen_ns"] = time_ns
        if bias["ambiguity"] and abs(time_ns - bias["seen_ns"]) > _KEPT_NS:
            expired = bias["group"]
    return expired


class PhaseBiases:
    def __init__(self, kalman: Kalman, table: Array) -> None:
        self._kalman, self._table = kalman, table
        self.keys: dict[int, int] = {}  # by group

    def start(self, group: int, slots: Array, weights: Array, time_ns: int) -> None:
        """Clone a reference's ambiguity, the sum of `slots` by `weights`, as its group's bias."""
        table, kalman = self._table, self._kalman
        self._drop(group)
        free = set(range(KEY_COUNT, KEY_COUNT + PHASE_BIAS_COUNT)) - set(self.keys.values())
        if free:
            slot = np.array(kalman.add(1))
            kalman.augment(slot, weights @ kalman.state[slots], slots, weights[None], _NO_NOISE)
            self.keys[group] = min(free)
            bias = table[min(free)]
            bias["ambiguity"], bias["group"], bias["seen_ns"] = slot[0], group, time_ns
            bias["age"], bias["held"] = 1, True

    def age(self, rows: Array, time_ns: int) -> None:
        """Drop the biases that no held phase has checked for a while."""
        while (group := _note_checked(rows, self._table, time_ns)) >= 0:
            self._drop(group)

    def forget(self) -> None:
        for group in list(self.keys):
            self._drop(group)

    def _drop(self, group: int) -> None:
        if (key := self.keys.pop(group, None)) is not None:
            self._kalman.drop([int(self._table["ambiguity"][key])])
            self._table[key] = 0
