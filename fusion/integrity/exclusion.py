"""Fault detection and exclusion (FDE): compares the sub-filters once a second, and acts on an alarm."""

import itertools
from collections import Counter
from operator import attrgetter

from planefix.fusion.aiding.satellites.ambiguity.particles import ParticleFilter
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.integrity.bank import FilterBank, Role
from planefix.fusion.integrity.separation import Separation, SubSolution
from planefix.fusion.solution import Status

_ROUND_NS = SECOND * 19 // 20  # between comparisons: a second, less the jitter of time tags
_LONGEST_ROUND_S = 2.0  # of agreement that one comparison can show
_RESET_NS = 30 * SECOND  # the life of the periodically restarted filter
_RESET_ROUNDS = 6  # and its least number of epochs, for a slow rover
_SPOT_CHECK_ROUNDS = 1  # its life beside a redundant fix, which hardly needs it
_PATIENCE_ROUNDS = 3  # an alarm that no redundant fix decides may be passing multipath
_ADOPTING_ROUNDS = 4  # by then a smaller filter's fix is held, and the larger has had its chance
_PSEUDORANGE_M2 = 3.0**2  # a position with a larger variance rests on pseudoranges alone
_AGREEING_MPS = 1.0  # at a lower speed, agreement does not test a sensor
_OBSERVING_SATELLITES = 5  # fewer give no redundant position

Pair = tuple[Role, Role]  # a sub-filter, and one with fewer sources
Solutions = dict[Role, SubSolution]
_SIGMAS = attrgetter("sigmas")


