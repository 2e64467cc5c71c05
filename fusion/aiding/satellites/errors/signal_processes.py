"""The time update of the states that belong to signals and satellites."""

import math
from typing import NamedTuple

import numpy as np

from planefix.fusion.aiding.satellites.errors.baseline import obliquity2
from planefix.fusion.aiding.satellites.errors.noise import elevation_sine
from planefix.fusion.aiding.satellites.errors.signal_table import Slots
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import shared
from planefix.fusion.common.signals import KEY_COUNT, satellite_of
from planefix.fusion.filter.kalman_equations import add_block, add_linear, gauss_markov
from planefix.fusion.filter.states import PHASE_MULTIPATH

_SLANT_CORRELATION_S = 900.0  # water vapour drifts past, and the satellite moves over the antenna
# Times the usual correlation time, in the phase multipath state: the slowest part averages out last.
_SLOW_MULTIPATH_TIMES = 5.0
_GROUP_DRIFT_M2PS = 1e-6  # random walk of a receiver's delay on one band against the others
_M = PHASE_MULTIPATH.start


class ErrorProcesses(NamedTuple):
    """The sigmas and correlation times of the Gauss-Markov states, for one step."""

    step_s: float
    multipath_m2: float  # of a pseudorange at unit weight
    multipath_s: float
    satellite_sigma_m: float
    earlier_sigma_m: float  # the satellites' sigma at the previous step
    satellite_s: float
    slant_sigma_m: float  # at the zenith
    slant_s: float
    float_walk_m2ps: float
    drift_share: float  # of the common multipath error, that float phases drift towards


def slant_process(
    troposphere_m: float, multipath_m2: float, renewal_hz: float
) -> tuple[float, float]:
    """The sigma and correlation time of one state for a slant delay and a phase's multipath.

    The multipath shortens that time in proportion to its share of the variance.
    """
    variance_m2 = troposphere_m**2 + multipath_m2
    multipath_hz = renewal_hz / _SLOW_MULTIPATH_TIMES * multipath_m2 / variance_m2
    return math.sqrt(variance_m2), 1 / (1 / _SLANT_CORRELATION_S + multipath_hz)


@shared
def predict_signals(
    state: Array, covariance: Array, rows: Array, own: Slots, processes: ErrorProcesses
) -> float:
    """The Gauss-Markov step, in which each state has the decay exp(-dt / tau) and the process noise
    sigma^2 (1 - decay^2). The float ambiguities also follow their lines of sight.

    Gives the mean square of the satellites' states over that expected.
    """
    table, satellites = own.signals, own.satellites
    decay, added = np.zeros(len(state)), np.zeros(len(state))
    for slot in range(len(state)):
        decay[slot] = 1.0
    found = expected = 1.0
    multipath_decay = math.exp(-processes.step_s / processes.multipath_s)
    satellite_decay = math.exp(-processes.step_s / processes.satellite_s)
    slant_decay = math.exp(-processes.step_s / processes.slant_s)
    satellite_m2, earlier_m2 = processes.satellite_sigma_m**2, processes.earlier_sigma_m**2
    for i in range(len(rows)):
        signal, satellite = table[rows[i]["key"]], satellites[satellite_of(rows[i]["key"])]
        slot = signal["multipath"]
        decay[slot] = multipath_decay if covariance[slot, slot] > 0 else 0.0
        multipath_m2 = processes.multipath_m2 * rows[i]["cofactor"] * rows[i]["code_scale"]
        added[slot] = (multipath_m2 + rows[i]["bias_m2"]) * (1 - decay[slot] ** 2)
        slot = satellite["error"]
        if slot:
            decay[slot] = satellite_decay if covariance[slot, slot] > 0 else 0.0
            slant = obliquity2(rows[i]["elevation"])
            if decay[slot] > 0 and added[slot] == 0:
                found += state[slot] ** 2 / (earlier_m2 * slant)
                expected += max(1 - covariance[slot, slot] / (earlier_m2 * slant), 0.0)
            widening = max(satellite_m2 - earlier_m2, 0.0) * decay[slot] ** 2
            added[slot] = slant * (satellite_m2 * (1 - decay[slot] ** 2) + widening)
        slot = satellite["slant"]
        if slot:
            decay[slot] = slant_decay if covariance[slot, slot] > 0 else 0.0
            sine = elevation_sine(rows[i])
            added[slot] = (processes.slant_sigma_m / sine) ** 2 * (1 - decay[slot] ** 2)
        if signal["age"] > 0 and not signal["held"]:
            added[signal["ambiguity"]] = processes.float_walk_m2ps * processes.step_s
    gauss_markov(state, covariance, decay, added)
    _follow_sights(state, covariance, rows, table, processes.drift_share)
    return found / expected


@shared
def _follow_sights(
    state: Array, covariance: Array, rows: Array, table: Array, share: float
) -> None:
    """Add to each float ambiguity this share of the phases' common multipath error, projected on the
    change of its line of sight.
    """
    slots, changes, count = np.zeros(len(rows), np.int64), np.zeros((len(rows), 3)), 0
    for row in rows:
        signal = table[row["key"]]
        slots[count], before, now = signal["ambiguity"], signal["sight_ecef"], row["sight_ecef"]
        for axis in range(3):
            changes[count, axis], before[axis] = (before[axis] - now[axis]) * share, now[axis]
        count += signal["age"] > 0 and not signal["held"]
    for i in range(count):
        for axis in range(3):
            state[slots[i]] += changes[i, axis] * state[_M + axis]
    if count:
        add_linear(covariance, slots[:count], _M, changes)


@shared
def add_ambiguity_drift(
    covariance: Array, rows: Array, own: Slots, step_s: float, nlos_m2: float
) -> None:
    """Add the process noise that the ambiguities and the phase biases share.

    Each group drifts with the receiver's delay on its band. The float ambiguities of a satellite in
    `rows` drift together, by the variance `nlos_m2` times the probability that it is NLOS.
    """
    table, live = own.signals, own.live
    size, count = len(live) + len(table) - KEY_COUNT, 0
    keys, nlos_m = np.zeros(size, np.int64), np.zeros(size)
    for k in range(size):
        keys[count] = live[k] if k < len(live) else KEY_COUNT + k - len(live)
        count += table[keys[count]]["age"] > 0
    for row in rows:
        probability = (1 + math.tanh(row["nlos_log_odds"] / 2)) / 2
        for i in range(0 if table[row["key"]]["held"] else count):
            nlos_m[i] += math.sqrt(probability * nlos_m2) if keys[i] == row["key"] else 0.0
    slots, noise = np.zeros(count, np.int64), np.zeros((count, count))
    for i in range(count):
        slots[i], group = table[keys[i]]["ambiguity"], table[keys[i]]["group"]
        for j in range(count):
            noise[i, j] = _GROUP_DRIFT_M2PS * step_s * (table[keys[j]]["group"] == group)
            noise[i, j] += nlos_m[i] * nlos_m[j] * (satellite_of(keys[i]) == satellite_of(keys[j]))
    add_block(covariance, slots, noise)
