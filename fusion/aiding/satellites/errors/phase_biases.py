"""Between-receiver phase biases, one for each kind of signal, kept after its satellites have gone.

Only ambiguities of one kind differ by integers, so a lone satellite of a kind has no reference. The
bias serves as one: it is a clone of a held ambiguity that belongs to no satellite.
"""

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.common.jit import kernel
from planefix.fusion.common.signals import KEY_COUNT
from planefix.fusion.filter.kalman import Kalman

PHASE_BIAS_COUNT = 32  # more than the kinds of signal; their keys follow the signals' in the table
_KEPT_NS = 45 * SECOND  # unchecked for longer, a receiver may have restarted or warmed up
_WORST_SIGMA_CYCLES = 0.3  # known no better, a bias is a worse reference than a satellite
_GIVEN_AGE_EPOCHS = 1000  # so that it ranks as a fully converged ambiguity
_NO_NOISE = np.zeros((1, 1))


@kernel
def _correlated(rows: Array, phase_biases: Array, table: Array, covariance: Array) -> Array:
    """A mask of the rows whose ambiguity less the bias has a small sigma."""
    correlated = np.zeros(len(rows), np.bool_)
    for i in range(len(rows)):
        own, bias = table[rows[i]["key"]]["ambiguity"], table[phase_biases[i]]["ambiguity"]
        apart_m2 = covariance[own, own] - 2 * covariance[own, bias] + covariance[bias, bias]
        correlated[i] = bias > 0 and apart_m2 < (_WORST_SIGMA_CYCLES * rows[i]["wavelength_m"]) ** 2
    return correlated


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
            bias["age"], bias["held"] = _GIVEN_AGE_EPOCHS, True

    def age(self, rows: Array, time_ns: int) -> None:
        """Drop the biases that no held phase has checked for a while."""
        if not self.keys:
            return
        checked = set(rows["group"][self._table["held"][rows["key"]]].tolist())
        seen_ns = self._table["seen_ns"]
        for group, key in list(self.keys.items()):
            if group in checked:
                seen_ns[key] = time_ns
            elif abs(time_ns - seen_ns[key]) > _KEPT_NS:
                self._drop(group)

    def usable_for(self, rows: Array) -> dict[int, int]:
        """For each group whose bias can serve as a reference, one of its rows.

        Only continuous phases carry the receiver's clock, so after an outage there is none.
        """
        if not self.keys:
            return {}
        groups = rows["group"].tolist()
        phase_biases = np.array([self.keys.get(group, 0) for group in groups])
        correlated = _correlated(rows, phase_biases, self._table, self._kalman.covariance).tolist()
        return {group: i for i, group in enumerate(groups) if correlated[i]}

    def forget(self) -> None:
        for group in list(self.keys):
            self._drop(group)

    def _drop(self, group: int) -> None:
        if (key := self.keys.pop(group, None)) is not None:
            self._kalman.drop([int(self._table["ambiguity"][key])])
            self._table[key] = 0
