"""RANGE and RANGECMP."""

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.signals import (
    EXACT_LOCK,
    HALF_ADDED,
    HALF_CYCLE,
    blank_signals,
    signal_table,
    tune,
)

RANGE_RECORD = np.dtype(
    {
        "names": ["prn", "channel", "code", "adr", "doppler", "cn0", "lock", "status"],
        "formats": ["<u2", "<u2", "<f8", "<f8", "<f4", "<f4", "<f4", "<u4"],
        "offsets": [0, 2, 4, 16, 28, 32, 36, 40],
        "itemsize": 44,
    }
)
# NovAtel's system number: our letter, and its signal types as RINEX codes
SIGNAL_TYPES = {
    0: ("G", {0: "1C", 5: "2P", 9: "2W", 14: "5Q", 17: "2S", 16: "1L"}),
    1: ("R", {0: "1C", 1: "2C", 5: "2P"}),
    3: ("E", {1: "1B", 2: "1C", 12: "5Q", 17: "7Q", 6: "6B", 7: "6C"}),
    4: ("C", {0: "2I", 4: "2I", 1: "7I", 5: "7I", 2: "6I", 6: "6I", 7: "1P", 9: "5P", 11: "7D"}),
    5: ("J", {0: "1C", 14: "5Q", 17: "2S", 16: "1L"}),
}
PHASE_LOCKED = 1 << 10  # a bit of the channel tracking status
PARITY_KNOWN = 1 << 11  # likewise
CODE_LOCKED = 1 << 12  # likewise
_HALF_CYCLE_ADDED = 1 << 28  # likewise
ADR_WRAP = 2**23  # cycles at which RANGECMP's phase rolls over
SLOT_OFFSET = 37  # added to a GLONASS slot
CHANNEL_OFFSET = 7  # added to a GLONASS channel


_SIGNALS = signal_table(SIGNAL_TYPES, (8, 32))


def _signals(status: Array, prn: Array, channel: Array, values: dict[str, Array]) -> Array:
    system, kind = status >> 16 & 7, status >> 21 & 31
    prn = prn - 192 * (system == 5) - SLOT_OFFSET * (system == 1)
    ours, band, letter = _SIGNALS[system, kind].T
    out, keep = blank_signals(ours, prn, band, letter)
    out["flags"] = (
        EXACT_LOCK
        | HALF_CYCLE * (status & PARITY_KNOWN == 0)
        | HALF_ADDED * (status & _HALF_CYCLE_ADDED != 0)
    )
    with np.errstate(invalid="ignore"):
        for name, column in values.items():
            out[name] = column
    out["phase_cycles"][status & PHASE_LOCKED == 0] = np.nan
    if 1 in system:
        tune(out, channel - CHANNEL_OFFSET)
    return out.compress(keep & (status & CODE_LOCKED != 0))


def _count(body: bytes, record_bytes: int) -> int:
    count = int.from_bytes(body[:4], "little")
    if len(body) < 4 + count * record_bytes:
        raise ValueError("a range log is shorter than its count")
    return count


def decode_range(body: bytes) -> Array:
    records = np.frombuffer(body, RANGE_RECORD, _count(body, 44), 4)
    values = {
        "code_m": records["code"],
        "phase_cycles": -records["adr"],
        "doppler_hz": records["doppler"],
        "cn0_dbhz": records["cn0"],
        "lock_s": records["lock"],
    }
    status, prn, channel = (records[name].astype(np.int64) for name in ("status", "prn", "channel"))
    return _signals(status, prn, channel, values)


def decode_compressed(body: bytes) -> Array:
    low, middle, high = np.frombuffer(body, "<i8", 3 * _count(body, 24), 4).reshape(-1, 3).T
    values = {
        "code_m": ((middle & 0xFFFFFFFF) << 4 | low >> 60 & 15) / 128,
        "phase_cycles": (middle >> 32) / -256,
        "doppler_hz": (low << 4 >> 36) / 256,
        "cn0_dbhz": 20 + (high >> 37 & 31),
        "lock_s": (high >> 16 & 0x1FFFFF) / 32,
    }
    out = _signals(low & 0xFFFFFFFF, high >> 8 & 255, high >> 42 & 63, values)
    unwrapped = out["code_m"] / out["wavelength_m"] - out["phase_cycles"]
    out["phase_cycles"] += np.rint(unwrapped / ADR_WRAP) * ADR_WRAP
    return out
