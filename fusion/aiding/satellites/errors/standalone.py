"""The position error that the ionosphere causes when there is no base."""

import numpy as np

from planefix.fusion.aiding.satellites.weighted_epoch import WeightedEpoch
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import ecef_from_enu

_ONSET_S = 100.0  # for a position from before the base was lost to take on this error
_UNKNOWN_IONOSPHERE_M = 4.0  # sigma at the zenith, with no broadcast model
_LEAST_IONOSPHERE_M = 1.5  # the least that the broadcast model leaves
_IONOSPHERE_SHARE = 0.5  # of the modelled delay, that the broadcast model leaves
_IONOSPHERE_SHIFT = np.array([0.7, 0.7, 1.5])  # m east, north and up, for a metre at the zenith


def standalone_covariance(epoch: WeightedEpoch, modelled: bool, since_base_s: float) -> Array:
    """In ECEF and m2. The error is common to all sub-filters, so no comparison of them shows it."""
    zenith_m = _UNKNOWN_IONOSPHERE_M
    if modelled:
        zenith_m = max(_IONOSPHERE_SHARE * epoch.rows["ionosphere_m"].min(), _LEAST_IONOSPHERE_M)
    axes = ecef_from_enu(epoch.origin_ecef) * (zenith_m * _IONOSPHERE_SHIFT)
    axes *= min(since_base_s / _ONSET_S, 1.0)
    return np.asarray(axes @ axes.T)
