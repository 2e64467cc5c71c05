"""Variance factors learnt from residuals, and the weights of signals by elevation and C/N0."""

import math

import numpy as np

from planefix.fusion.common.arrays import Array, Record, new_record
from planefix.fusion.common.gpstime import EPOCH_SECOND_NS
from planefix.fusion.common.jit import kernel, shared
from planefix.fusion.common.signals import (
    BAND_COUNT,
    GLONASS,
    KEY_COUNT,
    SYSTEMS,
    band_of,
    satellite_of,
    system_of,
)

_MEMORY_S = 10.0  # a street's noise changes from block to block
_LONGEST_STEP_S = 3.0  # that an epoch counts for in that memory, so that a slow rover has one
_PRIOR_SAMPLES = 20.0  # so that the first few residuals do not set the level
# Nothing is forgotten below this, so that few satellites still give a stable level.
_LEAST_SAMPLES = 150.0
_LONGEST_LAG_NS = 31_000_000_000  # so that epochs 30 s apart show the correlation too
_LARGEST_SQUARE = 12.0  # times the level, so that one outlier cannot raise it
LEAST_SHARE = 0.05  # of a degree of freedom; a row that nothing checks says nothing of the noise
_LEAST_WHITE_SHARE = 0.2  # of the variance; else a correlated error would be taken as known exactly
_SINKING_DBPS = 0.02  # fall of the C/N0 template; slow, so that a canyon does not become the norm
_RISING_SHARE = 0.1  # of a signal's small excess over that template, by which it rises
_DB_PER_DECADE = 8.0  # of variance: a little steeper than thermal noise, to allow for multipath
_REJECTED_SQUARE = 2.5  # what an outlier counts for: enough to lift a level that is far too low
_CN0_RISE_DB = 12.0  # from horizon to zenith, for a typical antenna
_CN0_ALLOWANCE_DB = 4.0  # unobstructed signals differ this much between satellites
_COMMON_LOSS_SATELLITES = 8  # so many are not all reflected at once
_COMMON_LOSS_DB = 1.0  # receivers report in steps of this; reflections differ by far more
_COMMON_LOSS_SHARE = 0.8  # of those overhead; with fewer, the sky is obstructed
LEAST_SINE = 0.1  # of an elevation; the models would grow without limit at the horizon
_CODELESS = (ord("W"), ord("D"))
_GLONASS_TIMES = 4.0  # of the pseudorange variance, since GLONASS's chips are twice as long
SUSPECT_DB = 4.0  # with this C/N0 deficit, a signal is probably NLOS
# One epoch's post-fit residuals, each row's share of a degree of freedom, and masks of the rows that
# passed the gate and of those to learn from.
Residuals = tuple[Array, Array, Array, Array]
# The variance of one kind of measurement at unit weight.
NOISE_LEVEL = np.dtype(
    [
        ("total", "f8"),  # from the squared residuals
        ("correlated", "f8"),  # that part of it, from their autocovariance after a second or more
        ("least_total", "f8"),
        ("least_correlated", "f8"),
        ("experience_s", "f8"),
        ("time_ns", "i8"),
        # The squares and their degrees of freedom, then the lagged products and theirs.
        ("sums", "f8", 4),
        ("past", "f8", KEY_COUNT),  # each signal's residual at the start of its present lag
        ("past_ns", "i8", KEY_COUNT),
    ]
)


@shared
def elevation_sine(row: Array) -> float:
    """Of a RESIDUAL row, for the models that divide by it."""
    return max(math.sin(row["elevation"]), LEAST_SINE)


@shared
def is_direct(rows: Array) -> Array:
    """Whether a RESIDUAL row, or each of many, is too strong to be suspected of NLOS."""
    return rows["cn0_deficit_db"] < SUSPECT_DB


def noise_level(variance: float, least_correlated: float) -> Record:
    """A NOISE_LEVEL that has learnt nothing yet."""
    noise = new_record(NOISE_LEVEL)
    noise["total"], noise["least_total"] = variance, variance / 2
    noise["correlated"] = noise["least_correlated"] = least_correlated
    noise["sums"] = np.array([variance, 1.0, least_correlated, 1.0]) * _PRIOR_SAMPLES
    return noise


@shared
def white_variance(noise: Record) -> float:
    return float(max(noise["total"] - noise["correlated"], _LEAST_WHITE_SHARE * noise["total"]))


