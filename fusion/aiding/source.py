"""The protocol of an aiding source, and what it reports.

A source is one object for the whole estimator. `FilterBank.aid` takes it through its life cycle:

    receive ─▶ is_due ─▶ observe ─▶ check ─┬─ not started:  can_start ─▶ start
                                           └─ started:      can_continue ─▶ update

`start` adds the source's own states to one sub-filter, and `stop` ends its use there.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from enum import Enum, StrEnum, auto
from typing import ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.common.jit import shared
from planefix.fusion.faults import Fault, FusionFault, Sensor
from planefix.fusion.filter.alignment import Azimuth
from planefix.fusion.filter.innovations import LEAST_REDUNDANCY, GatedUpdate, MeasurementModel
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.measurements import FilterTick, Measurement
from planefix.fusion.memory.store import Memory
from planefix.fusion.settings import Mode, Settings

# Between updates by a vehicle's constraints or wheels. More often, their errors would be correlated.
INTERVAL_NS = SECOND // 2

Observation = TypeVar("Observation")  # what one update is made from
OwnStates = TypeVar("OwnStates")  # what a source keeps in each sub-filter


class Scope(Enum):
    """Which sub-filters use a source."""

    ALL = auto()
    INITIAL = auto()  # it starts the inertial one, which is dropped if it proves wrong
    INERTIAL = auto()  # all that use the IMU; such a source is gated but never excluded
    MONITORED = auto()  # a sub-filter of its own and those after it, so that a fault can be shown


class Situation(NamedTuple):
    """What the filter bank tells a source about one sub-filter."""

    navigator: Navigator  # of the sub-filter that uses the source, or would
    independent: Navigator  # of the inertial sub-filter, which uses no monitored source
    started: bool
    excluded: bool  # after a fault, until the source has agreed for long enough
    redundant_fix_ns: int  # the sub-filter's newest epoch if many satellites were fixed, or else 0
    rolling: bool | None  # whether the vehicle moves on the road, if any source can tell by itself
    placed: bool = False  # its position goes back to something better than pseudoranges
    anchored: bool = False  # its position goes back to validated integers, and is not in dispute
    coasting: bool = False  # its newest solution had no satellites


class Innovations(NamedTuple):
    """One update's rows, as the gate left them. Each array is (m,)."""

    residual: Array
    redundancy: Array
    variance: Array
    accepted: Array
    gate: float

    def worst(self) -> tuple[float, float, float]:
        """The innovation, variance and test ratio of the row that fits least; NaN if none was tested.

        The innovation is against the prediction and the other rows, so it is free of any receiver
        clock. The test ratio is innovation^2 / (gate^2 variance), and the gate rejects above 1.
        """
        tested = np.flatnonzero(self.redundancy > LEAST_REDUNDANCY)
        if not len(tested):
            return math.nan, math.nan, math.nan
        redundancy = self.redundancy[tested]
        innovation = self.residual[tested] / np.where(self.accepted[tested], redundancy, 1.0)
        variance = self.variance[tested] / redundancy
        ratio = innovation**2 / (self.gate**2 * variance)
        row = ratio.argmax()
        return float(innovation[row]), float(variance[row]), float(ratio[row])


@shared
def innovations_of(model: MeasurementModel, gated: GatedUpdate, gate: float) -> Innovations:
    return Innovations(gated.residual, gated.redundancy, model.variance, gated.accepted, gate)


class Unused(StrEnum):
    """Why an update was not fused, other than by the gate alone."""

    NO_DATA = auto()
    NOT_IN_MAP = auto()
    TURNING = auto()  # and the measurement has no time of its own
    MOVING = auto()
    AT_REST = auto()
    CARRIED = auto()  # by a lift or a turntable
    LASTING_ERROR = auto()  # the sum of its recent innovations fails the gate
    TOO_SLOW = auto()  # for the sensor to measure
    FILTER_UNCERTAIN = auto()  # too much so for the linear model
    FAILED_CHECK = auto()
    PARTLY_REJECTED = auto()  # its rows count only together
    AFTER_REJECTION = auto()  # it may hold the end of that fault


