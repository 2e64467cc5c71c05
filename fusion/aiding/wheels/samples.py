"""Recent wheel speeds, and their comparison with a filter's trajectory."""

from collections import deque
from typing import NamedTuple

import numpy as np

from planefix.fusion.aiding.source import INTERVAL_NS
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.filter.navigator import Navigator, body_from_vehicle
from planefix.fusion.measurements import WheelBatch

_KEPT = 4000  # samples: three seconds at over a kilohertz
_KEPT_NS = 3 * SECOND  # covers the filter's delay and the wheels' own
_FASTEST_MPS = 150.0  # a larger reading is damaged
BLIND_MPS = 0.4  # below this, a sensor may read zero or its last tooth's speed


class Comparison(NamedTuple):
    """Means over the last interval."""

    wheels_mps: float
    own_mps: float  # forwards, at the rear axle
    acceleration_mps2: float
    turn_rps: float
    scatter_m2ps2: float  # of the mean


class WheelBuffer:
    """Only the size of a speed is kept, since many sources have no sign and some have the wrong
    one.
    """

    def __init__(self) -> None:
        self._samples: deque[tuple[int, float]] = deque(maxlen=_KEPT)
        self.added = 0
        self._step_mps = BLIND_MPS  # the smallest change seen, which is the quantisation

    def __bool__(self) -> bool:
        return bool(self._samples)

    def add(self, batch: WheelBatch) -> None:
        """Keep the plausible speeds, and note their quantisation."""
        samples, self.added = self._samples, self.added + 1
        for time_ns, speed_mps in zip(
            batch.time_ns.tolist(), batch.speed_mps.tolist(), strict=True
        ):
            if abs(speed_mps) < _FASTEST_MPS:
                if samples and (step_mps := abs(abs(speed_mps) - samples[-1][1])) > 1e-9:
                    self._step_mps = min(self._step_mps, step_mps)
                samples.append((time_ns, abs(speed_mps)))
                while abs(time_ns - samples[0][0]) > _KEPT_NS:
                    samples.popleft()

    def mean_mps(self, end_ns: int) -> float | None:
        """The mean speed over the interval that ends at this time, if it has any samples."""
        recent = [v for t, v in self._samples if 0 <= end_ns - t < INTERVAL_NS]
        return sum(recent) / len(recent) if recent else None

    def compare(self, navigator: Navigator, delay_s: float) -> Comparison | None:
        """Over the interval that ends at the filter's time, for wheels that are `delay_s` late."""
        end_ns = navigator.time_ns + round(delay_s * SECOND)
        recent = [(t - end_ns, v) for t, v in self._samples if 0 <= end_ns - t < INTERVAL_NS]
        if not recent or navigator.ecef_from_body is None:
            return None
        ages_ns, wheels_mps = np.array(recent).T
        steps = navigator.trajectory(navigator.ecef_from_body, navigator.time_ns - INTERVAL_NS)[
            :0:-1
        ]
        velocity_body = np.einsum("ni,nij->nj", steps["velocity_ecef"], steps["ecef_from_body"])
        velocity_body -= np.cross(steps["rate_body"], navigator.settings.imu_xyz_m)
        forward_mps = velocity_body @ body_from_vehicle(navigator.kalman.state)[:, 0]
        own_mps = np.interp(ages_ns / SECOND, steps["time_s"], forward_mps)
        scatter = float(np.var(wheels_mps - np.abs(own_mps))) / len(recent)
        return Comparison(
            float(wheels_mps.mean()),
            float(own_mps.mean()),
            float(forward_mps[-1] - forward_mps[0]) * SECOND / INTERVAL_NS,
            float(steps["rate_body"][:, 2].mean()),
            scatter + self._step_mps**2 / 3,  # a steady speed keeps its rounding error
        )
