"""A navigator as kernels see it, and the corrections that they make to it."""

import math
from typing import NamedTuple

import numpy as np

from planefix.fusion.common.arrays import Array, Record
from planefix.fusion.common.frames import set_rotation
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.common.jit import kernel, shared
from planefix.fusion.common.matrices import congruence
from planefix.fusion.filter.antenna import Antenna, point_on_body
from planefix.fusion.filter.bias_jumps import review_biases
from planefix.fusion.filter.innovations import GatedUpdate, cross_of
from planefix.fusion.filter.kalman_equations import (
    add_linear,
    inflate_axes,
    measurement_update,
    slots_from,
)
from planefix.fusion.filter.states import ANTENNA_LEVER, ATTITUDE, LIDAR_ANGLES, POSITION, VELOCITY

KEPT_JUMPS = 4  # more than it takes to make a fault of the IMU certain
JUMPS = np.dtype(
    [
        ("inflations", "i8"),  # times that the position or velocity was admitted to be wrong
        ("resets", "i8"),  # steps that users should know of
        ("serious", "i8"),  # the count of serious jumps
        ("serious_ns", "i8", KEPT_JUMPS),  # the times of the last ones, as a ring
        ("large_corrections_ecef", "f8", 3),  # their sum
    ]
)
_SERIOUS_JUMP = 0.25  # m or m/s; a larger jump counts against the IMU
_LARGE_CORRECTION_M = 0.05  # a larger correction moves the landmarks in view along with the vehicle
_TILT_RAD_PER_MPS = 0.03  # a velocity jump may come from a tilt error that acted for 3 s
_MOST_TILT_RAD = 0.02  # more would leave the range of the linear attitude model
_P, _V, _A = POSITION.start, VELOCITY.start, ATTITUDE.start
_LEVER, _LIDAR = ANTENNA_LEVER.start, LIDAR_ANGLES.start


class NavigationState(NamedTuple):
    """A `Navigator`'s own arrays and records, which a kernel changes in place."""

    time_ns: int
    state: Array
    covariance: Array
    ecef_from_body: Array  # empty until it is aligned
    motion: Array
    antenna_body: Array
    sway_m2: Array  # see AntennaSway
    jumps: Record  # JUMPS
    correction_sums: Record  # CORRECTION_SUMS


@shared
def is_aligned(nav: NavigationState) -> bool:
    return len(nav.ecef_from_body) > 0


@shared
def has_lidar_states(covariance: Array) -> bool:
    """Whether the LiDAR has started in the filter that has this covariance."""
    return bool(covariance[_LIDAR, _LIDAR])


@shared
def speed_mps(state: Array) -> float:
    return math.sqrt(state[_V] ** 2 + state[_V + 1] ** 2 + state[_V + 2] ** 2)


@shared
def antenna_at(nav: NavigationState, time_ns: int) -> Antenna:
    """At a time within some milliseconds of the filter's."""
    ahead_s = (time_ns - nav.time_ns) / SECOND
    return point_on_body(nav.state, nav.ecef_from_body, nav.motion, nav.antenna_body, ahead_s, 1.0)


@shared
def position_variance_m2(nav: NavigationState) -> float:
    """The trace of the covariance of the antenna's position."""
    own = congruence(antenna_at(nav, nav.time_ns).position_jacobian, nav.covariance)
    return float(own[0, 0] + own[1, 1] + own[2, 2])


@shared
def count_jump(jumps: Record, time_ns: int, size: float) -> None:
    """In m or m/s. Those of one instant count as one."""
    times_ns, count = jumps["serious_ns"], jumps["serious"]
    if size > _SERIOUS_JUMP and not (count and times_ns[(count - 1) % KEPT_JUMPS] == time_ns):
        times_ns[count % KEPT_JUMPS] = time_ns
        jumps["serious"] += 1
        jumps["resets"] += 1


@shared
def accept_jump(nav: NavigationState, first: int, sigma: float) -> None:
    """Inflate the covariance after the position or the velocity, whose `first` slot is given, has
    been found to be `sigma` out. With an IMU, the other one and the tilt are in doubt too.
    """
    nav.jumps["inflations"] += 1
    inflate_axes(nav.covariance, first, sigma**2)
    if is_aligned(nav):
        inflate_axes(nav.covariance, _V if first == _P else _P, sigma**2)
        inflate_axes(nav.covariance, _A, min(_TILT_RAD_PER_MPS * sigma, _MOST_TILT_RAD) ** 2)


@shared
def _reset_attitude(state: Array, covariance: Array, ecef_from_body: Array) -> None:
    """Fold the attitude error into the attitude.

    That correction is no turn of the vehicle, so it must not make the lever arm observable. The
    position's error is transformed so that the antenna's, dp + C dl, keeps its covariance. That is
    not done with a LiDAR, where it would also move the IMU against the landmarks.
    """
    turn, change = np.zeros((3, 3)), np.zeros((3, 3))
    set_rotation(state[_A], state[_A + 1], state[_A + 2], turn)
    for j in range(3):
        x, y, z = ecef_from_body[0, j], ecef_from_body[1, j], ecef_from_body[2, j]
        for i in range(3):
            turned = turn[i, 0] * x + turn[i, 1] * y + turn[i, 2] * z
            change[i, j], ecef_from_body[i, j] = ecef_from_body[i, j] - turned, turned
        state[_A + j] = 0.0
    if not has_lidar_states(covariance):
        add_linear(covariance, slots_from(_P, 3), _LEVER, change)


@kernel
def correct(nav: NavigationState, cross: Array, whitened: Array) -> None:
    """The measurement update from these two parts of a `GatedUpdate`, with the test for a jump of the
    IMU's biases and the reset of the attitude error.
    """
    state, covariance, jumps = nav.state, nav.covariance, nav.jumps
    before = state[_P], state[_P + 1], state[_P + 2]
    measurement_update(state, covariance, cross, whitened)
    x, y, z = state[_P] - before[0], state[_P + 1] - before[1], state[_P + 2] - before[2]
    if math.sqrt(x * x + y * y + z * z) > _LARGE_CORRECTION_M:
        for axis in range(3):
            jumps["large_corrections_ecef"][axis] += state[_P + axis] - before[axis]
    if is_aligned(nav):
        mps, rad = review_biases(
            nav.correction_sums,
            nav.time_ns / SECOND,
            (cross, whitened),
            nav.ecef_from_body,
            covariance,
        )
        count_jump(jumps, nav.time_ns, max(mps, rad / _TILT_RAD_PER_MPS))
        _reset_attitude(state, covariance, nav.ecef_from_body)


@shared
def apply_update(nav: NavigationState, gated: GatedUpdate) -> None:
    """`Navigator.apply` for a kernel."""
    correct(nav, cross_of(gated.whitener, gated.projected), gated.whitened)
