"""Whether phases that do not come out whole could be showing a larger ionosphere.

Float phases cannot show a steady one. Left unseen, it has a low satellite fixed a cycle out on every
band, and the height follows.
"""

import math

import numpy as np

from planefix.fusion.aiding.satellites.ambiguity.double_differences import Pairs
from planefix.fusion.aiding.satellites.ambiguity.integer_search import search
from planefix.fusion.aiding.satellites.carrier_phase import Carriers
from planefix.fusion.aiding.satellites.errors.baseline import STORM_TIMES
from planefix.fusion.aiding.satellites.errors.signal_states import Tracks
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.signals import satellite_of
from planefix.fusion.filter.kalman import Kalman

_LEAST_SIGMA_M = 0.002  # from a nearer base, even a storm's is a small part of a cycle
_LOG_ODDS = 4.0
_SETTLED_M = 1e-4  # a state that has just been added has no variance yet
_LEAST_SEEN = 4  # satellites on two bands


def _log_likelihood(floats: Array, covariance: Array) -> float:
    """Of the floats about their nearest integers, if the covariance may be too small as a whole."""
    norm, size = search(floats, covariance).best_norm, len(floats)
    scale = max(norm / size, 1.0)
    return -float(norm / scale + size * math.log(scale) + np.linalg.slogdet(covariance)[1]) / 2


def may_be_stormy(tracks: Tracks) -> bool:
    return tracks.satellite_sigma_m >= _LEAST_SIGMA_M


def is_unseen(carriers: Carriers) -> bool:
    """On one band the ionosphere passes for a shift of the position, so its size is only assumed."""
    phases = np.unique(satellite_of(carriers.rows["key"]), return_counts=True)[1]
    return bool(np.count_nonzero(phases > 1) < _LEAST_SEEN)


def storm_margin(kalman: Kalman, tracks: Tracks, cross: Array) -> Array:
    """What the floats' covariance gains if the ionosphere that is still unknown is a storm's.

    Beside a fix there is no hurry, so a new integer waits until it would be right in that case too.
    """
    slots = tracks.satellite_slots
    own, part = kalman.covariance.take(slots, 0).take(slots, 1), cross.take(slots, 1)
    own.flat[:: len(slots) + 1] += _SETTLED_M**2
    return np.asarray((STORM_TIMES**2 - 1) * (part @ np.linalg.solve(own, part.T)))


def is_stormier(
    tracks: Tracks, pairs: Pairs, floats: Array, covariance: Array, rows: Array
) -> bool:
    """`rows` are the open ambiguities that did not fit."""
    square = np.ix_(rows, rows)
    more = (STORM_TIMES**2 - 1) * tracks.satellite_sigma_m**2 * pairs.dispersion()[square]
    calm, stormy = (
        _log_likelihood(floats[rows], covariance[square] + extra) for extra in (0, more)
    )
    return stormy - calm > _LOG_ODDS
