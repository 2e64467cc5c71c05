"""The kernel of one epoch's float solution: the time update, then Dopplers, pseudoranges and phases."""

import math
from typing import NamedTuple

from planefix.fusion.aiding.satellites.carrier_phase import CarrierPhases, fuse_phases
from planefix.fusion.aiding.satellites.doppler import fuse_dopplers
from planefix.fusion.aiding.satellites.errors.multipath import in_street, predict_multipath
from planefix.fusion.aiding.satellites.errors.nlos import classify_nlos
from planefix.fusion.aiding.satellites.errors.signal_processes import (
    ErrorProcesses,
    add_ambiguity_drift,
    predict_signals,
)
from planefix.fusion.aiding.satellites.errors.signal_table import Slots
from planefix.fusion.aiding.satellites.pseudorange import direct_model, fuse_pseudoranges
from planefix.fusion.aiding.satellites.weighted_epoch import WeightedEpoch, antenna_offset_ecef
from planefix.fusion.aiding.source import Innovations
from planefix.fusion.common.arrays import Array, Record
from planefix.fusion.common.jit import kernel, shared
from planefix.fusion.filter.navigation_state import (
    NavigationState,
    antenna_at,
    position_variance_m2,
    speed_mps,
)

_NLOS_DRIFT_SHARE = 0.25  # of the speed: the rate at which a reflection's excess path changes
_MOST_NLOS_DRIFT_MPS = 0.12  # a phase that drifts faster fails its gate
# From a poorer position, the odds of NLOS are too uncertain to end a phase's arc.
_CLASSIFYING_M = 2.0
_RELINEARISE_M = 3.0  # after a larger correction, since the troposphere changes with height


class ErrorModels(NamedTuple):
    """What one filter has learnt of the errors. The first three are NOISE_LEVEL records."""

    doppler: Record
    code: Record
    phase: Record
    multipath: Record  # see CommonMultipath


class FloatUpdate(NamedTuple):
    satellite_excess: float  # the mean square of the satellites' states over that expected
    predicted_m2: float  # the position's variance before the rows
    dopplers: Innovations
    pseudoranges: Innovations
    code_accepted: Array  # a mask of the pseudoranges that passed the gate
    # None if the position has moved too far for these rows. `fuse_phases` must then follow.
    phases: tuple[Innovations, CarrierPhases] | None


@kernel
def update_float(
    nav: NavigationState,
    own: Slots,
    epoch: WeightedEpoch,
    models: ErrorModels,
    processes: ErrorProcesses,
) -> FloatUpdate:
    """`nav` has been advanced to the epoch, and `own` has states for all its rows."""
    excess = predict_signals(nav.state, nav.covariance, epoch.rows, own, processes)
    predict_multipath(nav, models.multipath, epoch, models.code)
    predicted_m2 = position_variance_m2(nav)
    likely_direct = _classify(nav, own, epoch, models, predicted_m2)
    dopplers = fuse_dopplers(nav, epoch, models.doppler)
    pseudoranges, accepted = fuse_pseudoranges(
        nav, own, epoch, models.code, likely_direct, in_street(models.multipath)
    )
    x, y, z = antenna_offset_ecef(antenna_at(nav, epoch.time_ns), epoch)
    is_near = math.sqrt(x * x + y * y + z * z) <= _RELINEARISE_M
    phases = fuse_phases(nav, own, epoch, models.phase, accepted) if is_near else None
    return FloatUpdate(excess, predicted_m2, dopplers, pseudoranges, accepted, phases)


@shared
def _classify(
    nav: NavigationState, own: Slots, epoch: WeightedEpoch, models: ErrorModels, predicted_m2: float
) -> Array:
    """Give the rows their odds of NLOS, from the predicted position, and let the float ambiguities
    drift by those. Gives a mask of the pseudoranges that are likelier direct.
    """
    rows, step_s = epoch.rows, epoch.step_s
    likely_direct = classify_nlos(nav.covariance, direct_model(nav, own, epoch, models.code), rows)
    if not own.differential or predicted_m2 > _CLASSIFYING_M**2:
        for row in rows:
            row["nlos_log_odds"] = -math.inf
    drift_m2 = min(_NLOS_DRIFT_SHARE * speed_mps(nav.state), _MOST_NLOS_DRIFT_MPS) ** 2 * step_s
    add_ambiguity_drift(
        nav.covariance, rows, own, step_s, models.multipath["obstruction"] * drift_m2
    )
    return likely_direct
