"""What a filter keeps of each signal and satellite, and how their states enter a range."""

import math
from typing import NamedTuple

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import shared
from planefix.fusion.common.signals import L1_WAVELENGTH_M, satellite_of
from planefix.fusion.sensors.gnss.atmosphere import troposphere_mapping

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
SATELLITE_STATE = np.dtype(
    [
        ("error", "i8"),  # the slot of its ionosphere or, with no base, of its range error
        ("slant", "i8"),  # and of its slant delay and phase multipath
        ("aged", "i8", 2),  # and of the two changes since the last epoch of a lost base
        ("base_ns", "i8"),  # the time of that epoch
        ("age_s", "f8"),  # its age when those two were last updated
    ]
)
TERMS = 6  # states outside the core that one range depends on


class Slots(NamedTuple):
    """Where one filter's states of signals and satellites are."""

    signals: Array  # SIGNAL_STATE rows by key
    satellites: Array  # SATELLITE_STATE rows by satellite
    live: Array  # the keys that have states, in order
    troposphere: int
    differential: bool  # a base is in use
    bridging: bool  # it has been lost, and its last epoch serves


@shared
def fill_terms(rows: Array, own: Slots, carrier: bool, slots: Array, weights: Array) -> None:
    """Write the `slots` and `weights` (m, TERMS) of the states in these phases or pseudoranges.

    The first is the signal's own state. The ionosphere delays a pseudorange and advances a phase.
    """
    signals, satellites, troposphere = own.signals, own.satellites, own.troposphere
    for i in range(len(rows)):
        row = rows[i]
        signal, satellite = signals[row["key"]], satellites[satellite_of(row["key"])]
        dispersion = (row["wavelength_m"] / L1_WAVELENGTH_M) ** 2 * (-1.0 if carrier else 1.0)
        terms = (
            (signal["ambiguity"] if carrier else signal["multipath"], 1.0),
            (satellite["error"], dispersion if own.differential else 1.0 - carrier),
            (satellite["slant"], 1.0),
            (troposphere, troposphere_mapping(math.sin(row["elevation"])) if troposphere else 0.0),
            (satellite["aged"][0], dispersion),
            (satellite["aged"][1], 1.0),
        )
        for k in range(TERMS):
            slot, weight = terms[k]
            slots[i, k], weights[i, k] = slot, weight if slot else 0.0
