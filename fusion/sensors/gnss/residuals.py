"""Observed minus computed (O-C), for one receiver and as single differences between rover and base."""

import math
from typing import NamedTuple

import numpy as np

from planefix.fusion.common.antennas import NO_MODEL, added_range_m
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import EARTH_RATE_RPS, LIGHT_MPS, ecef_from_enu, geodetic
from planefix.fusion.common.gpstime import DAY
from planefix.fusion.common.jit import kernel
from planefix.fusion.common.signals import (
    BDS,
    GLONASS,
    GPS,
    L1_WAVELENGTH_M,
    QZSS,
    SYSTEMS,
    band_of,
    satellite_of,
    system_of,
)
from planefix.fusion.sensors.gnss.atmosphere import (
    klobuchar_m,
    troposphere_mapping,
    zenith_troposphere_m,
)
from planefix.fusion.sensors.gnss.orbits import satellite_state

RESIDUAL = np.dtype(
    [
        ("key", "i8"),
        ("attribute", "i8"),
        ("arc", "i8"),
        ("time_ns", "i8"),  # of the base's epoch, once differenced
        ("group", "i8"),  # signals whose ambiguities differ by integers
        ("code_group", "i8"),  # signals whose pseudoranges share a receiver delay
        ("channel", "i8"),  # GLONASS's, and else 0
        ("sight_ecef", "f8", 3),
        ("elevation", "f8"),
        ("azimuth", "f8"),
        ("wavelength_m", "f8"),
        ("code_m", "f8"),
        ("phase_m", "f8"),
        ("rate_mps", "f8"),  # for an antenna at rest; never differenced
        ("delay_m", "f8"),  # modelled ionosphere and group delay, taken off when there is no base
        ("ionosphere_m", "f8"),
        ("bias_m2", "f8"),  # of a steady error that only some pseudoranges have
        ("cn0_dbhz", "f8"),
        ("age_s", "f8"),
        # A filter fills in the next five when it weighs the rows.
        ("elevation_cofactor", "f8"),  # variance at unit noise level, by elevation alone
        ("cofactor", "f8"),  # the same with the C/N0 deficit
        ("code_scale", "f8"),  # the factor on the pseudorange's, for its chip length
        ("cn0_deficit_db", "f8"),
        ("nlos_log_odds", "f8"),
        ("half_cycle", "?"),
    ],
    align=True,
)
WEIGHTS = ["elevation_cofactor", "cofactor", "code_scale", "cn0_deficit_db", "nlos_log_odds"]
MAX_BANDS = 3  # of one satellite; a fourth adds states and little information
SURFACE_M = 6e6  # nearer the Earth's centre, a trial position has no horizon
_VELOCITY_STEP_S = 0.01  # of the difference that gives a satellite's velocity
_GEOSTATIONARY = len(SYSTEMS)  # grouped as a system of their own
_USUAL_ACCURACY_M = 4.0  # a broadcast accuracy up to this is in every satellite's range error
_CHANNEL_BIAS_M = 1.2  # sigma of GLONASS's inter-channel pseudorange bias between two receivers
_GLONASS_ORBIT_M = 2.5  # sigma of GLONASS's extra range error with no base
_NO_IONOSPHERE = np.zeros(8)


class Model(NamedTuple):
    """What a range is computed from, besides the antenna's position."""

    orbits: Array
    klobuchar: Array = _NO_IONOSPHERE
    mask_rad: float = 0.0
    with_rates: bool = False
    antenna: Array = NO_MODEL
    reversal_ns: int = 0  # as in the settings


