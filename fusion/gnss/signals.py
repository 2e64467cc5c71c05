"""Numbering of satellites and signals, and the record that every GNSS decoder fills."""

import numpy as np

from fusion.frames import LIGHT_MPS

SYSTEMS = "GECJ"
GPS, GALILEO, BDS, QZSS = range(4)
BANDS = "12765"  # RINEX digits, in order of preference
BAND_COUNT = len(BANDS)
SATELLITE_COUNT = 64 * len(SYSTEMS)
KEY_COUNT = SATELLITE_COUNT * BAND_COUNT

L1_HZ = 1575.42e6
_CARRIER_HZ = {
    "G": {"1": L1_HZ, "2": 1227.60e6, "5": 1176.45e6},
    "E": {"1": L1_HZ, "7": 1207.14e6, "6": 1278.75e6, "5": 1176.45e6},
    "C": {"1": L1_HZ, "2": 1561.098e6, "7": 1207.14e6, "6": 1268.52e6, "5": 1176.45e6},
    "J": {"1": L1_HZ, "2": 1227.60e6, "5": 1176.45e6},
}

SLIP = 1  # the receiver reports a loss of lock
HALF_CYCLE = 2  # the phase may be half a cycle out
EXACT_LOCK = 4  # lock_s counts seconds, rather than giving a coarse lower bound
HALF_ADDED = 8  # the receiver has added half a cycle; a change is a slip

# Missing values are NaN. `attribute` is the RINEX tracking letter as a byte.
SIGNAL = np.dtype(
    [
        ("key", "i4"),
        ("attribute", "u1"),
        ("flags", "u1"),
        ("code_m", "f8"),
        ("phase_cycles", "f8"),
        ("doppler_hz", "f8"),
        ("cn0_dbhz", "f8"),
        ("lock_s", "f8"),
    ],
    align=True,
)


def satellite_index(system: str, prn: int) -> int | None:
    """None for a satellite that is not used. QZSS counts from 1."""
    if len(system) != 1 or system not in SYSTEMS or not 1 <= prn <= 63:
        return None
    return 64 * SYSTEMS.index(system) + prn


def satellite_name(satellite: int) -> str:
    return f"{SYSTEMS[satellite // 64]}{satellite % 64:02d}"


def band_index(system: str, digit: str) -> int | None:
    return BANDS.index(digit) if digit in _CARRIER_HZ.get(system, {}) else None


def signal_name(key: int) -> str:
    """The system and band of a signal key, such as `G L2`."""
    return f"{SYSTEMS[key // BAND_COUNT // 64]} L{BANDS[key % BAND_COUNT]}"


def is_geostationary(satellite: int) -> bool:
    return satellite // 64 == BDS and not 6 <= satellite % 64 <= 58


# Indexed by key = satellite * BAND_COUNT + band.
WAVELENGTH_M = np.array(
    [
        LIGHT_MPS / _CARRIER_HZ[system].get(band, np.nan)
        for system in SYSTEMS
        for _ in range(64)
        for band in BANDS
    ]
)
L1_WAVELENGTH_M = LIGHT_MPS / L1_HZ
