"""The variance floor of a fix on few satellites, whose phase errors do not average out.

It serves where the residuals cannot show how large those errors are, so that no state holds them.
"""

import math

import numpy as np

from planefix.fusion.aiding.satellites.errors.multipath import position_information
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.matrices import cholesky, congruence, eigen, from_eigen, whitener

_PHASE_MULTIPATH_M = 0.005  # sigma of a fixed phase's correlated error, in the open
_PHASE_PER_CODE = 0.01  # of the pseudorange multipath, since one reflector disturbs both
_MOST_PHASE_M = 0.025  # a phase with a larger error would not have been fixed


def phase_floor(covariance: Array, before: Array, rows: Array, multipath_m2: float) -> Array:
    """`covariance`, narrowed from the previous epoch's only as far as these fixed phases' geometry allows.

    A few phases, averaged over many epochs, would otherwise seem to give millimetres.
    `rows` have the dtype RESIDUAL, and `multipath_m2` is that of a pseudorange.
    """
    sigma_m = min(_PHASE_MULTIPATH_M + _PHASE_PER_CODE * math.sqrt(multipath_m2), _MOST_PHASE_M)
    root = cholesky(before)
    gain, turn = eigen(congruence(root.T.copy(), position_information(rows, False)) / sigma_m**2)
    narrowing = np.sqrt(np.maximum(gain, 1.0))[:, None]
    # The floor is the identity along these axes, which are rows; `back` is their inverse's transpose.
    axes, back = turn.dot(root.T) / narrowing, turn.dot(whitener(before)) * narrowing
    ratio, turn = eigen(congruence(back, covariance))
    return from_eigen(np.maximum(ratio, 1.0), turn.dot(axes))
