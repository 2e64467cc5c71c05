"""Tests whether an epoch's Dopplers or phases show a jump of the velocity or the position."""

import math
from typing import NamedTuple

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import shared
from planefix.fusion.common.signals import satellite_of
from planefix.fusion.filter.innovations import (
    GatedUpdate,
    MeasurementModel,
    cross_of,
    gate_after_jump,
    gate_all,
)
from planefix.fusion.filter.navigation_state import (
    NavigationState,
    accept_jump,
    count_jump,
    is_aligned,
)
from planefix.fusion.filter.states import VELOCITY
from planefix.fusion.filter.sway import absorb_jump

_LEAST_ROWS = 10  # for the jump test; fewer can agree on a wrong answer by chance
_LEAST_SATELLITES = 8  # to overrule an IMU: a jump and a clock fit any four, and some may be NLOS
_JUMP_CHI2 = 30.0  # that a jump must explain before it is accepted
_JUMP_GAIN = 1.5  # and the factor by which it must cut the rest, since the noise may be understated
_TRIAL_JUMP = 5.0  # m or m/s; a prior so wide that the rows alone decide
_OUTLIER_SHARE = 0.15  # if more rows still fail the gate, they do not agree on a jump
_V = VELOCITY.start


class Jump(NamedTuple):
    """What the test looks for."""

    first: int  # the first slot of POSITION or VELOCITY
    expected: Array  # a mask of the rows that should fit
    may_sway: bool  # carrier phases would soon show a small jump that is not the antenna's sway


@shared
def _counts(rows: Array, expected: Array, accepted: Array) -> tuple[int, int, int]:
    """Of the expected rows, their satellites, and those of them that are not accepted."""
    count, satellites, outliers, previous = 0, 0, 0, -1
    for i in range(len(rows)):
        if expected[i]:
            satellite = satellite_of(rows[i]["key"])
            count, satellites, previous = count + 1, satellites + (satellite != previous), satellite
            outliers += not accepted[i]
    return count, satellites, outliers


@shared
def _correction_size(gated: GatedUpdate, first: int) -> float:
    """The length of what this update would add to the three states from `first` on."""
    cross, square = cross_of(gated.whitener, gated.projected), 0.0
    for slot in range(first, first + 3):
        correction = 0.0
        for i in range(len(cross)):
            correction += gated.whitened[i] * cross[i, slot]
        square += correction * correction
    return math.sqrt(square)


@shared
def gate_with_jump_test(
    nav: NavigationState, model: MeasurementModel, gate: float, rows: Array, jump: Jump
) -> GatedUpdate:
    """Gate the rows, and test whether some states have jumped (a generalised likelihood-ratio test).

    If the rows agree with each other but not with the prediction, its covariance is inflated and
    they are gated again. `rows` are the model's RESIDUAL rows.
    """
    gated, has_imu = gate_all(nav.covariance, model, gate), is_aligned(nav)
    count, satellites, _ = _counts(rows, jump.expected, gated.accepted)
    too_few = count < _LEAST_ROWS or (has_imu and satellites < _LEAST_SATELLITES)
    if too_few or gated.cost < count + _JUMP_CHI2 / 2:
        return gated
    # NLOS affects every band of a satellite alike, so against an IMU the evidence counts once for each.
    evidence = _JUMP_CHI2 * (count / satellites if has_imu else 1.0)
    retried = gate_after_jump(nav.covariance, model, gate, jump.first, _TRIAL_JUMP)
    agree = _counts(rows, jump.expected, retried.accepted)[2] <= _OUTLIER_SHARE * count
    if not agree or _JUMP_GAIN * retried.cost > gated.cost - evidence:
        return gated
    size, may_sway = _correction_size(retried, jump.first), has_imu and jump.may_sway
    if not (may_sway and absorb_jump(nav.sway_m2, nav.covariance, jump.first == _V, size)):
        accept_jump(nav, jump.first, size)
        if has_imu:
            count_jump(nav.jumps, nav.time_ns, size)
    return gate_all(nav.covariance, model, gate)
