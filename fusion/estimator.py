"""Measurements in, solutions out: which sensors are believed, and what is published."""

import math
from dataclasses import replace

import numpy as np

from planefix.fusion.aiding.lidar.check import LidarAudit
from planefix.fusion.aiding.lidar.update import LidarUpdate
from planefix.fusion.aiding.satellites.ambiguity.particles import ParticleFilter
from planefix.fusion.aiding.wheels.source import WheelAudit, WheelBuffer
from planefix.fusion.aiding.zupt import INTERVAL_NS
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.faults import Doubt, Fault, Reason, Sensor
from planefix.fusion.filter.alignment import Aligner
from planefix.fusion.filter.imu_buffer import ImuBuffer
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.filter.states import CORE
from planefix.fusion.integrity.bank import FULL, INERTIAL, SATELLITES, Panel
from planefix.fusion.integrity.imu.check import ImuAudit
from planefix.fusion.integrity.imu.history import level_velocity
from planefix.fusion.integrity.separation import is_strong
from planefix.fusion.integrity.sub_filter import Opinion, Solver
from planefix.fusion.measurements import (
    BaseEpoch,
    Broadcast,
    Epoch,
    Equipment,
    ImuBatch,
    Klobuchar,
    Mark,
    Measurement,
    Scan,
    Station,
    WheelBatch,
)
from planefix.fusion.memory.calibration import mounting_faults
from planefix.fusion.predictor import Snapshot
from planefix.fusion.sensors.gnss.observation_model import Observer
from planefix.fusion.sensors.lidar.features import PlaneFinder, Sighting
from planefix.fusion.settings import Mode, Settings
from planefix.fusion.solution import Solution, error_bound_m

_MAX_STEP_NS = 3600 * SECOND  # a longer step is a wrong time stamp
_SCAN_REACH_NS = 2 * SECOND  # a scan further from the present has a wrong one too
_RESTART_SHOWN_NS = 5 * SECOND  # so that a restart is not over before anyone is told
_SPARED_NS = SECOND // 20  # from the end of the last one used: every other scan at 10 Hz
_EYE = np.eye(3)


