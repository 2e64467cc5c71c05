"""What a filter keeps of each signal, and where each satellite's states are."""

from typing import NamedTuple

import numpy as np

from planefix.fusion.common.arrays import Array

# Slot 0 is a core state, so it stands for "none".
SIGNAL_STATE = np.dtype(
    [
        ("ambiguity", "i8"),
        ("multipath", "i8"),
        ("seen_ns", "i8"),
        ("arc", "i8"),
        ("group", "i8"),
        ("age", "i8"),  # epochs that the ambiguity has been measured; 0 when there is none
        ("partner", "i8"),  # the other key of `geometry_free_m`
        ("reference", "i8"),  # the key against which `integer` was found
        ("first_seen_ns", "i8"),
        ("integer", "f8"),
        ("geometry_free_m", "f8"),
        ("sight_ecef", "f8", 3),  # when it was last seen
        ("repeating", "?"),  # the newest search gave `integer`
        ("held", "?"),
        ("barred", "?"),  # as a reference, since it was itself the outlier
    ],
    align=True,
)


class Slots(NamedTuple):
    table: Array  # dtype SIGNAL_STATE, by key
    satellites: Array  # the slot of each satellite's ionosphere or, with no base, its range error
    slants: Array  # and of its slant delay and phase multipath
