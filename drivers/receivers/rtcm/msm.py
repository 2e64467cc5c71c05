"""MSM4 to MSM7, read a column at a time: ten times as fast as a general parser."""

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import LIGHT_MPS
from planefix.fusion.common.signals import (
    FROM_METRES,
    HALF_CYCLE,
    NOMINAL_WAVELENGTH_M,
    PRN_LIMIT,
    SIGNAL,
    SYSTEMS,
    band_index,
    satellite_number,
    signal_key,
    tune,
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
_BANDS = {
    system: np.array(
        [-1 if (band := band_index(system, code[0])) is None else band for code in codes.split()]
    )
    for system, codes in SIGNAL_CODES.items()
}
_LETTERS = {
    system: np.frombuffer(codes[1::3].encode(), np.uint8) for system, codes in SIGNAL_CODES.items()
}
_POWERS = 1 << np.arange(31, -1, -1)  # the weight of each bit of a field
_SHORT_LOCK_S = np.r_[0, 2.0 ** np.arange(5, 20)] / 1000  # by the short lock time indicator, DF402
_INDICATOR = np.minimum(np.arange(1024), 704)
_DOUBLINGS = np.maximum(_INDICATOR // 32 - 1, 0)
# By the extended lock time indicator, DF407.
LONG_LOCK_S = ((_INDICATOR - 32 * _DOUBLINGS) << _DOUBLINGS) / 1000
_MASKS_AT = 73  # the bit at which the satellite mask starts


class _Columns:
    def __init__(self, bits: Array, at: int) -> None:
        self._bits, self._at = bits, at

    def unsigned(self, count: int, width: int) -> Array:
        start, self._at = self._at, self._at + count * width
        if self._at > len(self._bits):
            raise ValueError("an MSM is shorter than its masks say")
        return np.asarray(self._bits[start : self._at].reshape(count, width) @ _POWERS[-width:])

    def signed(self, count: int, width: int, scale: float) -> Array:
        """The most negative value means "invalid"."""
        values, sign = self.unsigned(count, width), 1 << width - 1
        return np.where(values == sign, np.nan, ((values ^ sign) - sign) * scale)


def decode_msm(payload: bytes, system: str, level: int) -> Array:
    bits = np.unpackbits(np.frombuffer(payload, np.uint8))
    prns = np.flatnonzero(bits[_MASKS_AT : _MASKS_AT + 64]) + 1
    ids = np.flatnonzero(bits[_MASKS_AT + 64 : _MASKS_AT + 96])
    at, size = _MASKS_AT + 96, len(prns) * len(ids)
    satellite, signal = np.divmod(np.flatnonzero(bits[at : at + size]), max(len(ids), 1))
    read, count, cells = _Columns(bits, at + size), len(prns), len(satellite)
    with_rates, fine = level % 2 == 1, level >= 6

    whole = read.unsigned(count, 8)
    channels = read.unsigned(count, 4) - 7 if with_rates else np.full(count, 99)
    rough_ms = np.where(whole == 255, np.nan, whole + read.unsigned(count, 10) / 1024)[satellite]
    rate_mps = read.signed(count, 14, 1.0)[satellite] if with_rates else np.nan
    code_ms = read.signed(cells, *((20, 2.0**-29) if fine else (15, 2.0**-24)))
    phase_ms = read.signed(cells, *((24, 2.0**-31) if fine else (22, 2.0**-29)))
    out = np.zeros(cells, SIGNAL)
    out["lock_s"] = (
        LONG_LOCK_S[read.unsigned(cells, 10)] if fine else _SHORT_LOCK_S[read.unsigned(cells, 4)]
    )
    out["flags"] = read.unsigned(cells, 1) * HALF_CYCLE
    cn0 = read.unsigned(cells, 10) / 16 if fine else read.unsigned(cells, 6)
    if with_rates:
        rate_mps = rate_mps + read.signed(cells, 15, 1e-4)

    band, prn = _BANDS[system][ids[signal]], prns[satellite]
    key = signal_key(satellite_number(SYSTEMS.index(system), prn % PRN_LIMIT), np.maximum(band, 0))
    out["wavelength_m"] = NOMINAL_WAVELENGTH_M[key]
    out["key"], out["attribute"] = key, _LETTERS[system][ids[signal]]
    if system == "R":
        tune(out, channels[satellite])
        out["flags"] |= FROM_METRES
    length = out["wavelength_m"]
    out["code_m"] = (rough_ms + code_ms) * LIGHT_MS_M
    out["phase_cycles"] = (rough_ms + phase_ms) * LIGHT_MS_M / length
    out["doppler_hz"], out["cn0_dbhz"] = -rate_mps / length, np.where(cn0, cn0, np.nan)
    return out.compress((band >= 0) & (prn < PRN_LIMIT))
