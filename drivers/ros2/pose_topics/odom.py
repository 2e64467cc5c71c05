"""The frame `odom`, which may drift but never jumps (REP-105)."""

import itertools
from collections import deque

from .transforms import (
    Transform,
    Vector,
    conjugate,
    cross,
    from_rotation_vector,
    normalised,
    plus,
    product,
    rotated,
    scaled,
)

_LEVELLING_S = 2.0  # the time constant with which the tilt follows the filter's
_LONGEST_STEP_S = 1.5  # across a longer gap, the motion is unknown and none is added
_MATCHED_NS = 2_000_000_000  # another node's transform may be this old
_UP = 0.0, 0.0, 1.0


class DeadReckoning:
    """Integrates the velocity and the angular rate in the vehicle's own axes.

    A correction of the position or the heading changes neither, and so does not show here.
    """

    def __init__(self) -> None:
        self._odom_from_base: Transform | None = None
        self._unix_ns = 0
        self._velocity_odom: Vector = 0.0, 0.0, 0.0

    def advance(self, unix_ns: int, velocity: Vector, rate_rps: Vector, up: Vector) -> Transform:
        """The vehicle's pose in `odom`. `rate_rps` is the mean since the last call."""
        level = Transform((0.0, 0.0, 0.0), normalised((*cross(up, _UP), 1 + up[2])))
        (xyz_m, rotation), step_s = self._odom_from_base or level, (unix_ns - self._unix_ns) / 1e9
        step_s = step_s if 0 < step_s < _LONGEST_STEP_S else 0.0
        tilt_rad = cross(up, rotated(conjugate(rotation), _UP))
        turn_rad = scaled(plus(rate_rps, tilt_rad, 1 / _LEVELLING_S), step_s)
        rotation = normalised(product(rotation, from_rotation_vector(turn_rad)))
        before, self._velocity_odom = self._velocity_odom, rotated(rotation, velocity)
        xyz_m = plus(xyz_m, plus(before, self._velocity_odom), step_s / 2)
        self._odom_from_base, self._unix_ns = Transform(xyz_m, rotation), unix_ns
        return self._odom_from_base


class ForeignOdom:
    """Finds `map` to `odom` when another node owns `odom` to `base_link`."""

    def __init__(self) -> None:
        self._theirs: deque[tuple[int, Transform]] = deque(maxlen=200)
        self._ours: deque[tuple[int, Transform]] = deque()

    def note(self, unix_ns: int, odom_from_base: Transform) -> None:
        self._theirs.append((unix_ns, odom_from_base))

    def map_from_odom(self, unix_ns: int, map_from_base: Transform) -> Transform | None:
        """By their newest transform that lies between two of our poses."""
        self._ours.append((unix_ns, map_from_base))
        while not 0 <= unix_ns - self._ours[0][0] <= _MATCHED_NS:
            self._ours.popleft()
        their_ns, theirs = next((p for p in reversed(self._theirs) if p[0] <= unix_ns), (0, None))
        for (later_ns, later), (earlier_ns, earlier) in itertools.pairwise(reversed(self._ours)):
            if theirs and earlier_ns <= their_ns and earlier_ns < later_ns:
                ours = earlier.towards(later, (their_ns - earlier_ns) / (later_ns - earlier_ns))
                return ours.then(theirs.inverse())
        return None
