"""Variance factors learnt from residuals, and the weights of signals by elevation and C/N0."""

import math
from typing import NamedTuple

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import kernel
from planefix.fusion.common.signals import (
    BAND_COUNT,
    KEY_COUNT,
    SYSTEMS,
    band_of,
    satellite_of,
    system_of,
)

_MEMORY_S = 10.0  # a street's noise changes from block to block
_PRIOR_SAMPLES = 20.0  # so that the first few residuals do not set the level
# Nothing is forgotten below this, so that few satellites still give a stable level.
_LEAST_SAMPLES = 150.0
_LAG_NS = 950_000_000  # an error that is still correlated after this does not average out
_LONGEST_LAG_NS = 31_000_000_000  # so that epochs 30 s apart show the correlation too
_LARGEST_SQUARE = 12.0  # times the level, so that one outlier cannot raise it
_LEAST_REDUNDANCY = 0.05  # a row that nothing checks says nothing of the noise
_LEAST_WHITE_SHARE = 0.2  # of the variance; else a correlated error would be taken as known exactly
_SINKING_DBPS = 0.02  # fall of the C/N0 template; slow, so that a canyon does not become the norm
_DB_PER_DECADE = 8.0  # of variance: a little steeper than thermal noise, to allow for multipath
_REJECTED_SQUARE = 2.5  # what an outlier counts for: enough to lift a level that is far too low
_CN0_RISE_DB = 12.0  # from horizon to zenith, for a typical antenna
_CN0_ALLOWANCE_DB = 4.0  # unobstructed signals differ this much between satellites
_COMMON_LOSS_SATELLITES = 8  # so many are not all reflected at once
_COMMON_LOSS_DB = 1.0  # receivers report in steps of this; reflections differ by far more
_COMMON_LOSS_SHARE = 0.8  # of those overhead; with fewer, the sky is obstructed
_CODELESS = (ord("W"), ord("D"))
SUSPECT_DB = 4.0  # with this C/N0 deficit, a signal is probably NLOS


class Residuals(NamedTuple):
    """One epoch's post-fit residuals, each (m,). `weight` is each row's share of a degree of
    freedom.
    """

    key: Array
    residual: Array
    cofactor: Array
    weight: Array
    accepted: Array


@kernel
def _learn(residuals: Residuals, time_ns: int, past: Array, past_ns: Array, sums: Array) -> None:
    """Add to `sums`: the squares and their degrees of freedom, then the lagged products and theirs."""
    keys, residual, cofactor, weight, accepted = residuals
    level = sums[0] / sums[1]
    most = _LARGEST_SQUARE * level
    for i in range(len(keys)):
        key = keys[i]
        if not weight[i] > _LEAST_REDUNDANCY:
            continue
        value = residual[i] / math.sqrt(cofactor[i])
        sums[0] += min(value * value, most) if accepted[i] else _REJECTED_SQUARE * level
        sums[1] += weight[i] if accepted[i] else 1.0
        if accepted[i] and time_ns - past_ns[key] >= _LAG_NS:
            if time_ns - past_ns[key] < _LONGEST_LAG_NS:
                sums[2] += min(max(value * past[key], -most), most)
                sums[3] += weight[i]
            past[key], past_ns[key] = value, time_ns


class NoiseLevel:
    """The variance of one kind of measurement at unit weight.

    `total` is from the squared residuals, and its time-`correlated` part from their autocovariance.
    """

    def __init__(self, variance: float, least_correlated: float) -> None:
        self._least, self._least_correlated = variance / 2, least_correlated
        self._sums = np.array([variance, 1.0, least_correlated, 1.0]) * _PRIOR_SAMPLES
        self._past, self._past_ns = np.zeros(KEY_COUNT), np.zeros(KEY_COUNT, np.int64)
        self._time_ns = 0
        self.total, self.correlated = variance, least_correlated
        self.experience_s = 0.0

    @property
    def white(self) -> float:
        return max(self.total - self.correlated, _LEAST_WHITE_SHARE * self.total)

    def learn(self, time_ns: int, residuals: Residuals, may_fall: bool = True) -> None:
        """Add one epoch's residuals, with exponential forgetting of the old ones."""
        keep = math.exp(-min(abs(time_ns - self._time_ns) * 1e-9, 3.0) / _MEMORY_S)
        self.experience_s += (
            min(abs(time_ns - self._time_ns), _LONGEST_LAG_NS) * 1e-9 if self._time_ns else 0.0
        )
        self._time_ns = time_ns
        if self._sums[1] > _LEAST_SAMPLES:
            self._sums[:2] *= keep
        if self._sums[3] > _LEAST_SAMPLES:
            self._sums[2:] *= keep
        _learn(residuals, time_ns, self._past, self._past_ns, self._sums)
        squares, count, products, lagged = self._sums.tolist()
        self.total = max(squares / count, self._least)
        # White noise shows some correlation by chance, which is taken off.
        correlated = 1.2 * products / lagged - 1.5 * self.total / math.sqrt(lagged)
        least = self._least_correlated if may_fall else self.correlated
        self.correlated = max(min(correlated, self.total), least)


