"""What a road vehicle cannot do: move while it stands, or slide at its rear axle."""

import math

import numpy as np

from fusion.arrays import Array
from fusion.frames import EARTH_RATE_RPS, gravity_ecef, skew
from fusion.gpstime import SECOND
from fusion.kalman import (
    ACCEL_BIAS,
    ATTITUDE,
    AXLE,
    GYRO_BIAS,
    POSITION,
    VELOCITY,
    Rows,
)
from fusion.navigator import Navigator

INTERVAL_NS = (
    SECOND // 2
)  # more often, the errors of the constraints would no longer be independent
_GATE, _FASTEST_REVERSE_MPS = 3.5, 7.0
_REST_SIGMA_MPS = 0.01
_SLIDE_SIGMA_MPS, _BOUNCE_SIGMA_MPS = 0.07, 0.1


def constrain(navigator: Navigator, ecef_from_body: Array) -> None:
    window = navigator.imu.between(navigator.time_ns - INTERVAL_NS, navigator.time_ns)
    samples = navigator.imu.motions[window]
    if len(samples) < 5:
        return
    if navigator.speed_mps < 0.5 and _stands(navigator, ecef_from_body, samples):
        screened = navigator.kalman.screen(rest_rows(navigator, ecef_from_body, samples), _GATE)
        if screened.accepted.all():
            navigator.apply(screened)
            return
    # An IMU turned half round fits the satellites as well as a car that reverses.
    if navigator.kalman.state[VELOCITY] @ ecef_from_body[:, 0] < -_FASTEST_REVERSE_MPS:
        navigator.imu_fault = "the vehicle seems to drive backwards: check mounting.imu.rpy_deg"
    if navigator.settings.wheeled:
        navigator.update(axle_rows(navigator, ecef_from_body), _GATE)


def _stands(navigator: Navigator, ecef_from_body: Array, samples: Array) -> bool:
    """Quiet sensors alone prove nothing: a smooth ride looks the same. The filter must agree."""
    kalman = navigator.kalman
    sigma_mps = math.sqrt(kalman.variance(VELOCITY))
    force = ecef_from_body @ (samples[:, :3].mean(axis=0) - kalman.state[ACCEL_BIAS])
    acceleration = np.linalg.norm(force + gravity_ecef(kalman.state[POSITION]))
    noise_mps2 = 4 * navigator.settings.imu.densities[0] / math.sqrt(INTERVAL_NS / SECOND)
    return bool(
        navigator.speed_mps < 0.02 + 2 * min(sigma_mps, 0.15)
        and acceleration < 0.015 + noise_mps2
        and samples[:, :3].std(axis=0).max() < 0.3
    )


def rest_rows(navigator: Navigator, ecef_from_body: Array, samples: Array) -> Rows:
    """No velocity, and no turning about the vertical; a parked car may still rock."""
    state, rows = navigator.kalman.state, Rows.zeros(4)
    rows.innovation[:3], rows.variance[:3] = -state[VELOCITY], _REST_SIGMA_MPS**2
    rows.core[:3, VELOCITY] = np.eye(3)
    earth_rps = EARTH_RATE_RPS * ecef_from_body[2, 2]
    rows.innovation[3] = samples[:, 5].mean() - state[GYRO_BIAS][2] - earth_rps
    rows.variance[3] = samples[:, 5].var() / len(samples) + 1e-4**2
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
    # Tyres slip in a bend and the body pitches under braking; both grow with speed.
    rows.variance[0] = _SLIDE_SIGMA_MPS**2 + ((0.3 + 0.005 * speed**2) * rate[2]) ** 2
    rows.variance[1] = _BOUNCE_SIGMA_MPS**2 + (0.005 * speed * navigator.motion[0]) ** 2
    rows.variance[1] += (0.5 * rate[1]) ** 2
    return rows
