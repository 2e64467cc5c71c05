"""The arcs of the carrier phases. An arc ends at a cycle slip, and the next has a new ambiguity."""

import math

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gates import PRECISE_RANGE_GATE
from planefix.fusion.common.jit import shared
from planefix.fusion.common.signals import satellite_of
from planefix.fusion.filter.kalman_equations import clear

_FREE_JUMP_M = 0.03  # multipath can move the geometry-free phase by this much without a cycle slip
_FREE_DRIFT_MPS = 0.003  # and the ionosphere by this much


@shared
def find_slips(rows: Array, table: Array, variance: Array, step_s: float) -> int:
    """Count the cycle slips shown by a new arc or a geometry-free jump, and zero those signals'
    ages.
    """
    slips, before = 0, -1
    for i in range(len(rows)):
        row = rows[i]
        signal = table[row["key"]]
        if math.isnan(row["phase_m"]):
            continue
        if signal["age"] > 0 and (signal["arc"] != row["arc"] or signal["group"] != row["group"]):
            signal["age"] = 0
            slips += 1
        if before >= 0 and satellite_of(rows[before]["key"]) == satellite_of(row["key"]):
            other = table[rows[before]["key"]]
            free_m = row["phase_m"] - rows[before]["phase_m"]
            limit_m = _FREE_JUMP_M + _FREE_DRIFT_MPS * step_s
            limit_m += PRECISE_RANGE_GATE * math.sqrt(2 * (variance[i] + variance[before]))
            comparable = signal["partner"] == rows[before]["key"] and other["age"] > 0
            if (
                comparable
                and signal["age"] > 0
                and abs(free_m - signal["geometry_free_m"]) > limit_m
            ):
                signal["age"] = other["age"] = 0
                slips += 2
            signal["geometry_free_m"], signal["partner"] = free_m, rows[before]["key"]
        else:
            signal["partner"] = -1
        before = i
    return slips


@shared
def start_ambiguities(
    state: Array, covariance: Array, rows: Array, table: Array, variance_m2: float
) -> None:
    """Give a new ambiguity to each phase whose age is zero."""
    slots, count = np.zeros(len(rows), np.int64), 0
    for i in range(len(rows)):
        signal = table[rows[i]["key"]]
        if signal["age"] > 0 or math.isnan(rows[i]["phase_m"]):
            continue
        clock_m = 0.0
        for j in range(len(rows)):
            other = table[rows[j]["key"]]
            same_clock = rows[j]["time_ns"] == rows[i]["time_ns"]
            if other["age"] > 0 and same_clock and not math.isnan(rows[j]["phase_m"]):
                clock_m = rows[j]["phase_m"] - state[other["ambiguity"]]
                break
        slots[count], state[signal["ambiguity"]] = signal["ambiguity"], rows[i]["phase_m"] - clock_m
        count += 1
        signal["arc"], signal["group"] = rows[i]["arc"], rows[i]["group"]
        signal["held"] = signal["repeating"] = signal["barred"] = False
    clear(covariance, slots[:count], variance_m2)


@shared
def continue_arcs(rows: Array, table: Array, usable: Array) -> tuple[int, int]:
    """Add this epoch to the ages. Counts the phases that had one, and the satellites that have such a
    phase or a usable one.
    """
    continuing, satellites, previous = 0, 0, -1
    for i in range(len(rows)):
        signal, satellite = table[rows[i]["key"]], satellite_of(rows[i]["key"])
        continuing += signal["age"] > 0
        if (signal["age"] > 0 or usable[i]) and satellite != previous:
            satellites, previous = satellites + 1, satellite
        signal["age"] += 1
    return continuing, satellites
