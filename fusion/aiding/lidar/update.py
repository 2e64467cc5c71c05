"""One scan's features into one filter: associate, update, and renew the set of landmarks."""

import math

import numpy as np

from planefix.fusion.aiding.lidar.landmark_states import LandmarkStates
from planefix.fusion.aiding.lidar.matches import Fused, Matches, fuse_matches
from planefix.fusion.aiding.lidar.static_objects import StaticObjectCheck
from planefix.fusion.aiding.source import Report, Unused
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gates import PRECISE_RANGE_GATE
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.common.jit import kernel
from planefix.fusion.filter.navigator import ARRIVAL_SIGMA_S, ARRIVAL_WALK_S2PS, Navigator
from planefix.fusion.filter.states import (
    ATTITUDE,
    LIDAR_ANGLES,
    LIDAR_DELAY,
    VELOCITY,
)
from planefix.fusion.memory.store import Memory
from planefix.fusion.sensors.lidar.features import ScanFeatures
from planefix.fusion.sensors.lidar.landmarks import ASSOCIATION_M, Viewpoint, to_ecef
from planefix.fusion.sensors.lidar.patches import VEHICLE_HEIGHT_M
from planefix.fusion.sensors.lidar.planes import PLANE, is_structure, is_vertical

_WORST_ATTITUDE_RAD = math.radians(3.0)  # 3D sigma; beyond this, the linear model of a plane fails
_OWN_LANE_M = 2.5  # either side; a low object within this is traffic, however still it stands
_RENEW_NS = SECOND * 3 // 10  # adding and dropping landmarks costs more than a scan's update
_LEAST_EXPECTED = 6  # structures; with fewer, a passing tram could hide them all
_UNMATCHED_SHARE = 0.1  # of them; if fewer match, the scan counts as failed
_FAILING_GAIN = 0.15  # of the running share of failed planes: about a second of scans
_DOUBTFUL_SHARE = 0.05  # one scan that loses a third of its planes gives this running share
_FAILING_SHARE = 0.45  # a larger running share is more than traffic explains
_KNOCK_RAD = math.radians(2.0)  # sigma of a sudden turn of the LiDAR on its mount
_KNOCKED_M = 2.0  # the reach of the association after it, which moves a wall at 50 m so far
_LEAST_ASTRAY = 3  # landmarks that are lost or far off in one scan, for a knock to be tested
# The fall in chi-square that shows a knock: about 9 for each angle that it frees, and 23 for its
# prior of 1e-5 a scan.
_KNOCK_CHI_SQUARE = 50.0
_DELAY = np.array([LIDAR_DELAY])


@kernel
def _place(
    features: tuple[Array, Array],
    level_from_ecef: Array,
    viewpoint: Viewpoint,
    low_m: float,
    out: Array,
) -> Array:
    """Fill `out` as `LidarUpdate._candidates` describes, and give the mask. A structure whose top is
    below `low_m` may be a vehicle.
    """
    movable, count = np.zeros(len(out), np.bool_), 0
    for planes in features:
        for plane in planes:
            out[count], left_m = plane, 0.0
            to_ecef(plane, level_from_ecef, viewpoint.sensor_ecef, out[count])
            for i in range(3):
                offset_m = out[count]["centroid"][i] - viewpoint.sensor_ecef[i]
                left_m += offset_m * viewpoint.ecef_from_body[i, 1]
            movable[count] = is_vertical(plane) or (is_structure(plane) and plane["top_m"] < low_m)
            count += not movable[count] or abs(left_m) > _OWN_LANE_M
    return movable[:count]


