"""What all receivers' headings share, and NMEA's HDT and THS."""

import functools
import math
import operator

from planefix.fusion.measurements import AntennaHeading

_WORST_SIGMA_DEG = 10.0  # a heading with a larger one has no fixed integers
_SENTENCES = b"HDT,", b"THS,"


def heading(
    time_ns: int, azimuth_deg: float, sigma_deg: float, pitch_deg: float, length_m: float
) -> list[AntennaHeading]:
    """Nothing if the azimuth or its sigma is out of range. Any other value that is becomes NaN."""
    if not abs(azimuth_deg) <= 360 or sigma_deg > _WORST_SIGMA_DEG:
        return []
    return [
        AntennaHeading(
            time_ns,
            math.radians(azimuth_deg % 360),
            math.radians(sigma_deg) if sigma_deg > 0 else math.nan,
            math.radians(pitch_deg) if abs(pitch_deg) <= 90 else math.nan,
            length_m if 0 < length_m < math.inf else math.nan,
        )
    ]


def is_heading_sentence(frame: bytes) -> bool:
    return frame.startswith(b"$") and frame.startswith(_SENTENCES, 3)


def sentence_heading(frame: bytes, near_ns: int) -> list[AntennaHeading]:
    """THS counts only in its autonomous mode. Raises ValueError for a wrong checksum or number."""
    body, _, checksum = frame.strip()[1:].partition(b"*")
    if int(checksum, 16) != functools.reduce(operator.xor, body):
        raise ValueError("a sentence fails its checksum")
    _, azimuth, mode, *_ = body.split(b",")
    if not azimuth or mode not in (b"T", b"A") or not abs(azimuth_deg := float(azimuth)) <= 360:
        return []
    return [AntennaHeading(near_ns, math.radians(azimuth_deg % 360), timed=False)]
