"""Whatever could be traffic is watched before it is believed: it must stand still among the rest."""

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.common.jit import kernel
from planefix.fusion.sensors.lidar.landmarks import (
    LANDMARK,
    associate,
    joined,
    offset_from,
    place_landmark,
)
from planefix.fusion.sensors.lidar.verticals import POLE

_FOLLOWED_M = 0.6  # between two looks; whatever is faster is new each time, and so never believed
_STILL_M, _SIGMAS = 0.04, 2.5  # a standing surface seems to move this much as the view changes
_FIRST_NS, _REPEAT_NS = SECOND // 4, 3 * SECOND  # the second for a thing that has been seen to move
_NEW_VIEW_M = 1.0  # a shadow or a round outline also stands still, until the vehicle moves
_KEPT_NS = SECOND  # unseen


@kernel
def _review(
    planes: Array, match: Array, watched: Array, now: tuple[int, float, float], out: Array
) -> Array:
    """`out` gets what is to be watched next, with the time since which it has stood in `hits`."""
    now_ns, speed_mps, sigma_mps = now
    proven = np.zeros(len(planes), np.bool_)
    for k in range(len(planes)):
        plane, moved = planes[k], False
        if match[k] >= 0:
            old = watched[match[k]]
            stood_ns = now_ns - old["hits"]
            noise_m2 = 2 * plane["spread_m2"][2] if plane["tile"] < 0 else 0.0
            allowed_m = _STILL_M + _SIGMAS * np.sqrt(
                noise_m2 + (sigma_mps * stood_ns / SECOND) ** 2
            )
            moved = abs(offset_from(plane, old)) > allowed_m
            if not moved:
                out[k] = old
                out[k]["seen_ns"] = now_ns
                viewed = plane["tile"] >= POLE or speed_mps * stood_ns / SECOND > _NEW_VIEW_M
                proven[k] = viewed and stood_ns >= (_REPEAT_NS if old["misses"] else _FIRST_NS)
                continue
        place_landmark(plane, now_ns, out[k])
        out[k]["hits"], out[k]["misses"] = now_ns, moved
    return proven


class Probation:
    def __init__(self) -> None:
        self._watched: Array = np.empty(0, LANDMARK)

    def review(self, planes: Array, now_ns: int, speed_mps: float, sigma_mps: float) -> Array:
        """Which of these have stood still for long enough. `sigma_mps` is of our own velocity."""
        watched, match = self._watched, associate(planes, self._watched, _FOLLOWED_M)
        out = np.zeros(len(planes), LANDMARK)
        proven = _review(planes, match, watched, (now_ns, speed_mps, sigma_mps), out)
        unseen = np.abs(now_ns - watched["seen_ns"]) < _KEPT_NS
        unseen[match[match >= 0]] = False
        self._watched = joined(out, watched.compress(unseen))
        return proven

    def shift(self, step_ecef: Array) -> None:
        self._watched["anchor_ecef"] += step_ecef

    def distrust(self, landmarks: Array, now_ns: int) -> None:
        """These have moved while they were in the filter."""
        moved = landmarks.copy()
        moved["hits"], moved["seen_ns"], moved["misses"] = now_ns, now_ns, 1
        self._watched = joined(moved, self._watched)
