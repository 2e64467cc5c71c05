"""What a road vehicle cannot do: move while it stands, or slide at its rear axle."""

import math

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import gravity_ecef, skew
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.filter.innovations import Rows
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.filter.states import ACCEL_BIAS, ATTITUDE, AXLE, GYRO_BIAS, POSITION, VELOCITY

INTERVAL_NS = SECOND // 2  # more often, the constraints' errors would no longer be independent
_GATE = 3.5  # sigmas: a skid or a kerb must not bend the attitude
_LEAST_SAMPLES = 5  # fewer cannot show that the IMU is quiet
_MAYBE_RESTING_MPS = 0.5  # above it the test for rest is not worth making
_CREEP_MPS, _MOST_SPEED_SIGMA_MPS = 0.02, 0.15  # a slow crawl must not pass for rest
_RESTING_MPS2, _SHAKING_MPS2 = 0.015, 0.3  # nor a gentle start, nor a rough road
_REST_SIGMA_MPS, _REST_SIGMA_RPS = 0.01, 1e-4  # a parked car still rocks
_SLIDE_SIGMA_MPS, _BOUNCE_SIGMA_MPS = 0.07, 0.1  # tyres and springs give, even on a straight
_AXLE_DOUBT_M, _PITCH_LEVER_M = 0.3, 0.5  # how far the true centres of yaw and pitch may lie
_GIVE_RAD_PER_MPS2 = 0.005  # tyres slip in a bend, and the body pitches under braking


def constrain(navigator: Navigator, ecef_from_body: Array) -> None:
    window = navigator.imu.between(navigator.time_ns - INTERVAL_NS, navigator.time_ns)
    samples = navigator.imu.motions[window]
    if len(samples) < _LEAST_SAMPLES:
        return
    if navigator.speed_mps < _MAYBE_RESTING_MPS and _stands(navigator, ecef_from_body, samples):
        screened = navigator.kalman.screen(rest_rows(navigator, ecef_from_body, samples), _GATE)
        if screened.accepted.all():
            navigator.apply(screened)
            return
    if navigator.settings.wheeled:
        navigator.update(axle_rows(navigator, ecef_from_body), _GATE)


def _stands(navigator: Navigator, ecef_from_body: Array, samples: Array) -> bool:
    """Quiet sensors alone prove nothing: a smooth ride looks the same. The filter must agree."""
    kalman = navigator.kalman
    sigma_mps = math.sqrt(kalman.variance(VELOCITY))
    force = ecef_from_body @ (samples[:, :3].mean(axis=0) - kalman.state[ACCEL_BIAS])
    acceleration = np.linalg.norm(force + gravity_ecef(kalman.core()[POSITION]))
    noise_mps2 = 4 * navigator.settings.imu.densities[0] / math.sqrt(INTERVAL_NS / SECOND)
    return bool(
        navigator.speed_mps < _CREEP_MPS + 2 * min(sigma_mps, _MOST_SPEED_SIGMA_MPS)
        and acceleration < _RESTING_MPS2 + noise_mps2
        and samples[:, :3].std(axis=0).max() < _SHAKING_MPS2
    )


def rest_rows(navigator: Navigator, ecef_from_body: Array, samples: Array) -> Rows:
    """No velocity, and no turning about the vertical; a parked car may still rock."""
    state, rows = navigator.kalman.state, Rows.zeros(4)
    rows.innovation[:3], rows.variance[:3] = -state[VELOCITY], _REST_SIGMA_MPS**2
    rows.core[:3, VELOCITY] = np.eye(3)
    earth_rps = navigator.imu.earth_rps * ecef_from_body[2, 2]
    rows.innovation[3] = samples[:, 5].mean() - state[GYRO_BIAS][2] - earth_rps
    rows.variance[3] = samples[:, 5].var() / len(samples) + _REST_SIGMA_RPS**2
    rows.core[3, GYRO_BIAS.start + 2] = 1.0
    return rows


def axle_rows(navigator: Navigator, ecef_from_body: Array) -> Rows:
    """No sideways or vertical velocity under the rear axle."""
    state, rate = navigator.kalman.state, navigator.motion[3:]
    lever = skew(-navigator.settings.imu_xyz_m)
    velocity_body = state[VELOCITY] @ ecef_from_body - lever @ rate
    pitch, yaw = state[AXLE].tolist()
    across = np.array([[-yaw, 1.0, 0.0], [pitch, 0.0, 1.0]])
    speed = velocity_body[0]
    rows = Rows.zeros(2)
    rows.innovation = -across @ velocity_body
    rows.core[:, VELOCITY] = across @ ecef_from_body.T
    rows.core[:, ATTITUDE] = rows.core[:, VELOCITY] @ skew(state[VELOCITY])
    rows.core[:, GYRO_BIAS] = across @ lever
    rows.core[:, AXLE] = [[0.0, -speed], [speed, 0.0]]
    slide_mps = (_AXLE_DOUBT_M + _GIVE_RAD_PER_MPS2 * speed**2) * rate[2]
    dive_mps = _GIVE_RAD_PER_MPS2 * speed * navigator.motion[0]
    rows.variance[0] = _SLIDE_SIGMA_MPS**2 + slide_mps**2
    rows.variance[1] = _BOUNCE_SIGMA_MPS**2 + dive_mps**2 + (_PITCH_LEVER_M * rate[1]) ** 2
    return rows
