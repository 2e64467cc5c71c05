"""One comparison of the sub-filters: their separations, and the fault hypotheses that explain them."""

import itertools

from planefix.fusion.common.signals import POSITION_SATELLITES
from planefix.fusion.integrity import priors
from planefix.fusion.integrity.bank import GNSS, INERTIAL, RESTARTED, FilterBank
from planefix.fusion.integrity.hypotheses import SourceFault, rank
from planefix.fusion.integrity.protection import Alternative
from planefix.fusion.integrity.separation import Separation, SubSolution

STANDING = 0.01  # a hypothesis with a smaller probability is ruled out


class Comparison:
    """`names` and `solutions` are of the sub-filters that have a solution for this instant."""

    def __init__(self, bank: FilterBank, solutions: dict[str, SubSolution]) -> None:
        self._bank = bank
        self.names, self.solutions = list(solutions), list(solutions.values())
        self.separations = {
            (a, b): Separation.between(self.solutions[a], self.solutions[b])
            for a, b in itertools.combinations(range(len(solutions)), 2)
        }
        self.conflicts = {pair for pair, found in self.separations.items() if found.is_conflict}
        self.misled = [
            bank.filters[name].misled * priors.integer_chance(solution)
            for name, solution in solutions.items()
        ]
        publishable = [k for k, name in enumerate(self.names) if bank.is_publishable(name)]
        self.primary = publishable[-1]
        for k, name in enumerate(self.names[: self.primary]):
            if name in (RESTARTED, GNSS) and self.names[self.primary] != GNSS:
                distance_m = self.separations[k, self.primary].metres
                self.misled[k] = priors.at_distance(self.misled[k], self.solutions[k], distance_m)
        self.hypotheses = rank(self.misled, self.conflicts, self._source_faults(), publishable)

    def are_in_conflict(self, first: int, second: int) -> bool:
        return (min(first, second), max(first, second)) in self.conflicts

    def _source_faults(self) -> list[SourceFault]:
        """A source corrupts the sub-filter that adds it, and those after it that have followed."""
        bank, faults = self._bank, []
        alone = frozenset(k for k, name in enumerate(self.names) if name in (RESTARTED, GNSS))
        if bank.repeater.possible:  # its integers are right, so they are no evidence against it
            prior = priors.repeater(self.solutions[0], self.solutions[-1])
            faults.append(SourceFault(GNSS, 1.0 if bank.repeater.suspected else prior, alone))
        for k, name in enumerate(self.names):
            if k not in alone:
                later = range(k, len(self.names))
                corrupted = [j for j in later if name == INERTIAL or not self.are_in_conflict(k, j)]
                prior = bank.fault_prior(name)
                chance = min(priors.integer_chance(self.solutions[j]) for j in corrupted)
                prior = 1.0 if bank.is_excluded(name) else prior
                faults.append(SourceFault(name, prior * chance, frozenset(corrupted)))
        return faults

    def doubt(self, k: int) -> float:
        """The probability of the hypotheses whose solution conflicts with this sub-filter's."""
        return sum(h.probability for h in self.hypotheses if self.are_in_conflict(h.reference, k))

    @property
    def widest(self) -> Separation | None:
        """In sigmas, between the primary filter and another."""
        own = [found for pair, found in self.separations.items() if self.primary in pair]
        return max(own, default=None)

    def alternatives(self, published: str) -> list[Alternative]:
        """The other sub-filters' positions, each with the probability that it is the one to publish.

        A sub-filter that has started since the comparison is a copy of its primary one.
        """
        own = self.names.index(published) if published in self.names else self.primary
        position_ecef, found = self.solutions[own].estimate.position_ecef, []
        for k in sorted({h.reference for h in self.hypotheses} - {own}):
            probability = sum(h.probability for h in self.hypotheses if h.reference == k)
            # Satellites that cannot yet tell a start pose from its neighbours are a rival to it.
            seen = self.solutions[k].diagnostics.satellites >= POSITION_SATELLITES
            rival = self.are_in_conflict(k, own) or (seen and self._bank.start_prior > 0)
            disputes, other = probability > STANDING and rival, self.solutions[k].estimate
            offset_ecef = other.position_ecef - position_ecef
            found.append(Alternative(probability, offset_ecef, other.covariance_ecef, disputes))
        return found
