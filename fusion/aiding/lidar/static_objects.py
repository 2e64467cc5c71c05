"""The static-object check: a feature that could be traffic must stand still before it becomes a
landmark.
"""

import numpy as np

from planefix.fusion.common.arrays import Array, joined
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.common.jit import kernel
from planefix.fusion.sensors.lidar.landmarks import (
    LANDMARK,
    associate,
    offset_from,
    place_landmark,
)
from planefix.fusion.sensors.lidar.planes import is_vertical
from planefix.fusion.sensors.lidar.verticals import POLE

_FOLLOWED_M = 0.6  # between two checks; a faster object is new each time, and so never passes
_STILL_M = 0.04  # a static surface seems to move this much as the view changes
_SIGMAS = 2.5  # of the noise and of the vehicle's own drift, allowed beyond that
_FIRST_NS = SECOND // 4  # for which an object must stand still
_REPEAT_NS = 3 * SECOND  # the same once it has been seen to move
_NEW_VIEW_M = 1.0  # an occlusion's edge also stands still, until the vehicle has moved this far
_KEPT_NS = SECOND  # an object that is unseen for longer is forgotten


@kernel
def _review(
    planes: Array, match: Array, tracked: Array, now: tuple[int, float, float], out: Array
) -> Array:
    """A mask of the features that pass. `out` gets the objects to track next, with the time since
    which each has stood still in `hits`.
    """
    now_ns, speed_mps, sigma_mps = now
    is_static = np.zeros(len(planes), np.bool_)
    for k in range(len(planes)):
        plane, moved = planes[k], False
        if match[k] >= 0:
            old = tracked[match[k]]
            stood_ns = now_ns - old["hits"]
            noise_m2 = 2 * plane["spread_m2"][2] if is_vertical(plane) else 0.0
            allowed_m = _STILL_M + _SIGMAS * np.sqrt(
                noise_m2 + (sigma_mps * stood_ns / SECOND) ** 2
            )
            moved = abs(offset_from(plane, old)) > allowed_m
            if not moved:
                out[k] = old
                out[k]["seen_ns"] = now_ns
                viewed = plane["kind"] >= POLE or speed_mps * stood_ns / SECOND > _NEW_VIEW_M
                is_static[k] = viewed and stood_ns >= (_REPEAT_NS if old["misses"] else _FIRST_NS)
                continue
        place_landmark(plane, now_ns, out[k])
        out[k]["hits"], out[k]["misses"] = now_ns, moved
    return is_static


class StaticObjectCheck:
    """Tracks candidate landmarks from one check to the next."""

    def __init__(self) -> None:
        self._tracked: Array = np.empty(0, LANDMARK)

    def review(self, planes: Array, now_ns: int, speed_mps: float, sigma_mps: float) -> Array:
        """A mask of the features that have stood still for long enough. `sigma_mps` is of the
        vehicle's velocity.
        """
        tracked, match = self._tracked, associate(planes, self._tracked, _FOLLOWED_M)
        out = np.zeros(len(planes), LANDMARK)
        is_static = _review(planes, match, tracked, (now_ns, speed_mps, sigma_mps), out)
        unseen = np.abs(now_ns - tracked["seen_ns"]) < _KEPT_NS
        unseen[match[match >= 0]] = False
        self._tracked = joined(out, tracked.compress(unseen))
        return is_static

    def shift(self, step_ecef: Array) -> None:
        self._tracked["anchor_ecef"] += step_ecef

    def note_moved(self, landmarks: Array, now_ns: int) -> None:
        """Track these landmarks, which moved while they were in the filter."""
        moved = landmarks.copy()
        moved["hits"], moved["seen_ns"], moved["misses"] = now_ns, now_ns, 1
        self._tracked = joined(moved, self._tracked)
