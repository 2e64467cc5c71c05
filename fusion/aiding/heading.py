"""The heading from two antennas, as a receiver reports it, with the baseline's yaw as a state."""

import math
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from planefix.fusion.aiding.source import (
    INTERVAL_NS,
    AidingSource,
    Report,
    Situation,
    Unused,
    fuse,
)
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import ecef_from_enu, rotation
from planefix.fusion.common.gates import DECISION_GATE, VELOCITY_GATE
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.faults import Fault, FusionFault, Sensor
from planefix.fusion.filter.alignment import Azimuth
from planefix.fusion.filter.innovations import MeasurementModel, empty_model
from planefix.fusion.filter.navigator import Navigator, body_from_vehicle
from planefix.fusion.filter.states import ATTITUDE, CORE, IMU_ANGLES, IMU_DELAY, POSITION
from planefix.fusion.measurements import AntennaHeading, Measurement
from planefix.fusion.memory.store import Memory
from planefix.fusion.settings import Settings

_OLDEST_NS = 3 * SECOND // 2  # of a heading that is used; some receivers give one a second
_KEPT = 64  # headings: more than that time holds at 20 Hz, with the filter's delay
_LENGTH_M = 0.05  # a wrong integer changes the length by more, and a tape measure by less
_PITCH_RAD = math.radians(6.0)  # likewise the pitch, against the IMU's
_LEAST_SIGMA_RAD = math.radians(0.05)  # no receiver's multipath is smaller
_MULTIPATH_S = 300.0  # its correlation time at rest
_MULTIPATH_M = 10.0  # and its correlation length when driving
_STEADY_RAD = 0.01  # the largest turn around a heading that has no time
_SWAPPED_RAD = math.radians(30)  # from half a turn
_VERDICT = 4  # comparisons in a row that name a fault
_FAILED_UPDATES = 10  # in a row; a wrong integer lasts, and multipath is in the model
_INTERVAL_S = INTERVAL_NS / SECOND
_Z = np.array([0.0, 0.0, 1.0])


@dataclass
class HeadingStates:
    slots: Array  # the baseline's yaw on the vehicle in rad, then the multipath in sigmas
    time_ns: int
    rejected: int = 0  # updates in a row


