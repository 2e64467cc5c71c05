"""The array type that every module shares; docstrings give shapes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def joined(one: Array, other: Array) -> Array:
    """As `np.concatenate`, which is slow for records."""
    return np.frombuffer(bytearray(one.tobytes() + other.tobytes()), one.dtype)
