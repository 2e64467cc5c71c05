"""One run of the estimator over the drive, with its mounting states started wide."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from planefix.calibration.lasers import LaserSurvey
from planefix.daemon.config.model import Config
from planefix.fusion.aiding.lidar.check import LidarCheck
from planefix.fusion.aiding.lidar.source import Lidar
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.estimator import Estimator
from planefix.fusion.faults import FusionFault
from planefix.fusion.measurements import Measurement
from planefix.fusion.memory.calibration import UNKNOWN_VARIANCE
from planefix.fusion.settings import Mode

_ANGLE_PRIOR_RAD = math.radians(3)  # as wide as the linear model allows
_DELAY_PRIOR_S = 0.05  # likewise
_LEVER_PRIOR_M = 1.0  # wider than a careless measurement
_GROSS = (FusionFault.LIDAR_YAW, FusionFault.LIDAR_SCALE, FusionFault.LIDAR_LATE)
_SETTLED_S = 20  # after a gross fault is first seen, for its size to be known


@dataclass
class Pass:
    """Each group of states as it was when best known."""

    check: LidarCheck
    state: Array  # as `Calibration` holds them
    covariance: Array
    lasers: LaserSurvey = field(default_factory=LaserSurvey)
    inertial_s: set[int] = field(default_factory=set)  # with a fix and an attitude
    lidar_s: set[int] = field(default_factory=set)  # with a fix and planes

    def sigma(self, states: slice | int) -> Array:
        return np.asarray(np.sqrt(self.covariance.diagonal()[states]))

    def forget(self, states: Array) -> None:
        """Take these states as not estimated."""
        self.state[states], self.covariance[states, states] = 0.0, UNKNOWN_VARIANCE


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
    lidar, calibration = estimator.source(Lidar), estimator.memory.calibration
    seen = Pass(lidar.mounting_check, calibration.state, calibration.covariance)
    for solution in filter(None, map(estimator.feed, measurements)):
        second, navigator = solution.time_ns // SECOND, estimator.navigator
        seen.check, scanning = lidar.mounting_check, estimator.own_states(lidar) is not None
        if scanning and lidar.features:
            seen.lasers.add(lidar.features)
        if seen.check.fault and seen.check.fault.kind in _GROSS:
            faulty_s.add(second)
            if len(faulty_s) > _SETTLED_S:
                break
        if navigator and navigator.ecef_from_body is not None and not solution.diagnostics.reason:
            seen.inertial_s.add(second)
            if solution.diagnostics.planes and scanning:
                seen.lidar_s.add(second)
    return seen
