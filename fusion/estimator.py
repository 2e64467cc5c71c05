"""Measurements in, solutions out.

Each measurement goes to the aiding sources that take it. The filters are then advanced by the IMU and
updated by each source that is due. A rover epoch, or a second without one, gives a solution.
"""

from typing import Any, TypeVar

import numpy as np

from planefix.fusion.aiding import registry
from planefix.fusion.aiding.source import INTERVAL_NS, AidingSource, Scope, SourceStatus
from planefix.fusion.faults import SHOWN_NS, Fault, FusionFault, Reason, Sensor
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.integrity.bank import INERTIAL, FilterBank
from planefix.fusion.integrity.imu.monitor import ImuMonitor
from planefix.fusion.integrity.start import StartMonitor
from planefix.fusion.integrity.supervisor import MAX_STEP_NS, Monitors, Supervisor
from planefix.fusion.measurements import Epoch, FilterTick, ImuBatch, Measurement
from planefix.fusion.memory.records import Handover
from planefix.fusion.memory.store import Memory
from planefix.fusion.settings import Mode, Settings
from planefix.fusion.solution import Snapshot, Solution

S = TypeVar("S", bound=AidingSource[Any, Any])
Own = TypeVar("Own")


class Estimator:
    """Takes measurements in time order, with IMU samples ahead of the rest."""

    def __init__(self, settings: Settings, resets: int = 0) -> None:
        self.settings, self.memory = settings, Memory(settings)
        self.sources = [kind(settings, self.memory) for kind in registry.SOURCES]
        # Those that every sub-filter uses are run with the epoch instead.
        self._aids = [source for source in self.sources if source.scope != Scope.ALL]
        self.imu = ImuMonitor(settings, self.sources)
        self._monitors = Monitors(self.imu, StartMonitor(self.sources, self.imu.samples))
        self.waiting_for = Reason.NO_EPOCHS_YET  # why there is no solution, while there is none
        self._supervisor: Supervisor | None = None
        self._restart_cause: Reason | None = None
        self._earlier_resets = resets

    def feed(self, item: Measurement) -> Solution | None:
        """Process one measurement. If the arithmetic fails in the last filter, it starts again."""
        try:
            return self._step(item)
        except np.linalg.LinAlgError:
            self._restart(Reason.NUMERICAL_FAILURE)
            return None

    def _step(self, item: Measurement) -> Solution | None:
        """Buffer the measurement, run the sources that it makes due, and give any solution."""
        if isinstance(item, ImuBatch):
            if self.settings.mode != Mode.R:
                self.imu.add(item)
            return None
        if isinstance(item, FilterTick):
            self._try_warm_start(item.time_ns)
            return self._tick(self._supervisor, item) if self._supervisor else None
        if isinstance(item, Handover):
            self._take_over(item)
        takers = [source for source in self.sources if isinstance(item, source.inputs)]
        if not (self.memory.recall(item) or takers):
            raise TypeError(f"not a measurement: {type(item).__name__}")
        for source in takers:
            source.receive(item)
        if self.bank:
            for source in self._due(item):
                self.bank.aid(source, item)
        return self._epoch(item.time_ns) if isinstance(item, Epoch) else None

    def _take_over(self, handover: Handover) -> None:
        """Drop every filter and sample, since their clock may not be the handover's."""
        self._stop()
        self.imu.samples.clear()
        for batch in handover.samples:
            self.imu.add(batch)

    def _try_warm_start(self, time_ns: int) -> None:
        if self._supervisor and not self._supervisor.has_position:
            self._monitors.start.review(self._supervisor.bank)
            self._stop()
        if navigator := self._monitors.start.navigator_at(self.bank, time_ns):
            if self._supervisor is None:
                place = time_ns, navigator.antenna(time_ns).position_ecef
                bank = FilterBank(self.sources, self.imu.samples, place)
                self._supervisor = Supervisor(bank, self._monitors, self._earlier_resets)
            self._supervisor.warm_start(navigator)

    def _due(self, item: Measurement) -> list[AidingSource[Any, Any]]:
        return [source for source in self._aids if source.is_due(item)]

    def _tick(self, supervisor: Supervisor, tick: FilterTick) -> Solution | None:
        """Advance by the IMU and run the sources that are due. A tick without an epoch may coast."""
        bank, due = supervisor.bank, self._due(tick)
        if abs(tick.time_ns - bank.primary.navigator.time_ns) > MAX_STEP_NS:
            return None
        bank.advance(tick.time_ns, every_filter=bool(due))
        self.imu.drop_after_gap(bank, tick.time_ns)
        for source in due:
            bank.aid(source, tick)
        solution = supervisor.coast(tick.time_ns) if tick.report else None
        if tick.time_ns % INTERVAL_NS == 0:
            self._review_memory()
        return solution if supervisor.has_position else None

    def _epoch(self, tag_ns: int) -> Solution | None:
        """Start or restart the filters if need be, then process the rover's present epoch."""
        if self._supervisor and (cause := self._supervisor.restart_cause()):
            self._restart(cause)
        if self._supervisor is None:
            self._try_warm_start(tag_ns)
        if self._supervisor is None and self._monitors.start.holds(tag_ns):
            self.waiting_for = Reason.STARTING
            return None
        if self._supervisor is None:
            self._supervisor = Supervisor.start(self.sources, self._monitors, self._earlier_resets)
        solution = self._supervisor.epoch() if self._supervisor else None
        if self._supervisor is None or not self._supervisor.has_position:
            self.waiting_for = Reason.NO_FIRST_POSITION
            return None
        if not self.imu.samples.newest_ns:  # so there are no ticks
            self._review_memory()
        return solution

    def _review_memory(self) -> None:
        """Let the store's pose follow the published one."""
        if self.memory.store and self.bank and (snapshot := self.snapshot()):
            navigator = self.bank.primary.navigator
            position_ecef = navigator.antenna(snapshot.time_ns).position_ecef + snapshot.shift_ecef
            published = position_ecef, snapshot.position_covariance
            self.memory.review(navigator, published, assumed=snapshot.start_prior > 0)

    def _stop(self) -> None:
        """Drop every filter."""
        if self.bank:
            self._earlier_resets = self.resets + 1
            self.bank.drop(INERTIAL)
        self._supervisor, self._monitors.start.located = None, True

    def _restart(self, cause: Reason) -> None:
        """The memory stays, except for a map made from a misplaced base."""
        self._stop()
        if cause == Reason.BASE_IN_DOUBT:
            self.memory.forget_map()
        self._restart_cause = self.waiting_for = cause

    def snapshot(self) -> Snapshot | None:
        """The state at the filter's horizon, for the output predictor."""
        return self._supervisor.snapshot() if self._supervisor else None

    @property
    def bank(self) -> FilterBank | None:
        return self._supervisor.bank if self._supervisor else None

    @property
    def navigator(self) -> Navigator | None:
        """Of the primary filter."""
        return self.bank.primary.navigator if self.bank else None

    @property
    def resets(self) -> int:
        return self._supervisor.resets if self._supervisor else self._earlier_resets

    def source(self, kind: type[S]) -> S:
        return next(source for source in self.sources if isinstance(source, kind))

    def own_states(self, source: AidingSource[Any, Own]) -> Own | None:
        """What this source keeps in the primary filter, if it has started there."""
        started = self.bank.primary.sources.get(source) if self.bank else None
        return started.own if started else None

    def statuses(self) -> list[SourceStatus]:
        """The newest report of each source that has had data."""
        return list(filter(None, map(self.bank.status, self.sources))) if self.bank else []

    @property
    def faults(self) -> tuple[Fault, ...]:
        """The sensors that have a fault now, and its kind."""
        bank, imu_verified = self.bank, self.imu.check.faces_forwards
        found = [self.imu.fault(bank is not None and bank.is_excluded(INERTIAL))]
        for source in self.sources:
            found += source.faults(bank is not None and bank.is_excluded(source.name), imu_verified)
        found += [*self.memory.calibration.faults, self._monitors.start.fault]
        if self._restart_cause and (self._supervisor is None or self._supervisor.age_ns < SHOWN_NS):
            found.append(Fault.of(Sensor.FILTER, FusionFault.RESTARTED, cause=self._restart_cause))
        return tuple(filter(None, found))
