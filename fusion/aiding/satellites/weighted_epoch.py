"""One epoch's weighted residuals, and the steps that its Dopplers, pseudoranges and phases share."""

from dataclasses import dataclass

import numpy as np

from planefix.fusion.aiding.satellites.errors.signal_states import SignalStates
from planefix.fusion.aiding.satellites.errors.signal_table import TERMS, Slots, fill_terms
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import kernel, shared
from planefix.fusion.common.signals import satellite_of
from planefix.fusion.filter.innovations import GatedUpdate, MeasurementModel, ModelArrays
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.filter.states import CORE, VELOCITY

_LEAST_ROWS = 10  # for the jump test; fewer can agree on a wrong answer by chance
_LEAST_SATELLITES = 8  # to overrule an IMU: a jump and a clock fit any four, and some may be NLOS
_JUMP_CHI2 = 30.0  # that a jump must explain before it is accepted
_JUMP_GAIN = 1.5  # and the factor by which it must cut the rest, since the noise may be understated
_TRIAL_JUMP = 5.0  # m or m/s; a prior so wide that the rows alone decide
_OUTLIER_SHARE = 0.15  # if more rows still fail the gate, they do not agree on a jump


@dataclass(slots=True)
class WeightedEpoch:
    time_ns: int  # the time tag less the receiver's clock error
    step_s: float  # since the previous epoch
    origin_ecef: Array  # where the rows were computed
    rows: Array  # dtype RESIDUAL, with their WEIGHTS
    satellites: int  # in those rows
    overhead: int  # satellites that an open sky would give


@dataclass(slots=True)
class Jump:
    """What the jump test looks for."""

    states: slice  # POSITION or VELOCITY
    expected: Array  # a mask of the rows that should fit
    may_sway: bool  # carrier phases would soon show a small jump that is not the antenna's sway


@shared
def project_on_sights(
    rows: Array, vector_ecef: Array, jacobian: Array, innovation: Array, core: Array
) -> None:
    """For z = -e . `vector_ecef`, with each row's line of sight e: takes that from `innovation`, and
    adds H (m, CORE) to `core`, from the vector's `jacobian` (3, CORE).
    """
    for i in range(len(rows)):
        for axis in range(3):
            sight = rows[i]["sight_ecef"][axis]
            innovation[i] += sight * vector_ecef[axis]
            for k in range(CORE):
                core[i, k] -= sight * jacobian[axis, k]


@kernel
def _fill_ranges(
    rows: Array,
    carrier: bool,
    states: tuple[Array, Slots],
    antenna: tuple[Array, Array],
    model: ModelArrays,
) -> None:
    """See `range_model`. `antenna` is its offset from the rows' origin, and its Jacobian."""
    (state, own), (innovation, _, core, slots, weights, clocks) = states, model
    fill_terms(rows, own, carrier, slots, weights)
    for i in range(len(rows)):
        row = rows[i]
        innovation[i] = row["phase_m"] if carrier else row["code_m"]
        clocks[i] = row["time_ns"] if carrier else row["code_group"]
        for k in range(TERMS):
            innovation[i] -= weights[i, k] * state[slots[i, k]]
    project_on_sights(rows, antenna[0], antenna[1], innovation, core)


def range_model(
    navigator: Navigator, signals: SignalStates, epoch: WeightedEpoch, rows: Array, carrier: bool
) -> MeasurementModel:
    """The pseudoranges or phases of these rows of the epoch. The caller sets the variances.

    z = -e . (antenna - origin) + the signal's states + clock
    """
    antenna, model = navigator.antenna(epoch.time_ns), MeasurementModel.zeros(len(rows), TERMS)
    moved = antenna.position_ecef - epoch.origin_ecef, antenna.position_jacobian
    _fill_ranges(rows, carrier, (navigator.kalman.state, signals.slots), moved, model.arrays)
    return model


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
