"""Whether the IMU is as the config says, and whether the vehicle is going forwards."""

import math

import numpy as np

from planefix.fusion.common.frames import EARTH_RATE_RPS, STANDARD_GRAVITY
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.faults import Doubt, Fault, Sensor
from planefix.fusion.integrity.imu.fits import (
    driven_forwards,
    fit_gyro_scale,
    fit_lateness,
    fit_yaw,
    pull_away,
)
from planefix.fusion.integrity.imu.history import MOVING_MPS, History, Intervals
from planefix.fusion.settings import ImuNoise

_RECENT_S, _REMEMBERED_S = 15.0, 120.0
_REVIEW_NS = 10 * SECOND  # between the costly searches for a lag
_ONE_G_SHARE, _UPRIGHT_SHARE = 0.15, 0.8  # beyond any slope or scale error
_REST_S, _ROCKING_RPS = 8.0, math.radians(0.05)  # a parked car rocks, but not one way for so long
_BIAS_SIGMAS = 6.0
_CLEAR_RAD = 0.25  # a yaw with this sigma is four sigmas from being noise
_TURNED_RAD, _TURNED_IN_DOUBT_RAD = math.radians(25), math.radians(4)  # beyond the filter's reach
_SCALE_SIGMA, _SCALE_LIMIT = 0.1, 1.5  # a gyro's own error is a per cent; a wrong unit's is 57
_FAST_MPS = 4.0  # few drive backwards faster, and none for long
_BACKWARDS_M, _TALLY_M = 40.0, 200.0  # driven at that speed; slower metres count for less
_LATE_S = 0.1  # the filter estimates a smaller delay


def _fault(kind: Doubt, **figures: object) -> Fault:
    return Fault.of(Sensor.IMU, kind, **figures)


class ImuAudit:
    """A finding stands until later evidence takes it back."""

    def __init__(self, noise: ImuNoise) -> None:
        self.history, self._noise = History(), noise
        self._findings: dict[str, Fault | None] = dict.fromkeys(
            ("force", "time", "scale", "rest", "axes")
        )
        self._leg, self._forward_m, self._searched_ns = -1.0, 0.0, 0
        self.direction = 0  # of the present leg: 1 forwards, -1 backwards, 0 not yet known

    @property
    def fault(self) -> Fault | None:
        backwards = _fault(Doubt.IMU_BACKWARDS) if self._forward_m < -_BACKWARDS_M else None
        return next(filter(None, self._findings.values()), backwards)

    @property
    def faces_forwards(self) -> bool:
        """Until it does, a LiDAR that seems turned may be the one that is right."""
        return self._forward_m > 0 and self.fault is None

    def review(self, time_ns: int, in_doubt: bool) -> None:
        """Call after each velocity that the history keeps. `in_doubt` asks for a cause."""
        recent = self.history.intervals(_RECENT_S)
        if not len(recent.end_s) or abs(recent.end_s[-1] - time_ns / SECOND) > 0.01:
            self.direction = 0
            return
        self._check_force(recent)
        self._check_rest(recent)
        self._follow_leg(recent.only(recent.leg == recent.leg[-1]))
        if np.nanmax(np.abs(recent.turn_rps[-3:]), initial=0.0) > 0.03:
            self._check_scale(recent)
        if (in_doubt or self.fault) and abs(time_ns - self._searched_ns) > _REVIEW_NS:
            self._searched_ns = time_ns
            self._seek_cause()

    def _check_force(self, recent: Intervals) -> None:
        force = recent.force_body.mean(axis=0)
        size, found = float(np.linalg.norm(force)), None
        if abs(size / STANDARD_GRAVITY - 1) > _ONE_G_SHARE:
            found = _fault(Doubt.IMU_NOT_ONE_G)
        elif force[2] < _UPRIGHT_SHARE * size:
            found = _fault(Doubt.IMU_NOT_UPRIGHT)
        self._findings["force"] = found

    def _check_rest(self, recent: Intervals) -> None:
        rest = recent.only(recent.end_s > recent.end_s[-1] - _REST_S)
        if rest.length_s.sum() < _REST_S - 0.1 or rest.speed_mps.max() > MOVING_MPS:
            return
        # The median of the level axes, since a crawl can turn the vehicle and a passenger tilt it.
        rate_rps = float(np.abs(np.median(rest.rate_body[:, :2], axis=0)).max())
        allowed_rps = _BIAS_SIGMAS * self._noise.initial_sigmas[3] + EARTH_RATE_RPS + _ROCKING_RPS
        self._findings["rest"] = _fault(Doubt.GYRO_AT_REST) if rate_rps > allowed_rps else None

    def _follow_leg(self, leg: Intervals) -> None:
        if leg.leg[-1] != self._leg:
            self._leg, self.direction = leg.leg[-1], 0
        yaw, speed_mps = fit_yaw(leg), float(leg.speed_mps[-1])
        if yaw.sigma_rad < _CLEAR_RAD:
            aside_rad = math.asin(abs(math.sin(yaw.angle_rad)))
            if aside_rad - 2 * yaw.sigma_rad > _TURNED_RAD:
                self._findings["axes"] = _fault(Doubt.IMU_TURNED)
            elif aside_rad + 2 * yaw.sigma_rad < _TURNED_IN_DOUBT_RAD + _CLEAR_RAD:
                self._findings["axes"] = (
                    self._findings["axes"] if aside_rad > _TURNED_IN_DOUBT_RAD else None
                )
            if aside_rad < math.pi / 4:
                self.direction = 1 if yaw.total.real > 0 else -1
        elif not self.direction and speed_mps > _FAST_MPS:
            self.direction = 1
            return
        self.direction = self.direction or pull_away(leg)
        counted_m = self.direction * speed_mps * leg.length_s[-1] * (speed_mps / _FAST_MPS) ** 2
        if yaw.sigma_rad < _CLEAR_RAD or self.direction < 0:
            self._forward_m = min(max(self._forward_m + counted_m, -_TALLY_M), _TALLY_M)

    def _check_scale(self, recent: Intervals) -> None:
        scale, sigma = fit_gyro_scale(recent)
        if sigma < _SCALE_SIGMA:
            right = 1 / _SCALE_LIMIT < scale < _SCALE_LIMIT
            self._findings["scale"] = (
                None
                if right
                else self._findings["scale"]
                or _fault(Doubt.GYRO_SCALE, scale=float(f"{scale:.2g}"))
            )

    def _seek_cause(self) -> None:
        late_s = fit_lateness(self.history, _REMEMBERED_S)
        late = self._findings["time"] or _fault(Doubt.IMU_LATE, late_s=round(late_s, 1))
        self._findings["time"] = late if abs(late_s) > _LATE_S else None
        yaw = fit_yaw(driven_forwards(self.history.intervals(_REMEMBERED_S, late_s)))
        if math.asin(abs(math.sin(yaw.angle_rad))) - 3 * yaw.sigma_rad > _TURNED_IN_DOUBT_RAD:
            self._findings["axes"] = _fault(Doubt.IMU_TURNED)
