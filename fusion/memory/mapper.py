"""Makes the lasting map: averages each patch over one pass, then merges that pass into the tiles.

Each stored patch has the log odds that it still stands, as in Rosen's persistence filter. They rise
with each pass that sees it, and fall with each that goes by without.
"""

import math

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.filter.states import POSITION
from planefix.fusion.memory.records import BaseSite, MapTile
from planefix.fusion.memory.tiles import MAPPED, PASS_NS, Tiles, restated_m, tile_of
from planefix.fusion.sensors.lidar.features import ScanFeatures
from planefix.fusion.sensors.lidar.patch_model import (
    distance_jacobian,
    lasting_patches,
    origin_ecef,
)
from planefix.fusion.sensors.lidar.patches import (
    PATCH,
    associate,
    candidates,
    directions,
    is_line,
    transformed,
)
from planefix.fusion.settings import Settings

_PENDING = np.dtype([*MAPPED.descr, ("weight", "f8"), ("views", "i8")])
MAPPING_STEP_M = 1.0  # between the scans that are used; closer ones add nothing
_WORST_SIGMA_M = 0.15  # of the pose, at a patch; a worse one could be taken for its neighbour
_UNMODELLED_M = 0.01  # sigma of the pose's errors that have no state
_SAME_M = 0.2  # between two views of one patch
_MOVED_M = 0.6  # a stored patch this near to a new one is the same thing, moved
_LEAST_VIEWS = 3  # what is seen less often is traffic or foliage
_HELD_NS = 20 * SECOND  # after its last view, by when a fault of the filter will have shown
_PASSED_M = 4.0  # from where a patch was seen best, within which it should be seen again
_BETTER = 0.7  # a pose with this share of a stored patch's sigma places it anew
_SEEN = 1.5  # the log odds that a pass adds if it sees a patch
_MISSED = -1.2  # and if it does not, which a parked lorry may also cause
_MOST_LOG_ODDS = 4.5  # so that four passes undo any history
_FORGOTTEN = -0.5  # at these log odds a patch is deleted
_RANGE_SHARE = 0.002  # of its range: the sigma of one view of a patch


