"""One epoch's weighted residuals, and the steps that its Dopplers, pseudoranges and phases share."""

from typing import NamedTuple

import numpy as np

from planefix.fusion.aiding.satellites.errors.signal_states import SignalStates
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import kernel
from planefix.fusion.common.signals import satellite_of
from planefix.fusion.filter.innovations import GatedUpdate, MeasurementModel
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.filter.states import CORE, VELOCITY

_LEAST_ROWS = 10  # for the jump test; fewer can agree on a wrong answer by chance
_LEAST_SATELLITES = 8  # to overrule an IMU: a jump and a clock fit any four, and some may be NLOS
_JUMP_CHI2 = 30.0  # that a jump must explain before it is accepted
_JUMP_GAIN = 1.5  # and the factor by which it must cut the rest, since the noise may be understated
_TRIAL_JUMP = 5.0  # m or m/s; a prior so wide that the rows alone decide
_OUTLIER_SHARE = 0.15  # if more rows still fail the gate, they do not agree on a jump


class WeightedEpoch(NamedTuple):
    time_ns: int  # the time tag less the receiver's clock error
    step_s: float  # since the previous epoch
    origin_ecef: Array  # where the rows were computed
    rows: Array  # dtype RESIDUAL, with their WEIGHTS
    satellites: int  # in those rows
    overhead: int  # satellites that an open sky would give


class Jump(NamedTuple):
    """What the jump test looks for."""

    states: slice  # POSITION or VELOCITY
    expected: Array  # a mask of the rows that should fit
    may_sway: bool  # carrier phases would soon show a small jump that is not the antenna's sway


@kernel
def project_on_sights(rows: Array, vector_ecef: Array, jacobian: Array, innovation: Array) -> Array:
    """For z = -e . `vector_ecef`, with each row's line of sight e: takes that from `innovation`, and
    gives H (m, CORE) from the vector's `jacobian` (3, CORE).
    """
    core = np.zeros((len(rows), CORE))
    for i in range(len(rows)):
        for axis in range(3):
            sight = rows[i]["sight_ecef"][axis]
            innovation[i] += sight * vector_ecef[axis]
            for k in range(CORE):
                core[i, k] -= sight * jacobian[axis, k]
    return core


def range_model(
    navigator: Navigator, signals: SignalStates, epoch: WeightedEpoch, rows: Array, carrier: bool
) -> MeasurementModel:
    """The pseudoranges or phases of these rows of the epoch. The caller sets the variances.

    z = -e . (antenna - origin) + the signal's states + clock
    """
    antenna = navigator.antenna(epoch.time_ns)
    innovation, slots, weights = signals.observation_terms(rows, carrier)
    moved_ecef = antenna.position_ecef - epoch.origin_ecef
    core = project_on_sights(rows, moved_ecef, antenna.position_jacobian, innovation)
    clocks = rows["time_ns" if carrier else "code_group"].copy()
    return MeasurementModel(innovation, np.zeros(len(rows)), core, slots, weights, clocks)


def gate_with_jump_test(
    navigator: Navigator, model: MeasurementModel, gate: float, rows: Array, jump: Jump
) -> GatedUpdate:
    """Gate the rows, and test whether some states have jumped (a generalised likelihood-ratio test).

    If the rows agree with each other but not with the prediction, its covariance is inflated and
    they are gated again. `rows` are the model's RESIDUAL rows.
    """
    states, may_sway = jump.states, jump.may_sway and navigator.ecef_from_body is not None
    kalman, expected, evidence = navigator.kalman, jump.expected, _JUMP_CHI2
    gated, count = kalman.gate(model, gate), np.count_nonzero(expected)
    if count < _LEAST_ROWS or gated.cost(gate) < count + _JUMP_CHI2 / 2:
        return gated
    if navigator.ecef_from_body is not None:
        # NLOS affects every band of a satellite alike, so the evidence counts once for each.
        satellites = len(set(satellite_of(rows["key"][expected]).tolist()))
        if satellites < _LEAST_SATELLITES:
            return gated
        evidence *= count / satellites
    retried = kalman.gate_after_jump(model, gate, states, _TRIAL_JUMP)
    agree = np.count_nonzero(expected & ~retried.accepted) <= _OUTLIER_SHARE * count
    if not agree or _JUMP_GAIN * retried.cost(gate) > gated.cost(gate) - evidence:
        return gated
    size = float(np.linalg.norm(retried.whitened @ retried.cross[:, states]))
    if not (may_sway and navigator.sway.absorb(kalman, states == VELOCITY, size)):
        navigator.accept_jump(states, size)
    return kalman.gate(model, gate)
