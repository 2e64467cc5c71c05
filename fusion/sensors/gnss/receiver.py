"""One receiver's signals: one tracking code for each band, and the arcs of continuous carrier
phase.
"""

import math

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import kernel
from planefix.fusion.common.signals import (
    CHANNEL_STEP,
    EXACT_LOCK,
    FROM_METRES,
    HALF_ADDED,
    HALF_CYCLE,
    KEY_COUNT,
    LOCK_CEILING_S,
    NO_CHANNEL,
    SLIP,
    SYSTEMS,
    satellite_of,
    system_of,
)

# `arc` changes at every loss of lock. Rows are in key order.
TRACKED = np.dtype(
    [
        ("key", "i8"),
        ("attribute", "i8"),
        ("arc", "i8"),
        ("wavelength_m", "f8"),
        ("code_m", "f8"),
        ("phase_m", "f8"),
        ("rate_mps", "f8"),
        ("cn0_dbhz", "f8"),
        ("half_cycle", "?"),
    ],
    align=True,
)
_LOCK = np.dtype(
    [
        ("time_ns", "i8"),
        ("epoch", "i8"),
        ("arc", "i8"),
        ("attribute", "i8"),
        ("flags", "i8"),
        ("lock_s", "f8"),
    ]
)
# W before L on GPS L2: every satellite sends it, so all of them share one reference.
_PREFERENCE = np.zeros(256, np.int64)
_PREFERENCE[list(b"ZBADSXLIQPWEC")] = np.arange(1, 14)
_LOCK_JITTER_S = 0.05  # the rounding of an exact lock time
_LOCK_STEP_S = 0.032  # the smallest step of a coarse lock time
_LONGEST_GAP_S = 65.0  # with no lock time, a longer gap may hide a cycle slip
_NEAREST_M = 1e7  # a shorter pseudorange is damage, or a marker for none
_FARTHEST_M = 6e7  # and so is a longer one; a geostationary satellite is at 4e7
_MOST_CYCLES = 1e12  # likewise for a carrier phase
_MOST_HZ = 1e5  # likewise for a Doppler shift
_MOST_DBHZ = 70.0  # likewise for C/N0
_WITH_PHASE = 16  # added to the rank of a signal with a phase, so that it outranks any code
_SYSTEM = np.dtype([("epochs", "i8"), ("enabled", "?")], align=True)


@kernel
def _track(
    signals: Array, time_ns: int, own: tuple[Array, Array], orbits: Array, out: Array
) -> int:
    """Fill `out` with TRACKED rows, and count them. A new arc starts at each loss of lock, change
    of the half-cycle flags, or change of tracking code.
    """
    locks, systems = own
    choice = np.zeros((KEY_COUNT, 2), np.int32)
    for i in range(len(signals)):
        s = signals[i]
        usable = systems[system_of(satellite_of(s["key"]))]["enabled"] and s["wavelength_m"] > 0
        if s["flags"] & NO_CHANNEL:
            usable = usable and orbits[satellite_of(s["key"])]["valid"]
        if usable and _NEAREST_M < s["code_m"] < _FARTHEST_M:
            rank = 1 + _PREFERENCE[s["attribute"]]
            rank += _WITH_PHASE * (abs(s["phase_cycles"]) < _MOST_CYCLES)
            if rank > choice[s["key"], 0]:
                choice[s["key"], 0], choice[s["key"], 1] = rank, i
    count, seen = 0, -1
    for key in range(KEY_COUNT):
        if choice[key, 0] == 0:
            continue
        system = system_of(satellite_of(key))
        if system != seen:  # systems may come at different rates, so each counts its own epochs
            seen = system
            systems[system]["epochs"] += 1
        s, last, row = signals[choice[key, 1]], locks[key], out[count]
        has_phase, epoch = choice[key, 0] > _WITH_PHASE, systems[system]["epochs"]
        if has_phase:
            gap_s, lock_s = (time_ns - last["time_ns"]) * 1e-9, s["lock_s"]
            if math.isnan(lock_s):
                lost = epoch != last["epoch"] + 1 or gap_s > _LONGEST_GAP_S
            elif s["flags"] & EXACT_LOCK:
                expected_s = last["lock_s"] + gap_s - _LOCK_JITTER_S
                lost = lock_s < min(expected_s, max(gap_s, LOCK_CEILING_S))
            else:
                lost = lock_s < last["lock_s"] or 2 * lock_s + _LOCK_STEP_S < gap_s
            differing = s["flags"] ^ last["flags"]
            # A receiver may send two formats in turn, of which only one says that it added a half.
            changed = differing & (
                HALF_CYCLE if differing & EXACT_LOCK else HALF_CYCLE | HALF_ADDED
            )
            if lost or changed or s["flags"] & SLIP or s["attribute"] != last["attribute"]:
                last["arc"] += 1
            last["time_ns"], last["epoch"], last["lock_s"] = time_ns, epoch, lock_s
            last["attribute"], last["flags"] = s["attribute"], s["flags"]
        row["key"], row["attribute"], row["arc"] = key, s["attribute"], last["arc"]
        row["code_m"], row["wavelength_m"] = s["code_m"], s["wavelength_m"]
        if s["flags"] & NO_CHANNEL:
            row["wavelength_m"] /= 1 + CHANNEL_STEP * orbits[satellite_of(key)]["channel"]
        cycle_m = s["wavelength_m"] if s["flags"] & FROM_METRES else row["wavelength_m"]
        row["phase_m"] = s["phase_cycles"] * cycle_m if has_phase else np.nan
        doppler = s["doppler_hz"]
        row["rate_mps"] = -doppler * cycle_m if 0 < abs(doppler) < _MOST_HZ else np.nan
        row["cn0_dbhz"] = s["cn0_dbhz"] if 0 < s["cn0_dbhz"] < _MOST_DBHZ else np.nan
        row["half_cycle"] = s["flags"] & HALF_CYCLE != 0
        count += 1
    return count


class Receiver:
    def __init__(self, systems: str) -> None:
        self._locks = np.zeros(KEY_COUNT, _LOCK)
        self._systems = np.array([(0, system in systems) for system in SYSTEMS], _SYSTEM)

    def track(self, time_ns: int, signals: Array, orbits: Array) -> Array:
        """TRACKED rows from SIGNAL rows. `orbits` gives the GLONASS channels that the signals lack."""
        out = np.empty(len(signals), TRACKED)
        return out[: _track(signals, time_ns, (self._locks, self._systems), orbits, out)]
