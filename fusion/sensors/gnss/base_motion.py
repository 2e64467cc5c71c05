"""Detects a move or a change of the base antenna from its time-differenced observations."""

import math

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gates import ALARM_GATE
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.common.jit import kernel
from planefix.fusion.common.matrices import eigen
from planefix.fusion.common.signals import KEY_COUNT, satellite_of

_LEAST_REDUNDANCY = 3  # satellites beyond the unknowns; with fewer, an outlier looks like a step
BASE_MASK_RAD = math.radians(10)  # lower satellites have too much atmosphere for checks on the base
_PHASE_M = 0.1  # the atmosphere and multipath also make smaller steps in carrier phase
_CODE_M = 2.0  # likewise in pseudorange
# Apparent motion from orbits, clocks and the atmosphere. Real bases show up to 0.004.
_DRIFT_MPS = 0.005
_REACH_NS = 120 * SECOND  # over a longer time the sky has changed too much to compare
_SAME_SHARE = 0.3  # two steps that differ by less than this share are one
_KEPT = np.dtype([("time_ns", "i8"), ("arc", "i8"), ("code_m", "f8"), ("phase_m", "f8")])


@kernel
def _normal_equations(
    rows: Array, before: Array, by_phase: bool, skipped: int
) -> tuple[Array, int]:
    """[H z]' [H z] (4, 4) of the changes since `before`, which is indexed by key, and the redundancy.

    Each group has a clock, and the satellite `skipped` is left out.
    """
    lines, groups = np.zeros((len(rows), 4)), np.zeros(len(rows), np.int64)
    count, previous = 0, -1
    for i in range(len(rows)):
        row, old = rows[i], before[rows[i]["key"]]
        satellite = satellite_of(row["key"])
        change = row["phase_m"] - old["phase_m"] if by_phase else row["code_m"] - old["code_m"]
        if (
            satellite in (previous, skipped)
            or not 0 < row["time_ns"] - old["time_ns"] <= _REACH_NS
            or row["elevation"] < BASE_MASK_RAD
            or (by_phase and row["arc"] != old["arc"])
            or not math.isfinite(change)
        ):
            continue
        for a in range(4):
            lines[count, a] = -row["sight_ecef"][a] if a < 3 else change
        groups[count], previous, count = row["code_group"], satellite, count + 1
    normal, sums, redundancy = np.zeros((4, 4)), np.zeros((count, 4)), count - 3
    for i in range(count):
        centred, size, first = sums[i], 0, True
        for j in range(count):
            if groups[j] == groups[i]:
                size, first = size + 1, first and j >= i
                for a in range(4):
                    centred[a] += lines[i, a] - lines[j, a]
        redundancy -= first
        for a in range(4):
            for b in range(4):
                normal[a, b] += centred[a] * centred[b] / size**2
    return normal, redundancy


@kernel
def _solve(normal: Array, redundancy: int) -> tuple[Array, float]:
    """The displacement, and its sigma along itself: a level one is seen three times as well as a rise."""
    step = np.zeros(3)
    if redundancy < _LEAST_REDUNDANCY:
        return step, math.inf
    (information, axes), misfit, size_m2, spread = eigen(normal), normal[3, 3], 0.0, 0.0
    for k in range(3):
        weight, pull = information[k] + 1e-9, 0.0
        for a in range(3):
            pull += axes[k, a] * normal[3, a]
        along_m = pull / weight
        for a in range(3):
            step[a] += axes[k, a] * along_m
        misfit, size_m2 = misfit - along_m * pull, size_m2 + along_m * along_m
        spread += along_m * along_m / weight
    return step, math.sqrt(max(misfit, 0.0) / redundancy * spread / max(size_m2, 1e-18))


def _step(rows: Array, before: Array, by_phase: bool, skipped: int) -> tuple[Array, float]:
    """Least squares for the antenna's displacement since `before`, in metres, and its sigma, which is
    infinite if there are too few satellites.
    """
    return _solve(*_normal_equations(rows, before, by_phase, skipped))


def _is_redundant(rows: Array, before: Array, by_phase: bool, step: Array) -> bool:
    """Whether the step still shows without any one satellite, whose slip or outlier it could be."""
    others = (_step(rows, before, by_phase, s) for s in set(satellite_of(rows["key"]).tolist()))
    return all(math.isinf(s) or math.dist(x, step) < math.hypot(*x) for x, s in others)


@kernel
def _keep(rows: Array, table: Array) -> None:
    for row in rows:
        kept = table[row["key"]]
        kept["time_ns"], kept["arc"] = row["time_ns"], row["arc"]
        kept["code_m"], kept["phase_m"] = row["code_m"], row["phase_m"]