@shared
def learn_noise(
    noise: Record, time_ns: int, rows: Array, residuals: Residuals, may_fall: bool
) -> None:
    """Add one epoch's residuals to a NOISE_LEVEL, with exponential forgetting of the old ones.
    `may_fall` applies to the correlated part.
    """
    if not len(rows):
        return
    (residual, redundancy, accepted, counted), sums = residuals, noise["sums"]
    step_ns = min(abs(time_ns - noise["time_ns"]), _LONGEST_LAG_NS) if noise["time_ns"] else 0
    noise["time_ns"] = time_ns
    noise["experience_s"] += step_ns * 1e-9
    kept = math.exp(-min(step_ns * 1e-9, _LONGEST_STEP_S) / _MEMORY_S)
    for k in range(4):
        sums[k] *= kept if sums[k | 1] > _LEAST_SAMPLES else 1.0
    level, past, past_ns = sums[0] / sums[1], noise["past"], noise["past_ns"]
    most = _LARGEST_SQUARE * level
    for i in range(len(rows)):
        if counted[i] and not accepted[i]:
            sums[0] += _REJECTED_SQUARE * level
            sums[1] += 1.0
        elif counted[i] and redundancy[i] > LEAST_SHARE:
            value, key = residual[i] / math.sqrt(rows[i]["cofactor"]), rows[i]["key"]
            sums[0] += min(value * value, most)
            sums[1] += redundancy[i]
            if time_ns - past_ns[key] >= EPOCH_SECOND_NS:
                if time_ns - past_ns[key] < _LONGEST_LAG_NS:
                    sums[2] += min(max(value * past[key], -most), most)
                    sums[3] += redundancy[i]
                past[key], past_ns[key] = value, time_ns
    total = noise["total"] = max(sums[0] / sums[1], noise["least_total"])
    # White noise shows some correlation by chance, of which one sigma is taken off.
    correlated = sums[2] / sums[3] - total / math.sqrt(sums[3])
    least = noise["least_correlated"] if may_fall else noise["correlated"]
    noise["correlated"] = max(min(correlated, total), least)


@kernel
def _losses(rows: Array, last_dbhz: Array) -> tuple[Array, int]:
    """Each row's fall of C/N0 since `last_dbhz`, which is updated, and the count of large ones."""
    loss_db, count = np.zeros(len(rows)), 0
    for i in range(len(rows)):
        key, cn0_dbhz = rows[i]["key"], rows[i]["cn0_dbhz"]
        loss_db[i], last_dbhz[key] = last_dbhz[key] - cn0_dbhz, cn0_dbhz
        count += loss_db[i] > SUSPECT_DB
    return loss_db, count


@kernel
def _weigh(rows: Array, levels: Array, step_s: float) -> None:
    """See `SignalWeights.weigh`. `levels` is the zenith C/N0 template by system and band, updated
    in place.
    """
    for judging in range(2):  # first update the template, then take deficits from it
        for i in range(len(rows)):
            row = rows[i]
            sine, system = (
                elevation_sine(row),
                system_of(satellite_of(row["key"])),
            )
            kind = system, band_of(row["key"])
            excess = row["cn0_dbhz"] + _CN0_RISE_DB * (1 - sine) - levels[kind]
            if judging:
                deficit_db = -excess - _CN0_ALLOWANCE_DB if excess < -_CN0_ALLOWANCE_DB else 0.0
                # Tracked without its code, L2 P(Y) fades far faster than the path explains.
                if i and row["attribute"] in _CODELESS and row["key"] == rows[i - 1]["key"] + 1:
                    deficit_db = rows[i - 1]["cn0_deficit_db"]
                row["elevation_cofactor"] = 1 + 1 / (sine * sine)
                row["cofactor"] = row["elevation_cofactor"] * 10.0 ** (deficit_db / _DB_PER_DECADE)
                row["code_scale"] = _GLONASS_TIMES if system == GLONASS else 1.0
                row["cn0_deficit_db"], row["nlos_log_odds"] = deficit_db, -math.inf
            elif not math.isnan(excess):
                # It rises fast and sinks slowly, so it stays near an unobstructed signal's C/N0.
                rise = max(_RISING_SHARE * excess, excess - _CN0_ALLOWANCE_DB)
                levels[kind] += rise if excess > 0 else -_SINKING_DBPS * min(step_s, 1.0)


class SignalWeights:
    """The elevation model (54), times a penalty for C/N0 below a template learnt for each band."""

    def __init__(self) -> None:
        self._levels = np.zeros((len(SYSTEMS), BAND_COUNT))
        self._last_dbhz = np.full(KEY_COUNT, np.nan)

    def weigh(self, rows: Array, step_s: float, overhead: int) -> None:
        """Fill in the rows' WEIGHTS, as yet with no odds of NLOS.

            cofactor = (1 + 1 / sin^2(elevation)) 10^(deficit / 8)

        If nearly all the `overhead` satellites weaken at once and alike, the loss is in the antenna
        or its cable. The template then drops by it, as it would be after a cold start.
        """
        loss_db, weakened = _losses(rows, self._last_dbhz)
        if weakened >= _COMMON_LOSS_SATELLITES:
            common_db = float(np.nanmedian(loss_db))
            alike = np.abs(loss_db - common_db) <= _COMMON_LOSS_DB
            satellites = len(set(satellite_of(rows["key"][alike]).tolist()))
            enough = max(_COMMON_LOSS_SATELLITES, _COMMON_LOSS_SHARE * overhead)
            if common_db > SUSPECT_DB and satellites >= enough:
                self._levels -= common_db
        _weigh(rows, self._levels, step_s)
