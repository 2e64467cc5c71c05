"""Observations in the older messages: 1002 and 1004 for GPS, 1010 and 1012 for GLONASS."""

import math

import numpy as np
from pyrtcm import RTCMMessage

from planefix.drivers.receivers.rtcm.msm import LIGHT_MS_M
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.signals import (
    CHANNEL_STEP,
    CHANNELS,
    NOMINAL_WAVELENGTH_M,
    SIGNAL,
    SYSTEMS,
    satellite_number,
    signal_key,
)

_LOCK_STEPS = [(120, 32, 3096), (96, 16, 1176), (72, 8, 408), (48, 4, 120), (24, 2, 24), (0, 1, 0)]
_NO_PHASE_M = -262.1439  # just above the most negative value, which marks none
_NO_CODE_M = -163.839  # likewise
_WRAP_CYCLES = 1500  # by which phase less code rolls over
LEGACY_SYSTEMS = {1002: "G", 1004: "G", 1010: "R", 1012: "R"}
# The field that counts satellites, those of each satellite, the code's whole unit, and L2's codes
_LAYOUTS = {
    "G": ("DF006", [*range(9, 21)], LIGHT_MS_M, "XPDW"),
    "R": ("DF035", [38, 39, *range(41, 51)], 2 * LIGHT_MS_M, "CPPP"),
}


def _lock_s(indicator: float) -> float:
    return next(
        min(step * indicator - less, 937) for least, step, less in _LOCK_STEPS if indicator >= least
    )


class LegacyDecoder:
    def __init__(self) -> None:
        self._previous: dict[int, tuple[float, float]] = {}

    def decode(self, payload: bytes, system: str) -> Array:
        fields, rows = vars(RTCMMessage(payload=payload)), []
        count, numbers, unit_m, second_letters = _LAYOUTS[system]
        for index in range(1, fields[count] + 1):
            prn, letter, code_m, *values = (
                fields.get(f"DF{number:03d}_{index:02d}", math.nan) for number in numbers
            )
            phase_m, lock, units, cn0, second_letter, *second = values
            channel = fields.get(f"DF040_{index:02d}", 7) - 7
            if not 1 <= prn <= 32 or channel not in CHANNELS:
                continue
            key = signal_key(satellite_number(SYSTEMS.index(system), prn), 0)
            code_m, ratio = code_m + units * unit_m, 1 + CHANNEL_STEP * channel
            rows.append(self._signal(key, "CP"[letter], ratio, code_m, [0.0, phase_m, lock, cn0]))
            if second[0] > _NO_CODE_M:
                letter = second_letters[second_letter]
                rows.append(self._signal(key + 1, letter, ratio, code_m, second))
        return np.array(rows, SIGNAL)

    def _signal(
        self, key: int, letter: str, ratio: float, code_m: float, fields: list[float]
    ) -> tuple[float, ...]:
        """`fields` are this band's code and phase less L1's code, its lock time and its C/N0."""
        (extra_m, phase_m, lock, cn0), length = fields, NOMINAL_WAVELENGTH_M[key] / ratio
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