class BaseMotion:
    """`moved_m` is the size of a displacement that the base has not announced."""

    def __init__(self) -> None:
        self._before: Array = np.zeros(KEY_COUNT, _KEPT)
        self._older: Array = self._before.copy()  # up to a minute back, to show a slow lean
        self._before_ns = self._older_ns = 0
        self._confirmed_ecef: Array = np.zeros(3)  # the sum of the steps that have lasted
        self._step_ecef: Array | None = None  # one that may yet prove to be a glitch
        self._announced_ecef: Array | None = None
        self.broken_ns = 0  # when no phase carried over from the epoch before

    @property
    def moved_m(self) -> float:
        step = self._confirmed_ecef if self._step_ecef is None else self._step_ecef
        return math.hypot(*step.tolist())

    def announce(self, step_ecef: Array | None) -> None:
        """The stated position has changed by this, perhaps ahead of the observations."""
        self._before["time_ns"] = self._before_ns = self._older_ns = 0
        self._confirmed_ecef, self._step_ecef, self._announced_ecef = np.zeros(3), None, step_ecef

    def rebase(self, rows: Array) -> None:
        """Replace the reference residuals by those of the same observations with new ephemerides."""
        if self._step_ecef is not None:
            self._confirm(self._step_ecef)
        self._before["time_ns"] = self._older_ns = 0
        _keep(rows, self._before)

    def follow(self, rows: Array, time_ns: int) -> None:
        """Test one epoch. `rows` are the base's residuals at its stated position."""
        since_ns = time_ns - self._before_ns
        step = self._find(rows, time_ns, since_ns / SECOND)
        if (
            step is None
            and self._step_ecef is None
            and (step := self._find_lean(rows, time_ns)) is not None
        ):
            self._before, self._before_ns = self._older.copy(), self._older_ns
        if self._step_ecef is not None and not 0 <= since_ns < _REACH_NS // 2:
            self._confirm(self._step_ecef)
        elif step is not None and self._is_expected(step):
            self._confirmed_ecef, self._announced_ecef, self._step_ecef = np.zeros(3), None, None
            self._older_ns = 0
        elif step is not None:
            self._step_ecef = step
            return
        elif self._step_ecef is not None:
            if not self._has_returned(rows, self._step_ecef):
                return
            self._step_ecef = None
        _keep(rows, self._before)
        self._before_ns = time_ns
        if not 0 <= time_ns - self._older_ns < _REACH_NS // 2:
            self._older, self._older_ns = self._before.copy(), time_ns

    def _has_returned(self, rows: Array, step_ecef: Array) -> bool:
        """Whether the antenna is significantly nearer to where it was than to where it stepped."""
        for by_phase in (True, False):
            now, sigma_m = _step(rows, self._before, by_phase, -1)
            if 3 * sigma_m < math.hypot(*step_ecef):
                return math.hypot(*now) < math.dist(now, step_ecef)
        return False

    def _find_lean(self, rows: Array, time_ns: int) -> Array | None:
        """A significant displacement since the older reference, too slow to show between epochs."""
        if not 0 < self._older_ns < self._before_ns:
            return None
        step, sigma_m = _step(rows, self._older, True, -1)
        least_m = _PHASE_M + _DRIFT_MPS * (time_ns - self._older_ns) / SECOND
        significant = math.hypot(*step.tolist()) > max(least_m, ALARM_GATE * sigma_m)
        return step if significant and _is_redundant(rows, self._older, True, step) else None

    def _confirm(self, step_ecef: Array) -> None:
        self._confirmed_ecef, self._step_ecef = self._confirmed_ecef + step_ecef, None
        self._older_ns = 0

    def _is_expected(self, step: Array) -> bool:
        """Whether the step goes back to the old position, or to the announced one."""
        places = [-self._confirmed_ecef, self._announced_ecef]
        allowed_m = _SAME_SHARE * math.hypot(*step)
        return any(place is not None and math.dist(step, place) < allowed_m for place in places)

    def _find(self, rows: Array, time_ns: int, since_s: float) -> Array | None:
        """A significant step, by carrier phase or else by pseudorange."""
        for by_phase, least_m in ((True, _PHASE_M), (False, _CODE_M)):
            step, sigma_m = _step(rows, self._before, by_phase, -1)
            least_m, size_m = least_m + _DRIFT_MPS * abs(since_s), math.hypot(*step.tolist())
            if by_phase and ALARM_GATE * sigma_m < _CODE_M and size_m < least_m:
                return None
            if size_m > max(least_m, ALARM_GATE * sigma_m):
                if _is_redundant(rows, self._before, by_phase, step):
                    return step
            if by_phase and self._before_ns and not ALARM_GATE * sigma_m < _CODE_M:
                self.broken_ns = time_ns
        return None
