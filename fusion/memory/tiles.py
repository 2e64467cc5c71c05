"""The lasting map: patches in cubic tiles of ECEF, of which those near the vehicle are in memory."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.measurements import Station
from planefix.fusion.memory.records import BaseSite, MapTile, TileKey
from planefix.fusion.sensors.lidar.patches import PATCH
from planefix.fusion.settings import Settings

TILE_M = 200.0  # so the 27 tiles around the vehicle hold all that a search can reach
MAX_TILE_PATCHES = 4000  # several times what a tile of dense streets has
MAPPED = np.dtype(
    [
        *PATCH.descr,
        ("sigma_m", "f8"),  # of the pose that placed it; its neighbours share that error
        ("log_odds", "f8"),  # that it still stands
        ("seen_from", "f8", 3),  # the sensor's place at its nearest view
        ("looked_ns", "i8"),  # the last pass that saw it, or should have
    ]
)
USABLE_LOG_ODDS = 0.5  # a patch that was seen on one pass and missed on the next is below this
PASS_NS = 60 * SECOND  # two looks that are closer in time belong to one pass
_KEPT_TILES = 2  # on each side of the vehicle's own
_SAME_COORDINATES_M = 0.02  # a smaller change of a base's position is rounding
SAME_SITE_M = 20.0  # a base that averages its own position wanders less
_SAME_BASE_M = 0.02  # sigma on each axis of the offset between the map and today's coordinates
_OTHER_BASE_M = 0.15  # the same between two bases, which are surveyed apart


def tile_of(position_ecef: Array) -> TileKey:
    x, y, z = (math.floor(value / TILE_M) for value in position_ecef.tolist())
    return x, y, z


def _around(position_ecef: Array, tiles: int = 1) -> list[TileKey]:
    x, y, z = (range(i - tiles, i + tiles + 1) for i in tile_of(position_ecef))
    return list(itertools.product(x, y, z))


def base_site(settings: Settings, station: Station | None) -> BaseSite | None:
    """The coordinates in use for this base, if it has any."""
    stated = station.position_ecef if station else None
    position = stated if settings.base_ecef is None else tuple(settings.base_ecef.tolist())
    return BaseSite(station.identifier if station else 0, position) if position else None


def restated_m(mapped: BaseSite | None, now: BaseSite | None) -> float:
    """How far a base at the same site has changed its coordinates; 0 for any other."""
    apart_m = math.dist(mapped.position_ecef, now.position_ecef) if mapped and now else 0.0
    return apart_m if _SAME_COORDINATES_M < apart_m < SAME_SITE_M else 0.0


def datum_sigma_m(mapped: BaseSite | None, now: BaseSite | None) -> float:
    """Of the map's offset. Nothing says whether a restated base was moved or surveyed again."""
    if mapped and now and math.dist(mapped.position_ecef, now.position_ecef) >= SAME_SITE_M:
        return _OTHER_BASE_M
    return max(restated_m(mapped, now), _SAME_BASE_M)


class Nearby(NamedTuple):
    patches: Array  # dtype MAPPED
    base: BaseSite | None


class Tiles:
    """A tile is asked for as the vehicle nears it, and can be changed once it has been given."""

    def __init__(self) -> None:
        self._tiles: dict[TileKey, MapTile] = {}
        self._asked: set[TileKey] = set()
        self._wanted: list[TileKey] = []
        self._changed: dict[TileKey, None] = {}
        self._centre: TileKey | None = None

    def add(self, tile: MapTile) -> None:
        if tile.key not in self._changed:
            self._tiles[tile.key] = tile
            self._asked.add(tile.key)

    def get(self, key: TileKey) -> MapTile | None:
        return self._tiles.get(key)

    def replace(self, tile: MapTile) -> None:
        """Past MAX_TILE_PATCHES, those least likely to stand are left out."""
        kept = np.sort(np.argsort(-tile.patches["log_odds"], kind="stable")[:MAX_TILE_PATCHES])
        self._tiles[tile.key] = MapTile(tile.key, tile.patches[kept], tile.base)
        self._changed[tile.key] = None

    def approach(self, position_ecef: Array) -> None:
        """Ask for the tiles around this place, and let go of distant ones that are stored."""
        if (centre := tile_of(position_ecef)) != self._centre:
            self._centre = centre
            self._wanted += [key for key in _around(position_ecef) if key not in self._asked]
            kept = {*_around(position_ecef, _KEPT_TILES), *self._changed}
            self._asked = (self._asked | set(self._wanted)) & kept
            self._tiles = {key: tile for key, tile in self._tiles.items() if key in kept}

    def take_wanted(self) -> list[TileKey]:
        wanted, self._wanted = self._wanted, []
        return wanted

    def take_changed(self) -> list[MapTile]:
        changed, self._changed = self._changed, {}
        return [self._tiles[key] for key in changed]

    def around(self, position_ecef: Array) -> list[MapTile]:
        return [tile for key in _around(position_ecef) if (tile := self._tiles.get(key))]

    def near(self, position_ecef: Array, radius_m: float, time_ns: int) -> Nearby:
        """The usable patches that rest on the same base as most of those here.

        One from the present pass is left out, since it shares its error with the present pose.
        """
        by_base: dict[BaseSite | None, list[Array]] = {}
        for tile in self.around(position_ecef):
            if len(own := tile.patches):
                apart = own["centre"] - position_ecef
                usable = np.einsum("ij,ij->i", apart, apart) < radius_m**2
                usable &= own["log_odds"] > USABLE_LOG_ODDS
                usable &= np.abs(own["looked_ns"] - time_ns) > PASS_NS
                by_base.setdefault(tile.base, []).append(own[usable])
        found = [Nearby(np.concatenate(parts), base) for base, parts in by_base.items()]
        return max(found, key=lambda n: len(n.patches), default=Nearby(np.empty(0, MAPPED), None))
