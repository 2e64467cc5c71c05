"""The status second by second, and the stretches of it that were not fixed."""

import itertools
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from planefix.drivers.outputs.pose_reader import PoseRecord
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.solution import Status

_LONGEST_STEP_S = 60  # between two seconds of one stretch, which allows for an archive's epochs


class Second(NamedTuple):
    """The worst of one second of GPS time."""

    status: Status
    bound_m: float
    reason: str = ""

    def worse(self, other: "Second | None") -> "Second":
        if other is None:
            return self
        status, bound_m = min(self.status, other.status), max(self.bound_m, other.bound_m)
        return Second(status, bound_m, self.reason or other.reason)


class Stretch(NamedTuple):
    start_s: int
    length_s: int
    worst_s: int  # when its bound was largest
    bound_m: float
    cause: str  # the commonest


def sent_seconds(poses: Iterable[PoseRecord]) -> tuple[dict[int, Second], Counter[str]]:
    """From the first pose that has a position. Also gives the count of poses by status."""
    seconds: dict[int, Second] = {}
    counts: Counter[str] = Counter()
    for pose in itertools.dropwhile(lambda pose: pose.status == "none", poses):
        own, at = Second(Status[pose.status.upper()], pose.error_bound_m), pose.time_ns // SECOND
        seconds[at] = own.worse(seconds.get(at))
        counts[pose.status] += 1
    return seconds, counts


def worst_stretches(seconds: dict[int, Second], count: int) -> list[Stretch]:
    """The longest first. One lasts until the next second that is fixed."""
    times, found, run = sorted(seconds), [], list[int]()
    for time_s, next_s in itertools.zip_longest(times, times[1:]):
        if seconds[time_s].status >= Status.CONVERGED:
            continue
        run.append(time_s)
        joined = next_s is not None and next_s - time_s <= _LONGEST_STEP_S
        if not joined or seconds[next_s].status >= Status.CONVERGED:
            worst_s = max(run, key=lambda at: seconds[at].bound_m)
            causes = Counter(
                seconds[at].reason or f"sent as {seconds[at].status.label}" for at in run
            )
            length_s = (next_s if joined else time_s + 1) - run[0]
            found.append(
                Stretch(
                    run[0], length_s, worst_s, seconds[worst_s].bound_m, causes.most_common(1)[0][0]
                )
            )
            run = []
    return sorted(found, key=lambda own: (-own.length_s, -own.bound_m))[:count]
