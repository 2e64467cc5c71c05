"""NMEA 0183 sentences."""

import functools
import math
import operator
from dataclasses import dataclass

from planefix.drivers.outputs.local import LocalPose, usable
from planefix.fusion.common import gpstime
from planefix.fusion.common.gpstime import DAY, LeapSeconds
from planefix.fusion.predictor import Pose
from planefix.fusion.solution import Status

# PX4 publishes at the RMC, so it comes last.
SENTENCES = ("GST", "HDT", "THS", "ZDA", "GGA", "VTG", "RMC")
DEFAULT_SENTENCES = ("GST", "HDT", "GGA", "RMC")
_QUALITY = {Status.FIXED: 4, Status.CONVERGED: 4, Status.FLOAT: 5, Status.SINGLE: 1}
_MODE_LETTER = "NADARFE"
_KNOT_MPS = 1852 / 3600  # a nautical mile an hour


@dataclass(frozen=True, slots=True)
class Context:
    """What the sentences need beyond the pose."""

    leap: LeapSeconds
    undulation_m: float = 0.0
    hdop: float = math.nan
    base_age_s: float = math.nan
    base_identifier: int = 0


@dataclass(frozen=True)
class NmeaOptions:
    sentences: tuple[str, ...] = DEFAULT_SENTENCES
    talker: str = "GP"
    coasting_quality: int = 6
    coasting_limit_m: float = 2.0
    gps_id: int = 0  # MAVLink's
    system_id: int = 1  # likewise
    whole_negative_height: bool = False  # ArduPilot loses the sign of a height between -1 and 0 m


def sentence(body: str) -> bytes:
    data = body.encode()
    return b"$%s*%02X\r\n" % (data, functools.reduce(operator.xor, data))


def _angle(degrees: float, width: int, letters: str, decimals: int = 7) -> str:
    whole, rest = divmod(round(abs(degrees) * 60 * 10**decimals), 60 * 10**decimals)
    minutes, fraction = divmod(rest, 10**decimals)
    return f"{whole:0{width}d}{minutes:02d}.{fraction:0{decimals}d},{letters[degrees < 0]}"


def _bearing(degrees: float) -> str:
    return f"{round(degrees, 2) % 360:.2f}"


@functools.lru_cache(1)
def _dates(day: int) -> tuple[str, str]:
    date = gpstime.to_calendar(day * DAY)
    return f"{date:%d%m%y}", f"{date:%d,%m,%Y}"


def _clock(time_ns: int, leap: LeapSeconds) -> tuple[str, str, str]:
    """Time of day, and the date as RMC and as ZDA write it. Empty while the time is unknown."""
    if time_ns <= 0:
        return "", "", ",,"
    day, of_day_ns = leap.to_utc((time_ns + 5_000_000) // 10_000_000 * 10_000_000)
    hundredths = of_day_ns // 10_000_000
    minutes = min(hundredths // 6000, 1439)
    seconds = (hundredths - 6000 * minutes) / 100
    return f"{minutes // 60:02d}{minutes % 60:02d}{seconds:05.2f}", *_dates(day)


def _error_statistics(local: LocalPose) -> str:
    (east, cross, _), (_, north, _), (_, _, up) = local.covariance_enu.tolist()
    middle, half = (east + north) / 2, math.hypot((north - east) / 2, cross)
    major, minor, *sigmas = (
        f"{math.sqrt(max(v, 0)):.3f}" for v in (middle + half, middle - half, north, east, up)
    )
    bearing = math.degrees(math.atan2(2 * cross, north - east)) / 2 % 180
    return f"{math.sqrt(max(east + north + up, 0)):.3f},{major},{minor},{bearing:.1f},{','.join(sigmas)}"


def encode(pose: Pose, context: Context, options: NmeaOptions) -> bytes:
    """All the sentences of one epoch."""
    time, date, long_date = _clock(pose.time_ns, context.leap)
    quality = _QUALITY.get(pose.status, options.coasting_quality)
    local = usable(pose, options.coasting_limit_m) if quality else None
    bodies = {
        "GST": f"{time},,,,,,,",
        "ZDA": f"{time},{long_date},00,00",
        "GGA": f"{time},,,,,0,00,99.9,,M,,M,,",
        "VTG": "0.00,T,,M,0.000,N,0.000,K,N",
        "RMC": f"{time},V,,,,,0.000,0.00,{date},,,N",
    }
    if local is not None:
        place = f"{_angle(local.latitude_deg, 2, 'NS')},{_angle(local.longitude_deg, 3, 'EW')}"
        east, north, _ = local.velocity_enu
        speed, course = math.hypot(east, north), _bearing(math.degrees(math.atan2(east, north)))
        corrected = quality in (4, 5) and context.base_age_s < 100
        base = f"{context.base_age_s:.1f},{context.base_identifier:04d}" if corrected else ","
        hdop = max(context.hdop, 0.1) if context.hdop < 99.9 else 99.9
        separation = round(context.undulation_m, 3)
        if options.whole_negative_height and -1 < (above_m := local.height_m - separation) < 0:
            separation = local.height_m - round(above_m)
        heights = f"{local.height_m - separation:.3f},M,{separation:.3f},M"
        letter = _MODE_LETTER[quality]
        bodies["GST"] = f"{time},{_error_statistics(local)}"
        bodies["GGA"] = (
            f"{time},{place},{quality},{min(pose.satellites, 99):02d},{hdop:.1f},{heights},{base}"
        )
        bodies["VTG"] = f"{course},T,,M,{speed / _KNOT_MPS:.3f},N,{speed * 3.6:.3f},K,{letter}"
        bodies["RMC"] = f"{time},A,{place},{speed / _KNOT_MPS:.3f},{course},{date},,,{letter}"
        if local.heading_deg is not None:  # autopilots take any heading sentence as valid
            bodies["HDT"], bodies["THS"] = (f"{_bearing(local.heading_deg)},{end}" for end in "TA")
    chosen = [name for name in SENTENCES if name in options.sentences and name in bodies]
    return b"".join(sentence(f"{options.talker}{name},{bodies[name]}") for name in chosen)


def caster_gga(time_ns: int, latitude: float, longitude: float, height_m: float) -> bytes:
    """The plain, short GGA that network casters ask for."""
    time = _clock(time_ns, LeapSeconds.from_table(time_ns))[0]
    place = f"{_angle(math.degrees(latitude), 2, 'NS', 5)},{_angle(math.degrees(longitude), 3, 'EW', 5)}"
    return sentence(f"GPGGA,{time},{place},1,10,1.0,{height_m:.1f},M,0.0,M,,")
