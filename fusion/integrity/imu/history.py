"""The last minutes of motion, from GNSS velocities and from IMU sums, kept apart for comparison."""

import math
from typing import NamedTuple

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import ecef_from_enu
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.common.signals import POSITION_UNKNOWNS
from planefix.fusion.filter.imu_buffer import ImuBuffer
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.filter.states import POSITION, VELOCITY

_SECONDS = 600  # of history; half of it is always kept
_IMU_STEP_S = 0.09  # between sums of IMU samples; finer steps would add only noise
_FIX_STEP_S = 0.45  # likewise between velocities
_LONGEST_STEP_S = 2.1  # over a longer one, a course's change says little of the turn
_GAP_S = 0.15  # a longer time without samples is a gap
_MISSING_SHARE = 0.05  # an interval with more of its samples missing is not compared
DIRECTED_MPS = 0.25  # slower, a velocity has no direction
_COURSE_MPS = 1.5  # slower, the antenna's swing about the axle hides the turn


class Intervals(NamedTuple):
    """Means between successive GNSS velocities, each (n,). A leg is a stretch driven in one gear."""

    end_s: Array
    length_s: Array
    speed_mps: Array
    sigma_mps: Array  # of a velocity
    acceleration: Array  # complex: along the course, and to its left
    turn_rps: Array  # of the course; NaN where it is too slow to tell
    force_body: Array  # (n, 3)
    rate_body: Array
    leg: Array  # counts up whenever the vehicle may have changed its gear

    def only(self, keep: Array) -> "Intervals":
        return self if keep.all() else Intervals(*[column[keep] for column in self])


class Velocity(NamedTuple):
    time_ns: int
    east_north_mps: complex
    sigma_mps: float


def level_velocity(navigator: Navigator, satellites: int) -> Velocity | None:
    """The horizontal velocity of a filter that does not use the IMU."""
    if satellites < POSITION_UNKNOWNS:
        return None
    east, north, _ = ecef_from_enu(navigator.kalman.state[POSITION]).T
    covariance, velocity = navigator.kalman.covariance[VELOCITY, VELOCITY], navigator.velocity_ecef
    sigma_mps = math.sqrt((east @ covariance @ east + north @ covariance @ north) / 2)
    return Velocity(navigator.time_ns, complex(velocity @ east, velocity @ north), sigma_mps)


class _Table:
    """Rows in order of time, of which the older half is dropped when it is full."""

    def __init__(self, rows: int, columns: int) -> None:
        self._values, self._count = np.zeros((rows, columns)), 0

    def add(self, row: list[float]) -> None:
        if self._count and row[0] <= self._values[self._count - 1, 0]:  # another clock
            self._count = 0
        if self._count == len(self._values):
            self._count //= 2
            self._values[: self._count] = self._values[-self._count :]
        self._values[self._count] = row
        self._count += 1

    @property
    def rows(self) -> Array:
        return self._values[: self._count]


class History:
    def __init__(self) -> None:
        self._sums = _Table(20 * _SECONDS, 8)  # time, six integrals, and the time without samples
        self._fixes = _Table(4 * _SECONDS, 5)  # time, velocity east and north, its sigma, the leg
        self._totals = [0.0] * 7  # the newest sums, without their time
        self._summed_ns = self._leg = 0
        self._course = 0j

    def note_imu(self, imu: ImuBuffer) -> None:
        if abs(imu.newest_ns - self._summed_ns) >= _IMU_STEP_S * SECOND:
            window = imu.between(self._summed_ns, imu.newest_ns)
            self._sum(imu.motions[window], imu.newest_ns, imu.period_s)

    def note_samples(self, time_ns: Array, motions: Array) -> None:
        """A whole recording at once, in the body's axes."""
        period_s = float(np.median(np.diff(time_ns))) / SECOND
        starts = np.flatnonzero(np.diff(time_ns // (SECOND // 10))) + 1
        for times, part in zip(np.split(time_ns, starts), np.split(motions, starts), strict=True):
            self._sum(part, int(times[-1]), period_s)

    def _sum(self, motions: Array, time_ns: int, period_s: float) -> None:
        """Extend the running integrals by these samples (n, 6), or count their span as missing."""
        span_s, count, totals = (time_ns - self._summed_ns) / SECOND, len(motions), self._totals
        if count > 0 and span_s < count * period_s + _GAP_S:
            for k, total in enumerate(np.add.reduce(motions).tolist()):
                totals[k] += total * (span_s / count)
        else:
            totals[6] += min(abs(span_s), _SECONDS)
        self._summed_ns = time_ns
        self._sums.add([time_ns / SECOND, *totals])

    def note_velocity(self, measured: Velocity) -> bool:
        """Add a GNSS velocity. Gives whether it was kept."""
        time_ns, velocity, sigma_mps = measured
        time_s, rows = time_ns / SECOND, self._fixes.rows
        step_s = abs(time_s - rows[-1, 0]) if len(rows) else 0.0
        if len(rows) and step_s < _FIX_STEP_S:
            return False
        moving = abs(velocity) > DIRECTED_MPS + 2 * sigma_mps
        turned_back = (velocity * self._course.conjugate()).real < 0
        if (self._course and (not moving or turned_back)) or step_s > _LONGEST_STEP_S:
            self._leg += 1
        self._course = velocity * moving
        self._fixes.add([time_s, velocity.real, velocity.imag, sigma_mps, self._leg])
        return True

    def intervals(self, seconds: float = _SECONDS, late_s: float = 0.0) -> Intervals:
        """The newest ones, as they would be if the IMU's stamps were `late_s` late."""
        fixes, sums = self._fixes.rows, self._sums.rows
        if len(fixes) < 2 or len(sums) < 2:
            fixes, sums = np.zeros((0, 5)), np.zeros((1, 8))
        else:
            fixes = fixes[fixes[:, 0].searchsorted(fixes[-1, 0] - seconds) :]
            sums = sums[max(sums[:, 0].searchsorted(fixes[0, 0] + late_s) - 1, 0) :]
        time_s, velocity = fixes[:, 0], fixes[:, 1] + 1j * fixes[:, 2]
        length_s, mean = time_s[1:] - time_s[:-1], (velocity[1:] + velocity[:-1]) / 2
        totals = [np.interp(time_s + late_s, sums[:, 0], column) for column in sums[:, 1:].T]
        means = np.diff(totals).T / length_s[:, None]
        speeds = np.abs(velocity)
        turn = np.angle(velocity[1:] * velocity[:-1].conj()) / length_s
        found = Intervals(
            end_s=time_s[1:],
            length_s=length_s,
            speed_mps=(speeds[1:] + speeds[:-1]) / 2,
            sigma_mps=np.maximum(fixes[1:, 3], fixes[:-1, 3]),
            acceleration=(velocity[1:] - velocity[:-1]) * np.exp(-1j * np.angle(mean)) / length_s,
            turn_rps=np.where(np.minimum(speeds[1:], speeds[:-1]) > _COURSE_MPS, turn, np.nan),
            force_body=means[:, :3],
            rate_body=means[:, 3:6],
            leg=fixes[1:, 4],
        )
        covered = (time_s[:-1] + late_s >= sums[0, 0]) & (time_s[1:] + late_s <= sums[-1, 0] + 0.05)
        complete = (means[:, 6] < _MISSING_SHARE) & (length_s < _LONGEST_STEP_S)
        return found.only(covered & complete & (fixes[1:, 4] == fixes[:-1, 4]))
