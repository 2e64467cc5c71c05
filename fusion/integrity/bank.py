"""The bank of sub-filters: which sources each uses, and which one is published.

exclusion.py holds the rules by which they are compared.
"""

from collections import defaultdict
from enum import IntEnum

from planefix.fusion.aiding.satellites.source import Satellites
from planefix.fusion.aiding.source import Report, Scope, Situation, SourceStatus, Use
from planefix.fusion.common.arrays import Array
from planefix.fusion.filter.imu_buffer import ImuBuffer
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.integrity.latch import FaultLatch
from planefix.fusion.integrity.sub_filter import Source, SubFilter
from planefix.fusion.measurements import Measurement


class Role(IntEnum):
    """Each sub-filter uses fewer sources than those before it, and so can show a fault in them."""

    FULL = 0  # satellites, the IMU, and the monitored sources
    INERTIAL = 1  # satellites and the IMU, with ZUPT and the non-holonomic constraint
    GNSS = 2  # satellites alone
    GNSS_RESET = 3  # satellites alone, restarted periodically


class FilterBank:
    """`filters` holds the sub-filters that exist now. Only the GNSS one always does."""

    def __init__(self, satellites: Satellites, imu: ImuBuffer, position_ecef: Array) -> None:
        """Starts with one sub-filter, at the single-point position of the present epoch."""
        self.satellites, self._imu = satellites, imu
        navigator = self._navigator_at(position_ecef)
        gnss = satellites.start(navigator, satellites.observations)
        self.filters = {Role.GNSS: SubFilter(navigator, satellites, gnss)}
        self.imu_latch = FaultLatch()
        self.latches: defaultdict[Source, FaultLatch] = defaultdict(FaultLatch)
        self._observed: set[Source] = {satellites}
        self.resets = 0  # steps of the published position

    @property
    def epoch_ns(self) -> int:
        """The time tag of the rover's present epoch."""
        return self.satellites.observations.tag_ns

    @property
    def primary_role(self) -> Role:
        """The sub-filter that is published: the first that uses no excluded source."""
        if Role.INERTIAL not in self.filters or self.imu_latch.excluded:
            return Role.GNSS
        full = self.filters.get(Role.FULL)
        usable = full and not any(self.latches[source].excluded for source in full.sources)
        return Role.FULL if usable else Role.INERTIAL

    @property
    def primary(self) -> SubFilter:
        return self.filters[self.primary_role]

    def _navigator_at(self, position_ecef: Array) -> Navigator:
        return Navigator(self.satellites.settings, self._imu, self.epoch_ns, position_ecef)

    def cold_start(self, role: Role, position_ecef: Array) -> None:
        """Put a new GNSS-only filter in this role. The position is only its linearisation point."""
        gnss = self.primary.gnss.for_new_filter()
        self.filters[role] = SubFilter(self._navigator_at(position_ecef), self.satellites, gnss)

    def drop(self, role: Role) -> None:
        """Drop this sub-filter, and those that use more sources."""
        self.resets += self.primary_role <= role
        for other in [other for other in self.filters if other <= role]:
            self.filters.pop(other).stop()

    def exclude(self, role: Role, only: Source | None = None) -> None:
        """Drop this sub-filter, and latch the sources that it adds to the next one."""
        latches = [self.imu_latch]
        if role == Role.FULL:
            added = [s for s in self.filters[role].sources if s.scope == Scope.MONITORED]
            latches = [self.latches[source] for source in ([only] if only else added)]
        self.drop(role)
        for latch in latches:
            latch.trip(self.epoch_ns)

    def advance(self, time_ns: int, every_filter: bool) -> None:
        """The inertial time update of the primary filter or, before an aiding update, of all."""
        primary = self.primary
        for sub_filter in self.filters.values():
            navigator = sub_filter.navigator
            if navigator.ecef_from_body is not None and (every_filter or sub_filter is primary):
                navigator.advance(time_ns)

    def aid(self, source: Source, item: Measurement) -> None:
        """Take a source that is due through its life cycle, in each sub-filter of its scope."""
        roles = [role for role in (Role.FULL, Role.INERTIAL) if role in self.filters]
        for role in roles[:1] if source.scope == Scope.MONITORED else roles:
            if role in self.filters and self.filters[role].navigator.ecef_from_body is not None:
                self._aid(source, item, role)

    def _aid(self, source: Source, item: Measurement, role: Role) -> None:
        """The life cycle of `aiding/source.py`, for one source in one sub-filter."""
        host, latch = self.filters[role], self.latches[source]
        newest, started = host.solution, source in host.sources
        situation = Situation(
            host.navigator,
            self.filters[Role.INERTIAL].navigator,
            started,
            latch.excluded,
            newest.time_ns if newest and newest.has_redundant_fix else 0,
            self._rolling(host.navigator.time_ns),
        )
        if (observation := source.observe(item, situation)) is None:
            return
        self._observed.add(source)
        latch.agree(source.check(observation, situation))
        if not started:
            if not source.can_start(situation._replace(excluded=latch.excluded)):
                return
            if (
                source.scope == Scope.MONITORED
            ):  # in a copy, so that the inertial one stays without it
                self.filters[Role.FULL] = host = host.copy()
                host.start(source, observation)
                return
            host.start(source, observation)
        if not source.can_continue():
            self.drop(role)
        elif host.update(source, observation).failed:
            self.exclude(role, source)

    def _rolling(self, time_ns: int) -> bool | None:
        """True if any source shows the vehicle rolling, else False if one shows that it is not."""
        trusted = (source for source in self._observed if not self.latches[source].excluded)
        return max(
            {source.shows_rolling(time_ns) for source in trusted} - {None}, key=bool, default=None
        )

    def status(self, source: Source) -> SourceStatus | None:
        """In the primary filter, or else in the one where it is on trial. None if it has no data."""
        if source not in self._observed:
            return None
        full, in_primary = self.filters.get(Role.FULL), source in self.primary.sources
        started = self.primary.sources.get(source) or (full.sources.get(source) if full else None)
        report, time_ns = (started.report, started.report_ns) if started else (Report(), 0)
        if self.latches[source].excluded:
            use = Use.EXCLUDED
        elif not in_primary or not time_ns:
            use = Use.WAITING
        elif report.fused:
            use = Use.FUSED
        else:
            tested = any(len(rows.accepted) for rows in report.innovations.values())
            use = Use.REJECTED if tested and not report.unused else Use.UNUSED
        return SourceStatus(source.name, use, time_ns, report)
