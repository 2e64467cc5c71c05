"""Gross mistakes in the IMU's axes, units and time. No inertial filter could start with them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from planefix.calibration import angles
from planefix.calibration.amendments import Amendments
from planefix.daemon.config.model import Config
from planefix.drivers.imus.table import GYRO_UNITS
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import STANDARD_GRAVITY
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.estimator import Estimator
from planefix.fusion.integrity.imu.fits import (
    driven_forwards,
    fit_gyro_scale,
    fit_lateness,
    fit_yaw,
)
from planefix.fusion.integrity.imu.history import DIRECTED_MPS, History, Velocity, level_velocity
from planefix.fusion.measurements import ImuBatch, Measurement
from planefix.fusion.settings import Mode

_SPAN_S = 280.0  # what a history always holds
_MOVING_S = 150.0  # enough motion within it
_FURTHEST_S = 40.0  # of the search for a lag: past TAI's 37 s
_LATE_S = 0.06  # the filter finds a smaller delay
_TURNED_RAD = math.radians(6)  # slopes and side slip blur this fit by so much
_SQUARE_RAD = math.radians(8)  # within this of right angles, the mounting is taken to be square
_CLEAR_RAD = 0.25  # a yaw with a larger sigma may be noise
_SCALE_SIGMA = 0.15  # a less certain gyro scale is not judged
_SCALE_LIMIT = 1.25  # tells a factor of 57 from one of 100


@dataclass
class Motion:
    """A stretch of the drive, as the satellites alone and the IMU alone tell it."""

    velocities: list[Velocity] = field(default_factory=list)
    batches: list[ImuBatch] = field(default_factory=list)

    @cached_property
    def samples(self) -> ImuBatch:
        time_ns = np.concatenate([batch.time_ns for batch in self.batches])
        return ImuBatch(time_ns, np.concatenate([batch.motion for batch in self.batches]))

    def history(self, vehicle_from_imu: Array) -> History:
        history, turn = History(), np.kron(np.eye(2), vehicle_from_imu)
        history.note_samples(self.samples.time_ns, self.samples.motion @ turn.T)
        for velocity in self.velocities:
            history.note_velocity(velocity)
        return history


def gather(config: Config, measurements: Iterable[Measurement]) -> Motion:
    """Up to the first stretch with enough driving in it."""
    estimator, motion, moving = Estimator(replace(config.settings(), mode=Mode.R)), Motion(), set()
    for item in measurements:
        if isinstance(item, ImuBatch):
            valid = np.isfinite(item.motion).all(axis=1)
            motion.batches += [ImuBatch(item.time_ns[valid], item.motion[valid])] * bool(
                valid.any()
            )
        solution, navigator = estimator.feed(item), estimator.navigator
        if (
            solution
            and navigator
            and (velocity := level_velocity(navigator, solution.diagnostics.satellites))
        ):
            motion.velocities.append(velocity)
            if abs(velocity.east_north_mps) > 4 * DIRECTED_MPS:
                moving.add(velocity.time_ns // SECOND)
            if len(moving) > _MOVING_S or (
                moving and velocity.time_ns / SECOND > min(moving) + _SPAN_S
            ):
                break
            if not moving:  # however long it is parked first
                motion.velocities = motion.velocities[-100:]
                oldest_ns = velocity.time_ns - 2 * _FURTHEST_S * SECOND
                motion.batches = [b for b in motion.batches if b.time_ns[-1] > oldest_ns]
    return motion


def amend(found: Amendments, motion: Motion, from_table: bool) -> None:
    if len(motion.batches) < 2:
        return
    config, given = found.config, angles.matrix(found.config.mounting.imu.rpy_deg)
    force = np.median(motion.samples.motion[:, :3], axis=0)
    if not 0.7 < (share := np.linalg.norm(force) / STANDARD_GRAVITY) < 1.3:
        found.remarks.append(
            f"The IMU reads {share:.2g} g: imu.novatel_type, or its driver, is wrong."
        )
        return
    level = angles.levelling(given @ force) @ given
    history = motion.history(level)
    late_s = fit_lateness(history, _SPAN_S + _FURTHEST_S, _FURTHEST_S)
    if abs(late_s) > _LATE_S:
        found.set("imu.time_offset_s", config.imu.time_offset_s - late_s)
    intervals = history.intervals(late_s=late_s)
    yaw = fit_yaw(driven_forwards(intervals))
    if yaw.sigma_rad > _CLEAR_RAD and len(intervals.leg):  # a slow vehicle: take its longest leg
        longest = np.argmax(np.bincount(intervals.leg.astype(int), intervals.speed_mps))
        yaw = fit_yaw(intervals.only(intervals.leg == longest))
    turn = angles.about_up(-yaw.angle_rad) @ level if yaw.sigma_rad < _CLEAR_RAD else level
    if angles.between_rad(turn, given) > _TURNED_RAD + 2 * min(yaw.sigma_rad, _CLEAR_RAD):
        found.set("mounting.imu.rpy_deg", angles.degrees(angles.squared(turn, _SQUARE_RAD)))
    scale, sigma = fit_gyro_scale(intervals)
    if sigma < _SCALE_SIGMA and not 1 / _SCALE_LIMIT < scale < _SCALE_LIMIT:
        unit = _gyro_unit(
            config.imu.csv.gyro_unit,
            scale,
            float(np.median(np.diff(motion.samples.time_ns))) / SECOND,
        )
        if unit and from_table:
            found.set("imu.csv.gyro_unit", unit)
        else:
            found.remarks.append(
                f"The gyro reads {scale:.2g} times the turns: check its type, columns and signs."
            )


def _gyro_unit(given: str, scale: float, period_s: float) -> str | None:
    sizes = {name: size / period_s**increment for name, (size, increment) in GYRO_UNITS.items()}
    best = min(sizes, key=lambda name: abs(math.log(abs(scale) * sizes[name] / sizes[given])))
    return best if 1 / _SCALE_LIMIT < scale * sizes[best] / sizes[given] < _SCALE_LIMIT else None
