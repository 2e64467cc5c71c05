"""Decides when the pose and the calibration are worth writing, so that flash memory is spared."""

import math

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.filter.kalman import Kalman
from planefix.fusion.filter.navigation_state import has_lidar_states
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.filter.states import ATTITUDE, CORE, VELOCITY
from planefix.fusion.memory.calibration import IMU_GROUP, STORED_STATES
from planefix.fusion.memory.records import PoseWithdrawn, StartPose, StoredCalibration, StoredScan
from planefix.fusion.sensors.lidar.features import ScanFeatures
from planefix.fusion.sensors.lidar.patch_model import attitude_jacobian
from planefix.fusion.sensors.lidar.patches import patches_of, transformed
from planefix.fusion.solution import error_bound_m

_STILL_MPS = 0.1  # a lower speed, with two sigmas, is rest even if an engine's vibration hides it
_SETTLED_NS = SECOND  # of rest before the pose is stored
_LEFT_M = 0.1  # from the stored pose, which then no longer holds
_LEFT_RAD = math.radians(1.0)  # likewise
_MOVING_MPS = 0.3  # beyond three sigmas
_REWRITE_NS = 10 * SECOND  # the least time between two poses of one stop
_WORTH_REWRITING = 0.5  # a pose's bound, over the stored one
_CALIBRATION_NS = 60 * SECOND  # the least time between two calibrations
_WORTH_STORING = 2.0  # the fall in a calibration's log determinant


def is_still(navigator: Navigator) -> bool:
    sigma_mps = math.sqrt(navigator.kalman.variance(VELOCITY))
    return navigator.at_rest or navigator.speed_mps + 2 * sigma_mps < _STILL_MPS


def _stored_scan(features: ScanFeatures, navigator: Navigator) -> StoredScan | None:
    if (scan := features.placed_by(navigator)) is None:
        return None
    rows, kalman = attitude_jacobian(scan.viewpoint), navigator.kalman
    unknown_rad = navigator.settings.lidar_angle_sigma_rad * (
        not has_lidar_states(kalman.covariance)
    )
    covariance = rows @ kalman.covariance[:CORE, :CORE] @ rows.T + np.eye(3) * unknown_rad**2
    patches = transformed(patches_of(scan), scan.level_from_lidar.T)
    return StoredScan(patches, scan.ecef_from_lidar, covariance)


class PoseCheckpoint:
    """`stored` is what the store holds. `due` is the change that it has yet to be given."""

    def __init__(self) -> None:
        self.stored: StartPose | None = None
        self.due: StartPose | PoseWithdrawn | None = None
        self._still_ns = 0  # when the present rest began

    def withdraw(self) -> None:
        if self.stored:
            self.stored, self.due = None, PoseWithdrawn()

    def review(self, navigator: Navigator, published: tuple[Array, Array]) -> bool:
        """Withdraw a pose that has been left. Gives whether the present one should be stored.

        `published` is the antenna's position and its covariance.
        """
        now_ns, attitude, stored = navigator.time_ns, navigator.ecef_from_body, self.stored
        sigma_mps = math.sqrt(navigator.kalman.variance(VELOCITY))
        if navigator.speed_mps > _MOVING_MPS + 3 * sigma_mps:
            self.withdraw()
        if attitude is None:
            return False
        self._still_ns = (self._still_ns or now_ns) if is_still(navigator) else 0
        bound_m = error_bound_m(published[1])
        if stored and (
            math.dist(published[0], stored.position_ecef) > max(_LEFT_M, bound_m / 2)
            or math.dist(attitude[:, 0], stored.ecef_from_body[:, 0]) > _LEFT_RAD
        ):
            self.withdraw()
        if not self._still_ns or now_ns - self._still_ns < _SETTLED_NS:
            return False
        return self.stored is None or (
            abs(now_ns - self.stored.time_ns) > _REWRITE_NS
            and bound_m < _WORTH_REWRITING * error_bound_m(self.stored.position_covariance)
        )

    def store(
        self, navigator: Navigator, published: tuple[Array, Array], scan: ScanFeatures | None
    ) -> None:
        scan = scan if scan and scan.time_ns >= self._still_ns else None
        self.stored = self.due = StartPose(
            navigator.settings.antenna_xyz_m,
            *published,
            navigator.attitude,
            navigator.kalman.covariance[ATTITUDE, ATTITUDE].copy(),
            True,
            _stored_scan(scan, navigator) if scan else None,
            navigator.time_ns,
        )


class CalibrationCheckpoint:
    """It keeps the best estimate of this run, and one with the LiDAR over any without."""

    def __init__(self) -> None:
        self._best: StoredCalibration | None = None
        self._best_rank = self._stored_rank = (0, -math.inf)
        self._stored_ns = 0

    def record(self, kalman: Kalman, with_lidar: bool, time_ns: int) -> None:
        states = STORED_STATES if with_lidar else STORED_STATES[:IMU_GROUP]
        covariance = kalman.covariance[np.ix_(states, states)]
        sign, log_determinant = np.linalg.slogdet(covariance)
        if sign > 0 and (rank := (len(states), -float(log_determinant))) > self._best_rank:
            self._best = StoredCalibration(kalman.state[states], covariance, time_ns)
            self._best_rank = rank

    def take(self, least_states: int, hurry: bool) -> StoredCalibration | None:
        """The best, if it is worth writing and has as many states as the one that it replaces."""
        best, (states, rank) = self._best, self._best_rank
        if best is None or states < least_states:
            return None
        self._stored_ns = self._stored_ns or best.time_ns
        waited = hurry or abs(best.time_ns - self._stored_ns) >= _CALIBRATION_NS
        if not waited or (states, rank - _WORTH_STORING) <= self._stored_rank:
            return None
        self._stored_rank, self._stored_ns = self._best_rank, best.time_ns
        return best
