"""The non-holonomic constraint (NHC): the rear axle moves neither sideways nor vertically."""

import numpy as np

from planefix.fusion.aiding.source import (
    INTERVAL_NS,
    AidingSource,
    Report,
    Scope,
    Situation,
    Unused,
    fuse,
)
from planefix.fusion.common.frames import skew
from planefix.fusion.common.gates import VELOCITY_GATE
from planefix.fusion.filter.innovations import MeasurementModel
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.filter.states import ATTITUDE, GYRO_BIAS, IMU_ANGLES, VELOCITY
from planefix.fusion.measurements import Measurement

_SLIDE_SIGMA_MPS = 0.07  # tyres give sideways, even on a straight
_BOUNCE_SIGMA_MPS = 0.1  # and springs give vertically
_AXLE_SIGMA_M = 0.3  # how far the true centre of yaw may lie from the configured axle
_PITCH_LEVER_M = 0.5  # likewise the centre of pitch
_SLIP_RAD_PER_MPS2 = 0.005  # side slip in a bend, and the body's pitch under braking


class NonHolonomic(AidingSource[MeasurementModel, None]):
    """It has no states of its own, and gives way to a ZUPT."""

    name, scope = "non_holonomic", Scope.INERTIAL

    def observe(self, item: Measurement, situation: Situation) -> MeasurementModel | None:
        navigator = situation.navigator
        if not self.settings.wheeled or navigator.recent_samples(INTERVAL_NS) is None:
            return None
        return non_holonomic_model(navigator)

    def start(self, navigator: Navigator, observation: MeasurementModel) -> None:
        return

    def update(self, navigator: Navigator, own: None, observation: MeasurementModel) -> Report:
        if navigator.at_rest:
            return Report(unused=Unused.AT_REST)
        return fuse(navigator, "axle_velocity", observation, VELOCITY_GATE)


def non_holonomic_model(navigator: Navigator) -> MeasurementModel:
    """Two rows in m/s: the y and z of the axle's velocity, in the vehicle frame, are zero.

        v_vehicle = vehicle_from_body (C' v + w x l)

    l runs from the IMU to the axle, and the rotation is by the IMU's small mounting angles.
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
    model.core[:, GYRO_BIAS] = across @ lever
    model.core[:, IMU_ANGLES] = [[0.0, -speed], [speed, 0.0]]
    slide_mps = (_AXLE_SIGMA_M + _SLIP_RAD_PER_MPS2 * speed**2) * rate[2]
    dive_mps = _SLIP_RAD_PER_MPS2 * speed * navigator.motion[0]
    model.variance[0] = _SLIDE_SIGMA_MPS**2 + slide_mps**2
    model.variance[1] = _BOUNCE_SIGMA_MPS**2 + dive_mps**2 + (_PITCH_LEVER_M * rate[1]) ** 2
    return model
