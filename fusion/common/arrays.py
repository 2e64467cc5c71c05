"""The array and record types that every module shares; docstrings give shapes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Record = Any  # one element of a structured array: named fields that a kernel can change in place


def new_record(fields: np.dtype[Any]) -> Record:
    """All zeros."""
    return np.zeros(1, fields)[0]


def joined(one: Array, other: Array) -> Array:
    """As `np.concatenate`, which is slow for records."""
    return np.frombuffer(bytearray(one.tobytes() + other.tobytes()), one.dtype)
