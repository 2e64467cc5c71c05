"""The zero-velocity update (ZUPT), with a zero angular rate update (ZARU) about the vertical."""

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
from planefix.fusion.common.frames import gravity_ecef
from planefix.fusion.common.gates import VELOCITY_GATE
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.filter.innovations import MeasurementModel
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.filter.states import ACCEL_BIAS, GYRO_BIAS, POSITION, VELOCITY
from planefix.fusion.measurements import Measurement

_CREEP_MPS = 0.02  # rest is a speed below this plus two sigmas
_MOST_SPEED_SIGMA_MPS = 0.15  # the limit on that sigma, so that a crawl does not pass for rest
_RESTING_MPS2 = 0.015  # a larger mean acceleration, beyond the noise, is a gentle start
_SHAKING_MPS2 = 0.3  # a larger scatter of the specific force is a rough road
_REST_SIGMA_MPS = 0.01  # a parked car still rocks
_REST_SIGMA_RPS = 1e-4  # likewise about the vertical


class Zupt(AidingSource[Array, None]):
    """Its observation is the IMU's samples (n, 6) of the last interval."""

    name, scope = "zupt", Scope.INERTIAL

    def observe(self, item: Measurement, situation: Situation) -> Array | None:
        return situation.navigator.recent_samples(INTERVAL_NS)

    def start(self, navigator: Navigator, observation: Array) -> None:
        return

    def update(self, navigator: Navigator, own: None, observation: Array) -> Report:
        navigator.at_rest = False
        if not _is_at_rest(navigator, observation):
            return Report(unused=Unused.MOVING)
        model = zupt_model(navigator, observation)
        gated = navigator.kalman.gate(model, VELOCITY_GATE)
        innovations = {"zupt": Innovations.of(model, gated, VELOCITY_GATE)}
        if not gated.accepted.all():
            return Report(innovations, unused=Unused.PARTLY_REJECTED)
        navigator.apply(gated)
        navigator.at_rest = True
        return Report(innovations)


def _is_at_rest(navigator: Navigator, samples: Array) -> bool:
    """The filter's speed must be near zero too, since a smooth ride gives a quiet IMU as well."""
    kalman = navigator.kalman
    sigma_mps = math.sqrt(kalman.variance(VELOCITY))
    if not navigator.speed_mps < _CREEP_MPS + 2 * min(sigma_mps, _MOST_SPEED_SIGMA_MPS):
        return False
    force = navigator.attitude @ (samples[:, :3].mean(axis=0) - kalman.state[ACCEL_BIAS])
    acceleration = np.linalg.norm(force + gravity_ecef(kalman.core()[POSITION]))
    noise_mps2 = 4 * navigator.settings.imu.densities[0] / math.sqrt(INTERVAL_NS / SECOND)
    return bool(
        acceleration < _RESTING_MPS2 + noise_mps2
        and samples[:, :3].std(axis=0).max() < _SHAKING_MPS2
    )


def zupt_model(navigator: Navigator, samples: Array) -> MeasurementModel:
    """Four rows: the velocity is zero, and the mean rate about z is the bias plus the Earth's rate."""
    state, model = navigator.kalman.state, MeasurementModel.zeros(4)
    model.innovation[:3], model.variance[:3] = -state[VELOCITY], _REST_SIGMA_MPS**2
    model.core[:3, VELOCITY] = np.eye(3)
    earth_rps = navigator.imu.earth_rps * navigator.attitude[2, 2]
    model.innovation[3] = samples[:, 5].mean() - state[GYRO_BIAS][2] - earth_rps
    model.variance[3] = samples[:, 5].var() / len(samples) + _REST_SIGMA_RPS**2
    model.core[3, GYRO_BIAS.start + 2] = 1.0
    return model
