"""The whole method. `Estimator._epoch` is the paper's Figure 1."""

import math
from dataclasses import dataclass, replace

import numpy as np

from fusion.ambiguity.resolver import Resolution, Resolver
from fusion.arrays import Array
from fusion.faults import Doubt, Fault, Reason, Sensor
from fusion.gnss.observer import Observer
from fusion.gnss.update import GnssUpdate, Outcome
from fusion.gpstime import SECOND
from fusion.inertial import constraints
from fusion.inertial.alignment import Aligner
from fusion.inertial.buffer import ImuBuffer
from fusion.lidar.update import LidarUpdate
from fusion.measurements import (
    BaseEpoch,
    Ephemeris,
    Epoch,
    ImuBatch,
    Klobuchar,
    Mark,
    Measurement,
    Scan,
    Station,
)
from fusion.navigator import Navigator
from fusion.particles import Cloud, ParticleFilter
from fusion.predictor import Snapshot
from fusion.selection import Choice, Selector
from fusion.settings import Mode, Settings
from fusion.solution import Diagnostics, Solution, Status, error_bound_m
from fusion.states import CORE, POSITION

_LOST_SIGMA_M = 1000.0  # beyond this, start again from a single point
_MAX_STEP_NS = 3600 * SECOND  # a longer step is a wrong time stamp
_SCAN_REACH_NS = 2 * SECOND  # a scan further from the present has a wrong one too
_RESTART_SHOWN_NS = 5 * SECOND  # so that a restart is not over before anyone is told
_EYE = np.eye(3)


@dataclass(slots=True)
class _Run:
    """All that a restart throws away."""

    navigator: Navigator
    lidar: LidarUpdate
    aligner: Aligner
    resolver: Resolver
    selector: Selector


