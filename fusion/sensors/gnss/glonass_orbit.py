"""GLONASS's orbit, which is broadcast as a state to integrate (its ICD, appendix J)."""

import math

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import shared

_GM = 3.9860044e14  # m3/s2, of PZ-90
_RADIUS_M = 6_378_136.0  # PZ-90's semi-major axis
_J2 = 1.0826257e-3  # the second zonal harmonic of PZ-90
_RATE_RPS = 7.292115e-5  # the Earth's rate in PZ-90
_STEP_S = 120.0  # the method's own error is then under a centimetre in half an hour

Vector = tuple[float, float, float]


@shared
def _acceleration(place: Vector, velocity: Vector, lunisolar: Array) -> Vector:
    """In ECEF, from the central force, J2, the frame's rotation, and the Sun and the Moon."""
    x, y, z = place
    square = x * x + y * y + z * z
    central = -_GM / (square * math.sqrt(square))
    oblateness = 1.5 * _J2 * central * _RADIUS_M**2 / square
    level = central + oblateness * (1 - 5 * z * z / square)
    return (
        (level + _RATE_RPS**2) * x + 2 * _RATE_RPS * velocity[1] + lunisolar[0],
        (level + _RATE_RPS**2) * y - 2 * _RATE_RPS * velocity[0] + lunisolar[1],
        (level + 2 * oblateness) * z + lunisolar[2],
    )


@shared
def _plus(start: Vector, rate: Vector, seconds: float) -> Vector:
    return start[0] + rate[0] * seconds, start[1] + rate[1] * seconds, start[2] + rate[2] * seconds


@shared
def glonass_position(state: Array, age_s: float) -> Vector:
    """ECEF metres by fourth-order Runge-Kutta. The rows of `state` (3, 3) are position, velocity
    and lunisolar acceleration.
    """
    place = state[0, 0], state[0, 1], state[0, 2]
    speed = state[1, 0], state[1, 1], state[1, 2]
    # Full steps first, so that the path has no jump when their number changes.
    for k in range(int(abs(age_s) / _STEP_S) + 1):
        h = math.copysign(min(_STEP_S, abs(age_s) - k * _STEP_S), age_s)
        first = _acceleration(place, speed, state[2])
        second_speed = _plus(speed, first, h / 2)
        second = _acceleration(_plus(place, speed, h / 2), second_speed, state[2])
        third_speed = _plus(speed, second, h / 2)
        third = _acceleration(_plus(place, second_speed, h / 2), third_speed, state[2])
        last_speed = _plus(speed, third, h)
        last = _acceleration(_plus(place, third_speed, h), last_speed, state[2])
        place = _plus(_plus(place, speed, h / 6), second_speed, h / 3)
        place = _plus(_plus(place, third_speed, h / 3), last_speed, h / 6)
        speed = _plus(
            _plus(_plus(_plus(speed, first, h / 6), second, h / 3), third, h / 3), last, h / 6
        )
    return place
