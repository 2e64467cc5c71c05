"""Whether the LiDAR is as the config says: walls must stand still from one scan to the next.

With its yaw or its range unit wrong, walls seem to slide by a turned or scaled copy of the vehicle's
own step. Each wall votes for every such mistake that would explain it, and for none.
"""

import math
import statistics

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.common.jit import kernel
from planefix.fusion.faults import Doubt, Fault, Sensor
from planefix.fusion.sensors.lidar.features import Sighting

YAWS_RAD, SCALES = np.radians(np.arange(0, 360, 5)), np.array([1.0, 0.5, 2.0])
_MISTAKES = (SCALES[:, None] * np.exp(1j * YAWS_RAD)).ravel()
_FAR = np.abs(_MISTAKES - 1) > 0.4  # nearer to none, the filter or a dispute will tell
_LEAST_STEP_M, _LONGEST_NS = 0.3, SECOND  # a shorter step shows nothing; later, walls have changed
_LEAST_POINTS, _UPRIGHT = 60, 0.3  # a smaller or flatter plane has no steady offset
_SAME_WALL_RAD, _SAME_WALL_M = 0.06, 3.0
_NOISE_M, _STEP_SHARE = 0.025, 0.05  # of an offset; and of the step, whose direction is uncertain
_MEMORY = 0.997  # for each pair of scans: half a minute
_PROOF_VOTES, _FAULT_VOTES = 8.0, 30.0  # a passing vehicle gives a few for a mistake
_HEIGHT_SCANS, _HEIGHT_RATIO = 20, 1.5  # the road is never this far from where it should be
_SWERVE_RPS, _LATE_SIGMAS, _LATE_S = 0.02, 5.0, 0.08  # the filter estimates a smaller delay


@kernel
def _vote(now: Array, before: Array, step: complex, votes: Array) -> Array:
    """Walls are a level normal, a centre and a reach. Gives each match's change of direction."""
    turns, count = np.empty(len(now)), 0
    allowed = _NOISE_M + _STEP_SHARE * abs(step)
    explained = np.empty(len(votes), np.bool_)
    for normal, centre, reach in now:
        nearest = np.inf
        explained[:] = False
        for other, other_centre, other_reach in before:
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
                expected = ((1 - _MISTAKES[k]) * step * np.conj(normal)).real
                explained[k] |= abs(moved.real - expected) < allowed
        count += nearest < np.inf
        for k in range(len(votes)):
            votes[k] += explained[k]
    return turns[:count]


@kernel
def _walls(planes: Array, place_m: Array) -> Array:
    out, count = np.empty((len(planes), 3), np.complex128), 0
    for plane in planes:
        axes, centre, low, high = plane["axes"], plane["centroid"], plane["low_m"], plane["high_m"]
        if abs(axes[2, 2]) < _UPRIGHT and plane["points"] > _LEAST_POINTS:
            out[count, 0] = complex(axes[2, 0], axes[2, 1]) / math.hypot(axes[2, 0], axes[2, 1])
            out[count, 1] = complex(centre[0] + place_m[0], centre[1] + place_m[1])
            out[count, 2] = max(high[0], high[1], -low[0], -low[1])
            count += 1
    return out[:count]


class LidarAudit:
    def __init__(self, height_m: float) -> None:
        self._height_m, self.votes = height_m, np.zeros(len(_MISTAKES))
        self._before: tuple[Sighting, Array] | None = None
        self._heights: list[float] = []
        self._turn_sums = np.zeros(4)  # of swerve squared, times turn, turn squared, and the count
        self.scale, self.proven = 1.0, False  # the scale is the road's distance over the config's
        self.fault: Fault | None = None
        self.scans = self._road_scans = 0

    @property
    def road_share(self) -> float:
        return self._road_scans / max(self.scans, 1)

    @property
    def mistake(self) -> complex:
        """What the scans seem to be multiplied by, in the level plane."""
        best = _MISTAKES[self.votes >= 0.98 * self.votes.max()].mean()
        return complex(best if abs(best) > 0.3 else 1)

    @property
    def lateness(self) -> tuple[float, float]:
        """Seconds by which its stamps are late, with the sigma: walls then swing in each swerve."""
        swerves, products, turns, count = self._turn_sums.tolist()
        if count < 10:
            return 0.0, math.inf
        late_s = products / swerves
        return late_s, math.sqrt(max(turns - late_s * products, 0) / count / swerves)

    def warm_up(self) -> None:
        """Compile the vote, and let made-up scans through."""
        walls = np.ones((1, 3), np.complex128)
        _vote(walls, walls, 1j, self.votes)
        self.proven = True

    def forget_scan(self) -> None:
        self._before = None

    def review(self, sighting: Sighting) -> None:
        self._note_road(sighting.level_planes)
        walls = _walls(sighting.level_planes, sighting.place_m)
        if self._before is not None:
            before, walls_before = self._before
            step = complex(*(sighting.place_m - before.place_m)[:2])
            if abs(sighting.time_ns - before.time_ns) < _LONGEST_NS and abs(step) < _LEAST_STEP_M:
                return
            if abs(sighting.time_ns - before.time_ns) < _LONGEST_NS:
                self.votes *= _MEMORY
                turns = _vote(walls, walls_before, step, self.votes)
                swerve = sighting.turn_rps - before.turn_rps
                if len(turns) >= 3 and abs(swerve) > _SWERVE_RPS / 4:
                    turn = statistics.median(turns.tolist())
                    self._turn_sums += swerve * swerve, swerve * turn, turn * turn, 1
        self._before = sighting, walls
        self._conclude()

    def _note_road(self, planes: Array) -> None:
        heights = planes["centroid"][planes["tile"] != 0, 2].tolist()
        self.scans += 1
        if len(heights) >= 3:
            self._road_scans += 1
            self._heights.append(-statistics.median(heights))
        if len(self._heights) >= _HEIGHT_SCANS:
            self.scale, self._heights = float(np.median(self._heights)) / self._height_m, []
            self._conclude()

    def _conclude(self) -> None:
        margin, kind = self.votes[0] - self.votes[_FAR].max(), None
        late_s, sigma_s = self.lateness
        figures: dict[str, object] = {}
        if margin < -_FAULT_VOTES and abs(np.angle(self.mistake)) > 0.3:
            kind = Doubt.LIDAR_YAW
            figures = {"degrees": -15 * round(math.degrees(np.angle(self.mistake)) / 15)}
        elif margin < -_FAULT_VOTES or (
            not self.proven and not 1 / _HEIGHT_RATIO < self.scale < _HEIGHT_RATIO
        ):
            kind = Doubt.LIDAR_SCALE
        elif abs(late_s) - _LATE_SIGMAS * sigma_s > _LATE_S:
            kind, figures = Doubt.LIDAR_LATE, {"late_s": round(late_s, 1)}
        if kind is None or self.fault is None or self.fault.kind != kind:
            self.fault = Fault.of(Sensor.LIDAR, kind, **figures) if kind else None
        self.proven = (self.proven or margin > _PROOF_VOTES) and margin > -_FAULT_VOTES