@dataclass(frozen=True, slots=True)
class Report:
    """What one call of `update` did."""

    innovations: dict[str, Innovations] = field(default_factory=dict)  # by kind of measurement
    unused: Unused | None = None
    failed: bool = False  # for so long that what it has fused may be wrong too
    landmarks: int = 0  # that are in use
    tied: bool = False  # it ties the position to the fixes of an earlier run
    # The sigma on each axis that the bound gains until carrier phases have checked that tie
    unchecked_m: float = 0.0
    relocated: bool = False  # it has replaced the position, so what was learnt from the old is void

    @property
    def fused(self) -> bool:
        return not self.unused and any(
            True in rows.accepted.tolist() for rows in self.innovations.values()
        )


class Use(StrEnum):
    """What became of a source's newest measurement."""

    FUSED = auto()
    REJECTED = auto()  # by the gate
    UNUSED = auto()  # for the reason in its report
    WAITING = auto()  # for its conditions to start
    EXCLUDED = auto()


class SourceStatus(NamedTuple):
    name: str
    use: Use
    time_ns: int  # of the report; 0 if there is none
    report: Report


def fuse(navigator: Navigator, kind: str, model: MeasurementModel, gate: float) -> Report:
    """Gate these rows at `gate` sigmas, apply those that pass, and report them as `kind`."""
    return Report({kind: innovations_of(model, navigator.update(model, gate), gate)})


class AidingSource(ABC, Generic[Observation, OwnStates]):
    """A source must define `name`, `observe`, `start` and `update`. The rest have defaults."""

    name: ClassVar[str]
    scope: ClassVar[Scope] = Scope.MONITORED
    fault_prior: float = 1e-3  # that it has a fault which its own checks have missed
    starts_with_update: ClassVar[bool] = False  # its first observation is fused, too
    requires: ClassVar[str] = ""  # the name of a monitored source that it cannot do without
    inputs: ClassVar[tuple[type, ...]] = ()  # the measurements that go to `receive`

    def __init__(self, settings: Settings, memory: Memory) -> None:
        self.settings, self.memory = settings, memory

    def __deepcopy__(self, memo: object) -> Self:
        """A copy of a sub-filter shares its sources."""
        return self

    @property
    def mode(self) -> Mode:
        """The mode that a solution reports while this source is being fused."""
        return Mode.RI

    def receive(self, item: Measurement) -> None:
        """Buffer one of `inputs`."""
        return

    def is_due(self, item: Measurement) -> bool:
        """Whether this item calls for an update."""
        return isinstance(item, FilterTick) and item.time_ns % INTERVAL_NS == 0

    def shows_rolling(self, time_ns: int) -> bool | None:
        """Whether the vehicle was moving on the road just before this time, if the source can tell."""
        return None

    def azimuth(self, time_ns: int) -> Azimuth | None:
        """A direction that it has just measured, from which a vehicle at rest can be aligned."""
        return None

    @abstractmethod
    def observe(self, item: Measurement, situation: Situation) -> Observation | None:
        """What there is to fuse now, if anything."""

    def check(self, observation: Observation, situation: Situation) -> float:
        """Run any checks that need no update. Gives the seconds of agreement that they have shown."""
        return 0.0

    def can_start(self, situation: Situation) -> bool:
        """If it starts while excluded, it runs in an unpublished filter until that has agreed."""
        return True

    @abstractmethod
    def start(self, navigator: Navigator, observation: Observation) -> OwnStates:
        """Add the source's own states to this filter."""

    def can_continue(self) -> bool:
        """If not, the sub-filters that have used the source are dropped."""
        return True

    @abstractmethod
    def update(self, navigator: Navigator, own: OwnStates, observation: Observation) -> Report:
        """Form (z, H, R), and fuse what passes the gate."""

    def stop(self, navigator: Navigator, own: OwnStates) -> None:
        """This sub-filter has been dropped, or goes on without the source."""
        return

    def restart_checks(self, imu_was_faulty: bool) -> None:
        """The attitude has been lost or found again, so checks that rest on it cannot go on."""
        return

    def faults(self, excluded: bool, imu_verified: bool) -> list[Fault]:
        """Its present faults. Until the IMU's axes are verified, a disagreement may be the IMU's."""
        if not excluded:
            return []
        return [Fault.of(Sensor.FILTER, FusionFault.SOURCE_EXCLUDED, name=self.name)]
