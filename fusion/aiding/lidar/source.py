"""The LiDAR's life cycle: which scans are used, when it may start, and what its stop does to the map."""

import math

from planefix.fusion.aiding.lidar.check import LidarCheck
from planefix.fusion.aiding.lidar.update import LidarUpdate
from planefix.fusion.aiding.source import AidingSource, Report, Situation
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.faults import Fault, FusionFault, Sensor
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.filter.states import SWAY_RATE, VELOCITY
from planefix.fusion.measurements import Measurement, Scan
from planefix.fusion.memory.mapper import MAPPING_STEP_M
from planefix.fusion.memory.store import Memory, SharedScan
from planefix.fusion.sensors.lidar.features import FeatureExtractor, ScanFeatures
from planefix.fusion.settings import Mode, Settings

_SCAN_REACH_NS = 2 * SECOND  # a scan further from the filter's time has a wrong stamp
# A scan is due when any of these four is reached since the last one that was used.
_DRIFT_M = 0.005  # sigma of the inertial position's drift: what a scan measures of one plane
_VIEW_M = 3.0  # driven; the next scan must still overlap the same planes
_VIEW_RAD = 0.15  # turned, likewise
_LONGEST_S = 0.45  # so that a landmark is seen twice before it counts as out of view


class Lidar(AidingSource[ScanFeatures, LidarUpdate]):
    """Its observation is one scan's features, and its own states are the landmarks and the
    extrinsics.
    """

    name, inputs = "lidar", (Scan,)
    fault_prior = 1e-4  # dozens of landmarks check each other

    def __init__(self, settings: Settings, memory: Memory) -> None:
        super().__init__(settings, memory)
        self._extractor = FeatureExtractor()
        self.mounting_check = LidarCheck(settings.lidar_xyz_m[2])
        self.features: ScanFeatures | None = None  # of the newest scan that was used
        self._scan: Scan | None = None  # the newest, whether or not it was used
        self._arrival_stamped = self._in_doubt = False
        self._verified_ns = 0  # when a redundant fix last showed the filter to be right

    @property
    def mode(self) -> Mode:
        return self.settings.mode

    def is_due(self, item: Measurement) -> bool:
        return isinstance(item, Scan) and self.settings.mode.uses_lidar

    def observe(self, item: Measurement, situation: Situation) -> ScanFeatures | None:
        assert isinstance(item, Scan)
        navigator, shared = situation.navigator, self.memory.scan
        if item is self._scan:  # a later filter takes the scans that the first one took
            return shared.features.placed_by(navigator) if shared and shared.scan is item else None
        self._scan = item
        self._verified_ns = max(self._verified_ns, situation.redundant_fix_ns)
        if abs(item.start_ns - navigator.time_ns) > _SCAN_REACH_NS or self._can_skip(
            item, situation
        ):
            return None
        if features := self._extractor.extract(navigator, item):
            self.features, self._arrival_stamped = features, item.arrival_stamped
            fused = situation.started and not situation.excluded
            self.memory.scan = SharedScan(
                item, features, navigator, fused, situation.placed, situation.anchored
            )
        return features

    def _can_skip(self, scan: Scan, situation: Situation) -> bool:
        """Whether the IMU has carried the pose since the last scan as well as a scan would measure
        it, and the view has hardly changed.

        What was taken for the antenna's sway may be the IMU's error, so it counts as that here. The
        lasting map needs several views of each patch, and so closer ones. Every scan is used while
        no satellites bound the drift, and while features fail their gate.
        """
        last, navigator = self.features, situation.navigator
        needs_all = self.settings.every_scan or situation.coasting or self._in_doubt
        if needs_all or not situation.started or last is None:
            return False
        since_s = (scan.time_ns - last.time_ns) / SECOND
        sigma_mps = math.sqrt(sum(map(navigator.kalman.variance, (VELOCITY, SWAY_RATE))))
        mapping = situation.anchored and self.memory.store and self.memory.store.with_map
        view_m = MAPPING_STEP_M if mapping else _VIEW_M
        return (
            0 <= since_s < _LONGEST_S
            and sigma_mps * since_s < _DRIFT_M
            and navigator.speed_mps * since_s < view_m
            and abs(navigator.motion[5]) * since_s < _VIEW_RAD
        )

    def check(self, observation: ScanFeatures, situation: Situation) -> float:
        self.mounting_check.review(observation)
        return 0.0  # it looks only for gross errors, so passing it does not end an exclusion

    def can_start(self, situation: Situation) -> bool:
        return self.can_continue()

    def start(self, navigator: Navigator, observation: ScanFeatures) -> LidarUpdate:
        self._verified_ns = navigator.time_ns
        return LidarUpdate(navigator, self.memory, self._arrival_stamped)

    def can_continue(self) -> bool:
        """A stored calibration shows that this mounting has passed the check before."""
        passed = self.mounting_check.passed or self.memory.calibration.has_stored_lidar
        return passed and not self.mounting_check.fault

    def update(self, navigator: Navigator, own: LidarUpdate, observation: ScanFeatures) -> Report:
        report = own.update(observation)
        self._in_doubt = own.in_doubt if own.states.writes_map else self._in_doubt
        return report

    def stop(self, navigator: Navigator, own: LidarUpdate) -> None:
        """The filter may have been wrong since it was last verified, and so may the planes it stored."""
        if own.states.writes_map:
            self.memory.map.withdraw_since(self._verified_ns)
            self.memory.mapper.withdraw()

    def restart_checks(self, imu_was_faulty: bool) -> None:
        if imu_was_faulty:
            self.mounting_check = LidarCheck(self.settings.lidar_xyz_m[2])
        else:
            self.mounting_check.forget_scan()

    def faults(self, excluded: bool, imu_verified: bool) -> list[Fault]:
        if imu_verified and self.mounting_check.fault:
            return [self.mounting_check.fault]
        return [Fault(Sensor.LIDAR, FusionFault.LIDAR_DISAGREES)] if excluded else []
