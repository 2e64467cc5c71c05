"""The array type that every module shares; docstrings give shapes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def selected(rows: Array, mask: Array) -> Array:
    """As `rows[mask]`, which is slow for records. It is `rows` itself if the mask leaves none out."""
    return rows if np.count_nonzero(mask) == len(rows) else rows.compress(mask)


def joined(one: Array, other: Array) -> Array:
    """As `np.concatenate`, which is slow for records."""
    return np.frombuffer(bytearray(one.tobytes() + other.tobytes()), one.dtype)
