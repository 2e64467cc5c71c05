"""Starts the filter bank from the satellites, runs it at each epoch, and publishes its results."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from planefix.fusion.aiding.satellites.source import Satellites
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.common.matrices import trace
from planefix.fusion.faults import Reason
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.filter.states import CORE
from planefix.fusion.integrity import priors
from planefix.fusion.integrity.bank import GNSS, INERTIAL, STARTING_DILUTION, FilterBank
from planefix.fusion.integrity.exclusion import FaultDetection
from planefix.fusion.integrity.imu.monitor import ImuMonitor
from planefix.fusion.integrity.protection import Alternative
from planefix.fusion.integrity.publication import Doubts, publish
from planefix.fusion.integrity.separation import SubSolution
from planefix.fusion.integrity.start import StartMonitor
from planefix.fusion.integrity.sub_filter import Source, SubFilter
from planefix.fusion.settings import Mode
from planefix.fusion.solution import PositionEstimate, Snapshot, Solution, Status

MAX_STEP_NS = 3600 * SECOND  # a longer step is a wrong time stamp
_JITTER_NS = SECOND // 50  # of the rover's time tags
_EYE = np.eye(3)


class Monitors(NamedTuple):
    """They outlive a restart."""

    imu: ImuMonitor
    start: StartMonitor


class _Published(NamedTuple):
    """The newest solution."""

    solution: Solution
    estimate: PositionEstimate  # before `publish`
    common_mode_covariance: Array
    doubts: Doubts
    origin: SubFilter
    shift_ecef: Array  # from that filter's position to the selected one
    variance_m2: float  # of that filter's position


class Supervisor:
    """One run of the bank, from a single-point position or a start pose until a restart."""

    def __init__(self, bank: FilterBank, monitors: Monitors, earlier_resets: int) -> None:
        self.bank, self._detection, (self._imu, self._start) = bank, FaultDetection(bank), monitors
        self._earlier_resets, self._started_ns = earlier_resets, bank.epoch_ns
        self._newest: _Published | None = None
        self._epoch_ns = 0  # the time of the newest rover epoch
        self._interval_s = 1.0  # between rover epochs; a gap lengthens it only gradually

    @classmethod
    def start(cls, sources: list[Source], monitors: Monitors, resets: int) -> "Supervisor | None":
        """At the present epoch, if that gives a single-point position."""
        observations = next(s for s in sources if isinstance(s, Satellites)).observations
        if (fix := observations.locate(STARTING_DILUTION)) is None:
            return None
        monitors.imu.restart_alignment()
        place = observations.tag_ns, fix.position_ecef
        return cls(FilterBank(sources, monitors.imu.samples, place), monitors, resets)

    def warm_start(self, navigator: Navigator) -> None:
        """Add the inertial filter from a start pose, so that there is a snapshot from now on."""
        self._start.begin(self.bank, navigator)
        self._detection.coast(navigator.time_ns)
        self._publish()

    @property
    def resets(self) -> int:
        return self._earlier_resets + self.bank.resets

    @property
    def age_ns(self) -> int:
        """From the start to the newest epoch."""
        return self._epoch_ns - self._started_ns if self._epoch_ns else 0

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
        self._start.locate(bank)
        primary, before = bank.primary, self._newest
        if before is None or before.origin is not primary:
            satellites.particles.reset()
        with_particles = satellites.settings.mode == Mode.RLI_AP
        compared = self._detection.epoch(satellites.particles if with_particles else None)
        if compared:
            self._review_start()
        solution = self._publish()
        satellites.note_solution(bank.primary.gnss.differential)
        if self._epoch_ns:
            step_s = (solution.time_ns - self._epoch_ns) / SECOND
            self._interval_s = min(step_s, 2 * self._interval_s) if step_s > 0 else 1.0
        self._epoch_ns = solution.time_ns
        if self._imu.samples.newest_ns and (compared or bank.primary_name == GNSS):
            self._imu.review(bank)
        self._calibrate(solution, compared)
        return solution

    def coast(self, time_ns: int) -> Solution:
        """The solution at a full second that had no rover epoch.

        If the next epoch is not yet due, the newest one is only carried on, as it is in a pose.
        """
        due_ns = self._epoch_ns + round(min(self._interval_s, 1.0) * SECOND) - _JITTER_NS
        if time_ns < due_ns and (snapshot := self.snapshot()):
            navigator = self.bank.primary.navigator
            antenna = navigator.antenna(time_ns)
            return replace(
                snapshot.solution,
                time_ns=time_ns,
                position_ecef=antenna.position_ecef + snapshot.shift_ecef,
                velocity_ecef=antenna.velocity_ecef,
                covariance_ecef=snapshot.position_covariance,
                ecef_from_body=navigator.ecef_from_vehicle,
                protection=snapshot.protection,
            )
        self._detection.coast(time_ns)
        self._review_start()
        return self._publish()

    def _review_start(self) -> None:
        primary = self.bank.primary
        self._start.review(self.bank)
        if self.bank.primary is not primary:
            self._detection.forget()

    @property
    def has_position(self) -> bool:
        """False if a start pose has been dropped before the satellites gave any."""
        return self._start.located or INERTIAL in self.bank.filters

    def _publish(self) -> Solution:
        """The primary filter's newest solution. Also keeps what `snapshot` needs until the next."""
        origin, widest = self.bank.primary, self._detection.widest
        chosen, navigator = origin.solution, origin.navigator
        assert chosen is not None
        estimate, common_mode, doubts = (
            chosen.estimate,
            chosen.common_mode_covariance,
            self._doubts(chosen),
        )
        if self.bank.repeater.suspected or self.bank.start_prior:
            excluded = self.bank.repeater.suspected
            reason = Reason.SATELLITES_EXCLUDED if excluded else Reason.UNCONFIRMED
            estimate = replace(estimate, status=min(estimate.status, Status.FLOAT), reason=reason)
        published = publish(estimate, common_mode, doubts)
        diagnostics = replace(chosen.diagnostics, reason=published.reason)
        if widest:
            diagnostics.separation_m, diagnostics.separation_sigmas = widest.metres, widest.sigmas
        solution = Solution(
            time_ns=chosen.time_ns,
            position_ecef=published.position_ecef,
            velocity_ecef=chosen.velocity_ecef,
            covariance_ecef=published.covariance_ecef,
            status=published.status,
            mode=origin.mode,
            resets=self.resets,
            ecef_from_body=navigator.ecef_from_vehicle,
            diagnostics=diagnostics,
            protection=published.protection,
        )
        shift = solution.position_ecef - navigator.antenna(chosen.time_ns).position_ecef
        self._newest = _Published(
            solution, estimate, common_mode, doubts, origin, shift, navigator.variance_m2
        )
        return solution

    def _doubts(self, chosen: SubSolution) -> Doubts:
        """The hypotheses about this solution of the primary filter.

        Wrong integers leave a position as good as its pseudoranges, unless an IMU has carried it
        from an earlier fix.
        """
        primary, alternatives = self.bank.primary, self._detection.alternatives()
        misled = primary.misled * priors.integer_chance(chosen)
        carried = primary.lock.held and primary.navigator.ecef_from_body is not None
        unfixed = primary.gnss.multipath.covariance
        if chosen.estimate.status >= Status.CONVERGED and not carried and unfixed is not None:
            probability = max(misled, priors.wrong_integers(chosen))
            alternatives.append(Alternative(probability, np.zeros(3), unfixed))
        risk = primary.navigator.settings.integrity_risk
        return Doubts(risk, misled, alternatives, unchecked=not self._start.located)

    def _calibrate(self, solution: Solution, compared: bool) -> None:
        """The mounting states are used only under a fix, or while its lock is held.

        They take up part of an antenna's sway, so they are not used while it sways.
        """
        primary, calibration = self.bank.primary, self.bank.satellites.memory.calibration
        navigator = primary.navigator
        usable = navigator.ecef_from_body is not None and navigator.sway.is_rigid
        kalman = navigator.kalman if usable else None
        if kalman and not solution.diagnostics.reason:
            with_lidar = primary.mode.uses_lidar and solution.diagnostics.planes > 0
            calibration.record(kalman, with_lidar)
            if compared:
                self._record_for_store(solution.time_ns)
        if compared and primary.lock.held:
            calibration.review(kalman)

    def _record_for_store(self, time_ns: int) -> None:
        """From the largest sub-filter that rests on no stored map, if that one is fixed."""
        bank = self.bank
        names = [name for name in bank.after(GNSS) if bank.is_publishable(name)]
        name = [n for n in names if n == INERTIAL or not bank.monitored[n].requires][-1]
        if (own := bank.filters[name]).lock.held:
            checkpoint = bank.satellites.memory.calibration_checkpoint
            checkpoint.record(own.navigator.kalman, own.mode.uses_lidar, time_ns)

    def snapshot(self) -> Snapshot | None:
        """The primary filter at its horizon, with the newest solution's status and doubts."""
        if (newest := self._newest) is None or not self.has_position:
            return None
        primary, estimate, shift = self.bank.primary, newest.estimate, newest.shift_ecef
        navigator, doubts = primary.navigator, newest.doubts
        growth = _EYE * max(navigator.variance_m2 - newest.variance_m2, 0) / 3
        if primary is not newest.origin and primary.solution:  # it has taken over since the epoch
            is_copy = primary.solution is newest.origin.solution
            doubts = doubts if is_copy else self._doubts(primary.solution)
            status = min(estimate.status, primary.solution.estimate.status)
            wider = max(
                estimate.covariance_ecef + growth, primary.covariance(navigator.time_ns), key=trace
            )
            estimate = replace(estimate, status=status, covariance_ecef=wider)
            shift, growth = 0 * shift, 0 * growth
        published = publish(estimate, newest.common_mode_covariance + growth, doubts)
        solution = newest.solution
        if published.status < solution.status:
            diagnostics = replace(solution.diagnostics, reason=published.reason)
            solution = replace(solution, status=published.status, diagnostics=diagnostics)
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
            protection=published.protection,
            start_prior=self.bank.start_prior,
        )
