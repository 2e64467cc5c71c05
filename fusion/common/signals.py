"""Numbering of satellites and signals, and the record that every GNSS decoder fills."""

from typing import TypeVar

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import LIGHT_MPS
from planefix.fusion.common.jit import shared

N = TypeVar("N", int, Array)

SYSTEMS = "GECJR"
GPS, GALILEO, BDS, QZSS, GLONASS = range(5)
BANDS = "12765"  # RINEX digits, in order of preference
BAND_COUNT = len(BANDS)
PRN_LIMIT = 64  # numbers run from 1 to below this
SATELLITE_COUNT = PRN_LIMIT * len(SYSTEMS)
KEY_COUNT = SATELLITE_COUNT * BAND_COUNT
GLONASS_KEYS = slice(GLONASS * PRN_LIMIT * BAND_COUNT, KEY_COUNT)
POSITION_UNKNOWNS = 4  # with the receiver's clock
POSITION_SATELLITES = POSITION_UNKNOWNS + 1  # fewer give no redundant position

L1_HZ = 1575.42e6  # shared by GPS, Galileo, BDS B1C and QZSS
_CARRIER_HZ = {
    "G": {"1": L1_HZ, "2": 1227.60e6, "5": 1176.45e6},
    "E": {"1": L1_HZ, "7": 1207.14e6, "6": 1278.75e6, "5": 1176.45e6},
    "C": {"1": L1_HZ, "2": 1561.098e6, "7": 1207.14e6, "6": 1268.52e6, "5": 1176.45e6},
    "J": {"1": L1_HZ, "2": 1227.60e6, "5": 1176.45e6},
    "R": {"1": 1602.0e6, "2": 1246.0e6},  # of channel 0
}
CHANNEL_STEP = 1 / 2848  # from one GLONASS channel to the next, as a share of either carrier
CHANNELS = range(-7, 7)
_LOWEST_CHANNEL, _HIGHEST_CHANNEL = CHANNELS[0], CHANNELS[-1]

SLIP = 1  # the receiver reports a loss of lock
HALF_CYCLE = 2  # the phase may be half a cycle out
EXACT_LOCK = 4  # lock_s counts seconds, rather than giving a coarse lower bound
HALF_ADDED = 8  # the receiver has added half a cycle; a change is a slip
NO_CHANNEL = 16  # the format does not give GLONASS's channel, so the wavelength is channel 0's
FROM_METRES = 32  # and the cycles were made from metres with that wavelength
LOCK_CEILING_S = 500.0  # an exact lock time may stick at this, or above

# Missing values are NaN. `attribute` is the RINEX tracking letter as a byte.
SIGNAL = np.dtype(
    [
        ("key", "i4"),
        ("attribute", "u1"),
        ("flags", "u1"),
        ("wavelength_m", "f8"),
        ("code_m", "f8"),
        ("phase_cycles", "f8"),
        ("doppler_hz", "f8"),
        ("cn0_dbhz", "f8"),
        ("lock_s", "f8"),
    ],
    align=True,
)


@shared
def satellite_number(system: int, prn: N) -> N:
    """The index of a satellite among all systems, below SATELLITE_COUNT."""
    return PRN_LIMIT * system + prn


@shared
def signal_key(satellite: N, band: N | int) -> N:
    """Keys sort by system, then satellite, then band."""
    key: N = satellite * BAND_COUNT + band
    return key


@shared
def satellite_of(key: N) -> N:
    return key // BAND_COUNT


@shared
def band_of(key: N) -> N:
    return key % BAND_COUNT


@shared
def system_of(satellite: N) -> N:
    return satellite // PRN_LIMIT


@shared
def prn_of(satellite: N) -> N:
    return satellite % PRN_LIMIT


def satellite_index(system: str, prn: int) -> int | None:
    """None for a satellite that is not used. QZSS counts from 1."""
    if len(system) != 1 or system not in SYSTEMS or not 1 <= prn < PRN_LIMIT:
        return None
    return satellite_number(SYSTEMS.index(system), prn)


def satellite_name(satellite: int) -> str:
    return f"{SYSTEMS[system_of(satellite)]}{prn_of(satellite):02d}"


def band_index(system: str, digit: str) -> int | None:
    return BANDS.index(digit) if digit in _CARRIER_HZ.get(system, {}) else None


def carrier_hz(system: str, digit: str) -> float:
    """0 for a band that is not used."""
    return _CARRIER_HZ.get(system, {}).get(digit, 0.0)


def signal_name(key: int) -> str:
    """The system and band of a signal key, such as `G L2`."""
    return f"{SYSTEMS[system_of(satellite_of(key))]} L{BANDS[band_of(key)]}"


def tune(signals: Array, channels: Array) -> None:
    """Give GLONASS signals their own wavelengths, where these channels are possible ones."""
    own = system_of(satellite_of(signals["key"])) == GLONASS
    known = own & (channels >= CHANNELS.start) & (channels < CHANNELS.stop)
    signals["wavelength_m"] /= 1 + CHANNEL_STEP * channels * known
    signals["flags"][own & ~known] |= NO_CHANNEL


@shared
def name_signal(row: Array, key: int, letter: int, channel: int) -> None:
    """Set one SIGNAL row's key, attribute and wavelength. `channel` is used as in `tune`."""
    row["key"], row["attribute"], row["wavelength_m"] = key, letter, NOMINAL_WAVELENGTH_M[key]
    if system_of(satellite_of(key)) == GLONASS:
        if _LOWEST_CHANNEL <= channel <= _HIGHEST_CHANNEL:
            row["wavelength_m"] /= 1 + CHANNEL_STEP * channel
        else:
            row["flags"] |= NO_CHANNEL


def signal_table(types: dict[int, tuple[str, dict[int, str]]], shape: tuple[int, int]) -> Array:
    """By a maker's numbers for system and signal: our system (or -1), the band, and the letter."""
    table = np.full((*shape, 3), -1, np.int16)
    for number, (system, kinds) in types.items():
        for kind, code in kinds.items():
            table[number, kind] = SYSTEMS.index(system), BANDS.index(code[0]), ord(code[1])
    return table


def blank_signals(system: Array, prn: Array, band: Array, letter: Array) -> tuple[Array, Array]:
    """Records for these rows of a `signal_table`, and which of them are of signals that are used."""
    keep = (system >= 0) & (prn >= 1) & (prn < PRN_LIMIT)
    out, key = np.zeros(len(prn), SIGNAL), signal_key(PRN_LIMIT * system + prn, band) * keep
    out["key"], out["attribute"], out["wavelength_m"] = key, letter, NOMINAL_WAVELENGTH_M[key]
    return out, keep


def is_geostationary(satellite: int) -> bool:
    """BDS numbers 1 to 5 and from 59 up are geostationary."""
    return system_of(satellite) == BDS and not 6 <= prn_of(satellite) <= 58


# By key, for decoders whose format leaves the carrier implied. The estimator reads the signal's own.
NOMINAL_WAVELENGTH_M = np.array(
    [
        LIGHT_MPS / _CARRIER_HZ[system].get(band, np.nan)
        for system in SYSTEMS
        for _ in range(PRN_LIMIT)
        for band in BANDS
    ]
)
L1_WAVELENGTH_M = LIGHT_MPS / L1_HZ
