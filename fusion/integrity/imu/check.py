"""Checks the IMU's axes, units and clock against GNSS velocities, and tells forward driving from
reversing.
"""

import math

import numpy as np

from planefix.fusion.common.frames import EARTH_RATE_RPS, STANDARD_GRAVITY
from planefix.fusion.common.gates import ALARM_GATE, VELOCITY_GATE
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.faults import Fault, FusionFault, Sensor
from planefix.fusion.filter.navigator import velocity_span_s
from planefix.fusion.integrity.imu.fits import (
    FORWARD_MPS,
    SLIP_RPS,
    driven_forwards,
    fit_gyro_scale,
    fit_lateness,
    fit_yaw,
    pull_away,
)
from planefix.fusion.integrity.imu.history import DIRECTED_MPS, History, Intervals
from planefix.fusion.settings import ImuNoise

_RECENT_S = 15.0  # of history for the routine checks
_REMEMBERED_S = 120.0  # of history for the search for a cause
_REVIEW_NS = 10 * SECOND  # between the costly searches for a lag
_ONE_G_SHARE = 0.15  # a larger departure from 1 g is beyond any scale error
_UPRIGHT_SHARE = 0.8  # of gravity along z; less is beyond any road's slope
_REST_S = 8.0  # a parked car rocks, but not one way for so long
_ROCKING_RPS = math.radians(0.05)  # the rate that rocking can leave over that time
_CLEAR_RAD = 0.25  # a yaw with this sigma is four sigmas from being noise
_TURNED_RAD = math.radians(25)  # a larger yaw error is beyond the filter's linear range
_TURNED_IF_EXCLUDED_RAD = math.radians(4)  # a smaller one is reported after an exclusion
_SCALE_SIGMA = 0.1  # a less certain gyro scale is not judged
_SCALE_LIMIT = 1.5  # a gyro's own scale error is a per cent, and a wrong unit's is 57 times
_BACKWARDS_M = 40.0  # of reversing at FORWARD_MPS, which means that the IMU faces backwards
_TALLY_M = 200.0  # the limit on the tally of such metres, so that it can change sign again
_LATE_S = 0.1  # the filter estimates a smaller delay


def _fault(kind: FusionFault, **figures: object) -> Fault:
    return Fault.of(Sensor.IMU, kind, **figures)