@kernel
def _weigh(rows: Array, levels: Array, step_s: float) -> tuple[Array, Array, Array]:
    """See `SignalWeights.weigh`. `levels` is the zenith C/N0 template by system and band, updated
    in place.
    """
    elevation_cofactor = np.empty(len(rows))
    cofactor = np.empty(len(rows))
    deficit_db = np.zeros(len(rows))
    zenith = np.empty(len(rows))
    for i in range(len(rows)):
        sine = max(math.sin(rows[i]["elevation"]), 0.05)
        elevation_cofactor[i] = cofactor[i] = 1 + 1 / (sine * sine)
        zenith[i] = rows[i]["cn0_dbhz"] + _CN0_RISE_DB * (1 - sine)
    for judging in range(2):  # first update the template, then take deficits from it
        for i in range(len(rows)):
            kind = (system_of(satellite_of(rows[i]["key"])), band_of(rows[i]["key"]))
            excess = zenith[i] - levels[kind]
            if judging:
                deficit_db[i] = -excess - _CN0_ALLOWANCE_DB if excess < -_CN0_ALLOWANCE_DB else 0.0
                # Tracked without its code, L2 P(Y) fades far faster than the path explains.
                if (
                    i
                    and rows[i]["attribute"] in _CODELESS
                    and rows[i]["key"] == rows[i - 1]["key"] + 1
                ):
                    deficit_db[i] = deficit_db[i - 1]
                cofactor[i] *= 10 ** (deficit_db[i] / _DB_PER_DECADE)
            elif not math.isnan(excess):
                # It rises fast and sinks slowly, so it stays near an unobstructed signal's C/N0.
                rise = max(0.1 * excess, excess - _CN0_ALLOWANCE_DB)
                levels[kind] += rise if excess > 0 else -_SINKING_DBPS * min(step_s, 1.0)
    return elevation_cofactor, cofactor, deficit_db


class SignalWeights:
    """The elevation model (54), times a penalty for C/N0 below a template learnt for each band."""

    def __init__(self) -> None:
        self._levels = np.zeros((len(SYSTEMS), BAND_COUNT))
        self._last_dbhz = np.full(KEY_COUNT, np.nan)

    def weigh(self, rows: Array, step_s: float, overhead: int) -> tuple[Array, Array, Array]:
        """Each row's cofactor by elevation, its cofactor with the C/N0 penalty, and its deficit in
        dB.

            cofactor = (1 + 1 / sin^2(elevation)) 10^(deficit / 8)

        If nearly all the `overhead` satellites weaken at once and alike, the loss is in the antenna
        or its cable. The template then drops by it, as it would be after a cold start.
        """
        keys, cn0_dbhz = rows["key"], rows["cn0_dbhz"]
        loss_db, self._last_dbhz[keys] = self._last_dbhz[keys] - cn0_dbhz, cn0_dbhz
        if np.count_nonzero(loss_db > SUSPECT_DB) >= _COMMON_LOSS_SATELLITES:
            common_db = float(np.nanmedian(loss_db))
            alike = np.abs(loss_db - common_db) <= _COMMON_LOSS_DB
            satellites = len(set(satellite_of(keys[alike]).tolist()))
            enough = max(_COMMON_LOSS_SATELLITES, _COMMON_LOSS_SHARE * overhead)
            if common_db > SUSPECT_DB and satellites >= enough:
                self._levels -= common_db
        return _weigh(rows, self._levels, step_s)
