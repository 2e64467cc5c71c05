"""One epoch's weighted residuals, and the steps that its Dopplers, pseudoranges and phases share."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from planefix.fusion.aiding.satellites.errors.noise import SUSPECT_DB
from planefix.fusion.aiding.satellites.errors.signal_states import SignalStates
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.signals import GLONASS_KEYS, satellite_of
from planefix.fusion.filter.innovations import GatedUpdate, MeasurementModel
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.filter.states import VELOCITY

_LEAST_ROWS = 10  # for the jump test; fewer can agree on a wrong answer by chance
_LEAST_SATELLITES = 8  # to overrule an IMU: a jump and a clock fit any four, and some may be NLOS
_JUMP_CHI2 = 30.0  # that a jump must explain before it is accepted
_TRIAL_JUMP = 5.0  # m or m/s; a prior so wide that the rows alone decide
_GLONASS_TIMES = 4.0  # of the pseudorange variance, since GLONASS's chips are twice as long
_OUTLIER_SHARE = 0.15  # if more rows still fail the gate, they do not agree on a jump


@dataclass(frozen=True, slots=True)
class WeightedEpoch:
    """The arrays are (m,), one value for each row."""

    time_ns: int  # the time tag less the receiver's clock error
    step_s: float  # since the previous epoch
    origin_ecef: Array  # where the rows were computed
    rows: Array  # dtype RESIDUAL
    elevation_cofactor: Array  # variance at unit noise level, by elevation alone
    cofactor: Array  # the same with the C/N0 deficit
    cn0_deficit_db: Array
    nlos_log_odds: Array
    overhead: int = 1  # satellites that an open sky would give

    @property
    def direct(self) -> Array:
        """A mask of the signals that are too strong to be suspected of NLOS."""
        return self.cn0_deficit_db < SUSPECT_DB

    @property
    def nlos_probability(self) -> Array:
        return np.asarray((1 + np.tanh(self.nlos_log_odds / 2)) / 2)

    @property
    def code_scale(self) -> Array:
        """The factor on each pseudorange's variance for its chip length."""
        return np.where(self.rows["key"] >= GLONASS_KEYS.start, _GLONASS_TIMES, 1.0)

    def only(self, keep: Array) -> "WeightedEpoch":
        if keep.all():
            return self
        return replace(
            self,
            rows=self.rows.compress(keep),
            elevation_cofactor=self.elevation_cofactor[keep],
            cofactor=self.cofactor[keep],
            cn0_deficit_db=self.cn0_deficit_db[keep],
            nlos_log_odds=self.nlos_log_odds[keep],
        )


class Jump(NamedTuple):
    """What the jump test looks for."""

    states: slice  # POSITION or VELOCITY
    may_sway: bool  # carrier phases would soon show a small jump that is not the antenna's sway


def range_model(
    navigator: Navigator, signals: SignalStates, epoch: WeightedEpoch, carrier: bool
) -> MeasurementModel:
    """Innovations and Jacobian of the pseudoranges or phases. The caller sets variances and clocks.

    z = -e . (antenna - origin) + the signal's states + clock
    """
    antenna, away = navigator.antenna(epoch.time_ns), -epoch.rows["sight_ecef"]
    innovation, slots, weights = signals.observation_terms(epoch.rows, carrier)
    innovation -= away @ (antenna.position_ecef - epoch.origin_ecef)
    return MeasurementModel(
        innovation, innovation, away @ antenna.position_jacobian, slots, weights, slots
    )


def gate_with_jump_test(
    navigator: Navigator, model: MeasurementModel, gate: float, expected_keys: Array, jump: Jump
) -> GatedUpdate:
    """Gate the rows, and test whether some states have jumped (a generalised likelihood-ratio test).

    If the rows agree with each other but not with the prediction, its covariance is inflated and
    they are gated again. `expected_keys` holds the key of each row that should fit, and -1 for the
    others.
    """
    states, may_sway = jump.states, jump.may_sway and navigator.ecef_from_body is not None
    kalman, expected, evidence = navigator.kalman, expected_keys >= 0, _JUMP_CHI2
    gated, count = kalman.gate(model, gate), np.count_nonzero(expected)
    if count < _LEAST_ROWS or gated.cost(gate) < count + _JUMP_CHI2 / 2:
        return gated
    if navigator.ecef_from_body is not None:
        # NLOS affects every band of a satellite alike, so the evidence counts once for each.
        satellites = len(set(satellite_of(expected_keys[expected]).tolist()))
        if satellites < _LEAST_SATELLITES:
            return gated
        evidence *= count / satellites
    retried = kalman.gate_after_jump(model, gate, states, _TRIAL_JUMP)
    agree = np.count_nonzero(expected & ~retried.accepted) <= _OUTLIER_SHARE * count
    if not agree or 1.5 * retried.cost(gate) > gated.cost(gate) - evidence:
        return gated
    size = float(np.linalg.norm(retried.whitened @ retried.cross[:, states]))
    if not (may_sway and navigator.sway.absorb(kalman, states == VELOCITY, size)):
        navigator.accept_jump(states, size)
    return kalman.gate(model, gate)
