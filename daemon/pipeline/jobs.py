"""One job of the synchronizer through the estimator."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from planefix.fusion.aiding.lidar.source import Lidar
from planefix.fusion.aiding.source import SourceStatus
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.estimator import Estimator
from planefix.fusion.faults import Fault, Reason
from planefix.fusion.measurements import Epoch, Measurement
from planefix.fusion.memory.records import Record, TileKey
from planefix.fusion.sensors.lidar.planes import is_structure
from planefix.fusion.settings import Settings
from planefix.fusion.solution import Snapshot, Solution

Follow = Callable[[Measurement, Solution | None, Estimator], object]


@dataclass(frozen=True, slots=True)
class Result:
    solutions: list[Solution]
    snapshot: Snapshot | None
    faults: tuple[Fault, ...] = ()
    waiting_for: Reason = Reason.STARTING
    walls_ecef: Array | None = None  # (n, 2, 3): the ends of each upright landmark
    map_size: int = 0
    unsolved: int = 0  # epochs that gave no solution, for want of `waiting_for`
    aiding: list[SourceStatus] | None = None  # once a second; None leaves the last ones standing
    records: list[Record] = field(default_factory=list)  # for the store
    wanted: list[TileKey] = field(default_factory=list)  # from it


class Fuser:
    def __init__(self, settings: Settings, resets: int = 0, follow: Follow | None = None) -> None:
        self.estimator = Estimator(settings, resets)
        self._walls_ns, self._status_ns, self._follow = 0, 0, follow

    def run(self, job: list[Measurement], detailed: bool = True) -> Result:
        """The solutions and, if `detailed`, all that the outputs and the status need."""
        estimator = self.estimator
        solutions, unsolved = [], 0
        for item in job:
            if (solution := estimator.feed(item)) is not None:
                solutions.append(solution)
            elif isinstance(item, Epoch):
                unsolved += 1
            if self._follow:
                self._follow(item, solution, estimator)
        faults, waiting_for = estimator.faults, estimator.waiting_for
        store = estimator.memory.take_records(), estimator.memory.tiles.take_wanted()
        if not detailed:
            return Result(solutions, None, faults, waiting_for, None, 0, unsolved, None, *store)
        snapshot, lidar, walls = (
            estimator.snapshot(),
            estimator.own_states(estimator.source(Lidar)),
            None,
        )
        statuses: list[SourceStatus] | None = None if snapshot else []
        if snapshot and abs(snapshot.time_ns - self._status_ns) >= SECOND:
            self._status_ns, statuses = snapshot.time_ns, estimator.statuses()
        if snapshot and lidar and abs(snapshot.time_ns - self._walls_ns) >= SECOND:
            self._walls_ns, walls = snapshot.time_ns, wall_ends(lidar.states.landmarks)
        size = estimator.memory.map.size
        return Result(
            solutions, snapshot, faults, waiting_for, walls, size, unsolved, statuses, *store
        )


def wall_ends(landmarks: Array) -> Array:
    """(n, 2, 3), on each upright plane as it is estimated now. Its axes are those of its first sight."""
    up = landmarks["anchor_ecef"] / np.linalg.norm(landmarks["anchor_ecef"], axis=1)[:, None]
    rise = np.abs(np.einsum("nij,nj->ni", landmarks["axes_ecef"], up))
    rows = np.flatnonzero((rise[:, 2] < 0.5) & (is_structure(landmarks)))
    level = np.argmin(rise[rows, :2], axis=1)
    reach = np.column_stack([landmarks["low_m"][rows, level], landmarks["high_m"][rows, level]])
    value, axes = landmarks["value"], landmarks["axes_ecef"]
    aside = value[rows, :1] + value[rows, 1 + level][:, None] * reach
    offsets = reach[..., None] * axes[rows, level][:, None] - aside[..., None] * axes[rows, 2:]
    return np.asarray(landmarks["anchor_ecef"][rows, None] + offsets)
