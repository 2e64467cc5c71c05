"""The start pose's life cycle, and its test against the scan that was stored with it."""

import math
from dataclasses import replace

from planefix.fusion.aiding.source import (
    AidingSource,
    Report,
    Scope,
    Situation,
    innovations_of,
)
from planefix.fusion.aiding.start_pose import initial
from planefix.fusion.common.gates import DECISION_GATE
from planefix.fusion.faults import Fault
from planefix.fusion.filter.imu_buffer import ImuBuffer
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.measurements import Measurement, Scan
from planefix.fusion.memory.records import Handover, StartPose, StoredScan
from planefix.fusion.memory.store import Memory
from planefix.fusion.sensors.lidar.features import ScanFeatures
from planefix.fusion.sensors.lidar.patches import Kind, patches_of, transformed
from planefix.fusion.sensors.lidar.search import search
from planefix.fusion.settings import Settings

_MOVED_PRIOR = 0.1  # that the vehicle was towed or driven while the computer was off
CHECKED_PRIOR = 1e-4  # the same once a scan has matched, and of a handover
_SCANS = 3  # that must agree on a verdict, since one may be hidden by a passer-by
_MOST_SCANS = 20  # that are tried
_REACH_M = 3.0  # of the search
_REACH_RAD = math.radians(10)  # likewise
_SAME_M = 0.08  # between the two scans of one place
_SAME_RAD = math.radians(0.6)  # likewise
_LEAVING_MPS = 0.05  # at a higher speed the scans are no longer from the stored place
_CLEAR_LEAD = 7.0  # the log likelihood ratio of a match that determines the place
_LEAST_PATCHES = 6  # upright ones, in a stored scan that can refute a pose
_LEAST_SHARE = 0.2  # of the upright patches; another place matches fewer


class StartPoseSource(AidingSource[ScanFeatures | None, Report]):
    """`integrity/start.py` starts it. `pending` is the pose that has yet to be used."""

    name, scope, inputs = "start_pose", Scope.INITIAL, (StartPose, Handover)

    def __init__(self, settings: Settings, memory: Memory) -> None:
        super().__init__(settings, memory)
        self.pending: StartPose | Handover | None = None
        self._report, self._scans, self._verdicts = Report(), 0, 0
        self._scan: StoredScan | None = None  # while it is being compared
        self._confirming: tuple[ScanFeatures, StoredScan] | None = None

    def receive(self, item: Measurement) -> None:
        assert isinstance(item, StartPose | Handover)
        self.pending = item

    def navigator_at(self, imu: ImuBuffer, time_ns: int) -> Navigator | None:
        """From the pending pose, if the IMU's samples agree with it now."""
        if isinstance(pose := self.pending, Handover):
            navigator = initial.resumed(self.settings, imu, pose)
            navigator.advance(time_ns)
            self.fault_prior, self._scan = max(pose.start_prior, CHECKED_PRIOR), None
            return navigator if navigator.ecef_from_body is not None else None
        if pose is None or (samples := initial.resting_samples(imu, time_ns)) is None:
            return None
        navigator = Navigator(self.settings, imu, time_ns, pose.position_ecef)
        initial.at_rest(navigator, pose, samples, self.memory.calibration)
        model = initial.levelling_model(navigator, samples)
        gated = navigator.update(model, DECISION_GATE)
        self._report = Report({"levelling": innovations_of(model, gated, DECISION_GATE)})
        self.fault_prior, self._scan = _MOVED_PRIOR, pose.scan
        return navigator if gated.accepted.all() else None

    def is_due(self, item: Measurement) -> bool:
        return isinstance(item, Scan) and self._scan is not None

    def observe(self, item: Measurement, situation: Situation) -> ScanFeatures | None:
        shared = self.memory.scan
        return shared.features if situation.started and shared and shared.scan is item else None

    def check(self, observation: ScanFeatures | None, situation: Situation) -> float:
        """Each scan from the vehicle at rest votes for or against the pose."""
        assert observation is not None and self._scan is not None
        stored = transformed(self._scan.patches_lidar, observation.level_from_lidar)
        match = search(patches_of(observation), stored, _REACH_M, _REACH_RAD)
        if match and match.lead > _CLEAR_LEAD:
            same = math.hypot(*match.shift_m) < _SAME_M and abs(match.yaw_rad) < _SAME_RAD
            self._verdicts += 1 if same else -1
        elif (stored["kind"] != Kind.ROAD).sum() >= _LEAST_PATCHES:
            self._verdicts -= match is None or match.share < _LEAST_SHARE
        self._scans += 1
        if self._verdicts >= _SCANS:
            self.fault_prior, self._confirming = CHECKED_PRIOR, (observation, self._scan)
        left = situation.navigator.speed_mps > _LEAVING_MPS
        if abs(self._verdicts) >= _SCANS or self._scans >= _MOST_SCANS or left:
            self._scan = None
        return 0.0

    def start(self, navigator: Navigator, observation: ScanFeatures | None) -> Report:
        self.pending, self._scans, self._verdicts = None, 0, 0
        return self._report

    def can_continue(self) -> bool:
        return self._verdicts > -_SCANS

    def update(self, navigator: Navigator, own: Report, observation: ScanFeatures | None) -> Report:
        """The scan that confirms the pose also gives the attitude. Nothing else is fused."""
        if self._confirming and observation is self._confirming[0]:
            if model := initial.scan_attitude_model(navigator, *self._confirming):
                navigator.update(model, DECISION_GATE)
        return replace(own, tied=self.fault_prior <= CHECKED_PRIOR)

    def faults(self, excluded: bool, imu_verified: bool) -> list[Fault]:
        """`StartMonitor` reports a wrong pose for a time, since it is never tried again."""
        return []
