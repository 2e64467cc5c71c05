"""Starts the filter bank from the satellites, runs it at each epoch, and publishes its results."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from planefix.fusion.aiding.satellites.source import Satellites
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.faults import Reason
from planefix.fusion.filter.states import CORE
from planefix.fusion.integrity.bank import FilterBank, Role
from planefix.fusion.integrity.exclusion import FaultDetection
from planefix.fusion.integrity.imu.monitor import ImuMonitor
from planefix.fusion.integrity.publication import publish
from planefix.fusion.integrity.separation import SubSolution
from planefix.fusion.integrity.sub_filter import Source, SubFilter
from planefix.fusion.settings import Mode
from planefix.fusion.solution import PositionEstimate, Snapshot, Solution

MAX_STEP_NS = 3600 * SECOND  # a longer step is a wrong time stamp
_EYE = np.eye(3)


class _Published(NamedTuple):
    """The newest rover epoch."""

    solution: Solution
    estimate: PositionEstimate  # before `publish`
    common_mode_covariance: Array
    origin: SubFilter
    shift_ecef: Array  # from that filter's position to the selected one
    variance_m2: float  # of that filter's position


class Supervisor:
    """One run of the bank, from a single-point position until a restart."""

    def __init__(self, bank: FilterBank, imu: ImuMonitor, earlier_resets: int) -> None:
        self.bank, self._imu, self._detection = bank, imu, FaultDetection(bank)
        self._earlier_resets, self._started_ns = earlier_resets, bank.epoch_ns
        self._newest: _Published | None = None
        self._interval_s = 1.0  # between rover epochs; a gap lengthens it only gradually

    @classmethod
    def start(cls, sources: list[Source], imu: ImuMonitor, resets: int) -> "Supervisor | None":
        """At the present epoch, if that gives a single-point position."""
        satellites = next(source for source in sources if isinstance(source, Satellites))
        if (fix := satellites.observations.locate(np.zeros(3))) is None:
            return None
        imu.restart_alignment()
        return cls(FilterBank(satellites, imu.samples, fix.position_ecef), imu, resets)

    @property
    def resets(self) -> int:
        return self._earlier_resets + self.bank.resets

    @property
    def age_ns(self) -> int:
        """From the start to the newest epoch."""
        return self._newest.solution.time_ns - self._started_ns if self._newest else 0

    def restart_cause(self) -> Reason | None:
        """Why the bank cannot go on to the present epoch, if it cannot."""
        navigator, time_ns = self.bank.primary.navigator, self.bank.epoch_ns
        if not self.bank.satellites.can_continue():
            return Reason.BASE_IN_DOUBT
        if not -SECOND < time_ns - navigator.time_ns < MAX_STEP_NS:
            return Reason.TIME_JUMPED
        return Reason.LOST if navigator.is_lost(time_ns) else None

    def epoch(self) -> Solution:
        """Update and compare the sub-filters, publish one, then check the IMU and the mounting."""
        bank, satellites = self.bank, self.bank.satellites
        self._imu.drop_after_gap(bank, bank.epoch_ns)
        primary, before = bank.primary, self._newest
        if before is None or before.origin is not primary:
            satellites.particles.reset()
        with_particles = satellites.settings.mode == Mode.RLI_AP
        chosen, compared = self._detection.epoch(satellites.particles if with_particles else None)
        origin = next((own for own in bank.filters.values() if own.solution is chosen), primary)
        solution = self._solution(origin, chosen)
        self._note_epoch(solution, origin, chosen)
        if self._imu.samples.newest_ns and (compared or bank.primary_role == Role.GNSS):
            self._imu.review(bank)
        self._calibrate(solution, compared)
        return solution

    def coast(self, time_ns: int) -> Solution:
        """The solution at a full second that had no rover epoch."""
        return self._solution(self.bank.primary, self._detection.coast(time_ns))

    def _solution(self, origin: SubFilter, chosen: SubSolution) -> Solution:
        """`chosen` as published, with the velocity and attitude of the sub-filter that it came
        from.
        """
        alarm, widest = self._detection.alarm, self._detection.widest
        published = publish(chosen.estimate, origin.gnss.common_mode_covariance, alarm=alarm)
        diagnostics = replace(chosen.diagnostics, reason=published.reason)
        if widest:
            diagnostics.separation_m, diagnostics.separation_sigmas = widest.metres, widest.sigmas
        return Solution(
            time_ns=chosen.time_ns,
            position_ecef=published.position_ecef,
            velocity_ecef=origin.navigator.antenna(chosen.time_ns).velocity_ecef,
            covariance_ecef=published.covariance_ecef,
            status=published.status,
            mode=origin.mode,
            resets=self.resets,
            ecef_from_body=origin.navigator.ecef_from_vehicle,
            diagnostics=diagnostics,
        )

    def _note_epoch(self, solution: Solution, origin: SubFilter, chosen: SubSolution) -> None:
        """Keep what `snapshot` needs until the next epoch."""
        self.bank.satellites.note_solution(chosen.differential)
        if self._newest is not None:
            step_s = (solution.time_ns - self._newest.solution.time_ns) / SECOND
            self._interval_s = min(step_s, 2 * self._interval_s) if step_s > 0 else 1.0
        navigator, common_mode = origin.navigator, origin.gnss.common_mode_covariance
        shift = solution.position_ecef - navigator.antenna(chosen.time_ns).position_ecef
        self._newest = _Published(
            solution, chosen.estimate, common_mode, origin, shift, navigator.variance_m2
        )

    def _calibrate(self, solution: Solution, compared: bool) -> None:
        """The mounting states are used only under a fix, or while its lock is held."""
        primary, calibration = self.bank.primary, self.bank.satellites.memory.calibration
        kalman = primary.navigator.kalman if primary.navigator.ecef_from_body is not None else None
        if kalman and not solution.diagnostics.reason:
            calibration.record(
                kalman, with_lidar=primary.mode.uses_lidar and solution.diagnostics.planes > 0
            )
        if compared and primary.lock.held:
            calibration.review(kalman)

    def snapshot(self) -> Snapshot | None:
        """The primary filter at its horizon, with the newest epoch's status and the present alarm."""
        if (newest := self._newest) is None:
            return None
        primary, estimate, shift = self.bank.primary, newest.estimate, newest.shift_ecef
        navigator = primary.navigator
        growth = _EYE * max(navigator.variance_m2 - newest.variance_m2, 0) / 3
        if primary is not newest.origin and primary.solution:  # it has taken over since the epoch
            status, shift = min(estimate.status, primary.solution.estimate.status), 0 * shift
            estimate, own = replace(estimate, status=status), primary.covariance(navigator.time_ns)
            if own.trace() > (estimate.covariance_ecef + growth).trace():
                estimate, growth = replace(estimate, covariance_ecef=own), 0 * growth
        published = publish(
            estimate, newest.common_mode_covariance, growth, alarm=self._detection.alarm
        )
        solution = newest.solution
        if published.status < solution.status:
            solution = replace(solution, status=published.status)
        return Snapshot(
            time_ns=navigator.time_ns,
            state=navigator.kalman.core(),
            covariance=navigator.kalman.covariance[:CORE, :CORE].copy(),
            ecef_from_body=navigator.ecef_from_body,
            solution=solution,
            shift_ecef=shift,
            position_covariance=published.covariance_ecef,
            interval_s=self._interval_s,
            mode=primary.mode,
            resets=self.resets,
        )
