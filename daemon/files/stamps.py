"""Leaves out the samples of a file whose time stamps are wrong.

A stamp is examined only if it breaks the steady interval. The stamps after it then show whether it
is wrong, or follows a gap or a step of the clock.
"""

import itertools
import statistics
from collections import deque
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from planefix.daemon.pipeline.frontend import Unused
from planefix.drivers.common.decoder import Batch, Context, Item, rows_of, stamps_of
from planefix.drivers.common.faults import Notice
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import DAY, MILLISECOND, SECOND
from planefix.fusion.measurements import Epoch, Scan

_JITTER_NS = 50 * MILLISECOND  # stamps that are set on arrival vary by less
_LOOK_AHEAD = 64  # stamps; a run of wrong ones may be half as long
_SCANS_AHEAD = 16  # the same for scans, which are large
_FIRST_AHEAD = 8  # steady stamps that vouch for a file's first, so that little is read early
_MOST_HELD = 200_000  # items of all kinds, while looking ahead
_UNBROKEN_NS = 60 * SECOND  # a longer gap starts a new stretch of the recording


class _Screen:
    """Screens the items of one type, and passes the others in their order."""

    def __init__(self, kind: type, items: Iterable[Item | Unused], context: Context) -> None:
        self._kind, self._items, self._context = kind, iter(items), context
        self._held: deque[Item | Unused] = deque()
        self._count = _SCANS_AHEAD if kind is Scan else _LOOK_AHEAD
        # A few samples that stand further than this from all the others are of no use.
        self._apart_ns = DAY if kind is Epoch else SECOND
        self._step_ns = self._begun_ns = self._passed = 0
        self._last_ns: int | None = None

    def __iter__(self) -> Iterator[Item | Unused]:
        while (item := self._held.popleft() if self._held else next(self._items, None)) is not None:
            stamps = stamps_of(item) if isinstance(item, self._kind) else []
            if not stamps:
                yield item
            elif self._are_steady(stamps):
                self._last_ns, self._passed = stamps[-1], self._passed + len(stamps)
                yield item
            elif any(
                kept := [self._passes(stamps[k], stamps[k + 1 :]) for k in range(len(stamps))]
            ):
                yield rows_of(item, np.array(kept)) if isinstance(item, Batch) else item

    def _passes(self, time_ns: int, rest_ns: list[int]) -> bool:
        """`rest_ns` are the later stamps of its own batch."""
        if not self._are_steady([time_ns]):
            later = self._later(rest_ns, _FIRST_AHEAD)
            steps = np.diff(later, prepend=time_ns)
            if self._last_ns is not None or np.ptp(steps if len(steps) else 0) > _JITTER_NS:
                later = self._later(rest_ns, self._count)
            if cause := self._why_unused(time_ns, later):
                self._context.damage[cause] += 1
                return False
            if self._last_ns is None or not -SECOND < time_ns - self._last_ns < _UNBROKEN_NS:
                self._begun_ns = time_ns
        self._last_ns, self._passed = time_ns, self._passed + 1
        return True

    def _are_steady(self, stamps: list[int]) -> bool:
        before_ns, slack_ns = self._last_ns, max(self._step_ns // 2, _JITTER_NS)
        for time_ns in stamps:
            if before_ns is None or abs(time_ns - before_ns - self._step_ns) > slack_ns:
                return False
            before_ns = time_ns
        return True

    def _later(self, first_ns: list[int], count: int) -> Array:
        """The stamps that come next."""
        found = list(first_ns)
        for k in range(_MOST_HELD):
            if k == len(self._held):
                self._held.extend(itertools.islice(self._items, 1))
            if k == len(self._held) or len(found) >= count:
                break
            found += stamps_of(self._held[k]) if isinstance(self._held[k], self._kind) else []
        return np.array(found[:count], np.int64)

    def _why_unused(self, time_ns: int, later: Array) -> str | None:
        """The kind of damage that this stamp counts as, if any."""
        last_ns = self._last_ns
        if len(later) > 2:
            self._step_ns = max(statistics.median_low(np.diff(later).tolist()), 0)
        if last_ns is not None and time_ns < last_ns:
            if self._begun_ns <= time_ns and not (later[: self._count // 2] > last_ns).any():
                return "repeated_times"
            stays_behind = len(later) and (later[: self._count // 2] < last_ns).all()
            return None if stays_behind and len(later) >= self._count // 2 else "wrong_stamps"
        passed_over = (later <= time_ns) & (later > (last_ns or 0))
        if passed_over.any() and passed_over.sum() > passed_over.argmax():
            if later[0] == time_ns and not last_ns:
                return None
            # Samples that were held up share one time of arrival, which is right for the last.
            return "repeated_times" if (later[passed_over] == time_ns).all() else "wrong_stamps"
        return "wrong_stamps" if self._stands_apart(time_ns, later) else None

    def _stands_apart(self, time_ns: int, later: Array) -> bool:
        """Whether it is among a few stamps at the file's start or end, far from the rest."""
        apart_ns = max(self._apart_ns, 10 * self._step_ns)
        if self._last_ns is None:
            gaps = np.flatnonzero(np.diff(later, prepend=time_ns) > apart_ns)
            return bool(len(gaps)) and 3 * (gaps[0] + 1) < np.sum(later - time_ns > apart_ns)
        few = len(later) + 1 < min(self._count // 2, self._passed)
        return few and time_ns - self._last_ns > apart_ns


def screened(
    items: Iterable[Item | Unused], kinds: Iterable[type], context: Context, path: Path
) -> Iterator[Item | Unused]:
    """`kinds` are the timed types that the file may hold. Each has its own sequence of stamps."""
    for kind in kinds:
        items = _Screen(kind, items, context)
    yield from items
    if count := context.damage["wrong_stamps"]:
        context.faults.flash(Notice.STAMPS_WRONG, file=str(path), count=count)
