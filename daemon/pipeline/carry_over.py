"""What the pipeline keeps for a new worker and for the store, since sensors will not soon repeat it."""

from collections import deque

from planefix.drivers.containers.state.records import Navigation
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.filter.states import POSITION
from planefix.fusion.measurements import Broadcast, ImuBatch, Klobuchar, Measurement
from planefix.fusion.memory.records import (
    Handover,
    PoseWithdrawn,
    StartPose,
    StoredCalibration,
    StoreOpened,
)
from planefix.fusion.solution import Snapshot

_SAMPLES_NS = 30 * SECOND  # a worker that takes longer to return starts cold
_FIRST_WRITE_NS = 60 * SECOND  # by then a receiver has sent the ephemerides that it has
_WRITE_NS = 600 * SECOND  # between later writes of them


class CarryOver:
    def __init__(self) -> None:
        self._navigation: dict[int, Broadcast | Klobuchar] = {}
        self._stored: dict[type, Measurement] = {}
        self._samples: deque[ImuBatch] = deque()
        self._changed, self._due_ns = False, 0

    def note(self, item: Measurement) -> None:
        """Something that the estimator is given, or gives to the store."""
        if isinstance(item, ImuBatch):
            self._samples.append(item)
            while abs(item.time_ns.item(-1) - self._samples[0].time_ns.item(-1)) > _SAMPLES_NS:
                self._samples.popleft()
        elif isinstance(item, Broadcast | Klobuchar):
            key = item.satellite if isinstance(item, Broadcast) else -1
            self._changed |= self._navigation.get(key) != item
            self._navigation[key] = item
        elif isinstance(item, PoseWithdrawn):
            self._stored.pop(StartPose, None)
        elif isinstance(item, StoreOpened | StoredCalibration | StartPose):
            self._stored[type(item)] = item

    def context(self, with_stored: bool) -> list[Measurement]:
        return [*self._navigation.values(), *(self._stored.values() if with_stored else ())]

    def navigation_due(self, time_ns: int, hurry: bool) -> list[Navigation]:
        """The ephemerides, if they have changed and were not written lately."""
        self._due_ns = self._due_ns or time_ns + _FIRST_WRITE_NS
        if not self._changed or (0 < self._due_ns - time_ns <= _WRITE_NS and not hurry):
            return []
        self._changed, self._due_ns = False, time_ns + _WRITE_NS
        return [Navigation(tuple(self._navigation.values()))]

    def handover(self, snapshot: Snapshot | None, step_ns: int = 0) -> Handover | None:
        """From an aligned filter, if the samples reach back to it. All times gain `step_ns`."""
        samples = self._samples
        if snapshot is None or snapshot.ecef_from_body is None or not samples:
            return None
        if not samples[0].time_ns[0] <= snapshot.time_ns <= samples[-1].time_ns[-1]:
            return None
        self._samples = deque(
            ImuBatch(batch.time_ns + step_ns, batch.motion, batch.arrival_stamped)
            for batch in samples
            if batch.time_ns[-1] > snapshot.time_ns - SECOND
        )
        state = snapshot.state.copy()
        state[POSITION] += snapshot.shift_ecef
        return Handover(
            snapshot.time_ns + step_ns,
            state,
            snapshot.covariance,
            snapshot.ecef_from_body,
            snapshot.position_covariance,
            snapshot.start_prior,
            tuple(self._samples),
        )
