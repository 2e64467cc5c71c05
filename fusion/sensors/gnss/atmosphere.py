"""Delays in the troposphere and the ionosphere."""

import math

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import LIGHT_MPS
from planefix.fusion.common.jit import shared


@shared
def zenith_troposphere_m(latitude: float, height_m: float) -> float:
    """Saastamoinen's model in a standard atmosphere at 50 % humidity."""
    height_m = min(max(height_m, -500.0), 10_000.0)
    pressure = 1013.25 * (1 - 2.2557e-5 * height_m) ** 5.2568
    kelvin = 288.15 - 6.5e-3 * height_m
    vapour = 0.5 * 6.108 * math.exp((17.15 * kelvin - 4684) / (kelvin - 38.45))
    dry = 0.0022768 * pressure / (1 - 0.00266 * math.cos(2 * latitude) - 2.8e-7 * height_m)
    return float(dry + 0.002277 * (1255 / kelvin + 0.05) * vapour)


@shared
def troposphere_mapping(sine: float) -> float:
    """The slant delay over the zenith one, from the sine of the elevation (Black and Eisner 1984)."""
    return 1.001 / math.sqrt(0.002001 + sine * sine)


@shared
def klobuchar_m(
    coefficients: Array,
    place: tuple[float, float],
    azimuth: float,
    elevation: float,
    time_of_day_s: float,
) -> float:
    """Delay on L1 by the broadcast model of IS-GPS-200, which works in semicircles."""
    latitude, longitude = place
    elevation = max(elevation, 0.0) / math.pi
    arc = 0.0137 / (elevation + 0.11) - 0.022
    north = min(max(latitude / math.pi + arc * math.cos(azimuth), -0.416), 0.416)
    east = longitude / math.pi + arc * math.sin(azimuth) / math.cos(north * math.pi)
    magnetic = north + 0.064 * math.cos((east - 1.617) * math.pi)
    amplitude = period = 0.0
    for k in range(3, -1, -1):
        amplitude = amplitude * magnetic + coefficients[k]
        period = period * magnetic + coefficients[4 + k]
    local_s = (43_200 * east + time_of_day_s) % 86_400
    x = 2 * math.pi * (local_s - 50_400) / max(period, 72_000.0)
    day = max(amplitude, 0.0) * (1 - x * x / 2 + x**4 / 24) if abs(x) < 1.57 else 0.0
    return LIGHT_MPS * (1 + 16 * (0.53 - elevation) ** 3) * (5e-9 + day)