class FaultDetection:
    """The primary filter takes every rover epoch, and the others take one a second."""

    def __init__(self, bank: FilterBank) -> None:
        self._bank = bank
        self.alarm: Separation | None = None  # between the primary filter and another
        self.widest: Separation | None = None  # in sigmas, whether or not it is an alarm
        self._round_ns, self._reset_ns, self._reset_rounds = 0, bank.epoch_ns, 0
        self._alarms: Counter[Pair] = Counter()  # rounds in a row
        self._behind: Counter[Pair] = Counter()  # likewise, with only the smaller filter fixed

    def epoch(self, particles: ParticleFilter | None) -> tuple[SubSolution, bool]:
        """The solution to publish, and whether the sub-filters were compared."""
        bank = self._bank
        tag_ns, primary, role = bank.epoch_ns, bank.primary, bank.primary_role
        resets = primary.navigator.resets
        solution = primary.epoch(particles)
        bank.resets += primary.navigator.resets - resets
        if 0 <= tag_ns - self._round_ns < _ROUND_NS:
            return solution, False
        seconds = min(abs(tag_ns - self._round_ns) / SECOND, _LONGEST_ROUND_S)
        self._round_ns = tag_ns
        self._restart_gnss_filters(solution)
        solutions = {
            other: solution if sub_filter is primary else sub_filter.epoch()
            for other, sub_filter in sorted(bank.filters.items())
        }
        self._compare(solutions, role, seconds)
        if bank.primary_role > role and bank.primary_role in solutions:
            solution = solutions[bank.primary_role]
        return solution, True

    def coast(self, time_ns: int) -> SubSolution:
        """The solution to publish at a full second with no epoch. An alarm lasts until the next round."""
        bank = self._bank
        solution = bank.primary.coast(time_ns)
        if bank.primary_role == Role.FULL:
            self.widest = Separation.between(solution, bank.filters[Role.INERTIAL].coast(time_ns))
            if self.widest.is_alarm:
                self.alarm = self.widest
        return solution

    def _restart_gnss_filters(self, primary: SubSolution) -> None:
        """Cold-start the GNSS filter if it is lost, and the periodically restarted one when it is
        due.
        """
        bank, position = self._bank, primary.estimate.position_ecef
        if (
            bank.filters[Role.GNSS].navigator.is_lost(bank.epoch_ns)
            and bank.primary_role < Role.GNSS
        ):
            bank.cold_start(Role.GNSS, position)
        self._reset_rounds += 1
        has_run = self._reset_rounds >= _RESET_ROUNDS
        expired = has_run and abs(bank.epoch_ns - self._reset_ns) > _RESET_NS
        fixed = primary.has_redundant_fix
        observed = primary.diagnostics.satellites >= _OBSERVING_SATELLITES
        if expired or not observed or (fixed and self._reset_rounds >= _SPOT_CHECK_ROUNDS):
            bank.filters.pop(Role.GNSS_RESET, None)
        if (
            Role.GNSS_RESET not in bank.filters
            and observed
            and (expired or (has_run and not fixed))
        ):
            bank.cold_start(Role.GNSS_RESET, position)
            self._reset_ns, self._reset_rounds = bank.epoch_ns, 0

    def _compare(self, solutions: Solutions, primary: Role, seconds: float) -> None:
        """Test every pair, and act on at most one alarm."""
        filters = self._bank.filters
        separations = {
            (a, b): Separation.between(solutions[a], solutions[b], _are_nested((a, b), solutions))
            for a, b in itertools.combinations(solutions, 2)
        }
        own = [separation for (role, _), separation in separations.items() if role == primary]
        self.widest = max(own, key=_SIGMAS, default=None)
        alarms = [pair for pair, separation in separations.items() if separation.is_alarm]
        best = max(solutions, key=lambda role: solutions[role].fixed_satellites)
        # A smaller filter that disagrees with a better, redundant fix is itself the faulty one.
        overruled = {b for a, b in alarms if a == best and _overrules(solutions[a], solutions[b])}
        alarms = [pair for pair in alarms if pair[1] not in overruled]
        own = [separations[pair] for pair in alarms if pair[0] == primary]
        self.alarm = max(own, key=_SIGMAS, default=None)
        self._alarms = Counter({pair: self._alarms[pair] + 1 for pair in alarms})
        for role in overruled:
            self._overrule(role, solutions[best])
        for role, other in sorted(alarms, key=lambda pair: (-pair[0], pair[1])):
            if role in filters and other in filters and role not in overruled:
                if self._is_confirmed(role, other, solutions):
                    self._exclude(role, solutions[other])
                    return
        if not alarms:
            self._adopt_fixes(solutions)
            self._count_agreement(solutions, seconds)

    def _overrule(self, role: Role, fixed: SubSolution) -> None:
        """Drop, restart or re-initialise a sub-filter that a redundant fix has shown to be wrong."""
        if role == Role.GNSS_RESET:
            del self._bank.filters[role]
        elif role == Role.GNSS:
            self._bank.cold_start(role, fixed.estimate.position_ecef)
        else:
            self._bank.filters[role].reinitialise(fixed, validated=True)

    def _is_confirmed(self, role: Role, other: Role, solutions: Solutions) -> bool:
        """Whether the alarm has lasted long enough for `role` to be the likelier one to be wrong.

        Against a track that continues a fix, pseudoranges alone must disagree a second time, from a
        cold start, which this also makes.
        """
        bank, rounds = self._bank, self._alarms[role, other]
        theirs, lock = solutions[other], bank.filters[role].lock
        if not theirs.has_redundant_fix and rounds < _PATIENCE_ROUNDS:
            return False
        is_fixed = theirs.estimate.status == Status.FIXED
        if other == Role.INERTIAL and self._continues_fix(Role.FULL):
            if not (is_fixed or bank.filters[other].lock.held):
                return False  # one NLOS signal moves a wide filter by metres
        supported = bank.primary.lock.held and (bank.primary_role, role) not in self._alarms
        if (
            (lock.held or supported or self._continues_fix(role))
            and not is_fixed
            and other >= Role.GNSS
        ):
            if rounds == _PATIENCE_ROUNDS:
                bank.cold_start(other, solutions[role].estimate.position_ecef)
                lock.forget_fix()
            return rounds >= 3 * _PATIENCE_ROUNDS
        return True

    def _exclude(self, role: Role, theirs: SubSolution) -> None:
        """With an ambiguity lock, the filter's extra sources are at fault. Without, its history may be."""
        bank = self._bank
        if role <= Role.INERTIAL and bank.filters[role].lock.held:
            bank.exclude(role)
        elif role == Role.FULL:
            bank.drop(role)
        else:
            bank.resets += bank.primary_role <= role
            for other, own in bank.filters.items():
                has_fix = own.lock.held or self._continues_fix(other)
                if other == role or (other < role and not has_fix):
                    own.reinitialise(theirs, validated=False)
        self._alarms.clear()

    def _continues_fix(self, role: Role) -> bool:
        """Only a filter with the IMU carries a fix further than the carrier phases do."""
        own = self._bank.filters[role]
        return role < Role.GNSS and own.lock.continues_fix(own.navigator)

    def _adopt_fixes(self, solutions: Solutions) -> None:
        """Re-initialise a filter that stays float from one with fewer sources that is fixed."""
        bank, filters = self._bank, self._bank.filters
        behind = [
            (role, other)
            for role, other in itertools.combinations(solutions, 2)
            if solutions[role].estimate.status < Status.CONVERGED
            and solutions[other].estimate.status == Status.FIXED
            and filters[other].lock.held
        ]
        self._behind = Counter({pair: self._behind[pair] + 1 for pair in behind})
        due = {
            role: other
            for (role, other), rounds in self._behind.items()
            if rounds >= _ADOPTING_ROUNDS
        }
        for role, other in due.items():
            if role == Role.FULL and Role.INERTIAL not in due and filters[Role.INERTIAL].lock.held:
                bank.drop(role)  # whatever kept it from fixing is in its other states too
            else:
                bank.resets += role == bank.primary_role
                filters[role].reinitialise(solutions[other], validated=True)
            self._behind.clear()

    def _count_agreement(self, solutions: Solutions, seconds: float) -> None:
        """Count a round with no alarm towards the end of each exclusion that it has tested."""
        bank = self._bank
        inertial, full = bank.filters.get(Role.INERTIAL), bank.filters.get(Role.FULL)
        if inertial is None or inertial.navigator.speed_mps < _AGREEING_MPS:
            return
        if solutions[Role.GNSS].diagnostics.satellites >= _OBSERVING_SATELLITES:
            bank.imu_latch.agree(seconds)
        for source, report in full.in_use().items() if full else ():
            bank.latches[source].agree(seconds * report.fused)


def _overrules(own: SubSolution, other: SubSolution) -> bool:
    return own.has_redundant_fix and own.fixed_satellites > other.fixed_satellites


def _are_nested(pair: Pair, solutions: Solutions) -> bool:
    """Whether the two differ only in the monitored sources, while pseudoranges alone place them."""
    return (
        pair == (Role.FULL, Role.INERTIAL)
        and solutions[Role.FULL].estimate.covariance_ecef.trace() > _PSEUDORANGE_M2
    )
