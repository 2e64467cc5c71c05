"""Checks the wheels' scale and timing against a filter that does not use them."""

import statistics
from collections import deque

from planefix.fusion.aiding.wheels.samples import Comparison, WheelBuffer
from planefix.fusion.faults import Fault, FusionFault, Sensor
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.filter.states import VELOCITY

_SURE_MPS = 0.2  # the largest velocity sigma with which a filter can check the wheels
_CHECKING_MPS = 2.0  # the least speed at which a ratio of speeds is precise enough
_REMEMBERED = 40  # comparisons: 20 s of driving
_NEEDED = 6  # comparisons before any verdict, so that one wheel slip cannot decide it
_WORST_SCALE = 0.1  # no tyre is further from its nominal size
_APART_MPS = 0.4  # after scaling, a larger difference is a disagreement
_APART_SHARE = 0.25  # of the comparisons; more disagreements than this are not wheel slip


class WheelCheck:
    """`passed` and `fault` are its verdicts."""

    def __init__(self) -> None:
        self._seen: deque[Comparison] = deque(maxlen=_REMEMBERED)
        self._added = self._stray = 0
        self.fault: Fault | None = None

    @property
    def passed(self) -> bool:
        return len(self._seen) >= _NEEDED and self.fault is None

    def review(self, wheels: WheelBuffer, independent: Navigator) -> bool:
        """Add a comparison, if the filter is good enough. Gives whether the two have just agreed."""
        if (
            independent.speed_mps < _CHECKING_MPS
            or independent.kalman.variance(VELOCITY) > _SURE_MPS**2
        ):
            return False
        now = wheels.compare(independent, 0.0)
        fresh = wheels.added > self._added
        self._added = wheels.added
        self._stray = 0 if now else self._stray + fresh  # samples come, but none is of the present
        if self._stray >= _NEEDED:
            self.fault = Fault(Sensor.WHEELS, FusionFault.WHEELS_DISAGREE)
        if now is None or abs(now.own_mps) < _CHECKING_MPS / 2:
            return False
        self._seen.append(now)
        scale = statistics.median(seen.wheels_mps / abs(seen.own_mps) for seen in self._seen)
        apart = [
            abs(s.wheels_mps - scale * abs(s.own_mps)) > _APART_MPS * scale for s in self._seen
        ]
        if len(apart) < _NEEDED:
            return False
        if sum(apart) > _APART_SHARE * len(apart):
            self.fault = Fault(Sensor.WHEELS, FusionFault.WHEELS_DISAGREE)
        elif abs(scale - 1) > _WORST_SCALE:
            self.fault = Fault.of(
                Sensor.WHEELS, FusionFault.WHEELS_SCALE, scale=float(f"{scale:.2g}")
            )
        else:
            self.fault = None
        return self.fault is None and not apart[-1]
