"""The solvers of one run, each a witness to those that use more, and which of them is published.

full        satellites, IMU, and the LiDAR or the wheels or both
inertial    satellites and IMU
satellites  satellites alone
fresh       the same, with a memory of half a minute at most
"""

import itertools
from collections import Counter

from planefix.fusion.aiding.satellites.ambiguity.particles import ParticleFilter
from planefix.fusion.aiding.satellites.update import GnssUpdate
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.filter.imu_buffer import ImuBuffer
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.integrity.separation import DISSENT_SIGMAS, Gap, Latch, is_strong, outweighs
from planefix.fusion.integrity.sub_filter import Opinion, Solver
from planefix.fusion.sensors.gnss.observation_model import Observer
from planefix.fusion.settings import Settings
from planefix.fusion.solution import Status

FULL, INERTIAL, SATELLITES, FRESH = ROLES = range(4)

_ROUND_NS = SECOND * 19 // 20  # witnesses take one epoch a second, whatever the rover's rate
_FRESH_NS, _FRESH_ROUNDS = 30 * SECOND, 6  # the short memory; with slow epochs, at least so many
_CHECK_ROUNDS = 1  # beside a strong fix, a cold start is only a spot check
_PATIENCE_ROUNDS = 3  # a dissent that the phases do not settle may be one epoch's reflection
_ADOPTING_ROUNDS = 4  # a witness's fix has been held by then, and the other has had its chance
_CODE_BOUND_M2 = 3.0**2
_MOVING_MPS, _SIGHTED = 1.0, 5  # at rest or with fewer satellites, agreement proves nothing


