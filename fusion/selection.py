"""Result assessment and selection (the paper's section 4.5)."""

import math
from dataclasses import dataclass

import numpy as np

from fusion.ambiguity.resolver import Resolution
from fusion.arrays import Array
from fusion.faults import Reason
from fusion.navigator import Antenna, Navigator
from fusion.particles import Cloud
from fusion.solution import BOUND_SIGMAS, FIX_LIMIT_M, Status
from fusion.states import CORE, POSITION

_FAR_SHARE = 0.02  # more weight than this on other peaks, and the mean may be the wrong one
_LEAST_EFFECTIVE = 100.0  # fewer particles say nothing of their own spread
_LEAST_ALLOWED_M = 0.1  # two precise filters may differ this much without either being wrong


@dataclass(frozen=True, slots=True)
class Choice:
    status: Status
    position_ecef: Array
    covariance_ecef: Array
    reason: Reason | None


class Selector:
    def __init__(self) -> None:
        self._fixed_at_reset = -1

    def converged(self, cloud: Cloud | None, resets: int) -> bool:
        """(37), for a cloud that descends from validated integers and has not starved."""
        return (
            cloud is not None
            and cloud.unbroken
            and self._fixed_at_reset == resets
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
        carrier_in_use: bool,
    ) -> Choice:
        """`cloud` is given only if it has converged."""
        position, covariance = antenna.position_ecef, navigator.covariance_of(antenna)
        reason = resolution.reason
        if not reason:
            fixed, narrowed, self._fixed_at_reset = position, covariance, navigator.resets
            if resolution.condition is not None:
                gain = resolution.condition.cross[:, :CORE] @ antenna.position_jacobian.T
                fixed = position + resolution.condition.whitened @ gain
                narrowed = covariance - gain.T @ gain
            if cloud is None:
                return Choice(Status.FIXED, fixed, narrowed, None)
            # (35), with the prediction's own uncertainty as a floor
            allowed_m = 3 * math.sqrt(max(cloud.covariance_ecef.trace(), covariance.trace()))
            if math.dist(fixed, position + cloud.shift_ecef) <= max(allowed_m, _LEAST_ALLOWED_M):
                return Choice(Status.FIXED, fixed, narrowed, None)
            return Choice(Status.FLOAT, position, covariance, Reason.FILTERS_DISAGREE)
        if cloud is not None and carrier_in_use and not resolution.contradicted:
            lever_m2 = max(covariance.trace() - navigator.kalman.variance(POSITION), 0.0)
            narrowed = cloud.covariance_ecef + np.eye(3) * lever_m2 / 3
            return Choice(Status.CONVERGED, position + cloud.shift_ecef, narrowed, None)
        return Choice(Status.FLOAT, position, covariance, reason)
