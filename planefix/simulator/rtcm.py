"""The base's RTCM 3 messages."""

import numpy as np

from planefix.drivers.common.checksums import crc24q
from planefix.drivers.receivers.rtcm.msm import LIGHT_MS_M, LONG_LOCK_S, MSM_SYSTEMS, SIGNAL_CODES
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import BDS_LAG, MILLISECOND, WEEK
from planefix.fusion.common.signals import SYSTEMS, prn_of, satellite_of, system_of
from planefix.simulator.sky import CODES

STATION = 42  # any identifier


def frame(*columns: tuple[int, Array | list[float] | float]) -> bytes:
    """From columns of (bits, values)."""
    packed = size = 0
    for width, values in columns:
        for value in np.atleast_1d(values).tolist():
            packed, size = packed << width | round(value) % (1 << width), size + width
    length = (size + 7) // 8
    data = bytes([0xD3, length >> 8, length & 255]) + (packed << 8 * length - size).to_bytes(length)
    return data + crc24q(data).to_bytes(3)


def station_message(position_ecef: Array, station: int = STATION) -> bytes:
    x, y, z = (position_ecef * 1e4).tolist()
    return frame((12, 1005), (12, station), (10, 0b1010), (38, x), (2, 0), (38, y), (2, 0), (38, z))


def epoch_messages(time_ns: int, signals: Array, station: int = STATION) -> list[bytes]:
    """One MSM7 for each system. Every satellite has both of its system's signals."""
    systems = system_of(satellite_of(signals["key"]))
    kinds = [
        (kind, system) for kind, system in MSM_SYSTEMS.items() if SYSTEMS.index(system) in systems
    ]
    messages = []
    for kind, system in kinds:
        cells = signals[systems == SYSTEMS.index(system)]
        cells = cells[np.argsort(satellite_of(cells["key"]), kind="stable")][:64]
        lengths, prns = cells["wavelength_m"], prn_of(satellite_of(cells["key"][::2]))
        ids = [SIGNAL_CODES[system].split().index(code) for code in CODES[system]]
        rough, rates = (
            np.rint(cells["code_m"][::2] / LIGHT_MS_M * 1024),
            -cells["doppler_hz"] * lengths,
        )
        rough_ms, rough_rates = np.repeat(rough / 1024, 2), np.rint(rates[::2])
        phase = np.nan_to_num(
            (cells["phase_cycles"] * lengths / LIGHT_MS_M - rough_ms) * 2**31, nan=-(2**23)
        )
        messages.append(
            frame(
                (12, 10 * kind + 7),
                (12, station),
                (30, (time_ns - BDS_LAG * (system == "C")) % WEEK // MILLISECOND),
                (1, (kind, system) != kinds[-1]),
                (18, 0),
                (1, np.isin(np.arange(1, 65), prns)),
                (1, np.isin(np.arange(32), ids)),
                (1, np.ones(len(cells))),
                (8, rough // 1024),
                (4, 0 * rough),
                (10, rough % 1024),
                (14, rough_rates),
                (20, (cells["code_m"] / LIGHT_MS_M - rough_ms) * 2**29),
                (24, phase),
                (10, np.searchsorted(LONG_LOCK_S[:705], cells["lock_s"], "right") - 1),
                (1, np.zeros(len(cells))),
                (10, cells["cn0_dbhz"] * 16),
                (15, (rates - np.repeat(rough_rates, 2)) * 1e4),
            )
        )
    return messages
