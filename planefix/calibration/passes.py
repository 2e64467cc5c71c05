"""One run of the estimator over the drive, with its mounting states started wide."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from planefix.calibration.lasers import LaserSurvey
from planefix.daemon.config.model import Config
from planefix.fusion.aiding.lidar.check import LidarAudit
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.estimator import Estimator
from planefix.fusion.faults import Doubt
from planefix.fusion.filter.states import (
    ANTENNA_LEVER,
    AXLE,
    CORE,
    IMU_DELAY,
    LIDAR_ANGLES,
    LIDAR_DELAY,
)
from planefix.fusion.measurements import Measurement
from planefix.fusion.settings import Mode

_ANGLE_PRIOR_RAD, _DELAY_PRIOR_S, _LEVER_PRIOR_M = math.radians(3), 0.05, 1.0
_INERTIAL = np.r_[AXLE, IMU_DELAY, ANTENNA_LEVER]
_LIDAR = np.r_[LIDAR_ANGLES, LIDAR_DELAY]
_GROSS = (Doubt.LIDAR_YAW, Doubt.LIDAR_SCALE, Doubt.LIDAR_LATE)
_SETTLED_S = 20  # after a gross fault is first seen, for its size to be known


@dataclass
class Pass:
    """Each group of states as it was when best known."""

    audit: LidarAudit
    state: Array = field(default_factory=lambda: np.zeros(CORE))
    covariance: Array = field(default_factory=lambda: np.eye(CORE) * 1e6)
    lasers: LaserSurvey = field(default_factory=LaserSurvey)
    inertial_s: set[int] = field(default_factory=set)  # with a fix and an attitude
    lidar_s: set[int] = field(default_factory=set)  # with a fix and planes

    def sigma(self, states: slice | int) -> Array:
        return np.asarray(np.sqrt(self.covariance.diagonal()[states]))

    def keep(self, states: Array, state: Array, covariance: Array) -> None:
        block = np.ix_(states, states)
        if np.linalg.slogdet(covariance[block])[1] <= np.linalg.slogdet(self.covariance[block])[1]:
            self.state[states], self.covariance[block] = state[states], covariance[block]


def run(config: Config, measurements: Iterable[Measurement]) -> Pass:
    """It ends early once the LiDAR is known to be grossly wrong."""
    wide = replace(
        config.settings(),
        mode=Mode.RLI_A,
        antenna_sigma_m=_LEVER_PRIOR_M,
        imu_angle_sigma_rad=_ANGLE_PRIOR_RAD,
        imu_delay_sigma_s=_DELAY_PRIOR_S,
        lidar_angle_sigma_rad=_ANGLE_PRIOR_RAD,
        lidar_delay_sigma_s=_DELAY_PRIOR_S,
    )
    estimator, faulty_s = Estimator(wide), set()
    seen = Pass(estimator.lidar_audit)
    for solution in filter(None, map(estimator.feed, measurements)):
        second, navigator = solution.time_ns // SECOND, estimator.navigator
        seen.audit = estimator.lidar_audit
        if estimator.lidar and estimator.sighting:
            seen.lasers.add(estimator.sighting)
        if seen.audit.fault and seen.audit.fault.kind in _GROSS:
            faulty_s.add(second)
            if len(faulty_s) > _SETTLED_S:
                break
        if navigator and navigator.ecef_from_body is not None and not solution.diagnostics.reason:
            seen.inertial_s.add(second)
            seen.keep(_INERTIAL, navigator.kalman.state, navigator.kalman.covariance)
            if solution.diagnostics.planes and estimator.lidar:
                seen.lidar_s.add(second)
                seen.keep(_LIDAR, navigator.kalman.state, navigator.kalman.covariance)
    return seen
