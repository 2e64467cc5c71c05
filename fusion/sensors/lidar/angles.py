"""Azimuth and elevation of many points. numpy's arctan2 took a quarter of a dense scan's time."""

import math

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import vector_kernel

# atan(t) / t as a polynomial in t² from 0 to 1, highest power first: a Chebyshev fit, good to 1e-8
_ATAN = (
    0.002766283480,
    -0.015731249037,
    0.042137623450,
    -0.074568548142,
    0.106183706313,
    -0.141977977926,
    0.199918720289,
    -0.333330367093,
    0.999999981789,
)


@vector_kernel
def _arctan2(y: Array, x: Array) -> Array:
    out = np.empty(len(x), np.float32)
    for i in range(len(x)):
        across, along = abs(float(y[i])), abs(float(x[i]))
        ratio, series = min(across, along) / max(across, along, 1e-30), 0.0
        for term in _ATAN:
            series = series * (ratio * ratio) + term
        angle = math.pi / 2 - series * ratio if across > along else series * ratio
        out[i] = math.copysign(math.pi - angle if x[i] < 0 else angle, y[i])
    return out


def azimuth_and_elevation_rad(points_lidar: Array) -> tuple[Array, Array]:
    x, y, z = np.ascontiguousarray(points_lidar, np.float32)
    return _arctan2(y, x), _arctan2(z, np.sqrt(x * x + y * y))
