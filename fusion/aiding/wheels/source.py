"""The wheel-speed update, with the wheels' scale error and delay as states."""

import math
from dataclasses import dataclass, replace

import numpy as np

from planefix.fusion.aiding.source import (
    INTERVAL_NS,
    AidingSource,
    Report,
    Situation,
    Unused,
    innovations_of,
)
from planefix.fusion.aiding.wheels.check import WheelCheck
from planefix.fusion.aiding.wheels.samples import BLIND_MPS, Comparison, WheelBuffer
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import skew
from planefix.fusion.common.gates import VELOCITY_GATE
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.faults import Fault, FusionFault, Sensor
from planefix.fusion.filter.innovations import MeasurementModel, empty_model
from planefix.fusion.filter.navigator import Navigator, body_from_vehicle
from planefix.fusion.filter.states import ATTITUDE, VELOCITY
from planefix.fusion.measurements import Measurement, WheelBatch
from planefix.fusion.memory.store import Memory
from planefix.fusion.settings import Settings

_SCALE_WALK = 1e-4  # per root second, as tyres warm up
_NOISE_MPS = 0.015  # that does not average out within one update
_NOISE_SHARE = 0.002  # of the speed, likewise
_SLIP_PER_MPS2 = 0.005  # a tyre's longitudinal slip under acceleration
_ASIDE_M = 0.15  # how far from the axle's middle an unequal pair of wheels measures
_ROLLING_MPS = 0.05  # a smaller mean reading is noise
_FAILED_UPDATES = 10  # in a row: 5 s is longer than any wheel spin


@dataclass
class WheelStates:
    slots: Array  # the scale error, then the delay in seconds
    rejected: int = 0  # updates in a row


class Wheels(AidingSource[WheelBuffer, WheelStates]):
    """They start once they have agreed with the inertial filter, which never uses them."""

    name, inputs = "wheels", (WheelBatch,)

    def __init__(self, settings: Settings, memory: Memory) -> None:
        super().__init__(settings, memory)
        self._samples, self._check = WheelBuffer(), WheelCheck()

    def receive(self, item: Measurement) -> None:
        assert isinstance(item, WheelBatch)
        self._samples.add(item)

    def shows_rolling(self, time_ns: int) -> bool | None:
        """Only wheels that have passed their check can tell."""
        speed_mps = self._samples.mean_mps(time_ns) if self._check.passed else None
        return None if speed_mps is None else speed_mps > _ROLLING_MPS

    def is_due(self, item: Measurement) -> bool:
        return bool(self._samples) and super().is_due(item)

    def observe(self, item: Measurement, situation: Situation) -> WheelBuffer:
        return self._samples

    def check(self, observation: WheelBuffer, situation: Situation) -> float:
        return self._check.review(observation, situation.independent) * INTERVAL_NS / SECOND

    def can_start(self, situation: Situation) -> bool:
        return self._check.passed and not situation.excluded

    def start(self, navigator: Navigator, observation: WheelBuffer) -> WheelStates:
        return WheelStates(self.memory.calibration.add_wheels(navigator.kalman))

    def update(self, navigator: Navigator, own: WheelStates, observation: WheelBuffer) -> Report:
        """Fuse the last interval's mean speed, if the filter knows the direction of travel."""
        if self._check.fault:
            return Report(unused=Unused.FAILED_CHECK, failed=True)
        kalman = navigator.kalman
        kalman.inflate(own.slots[:1], np.array([[_SCALE_WALK**2 * INTERVAL_NS / SECOND]]))
        if (now := observation.compare(navigator, kalman.state[own.slots[1]])) is None:
            return Report(unused=Unused.NO_DATA)
        signed = abs(now.own_mps) > 3 * math.sqrt(kalman.variance(VELOCITY))
        if not signed or max(now.wheels_mps, abs(now.own_mps)) < 2 * BLIND_MPS:
            return Report(unused=Unused.TOO_SLOW)
        model = wheel_model(navigator, own.slots, now)
        gated = kalman.gate(model, VELOCITY_GATE)
        report = Report({"speed": innovations_of(model, gated, VELOCITY_GATE)})
        if not gated.accepted[0] or now.wheels_mps <= BLIND_MPS:
            own.rejected += 1
            unused = Unused.TOO_SLOW if gated.accepted[0] else None
            return replace(report, unused=unused, failed=own.rejected >= _FAILED_UPDATES)
        if own.rejected:
            own.rejected = 0
            return replace(report, unused=Unused.AFTER_REJECTION)
        navigator.apply(gated)
        return report

    def stop(self, navigator: Navigator, own: WheelStates) -> None:
        navigator.kalman.drop(own.slots.tolist())

    def faults(self, excluded: bool, imu_verified: bool) -> list[Fault]:
        if self._check.fault:
            return [self._check.fault]
        return [Fault(Sensor.WHEELS, FusionFault.WHEELS_DISAGREE)] if excluded else []


def wheel_model(navigator: Navigator, slots: Array, now: Comparison) -> MeasurementModel:
    """One row in m/s: z = (1 + scale) |v|, where v is the axle's forward speed `delay` ago."""
    model, state = empty_model(1, 2), navigator.kalman.state
    forward_ecef = (navigator.attitude @ body_from_vehicle(state))[:, 0]
    gain, speed_mps = math.copysign(1 + state[slots[0]], now.own_mps), abs(now.own_mps)
    model.innovation[0] = now.wheels_mps - gain * now.own_mps
    model.core[0, VELOCITY] = gain * forward_ecef
    model.core[0, ATTITUDE] = model.core[0, VELOCITY] @ skew(state[VELOCITY])
    model.slots[0], model.weights[0] = slots, (speed_mps, -gain * now.acceleration_mps2)
    share = math.hypot(_NOISE_SHARE, _SLIP_PER_MPS2 * now.acceleration_mps2)
    sigma_mps = math.hypot(_NOISE_MPS, share * speed_mps, _ASIDE_M * now.turn_rps)
    model.variance[0] = sigma_mps**2 + now.scatter_m2ps2
    return model
