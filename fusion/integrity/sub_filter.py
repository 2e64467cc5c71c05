"""One filter with its own integers. `Solver.epoch` is the paper's Figure 1."""

import copy
import math
from dataclasses import dataclass, replace

from planefix.fusion.aiding import zupt as constraints
from planefix.fusion.aiding.lidar.update import LidarUpdate
from planefix.fusion.aiding.satellites.ambiguity.particles import Cloud, ParticleFilter
from planefix.fusion.aiding.satellites.ambiguity.resolver import Resolution, Resolver
from planefix.fusion.aiding.satellites.ambiguity.selection import Choice, Selector
from planefix.fusion.aiding.satellites.errors.multipath import phase_floor
from planefix.fusion.aiding.satellites.update import GnssUpdate, Outcome
from planefix.fusion.aiding.wheels.source import WheelUpdate
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.faults import Reason
from planefix.fusion.filter.navigator import Alignment, Navigator
from planefix.fusion.sensors.gnss.observation_model import Observer
from planefix.fusion.settings import Mode
from planefix.fusion.solution import Diagnostics, Status

STRONG_SATELLITES = 7  # no wrong position keeps so many whole, so these speak for themselves
_LIDAR_IN_USE_NS = SECOND  # a few scans without planes do not lower the mode


@dataclass(frozen=True, slots=True)
class Opinion:
    """Where one solver puts the antenna. The covariance allows for what the filter leaves out."""

    time_ns: int
    choice: Choice
    diagnostics: Diagnostics
    fixed_satellites: int = 0
    differential: bool = False
    shared_covariance: Array | None = None  # of the error that codes with no base have brought