class Panel:
    def __init__(
        self, settings: Settings, observer: Observer, imu: ImuBuffer, position_ecef: Array
    ) -> None:
        self._observer = observer
        navigator = Navigator(settings, imu, observer.tag_ns, position_ecef)
        self.solvers = {SATELLITES: Solver(navigator, observer, GnssUpdate(settings, observer))}
        self.imu_latch, self.lidar_latch, self.wheel_latch = Latch(), Latch(), Latch()
        self.dissent: Gap | None = None  # of a witness, from the published solution
        self.widest: Gap | None = None  # in sigmas, whether or not it dissents
        self.resets = 0
        self._round_ns, self._fresh_ns, self._fresh_rounds = 0, observer.tag_ns, 0
        self._disputes: Counter[tuple[int, int]] = Counter()
        self._leads: Counter[tuple[int, int]] = Counter()

    @property
    def lead_role(self) -> int:
        if INERTIAL not in self.solvers or self.imu_latch.out:
            return SATELLITES
        full = self.solvers.get(FULL)
        return FULL if full and not (full.lidar and self.lidar_latch.out) else INERTIAL

    @property
    def lead(self) -> Solver:
        return self.solvers[self.lead_role]

    def dismiss(self, role: int) -> None:
        """Drop this solver and those that use more."""
        self.resets += self.lead_role <= role
        self.solvers = {other: s for other, s in self.solvers.items() if other > role}

    def blame(self, role: int, only: Latch | None = None) -> None:
        """A sensor that this solver adds is at fault. Each may prove itself in the shadow."""
        latches = [only or self.imu_latch]
        if role == FULL and only is None:
            full = self.solvers[FULL]
            latches = [self.lidar_latch] * bool(full.lidar) + [self.wheel_latch] * bool(full.wheels)
        self.dismiss(role)
        for latch in latches:
            latch.strike(self._observer.tag_ns)

    def epoch(self, particles: ParticleFilter | None) -> tuple[Opinion, bool]:
        """The opinion to publish, and whether the witnesses were heard."""
        tag_ns, lead, role = self._observer.tag_ns, self.lead, self.lead_role
        resets = lead.navigator.resets
        opinion = lead.epoch(particles)
        self.resets += lead.navigator.resets - resets
        if 0 <= tag_ns - self._round_ns < _ROUND_NS:
            return opinion, False
        seconds, self._round_ns = min(abs(tag_ns - self._round_ns) / SECOND, 2.0), tag_ns
        self._renew(opinion)
        opinions = {r: opinion if s is lead else s.epoch() for r, s in sorted(self.solvers.items())}
        self._judge(opinions, role, seconds)
        if self.lead_role > role and self.lead_role in opinions:
            opinion = opinions[self.lead_role]
        return opinion, True

    def coast(self, time_ns: int) -> Opinion:
        """The opinion to publish at a whole second with no epoch."""
        lead, role = self.lead, self.lead_role
        opinion = lead.coast(time_ns)
        if role == FULL:
            witness = self.solvers[INERTIAL].coast(time_ns)
            self.widest = gap = Gap.between(opinion, witness)
            if gap.sigmas > DISSENT_SIGMAS:
                self.dissent = gap
        return opinion

    def _cold(self, position_ecef: Array) -> Solver:
        known = self.lead
        navigator = Navigator(
            known.navigator.settings, known.navigator.imu, self._observer.tag_ns, position_ecef
        )
        return Solver(navigator, self._observer, known.gnss.afresh())

    def _renew(self, lead: Opinion) -> None:
        tag_ns, place = self._observer.tag_ns, lead.choice.position_ecef
        if self.solvers[SATELLITES].navigator.is_lost(tag_ns) and self.lead_role < SATELLITES:
            self.solvers[SATELLITES] = self._cold(place)
        self._fresh_rounds += 1
        stale = abs(tag_ns - self._fresh_ns) > _FRESH_NS and self._fresh_rounds >= _FRESH_ROUNDS
        strong, sighted = is_strong(lead), lead.diagnostics.satellites >= _SIGHTED
        if stale or not sighted or (strong and self._fresh_rounds >= _CHECK_ROUNDS):
            self.solvers.pop(FRESH, None)
        due = stale or (not strong and self._fresh_rounds >= _FRESH_ROUNDS)
        if FRESH not in self.solvers and sighted and due:
            self.solvers[FRESH], self._fresh_ns, self._fresh_rounds = self._cold(place), tag_ns, 0

    def _judge(self, opinions: dict[int, Opinion], lead: int, seconds: float) -> None:
        gaps = {
            pair: Gap.between(opinions[pair[0]], opinions[pair[1]], _alike(pair, opinions))
            for pair in itertools.combinations(opinions, 2)
        }
        self.widest = max((g for (r, _), g in gaps.items() if r == lead), key=_sigmas, default=None)
        disputed = [pair for pair, gap in gaps.items() if gap.sigmas > DISSENT_SIGMAS]
        strongest = max(opinions, key=lambda role: opinions[role].fixed_satellites)
        # Whoever disputes a solution that the phases vouch for is wrong, and so no witness.
        refuted = {b for a, b in disputed if a == strongest and outweighs(opinions[a], opinions[b])}
        disputed = [pair for pair in disputed if pair[1] not in refuted]
        self.dissent = max((gaps[p] for p in disputed if p[0] == lead), key=_sigmas, default=None)
        self._disputes = Counter({pair: self._disputes[pair] + 1 for pair in disputed})
        for role in refuted:
            self._refute(role, opinions[strongest])
        for role, witness in sorted(disputed, key=lambda pair: (-pair[0], pair[1])):
            if role in self.solvers and witness in self.solvers and role not in refuted:
                if self._settle(role, witness, opinions):
                    return
        if not disputed:
            self._adopt(opinions)
            self._credit(opinions, seconds)

    def _refute(self, role: int, strong: Opinion) -> None:
        if role == FRESH:
            del self.solvers[FRESH]
        elif role == SATELLITES:
            self.solvers[role] = self._cold(strong.choice.position_ecef)
        else:
            self.solvers[role].move_to(strong, validated=True)

    def _settle(self, role: int, witness: int, opinions: dict[int, Opinion]) -> bool:
        """Rebuild the solver from its witness, once that is the likelier to be right."""
        theirs, solver = opinions[witness], self.solvers[role]
        if not is_strong(theirs) and self._disputes[role, witness] < _PATIENCE_ROUNDS:
            return False
        vouched = self.solvers[witness].selector.descended or theirs.choice.status == Status.FIXED
        if witness == INERTIAL and self._may_appeal(FULL) and not vouched:
            return False  # one reflection moves a wide filter by metres, so the bound covers both
        descended = solver.selector.descended
        seconded = self.lead.selector.descended and (self.lead_role, role) not in self._disputes
        if (
            (descended or seconded or self._may_appeal(role))
            and theirs.choice.status < Status.FIXED
            and witness >= SATELLITES
        ):
            if self._disputes[role, witness] == _PATIENCE_ROUNDS:  # codes get a second try first
                self.solvers[witness] = self._cold(opinions[role].choice.position_ecef)
                solver.selector.spend_appeal()
            if self._disputes[role, witness] < 3 * _PATIENCE_ROUNDS:
                return False
        if role == FULL:
            # Against codes alone it may be the position's history that is wrong, not the LiDAR.
            self.blame(FULL) if descended else self.dismiss(FULL)
        elif role == INERTIAL and descended:
            self.blame(INERTIAL)
        else:
            self.resets += self.lead_role <= role
            for other, own in self.solvers.items():
                rooted = own.selector.descended or self._may_appeal(other)
                if other == role or (other < role and not rooted):
                    own.move_to(theirs, validated=False)
        self._disputes.clear()
        return True

    def _may_appeal(self, role: int) -> bool:
        """Only the IMU carries a fix further than the phases do."""
        solver = self.solvers[role]
        return role < SATELLITES and solver.selector.may_appeal(solver.navigator)

    def _adopt(self, opinions: dict[int, Opinion]) -> None:
        """No solver does worse than one that knows less."""
        behind = [
            (role, witness)
            for role, witness in itertools.combinations(opinions, 2)
            if opinions[role].choice.status < Status.CONVERGED
            and opinions[witness].choice.status == Status.FIXED
            and self.solvers[witness].selector.descended
        ]
        self._leads = Counter({pair: self._leads[pair] + 1 for pair in behind})
        ripe = {r: w for (r, w), rounds in self._leads.items() if rounds >= _ADOPTING_ROUNDS}
        for role, witness in ripe.items():
            if role == FULL and INERTIAL not in ripe and self.solvers[INERTIAL].selector.descended:
                self.dismiss(FULL)  # whatever kept it from fixing is in its other states too
            else:
                self.resets += role == self.lead_role
                self.solvers[role].move_to(opinions[witness], validated=True)
            self._leads.clear()

    def _credit(self, opinions: dict[int, Opinion], seconds: float) -> None:
        if INERTIAL not in self.solvers or self.solvers[INERTIAL].navigator.speed_mps < _MOVING_MPS:
            return
        if opinions[SATELLITES].diagnostics.satellites >= _SIGHTED:
            self.imu_latch.agree(seconds)
        if FULL in opinions and opinions[FULL].diagnostics.planes:
            self.lidar_latch.agree(seconds)


def _alike(pair: tuple[int, int], opinions: dict[int, Opinion]) -> bool:
    """Two solvers that differ only in the LiDAR, while codes are all that places them."""
    return (
        pair == (FULL, INERTIAL) and opinions[FULL].choice.covariance_ecef.trace() > _CODE_BOUND_M2
    )


def _sigmas(gap: Gap) -> float:
    return gap.sigmas
