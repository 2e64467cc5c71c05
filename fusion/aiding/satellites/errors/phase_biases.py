"""The receivers' own phase on each kind of signal, kept for a while after its satellites have gone.

Whole cycles separate only ambiguities of one kind, so a street that leaves one satellite of a kind
would leave it nothing to be fixed against. A datum is a held ambiguity that has no satellite.
"""

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.common.jit import kernel
from planefix.fusion.common.signals import KEY_COUNT
from planefix.fusion.filter.kalman import Kalman

DATUM_COUNT = 32  # their keys follow the signals' in the table of tracks
_KEPT_NS = 45 * SECOND  # unchecked for longer, a receiver may have restarted or warmed
_TIED_CYCLES = 0.3  # known no better, a datum is a worse reference than a satellite
_SETTLED_EPOCHS = 1000
_NO_NOISE = np.zeros((1, 1))


@kernel
def _tied(rows: Array, datums: Array, table: Array, covariance: Array) -> Array:
    tied = np.zeros(len(rows), np.bool_)
    for i in range(len(rows)):
        own, datum = table[rows[i]["key"]]["ambiguity"], table[datums[i]]["ambiguity"]
        apart_m2 = covariance[own, own] - 2 * covariance[own, datum] + covariance[datum, datum]
        tied[i] = datum > 0 and apart_m2 < (_TIED_CYCLES * rows[i]["wavelength_m"]) ** 2
    return tied


class Datums:
    def __init__(self, kalman: Kalman, table: Array) -> None:
        self._kalman, self._table = kalman, table
        self.keys: dict[int, int] = {}  # by group

    def start(self, group: int, slots: Array, weights: Array, time_ns: int) -> None:
        """From the sum of states that is an ambiguity against which others have just been held."""
        table, kalman = self._table, self._kalman
        self._drop(group)
        free = set(range(KEY_COUNT, KEY_COUNT + DATUM_COUNT)) - set(self.keys.values())
        if free:
            slot = np.array(kalman.add(1))
            kalman.derive(slot, weights @ kalman.state[slots], slots, weights[None], _NO_NOISE)
            self.keys[group] = min(free)
            datum = table[min(free)]
            datum["ambiguity"], datum["group"], datum["seen_ns"] = slot[0], group, time_ns
            datum["age"], datum["held"] = _SETTLED_EPOCHS, True

    def renew(self, rows: Array, time_ns: int) -> None:
        """Those that a held phase among these rows still checks stay, and the others age."""
        if not self.keys:
            return
        checked, seen_ns = (
            set(rows["group"][self._table["held"][rows["key"]]].tolist()),
            self._table["seen_ns"],
        )
        for group, key in list(self.keys.items()):
            if group in checked:
                seen_ns[key] = time_ns
            elif abs(time_ns - seen_ns[key]) > _KEPT_NS:
                self._drop(group)

    def near(self, rows: Array) -> dict[int, int]:
        """By group, a row whose ambiguity is known well enough against the datum.

        Only phases that run on carry the receiver's clock, so after an outage there is none.
        """
        if not self.keys:
            return {}
        groups = rows["group"].tolist()
        datums = np.array([self.keys.get(group, 0) for group in groups])
        tied = _tied(rows, datums, self._table, self._kalman.covariance).tolist()
        return {group: i for i, group in enumerate(groups) if tied[i]}

    def forget(self) -> None:
        for group in list(self.keys):
            self._drop(group)

    def _drop(self, group: int) -> None:
        if (key := self.keys.pop(group, None)) is not None:
            self._kalman.drop([int(self._table["ambiguity"][key])])
            self._table[key] = 0
