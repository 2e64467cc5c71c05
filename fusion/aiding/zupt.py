"""The zero-velocity update (ZUPT), with a zero angular rate update (ZARU) about the vertical."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from planefix.fusion.aiding.source import (
    INTERVAL_NS,
    AidingSource,
    Report,
    Scope,
    Situation,
    Unused,
    fuse,
    innovations_of,
)
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import gravity_ecef
from planefix.fusion.common.gates import VELOCITY_GATE
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.filter.innovations import MeasurementModel, empty_model
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.filter.states import ACCEL_BIAS, ACCEL_SCALE, GYRO_BIAS, POSITION, VELOCITY
from planefix.fusion.measurements import Measurement

_INTERVAL_S = INTERVAL_NS / SECOND
_CREEP_MPS = 0.02  # rest is a speed below this plus two sigmas
_MOST_SPEED_SIGMA_MPS = 0.15  # the limit on that sigma, so that a crawl does not pass for rest
_DRIVING_MPS = 1.0  # from this speed on, the filter's own velocity shows the next stop
_RESTING_MPS2 = 0.015  # a larger mean acceleration, beyond the noise, is a gentle start
_NOISE_SIGMAS = 4.0  # of that noise, in three axes
_OFFSET_SHARE = 0.1  # the least weight of a new interval in the mean acceleration at rest
_UNSEEN_MPS2 = 0.001  # braking that is allowed for while the IMU is quiet, so that rest can return
_SHAKING_MPS2 = 0.3  # a larger scatter of the specific force is a rough road, or an idling engine
_REST_SIGMA_MPS = 0.01  # a parked car still rocks
_CARRIED_SIGMA_MPS = 0.1  # of a lift's steady velocity; wide, since its error lasts
_REST_SIGMA_RPS = 1e-4  # likewise about the vertical


class Interval(NamedTuple):
    samples: Array  # (n, 6), the IMU's
    rolling: bool | None  # as another source shows, if any does


@dataclass
class SinceRest:
    """The velocity that the IMU alone has shown since the last ZUPT, while the vehicle is slow.

    A steady crawl or a lift leaves the IMU quiet, and soon lies within the filter's growing sigma.
    Only intervals with a significant acceleration are summed, so this velocity does not drift.
    """

    velocity_body: Array = field(default_factory=lambda: np.zeros(3))
    allowed_mps: float = math.inf  # its possible error; infinite if there has been no recent rest
    # The mean acceleration that the IMU shows at rest, and its possible error.
    offset_mps2: Array = field(default_factory=lambda: np.zeros(3))
    offset_error_mps2: float = 0.0

    @property
    def known(self) -> bool:
        return math.isfinite(self.allowed_mps)

    def restart(self, before_mps2: Array, after_mps2: Array, limit_mps2: float) -> None:
        """At a ZUPT, from the filter's acceleration before and after it.

        The offset is a mean weighted by the intervals' noise. It follows what the ZUPT did to the
        tilt and bias, so those cannot absorb a start.
        """
        if self.known:
            variance = self.offset_error_mps2**2
            share = max(variance / (variance + limit_mps2**2), _OFFSET_SHARE)
            self.offset_error_mps2 *= math.sqrt(1 - share)
        else:  # all of the first interval's acceleration may be the end of the braking
            share, self.offset_error_mps2 = 1.0, limit_mps2 + math.hypot(*before_mps2)
        self.offset_mps2 = after_mps2 + (1 - share) * (self.offset_mps2 - before_mps2)
        # A start and a stop may each hide one interval's acceleration under the limit.
        self.velocity_body = np.zeros(3)
        self.allowed_mps = _CREEP_MPS + 2 * limit_mps2 * _INTERVAL_S

    def add(self, acceleration_body: Array, limit_mps2: float) -> bool:
        """Sum one interval, unless it is quiet. Gives whether it is."""
        acceleration = acceleration_body - self.offset_mps2
        quiet = math.hypot(*acceleration) < math.hypot(limit_mps2, self.offset_error_mps2)
        self.velocity_body = self.velocity_body + acceleration * _INTERVAL_S * (not quiet)
        self.allowed_mps += (_UNSEEN_MPS2 if quiet else _RESTING_MPS2) * _INTERVAL_S
        return quiet

    def review(self, navigator: Navigator) -> None:
        """Give it up once the vehicle drives, or once other sources show a lower speed."""
        most_mps = navigator.speed_mps + VELOCITY_GATE * _speed_sigma_mps(navigator)
        if navigator.speed_mps > _DRIVING_MPS or most_mps < math.hypot(*self.velocity_body) / 2:
            self.allowed_mps = math.inf

    @property
    def moving(self) -> bool:
        return math.hypot(*self.velocity_body) > self.allowed_mps

    def is_carried(self, navigator: Navigator) -> bool:
        """Whether the axle moves more across than along, as on a lift or a turntable."""
        turning = np.cross(navigator.motion[3:], navigator.settings.imu_xyz_m)
        forward_mps, *across_mps = (self.velocity_body - turning).tolist()
        return math.hypot(*across_mps) > max(self.allowed_mps, abs(forward_mps))


class Zupt(AidingSource[Interval, SinceRest]):
    """It sets the navigator's `at_rest` and `carried`, to which the non-holonomic constraint yields."""

    name, scope = "zupt", Scope.INERTIAL

    def observe(self, item: Measurement, situation: Situation) -> Interval | None:
        samples = situation.navigator.recent_samples(INTERVAL_NS)
        return None if samples is None else Interval(samples, situation.rolling)

    def start(self, navigator: Navigator, observation: Interval) -> SinceRest:
        return SinceRest()

    def update(self, navigator: Navigator, own: SinceRest, observation: Interval) -> Report:
        """Rest must be shown by the IMU, the filter's speed, and any source that sees the road."""
        navigator.at_rest = navigator.carried = False
        own.review(navigator)
        samples, stopped = observation.samples, observation.rolling is False
        slow = navigator.speed_mps < _CREEP_MPS + _speed_allowance_mps(navigator, stopped)
        if not slow and not own.known:
            return Report(unused=Unused.MOVING)
        scatter_mps2 = math.sqrt(max(samples[:, :3].var(axis=0).tolist()))
        limit_mps2 = _RESTING_MPS2 + _NOISE_SIGMAS * scatter_mps2 / math.sqrt(len(samples))
        acceleration = _acceleration_body(navigator, samples)
        if own.known:  # in the body's axes, dv/dt = a - w x v
            bias_rps = navigator.kalman.state[GYRO_BIAS]
            turning = np.cross(samples[:, 3:].mean(axis=0) - bias_rps, own.velocity_body)
            quiet = own.add(acceleration - turning, limit_mps2)
        else:  # the filter's tilt and bias errors are in it, for which the IMU's grade allows
            grade_mps2 = navigator.settings.imu.densities[0] / math.sqrt(_INTERVAL_S)
            quiet = math.hypot(*acceleration) < _RESTING_MPS2 + _NOISE_SIGMAS * grade_mps2
        shaking = scatter_mps2 > _SHAKING_MPS2
        navigator.carried = not observation.rolling and own.is_carried(navigator)
        if navigator.carried and quiet:
            return fuse(
                navigator, "carried", carried_model(navigator, own.velocity_body), VELOCITY_GATE
            )
        if observation.rolling or own.moving or not (slow and quiet) or (shaking and not stopped):
            return Report(unused=Unused.MOVING)
        model = zupt_model(navigator, samples)
        gated = navigator.kalman.gate(model, VELOCITY_GATE)
        innovations = {"zupt": innovations_of(model, gated, VELOCITY_GATE)}
        if not gated.accepted.all():
            return Report(innovations, unused=Unused.PARTLY_REJECTED)
        navigator.apply(gated)
        navigator.at_rest = True
        own.restart(acceleration, _acceleration_body(navigator, samples), limit_mps2)
        return Report(innovations)


