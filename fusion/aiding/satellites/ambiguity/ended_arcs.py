"""Keeps the ambiguities of recently ended arcs in the integer search.

In a street few phases last, so no one epoch has enough for a first fix. The ambiguity of an ended
arc is still an integer, and the arcs that continued correlate it with the present position.
"""

import numpy as np

from planefix.fusion.aiding.satellites.carrier_phase import CarrierPhases
from planefix.fusion.aiding.satellites.errors.signal_states import SignalStates
from planefix.fusion.common.arrays import Array, joined
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.common.jit import kernel
from planefix.fusion.common.signals import KEY_COUNT
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.filter.states import CORE
from planefix.fusion.sensors.gnss.residuals import RESIDUAL

_KEPT_NS = 20 * SECOND  # after an arc's end; later, its line of sight has changed too much
_LEAST_EPOCHS = 2  # a phase that was seen once has passed no gate
_WORST_SIGMA_CYCLES = 0.15  # given the position, the ambiguity must be known as well as this


@kernel
def _remember(
    rows: Array,
    noise: tuple[Array, Array, Array],
    table: Array,
    now_ns: int,
    last: tuple[Array, Array, Array],
) -> Array:
    """Store this epoch's rows in `last`, and give the keys of the arcs that have lately ended."""
    (variance, correlated, usable), (last_rows, seen_ns, last_noise) = noise, last
    for i in range(len(rows)):
        key = rows[i]["key"]
        last_rows[key], seen_ns[key] = rows[i], now_ns * usable[i]
        last_noise[key, 0], last_noise[key, 1] = variance[i], correlated[i]
    keys, count = np.zeros(KEY_COUNT, np.int64), 0
    for key in range(KEY_COUNT):
        if 0 < abs(now_ns - seen_ns[key]) < _KEPT_NS and table[key]["age"] >= _LEAST_EPOCHS:
            keys[count] = key
            count += table[key]["arc"] == last_rows[key]["arc"]
    return keys[:count]


class EndedArcs:
    """Holds each signal's last row and variances, by key."""

    def __init__(self) -> None:
        self._rows, self._seen_ns = np.zeros(KEY_COUNT, RESIDUAL), np.zeros(KEY_COUNT, np.int64)
        self._noise = np.zeros((KEY_COUNT, 2))

    def add_to(
        self, navigator: Navigator, signals: SignalStates, carriers: CarrierPhases
    ) -> CarrierPhases:
        """`carriers` with a synthetic row for each usable ended arc, after the epoch's own rows."""
        rows, now_ns, table = carriers.rows, carriers.time_ns, signals.table
        present, noise = rows["key"], (carriers.variance, carriers.correlated, carriers.usable)
        keys = _remember(rows, noise, table, now_ns, (self._rows, self._seen_ns, self._noise))
        if not len(keys):
            return carriers
        # Each is made from the oldest phase that is present, by the difference of their ambiguities.
        kalman, antenna = navigator.kalman, navigator.antenna(now_ns)
        pivot = int(np.argmax(table["age"][present] / carriers.variance))
        ended, own = self._rows.take(keys), rows[pivot : pivot + 1]
        slots, pivot_slot = table["ambiguity"][keys], table["ambiguity"][present[pivot]]
        covariance, sight_change = kalman.covariance, ended["sight_ecef"] - own["sight_ecef"]
        # The variance of that difference, less the part that the position's error explains.
        cross = covariance[slots, :CORE] - covariance[pivot_slot, :CORE]
        conditional_m2 = covariance[slots, slots] - 2 * covariance[slots, pivot_slot]
        conditional_m2 += covariance[pivot_slot, pivot_slot]
        conditional_m2 -= 2 * np.sum(cross @ antenna.position_jacobian.T * sight_change, axis=1)
        conditional_m2 += np.sum(
            sight_change @ navigator.covariance_of(antenna) * sight_change, axis=1
        )
        ended["phase_m"] = own["phase_m"] + kalman.state[slots] - kalman.state[pivot_slot]
        ended["phase_m"] += signals.delays(ended)[0] - signals.delays(own)[0]
        ended["phase_m"] -= sight_change @ (antenna.position_ecef - carriers.position_ecef)
        known = conditional_m2 < (_WORST_SIGMA_CYCLES * ended["wavelength_m"]) ** 2
        variance, correlated = self._noise[keys[known]].T
        return carriers._replace(
            rows=joined(rows, ended.compress(known)),
            variance=np.concatenate([carriers.variance, variance + conditional_m2[known]]),
            correlated=np.concatenate([carriers.correlated, correlated]),
            usable=np.concatenate([carriers.usable, known[known]]),
        )
