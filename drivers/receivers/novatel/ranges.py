"""RANGE and RANGECMP."""

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import kernel, shared
from planefix.fusion.common.signals import (
    EXACT_LOCK,
    HALF_ADDED,
    HALF_CYCLE,
    PRN_LIMIT,
    SIGNAL,
    name_signal,
    satellite_number,
    signal_key,
    signal_table,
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


@shared
def _identify(row: Array, status: int, prn: int, channel: int) -> bool:
    """Fill in a SIGNAL row from the channel tracking status. Gives whether it is to be kept."""
    system, kind = status >> 16 & 7, status >> 21 & 31
    prn -= 192 * (system == 5) + SLOT_OFFSET * (system == 1)
    ours, band, letter = (
        _SIGNALS[system, kind, 0],
        _SIGNALS[system, kind, 1],
        _SIGNALS[system, kind, 2],
    )
    if ours < 0 or not 1 <= prn < PRN_LIMIT or not status & CODE_LOCKED:
        return False
    row["flags"] = EXACT_LOCK | HALF_CYCLE * (status & PARITY_KNOWN == 0)
    row["flags"] |= HALF_ADDED * (status & _HALF_CYCLE_ADDED != 0)
    name_signal(
        row, signal_key(satellite_number(ours, prn), band), letter, channel - CHANNEL_OFFSET
    )
    return True


@kernel
def _plain(records: Array, out: Array) -> int:
    count = 0
    for record in records:
        # Adding 0 makes the unsigned fields signed, as `_compressed` has them.
        row, status = out[count], record["status"] + 0
        count += _identify(row, status, record["prn"] + 0, record["channel"] + 0)
        row["code_m"], row["doppler_hz"] = record["code"], record["doppler"]
        row["phase_cycles"] = -record["adr"] if status & PHASE_LOCKED else np.nan
        row["cn0_dbhz"], row["lock_s"] = record["cn0"], record["lock"]
    return count


@kernel
def _compressed(words: Array, out: Array) -> int:
    count = 0
    for at in range(0, len(words), 3):
        row, low, middle, high = out[count], words[at], words[at + 1], words[at + 2]
        count += _identify(row, low & 0xFFFFFFFF, high >> 8 & 255, high >> 42 & 63)
        row["code_m"] = ((middle & 0xFFFFFFFF) << 4 | low >> 60 & 15) / 128
        cycles = (middle >> 32) / -256 if low & PHASE_LOCKED else np.nan
        wraps = np.rint((row["code_m"] / row["wavelength_m"] - cycles) / ADR_WRAP)
        row["phase_cycles"], row["doppler_hz"] = cycles + wraps * ADR_WRAP, (low << 4 >> 36) / 256
        row["cn0_dbhz"], row["lock_s"] = 20 + (high >> 37 & 31), (high >> 16 & 0x1FFFFF) / 32
    return count


def _count(body: bytes, record_bytes: int) -> int:
    count = int.from_bytes(body[:4], "little")
    if len(body) < 4 + count * record_bytes:
        raise ValueError("a range log is shorter than its count")
    return count


def decode_range(body: bytes) -> Array:
    out = np.zeros(_count(body, 44), SIGNAL)
    return out[: _plain(np.frombuffer(body, RANGE_RECORD, len(out), 4).copy(), out)]


def decode_compressed(body: bytes) -> Array:
    out = np.zeros(_count(body, 24), SIGNAL)
    return out[: _compressed(np.frombuffer(body, "<i8", 3 * len(out), 4).copy(), out)]


def warm_up() -> None:
    decode_range(bytes(4))
    decode_compressed(bytes(4))
