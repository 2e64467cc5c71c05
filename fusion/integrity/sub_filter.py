"""One filter with its own sources and integers. `SubFilter.epoch` is the paper's Figure 1."""

import copy
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from planefix.fusion.aiding.satellites.ambiguity.ambiguity_function import is_too_noisy
from planefix.fusion.aiding.satellites.ambiguity.particles import (
    ParticleFilter,
    ParticlePosterior,
    has_float_phase,
)
from planefix.fusion.aiding.satellites.ambiguity.resolver import AmbiguityResolver, Resolution
from planefix.fusion.aiding.satellites.ambiguity.selection import (
    AmbiguityLock,
    has_converged,
    select_result,
)
from planefix.fusion.aiding.satellites.source import Satellites
from planefix.fusion.aiding.satellites.update import GnssUpdate
from planefix.fusion.aiding.source import AidingSource, Report, Scope
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.faults import Reason
from planefix.fusion.filter.navigator import Alignment, Navigator
from planefix.fusion.filter.states import POSITION
from planefix.fusion.integrity import priors
from planefix.fusion.integrity.separation import (
    REDUNDANT_FIX_SATELLITES,
    SubSolution,
)
from planefix.fusion.integrity.shift_odds import SHIFT_SIGMA_M, ShiftTest
from planefix.fusion.settings import Mode
from planefix.fusion.solution import Diagnostics, PositionEstimate, Status

Source = AidingSource[Any, Any]

_IN_USE_NS = SECOND  # a source that was fused this lately counts as in use
_EYE = np.eye(3)


@dataclass
class Started:
    """A source in one sub-filter."""

    own: Any  # what its `start` gave
    report: Report = field(default_factory=Report)
    report_ns: int = 0
    fused_ns: int = 0
    checked: bool = (
        False  # carrier phases have shown that the position which it gives is not shifted
    )


