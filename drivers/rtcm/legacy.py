"""GPS observations in messages 1002 and 1004."""

import math

import numpy as np
from pyrtcm import RTCMMessage

from drivers.rtcm.msm import LIGHT_MS_M
from fusion.arrays import Array
from fusion.gnss.signals import GPS, NOMINAL_WAVELENGTH_M, SIGNAL, satellite_number, signal_key

_LOCK_STEPS = [(120, 32, 3096), (96, 16, 1176), (72, 8, 408), (48, 4, 120), (24, 2, 24), (0, 1, 0)]
_NO_PHASE_M, _NO_CODE_M = -262.1439, -163.839  # just above the most negative values
_WRAP_CYCLES = 1500


def _lock_s(indicator: int) -> float:
    return next(
        min(step * indicator - less, 937) for least, step, less in _LOCK_STEPS if indicator >= least
    )


class LegacyDecoder:
    def __init__(self) -> None:
        self._previous: dict[int, tuple[float, float]] = {}

    def decode(self, payload: bytes) -> Array:
        fields, rows = vars(RTCMMessage(payload=payload)), []
        for index in range(1, fields["DF006"] + 1):
            value = {n: fields.get(f"DF{n:03d}_{index:02d}", math.nan) for n in range(9, 21)}
            if not 1 <= value[9] <= 32:
                continue
            satellite, code_m = satellite_number(GPS, value[9]), value[11] + value[14] * LIGHT_MS_M
            first = 0.0, value[12], value[13], value[15]
            rows.append(self._signal(signal_key(satellite, 0), "CP"[value[10]], code_m, first))
            if value[17] > _NO_CODE_M:
                second = value[17], value[18], value[19], value[20]
                letter = "XPDW"[value[16]]
                rows.append(self._signal(signal_key(satellite, 1), letter, code_m, second))
        return np.array(rows, SIGNAL)

    def _signal(
        self, key: int, letter: str, code_m: float, fields: tuple[float, float, int, float]
    ) -> tuple[float, ...]:
        """`fields` are this band's code and phase less L1's code, its lock time and its C/N0."""
        (extra_m, phase_m, lock, cn0), length = fields, NOMINAL_WAVELENGTH_M[key]
        cycles, lock_s = math.nan, _lock_s(lock)
        if phase_m > _NO_PHASE_M:
            cycles = phase_m / length
            before, before_lock_s = self._previous.get(key, (cycles, 0.0))
            if lock_s >= before_lock_s:  # the sender wraps the field as code and phase drift apart
                cycles += _WRAP_CYCLES * round((before - cycles) / _WRAP_CYCLES)
            self._previous[key] = cycles, lock_s
            cycles += code_m / length
        return (
            key,
            ord(letter),
            0,
            length,
            code_m + extra_m,
            cycles,
            math.nan,
            cn0 or math.nan,
            lock_s,
        )
