"""The non-holonomic constraint (NHC): the rear axle moves neither sideways nor vertically."""

import math

import numpy as np

from planefix.fusion.aiding.source import (
    INTERVAL_NS,
    AidingSource,
    Innovations,
    Report,
    Scope,
    Situation,
    Unused,
)
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import skew
from planefix.fusion.common.gates import VELOCITY_GATE
from planefix.fusion.filter.innovations import MeasurementModel
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.filter.states import ATTITUDE, CORE, GYRO_BIAS, IMU_ANGLES, VELOCITY
from planefix.fusion.measurements import Measurement

_SLIDE_SIGMA_MPS = 0.07  # tyres give sideways, even on a straight
_BOUNCE_SIGMA_MPS = 0.1  # and springs give vertically
_AXLE_SIGMA_M = 0.3  # how far the true centre of yaw may lie from the configured axle
_PITCH_LEVER_M = 0.5  # likewise the centre of pitch
_SLIP_RAD_PER_MPS2 = 0.005  # side slip in a bend, and the body's pitch under braking
_FADING = 0.75  # of the innovations' sum at each update, which gives it a memory of 2 s
_ROLLING_MPS = 1.0  # well below this speed, the velocity has no direction to speak of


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
        kalman, jacobian = navigator.kalman, observation.core
        predicted = (jacobian @ kalman.covariance[:CORE, :CORE] * jacobian).sum(axis=1)
        sigmas = observation.innovation / np.sqrt(predicted + observation.variance)
        own[:] = _FADING * own + np.clip(sigmas, -VELOCITY_GATE, VELOCITY_GATE)
        sound = np.abs(own) * math.sqrt(1 - _FADING**2) < VELOCITY_GATE
        gated = kalman.gate(observation, VELOCITY_GATE, sound)
        navigator.apply(gated)
        innovations = {"axle_velocity": Innovations.of(observation, gated, VELOCITY_GATE)}
        return Report(innovations, unused=None if sound.any() else Unused.LASTING_ERROR)


def non_holonomic_model(navigator: Navigator) -> MeasurementModel:
    """Two rows in m/s: the y and z of the axle's velocity, in the vehicle frame, are zero.

        v_vehicle = vehicle_from_body (C' v + w x l)

    l runs from the IMU to the axle, and the rotation is by the IMU's small mounting angles.

    The rows constrain the velocity's direction, so their Jacobian along the velocity is removed.
    Otherwise a body that rocks on its springs would be taken to show that the speed is zero.
    """
    state, rate, ecef_from_body = navigator.kalman.state, navigator.motion[3:], navigator.attitude
    lever = skew(-navigator.settings.imu_xyz_m)
    velocity_body = state[VELOCITY] @ ecef_from_body - lever @ rate
    pitch, yaw = state[IMU_ANGLES].tolist()
    across = np.array([[-yaw, 1.0, 0.0], [pitch, 0.0, 1.0]])
    speed = velocity_body[0]
    model = MeasurementModel.zeros(2)
    model.innovation = -across @ velocity_body
    model.core[:, VELOCITY] = across @ ecef_from_body.T
    model.core[:, ATTITUDE] = model.core[:, VELOCITY] @ skew(state[VELOCITY])
    along = ecef_from_body @ velocity_body
    model.core[:, VELOCITY] += np.outer(model.innovation, along) / (along @ along + _ROLLING_MPS**2)
    model.core[:, GYRO_BIAS] = across @ lever
    model.core[:, IMU_ANGLES] = [[0.0, -speed], [speed, 0.0]]
    slide_mps = (_AXLE_SIGMA_M + _SLIP_RAD_PER_MPS2 * speed**2) * rate[2]
    dive_mps = _SLIP_RAD_PER_MPS2 * speed * navigator.motion[0]
    model.variance[0] = _SLIDE_SIGMA_MPS**2 + slide_mps**2
    model.variance[1] = _BOUNCE_SIGMA_MPS**2 + dive_mps**2 + (_PITCH_LEVER_M * rate[1]) ** 2
    return model
