"""The map's life cycle: it is made from the filter that does not use it, and used in one that does."""

import math
from dataclasses import replace

import numpy as np

from planefix.fusion.aiding.prior_map.locator import Locator
from planefix.fusion.aiding.prior_map.update import MapUpdate, MapView
from planefix.fusion.aiding.source import AidingSource, Report, Situation
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.faults import Fault, FusionFault, Sensor
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.filter.states import CORE, POSITION
from planefix.fusion.measurements import Measurement, Scan, Station
from planefix.fusion.memory.store import Memory, SharedScan
from planefix.fusion.memory.tiles import base_site, datum_sigma_m
from planefix.fusion.sensors.lidar.patch_model import lasting_patches
from planefix.fusion.sensors.lidar.patches import RANGE_M
from planefix.fusion.sensors.lidar.search import MOST_REACH_M, Match
from planefix.fusion.settings import Settings
from planefix.fusion.solution import BOUND_SIGMAS

_SHIFT_M = 0.3  # of the whole map, that the bound covers until carrier phases have checked it
_INTERVAL_NS = SECOND // 4  # between the scans that are matched
_LEFT_NS = 30 * SECOND  # without the map, after which its sub-filter may end
_NO_BETTER = 0.7  # it does once its variance is this share of that of the filter without the map
_ROUGH_M = 10.0  # the least sigma of a position that no fix has anchored, among reflections


class PriorMap(AidingSource[MapView, MapUpdate]):
    name, requires, inputs = "map", "lidar", (Station,)
    starts_with_update = True

    def __init__(self, settings: Settings, memory: Memory) -> None:
        super().__init__(settings, memory)
        self._locator = Locator()
        self._match: Match | None = None
        self._base = base_site(settings, None)
        self._viewed_ns = self._fused_ns = self._inflations = 0
        self._needless = False

    def receive(self, item: Measurement) -> None:
        assert isinstance(item, Station)
        self._base = base_site(self.settings, item)

    def is_due(self, item: Measurement) -> bool:
        return isinstance(item, Scan) and bool(self.memory.store and self.memory.store.with_map)

    def observe(self, item: Measurement, situation: Situation) -> MapView | None:
        shared, navigator, tiles = self.memory.scan, situation.navigator, self.memory.tiles
        if shared is None or shared.scan is not item:
            return None
        tiles.approach(place_ecef := navigator.kalman.core()[POSITION])
        if not shared.fused:
            return None
        self._extend_map(shared)
        searching = not situation.started and not self._locator.is_due(navigator.time_ns)
        if searching or 0 <= navigator.time_ns - self._viewed_ns < _INTERVAL_NS:
            return None
        self._viewed_ns = navigator.time_ns
        known, base = tiles.near(place_ecef, RANGE_M + MOST_REACH_M, self._viewed_ns)
        if not (len(known) or situation.started) or not (
            scan := shared.features.placed_by(navigator)
        ):
            return None
        seen = lasting_patches(scan, self.settings)
        return MapView(scan, seen, known, base, datum_sigma_m(base, self._base))

    def _extend_map(self, shared: SharedScan) -> None:
        mapper, navigator = self.memory.mapper, shared.navigator
        if navigator.inflations != self._inflations:
            self._inflations = navigator.inflations
            mapper.withdraw()
        due = shared.anchored and mapper.is_due(navigator.kalman.state[POSITION])
        if due and self._base and (scan := shared.features.placed_by(navigator)):
            mapper.add(scan, navigator.kalman.covariance[:CORE, :CORE], self._base)

    def check(self, observation: MapView, situation: Situation) -> float:
        """Search for a filter that does not use the map yet. For one that does, see if it gains."""
        navigator, shared = situation.navigator, self.memory.scan
        assert shared is not None
        if situation.started:
            no_better = navigator.variance_m2 > _NO_BETTER * shared.navigator.variance_m2
            self._needless = no_better and navigator.time_ns - self._fused_ns > _LEFT_NS
            return 0.0
        least_m = observation.datum_sigma_m + _ROUGH_M * (not situation.placed)
        covariance = navigator.covariance_of(navigator.antenna(navigator.time_ns))
        prior = observation.prior(covariance + np.eye(3) * least_m**2, navigator)
        known = observation.known_level()
        self._match = self._locator.locate(observation.scan, observation.seen, known, prior)
        self._locator.disagrees &= situation.anchored  # else the filter is the likelier to be wrong
        return 0.0

    def can_start(self, situation: Situation) -> bool:
        return self._match is not None

    def start(self, navigator: Navigator, observation: MapView) -> MapUpdate:
        self._needless, self._fused_ns = False, navigator.time_ns
        return MapUpdate(navigator, self._match)

    def can_continue(self) -> bool:
        return not self._needless

    def update(self, navigator: Navigator, own: MapUpdate, observation: MapView) -> Report:
        report = own.update(observation)
        self._fused_ns = navigator.time_ns if report.fused else self._fused_ns
        return replace(report, unchecked_m=self._unchecked_m(navigator))

    def _unchecked_m(self, navigator: Navigator) -> float:
        """What widens this filter's bound to cover a shifted map, or the filter without the map."""
        own_m, shared = math.sqrt(navigator.variance_m2), self.memory.scan
        needed_m = own_m + _SHIFT_M / BOUND_SIGMAS
        if shared and shared.placed:
            places = (
                n.antenna(navigator.time_ns).position_ecef for n in (navigator, shared.navigator)
            )
            other_m = math.sqrt(shared.navigator.variance_m2) + math.dist(*places) / BOUND_SIGMAS
            needed_m = min(needed_m, other_m)
        return math.sqrt(max(needed_m**2 - own_m**2, 0.0) / 3)

    def faults(self, excluded: bool, imu_verified: bool) -> list[Fault]:
        disagrees = excluded or self._locator.disagrees
        return [Fault(Sensor.FILTER, FusionFault.MAP_DISAGREES)] if disagrees else []
