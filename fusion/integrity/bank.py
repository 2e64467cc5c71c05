"""The bank of sub-filters: which sources each uses, and which one is published.

exclusion.py compares them.
"""

import contextlib
import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from planefix.fusion.aiding.satellites.source import Satellites
from planefix.fusion.aiding.source import Report, Scope, Situation, SourceStatus, Use
from planefix.fusion.common.arrays import Array
from planefix.fusion.filter.imu_buffer import ImuBuffer
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.integrity import priors
from planefix.fusion.integrity.latch import FaultLatch
from planefix.fusion.integrity.repeater import RepeaterMonitor
from planefix.fusion.integrity.sub_filter import Source, SubFilter
from planefix.fusion.measurements import Measurement
from planefix.fusion.solution import Status

# A sub-filter is named after the source that it adds to the one before it.
RESTARTED = "restarted"  # satellites alone, from a recent cold start
GNSS = Satellites.name  # satellites alone; the only sub-filter that always exists
INERTIAL = "imu"  # adds the IMU, with ZUPT and the non-holonomic constraint
# Of precision; with a worse one, a reflection puts a position outside a new filter's prior.
STARTING_DILUTION = 20.0


class FilterBank:
    """Nested sub-filters. After the inertial one comes one for each monitored source.

    `filters` holds those that exist now, in order of rising number of sources. A source that is
    excluded runs only in its own sub-filter, which is then not published.
    """

    def __init__(self, sources: list[Source], imu: ImuBuffer, place: tuple[int, Array]) -> None:
        """Starts with one sub-filter. `place` is a time, and a rough position to linearise about."""
        self.satellites = next(source for source in sources if isinstance(source, Satellites))
        self.initial = next(source for source in sources if source.scope == Scope.INITIAL)
        self.monitored = {s.name: s for s in sources if s.scope == Scope.MONITORED}
        names, self._imu = (RESTARTED, GNSS, INERTIAL, *self.monitored), imu
        self._order = {name: k for k, name in enumerate(names)}
        navigator, self._started_ns = Navigator(self.satellites.settings, imu, *place), place[0]
        gnss = self.satellites.start(navigator, self.satellites.observations)
        self.filters = {GNSS: SubFilter(navigator, self.satellites, gnss)}
        self.latches: defaultdict[str, FaultLatch] = defaultdict(FaultLatch)
        self.repeater = RepeaterMonitor()
        self._observed: set[Source] = {self.satellites}
        self.aligned_by: Source | None = (
            None  # the inertial filter, until motion has confirmed that
        )
        self.resets = 0  # steps of the published position

    @property
    def epoch_ns(self) -> int:
        """The time tag of the rover's present epoch or, before its first, the time of the start."""
        return self.satellites.observations.tag_ns or self._started_ns

    @property
    def start_prior(self) -> float:
        """That the inertial filters rest on a wrong start pose; 0 once the satellites confirm it."""
        inertial = self.filters.get(INERTIAL)
        return self.initial.fault_prior if inertial and self.initial in inertial.sources else 0.0

    def is_excluded(self, name: str) -> bool:
        return self.repeater.suspected if name == GNSS else self.latches[name].excluded

    def fault_prior(self, name: str) -> float:
        """Of the IMU or a monitored source, while there is an inertial filter."""
        if name == INERTIAL:
            jumps = self.filters[INERTIAL].navigator.recent_jumps
            alignment = priors.WRONG_AZIMUTH if self.aligned_by else 0.0
            return max(priors.imu_fault(jumps), self.start_prior, alignment)
        return self.monitored[name].fault_prior

    def is_publishable(self, name: str) -> bool:
        """Whether this sub-filter uses no excluded source, other than the satellites."""
        return name in (RESTARTED, GNSS) or not (
            self.latches[INERTIAL].excluded or self.latches[name].excluded
        )

    @property
    def primary_name(self) -> str:
        """Of the sub-filter that is published."""
        return next(filter(self.is_publishable, reversed(self.filters)))

    @property
    def primary(self) -> SubFilter:
        return self.filters[self.primary_name]

    def after(self, name: str) -> list[str]:
        """The sub-filters that exist and have more sources than this one would."""
        order = self._order
        return [other for other in self.filters if order[other] > order[name]]

    def put(self, name: str, sub_filter: SubFilter) -> None:
        filters = self.filters | {name: sub_filter}
        self.filters = {other: filters[other] for other in self._order if other in filters}

    def cold_start(self, name: str, position_ecef: Array) -> None:
        """Start a GNSS-only sub-filter. The position is only its linearisation point."""
        navigator = Navigator(self.satellites.settings, self._imu, self.epoch_ns, position_ecef)
        self.put(name, SubFilter(navigator, self.satellites, self.primary.gnss.for_new_filter()))

    def warm_start(self, navigator: Navigator) -> SubFilter:
        """Start the inertial sub-filter from a navigator that the start pose has placed."""
        inertial = SubFilter(navigator, self.satellites, self.primary.gnss.for_new_filter())
        inertial.start(self.initial, None)
        inertial.update(self.initial, None)
        inertial.misled = self.initial.fault_prior
        self.resets += self.primary.solution is not None
        self.put(INERTIAL, inertial)
        self._observed.add(self.initial)
        return inertial

    def confirm_start(self) -> None:
        for own in self.filters.values():
            own.stop(self.initial)

    def drop(self, name: str) -> None:
        """Drop this sub-filter, and those that cannot do without the source that it adds."""
        primary, self.aligned_by = self.primary, None if name == INERTIAL else self.aligned_by
        needing = [n for n in self.after(name) if n in self.monitored]
        needing = [n for n in needing if name in (INERTIAL, self.monitored[n].requires)]
        for other in [name, *needing]:
            if dropped := self.filters.pop(other, None):
                dropped.stop(*dropped.sources)
        self.resets += self.primary is not primary

    def exclude(self, name: str) -> None:
        """Latch the IMU or a monitored source, and drop its sub-filter. The rest go on without it.

        A start pose or an azimuth that is still in doubt takes the blame for the IMU. A stored
        calibration may be the cause too, and is not used again.
        """
        doubted = self.initial if self.start_prior else self.aligned_by
        blamed = doubted.name if name == INERTIAL and doubted else name
        self.drop(name)
        self.latches[blamed].trip(self.epoch_ns)
        if blamed == INERTIAL or any(s.requires == name for s in self.monitored.values()):
            self.satellites.memory.calibration.stored = None
        for other in self.after(name):
            self.filters[other].stop(self.monitored[name])

    @contextlib.contextmanager
    def isolating(self, name: str) -> Iterator[SubFilter]:
        """Gives a sub-filter to work on. If its arithmetic fails, only that one is lost."""
        own = self.filters[name]
        try:
            yield own
            if not math.isfinite(own.navigator.speed_mps):
                raise np.linalg.LinAlgError("the state is not finite")
        except np.linalg.LinAlgError:
            if name != GNSS:
                self.drop(name)
            elif self.primary is own:
                raise
            else:
                self.cold_start(GNSS, self.primary.navigator.antenna(self.epoch_ns).position_ecef)

    def advance(self, time_ns: int, every_filter: bool) -> None:
        """The inertial time update of the primary filter or, before an aiding update, of all."""
        primary = self.primary_name
        for name in reversed(self.after(GNSS)):
            if every_filter or name == primary:
                with self.isolating(name) as own:
                    if own.navigator.ecef_from_body is not None:
                        own.navigator.advance(time_ns)

    def aid(self, source: Source, item: Measurement) -> None:
        """Take a source that is due through its life cycle, in each sub-filter of its scope."""
        for k, name in enumerate(self._hosts(source)):
            if name in self.filters and self.filters[name].navigator.ecef_from_body is not None:
                with self.isolating(name) as host:
                    self._aid(source, item, host, checking=k == 0)

    def _hosts(self, source: Source) -> Iterator[str]:
        """A monitored source's first host is its own sub-filter, or the one that it would start from.

        The later ones take it only if it is still admitted after that.
        """
        if source.scope != Scope.MONITORED or INERTIAL not in self.filters:
            yield from self.after(GNSS)
            return
        later = self.after(source.name)
        earlier = [name for name in self.after(INERTIAL) if name not in later]
        yield [INERTIAL, *(n for n in earlier if n == source.name or self.is_publishable(n))][-1]
        if source.name in self.filters and not self.is_excluded(source.name):
            yield from later

    def _aid(self, source: Source, item: Measurement, host: SubFilter, checking: bool) -> None:
        """The life cycle of `aiding/source.py`, in one sub-filter. The first host does the `checking`."""
        latch, newest = self.latches[source.name], host.solution
        situation = Situation(
            host.navigator,
            self.filters[INERTIAL].navigator,
            source in host.sources,
            latch.excluded,
            newest.time_ns if newest and newest.has_redundant_fix else 0,
            self._rolling(host.navigator.time_ns),
            host.placed,
            host.anchored and not self.start_prior,
            newest is None or newest.estimate.status <= Status.COASTING,
        )
        if (observation := source.observe(item, situation)) is None:
            return
        self._observed.add(source)
        owns = checking and source.scope == Scope.MONITORED
        if checking:
            latch.agree(source.check(observation, situation))
        if not situation.started:
            if not source.can_start(situation._replace(excluded=latch.excluded)):
                return
            if owns:  # in a copy, so that the host stays without it
                self.put(source.name, twin := host.copy())
                twin.start(source, observation)
                if source.starts_with_update:
                    self.resets += twin.update(source, observation).relocated
                return
            host.start(source, observation)
        if not source.can_continue():
            self.drop(source.name if owns else INERTIAL)
        elif host.update(source, observation).failed and owns:
            # It disagrees with the inertial prediction, so the likelier of the two is at fault.
            jumps = max(own.navigator.recent_jumps for own in (self.filters[INERTIAL], host))
            at_fault = source.fault_prior > priors.imu_fault(jumps)
            (self.exclude if at_fault else self.drop)(source.name)

    def _rolling(self, time_ns: int) -> bool | None:
        """True if any source shows the vehicle rolling, else False if one shows that it is not."""
        shown = [
            rolling
            for source in self._observed
            if (rolling := source.shows_rolling(time_ns)) is not None
            and not self.is_excluded(source.name)
        ]
        return any(shown) if shown else None

    def status(self, source: Source) -> SourceStatus | None:
        """In the primary filter, or else in the one where it is on trial. None if it has no data."""
        if source not in self._observed or (source is self.initial and not self.start_prior):
            return None
        primary = self.primary
        started = primary.sources.get(source) or self.filters.get(source.name, primary).sources.get(
            source
        )
        report, time_ns = (started.report, started.report_ns) if started else (Report(), 0)
        if self.is_excluded(source.name):
            use = Use.EXCLUDED
        elif source not in primary.sources or not time_ns:
            use = Use.WAITING
        elif report.fused:
            use = Use.FUSED
        else:
            tested = any(len(rows.accepted) for rows in report.innovations.values())
            use = Use.REJECTED if tested and not report.unused else Use.UNUSED
        return SourceStatus(source.name, use, time_ns, report)
