"""The one rule of exclusion: rank the fault hypotheses under which the other sub-filters agree.

Sub-filters are known here only by their index, in order of rising number of sources.
"""

import itertools
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

Conflicts = Collection[tuple[int, int]]  # pairs that separate, with the lower index first


class SourceFault(NamedTuple):
    """A fault of one source, with the sub-filters that it would have corrupted."""

    name: str
    prior: float
    corrupted: frozenset[int]


class Hypothesis(NamedTuple):
    probability: float  # given the conflicts
    source: str  # that is faulty; empty if none is
    wrong: frozenset[int]
    reference: int  # the sub-filter to publish if this is true


_NO_FAULT = SourceFault("", 1.0, frozenset())


def rank(
    misled: Sequence[float],
    conflicts: Conflicts,
    faults: Sequence[SourceFault],
    publishable: Collection[int],
) -> list[Hypothesis]:
    """Every hypothesis that explains the conflicts, likeliest first.

    A hypothesis has at most one faulty source, and any sub-filters that have been `misled` although
    their sources are sound. Those are misled together, by the same signals, so only the least
    probable one counts.
    """
    found = []
    for fault in (_NO_FAULT, *faults):
        clean = [k for k in range(len(misled)) if k not in fault.corrupted]
        for right in _largest_agreeing_sets(clean, conflicts):
            prior = fault.prior * min((misled[k] for k in clean if k not in right), default=1.0)
            if usable := [k for k in right if k in publishable]:
                wrong = frozenset(range(len(misled))).difference(right)
                found.append(Hypothesis(prior, fault.name, wrong, max(usable)))
    total = sum(hypothesis.probability for hypothesis in found)
    found.sort(key=lambda hypothesis: (-hypothesis.probability, -hypothesis.reference))
    return [Hypothesis(each.probability / total, *each[1:]) for each in found]


def _largest_agreeing_sets(members: list[int], conflicts: Conflicts) -> Iterator[Sequence[int]]:
    """Each subset with no conflict in it, to which no other member could be added."""
    given: list[set[int]] = []
    for size in range(len(members), 0, -1):
        for subset in itertools.combinations(members, size):
            agree = not any(pair in conflicts for pair in itertools.combinations(subset, 2))
            if agree and not any(larger.issuperset(subset) for larger in given):
                given.append(set(subset))
                yield subset
                if size == len(members):
                    return