class Solver:
    def __init__(self, navigator: Navigator, observer: Observer, gnss: GnssUpdate) -> None:
        self.navigator, self._observer, self.gnss = navigator, observer, gnss
        self.lidar: LidarUpdate | None = None
        self.wheels: WheelUpdate | None = None
        self._resolver, self.selector = Resolver(), Selector()
        self.opinion: Opinion | None = None
        self._rooted = False  # its position has once had validated integers

    def _copy(self) -> "Solver":
        """A filter that starts as this one, and from then on shares only the measurements."""
        shared = self._observer, self.navigator.imu, self.navigator.settings, self.opinion
        return copy.deepcopy(self, {id(part): part for part in shared})

    def with_attitude(self, alignment: Alignment) -> "Solver":
        twin = self._copy()
        twin.navigator.gain_attitude(alignment)
        return twin

    def with_lidar(self, tied: bool) -> "Solver":
        twin = self._copy()
        twin.lidar = LidarUpdate(twin.navigator, tied)
        return twin

    def with_wheels(self) -> "Solver":
        twin = self._copy()
        twin.wheels = WheelUpdate(twin.navigator)
        return twin

    def _differential(self) -> bool:
        return bool(self.gnss.tracks and self.gnss.tracks.differential)

    @property
    def mode(self) -> Mode:
        navigator = self.navigator
        if navigator.ecef_from_body is None:
            return Mode.R
        scanning = self.lidar and navigator.time_ns - self.lidar.used_ns < _LIDAR_IN_USE_NS
        return navigator.settings.mode if scanning else Mode.RI

    def epoch(self, particles: ParticleFilter | None = None) -> Opinion:
        """With the epoch that the observer has just received."""
        outcome = self.gnss.update(self.navigator)
        diagnostics = self._describe(outcome)
        choice, resolution = self._resolve(outcome, diagnostics, particles)
        choice = replace(choice, covariance_ecef=self.gnss.honest(choice.covariance_ecef))
        self._rooted |= self.selector.descended
        if not self._rooted and choice.status == Status.FLOAT:
            choice = replace(choice, covariance_ecef=self.gnss.floor.cover(choice.covariance_ecef))
        if (
            self.selector.descended
            and outcome.carriers
            and resolution.satellites < STRONG_SATELLITES
        ):
            choice = self._floored(choice, outcome.carriers.rows)
        fixed_satellites = resolution.satellites * (choice.status == Status.FIXED)
        self.opinion = Opinion(
            outcome.time_ns,
            choice,
            diagnostics,
            fixed_satellites,
            self._differential(),
            self.gnss.shared_covariance,
        )
        return self.opinion

    def _floored(self, choice: Choice, rows: Array) -> Choice:
        if self.opinion is None or self.gnss.tracks is None:
            return choice
        held, before = (
            self.gnss.tracks.table["held"][rows["key"]],
            self.opinion.choice.covariance_ecef,
        )
        return replace(
            choice,
            covariance_ecef=phase_floor(
                choice.covariance_ecef, before, rows[held], self.gnss.floor.reflective_m2
            ),
        )

    def mark(self, time_ns: int, closely: bool) -> None:
        """A solver that is not followed `closely` moves on only when it has work to do."""
        navigator, due = self.navigator, time_ns % constraints.INTERVAL_NS == 0
        if navigator.ecef_from_body is not None and (due or closely):
            navigator.advance(time_ns)
        if navigator.ecef_from_body is not None and due:
            constraints.constrain(navigator, navigator.ecef_from_body)

    def coast(self, time_ns: int) -> Opinion:
        """For a time with no epoch."""
        self.navigator.advance(time_ns)
        antenna = self.navigator.antenna(time_ns)
        covariance = self.gnss.honest(self.navigator.covariance_of(antenna))
        choice = Choice(Status.COASTING, antenna.position_ecef, covariance, Reason.NO_EPOCH)
        self.selector.review(self.navigator)
        self.opinion = Opinion(
            time_ns, choice, Diagnostics(planes=self._planes()), 0, self._differential()
        )
        return self.opinion

    def move_to(self, other: Opinion, validated: bool) -> None:
        """Give up this filter's position and ambiguities for another's position."""
        self.gnss.forget()
        if not other.differential:
            self.gnss.forget_base()
        self.navigator.relocate(
            other.choice.position_ecef, other.choice.covariance_ecef, other.time_ns
        )
        self._resolver, self.opinion, self._rooted = Resolver(), other, validated
        self.selector.inherit(self.navigator, validated)

    def _resolve(
        self, outcome: Outcome, diagnostics: Diagnostics, particles: ParticleFilter | None
    ) -> tuple[Choice, Resolution]:
        """Both filters, side by side, and the choice between them."""
        navigator, tracks, carriers = self.navigator, self.gnss.tracks, outcome.carriers
        antenna, resolution = navigator.antenna(outcome.time_ns), Resolution(Reason.NO_COMMON_PHASE)
        descended = self.selector.review(navigator)
        if tracks is None or not tracks.differential or not outcome.satellites:
            if particles:
                particles.forget()
            alone = outcome.satellites >= 2
            reason = self._observer.why_alone() if alone else Reason.FEW_SATELLITES
            status, covariance = (
                Status.SINGLE if alone else Status.COASTING,
                navigator.covariance_of(antenna),
            )
            return Choice(status, antenna.position_ecef, covariance, reason), resolution
        cloud: Cloud | None = None
        if particles:
            cloud = particles.update(navigator.kalman, tracks, carriers, antenna, outcome.step_s)
            if cloud is not None:
                diagnostics.particle_spread_m = cloud.spread_m
                diagnostics.effective_particles = cloud.effective
            cloud = cloud if self.selector.converged(cloud) else None
        if carriers is not None:
            shift = cloud.shift_ecef if cloud is not None else None
            resolution = self._resolver.resolve(navigator, tracks, carriers, descended, shift)
            if resolution.stormier:
                self.gnss.doubt_ionosphere()
            diagnostics.integers, diagnostics.ratio = resolution.pairs, resolution.ratio
            diagnostics.success_rate = resolution.success_rate
        before, antenna = antenna, navigator.antenna(outcome.time_ns)
        if cloud is not None:  # holding integers has just moved the Kalman filter
            moved = before.position_ecef - antenna.position_ecef
            cloud = replace(cloud, shift_ecef=cloud.shift_ecef + moved)
        in_use = carriers.satellites if carriers else 0
        return self.selector.choose(navigator, antenna, resolution, cloud, in_use), resolution

    def _planes(self) -> int:
        return self.lidar.used if self.lidar and self.mode.uses_lidar else 0

    def _describe(self, outcome: Outcome) -> Diagnostics:
        base, carriers = self._observer.base, outcome.carriers
        age_s = max(outcome.time_ns - base.newest_ns, 0) / SECOND if base.newest_ns else math.nan
        return Diagnostics(
            satellites=outcome.satellites,
            carriers=carriers.continuing if carriers else 0,
            slips=carriers.slips if carriers else 0,
            planes=self._planes(),
            base_age_s=age_s,
            base_identifier=base.identifier,
            has_phase=carriers is not None,
            sky=outcome.rows,
            used=outcome.code_accepted,
        )
