"""Checks the LiDAR's yaw, range unit and clock before it is fused: walls must stand still between
scans.

With a wrong yaw or range unit, walls seem to move by a rotated or scaled copy of the vehicle's own
step. Each wall votes for every hypothesis that explains it, the nominal one included, as in a Hough
transform. Level vectors are complex numbers here.
"""

import math
import statistics

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gates import ALARM_GATE
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.common.jit import kernel
from planefix.fusion.faults import Fault, FusionFault, Sensor
from planefix.fusion.filter.states import LIDAR_ANGLES
from planefix.fusion.sensors.lidar.features import ScanFeatures

YAWS_RAD, SCALES = np.radians(np.arange(0, 360, 5)), np.array([1.0, 0.5, 2.0])
_HYPOTHESES = (SCALES[:, None] * np.exp(1j * YAWS_RAD)).ravel()
_GROSS_ERROR = 0.4  # in radians, or as a share of the range; the filter finds a smaller error
_GROSS = np.abs(_HYPOTHESES - 1) > _GROSS_ERROR
_LEAST_STEP_M = 0.3  # a shorter step shows nothing
_LONGEST_NS = SECOND  # between two scans; later, other walls are in view
_LEAST_POINTS = 60  # a smaller plane has no steady offset
_UPRIGHT = 0.3  # the largest vertical component of a wall's normal
_SAME_WALL_RAD = 0.06  # between the normals of one wall in two scans
_SAME_WALL_M = 3.0  # between its offsets, beyond what the step can explain
_NOISE_M = 0.025  # of a wall's offset
_STEP_SHARE = 0.05  # of the step, whose direction is uncertain
_VOTE_DECAY = 0.997  # for each pair of scans, which remembers half a minute
_TIED_SHARE = 0.98  # of the most votes; parallel walls give several hypotheses as many
_PASSING_VOTES = 8.0  # the nominal hypothesis's lead that passes the check
_FAULT_VOTES = 30.0  # another's lead that fails it; a passing vehicle gives a few
_LEAST_SCANS = 20  # for a verdict on the road's distance, or on the clock
_HEIGHT_RATIO = 1.5  # the road is never this many times nearer or further than configured
_RATE_CHANGE_RPS = 0.02  # a change of yaw rate between scans that shows a clock offset
_LATE_S = 0.08  # the filter estimates a smaller delay


@kernel
def _vote(now: Array, before: Array, step: complex, votes: Array) -> Array:
    """Add to `votes`, and give the rotation in radians of each matched wall. A wall is a level
    normal, a centre and a half-length.
    """
    turns, count = np.empty(len(now)), 0
    allowed = _NOISE_M + _STEP_SHARE * abs(step)
    for i in range(len(now)):
        normal, centre, reach = now[i, 0], now[i, 1], now[i, 2]
        nearest = np.inf
        explained = np.zeros(len(votes), np.bool_)
        for j in range(len(before)):
            other, other_centre, other_reach = before[j, 0], before[j, 1], before[j, 2]
            turning, moved = normal * np.conj(other), (centre - other_centre) * np.conj(normal)
            turn = turning.imag if turning.real > 0 else np.inf
            apart = abs(moved.imag) > reach.real + other_reach.real + 3 * abs(step)
            if (
                abs(turn) > _SAME_WALL_RAD
                or apart
                or abs(moved.real) > _SAME_WALL_M + 3 * abs(step)
            ):
                continue
            if abs(moved) < nearest:
                nearest, turns[count] = abs(moved), turn
            for k in range(len(votes)):
                expected = ((1 - _HYPOTHESES[k]) * step * np.conj(normal)).real
                explained[k] |= abs(moved.real - expected) < allowed
        count += nearest < np.inf
        for k in range(len(votes)):
            votes[k] += explained[k]
    return turns[:count]


@kernel
def _walls(planes: Array, place_m: Array) -> Array:
    """The large upright planes as rows for `_vote`, in the level grid."""
    out, count = np.empty((len(planes), 3), np.complex128), 0
    for plane in planes:
        axes, centre, low, high = plane["axes"], plane["centroid"], plane["low_m"], plane["high_m"]
        if abs(axes[2, 2]) < _UPRIGHT and plane["points"] > _LEAST_POINTS:
            level = math.hypot(axes[2, 0], axes[2, 1])
            out[count, 0] = complex(axes[2, 0] / level, axes[2, 1] / level)
            out[count, 1] = complex(centre[0] + place_m[0], centre[1] + place_m[1])
            out[count, 2] = max(high[0], high[1], -low[0], -low[1])
            count += 1
    return out[:count]