class LidarUpdate:
    """One filter's LiDAR states. Its map belongs to `memory`."""

    def __init__(self, navigator: Navigator, memory: Memory, arrival_stamped: bool) -> None:
        memory.calibration.initialise_lidar(navigator.kalman)
        # With both stamped by arrival, the navigator models the delay that they share.
        self._delay_walks = arrival_stamped and not navigator.imu.arrival_stamped
        if not (arrival_stamped and navigator.imu.arrival_stamped):
            navigator.kalman.initialise(_DELAY, 0.0, ARRIVAL_SIGMA_S**2 * arrival_stamped)
        navigator.kalman.inflate(_DELAY, np.array([[navigator.settings.lidar_delay_sigma_s**2]]))
        memory.calibration.use_stored(navigator, True, arrival_stamped)
        self._navigator, self.states = navigator, LandmarkStates(navigator, memory)
        self._inflations = navigator.inflations
        self._corrections_ecef = navigator.large_corrections_ecef
        self._static_check, self._failing, self._knocked = StaticObjectCheck(), 0.0, False
        self._used = self._matched = self._renewed_ns = self._seen_ns = 0

    def update(self, features: ScanFeatures) -> Report:
        """It has failed once most planes have kept failing their gate."""
        navigator, kalman, states = self._navigator, self._navigator.kalman, self.states
        viewpoint, now_ns = features.viewpoint, features.time_ns
        states.writes_map = not features.shared
        if navigator.inflations != self._inflations:
            self._inflations = navigator.inflations
            self.clear()
        before_ecef, self._corrections_ecef = (
            self._corrections_ecef,
            navigator.large_corrections_ecef,
        )
        if self._corrections_ecef.tolist() != before_ecef.tolist():
            step_ecef = self._corrections_ecef - before_ecef
            states.shift(step_ecef)
            self._static_check.shift(step_ecef)
        if kalman.variance(ATTITUDE) > _WORST_ATTITUDE_RAD**2:
            return Report(unused=Unused.FILTER_UNCERTAIN, landmarks=self._used)
        states.inflate_degenerate(
            navigator.speed_mps * min(now_ns - self._seen_ns, SECOND) / SECOND
        )
        (planes, movable), self._seen_ns = self._candidates(features), now_ns
        states.landmarks["value"] = kalman.state[states.landmarks["slots"]]
        matches = self._associate(planes, viewpoint)
        renewing = now_ns - self._renewed_ns >= _RENEW_NS
        permanent = is_structure(states.landmarks) & ~states.landmarks["movable"]
        expected = min(
            np.count_nonzero(is_structure(planes) & ~movable), np.count_nonzero(permanent)
        )
        # Before the update: the planes were placed with the pose as it is now.
        if renewing:
            self._add_landmarks(planes.compress(~matches.known), movable[~matches.known], viewpoint)
        at = now_ns, viewpoint.sensor_ecef
        fused = fuse_matches(navigator.for_kernel(), matches, states.landmarks, at)
        self._review(fused, int(expected))
        if renewing:
            seconds = min(now_ns - self._renewed_ns, SECOND) / SECOND
            if self._delay_walks:
                kalman.inflate(_DELAY, np.array([[ARRIVAL_WALK_S2PS * seconds]]))
            states.add_process_noise(navigator.speed_mps * seconds, seconds)
            if len(moved := states.marginalise(viewpoint.sensor_ecef)):
                self._static_check.note_moved(moved, now_ns)
            self._renewed_ns = now_ns
        return Report(
            {"landmarks": fused.innovations},
            failed=self._failing >= _FAILING_SHARE,
            landmarks=self._used,
        )

    @property
    def in_doubt(self) -> bool:
        """Whether more planes have lately failed than traffic usually explains."""
        return self._failing > _DOUBTFUL_SHARE

    def _associate(self, planes: Array, viewpoint: Viewpoint) -> Matches:
        """The features that have a landmark, and their rows.

        A knock moves far walls out of the association's reach, where no gate would see them. So
        when landmarks go astray, a turn of the mounting is tested on the matches within its reach.
        """
        kalman, gate = self._navigator.kalman, PRECISE_RANGE_GATE
        near = self.states.match(planes, viewpoint, _KNOCKED_M if self._knocked else ASSOCIATION_M)
        before, self._matched = self._matched, len(near.planes)
        if before - self._matched + near.far_off < _LEAST_ASTRAY and not self.in_doubt:
            return near
        wide = self.states.match(planes, viewpoint, _KNOCKED_M)
        allowed = kalman.gate(wide.model, gate).cost - _KNOCK_CHI_SQUARE
        if (
            allowed < 0
            or kalman.gate_after_jump(wide.model, gate, LIDAR_ANGLES, _KNOCK_RAD).cost > allowed
        ):
            return near
        kalman.inflate(LIDAR_ANGLES, np.eye(3) * _KNOCK_RAD**2)
        return wide

    def _add_landmarks(self, planes: Array, movable: Array, viewpoint: Viewpoint) -> None:
        """Make landmarks of the best unmatched features. A `movable` one must have stood still."""
        navigator, states, barred = self._navigator, self.states, movable.copy()
        sigma_mps = math.sqrt(navigator.kalman.variance(VELOCITY))
        barred[movable] = ~self._static_check.review(
            planes.compress(movable), navigator.time_ns, navigator.speed_mps, sigma_mps
        )
        if np.count_nonzero(chosen := states.choose(planes, barred, viewpoint.sensor_ecef)):
            states.add(planes.compress(chosen), movable[chosen], viewpoint)

    def _candidates(self, features: ScanFeatures) -> tuple[Array, Array]:
        """The features that can be landmarks, in ECEF, and a mask of those that may be traffic."""
        both = features.level_planes, features.level_verticals
        low_m = VEHICLE_HEIGHT_M - self._navigator.settings.lidar_xyz_m[2]
        planes = np.empty(sum(map(len, both)), PLANE)
        movable = _place(both, features.level_from_ecef, features.viewpoint, low_m, planes)
        return planes[: len(movable)], movable

    def _review(self, fused: Fused, expected: int) -> None:
        """Update the running share of failed planes. At best, `expected` structures could match."""
        unmatched = expected >= _LEAST_EXPECTED and fused.structures / expected < _UNMATCHED_SHARE
        # If all walls are lost at once, the mounting may have turned far. The next scan measures it.
        self._knocked, self._used = unmatched and self._failing < _FAILING_GAIN, fused.features
        if self._knocked:
            self._navigator.kalman.inflate(LIDAR_ANGLES, np.eye(3) * _KNOCK_RAD**2)
        failed_share = 1.0 if unmatched else fused.failed_share
        self._failing += _FAILING_GAIN * (failed_share - self._failing)

    def clear(self) -> None:
        """Drop all landmarks, since they were placed from a position that has proved wrong."""
        self.states.clear()
        self._used = 0
