"""WGS-84, local frames and rotations."""

import math

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import kernel

LIGHT_MPS = 299_792_458.0  # exact, by the definition of the metre
EARTH_RATE_RPS = 7.292115e-5  # WGS 84
EQUATOR_M = 6_378_137.0  # WGS 84's semi-major axis
ECCENTRICITY2 = 6.69437999014e-3  # WGS 84's first eccentricity, squared
STANDARD_GRAVITY = 9.80665  # m/s2; the g of data sheets


@kernel
def geodetic(position_ecef: Array) -> tuple[float, float, float]:
    """Latitude and longitude in radians and ellipsoidal height in metres, by fixed-point iteration."""
    x, y, z = position_ecef[0], position_ecef[1], position_ecef[2]
    radial = math.sqrt(x * x + y * y)
    lifted, prime = z, EQUATOR_M
    for _ in range(6):
        sine = lifted / max(math.sqrt(radial * radial + lifted * lifted), 1.0)
        prime = EQUATOR_M / math.sqrt(1 - ECCENTRICITY2 * sine * sine)
        lifted = z + prime * ECCENTRICITY2 * sine
    height = math.sqrt(radial * radial + lifted * lifted) - prime
    return math.atan2(lifted, radial), math.atan2(y, x), height


def ecef(latitude: float, longitude: float, height_m: float) -> Array:
    """The ECEF position in metres of a geodetic latitude, longitude and ellipsoidal height."""
    sine = math.sin(latitude)
    prime = EQUATOR_M / math.sqrt(1 - ECCENTRICITY2 * sine * sine)
    radial = (prime + height_m) * math.cos(latitude)
    z = (prime * (1 - ECCENTRICITY2) + height_m) * sine
    return np.array([radial * math.cos(longitude), radial * math.sin(longitude), z])


@kernel
def ecef_from_enu(position_ecef: Array) -> Array:
    """(3, 3) whose columns are east, north and up at this place."""
    latitude, longitude, _ = geodetic(position_ecef)
    sin_lat, cos_lat = math.sin(latitude), math.cos(latitude)
    sin_lon, cos_lon = math.sin(longitude), math.cos(longitude)
    out = np.empty((3, 3))
    out[0, 0], out[0, 1], out[0, 2] = -sin_lon, -sin_lat * cos_lon, cos_lat * cos_lon
    out[1, 0], out[1, 1], out[1, 2] = cos_lon, -sin_lat * sin_lon, cos_lat * sin_lon
    out[2, 0], out[2, 1], out[2, 2] = 0.0, cos_lat, sin_lat
    return out


@kernel
def gravity_ecef(position_ecef: Array) -> Array:
    """Normal gravity in m/s2 by Somigliana's formula, which includes the centrifugal part."""
    latitude, longitude, height = geodetic(position_ecef)
    sine2 = math.sin(latitude) ** 2
    size = 9.7803253359 * (1 + 1.93185265241e-3 * sine2) / math.sqrt(1 - ECCENTRICITY2 * sine2)
    size -= (3.0877e-6 - 4.4e-9 * sine2) * height
    out = np.empty(3)
    out[0] = -size * math.cos(latitude) * math.cos(longitude)
    out[1] = -size * math.cos(latitude) * math.sin(longitude)
    out[2] = -size * math.sin(latitude)
    return out


@kernel
def skew(vector: Array) -> Array:
    """The matrix that takes b to vector x b."""
    out = np.empty((3, 3))
    out[0, 0], out[0, 1], out[0, 2] = 0.0, -vector[2], vector[1]
    out[1, 0], out[1, 1], out[1, 2] = vector[2], 0.0, -vector[0]
    out[2, 0], out[2, 1], out[2, 2] = -vector[1], vector[0], 0.0
    return out


@kernel
def set_rotation(x: float, y: float, z: float, out: Array) -> None:
    """Write the matrix of the rotation vector (x, y, z) into `out`, by Rodrigues' formula."""
    square = x * x + y * y + z * z
    if square < 1e-6:
        a, b = 1 - square / 6, 0.5 - square / 24
    else:
        angle = math.sqrt(square)
        a, b = math.sin(angle) / angle, (1 - math.cos(angle)) / square
    out[0, 0], out[0, 1], out[0, 2] = 1 - b * (y * y + z * z), b * x * y - a * z, b * x * z + a * y
    out[1, 0], out[1, 1], out[1, 2] = b * x * y + a * z, 1 - b * (x * x + z * z), b * y * z - a * x
    out[2, 0], out[2, 1], out[2, 2] = b * x * z - a * y, b * y * z + a * x, 1 - b * (x * x + y * y)


def rotation(vector: Array) -> Array:
    """The matrix of a rotation vector in radians."""
    out = np.empty((3, 3))
    x, y, z = vector.tolist()
    set_rotation(float(x), float(y), float(z), out)
    return out


def from_rpy(roll: float, pitch: float, yaw: float) -> Array:
    """Rz(yaw) Ry(pitch) Rx(roll)."""
    x, y, z = (rotation(axis) for axis in np.diag(np.array([roll, pitch, yaw], float)))
    return np.asarray(z @ y @ x)


def to_rpy(matrix: Array) -> tuple[float, float, float]:
    """Roll, pitch and yaw in radians: the inverse of `from_rpy`."""
    return (
        math.atan2(matrix[2, 1], matrix[2, 2]),
        math.atan2(-matrix[2, 0], math.hypot(matrix[2, 1], matrix[2, 2])),
        math.atan2(matrix[1, 0], matrix[0, 0]),
    )


def to_quaternion(matrix: Array) -> tuple[float, float, float, float]:
    """Unit quaternion (w, x, y, z) with w >= 0."""
    (a, b, c), (d, e, f), (g, h, i) = matrix.tolist()
    forms = [
        (1 + a + e + i, h - f, c - g, d - b),
        (h - f, 1 + a - e - i, b + d, c + g),
        (c - g, b + d, 1 - a + e - i, f + h),
        (d - b, c + g, f + h, 1 - a - e + i),
    ]
    w, x, y, z = forms[max(range(4), key=lambda k: forms[k][k])]
    size = math.copysign(math.hypot(w, x, y, z), w)
    return w / size, x / size, y / size, z / size
