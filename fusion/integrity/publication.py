"""The one function that gives every output its status and covariance, and so its error bound."""

from planefix.fusion.common.arrays import Array
from planefix.fusion.faults import Reason
from planefix.fusion.integrity.separation import Separation, covering_covariance
from planefix.fusion.solution import FIX_LIMIT_M, PositionEstimate, Status, error_bound_m


def publish(
    estimate: PositionEstimate, *added: Array, alarm: Separation | None = None
) -> PositionEstimate:
    """An estimate as users get it: at an epoch, while coasting, predicted, or smoothed.

    `added` are covariances of errors that the estimate does not include. While a sub-filter raises
    an `alarm`, no fix is claimed and the bound covers both solutions. A fix also needs the bound to
    be within FIX_LIMIT_M.
    """
    status, covariance, reason = estimate.status, estimate.covariance_ecef, estimate.reason
    if alarm:
        covariance = covariance + covering_covariance(alarm.offset_ecef, alarm.other_covariance)
        status, reason = min(status, Status.FLOAT), Reason.SOLUTIONS_SEPARATE
    for extra in added:
        covariance = covariance + extra
    if status > Status.FLOAT and not error_bound_m(covariance) <= FIX_LIMIT_M:
        status, reason = Status.FLOAT, Reason.BOUND_TOO_WIDE
    return PositionEstimate(status, estimate.position_ecef, covariance, reason)
