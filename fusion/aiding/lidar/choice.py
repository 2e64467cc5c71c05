"""Which of a scan's unmatched features become landmarks: large ones, and ones that face a new way."""

import math

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import kernel, shared
from planefix.fusion.sensors.lidar.planes import is_road, is_structure
from planefix.fusion.sensors.lidar.verticals import POLE

MAX_STRUCTURES = 16  # the filter's cost grows as the square of its states
MAX_TILES = 10  # likewise
MAX_VERTICALS = 6  # likewise
_NEW_TILES = 2  # at a time, so that they do not all leave together
_REDUNDANCY_FLOOR = 0.3  # so that a plane that faces a new way does not win at any size
_FACED = 1.5  # a direction that so many walls face has no need of edges, which are coarser
_BEHIND_M2PS = -0.5  # a tile's offset times the velocity; one ahead stays in view longest
_STRUCTURE, _TILE, _VERTICAL = range(3)


@shared
def _class_of(feature: Array) -> int:
    return _STRUCTURE if is_structure(feature) else _TILE if is_road(feature) else _VERTICAL


@shared
def _score(plane: Array, landmarks: Array, motion: tuple[Array, Array], relief_m: float) -> float:
    """Higher for a better landmark, and 0 for a feature that is not to be one."""
    (sensor_ecef, velocity_ecef), redundancy, ahead = motion, 0.0, 0.0
    for landmark in landmarks:
        facing = 0.0
        for i in range(3 if is_structure(landmark) else 0):
            facing += plane["axes"][2, i] * landmark["axes_ecef"][2, i]
        redundancy += facing * facing
    for i in range(3):
        ahead += (plane["centroid"][i] - sensor_ecef[i]) * velocity_ecef[i]
    if plane["kind"] == POLE:
        return float(plane["points"] / _REDUNDANCY_FLOOR**2)
    is_poor_edge = plane["kind"] < POLE and (redundancy >= _FACED or plane["depth_m"] <= relief_m)
    if is_poor_edge or (is_road(plane) and ahead <= _BEHIND_M2PS):
        return 0.0
    return math.sqrt(plane["points"]) / (_REDUNDANCY_FLOOR + redundancy) ** 2


@kernel
def choose_landmarks(
    planes: Array, barred: Array, landmarks: Array, motion: tuple[Array, Array], relief_m: float
) -> Array:
    """A mask of the best features that there is room for beside `landmarks`.

    `motion` is the sensor's position and velocity. An edge must stand out by `relief_m`.
    """
    room, scores = np.zeros(3, np.int64), np.zeros(len(planes))
    room[_STRUCTURE], room[_TILE], room[_VERTICAL] = MAX_STRUCTURES, MAX_TILES, MAX_VERTICALS
    for landmark in landmarks:
        room[_class_of(landmark)] -= 1
    room[_TILE] = min(room[_TILE], _NEW_TILES)
    for k in range(len(planes)):
        scores[k] = 0.0 if barred[k] else _score(planes[k], landmarks, motion, relief_m)
    chosen = np.zeros(len(planes), np.bool_)
    while True:
        best, highest = -1, 0.0
        for k in range(len(planes)):
            if scores[k] > highest and not chosen[k] and room[_class_of(planes[k])] > 0:
                best, highest = k, scores[k]
        if best < 0:
            return chosen
        chosen[best] = True
        room[_class_of(planes[best])] -= 1
