"""Fault detection and exclusion (FDE): runs the sub-filters, compares them once a second, and acts
on the likeliest hypothesis when no rival stands.
"""

import numpy as np

from planefix.fusion.aiding.satellites.ambiguity.particles import ParticleFilter
from planefix.fusion.common.gpstime import EPOCH_SECOND_NS, SECOND
from planefix.fusion.common.signals import POSITION_SATELLITES
from planefix.fusion.integrity import priors
from planefix.fusion.integrity.bank import GNSS, INERTIAL, RESTARTED, FilterBank
from planefix.fusion.integrity.comparison import STANDING, Comparison
from planefix.fusion.integrity.protection import Alternative
from planefix.fusion.integrity.separation import Separation, SubSolution

_LONGEST_ROUND_S = 2.0  # of agreement that one comparison can show
_RESTART_NS = 30 * SECOND  # the life of the restarted filter
_RESTART_ROUNDS = 6  # and the least number of epochs between its starts, for a slow rover
_AGREEING_MPS = 1.0  # at a lower speed, agreement does not test a sensor


class FaultDetection:
    """The primary filter takes every rover epoch, and the others take one a second."""

    def __init__(self, bank: FilterBank) -> None:
        self._bank = bank
        self._comparison: Comparison | None = None  # the newest, after any exclusion
        self.widest: Separation | None = None  # from the primary filter, before any exclusion
        self._round_ns, self._restart_ns, self._restart_rounds = 0, bank.epoch_ns, 0

    def epoch(self, particles: ParticleFilter | None) -> bool:
        """Give the primary filter a solution for the present epoch. Says whether this was a round."""
        bank, tag_ns = self._bank, self._bank.epoch_ns
        since_ns, newest = tag_ns - self._round_ns, bank.primary.solution
        had_none = newest and not newest.diagnostics.satellites and not bank.repeater.suspected
        if 0 <= since_ns < EPOCH_SECOND_NS and not (had_none and self._has_satellites):
            while not self._run([bank.primary_name], particles):
                continue
            return False
        self._round_ns = tag_ns
        self._restart_gnss_filters()
        alone = self._run([name for name in (RESTARTED, GNSS) if name in bank.filters], particles)
        if alone:
            bank.repeater.review(first := next(iter(alone.values())))
            if bank.repeater.possible and not bank.repeater.suspected and INERTIAL in bank.filters:
                self._test_for_repeater(alone, first.time_ns)
        seconds = min(abs(since_ns) / SECOND, _LONGEST_ROUND_S)
        self._round(alone | self._run(bank.after(GNSS), particles), seconds)
        return True

    def coast(self, time_ns: int) -> None:
        """A round at a full second that had no epoch."""
        bank, solutions = self._bank, {}
        for name in filter(lambda name: name in bank.filters, list(bank.filters)):
            with bank.isolating(name) as own:
                solutions[name] = own.coast(time_ns)
        bank.repeater.possible = True
        self._round(solutions, 1.0)

    def forget(self) -> None:
        """The newest comparison no longer holds, since a sub-filter has been dropped after it."""
        self._comparison = None

    def alternatives(self) -> list[Alternative]:
        return self._comparison.alternatives(self._bank.primary_name) if self._comparison else []

    @property
    def _has_satellites(self) -> bool:
        return self._bank.satellites.observations.satellite_count >= POSITION_SATELLITES

    def _run(self, names: list[str], particles: ParticleFilter | None) -> dict[str, SubSolution]:
        """The present epoch in these sub-filters. Those with the IMU coast past a repeater."""
        bank, solutions = self._bank, {}
        for name in filter(lambda name: name in bank.filters, names):
            with bank.isolating(name) as own:
                is_primary, resets = own is bank.primary, own.navigator.resets
                if bank.repeater.suspected and name not in (RESTARTED, GNSS):
                    solutions[name] = own.coast(bank.filters[GNSS].gnss.epoch_ns)
                else:
                    solutions[name] = own.epoch(particles if is_primary else None)
                bank.resets += is_primary * (own.navigator.resets - resets)
        return self._existing(solutions)

    def _existing(self, solutions: dict[str, SubSolution]) -> dict[str, SubSolution]:
        """The newest solutions of those sub-filters that have not been dropped or cold-started since."""
        filters = self._bank.filters
        return {n: own.solution for n, own in filters.items() if n in solutions and own.solution}

    def _test_for_repeater(self, alone: dict[str, SubSolution], time_ns: int) -> None:
        """Compare the satellites with dead reckoning, before the inertial filters use them."""
        bank = self._bank
        predicted = {name: bank.filters[name].predicted(time_ns) for name in bank.after(GNSS)}
        comparison = Comparison(bank, alone | predicted)
        conflict = comparison.are_in_conflict(0, comparison.primary)
        bank.repeater.suspected = conflict and comparison.hypotheses[0].source == GNSS

    def _restart_gnss_filters(self) -> None:
        """Cold-start the GNSS filter if it is lost, and the restarted one when it is due.

        Beside a redundant fix, which hardly needs it, the restarted filter lives for one round.
        """
        bank, primary = self._bank, self._bank.primary
        position = primary.navigator.antenna(bank.epoch_ns).position_ecef
        if (
            bank.filters[GNSS].navigator.is_lost(bank.epoch_ns)
            and primary is not bank.filters[GNSS]
        ):
            bank.cold_start(GNSS, position)
        self._restart_rounds += 1
        has_run = self._restart_rounds >= _RESTART_ROUNDS
        expired = has_run and abs(bank.epoch_ns - self._restart_ns) > _RESTART_NS
        fixed = primary.solution is not None and primary.solution.has_redundant_fix
        observed = self._has_satellites
        if expired or fixed or not observed:
            bank.filters.pop(RESTARTED, None)
        if RESTARTED not in bank.filters and observed and (expired or (has_run and not fixed)):
            bank.cold_start(RESTARTED, position)
            self._restart_ns, self._restart_rounds = bank.epoch_ns, 0

    def _round(self, solutions: dict[str, SubSolution], seconds: float) -> None:
        """Compare, act, and keep what remains for the outputs."""
        bank, solutions = self._bank, self._existing(solutions)
        if bank.primary_name not in solutions:
            raise np.linalg.LinAlgError("no sub-filter is left to publish")
        comparison = Comparison(bank, solutions)
        self.widest = comparison.widest
        self._update_priors(comparison, seconds)
        if not comparison.conflicts:
            self._count_agreement(solutions, seconds)
        elif self._exclude(comparison):
            comparison = Comparison(bank, self._existing(solutions))
        self._comparison = comparison
        for k, name in enumerate(comparison.names):
            bank.filters[name].disputed = comparison.doubt(k) > STANDING

    def _update_priors(self, comparison: Comparison, seconds: float) -> None:
        """A sub-filter's prior follows the sky while it agrees with the newest GNSS-only one. While
        they conflict, that one's evidence adds up against it.
        """
        bank, speed_mps = self._bank, comparison.solutions[0].speed_mps
        for k, (name, solution) in enumerate(
            zip(comparison.names, comparison.solutions, strict=True)
        ):
            own = bank.filters[name]
            if not comparison.are_in_conflict(0, k):
                has_imu = own.navigator.ecef_from_body is not None
                own.misled = priors.misled(solution, has_imu, own.monitored_in_use)
            elif not bank.repeater.suspected:
                own.misled = priors.after_conflict(
                    own.misled, comparison.misled[0], speed_mps, seconds
                )

    def _exclude(self, comparison: Comparison) -> bool:
        """Unless a rival stands, exclude the faulty source and rebuild the sub-filters that are wrong."""
        bank, likeliest = self._bank, comparison.hypotheses[0]
        if likeliest.source == GNSS or comparison.doubt(likeliest.reference) > STANDING:
            return False
        right, reference = (
            comparison.names[likeliest.reference],
            comparison.solutions[likeliest.reference],
        )
        if likeliest.source:
            bank.exclude(likeliest.source)
        for name in (comparison.names[k] for k in sorted(likeliest.wrong, reverse=True)):
            if name not in bank.filters:
                continue
            if name == GNSS and 0 not in likeliest.wrong and RESTARTED in bank.filters:
                bank.resets += bank.primary_name == GNSS
                bank.put(GNSS, bank.filters.pop(RESTARTED))
            elif name == GNSS:
                bank.cold_start(GNSS, reference.estimate.position_ecef)
            elif name == RESTARTED or (name != INERTIAL and name in bank.after(right)):
                bank.drop(name)  # whatever misled it may be in its other states too
            else:
                bank.resets += name == bank.primary_name
                bank.filters[name].reinitialise(reference)
        return True

    def _count_agreement(self, solutions: dict[str, SubSolution], seconds: float) -> None:
        """Count a round with no conflict towards the end of each exclusion that it has tested."""
        bank = self._bank
        if INERTIAL not in solutions or bank.filters[INERTIAL].navigator.speed_mps < _AGREEING_MPS:
            return
        if GNSS in solutions and solutions[GNSS].diagnostics.satellites >= POSITION_SATELLITES:
            bank.latches[INERTIAL].agree(seconds)
        for name in bank.after(INERTIAL):
            if report := bank.filters[name].in_use().get(bank.monitored[name]):
                bank.latches[name].agree(seconds * report.fused)
