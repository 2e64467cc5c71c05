"""The transforms that other nodes publish."""

import math
from typing import Any

from planefix.drivers.ros2.pose_topics.transforms import Transform, normalised
from planefix.fusion.common.gpstime import SECOND

MAX_FRAMES = 2000  # in the static tree; further ones are ignored


def links_in(message: Any) -> list[tuple[str, str, int, Transform]]:
    """A TFMessage's transforms: parent, child, Unix time and pose. Those that are no pose are left out."""
    found = []
    for link in message.transforms:
        at, to, stamp = link.transform.translation, link.transform.rotation, link.header.stamp
        xyz_m, rotation = (at.x, at.y, at.z), (to.x, to.y, to.z, to.w)
        if abs(math.hypot(*rotation) - 1) < 0.1 and math.isfinite(sum(xyz_m)):
            names = link.header.frame_id.strip("/"), link.child_frame_id.strip("/")
            unix_ns = stamp.sec * SECOND + stamp.nanosec
            found.append((*names, unix_ns, Transform(xyz_m, normalised(rotation))))
    return found


class StaticTree:
    """What /tf_static has said."""

    def __init__(self) -> None:
        self._parents: dict[str, tuple[str, Transform]] = {}

    def add(self, message: Any) -> None:
        for parent, child, _, pose in links_in(message):
            if child in self._parents or len(self._parents) < MAX_FRAMES:
                self._parents[child] = parent, pose

    def _ancestors(self, frame: str) -> dict[str, Transform]:
        """The frame's pose in itself, and in each frame above it."""
        found = {frame: (pose := Transform((0.0, 0.0, 0.0)))}
        while frame in self._parents and self._parents[frame][0] not in found:
            frame, step = self._parents[frame]
            found[frame] = pose = step.then(pose)
        return found

    def lookup(self, base: str, frame: str) -> Transform | None:
        """The pose of `frame` in `base`, if the tree joins them."""
        of_base, of_frame = self._ancestors(base), self._ancestors(frame.strip("/"))
        common = next((name for name in of_frame if name in of_base), None)
        return None if common is None else of_base[common].inverse().then(of_frame[common])
