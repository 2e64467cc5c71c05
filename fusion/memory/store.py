"""All that the estimator keeps when a filter is dropped or restarted, and what it has for a store."""

from typing import NamedTuple, Self

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.measurements import Measurement, Scan
from planefix.fusion.memory.calibration import Calibration
from planefix.fusion.memory.checkpoints import CalibrationCheckpoint, PoseCheckpoint
from planefix.fusion.memory.mapper import Mapper
from planefix.fusion.memory.plane_map import PlaneMap
from planefix.fusion.memory.records import (
    MapTile,
    Record,
    StartPose,
    StoredCalibration,
    StoreOpened,
)
from planefix.fusion.memory.tiles import Tiles
from planefix.fusion.sensors.lidar.features import ScanFeatures
from planefix.fusion.settings import Settings

_TILES_NS = 60 * SECOND  # between writes of the tiles that have changed, while driving


class SharedScan(NamedTuple):
    """The newest scan, whose features are extracted once for all that use them."""

    scan: Scan
    features: ScanFeatures
    navigator: Navigator  # for which they were extracted; it never uses the lasting map
    fused: bool  # that filter uses the LiDAR, and may be published
    placed: bool  # as in `Situation`
    anchored: bool  # likewise


class Memory:
    def __init__(self, settings: Settings) -> None:
        self.map, self.calibration = PlaneMap(), Calibration(settings)
        self.scan: SharedScan | None = None
        self.store: StoreOpened | None = None
        self.tiles = Tiles()
        self.mapper = Mapper(settings, self.tiles)
        self.pose_checkpoint, self.calibration_checkpoint = (
            PoseCheckpoint(),
            CalibrationCheckpoint(),
        )
        self._stopped, self._time_ns, self._tiles_ns = False, 0, 0

    def __deepcopy__(self, memo: object) -> Self:
        """A copy of a sub-filter shares it."""
        return self

    def forget_map(self) -> None:
        """What was mapped in this run. The lasting map loses only what is pending."""
        self.map = PlaneMap()
        self.mapper.withdraw()

    def recall(self, item: Measurement) -> bool:
        """Take in what comes from a store. Gives whether this item does."""
        match item:
            case StoreOpened():
                self.store = item
            case StoredCalibration():
                self.calibration.stored = item
            case MapTile():
                self.tiles.add(item)
            case StartPose() if item.time_ns:
                self.pose_checkpoint.stored = item
            case _:
                return False
        return True

    def review(self, navigator: Navigator, published: tuple[Array, Array], assumed: bool) -> None:
        """With the primary filter, and its antenna's published position and covariance.

        A position that is only `assumed` from the start pose does not replace that pose.
        """
        checkpoint, self._time_ns = self.pose_checkpoint, navigator.time_ns
        if checkpoint.review(navigator, published) and not (assumed and checkpoint.stored):
            checkpoint.store(navigator, published, self.scan.features if self.scan else None)
            self._stopped = True

    def take_records(self, final: bool = False) -> list[Record]:
        """What the store should now be given. At a stop the power may be cut, so all is due."""
        if self.store is None:
            return []
        hurry, self._stopped = final or self._stopped, False
        stored = self.calibration.stored
        due: list[Record | None] = [
            self.pose_checkpoint.due,
            self.calibration_checkpoint.take(len(stored.state) if stored else 0, hurry),
        ]
        self.pose_checkpoint.due = None
        if hurry:
            self.mapper.merge_all()
        if hurry or abs(self._time_ns - self._tiles_ns) > _TILES_NS:
            self._tiles_ns = self._time_ns
            due += self.tiles.take_changed()
        return [record for record in due if record]
