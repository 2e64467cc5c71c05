"""Tests the hypothesis that the differential ionosphere is larger than its present estimate.

Float phases cannot show a steady ionospheric delay. If it is underestimated, a low satellite can be
fixed one cycle out on every band, and the height follows it.
"""

import math

import numpy as np

from planefix.fusion.aiding.satellites.ambiguity.double_differences import DoubleDifferences
from planefix.fusion.aiding.satellites.ambiguity.integer_search import search
from planefix.fusion.aiding.satellites.ambiguity.partial_fixing import (
    FAILURE_RATE,
    Subset,
    log_odds,
)
from planefix.fusion.aiding.satellites.errors.baseline import INFLATION_FACTOR
from planefix.fusion.aiding.satellites.errors.signal_states import SignalStates
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.matrices import whitener
from planefix.fusion.common.signals import satellite_of
from planefix.fusion.filter.kalman import Kalman

_LEAST_SIGMA_M = 0.002  # a smaller ionosphere is a small part of a cycle even when inflated
_LOG_ODDS = 4.0  # 55 to 1, since accepting the hypothesis restarts every ambiguity
_JITTER_M = 1e-4  # a state that has just been added has no variance yet
_CLOSE_FIT = 0.8  # an a-posteriori variance factor
_LEAST_SEEN = 4  # satellites on two bands, for the ionosphere to be observed


def _log_likelihood(floats: Array, covariance: Array) -> float:
    """Of the floats about their nearest integers, with the variance factor estimated as at least 1."""
    norm, size = search(floats, covariance).best_norm, len(floats)
    scale = max(norm / size, 1.0)
    return -float(norm / scale + size * math.log(scale) + np.linalg.slogdet(covariance)[1]) / 2


def ionosphere_matters(signals: SignalStates) -> bool:
    """Whether the baseline is long enough for the ionosphere to change an integer."""
    return signals.satellite_sigma_m >= _LEAST_SIGMA_M


def inflation_margin(kalman: Kalman, signals: SignalStates, cross: Array) -> Array:
    """What the floats' covariance gains if the ionosphere's remaining sigma is INFLATION_FACTOR
    times larger.

    `cross` (k, n) is the floats' covariance with the states. Beside an existing fix, a new integer
    can wait until it would be right in that case too.
    """
    slots = signals.satellite_slots
    own, part = kalman.covariance.take(slots, 0).take(slots, 1), cross.take(slots, 1)
    own.flat[:: len(slots) + 1] += _JITTER_M**2
    gain = whitener(own).dot(part.T)
    return np.asarray((INFLATION_FACTOR**2 - 1) * gain.T.dot(gain))


def ionosphere_could_mislead(
    kalman: Kalman, signals: SignalStates, differences: DoubleDifferences, subset: Subset
) -> bool:
    """Whether its size is in doubt, and the accepted integers would not pass with the larger one.

    Only the fit of integers shows the size, and only with satellites on two bands. It rules out a
    larger one if all the integers fit better than the present size would lead one to expect.
    """
    if subset.found is None or not ionosphere_matters(signals):
        return False
    bands = np.unique(satellite_of(differences.keys), return_counts=True)[1]
    fits = subset.rejected is None and subset.found.best_norm < _CLOSE_FIT * len(subset.rows)
    if fits and np.count_nonzero(bands > 1) >= _LEAST_SEEN:
        return False
    floats, covariance, cross = differences.floats()
    inflated = covariance + inflation_margin(kalman, signals, cross)
    found = search(floats[subset.rows], inflated[np.ix_(subset.rows, subset.rows)])
    same = np.array_equal(found.best, subset.found.best)
    return not (same and log_odds(found) > -math.log(FAILURE_RATE))


def inflation_fits_better(
    signals: SignalStates,
    differences: DoubleDifferences,
    floats: Array,
    covariance: Array,
    rows: Array,
) -> bool:
    """The likelihood-ratio test, on the float ambiguities `rows` that no integer candidate fitted."""
    square = np.ix_(rows, rows)
    more = (
        (INFLATION_FACTOR**2 - 1) * signals.satellite_sigma_m**2 * differences.dispersion()[square]
    )
    nominal, inflated = (
        _log_likelihood(floats[rows], covariance[square] + extra) for extra in (0, more)
    )
    return inflated - nominal > _LOG_ODDS
