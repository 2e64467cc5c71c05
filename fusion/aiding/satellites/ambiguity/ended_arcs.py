"""Phases that have lately been lost, as if they were still there.

In a street few phases last, so no one epoch has enough for a first fix. But a lost phase's ambiguity
is still whole, and the phases that ran on tie it to the present position.
"""

from dataclasses import replace

import numpy as np

from planefix.fusion.aiding.satellites.carrier_phase import Carriers
from planefix.fusion.aiding.satellites.errors.signal_states import Tracks
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.common.signals import KEY_COUNT
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.filter.states import CORE
from planefix.fusion.sensors.gnss.residuals import RESIDUAL

_KEPT_NS = 20 * SECOND
_LEAST_EPOCHS = 2  # a phase that was seen once has passed no gate
_TIED_CYCLES = 0.15  # given the position, it must be known as well as this


class LapsedPhases:
    def __init__(self) -> None:
        self._rows, self._seen_ns = np.zeros(KEY_COUNT, RESIDUAL), np.zeros(KEY_COUNT, np.int64)
        self._noise = np.zeros((KEY_COUNT, 2))

    def add_to(self, navigator: Navigator, tracks: Tracks, carriers: Carriers) -> Carriers:
        """With a row for each, after the epoch's own."""
        rows, now_ns, table = carriers.rows, carriers.time_ns, tracks.table
        present = rows["key"]
        self._seen_ns[present] = 0
        keys = np.flatnonzero(np.abs(now_ns - self._seen_ns) < _KEPT_NS)
        keys = keys[
            (table["age"][keys] >= _LEAST_EPOCHS) & (table["arc"][keys] == self._rows["arc"][keys])
        ]
        self._rows[present], self._seen_ns[present] = rows, now_ns * carriers.usable
        self._noise[present, 0], self._noise[present, 1] = carriers.variance, carriers.lasting
        if not len(keys):
            return carriers
        # Each is made from the oldest phase that is present, by the difference of their ambiguities.
        kalman, antenna = navigator.kalman, navigator.antenna(now_ns)
        pivot = int(np.argmax(table["age"][present] / carriers.variance))
        lost, own = self._rows.take(keys), rows[pivot : pivot + 1]
        slots, pivot_slot = table["ambiguity"][keys], table["ambiguity"][present[pivot]]
        covariance, turn = kalman.covariance, lost["sight_ecef"] - own["sight_ecef"]
        # That difference, less what the position's error gives it
        apart = covariance[slots, :CORE] - covariance[pivot_slot, :CORE]
        loose_m2 = covariance[slots, slots] - 2 * covariance[slots, pivot_slot]
        loose_m2 += covariance[pivot_slot, pivot_slot]
        loose_m2 -= 2 * np.sum(apart @ antenna.position_jacobian.T * turn, axis=1)
        loose_m2 += np.sum(turn @ navigator.covariance_of(antenna) * turn, axis=1)
        lost["phase_m"] = own["phase_m"] + kalman.state[slots] - kalman.state[pivot_slot]
        lost["phase_m"] += tracks.delays(lost)[0] - tracks.delays(own)[0]
        lost["phase_m"] -= turn @ (antenna.position_ecef - carriers.position_ecef)
        tied = loose_m2 < (_TIED_CYCLES * lost["wavelength_m"]) ** 2
        variance, lasting = self._noise[keys[tied]].T
        return replace(
            carriers,
            rows=np.concatenate([rows, lost[tied]]),
            variance=np.r_[carriers.variance, variance + loose_m2[tied]],
            lasting=np.r_[carriers.lasting, lasting],
            usable=np.r_[carriers.usable, np.ones(len(variance), np.bool_)],
        )
