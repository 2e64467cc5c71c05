"""The plane map (the paper's section 5): landmarks that have left the filter, indexed by place."""

import itertools
import math

import numpy as np

from planefix.fusion.common.arrays import Array, joined
from planefix.fusion.sensors.lidar.landmarks import ASSOCIATION_M, LANDMARK, associate

MAX_PLANES = 50_000  # about 20 MB, or 60 km of city street
_BLOCK_M = 100.0  # about a LiDAR's range, so the blocks around the vehicle hold all that it sees

Block = tuple[int, ...]


def _block(position_ecef: Array) -> Block:
    return tuple(math.floor(value / _BLOCK_M) for value in position_ecef.tolist())


def _offset_variance(landmark: Array) -> float:
    """At the middle of its extent: the paper's precision indicator (43), squared."""
    lever = np.array([1.0, *(landmark["low_m"] + landmark["high_m"]) / 2])
    return float(lever @ landmark["covariance"] @ lever)


class PlaneMap:
    """LANDMARK rows in cubic blocks of ECEF. Past MAX_PLANES, the block changed longest ago is
    dropped.
    """

    def __init__(self) -> None:
        self._blocks: dict[Block, Array] = {}  # least recently changed first
        self._near: tuple[Block, Array] | None = None
        self.size = self._names = 0

    def new_name(self) -> int:
        """A number that no other landmark has had."""
        self._names += 1
        return self._names

    def store(self, landmark: Array) -> None:
        """Keep this one-row array, unless the map has a better estimate under the same name."""
        key = _block(landmark["anchor_ecef"][0])
        self._near = None
        for other in self._around(key):
            same = (self._blocks[other]["name"] == landmark["name"][0]).nonzero()[0]
            if len(same):
                if _offset_variance(self._blocks[other][same[0]]) <= _offset_variance(landmark[0]):
                    self._blocks[other]["seen_ns"][same] = landmark["seen_ns"][0]
                    return
                self._remove(other, same)
        self._blocks[key] = joined(self._blocks.pop(key, landmark[:0]), landmark)
        self.size += 1
        while self.size > MAX_PLANES:
            self.size -= len(self._blocks.pop(next(iter(self._blocks))))

    def discard(self, landmark: Array) -> None:
        """Remove the stored plane that has this one-row array's name."""
        for key in self._around(_block(landmark["anchor_ecef"][0])):
            self._remove(key, np.flatnonzero(self._blocks[key]["name"] == landmark["name"][0]))
        self._near = None

    def withdraw_since(self, time_ns: int) -> None:
        """Remove the planes that were last seen after this time."""
        for key, block in self._blocks.items():
            self._remove(key, np.flatnonzero(block["seen_ns"] > time_ns))
        self._near = None

    def _remove(self, key: Block, rows: Array) -> None:
        self._blocks[key] = np.delete(self._blocks[key], rows)
        self.size -= len(rows)

    def _around(self, centre: Block) -> list[Block]:
        keys = itertools.product(*(range(index - 1, index + 2) for index in centre))
        return [key for key in keys if key in self._blocks]

    def find(self, planes: Array, position_ecef: Array) -> tuple[Array, Array]:
        """The stored landmarks near this place, and for each plane its match among them or -1."""
        key = _block(position_ecef)
        if self._near is None or self._near[0] != key:
            near = b"".join(self._blocks[other].tobytes() for other in self._around(key))
            self._near = key, np.frombuffer(bytearray(near), LANDMARK)
        return self._near[1], associate(planes, self._near[1], ASSOCIATION_M)
