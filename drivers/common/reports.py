"""What a receiver says about itself. The estimator uses none of it."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class ReceiverPosition:
    """Angles in radians; the height is ellipsoidal."""

    time_ns: int
    latitude: float
    longitude: float
    height_m: float
    undulation_m: float
    position_type: int  # in the maker's numbering


@dataclass(frozen=True, slots=True)
class ReceiverAttitude:
    """From INSPVA. Azimuth runs clockwise from north."""

    time_ns: int
    latitude: float
    longitude: float
    height_m: float
    velocity_enu: tuple[float, float, float]
    roll: float
    pitch: float
    azimuth: float
    status: int
