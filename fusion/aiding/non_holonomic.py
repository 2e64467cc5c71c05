"""The non-holonomic constraint (NHC): the rear axle moves neither sideways nor vertically."""

import math

import numpy as np

from planefix.fusion.aiding.source import (
    INTERVAL_NS,
    AidingSource,
    Report,
    Scope,
    Situation,
    Unused,
    innovations_of,
)
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import skew
from planefix.fusion.common.gates import VELOCITY_GATE
from planefix.fusion.common.jit import kernel
from planefix.fusion.filter.innovations import MeasurementModel, empty_model
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.filter.states import ATTITUDE, GYRO_BIAS, IMU_ANGLES, VELOCITY
from planefix.fusion.measurements import Measurement

_SLIDE_SIGMA_MPS = 0.07  # tyres give sideways, even on a straight
_BOUNCE_SIGMA_MPS = 0.1  # and springs give vertically
_AXLE_SIGMA_M = 0.3  # how far the true centre of yaw may lie from the configured axle
_PITCH_LEVER_M = 0.5  # likewise the centre of pitch
_SLIP_RAD_PER_MPS2 = 0.005  # side slip in a bend, and the body's pitch under braking
_FADING = 0.75  # of the innovations' sum at each update, which gives it a memory of 2 s
_ROLLING_MPS = 1.0  # well below this speed, the velocity has no direction to speak of
_V, _A, _BG = VELOCITY.start, ATTITUDE.start, GYRO_BIAS.start
_PITCH, _YAW = range(IMU_ANGLES.start, IMU_ANGLES.stop)


class NonHolonomic(AidingSource[MeasurementModel, Array]):
    """In each filter it keeps a fading sum of each row's normalised innovations, (2,).

    A side slip that lasts, as on a camber in snow, passes each gate but shows in that sum.
    """

    name, scope = "non_holonomic", Scope.INERTIAL

    def observe(self, item: Measurement, situation: Situation) -> MeasurementModel | None:
        navigator = situation.navigator
        if not self.settings.wheeled or navigator.recent_samples(INTERVAL_NS) is None:
            return None
        return non_holonomic_model(navigator)

    def start(self, navigator: Navigator, observation: MeasurementModel) -> Array:
        return np.zeros(2)

    def update(self, navigator: Navigator, own: Array, observation: MeasurementModel) -> Report:
        if navigator.at_rest or navigator.carried:
            return Report(unused=Unused.AT_REST if navigator.at_rest else Unused.CARRIED)
        kalman, sound = navigator.kalman, np.zeros(2, np.bool_)
        variances = kalman.covariance_of(observation.core).diagonal() + observation.variance
        for k, sigmas in enumerate((observation.innovation / np.sqrt(variances)).tolist()):
            own[k] = _FADING * own[k] + min(max(sigmas, -VELOCITY_GATE), VELOCITY_GATE)
            sound[k] = abs(own[k]) * math.sqrt(1 - _FADING**2) < VELOCITY_GATE
        gated = kalman.gate(observation, VELOCITY_GATE, sound)
        navigator.apply(gated)
        innovations = {"axle_velocity": innovations_of(observation, gated, VELOCITY_GATE)}
        return Report(innovations, unused=None if True in sound else Unused.LASTING_ERROR)


def non_holonomic_model(navigator: Navigator) -> MeasurementModel:
    """Two rows in m/s: the y and z of the axle's velocity, in the vehicle frame, are zero.

        v_vehicle = vehicle_from_body (C' v + w x l)

    l runs from the IMU to the axle, and the rotation is by the IMU's small mounting angles.

    The rows constrain the velocity's direction, so their Jacobian along the velocity is removed.
    Otherwise a body that rocks on its springs would be taken to show that the speed is zero.
    """
    model, lever_body = empty_model(2), -navigator.settings.imu_xyz_m
    _fill(navigator.kalman.core(), navigator.attitude, navigator.motion, lever_body, model)
    return model


@kernel
def _fill(
    state: Array, ecef_from_body: Array, motion: Array, lever_body: Array, model: MeasurementModel
) -> None:
    innovation, variance, core, _, _, _ = model
    lever, spin = skew(lever_body), skew(state[_V:])
    velocity_body, along, size = np.zeros(3), np.zeros(3), _ROLLING_MPS**2
    for i in range(3):
        for j in range(3):
            velocity_body[i] += state[_V + j] * ecef_from_body[j, i] - lever[i, j] * motion[3 + j]
        for j in range(3):
            along[j] += ecef_from_body[j, i] * velocity_body[i]
        size += velocity_body[i] * velocity_body[i]
    speed = velocity_body[0]
    for row, angle in ((0, -state[_YAW]), (1, state[_PITCH])):
        innovation[row] = -(velocity_body[row + 1] + angle * speed)
        for i in range(3):
            across = ecef_from_body[i, row + 1] + angle * ecef_from_body[i, 0]
            core[row, _V + i] = across + innovation[row] * along[i] / size
            core[row, _BG + i] = lever[row + 1, i] + angle * lever[0, i]
            for j in range(3):
                core[row, _A + j] += across * spin[i, j]
    core[0, _YAW], core[1, _PITCH] = -speed, speed
    slide_mps = (_AXLE_SIGMA_M + _SLIP_RAD_PER_MPS2 * speed * speed) * motion[5]
    dive_mps = _SLIP_RAD_PER_MPS2 * speed * motion[0]
    variance[0] = _SLIDE_SIGMA_MPS**2 + slide_mps**2
    variance[1] = _BOUNCE_SIGMA_MPS**2 + dive_mps**2 + (_PITCH_LEVER_M * motion[4]) ** 2
