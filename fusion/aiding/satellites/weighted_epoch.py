"""One epoch's weighted residuals, and the models that its Dopplers, pseudoranges and phases share."""

from typing import NamedTuple

import numpy as np

from planefix.fusion.aiding.satellites.errors.signal_table import TERMS, Slots, fill_terms
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import shared
from planefix.fusion.filter.antenna import Antenna
from planefix.fusion.filter.innovations import MeasurementModel, empty_model
from planefix.fusion.filter.navigation_state import NavigationState, antenna_at
from planefix.fusion.filter.states import CORE


class WeightedEpoch(NamedTuple):
    time_ns: int  # the time tag less the receiver's clock error
    step_s: float  # since the previous epoch
    origin_ecef: Array  # where the rows were computed
    rows: Array  # dtype RESIDUAL, with their WEIGHTS
    satellites: int  # in those rows
    overhead: int  # satellites that an open sky would give


@shared
def project_on_sights(
    rows: Array, vector_ecef: Array, jacobian: Array, innovation: Array, core: Array
) -> None:
    """For z = -e . `vector_ecef`, with each row's line of sight e: takes that from `innovation`, and
    adds H (m, CORE) to `core`, from the vector's `jacobian` (3, CORE).
    """
    for i in range(len(rows)):
        for axis in range(3):
            sight = rows[i]["sight_ecef"][axis]
            innovation[i] += sight * vector_ecef[axis]
            for k in range(CORE):
                core[i, k] -= sight * jacobian[axis, k]


@shared
def antenna_offset_ecef(antenna: Antenna, epoch: WeightedEpoch) -> Array:
    """From where the rows were computed."""
    offset_ecef = np.zeros(3)
    for axis in range(3):
        offset_ecef[axis] = antenna.position_ecef[axis] - epoch.origin_ecef[axis]
    return offset_ecef


@shared
def range_model(
    nav: NavigationState, own: Slots, epoch: WeightedEpoch, rows: Array, carrier: bool
) -> MeasurementModel:
    """The pseudoranges or phases of these rows of the epoch. The caller sets the variances.

    z = -e . (antenna - origin) + the signal's states + clock
    """
    antenna, model = antenna_at(nav, epoch.time_ns), empty_model(len(rows), TERMS)
    innovation, _, core, slots, weights, clocks = model
    fill_terms(rows, own, carrier, slots, weights)
    for i in range(len(rows)):
        row = rows[i]
        innovation[i] = row["phase_m"] if carrier else row["code_m"]
        clocks[i] = row["time_ns"] if carrier else row["code_group"]
        for k in range(TERMS):
            innovation[i] -= weights[i, k] * nav.state[slots[i, k]]
    offset_ecef = antenna_offset_ecef(antenna, epoch)
    project_on_sights(rows, offset_ecef, antenna.position_jacobian, innovation, core)
    return model
