"""A drive played backwards is a drive too, on an Earth that spins the other way.

Time `t` becomes `mirror_ns - t`. The vehicle's frame is turned by half a turn, so that it still
drives forwards.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.common.signals import (
    EXACT_LOCK,
    KEY_COUNT,
    LOCK_CEILING_S,
    SATELLITE_COUNT,
    SLIP,
    SYSTEMS,
)
from planefix.fusion.measurements import Cloud, Epoch, ImuBatch, RangeImage, Scan, WheelBatch
from planefix.fusion.sensors.gnss.orbits import ORBIT
from planefix.fusion.sensors.gnss.receiver import Receiver
from planefix.fusion.sensors.lidar.image import range_image
from planefix.fusion.settings import Settings

HALF_TURN = np.array([-1.0, -1.0, 1.0])
_GAP_PERIODS = 1.7
_ANY_ORBIT = np.zeros(SATELLITE_COUNT, ORBIT)
_ANY_ORBIT["valid"] = True


def mirrored_settings(settings: Settings, mirror_ns: int) -> Settings:
    return replace(
        settings,
        mirror_ns=mirror_ns,
        imu_xyz_m=HALF_TURN * settings.imu_xyz_m,
        antenna_xyz_m=HALF_TURN * settings.antenna_xyz_m,
        lidar_xyz_m=HALF_TURN * settings.lidar_xyz_m,
        vehicle_from_imu=HALF_TURN[:, None] * settings.vehicle_from_imu,
        vehicle_from_lidar=HALF_TURN[:, None] * settings.vehicle_from_lidar,
        lidar_delay_s=-settings.lidar_delay_s,
    )


class Arced(NamedTuple):
    """An epoch with the arc of each phase, since a lock time tells of the past alone."""

    time_ns: int
    signals: Array
    keys: Array
    arcs: Array


class ArcNumbers:
    """One receiver's, going forwards."""

    def __init__(self) -> None:
        self._receiver = Receiver(SYSTEMS)

    def number(self, time_ns: int, signals: Array) -> Arced:
        rows = self._receiver.track(time_ns, signals, _ANY_ORBIT)
        rows = rows[np.isfinite(rows["phase_m"])]
        return Arced(time_ns, signals, rows["key"].astype(np.int16), rows["arc"].astype(np.int32))


class ArcMirror:
    """The same receiver's, going backwards."""

    def __init__(self, mirror_ns: int) -> None:
        self._mirror_ns, self._arcs = mirror_ns, np.full(KEY_COUNT, -1)

    def epoch(self, later: Arced) -> Epoch:
        slipped, signals = np.zeros(KEY_COUNT, np.uint8), later.signals.copy()
        slipped[later.keys], self._arcs[later.keys] = (
            self._arcs[later.keys] != later.arcs,
            later.arcs,
        )
        signals["flags"] = (
            signals["flags"] & ~np.uint8(SLIP) | EXACT_LOCK | SLIP * slipped[signals["key"]]
        )
        signals["lock_s"] = LOCK_CEILING_S
        return Epoch(self._mirror_ns - later.time_ns, signals)


class ImuMirror:
    """A sample is stamped at its interval's end, which backwards is where the one before it ends."""

    def __init__(self, mirror_ns: int) -> None:
        self._mirror_ns, self._period_ns = mirror_ns, SECOND
        self._held: ImuBatch | None = None  # the earliest sample so far

    def batch(self, earlier: ImuBatch) -> ImuBatch | None:
        parts = [earlier, self._held] if self._held else [earlier]
        time_ns, motion = (
            np.concatenate([p.time_ns for p in parts]),
            np.vstack([p.motion for p in parts]),
        )
        self._held, steps_ns = ImuBatch(time_ns[:1], motion[:1]), np.diff(time_ns)
        if not (steps_ns > 0).any():
            return None
        self._period_ns = min(int(np.median(steps_ns[steps_ns > 0])), self._period_ns * 21 // 20)
        starts_ns = np.where(
            steps_ns > _GAP_PERIODS * self._period_ns, time_ns[1:] - self._period_ns, time_ns[:-1]
        )
        turned = motion[:0:-1] * [1, 1, 1, -1, -1, -1]
        return ImuBatch(self._mirror_ns - starts_ns[::-1], turned, earlier.tied)


def mirrored_wheels(batch: WheelBatch, mirror_ns: int) -> WheelBatch:
    return WheelBatch(mirror_ns - batch.time_ns[::-1], batch.speed_mps[::-1])


@dataclass(frozen=True, slots=True)
class MirroredScan(Scan):
    original: Scan

    @classmethod
    def of(cls, scan: Scan, mirror_ns: int) -> "MirroredScan":
        return cls(mirror_ns - scan.time_ns, mirror_ns - scan.start_ns, scan, tied=scan.tied)

    def cloud(self) -> Cloud:
        cloud = self.original.cloud()
        return cloud._replace(offset_s=(self.time_ns - self.start_ns) / SECOND - cloud.offset_s)

    def image(self) -> RangeImage:
        image = range_image(self.original)
        last = len(image.tick_s) - 1
        ticks = image.ticks if len(image.ticks) else np.arange(last + 1, dtype=np.int32)
        ticks = np.ascontiguousarray(np.broadcast_to(last - ticks, image.range_m.shape))
        tick_s = (self.time_ns - self.start_ns) / SECOND - image.tick_s[::-1]
        return image._replace(
            ticks=np.require(ticks, requirements="W"), tick_s=tick_s, duration_s=float(tick_s[-1])
        )
