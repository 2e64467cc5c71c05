"""Result assessment and selection (the paper's section 4.5), and continuous ambiguity lock."""

import math

from planefix.fusion.aiding.satellites.ambiguity.particles import (
    LEAST_EFFECTIVE,
    SINGLE_PEAK_M,
    ParticlePosterior,
)
from planefix.fusion.aiding.satellites.ambiguity.resolver import Resolution
from planefix.fusion.common.matrices import trace
from planefix.fusion.faults import Reason
from planefix.fusion.filter.antenna import Antenna
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.solution import BOUND_SIGMAS, FIX_LIMIT_M, PositionEstimate, Status

_LEAST_ALLOWED_M = 0.1  # two precise filters may differ this much without either being wrong
_LEAST_SATELLITES = 2  # one satellite's phase is all taken up by the receiver's clock


class AmbiguityLock:
    """Whether a filter's position has stayed within one likelihood peak since a validated fix.

    The lock is lost when the filter is inflated, or grows wider than SINGLE_PEAK_M. A filter that
    narrows again may have chosen a wrong peak, so only newly validated integers restore it.
    """

    def __init__(self) -> None:
        self._locked_at: int | None = None  # the navigator's count of inflations at the fix

    @property
    def held(self) -> bool:
        return self._locked_at is not None

    def review(self, navigator: Navigator) -> bool:
        """Drop the lock if its conditions have ended, and give `held`."""
        if self._locked_at != navigator.inflations or navigator.variance_m2 > SINGLE_PEAK_M**2:
            self._locked_at = None
        return self.held

    def set(self, navigator: Navigator, validated: bool) -> None:
        self._locked_at = navigator.inflations if validated else None


def has_converged(posterior: ParticlePosterior) -> bool:
    """(37), for particles that have not degenerated."""
    narrow = BOUND_SIGMAS * posterior.spread_m <= FIX_LIMIT_M
    return narrow and posterior.effective >= LEAST_EFFECTIVE


def select_result(
    navigator: Navigator,
    antenna: Antenna,
    lock: AmbiguityLock,
    results: tuple[Resolution, ParticlePosterior | None],
    satellites: int,
) -> PositionEstimate:
    """The fixed solution, else the converged particles' mean, else the float one: (35) to (38).

    `results` are LAMBDA's and, only if they have converged, the particles'. `satellites` have a
    carrier phase in use. A fix that agrees with a precise float solution sets the `lock`.
    """
    resolution, posterior = results
    position, covariance = antenna.position_ecef, navigator.covariance_of(antenna)
    if not resolution.reason:
        fixed, narrowed, step_m = position, covariance, 0.0
        if resolution.condition is not None:
            step, reduction = resolution.condition.effect(antenna.position_jacobian)
            fixed, narrowed, step_m = (
                position + step,
                covariance - reduction,
                math.hypot(*step.tolist()),
            )
        if trace(covariance) < SINGLE_PEAK_M**2 and step_m < SINGLE_PEAK_M:
            lock.set(navigator, True)
        if posterior is None:
            return PositionEstimate(Status.FIXED, fixed, narrowed, None)
        # (35), with the prediction's own uncertainty as a floor
        allowed_m = 3 * math.sqrt(max(trace(posterior.covariance_ecef), trace(covariance)))
        if math.dist(fixed, position + posterior.shift_ecef) <= max(allowed_m, _LEAST_ALLOWED_M):
            return PositionEstimate(Status.FIXED, fixed, narrowed, None)
        return PositionEstimate(Status.FLOAT, position, covariance, Reason.FILTERS_DISAGREE)
    if posterior is not None and satellites >= _LEAST_SATELLITES and not resolution.contradicted:
        mean = position + posterior.shift_ecef
        return PositionEstimate(Status.CONVERGED, mean, posterior.covariance_ecef, None)
    return PositionEstimate(Status.FLOAT, position, covariance, resolution.reason)