class Mapper:
    """It must be given only scans that were placed without the map."""

    def __init__(self, settings: Settings, tiles: Tiles) -> None:
        self._settings, self._tiles = settings, tiles
        self._pending: Array = np.empty(0, _PENDING)
        self._track: list[tuple[int, Array]] = []  # the places of the scans that are pending
        self._place_ecef, self._time_ns, self._merged_ns = np.zeros(3), 0, 0
        self._imu_ecef = np.zeros(3)
        self._base: BaseSite | None = None

    def is_due(self, imu_ecef: Array) -> bool:
        return math.dist(imu_ecef, self._imu_ecef) >= MAPPING_STEP_M

    def add(self, features: ScanFeatures, covariance: Array, base: BaseSite) -> None:
        """One scan, with the core covariance of the filter that placed it."""
        if base != self._base:
            self.merge_all()
        self._base, self._time_ns = base, features.time_ns
        self._imu_ecef = features.viewpoint.state[POSITION]
        self._place_ecef, up = features.viewpoint.sensor_ecef, features.level_from_ecef[2]
        level = lasting_patches(features, self._settings)
        seen = transformed(level, features.level_from_ecef.T, origin_ecef(features.viewpoint))
        rows, along = directions(seen, up)
        jacobian = distance_jacobian(seen["centre"][rows], along, features.viewpoint)
        variances_m2 = np.zeros(len(seen))
        np.maximum.at(variances_m2, rows, np.sum(jacobian @ covariance * jacobian, axis=1))
        sigmas_m = np.sqrt(variances_m2 + _UNMODELLED_M**2)
        precise = sigmas_m < _WORST_SIGMA_M
        self._average(seen[precise], sigmas_m[precise], up)
        if precise.all():
            self._track.append((self._time_ns, self._place_ecef))
        if abs(self._time_ns - self._merged_ns) > _HELD_NS / 4:
            self._merge(self._time_ns - _HELD_NS, self._time_ns - 2 * _HELD_NS)

    def withdraw(self) -> None:
        """Forget what is pending, since the filter that placed it has proved wrong."""
        self._pending, self._track = self._pending[:0], []

    def merge_all(self) -> None:
        """At a stop, or at the end."""
        self._merge(self._time_ns, self._time_ns)

    def _average(self, seen: Array, sigmas_m: Array, up: Array) -> None:
        """Move each pending patch towards its new view, and add those that are new."""
        pending, pairs = self._pending, associate(seen, self._pending, _SAME_M, up)
        ranges_m = np.linalg.norm(seen["centre"] - self._place_ecef, axis=1)
        weights = 1 / (sigmas_m**2 + (_RANGE_SHARE * ranges_m) ** 2)
        view, own = seen[pairs.seen], pending[pairs.known]
        own["weight"] += weights[pairs.seen]
        gain, apart = (weights[pairs.seen] / own["weight"])[:, None], view["centre"] - own["centre"]
        normal = own["normal"] + gain * (view["normal"] - own["normal"])
        own["normal"] = normal = normal / np.linalg.norm(normal, axis=1)[:, None]
        across = normal * np.sum(apart * normal, axis=1)[:, None]
        own["centre"] += gain * np.where(is_line(own)[:, None], apart, across)
        own["sigma_m"] += gain[:, 0] * (sigmas_m[pairs.seen] - own["sigma_m"])
        nearer = ranges_m[pairs.seen] < np.linalg.norm(own["centre"] - own["seen_from"], axis=1)
        own["seen_from"][nearer] = self._place_ecef
        own["views"] += 1
        own["looked_ns"] = self._time_ns
        pending[pairs.known] = own
        is_new = np.isin(np.arange(len(seen)), pairs.seen, invert=True)
        new = np.zeros(np.count_nonzero(is_new), _PENDING)
        new[list(PATCH.names or ())] = seen[is_new]
        new["sigma_m"], new["weight"], new["views"] = sigmas_m[is_new], weights[is_new], 1
        new["seen_from"], new["looked_ns"], new["log_odds"] = self._place_ecef, self._time_ns, _SEEN
        self._pending = np.concatenate([pending, new])

    def _merge(self, seen_until_ns: int, passed_until_ns: int) -> None:
        """Store the patches last seen by the first time. Count misses along the track to the second."""
        self._merged_ns, due = self._time_ns, self._pending["looked_ns"] <= seen_until_ns
        ready = self._pending[due & (self._pending["views"] >= _LEAST_VIEWS)]
        self._pending = self._pending[~due]
        keys = [tile_of(centre) for centre in ready["centre"]]
        for key in dict.fromkeys(keys):
            if tile := self._tiles.get(key):
                own = ready[[other == key for other in keys]][list(MAPPED.names or ())]
                self._tiles.replace(self._merged(tile, own.astype(MAPPED)))
        if passed := [place for time_ns, place in self._track if time_ns <= passed_until_ns]:
            self._track = self._track[len(passed) :]
            self._count_misses(np.array(passed))

    def _merged(self, tile: MapTile, new: Array) -> MapTile:
        """A tile that rests on the base's earlier coordinates starts again."""
        old = tile.patches[: 0 if restated_m(tile.base, self._base) else None].copy()
        up = new["centre"][0] / np.linalg.norm(new["centre"][0])
        same, near = associate(new, old, _SAME_M, up), candidates(new, old, _MOVED_M, up)
        own, view = old[same.known], new[same.seen]
        another_pass = np.abs(view["looked_ns"] - own["looked_ns"]) > PASS_NS
        log_odds = np.minimum(own["log_odds"] + _SEEN * another_pass, _MOST_LOG_ODDS)
        spread_m = np.sqrt(own["sigma_m"] ** 2 + view["sigma_m"] ** 2 + same.sigma_m**2)
        anew = (view["sigma_m"] < _BETTER * own["sigma_m"]) | (same.offset_m > 2 * spread_m)
        own[anew] = view[anew]
        own["log_odds"], own["looked_ns"] = log_odds, view["looked_ns"]
        old[same.known] = own
        moved = near.known[np.isin(near.seen, same.seen, invert=True)]
        moved = moved[np.abs(old["looked_ns"][moved] - self._time_ns) > PASS_NS]
        patches = np.concatenate([np.delete(old, moved), np.delete(new, same.seen)])
        return MapTile(tile.key, patches, self._base)

    def _count_misses(self, places_ecef: Array) -> None:
        for tile in self._tiles.around(places_ecef[-1]):
            apart_m = np.linalg.norm(tile.patches["seen_from"][:, None] - places_ecef, axis=2)
            missed = apart_m.min(axis=1) < _PASSED_M
            missed &= np.abs(tile.patches["looked_ns"] - self._time_ns) > PASS_NS + 2 * _HELD_NS
            if missed.any():
                patches = tile.patches.copy()
                patches["log_odds"][missed] += _MISSED
                patches["looked_ns"][missed] = self._time_ns
                standing = patches[patches["log_odds"] > _FORGOTTEN]
                self._tiles.replace(MapTile(tile.key, standing, tile.base))