class LidarCheck:
    """`passed` and `fault` are its verdicts."""

    def __init__(self, height_m: float) -> None:
        self._height_m, self.votes = height_m, np.zeros(len(_HYPOTHESES))
        self._before: tuple[ScanFeatures, Array] | None = None
        self._heights: list[float] = []
        # Of rate change squared, times turn, turn squared, and the count.
        self._turn_sums = np.zeros(4)
        self.scale, self.passed = 1.0, False  # the scale is the road's distance over the config's
        self.fault: Fault | None = None
        self.scans = self._road_scans = 0

    @property
    def road_share(self) -> float:
        return self._road_scans / max(self.scans, 1)

    @property
    def mistake(self) -> complex:
        """What the scans seem to be multiplied by, in the level plane."""
        best = _HYPOTHESES[self.votes >= _TIED_SHARE * self.votes.max()].mean()
        return complex(best if abs(best) > _GROSS_ERROR else 1)

    @property
    def lateness(self) -> tuple[float, float]:
        """Seconds by which its stamps are late, and the sigma. Walls then rotate by the delay times
        each change of yaw rate.
        """
        rate_changes, products, turns, count = self._turn_sums.tolist()
        if count < _LEAST_SCANS:
            return 0.0, math.inf
        late_s = products / rate_changes
        return late_s, math.sqrt(max(turns - late_s * products, 0) / count / rate_changes)

    def warm_up(self) -> None:
        """Compile the vote, and let made-up scans through."""
        walls = np.ones((1, 3), np.complex128)
        _vote(walls, walls, 1j, self.votes)
        self.passed = True

    def forget_scan(self) -> None:
        self._before = None

    def review(self, features: ScanFeatures) -> None:
        """Compare this scan's walls with those of the last one."""
        self._note_road(features.level_planes)
        walls = _walls(features.level_planes, features.place_m)
        if self._before is not None:
            before, walls_before = self._before
            step = complex(*(features.place_m - before.place_m)[:2])
            if abs(features.time_ns - before.time_ns) < _LONGEST_NS and abs(step) < _LEAST_STEP_M:
                return
            if abs(features.time_ns - before.time_ns) < _LONGEST_NS:
                self.votes *= _VOTE_DECAY
                turns = _vote(walls, walls_before, step, self.votes)
                rate_change = features.turn_rps - before.turn_rps
                if len(turns) >= 3 and abs(rate_change) > _RATE_CHANGE_RPS / 4:
                    # The filter can take a delay for a knock, and its new yaw turns the walls too.
                    yaw_rad = (features.viewpoint.state - before.viewpoint.state)[LIDAR_ANGLES][2]
                    turn = statistics.median(turns.tolist()) - yaw_rad
                    self._turn_sums += rate_change * rate_change, rate_change * turn, turn * turn, 1
        self._before = features, walls
        self._conclude()

    def _note_road(self, planes: Array) -> None:
        """Compare the road's distance with the configured height."""
        heights = planes["centroid"][:, 2].compress(planes["kind"]).tolist()
        self.scans += 1
        if len(heights) >= 3:
            self._road_scans += 1
            self._heights.append(-statistics.median(heights))
        if len(self._heights) >= _LEAST_SCANS:
            self.scale, self._heights = statistics.median(self._heights) / self._height_m, []
            self._conclude()

    def _conclude(self) -> None:
        """Set `fault` and `passed` from the votes, the road's distance and the clock offset."""
        margin, kind = self.votes[0] - max(self.votes[_GROSS].tolist()), None
        late_s, sigma_s = self.lateness
        figures: dict[str, object] = {}
        if margin < -_FAULT_VOTES and abs(np.angle(self.mistake)) > _GROSS_ERROR:
            kind = FusionFault.LIDAR_YAW
            figures = {"degrees": -15 * round(math.degrees(np.angle(self.mistake)) / 15)}
        elif margin < -_FAULT_VOTES or (
            not self.passed and not 1 / _HEIGHT_RATIO < self.scale < _HEIGHT_RATIO
        ):
            kind = FusionFault.LIDAR_SCALE
        elif abs(late_s) - ALARM_GATE * sigma_s > _LATE_S:
            kind, figures = FusionFault.LIDAR_LATE, {"late_s": round(late_s, 1)}
        if kind is None or self.fault is None or self.fault.kind != kind:
            self.fault = Fault.of(Sensor.LIDAR, kind, **figures) if kind else None
        self.passed = (self.passed or margin > _PASSING_VOTES) and margin > -_FAULT_VOTES