class Heading(AidingSource[AntennaHeading, HeadingStates]):
    """It starts once it agrees with the inertial filter, which it may itself have aligned."""

    name, inputs = "heading", (AntennaHeading,)

    def __init__(self, settings: Settings, memory: Memory) -> None:
        super().__init__(settings, memory)
        self._recent: deque[AntennaHeading] = deque(maxlen=_KEPT)
        self._chosen: tuple[Measurement, AntennaHeading | None] | None = None  # for this tick
        self._used_ns = self._wrong_lengths = self._swapped = self._disagreeing = 0
        self._length_m, self._agrees = math.nan, False

    def receive(self, item: Measurement) -> None:
        """A receiver may give only the fraction of the length, by its licence."""
        assert isinstance(item, AntennaHeading)
        if (baseline := self.settings.baseline_xyz_m) is None:
            return
        length_m, self._length_m = math.hypot(*baseline), item.length_m
        wrong = min(abs(item.length_m - length_m), abs(item.length_m - length_m % 1)) > _LENGTH_M
        self._wrong_lengths = self._wrong_lengths + 1 if wrong else 0
        if not wrong:
            self._recent.append(item)

    def _newest(self, time_ns: int) -> AntennaHeading | None:
        return next(
            (h for h in reversed(self._recent) if 0 <= time_ns - h.time_ns < _OLDEST_NS), None
        )

    def azimuth(self, time_ns: int) -> Azimuth | None:
        heading, baseline = self._newest(time_ns), self.settings.baseline_xyz_m
        if heading is None or baseline is None or self._swapped >= _VERDICT:
            return None
        return Azimuth(baseline, heading.azimuth_rad)

    def is_due(self, item: Measurement) -> bool:
        return bool(self._recent) and super().is_due(item)

    def observe(self, item: Measurement, situation: Situation) -> AntennaHeading | None:
        """Every filter gets the same heading at one tick, and none gets one twice."""
        if self._chosen is None or self._chosen[0] is not item:
            heading = self._newest(situation.navigator.time_ns)
            self._chosen = item, heading if heading and heading.time_ns != self._used_ns else None
            self._used_ns = heading.time_ns if heading else 0
        return self._chosen[1]

    def check(self, observation: AntennaHeading, situation: Situation) -> float:
        """Compare it with the inertial filter, to within the mounting's sigma."""
        navigator, self._agrees = situation.independent, False
        if (model := heading_model(navigator, observation, 0.0)) is None:
            return 0.0
        row, apart_rad = model.core[0], abs(model.innovation[0])
        variance = row @ navigator.kalman.covariance[:CORE, :CORE] @ row + 2 * model.variance[0]
        self._agrees = apart_rad**2 < DECISION_GATE**2 * (
            variance + self.settings.baseline_sigma_rad**2
        )
        self._swapped = self._swapped + 1 if apart_rad > math.pi - _SWAPPED_RAD else 0
        self._disagreeing = 0 if self._agrees else self._disagreeing + 1
        return _INTERVAL_S if self._agrees else 0.0

    def can_start(self, situation: Situation) -> bool:
        return self._agrees and not situation.excluded

    def start(self, navigator: Navigator, observation: AntennaHeading) -> HeadingStates:
        slots = np.array(navigator.kalman.add(2))
        navigator.kalman.initialise(slots, 0.0, np.diag([self.settings.baseline_sigma_rad**2, 1.0]))
        return HeadingStates(slots, navigator.time_ns)

    def update(
        self, navigator: Navigator, own: HeadingStates, observation: AntennaHeading
    ) -> Report:
        """The reported sigma is taken both as noise and as multipath, which rest does not average."""
        kalman, seconds = navigator.kalman, (navigator.time_ns - own.time_ns) / SECOND
        decay, own.time_ns = np.ones(len(kalman.state)), navigator.time_ns
        decay[own.slots[1]] = math.exp(
            -seconds * (1 / _MULTIPATH_S + navigator.speed_mps / _MULTIPATH_M)
        )
        kalman.gauss_markov(decay, 1 - decay**2)
        yaw_rad, multipath = kalman.state[own.slots].tolist()
        if (model := heading_model(navigator, observation, yaw_rad)) is None:
            return Report(unused=Unused.FAILED_CHECK if observation.timed else Unused.TURNING)
        model.slots[0] = own.slots
        model.innovation[0] -= model.weights[0, 1] * multipath
        report = fuse(navigator, "azimuth", model, VELOCITY_GATE)
        own.rejected = 0 if report.fused else own.rejected + 1
        return replace(report, failed=own.rejected >= _FAILED_UPDATES)

    def stop(self, navigator: Navigator, own: HeadingStates) -> None:
        navigator.kalman.drop(own.slots.tolist())

    def faults(self, excluded: bool, imu_verified: bool) -> list[Fault]:
        if self._wrong_lengths >= _FAILED_UPDATES:
            return [
                Fault.of(
                    Sensor.HEADING, FusionFault.HEADING_LENGTH, metres=round(self._length_m, 1)
                )
            ]
        if self._swapped >= _VERDICT:
            return [Fault(Sensor.HEADING, FusionFault.HEADING_SWAPPED)]
        disagrees = excluded or self._disagreeing >= _FAILED_UPDATES
        return [Fault(Sensor.HEADING, FusionFault.HEADING_DISAGREES)] * disagrees


def heading_model(
    navigator: Navigator, heading: AntennaHeading, yaw_rad: float
) -> MeasurementModel | None:
    """One row in rad: the azimuth of b = C l, for the baseline l turned by `yaw_rad` on the vehicle.

    Its two weights are for that yaw and for the multipath. None if the pitch shows a wrong integer,
    or if the vehicle is turning and the heading has no time.
    """
    settings, state = navigator.settings, navigator.kalman.core()
    assert settings.baseline_xyz_m is not None
    span_ns = 0 if heading.timed else _OLDEST_NS
    steps = navigator.trajectory(navigator.attitude, heading.time_ns - span_ns - 1)
    attitude, rate_body = steps[-1]["ecef_from_body"], steps[-1]["rate_body"]
    if not heading.timed and math.dist(attitude[:, 0], navigator.attitude[:, 0]) > _STEADY_RAD:
        return None
    vector = attitude @ rotation(_Z * yaw_rad + rate_body * state[IMU_DELAY])
    vector = vector @ body_from_vehicle(state) @ settings.baseline_xyz_m
    axes = ecef_from_enu(state[POSITION])
    east, north, up = (vector @ axes).tolist()
    if abs(heading.pitch_rad - math.atan2(up, math.hypot(east, north))) > _PITCH_RAD:
        return None
    model = empty_model(1, 2)
    model.innovation[0] = math.remainder(heading.azimuth_rad - math.atan2(east, north), math.tau)
    model.core[0, ATTITUDE] = np.cross(vector, axes[:, :2] @ [north, -east]) / (east**2 + north**2)
    by_body = model.core[0, ATTITUDE] @ attitude
    model.core[0, IMU_ANGLES], model.core[0, IMU_DELAY] = by_body[1:], by_body @ rate_body
    sigma_rad = settings.heading_sigma_rad if math.isnan(heading.sigma_rad) else heading.sigma_rad
    sigma_rad = math.hypot(sigma_rad, _LEAST_SIGMA_RAD, _STEADY_RAD / 2 * (not heading.timed))
    model.weights[0], model.variance[0] = (by_body[2], sigma_rad), sigma_rad**2
    return model
