"""Makes a state's map from the smoothed track, which is tighter than the forward one and reaches further."""

import numpy as np

from planefix.daemon.pipeline.playback import Playback
from planefix.drivers.containers.state.records import decode
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.filter.imu_buffer import ImuBuffer
from planefix.fusion.filter.navigation_state import has_lidar_states
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.filter.states import CORE, POSITION
from planefix.fusion.measurements import Scan
from planefix.fusion.memory.mapper import Mapper
from planefix.fusion.memory.records import BaseSite, MapTile
from planefix.fusion.memory.tiles import Tiles
from planefix.fusion.sensors.lidar.features import FeatureExtractor
from planefix.fusion.settings import Settings
from planefix.fusion.smoothing.two_filter import StateEstimate

_WRITE_NS = 60 * SECOND  # between writes, after which distant tiles can leave the memory


class SmoothedMapping:
    def __init__(self, source: Playback, settings: Settings, imu: ImuBuffer) -> None:
        self._source, self._settings, self._imu = source, settings, imu
        self._tiles, self._extractor, self._written_ns = Tiles(), FeatureExtractor(), 0
        self._mapper = Mapper(settings, self._tiles)

    def add(self, scan: Scan, estimate: StateEstimate, base: BaseSite | None) -> None:
        """`estimate` is near the scan's end. It must be from a filter that used the LiDAR."""
        position_ecef, attitude = estimate.state[POSITION], estimate.ecef_from_body
        if attitude is None or base is None or not has_lidar_states(estimate.covariance):
            return
        self._tiles.approach(position_ecef)
        due = abs(estimate.time_ns - self._written_ns) > _WRITE_NS
        self._written_ns = estimate.time_ns if due else self._written_ns
        self._exchange(self._tiles.take_changed() if due else [])
        if not self._mapper.is_due(position_ecef):
            return
        navigator = Navigator(self._settings, self._imu, estimate.time_ns, position_ecef)
        navigator.resume(np.arange(CORE), (estimate.state, estimate.covariance), attitude)
        if features := self._extractor.extract(navigator, scan):
            self._mapper.add(features, estimate.covariance, base)

    def finish(self) -> None:
        self._mapper.merge_all()
        self._exchange(self._tiles.take_changed())

    def _exchange(self, changed: list[MapTile]) -> None:
        for data in self._source.exchange(changed, self._tiles.take_wanted()):
            if isinstance(tile := decode(data).record, MapTile):
                self._tiles.add(tile)
