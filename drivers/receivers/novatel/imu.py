"""RAWIMU in its four forms."""

import functools
import math
import struct
from collections import Counter, deque
from collections.abc import Iterable
from typing import Any

import numpy as np

from planefix.drivers.common.faults import Faults, Problem
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import STANDARD_GRAVITY
from planefix.fusion.common.gpstime import SECOND, from_week
from planefix.fusion.measurements import ImuBatch

_TYPED_LOGS = 1461, 1462  # these name the IMU's type
IMU_LOGS = frozenset((*_TYPED_LOGS, 268, 325))
DEFAULT_TYPE = 16  # the SPAN-CPT
_DEGREE = math.pi / 180  # rad
_FOOT = 0.3048  # m
_MILLI_G = STANDARD_GRAVITY / 1000  # m/s2
# IMU type: m/s and rad for one count
INCREMENT_SCALES = {
    **dict.fromkeys((16, 33), (0.05 / 2**15, 0.1 / (3600 * 256))),
    **dict.fromkeys((58, 68, 69), (2.0**-29, 2.0**-33)),
    **dict.fromkeys((1, 11, 5, 27, 20, 28), (2.0**-27 * _FOOT, 2.0**-33)),
    **dict.fromkeys((4, 12), (2.0**-26 * _FOOT, 2.0**-33)),
    **dict.fromkeys((32, 56), (2.0**-22, 2.0**-21 * _DEGREE)),
    **dict.fromkeys((26, 52), (2e-8, 1e-9)),
    13: (0.05 / 2**15, 0.1 / 256 / 3600 * _DEGREE),
    31: (200 / 2**31, 720 / 2**31 * _DEGREE),
    8: (2.0**-14, 2.0**-19),
}
# Epson counts rates, not increments: m/s2 and rad/s for one count
RATE_SCALES = {
    **dict.fromkeys((41, 62), (0.2 / 65536 * _MILLI_G, 0.008 / 65536 * _DEGREE)),
    61: (0.4 / 65536 * _MILLI_G, 0.0151515 / 65536 * _DEGREE),
}
_SCALES = RATE_SCALES | INCREMENT_SCALES
BODY = struct.Struct("<BBHdI6i")
_CPT_VALID = 0x77  # its three gyros and three accelerometers; other IMUs have other bits
_BATCH = 10  # samples; a tenth of a second at 100 Hz
_STEPS_NEEDED = 4  # intervals, before the rate is known
_LONGEST_STEP_NS = SECOND // 10  # between samples; a longer one is a gap


@functools.lru_cache(4)
def _scale(imu_type: int, rate_hz: int) -> Array:
    """From the six counts to m/s2 and rad/s."""
    per_second = 1 if imu_type in RATE_SCALES else rate_hz
    return np.repeat([size * per_second for size in _SCALES.get(imu_type, (math.nan,) * 2)], 3)


class ImuDecoder:
    """The rate comes from the time stamps, since published rates for a type disagree."""

    def __init__(self, default_type: int, faults: Faults, damage: Counter[str]) -> None:
        self.imu_type, self._faults, self._damage = default_type, faults, damage
        self.rate_hz = 0
        self._times: list[int] = []
        self._counts: list[float] = []  # six for each sample
        self._steps: deque[int] = deque(maxlen=16)
        self._last_ns, self._log, self.doubled = 0, 0, False

    def add(self, log: int, bodies: Iterable[tuple[Any, ...]]) -> list[ImuBatch]:
        """Take these samples of one log, as BODY unpacks them. Gives the batches that they fill."""
        batches, is_typed = [], log in _TYPED_LOGS
        for flags, kind, week, seconds, status, az, ay, ax, gz, gy, gx in bodies:
            if is_typed:
                self.imu_type = kind
            dated_week = week if is_typed else flags | kind << 8
            try:
                time_ns = from_week(dated_week, seconds)
            except (ValueError, OverflowError):  # caught here, so that the rest of the run is kept
                self._damage["malformed"] += 1
                continue
            step_ns = time_ns - self._last_ns
            if not (dated_week and 0 <= time_ns < 1 << 62):
                continue
            if log != self._log and abs(step_ns) < _LONGEST_STEP_NS:
                self.doubled = True  # two logs of one IMU: whichever gives a sample first serves
                if step_ns < 0:
                    continue
            if not step_ns:
                continue
            self._log = log
            if self.imu_type not in _SCALES:
                self._faults.set(Problem.IMU_UNKNOWN, number=self.imu_type)
                continue
            failed = (is_typed and flags & 3) or (
                self.imu_type == DEFAULT_TYPE and status & _CPT_VALID != _CPT_VALID
            )
            if failed or self._faults.present:
                self._faults.set(Problem.IMU_UNKNOWN, False)
                self._faults.set(Problem.IMU_REPORTS_ERROR, failed)
            if 0 < step_ns < _LONGEST_STEP_NS:
                self._steps.append(step_ns)
            elif not self.rate_hz:
                del self._times[:-_BATCH], self._counts[: -6 * _BATCH]
            self._last_ns = time_ns
            self._times.append(time_ns)
            self._counts += (math.nan,) * 6 if failed else (ax, -ay, az, gx, -gy, gz)
            if len(self._times) >= _BATCH and (batch := self.take()):
                batches.append(batch)
        return batches

    def take(self) -> ImuBatch | None:
        if not self._times or len(self._steps) < _STEPS_NEEDED:
            return None
        measured_hz = SECOND / sorted(self._steps)[(len(self._steps) - 1) // 3]
        if abs(measured_hz - self.rate_hz) > 0.1 * measured_hz:
            self.rate_hz = max(5 * round(measured_hz / 5), 5)
        counts = np.array(self._counts, float).reshape(-1, 6)
        batch = ImuBatch(np.array(self._times), counts * _scale(self.imu_type, self.rate_hz))
        self._times, self._counts = [], []
        return batch
