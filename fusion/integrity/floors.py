"""Variance floors on a sub-filter's position, for errors that the filter takes to average out."""

import math

import numpy as np

from planefix.fusion.aiding.satellites.errors.multipath import position_information
from planefix.fusion.common.arrays import Array

_PHASE_MULTIPATH_M = 0.005  # sigma of a fixed phase's correlated error, in the open
_PHASE_PER_CODE = 0.01  # of the pseudorange multipath, since one reflector disturbs both
_MOST_PHASE_M = 0.025  # a phase with a larger error would not have been fixed


def pseudorange_floor(covariance: Array, least: Array | None) -> Array:
    """`covariance`, raised to the trace of `least`, for a position that has never been fixed.

    Float phases hold such a position where the first pseudoranges put it, before the residuals had
    shown how much multipath there is.
    """
    if least is None:
        return covariance
    return np.asarray(covariance + least * max(1 - covariance.trace() / least.trace(), 0.0))


def phase_floor(covariance: Array, before: Array, rows: Array, multipath_m2: float) -> Array:
    """`covariance`, narrowed from the previous epoch's only as far as these fixed phases' geometry allows.

    A few phases, averaged along a smooth inertial track, would otherwise seem to give millimetres.
    `rows` have the dtype RESIDUAL, and `multipath_m2` is that of a pseudorange.
    """
    sigma_m = min(_PHASE_MULTIPATH_M + _PHASE_PER_CODE * math.sqrt(multipath_m2), _MOST_PHASE_M)
    root = np.linalg.cholesky(before)
    information = position_information(rows, np.ones(len(rows)), np.ones(len(rows), np.bool_))
    gain, turn = np.linalg.eigh(root.T @ information @ root / sigma_m**2)
    axes = root @ turn / np.sqrt(np.maximum(gain, 1.0))
    back = np.linalg.inv(axes)
    ratio, turn = np.linalg.eigh(back @ covariance @ back.T)
    axes = axes @ turn
    return np.asarray(axes * np.maximum(ratio, 1.0) @ axes.T)