def _speed_sigma_mps(navigator: Navigator) -> float:
    return math.sqrt(navigator.kalman.variance(VELOCITY))


def _speed_allowance_mps(navigator: Navigator, stopped: bool) -> float:
    """How far the filter's speed may be from zero at rest. Stopped wheels rule out a crawl."""
    sigma_mps = _speed_sigma_mps(navigator)
    return 2 * (sigma_mps if stopped else min(sigma_mps, _MOST_SPEED_SIGMA_MPS))


def _acceleration_body(navigator: Navigator, samples: Array) -> Array:
    """The mean specific force, corrected for its bias and scale factor, plus gravity."""
    state = navigator.kalman.core()
    force_body = (samples[:, :3].mean(axis=0) - state[ACCEL_BIAS]) * (1 - state[ACCEL_SCALE])
    return np.asarray(force_body + gravity_ecef(state[POSITION]) @ navigator.attitude)


def zupt_model(navigator: Navigator, samples: Array) -> MeasurementModel:
    """Four rows: the velocity is zero, and the mean rate about z is the bias plus the Earth's rate."""
    state, model = navigator.kalman.state, empty_model(4)
    model.innovation[:3], model.variance[:3] = -state[VELOCITY], _REST_SIGMA_MPS**2
    model.core[:3, VELOCITY] = np.eye(3)
    earth_rps = navigator.imu.earth_rps * navigator.attitude[2, 2]
    model.innovation[3] = samples[:, 5].mean() - state[GYRO_BIAS][2] - earth_rps
    model.variance[3] = samples[:, 5].var() / len(samples) + _REST_SIGMA_RPS**2
    model.core[3, GYRO_BIAS.start + 2] = 1.0
    return model


def carried_model(navigator: Navigator, velocity_body: Array) -> MeasurementModel:
    """Three rows: a vehicle that is carried with no acceleration keeps this velocity."""
    model = empty_model(3)
    model.innovation[:] = navigator.attitude @ velocity_body - navigator.velocity_ecef
    model.variance[:], model.core[:, VELOCITY] = _CARRIED_SIGMA_MPS**2, np.eye(3)
    return model
