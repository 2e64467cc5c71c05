"""Result assessment and selection (the paper's section 4.5), and the line back to a validated fix."""

import math
from dataclasses import dataclass

from planefix.fusion.aiding.satellites.ambiguity.particles import ONE_LANE_M, Cloud
from planefix.fusion.aiding.satellites.ambiguity.resolver import Resolution
from planefix.fusion.common.arrays import Array
from planefix.fusion.faults import Reason
from planefix.fusion.filter.navigator import Antenna, Navigator
from planefix.fusion.filter.states import CORE
from planefix.fusion.solution import BOUND_SIGMAS, FIX_LIMIT_M, Status

_FAR_SHARE = 0.02  # more weight than this on other peaks, and the mean may be the wrong one
_LEAST_EFFECTIVE = 100.0  # fewer particles say nothing of their own spread
_LEAST_ALLOWED_M = 0.1  # two precise filters may differ this much without either being wrong
_LEAST_SATELLITES = 2  # one satellite's phase is all taken up by the receiver's clock


@dataclass(frozen=True, slots=True)
class Choice:
    status: Status
    position_ecef: Array
    covariance_ecef: Array
    reason: Reason | None


class Selector:
    """A precise position is believed only while it descends from validated integers.

    The line breaks when the filter is doubted, or grows wider than one lane. A filter that narrows
    again from there has picked a peak, so only newly validated integers start another line.
    """

    def __init__(self) -> None:
        self._doubts: int | None = None  # the navigator's count when the line began
        self._appeal: int | None = None  # the same, but it outlasts a widening

    @property
    def descended(self) -> bool:
        return self._doubts is not None

    def review(self, navigator: Navigator) -> bool:
        if self._doubts != navigator.doubts or navigator.variance_m2 > ONE_LANE_M**2:
            self._doubts = None
        return self.descended

    def inherit(self, navigator: Navigator, validated: bool) -> None:
        self._doubts = self._appeal = navigator.doubts if validated else None

    def may_appeal(self, navigator: Navigator) -> bool:
        """Since its last fix it has only grown wider, so codes must refute it twice."""
        return self._appeal == navigator.doubts

    def spend_appeal(self) -> None:
        self._appeal = None

    def converged(self, cloud: Cloud | None) -> bool:
        """(37), for a cloud that has not starved."""
        return (
            cloud is not None
            and self.descended
            and BOUND_SIGMAS * cloud.spread_m <= FIX_LIMIT_M
            and cloud.far_share <= _FAR_SHARE
            and cloud.effective >= _LEAST_EFFECTIVE
        )

    def choose(
        self,
        navigator: Navigator,
        antenna: Antenna,
        resolution: Resolution,
        cloud: Cloud | None,
        satellites: int,
    ) -> Choice:
        """`cloud` is given only if it has converged. `satellites` have a carrier phase in use."""
        position, covariance = antenna.position_ecef, navigator.covariance_of(antenna)
        if not resolution.reason:
            fixed, narrowed = position, covariance
            if resolution.condition is not None:
                gain = resolution.condition.cross[:, :CORE] @ antenna.position_jacobian.T
                fixed = position + resolution.condition.whitened @ gain
                narrowed = covariance - gain.T @ gain
            if covariance.trace() < ONE_LANE_M**2 and math.dist(fixed, position) < ONE_LANE_M:
                self.inherit(navigator, True)
            if cloud is None:
                return Choice(Status.FIXED, fixed, narrowed, None)
            # (35), with the prediction's own uncertainty as a floor
            allowed_m = 3 * math.sqrt(max(cloud.covariance_ecef.trace(), covariance.trace()))
            if math.dist(fixed, position + cloud.shift_ecef) <= max(allowed_m, _LEAST_ALLOWED_M):
                return Choice(Status.FIXED, fixed, narrowed, None)
            return Choice(Status.FLOAT, position, covariance, Reason.FILTERS_DISAGREE)
        if cloud is not None and satellites >= _LEAST_SATELLITES and not resolution.contradicted:
            return Choice(
                Status.CONVERGED, position + cloud.shift_ecef, cloud.covariance_ecef, None
            )
        return Choice(Status.FLOAT, position, covariance, resolution.reason)