@kernel
def residuals(tracked: Array, time_ns: int, model: Model, position_ecef: Array) -> Array:
    """RESIDUAL rows for the signals that have an orbit and stand above the mask.

        computed = distance + Sagnac - c dt_satellite + troposphere + antenna

    The ionosphere and the group delay go in `delay_m`, since they cancel against a base.
    """
    orbits, klobuchar, mask_rad, with_rates, antenna, reversal_ns = model
    given_ns, time_ns = time_ns, reversal_ns - time_ns if reversal_ns else time_ns
    latitude, longitude, height = geodetic(position_ecef)
    axes = ecef_from_enu(position_ecef)
    zenith = zenith_troposphere_m(latitude, height)
    out, count, previous = np.empty(len(tracked), RESIDUAL), 0, -1
    x = y = z = computed = rate = elevation = azimuth = ionosphere = 0.0
    for i in range(len(tracked)):
        signal = tracked[i]
        key = signal["key"]
        satellite = satellite_of(key)
        orbit = orbits[satellite]
        if not orbit["valid"]:
            continue
        if satellite != previous:
            previous = satellite
            sent_s = -signal["code_m"] / LIGHT_MPS - orbit["af0"]
            sent_s -= orbit["af1"] * (time_ns - orbit["toc_ns"]) * 1e-9
            ahead = 0.0
            for step in range(1 if with_rates else 0, -1, -1):
                x, y, z, clock = satellite_state(
                    orbits, satellite, time_ns, sent_s + step * _VELOCITY_STEP_S
                )
                sagnac = EARTH_RATE_RPS * (x * position_ecef[1] - y * position_ecef[0]) / LIGHT_MPS
                x, y, z = x - position_ecef[0], y - position_ecef[1], z - position_ecef[2]
                distance = math.sqrt(x * x + y * y + z * z)
                ahead, computed = computed, distance + sagnac - LIGHT_MPS * clock
                x, y, z = x / distance, y / distance, z / distance
            rate = (ahead - computed) / _VELOCITY_STEP_S if with_rates else np.nan
            rate -= rate * rate / LIGHT_MPS  # the time of sending runs slow as the range grows
            up = x * axes[0, 2] + y * axes[1, 2] + z * axes[2, 2]
            elevation = math.asin(min(max(up, -1.0), 1.0))
            azimuth = math.atan2(
                x * axes[0, 0] + y * axes[1, 0], x * axes[0, 1] + y * axes[1, 1] + z * axes[2, 1]
            )
            computed += zenith * troposphere_mapping(up)
            ionosphere = klobuchar_m(
                klobuchar, (latitude, longitude), azimuth, elevation, time_ns % DAY * 1e-9
            )
        if not elevation >= mask_rad:
            continue
        row = out[count]
        system, band = system_of(satellite), band_of(key)
        dispersion = (signal["wavelength_m"] / L1_WAVELENGTH_M) ** 2
        group_delay_s = orbit["group_delay_s"] * dispersion
        if system == BDS:  # its clock refers to B3I
            group_delay_s = orbit["group_delay_s"] if band != 3 else 0.0
            group_delay_s = orbit["second_group_delay_s"] if band == 2 else group_delay_s
        row["key"], row["attribute"], row["arc"] = key, signal["attribute"], signal["arc"]
        # Receivers of different makes disagree by half a cycle on geostationary BDS.
        kind = band * 128 + signal["attribute"]
        row["group"] = (_GEOSTATIONARY if orbit["geostationary"] else system) * 1024 + kind
        row["code_group"] = (GPS if system == QZSS else system) * 1024 + kind
        row["sight_ecef"][0], row["sight_ecef"][1], row["sight_ecef"][2] = x, y, z
        row["elevation"], row["azimuth"] = elevation, azimuth
        row["wavelength_m"] = signal["wavelength_m"]
        range_m = computed
        if len(antenna):
            range_m += added_range_m(antenna[system, band], azimuth, elevation)
        row["code_m"], row["phase_m"] = signal["code_m"] - range_m, signal["phase_m"] - range_m
        row["channel"] = orbit["channel"]
        row["bias_m2"] = max(orbit["accuracy_m"] ** 2 - _USUAL_ACCURACY_M**2, 0.0)
        row["bias_m2"] += _GLONASS_ORBIT_M**2 if system == GLONASS else 0.0
        row["rate_mps"] = (signal["rate_mps"] - rate) * (-1 if reversal_ns else 1)
        row["ionosphere_m"] = ionosphere * dispersion
        row["delay_m"] = row["ionosphere_m"] + LIGHT_MPS * group_delay_s
        row["cn0_dbhz"], row["half_cycle"] = signal["cn0_dbhz"], signal["half_cycle"]
        row["time_ns"], row["age_s"] = given_ns, 0.0
        count += 1
    return out[:count]


@kernel
def corrected(rover: Array, base: Array, max_age_s: float) -> tuple[Array, int]:
    """Single differences against `base` (indexed by key), or model corrections if it is empty.

    Also gives the number of satellites.
    """
    out, previous = np.empty(len(rover), RESIDUAL), -1
    count = bands = satellites = 0
    for i in range(len(rover)):
        out[count] = rover[i]
        row = out[count]
        if len(base):
            other = base[row["key"]]
            row["age_s"] = abs(row["time_ns"] - other["time_ns"]) * 1e-9
            if row["age_s"] > max_age_s:
                continue
            row["time_ns"] = other["time_ns"]
            row["code_m"] -= other["code_m"]
            row["phase_m"] -= other["phase_m"]
            row["bias_m2"] = _CHANNEL_BIAS_M**2 * (system_of(satellite_of(row["key"])) == GLONASS)
            row["arc"] += other["arc"] << 32
            row["group"] += other["attribute"] << 16
            row["code_group"] += other["attribute"] << 16
            row["half_cycle"] = row["half_cycle"] or other["half_cycle"]
        else:
            row["code_m"] -= row["delay_m"]
            row["phase_m"] += row["ionosphere_m"]
        if satellite_of(row["key"]) != previous:
            previous, bands = satellite_of(row["key"]), 0
            satellites += 1
        bands += 1
        count += bands <= MAX_BANDS
    return out[:count], satellites


NO_ROWS = np.empty(0, RESIDUAL)


def without_base(rover: Array) -> tuple[Array, int]:
    """`corrected` with no base."""
    return corrected(rover, NO_ROWS, 0.0)