class SubFilter:
    """`sources` are those that have started in it, and `gnss` is the satellites' own part."""

    def __init__(self, navigator: Navigator, satellites: Satellites, gnss: GnssUpdate) -> None:
        self.navigator, self._satellites, self.gnss = navigator, satellites, gnss
        self.sources: dict[Source, Started] = {satellites: Started(gnss)}
        self._resolver, self.lock = AmbiguityResolver(), AmbiguityLock()
        self.solution: SubSolution | None = None  # the newest
        self._has_been_fixed = False
        self._lock_on_trust = False  # from a start pose or a map, and not checked by the phases
        self._shift_test: ShiftTest | None = None
        self.placed = False  # by a fix, a start pose or a map, and not by pseudoranges alone
        self.disputed = False  # by another sub-filter, at the newest comparison
        self.misled = priors.NO_SKY  # the prior that it is far outside its covariance

    def epoch(self, particles: ParticleFilter | None = None) -> SubSolution:
        """Process the rover's present epoch. The LiDAR and other sources have updated before it."""
        # Inertial prediction and the Kalman filter's float solution (sections 4.2 and 4.3).
        self.update(self._satellites, self._satellites.observations)
        diagnostics, resolution = self._diagnostics(), Resolution(Reason.NO_COMMON_PHASE)
        self.lock.review(self.navigator)
        if self.gnss.differential and self.gnss.newest.satellites:
            # The particle filter in the position domain (4.4).
            posterior = self._run_particles(particles, diagnostics) if particles else None
            # LAMBDA in the ambiguity domain, centred by the particles (4.3, (33)).
            resolution, posterior = self._resolve_ambiguities(posterior, diagnostics)
            # Result assessment and selection (4.5).
            estimate = self._select(resolution, posterior)
        else:
            estimate = self._standalone(particles)
        epoch, fixed = self.gnss.newest, resolution.satellites * (estimate.status == Status.FIXED)
        self._check_ties(fixed)
        self._has_been_fixed |= self.lock.held and not self._lock_on_trust
        self.placed |= self.lock.held
        if self._lock_on_trust and estimate.status > Status.FLOAT:
            estimate = replace(estimate, status=Status.FLOAT, reason=Reason.UNCONFIRMED)
        self.solution = self._solution(
            epoch.time_ns,
            self._widened(estimate),
            diagnostics,
            fixed_satellites=0 if self._lock_on_trust else fixed,
            obstruction=self.gnss.multipath.obstruction if epoch.satellites else 1.0,
        )
        least = priors.after_poor_prediction(
            self.solution, epoch.predicted_m2, self.monitored_in_use
        )
        self.misled = max(self.misled, least)
        return self.solution

    def _check_ties(self, fixed_satellites: int) -> None:
        """Let the phases check a position that a start pose or a map has given.

        A fix on many satellites serves instead of the test if the position was too poor to choose
        its integers, or if the phases are too noisy for the test.
        """
        tied = [self.sources[source] for source, report in self.in_use().items() if report.tied]
        if not self._lock_on_trust and all(own.checked for own in tied):
            return
        carriers, signals = self.gnss.newest.carriers, self.gnss.signal_states
        test = self._shift_test = (self._shift_test or ShiftTest()) if self.lock.held else None
        passed = fixed_satellites >= REDUNDANT_FIX_SATELLITES
        if test and carriers and signals and signals.differential:
            test.add(self.navigator, signals, carriers)
            passed = test.passed or (passed and is_too_noisy(signals, carriers))
            if test.failed:
                signals.release_integers()
                self.navigator.inflate(POSITION, 2 * SHIFT_SIGMA_M)
                self._shift_test, passed = None, False
        if passed:
            self._lock_on_trust, self._shift_test = False, None
            for own in tied:
                own.checked = True

    @property
    def anchored(self) -> bool:
        """Whether its position goes back to validated integers, and is not in dispute."""
        return self._has_been_fixed and not self.disputed

    def coast(self, time_ns: int) -> SubSolution:
        """The solution for a time that has no rover epoch."""
        self.solution = self.predicted(time_ns)
        self.lock.review(self.navigator)
        return self.solution

    def predicted(self, time_ns: int) -> SubSolution:
        """Advance to this time, and give the solution without any epoch there."""
        self.navigator.advance(time_ns)
        position = self.navigator.antenna(time_ns).position_ecef
        estimate = PositionEstimate(
            Status.COASTING, position, self.covariance(time_ns), Reason.NO_EPOCH
        )
        return self._solution(time_ns, estimate, Diagnostics(planes=self._landmarks))

    def _solution(
        self,
        time_ns: int,
        estimate: PositionEstimate,
        diagnostics: Diagnostics,
        fixed_satellites: int = 0,
        obstruction: float = 1.0,
    ) -> SubSolution:
        antenna, gnss = self.navigator.antenna(time_ns), self.gnss
        return SubSolution(
            time_ns,
            estimate,
            antenna.velocity_ecef,
            self.navigator.kalman.covariance_of(antenna.velocity_jacobian),
            diagnostics,
            gnss.common_mode_covariance,
            gnss.differential,
            fixed_satellites,
            obstruction,
        )

    @property
    def _unmodelled_m2(self) -> float:
        unchecked = (own.report.unchecked_m for own in self.sources.values() if not own.checked)
        return self.gnss.unmodelled_m2 + math.hypot(*unchecked) ** 2

    def covariance(self, time_ns: int) -> Array:
        """Of the filter's antenna position, with the errors that have no state."""
        own = self.navigator.covariance_of(self.navigator.antenna(time_ns))
        return np.asarray(own + _EYE * self._unmodelled_m2)

    def _run_particles(
        self, particles: ParticleFilter, diagnostics: Diagnostics
    ) -> ParticlePosterior | None:
        """Their posterior, if it has converged while the ambiguity lock is held."""
        epoch, signals = self.gnss.newest, self.gnss.signal_states
        assert signals is not None
        if (
            self.solution
            and self.solution.has_redundant_fix
            and not has_float_phase(signals, epoch.carriers)
        ):
            particles.reset()  # they would only repeat the Kalman filter
            return None
        antenna = self.navigator.antenna(epoch.time_ns)
        try:
            posterior = particles.update(
                self.navigator.kalman, signals, epoch.carriers, antenna, epoch.step_s
            )
        except np.linalg.LinAlgError:  # they have changed nothing else, and can be drawn again
            particles.reset()
            posterior = None
        if posterior is None:
            return None
        diagnostics.particle_spread_m = posterior.spread_m
        diagnostics.effective_particles = posterior.effective
        return posterior if self.lock.held and has_converged(posterior) else None

    def _resolve_ambiguities(
        self, posterior: ParticlePosterior | None, diagnostics: Diagnostics
    ) -> tuple[Resolution, ParticlePosterior | None]:
        """Holding integers moves the Kalman filter, so the posterior is given from its new position."""
        navigator, epoch, signals = self.navigator, self.gnss.newest, self.gnss.signal_states
        if epoch.carriers is None or signals is None:
            return Resolution(Reason.NO_COMMON_PHASE), posterior
        before = navigator.antenna(epoch.time_ns).position_ecef
        shift = posterior.shift_ecef if posterior else None
        resolution = self._resolver.resolve(
            navigator, signals, epoch.carriers, self.lock.held, shift
        )
        diagnostics.integers, diagnostics.ratio = resolution.differences, resolution.ratio
        diagnostics.success_rate = resolution.success_rate
        if posterior:
            moved = before - navigator.antenna(epoch.time_ns).position_ecef
            posterior = replace(posterior, shift_ecef=posterior.shift_ecef + moved)
        return resolution, posterior

    def _select(
        self, resolution: Resolution, posterior: ParticlePosterior | None
    ) -> PositionEstimate:
        epoch = self.gnss.newest
        antenna = self.navigator.antenna(epoch.time_ns)
        in_use = epoch.carriers.satellites if epoch.carriers else 0
        return select_result(self.navigator, antenna, self.lock, (resolution, posterior), in_use)

    def _standalone(self, particles: ParticleFilter | None) -> PositionEstimate:
        """The float solution of an epoch with no base, or with no satellites."""
        if particles:
            particles.reset()
        antenna = self.navigator.antenna(self.gnss.newest.time_ns)
        status, reason = Status.COASTING, Reason.FEW_SATELLITES
        if self.gnss.newest.satellites >= 2:
            status, reason = Status.SINGLE, self._satellites.observations.why_standalone()
        return PositionEstimate(
            status, antenna.position_ecef, self.navigator.covariance_of(antenna), reason
        )

    def _widened(self, estimate: PositionEstimate) -> PositionEstimate:
        """The estimate with the errors that have no state, and with the floor before a first fix."""
        covariance = estimate.covariance_ecef + _EYE * self._unmodelled_m2
        if not self.placed and estimate.status == Status.FLOAT:
            covariance = self.gnss.multipath.floored(covariance)
        return PositionEstimate(
            estimate.status, estimate.position_ecef, covariance, estimate.reason
        )

    def _diagnostics(self) -> Diagnostics:
        base, epoch = self._satellites.observations.base, self.gnss.newest
        carriers = epoch.carriers
        age_s = max(epoch.time_ns - base.newest_ns, 0) / SECOND if base.newest_ns else math.nan
        return Diagnostics(
            satellites=epoch.satellites,
            carriers=carriers.continuing if carriers else 0,
            slips=carriers.slips if carriers else 0,
            planes=self._landmarks,
            base_age_s=age_s,
            base_identifier=base.identifier,
            has_phase=carriers is not None,
            sky=epoch.rows,
            used=epoch.code_accepted,
        )

    def start(self, source: Source, observation: object) -> None:
        checked = self.solution is not None and self.solution.has_redundant_fix
        own = source.start(self.navigator, observation)
        self.sources[source] = Started(own, checked=checked)

    def update(self, source: Source, observation: object) -> Report:
        """One update by a source that has been started here."""
        started = self.sources[source]
        started.report = source.update(self.navigator, started.own, observation)
        started.report_ns = self.navigator.time_ns
        started.fused_ns = started.report_ns if started.report.fused else started.fused_ns
        if started.report.relocated:
            self._forget_signals()
            self.lock.set(self.navigator, False)
            self.placed = True
        elif started.report.tied and not self.lock.review(self.navigator):
            self.lock.set(self.navigator, True)
            self._lock_on_trust |= self.lock.review(self.navigator)
        return started.report

    def stop(self, *sources: Source) -> None:
        """End the use of those of these sources that have started here."""
        for source in sources:
            if started := self.sources.pop(source, None):
                source.stop(self.navigator, started.own)

    def in_use(self) -> dict[Source, Report]:
        """The sources that have been fused lately, with their newest reports."""
        since_ns = self.navigator.time_ns - _IN_USE_NS
        return {
            s: started.report for s, started in self.sources.items() if started.fused_ns > since_ns
        }

    @property
    def monitored_in_use(self) -> int:
        return sum(source.scope == Scope.MONITORED for source in self.in_use())

    @property
    def mode(self) -> Mode:
        if self.navigator.ecef_from_body is None:
            return Mode.R
        return next((source.mode for source in self.in_use() if source.mode.uses_lidar), Mode.RI)

    @property
    def _landmarks(self) -> int:
        if self.navigator.ecef_from_body is None:
            return 0
        return sum(report.landmarks for report in self.in_use().values())

    def copy(self) -> "SubFilter":
        """A filter that starts as this one, and shares its inputs, its sources and the memory."""
        navigator = self.navigator
        shared = self._satellites.observations, navigator.imu, navigator.settings, self.solution
        return copy.deepcopy(self, {id(part): part for part in shared})

    def aligned(self, alignment: Alignment) -> "SubFilter":
        """A copy that uses the IMU, from this attitude."""
        twin, calibration = self.copy(), self._satellites.memory.calibration
        calibration.initialise_imu(twin.navigator.kalman)
        twin.navigator.align(alignment)
        calibration.use_stored(twin.navigator, False, twin.navigator.imu.arrival_stamped)
        return twin

    def reinitialise(self, other: SubSolution) -> None:
        """Replace this filter's position and velocity by another's, and drop its ambiguities."""
        self._forget_signals()
        if not other.differential:
            self.gnss.forget_base()
        estimate, validated = other.estimate, other.estimate.status >= Status.CONVERGED
        position = estimate.position_ecef, estimate.covariance_ecef
        self.navigator.relocate(
            other.time_ns, position, (other.velocity_ecef, other.velocity_covariance)
        )
        self.solution, self._has_been_fixed, self.placed = other, validated, validated
        self.lock.set(self.navigator, validated)
        self._lock_on_trust, self._shift_test = False, None

    def _forget_signals(self) -> None:
        self.gnss.forget()
        self._resolver = AmbiguityResolver()
