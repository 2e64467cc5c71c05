"""Poses between two smoothed states, which are known at both ends."""

import copy
from dataclasses import replace

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import rotation
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.integrity.publication import publish
from planefix.fusion.predictor import ACCELERATION_MPS2, Pose, Predictor, variance_at_bound
from planefix.fusion.solution import PositionEstimate, Protection, Snapshot, Status, error_bound_m


def _hermite(start: Pose, end: Pose, share: float) -> tuple[Array, Array]:
    """The position and the velocity on the cubic that has both ends' own."""
    span_s, rest = (end.time_ns - start.time_ns) / SECOND, 1 - share
    step = end.position_ecef - start.position_ecef
    first, last = start.velocity_ecef * span_s - step, end.velocity_ecef * span_s - step
    position = start.position_ecef + share * (step + rest * (rest * first - share * last))
    slope = step + rest * (1 - 3 * share) * first + share * (3 * share - 2) * last
    return position, slope / span_s


def _small_turn(turn: Array) -> Array:
    """The rotation vector of a rotation matrix that is near the identity."""
    return np.asarray((turn - turn.T)[[2, 0, 1], [1, 2, 0]] / 2)


class Interpolator(Predictor):
    """With an IMU, it spreads the strapdown's misclosure over the interval. Without, it takes a cubic."""

    # The interval's start and end, and the prediction of its end.
    _ends: tuple[Pose, Pose, Pose] | None = None

    def foresee(self, snapshot: Snapshot) -> None:
        """Take the state that will follow the present one. The samples up to it must be in."""
        self._ends = None
        if self.snapshot and snapshot.time_ns > self.snapshot.time_ns:
            (later := copy.copy(self)).correct(snapshot)
            start, end = self.pose(self.snapshot.time_ns), later.pose(snapshot.time_ns)
            self._ends = start, end, self.pose(snapshot.time_ns)

    def correct(self, snapshot: Snapshot | None) -> None:
        self._ends = None
        super().correct(snapshot)

    def pose(self, time_ns: int) -> Pose:
        own = super().pose(time_ns)
        if self._ends is None or not self._ends[0].time_ns < time_ns < self._ends[1].time_ns:
            return own
        start, end, predicted = self._ends
        if predicted.status == Status.NONE:  # a gap in the recording
            return Pose.unknown(time_ns, own.resets)
        span_s = (end.time_ns - start.time_ns) / SECOND
        share, unknown_m = (time_ns - start.time_ns) / SECOND / span_s, 0.0
        attitude, last, carried = own.ecef_from_body, end.ecef_from_body, predicted.ecef_from_body
        if attitude is not None and last is not None and carried is not None:
            position = own.position_ecef + share * (end.position_ecef - predicted.position_ecef)
            velocity = own.velocity_ecef + share * (end.velocity_ecef - predicted.velocity_ecef)
            attitude, start = rotation(share * _small_turn(last @ carried.T)) @ attitude, own
        else:
            position, velocity = _hermite(start, end, share)
            # The hardest changes of acceleration leave the cubic by a T^2 / 32, at its middle.
            unknown_m = ACCELERATION_MPS2 * span_s**2 * share * (1 - share) / 8
        spread = (1 - share) * start.position_covariance + share * end.position_covariance
        protection = Protection(*map(max, start.protection, end.protection))
        published = publish(
            PositionEstimate(min(start.status, end.status), position, spread, None, protection),
            np.eye(3) * variance_at_bound(unknown_m),
        )
        speeds = (1 - share) * start.velocity_covariance + share * end.velocity_covariance
        return replace(
            own,
            position_ecef=position,
            velocity_ecef=velocity,
            ecef_from_body=attitude,
            position_covariance=published.covariance_ecef,
            velocity_covariance=speeds + np.eye(3) * variance_at_bound(4 * unknown_m / span_s),
            error_bound_m=error_bound_m(published.covariance_ecef),
            status=published.status,
            protection=published.protection,
        )