class ImuCheck:
    """A finding stands until later evidence contradicts it."""

    def __init__(self, noise: ImuNoise) -> None:
        self.history, self._noise = History(), noise
        self._findings: dict[str, Fault | None] = dict.fromkeys(
            ("force", "time", "scale", "rest", "axes")
        )
        self._leg, self._forward_m, self._searched_ns = -1.0, 0.0, 0
        self.direction = 0  # of the present leg: 1 forwards, -1 backwards, 0 not yet known

    @property
    def fault(self) -> Fault | None:
        backwards = _fault(FusionFault.IMU_BACKWARDS) if self._forward_m < -_BACKWARDS_M else None
        return next(filter(None, self._findings.values()), backwards)

    @property
    def faces_forwards(self) -> bool:
        """Whether the IMU has been shown to face forwards. Until then, a LiDAR that seems turned
        may be right.
        """
        return self._forward_m > 0 and self.fault is None

    def review(self, time_ns: int, excluded: bool) -> None:
        """Call after each velocity that the history keeps. If the IMU is `excluded`, the cause is
        searched for.
        """
        recent = self.history.intervals(_RECENT_S)
        if not len(recent.end_s) or abs(recent.end_s[-1] - time_ns / SECOND) > 0.01:
            self.direction = 0
            return
        self._check_force(recent)
        self._check_rest(recent)
        self._follow_leg(recent.only(recent.leg == recent.leg[-1]))
        if np.nanmax(np.abs(recent.turn_rps[-3:]), initial=0.0) > VELOCITY_GATE * SLIP_RPS:
            self._check_scale(recent)
        if (excluded or self.fault) and abs(time_ns - self._searched_ns) > _REVIEW_NS:
            self._searched_ns = time_ns
            self._seek_cause()

    def _check_force(self, recent: Intervals) -> None:
        """The mean specific force must be 1 g, upwards."""
        force = recent.force_body.mean(axis=0)
        size, found = float(np.linalg.norm(force)), None
        if abs(size / STANDARD_GRAVITY - 1) > _ONE_G_SHARE:
            found = _fault(FusionFault.IMU_NOT_ONE_G)
        elif force[2] < _UPRIGHT_SHARE * size:
            found = _fault(FusionFault.IMU_NOT_UPRIGHT)
        self._findings["force"] = found

    def _check_rest(self, recent: Intervals) -> None:
        """At rest, the gyro must read no more than its bias."""
        rest = recent.only(recent.end_s > recent.end_s[-1] - _REST_S)
        if rest.length_s.sum() < _REST_S - 0.1 or rest.speed_mps.max() > DIRECTED_MPS:
            return
        # The median of the level axes, since a crawl can turn the vehicle and a passenger tilt it.
        rate_rps = float(np.abs(np.median(rest.rate_body[:, :2], axis=0)).max())
        allowed_rps = ALARM_GATE * self._noise.initial_sigmas[3] + EARTH_RATE_RPS + _ROCKING_RPS
        self._findings["rest"] = (
            _fault(FusionFault.GYRO_AT_REST) if rate_rps > allowed_rps else None
        )

    def _follow_leg(self, leg: Intervals) -> None:
        """Find the direction of travel and the IMU's yaw, over the intervals since the last stop."""
        if leg.leg[-1] != self._leg:
            self._leg, self.direction = leg.leg[-1], 0
        yaw, speed_mps = fit_yaw(leg), float(leg.speed_mps[-1])
        if yaw.sigma_rad < _CLEAR_RAD:
            aside_rad = math.asin(abs(math.sin(yaw.angle_rad)))
            if aside_rad - 2 * yaw.sigma_rad > _TURNED_RAD:
                self._findings["axes"] = _fault(FusionFault.IMU_TURNED)
            elif aside_rad + 2 * yaw.sigma_rad < _TURNED_IF_EXCLUDED_RAD + _CLEAR_RAD:
                self._findings["axes"] = (
                    self._findings["axes"] if aside_rad > _TURNED_IF_EXCLUDED_RAD else None
                )
            if aside_rad < math.pi / 4:
                self.direction = 1 if yaw.total.real > 0 else -1
        elif not self.direction and speed_mps > FORWARD_MPS:
            self.direction = 1
            return
        self.direction = self.direction or pull_away(leg)
        counted_m = self.direction * speed_mps * leg.length_s[-1] * (speed_mps / FORWARD_MPS) ** 2
        if yaw.sigma_rad < _CLEAR_RAD or self.direction < 0:
            self._forward_m = min(max(self._forward_m + counted_m, -_TALLY_M), _TALLY_M)

    def _check_scale(self, recent: Intervals) -> None:
        """The gyro's yaw rate must match that of the course."""
        scale, sigma = fit_gyro_scale(recent)
        if sigma < _SCALE_SIGMA:
            right = 1 / _SCALE_LIMIT < scale < _SCALE_LIMIT
            self._findings["scale"] = (
                None
                if right
                else self._findings["scale"]
                or _fault(FusionFault.GYRO_SCALE, scale=float(f"{scale:.2g}"))
            )

    def _seek_cause(self) -> None:
        """Search for a clock offset, and then for a small yaw error."""
        late_s = fit_lateness(self.history, _REMEMBERED_S)
        late = self._findings["time"] or _fault(FusionFault.IMU_LATE, late_s=round(late_s, 1))
        # Without Dopplers, a velocity is a mean over the time before it, and so is late itself.
        sigmas_mps = self.history.intervals(_REMEMBERED_S).sigma_mps
        averaged_s = velocity_span_s(float(np.median(sigmas_mps))) if len(sigmas_mps) else 0.0
        self._findings["time"] = None if -_LATE_S - averaged_s <= late_s <= _LATE_S else late
        yaw = fit_yaw(driven_forwards(self.history.intervals(_REMEMBERED_S, late_s)))
        if math.asin(abs(math.sin(yaw.angle_rad))) - 3 * yaw.sigma_rad > _TURNED_IF_EXCLUDED_RAD:
            self._findings["axes"] = _fault(FusionFault.IMU_TURNED)