class Estimator:
    """Takes measurements in time order, IMU samples ahead of the rest."""

    def __init__(self, settings: Settings, resets: int = 0) -> None:
        self.settings = settings
        self.observer = Observer(settings)
        self.gnss = GnssUpdate(settings, self.observer)
        self.particles = ParticleFilter(settings.particles, settings.seed)
        self._imu = ImuBuffer(settings.vehicle_from_imu)
        self._run: _Run | None = None
        self._earlier_resets = resets
        self._last: tuple[Solution, Array, float] | None = None  # with the filter's own at the time
        self._interval_s = 1.0
        self._restart_cause: Reason | None = None
        self._started_ns, self.waiting_for = 0, Reason.NO_EPOCHS_YET

    @property
    def navigator(self) -> Navigator | None:
        return self._run.navigator if self._run else None

    @property
    def lidar(self) -> LidarUpdate | None:
        return self._run.lidar if self._run else None

    @property
    def resets(self) -> int:
        return self._earlier_resets + (self._run.navigator.resets if self._run else 0)

    @property
    def faults(self) -> tuple[Fault, ...]:
        """The sensors that are in doubt now, and why."""
        run = self._run
        doubts = {
            Sensor.IMU: self._imu.fault or (run.navigator.imu_fault if run else None),
            Sensor.LIDAR: run.lidar.fault if run else None,
        }
        found = [Fault(sensor, doubt) for sensor, doubt in doubts.items() if doubt]
        if self._restart_cause and (
            self._last is None or self._last[0].time_ns - self._started_ns < _RESTART_SHOWN_NS
        ):
            found.append(Fault.of(Sensor.FILTER, Doubt.RESTARTED, cause=self._restart_cause))
        return tuple(found)

    def feed(self, item: Measurement) -> Solution | None:
        try:
            solution = self._dispatch(item)
            if self._run is None or math.isfinite(self._run.navigator.speed_mps):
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
            case Epoch():
                return self._epoch(item)
            case Mark():
                return self._mark(self._run, item) if self._run else None
            case Scan():
                if self._run and self.settings.mode.uses_lidar:
                    self._scan(self._run, item)
            case BaseEpoch():
                self.observer.base.add(item)
            case Station():
                self.observer.base.place(item)
            case Ephemeris():
                self.observer.orbits.add(item)
            case Klobuchar():
                if math.isfinite(sum(item.coefficients)):
                    self.observer.klobuchar = np.array(item.coefficients)
            case _:
                raise TypeError(f"not a measurement: {type(item).__name__}")
        return None

    def _scan(self, run: _Run, scan: Scan) -> None:
        navigator = run.navigator
        timely = abs(scan.start_ns - navigator.time_ns) < _SCAN_REACH_NS
        if timely and navigator.ecef_from_body is not None:
            run.lidar.update(scan)

    def _epoch(self, epoch: Epoch) -> Solution | None:
        self.observer.receive(epoch)
        run = self._ready(epoch)
        if run is None:
            return None
        navigator = run.navigator
        outcome = self.gnss.update(navigator)
        if outcome.better_fix is not None:
            self._abandon(Reason.CODES_ELSEWHERE)
            navigator = (
                run := self._start(epoch.time_ns, outcome.better_fix.position_ecef)
            ).navigator
            outcome = self.gnss.update(navigator)
        diagnostics = self._describe(run, outcome)
        choice = self._resolve(run, outcome, diagnostics)
        solution = self._solution(run, outcome.time_ns, choice, diagnostics)
        navigator.review_imu()
        if navigator.ecef_from_body is None and self._imu.newest_ns and outcome.satellites >= 4:
            run.aligner.observe(navigator)
            if navigator.ecef_from_body is not None:
                self.particles.forget()
        if self._last is not None:
            step_s = (solution.time_ns - self._last[0].time_ns) / SECOND
            self._interval_s = min(step_s, 2 * self._interval_s) if step_s > 0 else 1.0
        shift = solution.position_ecef - navigator.antenna(outcome.time_ns).position_ecef
        self._last = solution, shift, navigator.kalman.variance(POSITION)
        return solution

    def _resolve(self, run: _Run, outcome: Outcome, diagnostics: Diagnostics) -> Choice:
        """Both filters, side by side, and the choice between them."""
        navigator, tracks, carriers = run.navigator, self.gnss.tracks, outcome.carriers
        antenna = navigator.antenna(outcome.time_ns)
        if tracks is None or not tracks.differential or not outcome.satellites:
            self.particles.forget()
            alone = outcome.satellites >= 2
            reason = self._why_no_base() if alone else Reason.FEW_SATELLITES
            status = Status.SINGLE if alone else Status.COASTING
            return Choice(status, antenna.position_ecef, navigator.covariance_of(antenna), reason)
        cloud: Cloud | None = None
        if self.settings.mode == Mode.RLI_AP:
            cloud = self.particles.update(
                navigator.kalman, tracks, carriers, antenna.position_ecef, self._interval_s
            )
            if cloud is not None:
                diagnostics.particle_spread_m = cloud.spread_m
                diagnostics.effective_particles = cloud.effective
            cloud = cloud if run.selector.converged(cloud, navigator.resets) else None
        resolution = Resolution(Reason.NO_COMMON_PHASE)
        if carriers is not None:
            shift = cloud.shift_ecef if cloud is not None else None
            resolution = run.resolver.resolve(navigator, tracks, carriers, outcome.time_ns, shift)
            diagnostics.integers, diagnostics.ratio = resolution.pairs, resolution.ratio
            diagnostics.success_rate = resolution.success_rate
        before, antenna = antenna, navigator.antenna(outcome.time_ns)
        if cloud is not None:  # holding integers has just moved the Kalman filter
            cloud = replace(
                cloud, shift_ecef=cloud.shift_ecef + before.position_ecef - antenna.position_ecef
            )
        in_use = diagnostics.carriers > 0 or (cloud is not None and cloud.phases > 0)
        return run.selector.choose(navigator, antenna, resolution, cloud, in_use)

    def _ready(self, epoch: Epoch) -> _Run | None:
        if self._run is not None:
            navigator = self._run.navigator
            if not -SECOND < epoch.time_ns - navigator.time_ns < _MAX_STEP_NS:
                self._abandon(Reason.TIME_JUMPED)
            elif (
                navigator.kalman.variance(POSITION)
                + (abs(epoch.time_ns - navigator.time_ns) / SECOND) ** 3
                < _LOST_SIGMA_M**2
            ):
                return self._run
            else:
                self._abandon(Reason.LOST)
        fix = self.observer.locate(np.zeros(3))
        if fix is None:
            self.waiting_for = Reason.NO_FIRST_POSITION
            return None
        return self._start(epoch.time_ns, fix.position_ecef)

    def _start(self, time_ns: int, position_ecef: Array) -> _Run:
        navigator = Navigator(self.settings, self._imu, time_ns, position_ecef)
        self._started_ns = time_ns
        self._run = _Run(navigator, LidarUpdate(navigator), Aligner(), Resolver(), Selector())
        return self._run

    def _abandon(self, cause: Reason) -> None:
        self._earlier_resets = self.resets + 1
        self._run = self._last = self.gnss.tracks = None
        self.particles.forget()
        self._restart_cause = self.waiting_for = cause

    def _mark(self, run: _Run, mark: Mark) -> Solution | None:
        navigator = run.navigator
        if abs(mark.time_ns - navigator.time_ns) > _MAX_STEP_NS:
            return None
        if navigator.ecef_from_body is not None or mark.report:
            navigator.advance(mark.time_ns)
        if navigator.ecef_from_body is not None and mark.time_ns % constraints.INTERVAL_NS == 0:
            constraints.constrain(navigator, navigator.ecef_from_body)
        if not mark.report:
            return None
        antenna = navigator.antenna(mark.time_ns)
        covariance = navigator.covariance_of(antenna)
        choice = Choice(Status.COASTING, antenna.position_ecef, covariance, Reason.NO_EPOCH)
        return self._solution(run, mark.time_ns, choice, Diagnostics(planes=run.lidar.used))

    def _why_no_base(self) -> Reason:
        base = self.observer.base
        if not base.newest_ns:
            return Reason.NO_BASE
        if base.position_ecef is None:
            return Reason.BASE_UNPLACED
        return Reason.BASE_STALE

    def _describe(self, run: _Run, outcome: Outcome) -> Diagnostics:
        base, carriers = self.observer.base, outcome.carriers
        return Diagnostics(
            satellites=outcome.satellites,
            carriers=carriers.continuing if carriers else 0,
            slips=carriers.slips if carriers else 0,
            planes=run.lidar.used if self._mode(run).uses_lidar else 0,
            base_age_s=max(outcome.time_ns - base.newest_ns, 0) / SECOND
            if base.newest_ns
            else math.nan,
            base_identifier=base.identifier,
            has_phase=carriers is not None,
            sky=outcome.rows,
            used=outcome.code_accepted,
        )

    def _mode(self, run: _Run) -> Mode:
        if run.navigator.ecef_from_body is None:
            return Mode.R
        return self.settings.mode if run.navigator.time_ns - run.lidar.used_ns < SECOND else Mode.RI

    def _solution(
        self, run: _Run, time_ns: int, choice: Choice, diagnostics: Diagnostics
    ) -> Solution:
        covariance = self.gnss.honest(choice.covariance_ecef)
        status = choice.status.limited(error_bound_m(covariance))
        diagnostics.reason = choice.reason if status == choice.status else Reason.BOUND_TOO_WIDE
        return Solution(
            time_ns,
            choice.position_ecef,
            run.navigator.antenna(time_ns).velocity_ecef,
            covariance,
            status,
            self._mode(run),
            self.resets,
            run.navigator.ecef_from_body,
            diagnostics,
        )

    def snapshot(self) -> Snapshot | None:
        """The state at the horizon, for the output predictor."""
        if self._run is None or self._last is None:
            return None
        navigator, (solution, shift, variance_then) = self._run.navigator, self._last
        covariance = navigator.kalman.covariance[:CORE, :CORE].copy()
        growth = max(navigator.kalman.variance(POSITION) - variance_then, 0.0)
        return Snapshot(
            navigator.time_ns,
            navigator.kalman.core(),
            covariance,
            navigator.ecef_from_body,
            solution,
            shift,
            solution.covariance_ecef + _EYE * growth / 3,
            self._interval_s,
            self._mode(self._run),
            self.resets,
        )
