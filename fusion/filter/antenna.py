"""The antenna, or another point on the body, as a function of the core states."""

from typing import NamedTuple

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import gravity_ecef, skew
from planefix.fusion.common.jit import kernel
from planefix.fusion.filter.states import (
    ANTENNA_LEVER,
    ATTITUDE,
    CORE,
    GYRO_BIAS,
    IMU_DELAY,
    SWAY,
    SWAY_RATE,
    VELOCITY,
)

_V, _A, _BG, _L = VELOCITY.start, ATTITUDE.start, GYRO_BIAS.start, ANTENNA_LEVER.start
_S, _R = SWAY.start, SWAY_RATE.start


class Antenna(NamedTuple):
    """The antenna's position and velocity, with their Jacobians by the core states."""

    position_ecef: Array
    velocity_ecef: Array
    position_jacobian: Array  # (3, CORE)
    velocity_jacobian: Array


@kernel
def point_on_body(  # noqa: PLR0913
    state: Array,
    ecef_from_body: Array,
    motion: Array,
    lever_body: Array,
    ahead_s: float,
    sway_share: float,
) -> Antenna:
    """Position and velocity of a point on the body `ahead_s` from now, and their Jacobians (3,
    CORE).

        p = p_imu + C l        v = v_imu + C (w x l)

    `motion` (6,) is the specific force and the angular rate w. The lever arm l is `lever_body` plus
    the estimated error of the antenna's, so the point keeps its place relative to the antenna. Of
    the antenna's sway it has `sway_share`: 1 for the antenna itself, and else 0.

    An empty `ecef_from_body` means no attitude, and the states are then the antenna's own.
    """
    position, velocity = np.zeros(3), np.zeros(3)
    position_jacobian, velocity_jacobian = np.zeros((3, CORE)), np.zeros((3, CORE))
    for i in range(3):
        position[i], velocity[i] = state[i] + state[_V + i] * ahead_s, state[_V + i]
        position_jacobian[i, i] = velocity_jacobian[i, _V + i] = 1.0
    if not len(ecef_from_body):
        return Antenna(position, velocity, position_jacobian, velocity_jacobian)
    own, arm, turning = np.zeros(3), np.zeros(3), np.zeros(3)
    for i in range(3):
        own[i] = lever_body[i] + state[_L + i]
    lever, spin, acceleration = skew(own), skew(motion[3:]), gravity_ecef(state)
    for i in range(3):
        for j in range(3):
            axis = ecef_from_body[i, j]
            arm[i] += axis * own[j]
            acceleration[i] += axis * motion[j]
            position_jacobian[i, _L + j] = axis
            for k in range(3):
                velocity_jacobian[i, _L + k] += axis * spin[j, k]
                velocity_jacobian[i, _BG + k] += axis * lever[j, k]
                turning[i] -= axis * lever[j, k] * motion[3 + k]
    ahead_s += state[IMU_DELAY]
    arm_skew, turning_skew = skew(arm), skew(turning)
    for i in range(3):
        rigid = state[_V + i] + turning[i] + acceleration[i] * ahead_s
        moved = (rigid - acceleration[i] * ahead_s / 2) * ahead_s
        position[i] = state[i] + arm[i] + moved + sway_share * state[_S + i]
        velocity[i] = rigid + sway_share * state[_R + i]
        position_jacobian[i, _S + i] = velocity_jacobian[i, _R + i] = sway_share
        position_jacobian[i, _V + i], position_jacobian[i, IMU_DELAY] = ahead_s, rigid
        for j in range(3):
            position_jacobian[i, _A + j] = -arm_skew[i, j]
            velocity_jacobian[i, _A + j] = -turning_skew[i, j]
    return Antenna(position, velocity, position_jacobian, velocity_jacobian)
