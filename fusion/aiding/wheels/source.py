"""Wheel speed: its recent samples, its check against a filter that does not use it, and its update.

Only its size is used, since many sources have no sign and some have the wrong one.
"""

import math
import statistics
from collections import deque
from typing import NamedTuple

import numpy as np

from planefix.fusion.aiding.zupt import INTERVAL_NS
from planefix.fusion.common.frames import skew
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.faults import Doubt, Fault, Sensor
from planefix.fusion.filter.innovations import Rows
from planefix.fusion.filter.navigator import Navigator, body_from_vehicle
from planefix.fusion.filter.states import ATTITUDE, VELOCITY
from planefix.fusion.measurements import WheelBatch

_KEPT, _FASTEST_MPS = 4000, 150.0
_BLIND_MPS = 0.4  # below this a sensor may read zero, or its last tooth's speed
_SCALE_SIGMA, _SCALE_WALK = 0.03, 1e-4  # tyres wear and warm; the walk is for each root second
_DELAY_SIGMA_S = 0.06
_NOISE_MPS, _NOISE_SHARE = 0.015, 0.002  # that does not average out within one update
_SLIP_PER_MPS2, _ASIDE_M = 0.005, 0.15  # a tyre's creep under force; an unequal pair in a turn
_GATE, _LOST_UPDATES = 3.5, 10
_SURE_MPS, _MOVING_MPS = 0.2, 2.0  # a witness with this sigma, at this speed, can judge
_JUDGED, _PROOF = 40, 6  # comparisons that are remembered, and that are needed
_WORST_SCALE, _APART_MPS, _APART_SHARE = 0.1, 0.4, 0.25


class Comparison(NamedTuple):
    """Means over the last interval."""

    wheels_mps: float
    own_mps: float  # forwards, at the rear axle
    acceleration_mps2: float
    turn_rps: float
    scatter_m2ps2: float  # of the mean


class WheelBuffer:
    def __init__(self) -> None:
        self._samples: deque[tuple[int, float]] = deque(maxlen=_KEPT)
        self.added = 0
        self._step_mps = _BLIND_MPS  # the least change that it has shown

    def __bool__(self) -> bool:
        return bool(self._samples)

    def add(self, batch: WheelBatch) -> None:
        samples, self.added = self._samples, self.added + 1
        for time_ns, speed_mps in zip(
            batch.time_ns.tolist(), batch.speed_mps.tolist(), strict=True
        ):
            if abs(speed_mps) < _FASTEST_MPS:
                if samples and (step_mps := abs(abs(speed_mps) - samples[-1][1])) > 1e-9:
                    self._step_mps = min(self._step_mps, step_mps)
                samples.append((time_ns, abs(speed_mps)))
                while abs(time_ns - samples[0][0]) > 3 * SECOND:
                    samples.popleft()

    def compare(self, navigator: Navigator, delay_s: float) -> Comparison | None:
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


class WheelAudit:
    def __init__(self) -> None:
        self._seen: deque[Comparison] = deque(maxlen=_JUDGED)
        self._added = self._stray = 0
        self.fault: Fault | None = None

    @property
    def proven(self) -> bool:
        return len(self._seen) >= _PROOF and self.fault is None

    def review(self, wheels: WheelBuffer, witness: Navigator) -> bool:
        """Whether they have just agreed."""
        if witness.speed_mps < _MOVING_MPS or witness.kalman.variance(VELOCITY) > _SURE_MPS**2:
            return False
        now, fresh, self._added = (
            wheels.compare(witness, 0.0),
            wheels.added > self._added,
            wheels.added,
        )
        self._stray = 0 if now else self._stray + fresh  # samples come, but none is of the present
        if self._stray >= _PROOF:
            self.fault = Fault(Sensor.WHEELS, Doubt.WHEELS_DISAGREE)
        if now is None or abs(now.own_mps) < _MOVING_MPS / 2:
            return False
        self._seen.append(now)
        scale = statistics.median(seen.wheels_mps / abs(seen.own_mps) for seen in self._seen)
        apart = [
            abs(s.wheels_mps - scale * abs(s.own_mps)) > _APART_MPS * scale for s in self._seen
        ]
        if len(apart) < _PROOF:
            return False
        if sum(apart) > _APART_SHARE * len(apart):
            self.fault = Fault(Sensor.WHEELS, Doubt.WHEELS_DISAGREE)
        elif abs(scale - 1) > _WORST_SCALE:
            self.fault = Fault.of(Sensor.WHEELS, Doubt.WHEELS_SCALE, scale=float(f"{scale:.2g}"))
        else:
            self.fault = None
        return self.fault is None and not apart[-1]


class WheelUpdate:
    """Its scale error and its delay are states."""

    def __init__(self, navigator: Navigator) -> None:
        self._navigator, self.slots = navigator, np.array(navigator.kalman.add(2))
        navigator.kalman.restart(self.slots, 0.0, np.diag([_SCALE_SIGMA, _DELAY_SIGMA_S]) ** 2)
        self._refused = 0

    def update(self, wheels: WheelBuffer) -> bool:
        """False once it has kept failing, so that what it said before may be wrong too."""
        navigator, kalman = self._navigator, self._navigator.kalman
        kalman.inflate(self.slots[:1], np.array([[_SCALE_WALK**2 * INTERVAL_NS / SECOND]]))
        if (now := wheels.compare(navigator, kalman.state[self.slots[1]])) is None:
            return True
        signed = abs(now.own_mps) > 3 * math.sqrt(kalman.variance(VELOCITY))
        if not signed or max(now.wheels_mps, abs(now.own_mps)) < 2 * _BLIND_MPS:
            return True
        screened = kalman.screen(self.rows(now), _GATE)
        sound = bool(screened.accepted[0]) and now.wheels_mps > _BLIND_MPS
        if sound and not self._refused:  # the interval after a slip may hold its end
            navigator.apply(screened)
        self._refused = 0 if sound else self._refused + 1
        return self._refused < _LOST_UPDATES

    def rows(self, now: Comparison) -> Rows:
        navigator, rows = self._navigator, Rows.zeros(1, 2)
        state, ecef_from_vehicle = navigator.kalman.state, navigator.ecef_from_vehicle
        assert ecef_from_vehicle is not None
        gain, speed_mps = math.copysign(1 + state[self.slots[0]], now.own_mps), abs(now.own_mps)
        rows.innovation[0] = now.wheels_mps - gain * now.own_mps
        rows.core[0, VELOCITY] = gain * ecef_from_vehicle[:, 0]
        rows.core[0, ATTITUDE] = rows.core[0, VELOCITY] @ skew(state[VELOCITY])
        rows.slots[0], rows.weights[0] = self.slots, (speed_mps, -gain * now.acceleration_mps2)
        share = math.hypot(_NOISE_SHARE, _SLIP_PER_MPS2 * now.acceleration_mps2)
        sigma_mps = math.hypot(_NOISE_MPS, share * speed_mps, _ASIDE_M * now.turn_rps)
        rows.variance[0] = sigma_mps**2 + now.scatter_m2ps2
        return rows
