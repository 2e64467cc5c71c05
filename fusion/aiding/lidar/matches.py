"""The kernels that associate a scan's features with the landmarks, and fuse the matches."""

import math
from typing import NamedTuple

import numpy as np

from planefix.fusion.aiding.source import Innovations
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gates import PRECISE_RANGE_GATE
from planefix.fusion.common.jit import kernel
from planefix.fusion.common.masks import rows_where
from planefix.fusion.filter.innovations import MeasurementModel, gate_all, gate_innovations
from planefix.fusion.filter.navigation_state import NavigationState, apply_update
from planefix.fusion.sensors.lidar.landmarks import (
    Viewpoint,
    associate,
    landmark_model,
    note_observations,
)
from planefix.fusion.sensors.lidar.planes import is_plane, is_structure

_LEAST_PLANES = 4  # the least denominator of the failed share, so that one failure is not most

Lasers = tuple[Array, Array]  # the slots of the lasers' errors, and the filter's state


class Matches(NamedTuple):
    known: Array  # a mask of the features that have a landmark
    planes: Array  # those features
    landmarks: Array  # the index of each one's landmark
    model: MeasurementModel
    far_off: int  # those of them that would fail the gate, were the state exact


class Fused(NamedTuple):
    innovations: Innovations
    features: int  # that were used
    structures: int  # among them
    failed_share: float  # of the matched planes


@kernel
def model_with_lasers(
    planes: Array, match: Array, landmarks: Array, viewpoint: Viewpoint, lasers: Lasers
) -> MeasurementModel:
    """`landmark_model`, with the lasers' errors of range, elevation and azimuth."""
    slots, state = lasers
    model = landmark_model(planes, match, landmarks, viewpoint, len(slots))
    for row in range(len(model.variance)):
        by_laser = planes[row // 3]["lasers"][row % 3]
        for k in range(len(slots)):
            model.slots[row, 3 + k], model.weights[row, 3 + k] = slots[k], -by_laser[k]
            model.innovation[row] += by_laser[k] * state[slots[k]]
    return model


@kernel
def match_features(
    planes: Array, landmarks: Array, viewpoint: Viewpoint, lasers: Lasers, reach_m: float
) -> Matches:
    """Associate the features with the landmarks within `reach_m`, and form their rows."""
    match = associate(planes, landmarks, reach_m)
    known, far_off = np.zeros(len(planes), np.bool_), 0
    for k in range(len(planes)):
        known[k] = match[k] >= 0
    seen, match = rows_where(planes, known), rows_where(match, known)
    model = model_with_lasers(seen, match, landmarks, viewpoint, lasers)
    for row in range(0, len(model.variance), 3):
        far_off += model.innovation[row] ** 2 > PRECISE_RANGE_GATE**2 * model.variance[row]
    return Matches(known, seen, match, model, far_off)


@kernel
def fuse_matches(
    nav: NavigationState, matches: Matches, landmarks: Array, at: tuple[int, Array]
) -> Fused:
    """Fuse the features whose three rows all pass the gate, and update their landmarks' statistics.
    `at` is the scan's time and the sensor's position.
    """
    planes, model = matches.planes, matches.model
    gated = fused = gate_all(nav.covariance, model, PRECISE_RANGE_GATE)
    chosen, sigmas = np.zeros(3 * len(planes), np.bool_), np.zeros(len(planes))
    used = structures = flat = failed = 0
    for k in range(len(planes)):
        row = 3 * k
        passed = gated.accepted[row] and gated.accepted[row + 1] and gated.accepted[row + 2]
        chosen[row] = chosen[row + 1] = chosen[row + 2] = passed
        used += passed
        structures += 1 if passed and is_structure(planes[k]) else 0
        if is_plane(planes[k]):
            flat, failed = flat + 1, failed + (not passed)
    if 3 * used < len(chosen) - gated.rejected:
        fused = gate_innovations(nav.covariance, model, math.inf, chosen)
    apply_update(nav, fused)
    for k in range(len(planes)):
        sigma_m = math.sqrt(model.variance[3 * k])
        sigmas[k] = fused.residual[3 * k] / sigma_m if chosen[3 * k] else math.nan
    note_observations(planes, matches.landmarks, sigmas, landmarks, at)
    innovations = Innovations(
        gated.residual, gated.redundancy, model.variance, fused.accepted, PRECISE_RANGE_GATE
    )
    return Fused(innovations, used, structures, failed / max(flat, _LEAST_PLANES))
