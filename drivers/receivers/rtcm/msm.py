"""MSM4 to MSM7. A general parser would take longer than all the rest of an epoch."""

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import LIGHT_MPS
from planefix.fusion.common.jit import kernel, shared
from planefix.fusion.common.signals import (
    FROM_METRES,
    GLONASS,
    HALF_CYCLE,
    PRN_LIMIT,
    SIGNAL,
    SYSTEMS,
    band_index,
    name_signal,
    satellite_number,
    signal_key,
)

MSM_SYSTEMS = {107: "G", 108: "R", 109: "E", 111: "J", 112: "C"}  # by type // 10
LIGHT_MS_M = LIGHT_MPS / 1000  # ranges are in light-milliseconds
# RINEX codes from signal id 1 on
SIGNAL_CODES = {
    "G": "-- 1C 1P 1W -- -- -- 2C 2P 2W -- -- -- -- 2S 2L 2X -- -- -- -- 5I 5Q 5X -- -- -- -- -- 1S 1L 1X",
    "E": "-- 1C 1A 1B 1X 1Z -- 6C 6A 6B 6X 6Z -- 7I 7Q 7X -- -- -- -- -- 5I 5Q 5X -- -- -- -- -- -- -- --",
    "C": "-- 2I 2Q 2X -- -- -- 6I 6Q 6X -- -- -- 7I 7Q 7X -- -- -- -- -- 5D 5P 5X 7D -- -- -- -- 1D 1P 1X",
    "J": "-- 1C -- -- -- -- -- -- -- -- -- -- -- -- 2S 2L 2X -- -- -- -- 5I 5Q 5X -- -- -- -- -- 1S 1L 1X",
    "R": "-- 1C 1P -- -- -- -- 2C 2P" + " --" * 23,
}
# By system and signal id: the band, or -1, and the letter.
_SIGNALS = np.array(
    [
        [
            (-1 if (band := band_index(system, code[0])) is None else band, ord(code[1]))
            for code in SIGNAL_CODES[system].split()
        ]
        for system in SYSTEMS
    ]
)
_SHORT_LOCK_S = np.r_[0, 2.0 ** np.arange(5, 20)] / 1000  # by the short lock time indicator, DF402
_INDICATOR = np.minimum(np.arange(1024), 704)
_DOUBLINGS = np.maximum(_INDICATOR // 32 - 1, 0)
# By the extended lock time indicator, DF407.
LONG_LOCK_S = ((_INDICATOR - 32 * _DOUBLINGS) << _DOUBLINGS) / 1000
_MASKS_AT = 73  # the bit at which the satellite mask starts
_CELLS_AT = _MASKS_AT + 96  # and the cell mask, after those of 64 satellites and 32 signals
# By level less 4: the bits of a satellite's whole milliseconds, extended information, fraction and rate,
# then of a cell's pseudorange, phase, lock time, half-cycle flag, C/N0 and rate.
_WIDTHS = np.array(
    [
        [8, 0, 10, 0, 15, 22, 4, 1, 6, 0],
        [8, 4, 10, 14, 15, 22, 4, 1, 6, 15],
        [8, 0, 10, 0, 20, 24, 10, 1, 10, 0],
        [8, 4, 10, 14, 20, 24, 10, 1, 10, 15],
    ]
)
_SATELLITE_FIELDS = 4  # of those
_NO_CHANNEL = 99  # which no satellite has


@shared
def _bits(data: Array, at: int, width: int) -> int:
    value = 0
    for bit in range(at, at + width):
        value = value << 1 | data[bit >> 3] >> (7 - bit & 7) & 1
    return value


@shared
def _listed(data: Array, at: int, size: int) -> Array:
    """The places of the set bits in a mask."""
    places, count = np.zeros(size, np.int64), 0
    for k in range(size):
        places[count] = k
        count += _bits(data, at + k, 1)
    return places[:count]


@shared
def _signed(value: int, width: int) -> float:
    """The most negative value means "invalid", and so does a field that this level lacks."""
    sign = 1 << width >> 1
    return np.nan if value == sign else float((value ^ sign) - sign)


@kernel
def _unpack(data: Array, system: int, widths: Array, out: Array) -> int:
    """Fill `out` with the signals that are used, and count them. Gives -1 if `data` ends too soon."""
    if 8 * len(data) < _CELLS_AT:
        return -1
    prns, ids = _listed(data, _MASKS_AT, 64), _listed(data, _MASKS_AT + 64, 32)
    at = _CELLS_AT + len(prns) * len(ids)
    cells = _listed(data, _CELLS_AT, min(at, 8 * len(data)) - _CELLS_AT)
    starts, fields, count = np.zeros(len(widths), np.int64), np.zeros(len(widths), np.int64), 0
    for k in range(len(widths)):  # each field comes for all satellites or cells before the next
        starts[k], at = at, at + widths[k] * (len(prns) if k < _SATELLITE_FIELDS else len(cells))
    if at > 8 * len(data):
        return -1
    fine = widths[4] > 15
    for cell in range(len(cells)):
        satellite, signal = cells[cell] // len(ids), ids[cells[cell] % len(ids)]
        band, prn, row = _SIGNALS[system, signal, 0], prns[satellite] + 1, out[count]
        if band < 0 or prn >= PRN_LIMIT:
            continue
        for k in range(len(widths)):
            place = satellite if k < _SATELLITE_FIELDS else cell
            fields[k] = _bits(data, starts[k] + place * widths[k], widths[k])
        row["flags"] = fields[7] * HALF_CYCLE | FROM_METRES * (system == GLONASS)
        key, channel = signal_key(satellite_number(system, prn), band), fields[1] - 7
        name_signal(row, key, _SIGNALS[system, signal, 1], channel if widths[1] else _NO_CHANNEL)
        rough_ms = np.nan if fields[0] == 255 else fields[0] + fields[2] / 1024
        code_ms = _signed(fields[4], widths[4]) / (1 << 29 if fine else 1 << 24)
        phase_ms = _signed(fields[5], widths[5]) / (1 << 31 if fine else 1 << 29)
        rate_mps = _signed(fields[3], widths[3]) + _signed(fields[9], widths[9]) * 1e-4
        row["code_m"] = (rough_ms + code_ms) * LIGHT_MS_M
        row["phase_cycles"] = (rough_ms + phase_ms) * LIGHT_MS_M / row["wavelength_m"]
        row["doppler_hz"] = -rate_mps / row["wavelength_m"]
        row["cn0_dbhz"] = fields[8] / (16 if fine else 1) if fields[8] else np.nan
        row["lock_s"] = LONG_LOCK_S[fields[6]] if fine else _SHORT_LOCK_S[fields[6]]
        count += 1
    return count


def decode_msm(payload: bytes, system: str, level: int) -> Array:
    out = np.zeros(len(payload) // 6, SIGNAL)  # no cell is shorter than six bytes
    data, widths = np.frombuffer(payload, np.uint8), _WIDTHS[level - 4]
    if (count := _unpack(data, SYSTEMS.index(system), widths, out)) < 0:
        raise ValueError("an MSM is shorter than its masks say")
    return out[:count]


def warm_up() -> None:
    decode_msm(bytes(_CELLS_AT), "G", 4)
