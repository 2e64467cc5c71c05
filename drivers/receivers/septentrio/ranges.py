"""MeasEpoch."""

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import kernel, shared
from planefix.fusion.common.signals import HALF_CYCLE, SYSTEMS, blank_signals, signal_table, tune

_SIGNAL_TYPES = {
    "G": {0: "1C", 1: "1W", 2: "2W", 3: "2L", 4: "5Q", 5: "1L"},
    "E": {17: "1C", 19: "6C", 20: "5Q", 21: "7Q"},
    "C": {13: "1P", 14: "5P", 28: "2I", 29: "7I", 30: "6I", 34: "7D"},
    "J": {6: "1C", 7: "2L", 26: "5Q", 32: "1L", 38: "1E"},
    "R": {8: "1C", 9: "1P", 10: "2P", 11: "2C"},
}
# System, first and last SVID, and what is added to its satellites' numbers
_SVIDS = [
    ("G", 1, 37, 0),
    ("R", 38, 61, 37),
    ("R", 63, 68, 38),
    ("E", 71, 106, 70),
    ("C", 141, 180, 140),
    ("J", 181, 190, 180),
    ("C", 223, 245, 182),
]
SATELLITES = {
    svid: (system, svid - offset)
    for system, first, last, offset in _SVIDS
    for svid in range(first, last + 1)
}
CHANNEL_OFFSET = 8  # added to a GLONASS channel
_NUMBERS = np.array([SATELLITES.get(svid, ("", 0))[1] for svid in range(256)])
_SYSTEMS = np.array([SYSTEMS.find(SATELLITES.get(svid, "?")[0]) for svid in range(256)])
_SIGNALS = signal_table({SYSTEMS.index(s): (s, c) for s, c in _SIGNAL_TYPES.items()}, (8, 64))
# Carriers of the signals that are not used, since the Dopplers of the others may refer to them
_OTHER_LENGTHS_M = np.full(64, np.nan)
_OTHER_LENGTHS_M[[12, 22, 27, 33, 39]] = 299.792458 / np.array(
    [1202.025, 1191.795, 1278.75, 1575.42, 1176.45]
)
_MOST_LOCK_S = 254  # of a second signal, which may become the first at any time
_FIRST_BYTES = 20  # the least length of a type 1 sub-block
_SECOND_BYTES = 12  # and of a type 2


@shared
def _little(data: Array, at: int, size: int) -> int:
    value = 0
    for k in range(size):
        value |= int(data[at + k]) << 8 * k
    return value


@shared
def _signed(value: int, bits: int) -> int:
    value &= (1 << bits) - 1
    return value - (value >> bits - 1 << bits)


@kernel
def _unpack(data: Array, whole: Array, values: Array) -> int:
    """The count of signals, or -1 if the block is shorter than its counts.

    `whole`: SVID, type, info, and the row of its satellite's first signal. `values`: code, phase
    less code, Doppler (for a second signal, its offset), C/N0 and lock time.
    """
    at, count = 6, 0
    for _ in range(data[0]):
        if at + data[1] > len(data) or at + data[1] + data[at + 19] * data[2] > len(data):
            return -1
        head, first = at, count
        for k in range(1 + data[head + 19]):
            if k == 0:
                kind, info, high, cn0 = (
                    data[at + 1],
                    data[at + 18],
                    _little(data, at + 14, 1),
                    data[at + 15],
                )
                code = _little(data, at + 4, 4) + ((data[at + 3] & 15) << 32)
                low, lock = _little(data, at + 12, 2), _little(data, at + 16, 2)
                doppler = _signed(_little(data, at + 8, 4), 32)
                values[count, 0] = code / 1e3 if code else np.nan
                unknown = doppler == -(2**31), lock == 65535
            else:
                kind, info, high, cn0 = (
                    data[at],
                    data[at + 5],
                    _little(data, at + 4, 1),
                    data[at + 2],
                )
                code = _signed(_little(data, at + 3, 1), 3) * 65536 + _little(data, at + 6, 2)
                low, lock = _little(data, at + 8, 2), _little(data, at + 1, 1)
                doppler = _signed(_little(data, at + 3, 1) >> 3, 5) * 65536
                doppler += _little(data, at + 10, 2)
                values[count, 0] = values[first, 0] + code / 1e3 if code > -4 * 65536 else np.nan
                unknown = doppler == -16 * 65536, lock == 255
            phase = _signed(high, 8) * 65536 + low
            values[count, 1] = phase / 1e3 if phase > -128 * 65536 and not unknown[1] else np.nan
            values[count, 2] = np.nan if unknown[0] else doppler / 1e4
            values[count, 3] = np.nan if cn0 == 255 else cn0 / 4 + 10 * (kind & 31 not in (1, 2))
            values[count, 4] = min(lock, _MOST_LOCK_S)
            whole[count, 0], whole[count, 1] = data[head + 2], kind
            whole[count, 2], whole[count, 3] = info, first
            at, count = at + data[2 if k else 1], count + 1
    return count


def decode_ranges(body: bytes) -> Array:
    if len(body) < 6 or body[1] < _FIRST_BYTES or body[2] < _SECOND_BYTES:
        raise ValueError("its sub-blocks are too short")
    most = len(body) // _SECOND_BYTES
    whole, values = np.empty((most, 4), np.int64), np.empty((most, 5))
    if (count := _unpack(np.frombuffer(body, np.uint8), whole, values)) < 0:
        raise ValueError("a block is shorter than its counts")
    (svid, kind, info, first), (code, phase, doppler, cn0, lock) = whole[:count].T, values[:count].T
    signal = np.where(kind & 31 == 31, 32 + (info >> 3), kind & 31)
    system, band, letter = _SIGNALS[_SYSTEMS[svid], signal].T
    out, keep = blank_signals(system, _NUMBERS[svid], band, letter)
    out["flags"] = HALF_CYCLE * (info & 4 != 0)
    tune(out, (info[first] >> 3) - CHANNEL_OFFSET)
    length_m = np.where(keep, out["wavelength_m"], _OTHER_LENGTHS_M[signal])
    out["code_m"], out["cn0_dbhz"], out["lock_s"] = code, cn0, lock
    out["phase_cycles"] = code / length_m + phase
    is_second = first != np.arange(count)
    out["doppler_hz"] = doppler + np.where(is_second, (doppler * length_m)[first] / length_m, 0)
    return out.compress(keep & (kind >> 5 == 0) & (code > 0))  # of the main antenna


def warm_up() -> None:
    decode_ranges(bytes([0, _FIRST_BYTES, _SECOND_BYTES, 0, 0, 0]))
