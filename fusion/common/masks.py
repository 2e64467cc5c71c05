"""Selection by a mask inside a kernel."""

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import shared


@shared
def rows_where(rows: Array, mask: Array) -> Array:
    """As `rows[mask]`, which is slow to compile."""
    chosen, count = np.empty(len(rows), rows.dtype), 0
    for i in range(len(rows)):
        chosen[count] = rows[i]
        count += mask[i]
    return chosen[:count]
