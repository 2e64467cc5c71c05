"""One receiver's signals: one tracking code for each band, and unbroken arcs of phase."""

import math

import numpy as np

from fusion.arrays import Array
from fusion.gnss.signals import (
    BAND_COUNT,
    EXACT_LOCK,
    HALF_ADDED,
    HALF_CYCLE,
    KEY_COUNT,
    SLIP,
    SYSTEMS,
    WAVELENGTH_M,
)
from fusion.jit import kernel

# `arc` changes at every loss of lock. Rows are in key order.
TRACKED = np.dtype(
    [
        ("key", "i8"),
        ("attribute", "i8"),
        ("arc", "i8"),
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
_PREFERENCE[list(b"ZBADSXLIQPWC")] = np.arange(1, 13)
_LOCK_CEILING_S = 500.0  # no format's counter sticks below this


@kernel
def _track(
    signals: Array,
    time_ns: int,
    locks: Array,
    epochs: Array,
    wavelengths: Array,
    preference: Array,
    out: Array,
) -> int:
    choice = np.zeros((KEY_COUNT, 2), np.int32)
    for i in range(len(signals)):
        s = signals[i]
        if 1e7 < s["code_m"] < 6e7 and wavelengths[s["key"]] > 0:
            rank = 1 + preference[s["attribute"]] + 16 * (abs(s["phase_cycles"]) < 1e12)
            if rank > choice[s["key"], 0]:
                choice[s["key"], 0], choice[s["key"], 1] = rank, i
    count, seen = 0, -1
    for key in range(KEY_COUNT):
        if choice[key, 0] == 0:
            continue
        system = key // BAND_COUNT // 64
        if system != seen:  # systems may come at different rates, so each counts its own epochs
            seen = system
            epochs[system] += 1
        s, last, row = signals[choice[key, 1]], locks[key], out[count]
        has_phase = choice[key, 0] > 16
        if has_phase:
            gap_s, lock_s = (time_ns - last["time_ns"]) * 1e-9, s["lock_s"]
            if math.isnan(lock_s):
                lost = epochs[system] != last["epoch"] + 1 or gap_s > 65
            elif s["flags"] & EXACT_LOCK:
                lost = lock_s < min(last["lock_s"] + gap_s - 0.05, max(gap_s, _LOCK_CEILING_S))
            else:
                lost = lock_s < last["lock_s"] or 2 * lock_s + 0.032 < gap_s
            changed = (s["flags"] ^ last["flags"]) & (HALF_CYCLE | HALF_ADDED)
            if lost or changed or s["flags"] & SLIP or s["attribute"] != last["attribute"]:
                last["arc"] += 1
            last["time_ns"], last["epoch"], last["lock_s"] = time_ns, epochs[system], lock_s
            last["attribute"], last["flags"] = s["attribute"], s["flags"]
        row["key"], row["attribute"], row["arc"] = key, s["attribute"], last["arc"]
        row["code_m"] = s["code_m"]
        row["phase_m"] = s["phase_cycles"] * wavelengths[key] if has_phase else np.nan
        doppler = s["doppler_hz"]
        row["rate_mps"] = -doppler * wavelengths[key] if 0 < abs(doppler) < 1e5 else np.nan
        row["cn0_dbhz"] = s["cn0_dbhz"] if 0 < s["cn0_dbhz"] < 70 else np.nan
        row["half_cycle"] = s["flags"] & HALF_CYCLE != 0
        count += 1
    return count


class Receiver:
    def __init__(self, systems: str) -> None:
        self._locks = np.zeros(KEY_COUNT, _LOCK)
        self._epochs = np.zeros(len(SYSTEMS), np.int64)
        enabled = np.repeat([system in systems for system in SYSTEMS], 64 * BAND_COUNT)
        self._wavelengths = np.where(enabled, WAVELENGTH_M, np.nan)

    def track(self, time_ns: int, signals: Array) -> Array:
        out = np.empty(len(signals), TRACKED)
        count = _track(
            signals, time_ns, self._locks, self._epochs, self._wavelengths, _PREFERENCE, out
        )
        return out[:count]