class Estimator:
    """Takes measurements in time order, IMU samples ahead of the rest."""

    def __init__(self, settings: Settings, resets: int = 0) -> None:
        self.settings, self.observer = settings, Observer(settings)
        self.particles = ParticleFilter(settings.particles, settings.seed)
        self._imu, self._aligner = (
            ImuBuffer(settings.vehicle_from_imu, bool(settings.mirror_ns)),
            Aligner(),
        )
        self.imu_audit = ImuAudit(settings.imu)
        self._finder, self.lidar_audit = PlaneFinder(), LidarAudit(settings.lidar_xyz_m[2])
        self._wheels, self.wheel_audit = WheelBuffer(), WheelAudit()
        self.panel: Panel | None = None
        self.sighting: Sighting | None = None  # of the newest scan that could be placed
        self._earlier_resets, self._interval_s = resets, 1.0
        self._last: tuple[Solution, Solver, Array, float] | None = (
            None  # with the filter's own then
        )
        self._imu_doubt: Doubt | None = None  # why the attitude was lost, until it is back
        self._mounting_faults: list[Fault] = []
        self._based_on: int | None = None  # the base's count of changes, while it is in use
        self._restart_cause: Reason | None = None
        self._started_ns, self.waiting_for = 0, Reason.NO_EPOCHS_YET

    @property
    def navigator(self) -> Navigator | None:
        return self.panel.lead.navigator if self.panel else None

    @property
    def lidar(self) -> LidarUpdate | None:
        return self.panel.lead.lidar if self.panel else None

    @property
    def resets(self) -> int:
        return self._earlier_resets + (self.panel.resets if self.panel else 0)

    @property
    def faults(self) -> tuple[Fault, ...]:
        """The sensors that are in doubt now, and why."""
        panel = self.panel
        imu = self._imu.fault or self._imu_doubt
        imu = imu or (Doubt.IMU_DISAGREES if panel and panel.imu_latch.out else None)
        lidar = Doubt.LIDAR_DISAGREES if panel and panel.lidar_latch.out else None
        unfit = self.lidar_audit.fault if self.imu_audit.faces_forwards else None
        slipped = panel and panel.wheel_latch.out
        found = [
            self.imu_audit.fault or (Fault(Sensor.IMU, imu) if imu else None),
            unfit or (Fault(Sensor.LIDAR, lidar) if lidar else None),
            self.wheel_audit.fault
            or (Fault(Sensor.WHEELS, Doubt.WHEELS_DISAGREE) if slipped else None),
            self.observer.base.fault,
            Fault(Sensor.ROVER, Doubt.NO_EPHEMERIDES) if self.observer.lacks_orbits else None,
            *self._mounting_faults,
        ]
        if self._restart_cause and (
            self._last is None or self._last[0].time_ns - self._started_ns < _RESTART_SHOWN_NS
        ):
            found.append(Fault.of(Sensor.FILTER, Doubt.RESTARTED, cause=self._restart_cause))
        return tuple(filter(None, found))

    def feed(self, item: Measurement) -> Solution | None:
        try:
            solution = self._dispatch(item)
            solvers = self.panel.solvers.values() if self.panel else ()
            if all(math.isfinite(solver.navigator.speed_mps) for solver in solvers):
                return solution
        except np.linalg.LinAlgError:
            pass
        self._abandon(Reason.NUMERICAL_FAILURE)
        return None

    def _dispatch(self, item: Measurement) -> Solution | None:
        match item:
            case ImuBatch():
                if self.settings.mode != Mode.R:
                    self._imu.add(item)
                    self.imu_audit.history.note_imu(self._imu)
            case WheelBatch():
                self._wheels.add(item)
            case Epoch():
                return self._epoch(item)
            case Mark():
                return self._mark(self.panel, item) if self.panel else None
            case Scan():
                if self.panel and self.settings.mode.uses_lidar:
                    self._scan(self.panel, item)
            case BaseEpoch():
                self.observer.base.add(item)
            case Station():
                self.observer.base.place(item)
            case Equipment():
                self.observer.describe(item)
            case Broadcast():
                self.observer.orbits.add(item)
            case Klobuchar():
                if math.isfinite(sum(item.coefficients)):
                    self.observer.klobuchar = np.array(item.coefficients)
            case _:
                raise TypeError(f"not a measurement: {type(item).__name__}")
        return None

    def _epoch(self, epoch: Epoch) -> Solution | None:
        base = self.observer.base
        believed = base.fault is None
        self.observer.receive(epoch)
        # The filters have been resting on a position that now proves wrong.
        if (
            believed
            and base.fault
            and base.fault.kind == Doubt.BASE_MISPLACED
            and self._based_on == base.changes
        ):
            self._abandon(Reason.BASE_IN_DOUBT)
        if (panel := self._ready(epoch)) is None:
            return None
        self._check_attitude(panel, epoch.time_ns)
        lead = panel.lead
        if self._last is None or self._last[1] is not lead:
            self.particles.forget()
        opinion, heard = panel.epoch(self.particles if self.settings.mode == Mode.RLI_AP else None)
        lead = next((s for s in panel.solvers.values() if s.opinion is opinion), lead)
        solution = self._solution(panel, lead, opinion)
        self._based_on = base.changes if opinion.differential else None
        if self._last is not None:
            step_s = (solution.time_ns - self._last[0].time_ns) / SECOND
            self._interval_s = min(step_s, 2 * self._interval_s) if step_s > 0 else 1.0
        shift = solution.position_ecef - lead.navigator.antenna(opinion.time_ns).position_ecef
        self._last = solution, lead, shift, lead.navigator.variance_m2
        if self._imu.newest_ns and (heard or panel.lead_role == SATELLITES):
            self._review_imu(panel)
        if heard and panel.lead.selector.descended:
            kalman = panel.lead.navigator.kalman
            inertial = panel.lead_role != SATELLITES
            self._mounting_faults = (
                mounting_faults(kalman.state, kalman.covariance) if inertial else []
            )
        return solution

    def _check_attitude(self, panel: Panel, time_ns: int) -> None:
        """A gap in the samples ends the inertial solvers, through no fault of theirs."""
        for role in (INERTIAL, FULL):
            if (solver := panel.solvers.get(role)) and not solver.navigator.can_reach(time_ns):
                self._imu_doubt = self._imu.fault or Doubt.IMU_GAP
                panel.dismiss(INERTIAL)

    def _review_imu(self, panel: Panel) -> None:
        alone, audit = panel.solvers[SATELLITES], self.imu_audit
        navigator = alone.navigator
        if (inertial := panel.solvers.get(INERTIAL)) and inertial.navigator.often_contradicted:
            panel.blame(INERTIAL)
        satellites = alone.opinion.diagnostics.satellites if alone.opinion else 0
        if (velocity := level_velocity(navigator, satellites)) is None:
            return
        if audit.history.note_velocity(velocity):
            audit.review(navigator.time_ns, panel.imu_latch.out)
        if audit.fault and INERTIAL in panel.solvers:
            panel.dismiss(INERTIAL)
            self.lidar_audit = LidarAudit(self.settings.lidar_xyz_m[2])
        if INERTIAL not in panel.solvers:
            found = self._aligner.observe(navigator, audit.direction)
            if found and not audit.fault:
                panel.solvers[INERTIAL] = alone.with_attitude(found)
                self._aligner, self._imu_doubt = Aligner(), None
                self.lidar_audit.forget_scan()

    def _scan(self, panel: Panel, scan: Scan) -> None:
        solver, audit = panel.solvers.get(FULL) or panel.solvers.get(INERTIAL), self.lidar_audit
        if solver is None or abs(scan.start_ns - solver.navigator.time_ns) > _SCAN_REACH_NS:
            return
        if self._can_spare(solver, scan):
            return
        if (sighting := self._finder.find(solver.navigator, scan)) is None:
            return
        self.sighting = sighting
        audit.review(sighting)
        if solver.lidar is None:
            if audit.proven and not audit.fault:
                panel.solvers[FULL] = solver.with_lidar(scan.tied)
        elif audit.fault or not audit.proven:
            panel.dismiss(FULL)
        elif not solver.lidar.update(sighting):
            panel.blame(FULL, panel.lidar_latch)

    def _can_spare(self, solver: Solver, scan: Scan) -> bool:
        """While many satellites are fixed, a few scans a second keep the landmarks ready."""
        opinion, last = solver.opinion, self.sighting
        if self.settings.every_scan or solver.lidar is None or opinion is None or last is None:
            return False
        held = is_strong(opinion) and scan.start_ns - opinion.time_ns < SECOND
        return held and scan.start_ns - last.time_ns < _SPARED_NS

    def _ready(self, epoch: Epoch) -> Panel | None:
        if self.panel is not None:
            navigator = self.panel.lead.navigator
            if not -SECOND < epoch.time_ns - navigator.time_ns < _MAX_STEP_NS:
                self._abandon(Reason.TIME_JUMPED)
            elif navigator.is_lost(epoch.time_ns):
                self._abandon(Reason.LOST)
            else:
                return self.panel
        if (fix := self.observer.locate(np.zeros(3))) is None:
            self.waiting_for = Reason.NO_FIRST_POSITION
            return None
        self._started_ns, self._aligner = epoch.time_ns, Aligner()
        self.panel = Panel(self.settings, self.observer, self._imu, fix.position_ecef)
        return self.panel

    def _abandon(self, cause: Reason) -> None:
        self._earlier_resets = self.resets + 1
        self.panel = self._last = None
        self._restart_cause = self.waiting_for = cause

    def _mark(self, panel: Panel, mark: Mark) -> Solution | None:
        if abs(mark.time_ns - panel.lead.navigator.time_ns) > _MAX_STEP_NS:
            return None
        for solver in panel.solvers.values():
            solver.mark(mark.time_ns, closely=solver is panel.lead)
        self._check_attitude(panel, mark.time_ns)
        if self._wheels and mark.time_ns % INTERVAL_NS == 0 and INERTIAL in panel.solvers:
            self._use_wheels(panel)
        if not mark.report:
            return None
        return self._solution(panel, panel.lead, panel.coast(mark.time_ns))

    def _use_wheels(self, panel: Panel) -> None:
        witness, full, audit = panel.solvers[INERTIAL], panel.solvers.get(FULL), self.wheel_audit
        if audit.review(self._wheels, witness.navigator):
            panel.wheel_latch.agree(INTERVAL_NS / SECOND)
        if full is None or full.wheels is None:
            if audit.proven and not panel.wheel_latch.out:
                panel.solvers[FULL] = (full or witness).with_wheels()
        elif audit.fault or not full.wheels.update(self._wheels):
            panel.blame(FULL, panel.wheel_latch)

    def _solution(self, panel: Panel, solver: Solver, opinion: Opinion) -> Solution:
        choice, diagnostics = opinion.choice, replace(opinion.diagnostics)
        if panel.dissent:
            choice = panel.dissent.cover(choice)
        choice = replace(
            choice, covariance_ecef=choice.covariance_ecef + solver.gnss.shared_covariance
        )
        status = choice.status.limited(error_bound_m(choice.covariance_ecef))
        diagnostics.reason = choice.reason if status == choice.status else Reason.BOUND_TOO_WIDE
        if panel.widest:
            diagnostics.witness_gap_m = panel.widest.metres
            diagnostics.witness_sigmas = panel.widest.sigmas
        return Solution(
            time_ns=opinion.time_ns,
            position_ecef=choice.position_ecef,
            velocity_ecef=solver.navigator.antenna(opinion.time_ns).velocity_ecef,
            covariance_ecef=choice.covariance_ecef,
            status=status,
            mode=solver.mode,
            resets=self.resets,
            ecef_from_body=solver.navigator.ecef_from_vehicle,
            diagnostics=diagnostics,
        )

    def snapshot(self) -> Snapshot | None:
        """The state at the horizon, for the output predictor."""
        if self.panel is None or self._last is None:
            return None
        lead, (solution, source, shift, variance_then) = self.panel.lead, self._last
        navigator = lead.navigator
        covariance = (
            solution.covariance_ecef + _EYE * max(navigator.variance_m2 - variance_then, 0) / 3
        )
        if lead is not source and lead.opinion:  # another has taken over since the epoch
            shift, solution = (
                0 * shift,
                replace(solution, status=min(solution.status, lead.opinion.choice.status)),
            )
            own = lead.gnss.honest(navigator.covariance_of(navigator.antenna(navigator.time_ns)))
            covariance = own if own.trace() > covariance.trace() else covariance
        return Snapshot(
            time_ns=navigator.time_ns,
            state=navigator.kalman.core(),
            covariance=navigator.kalman.covariance[:CORE, :CORE].copy(),
            ecef_from_body=navigator.ecef_from_body,
            solution=solution,
            shift_ecef=shift,
            position_covariance=covariance,
            interval_s=self._interval_s,
            mode=lead.mode,
            resets=self.resets,
        )
