"""Reverses measurements in time, so that the ordinary estimator can serve as the backward filter.

Time t becomes `reversal_ns` - t. Angular rates and the Earth's rotation change sign. The vehicle's
frame is turned by half a turn, so that it still drives forwards.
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
from planefix.fusion.filter.strapdown import GAP_PERIODS
from planefix.fusion.measurements import Epoch, ImuBatch, PointCloud, RangeImage, Scan, WheelBatch
from planefix.fusion.sensors.gnss.orbits import ORBIT
from planefix.fusion.sensors.gnss.receiver import Receiver
from planefix.fusion.sensors.lidar.image import range_image
from planefix.fusion.settings import Settings

HALF_TURN = np.array([-1.0, -1.0, 1.0])
_ANY_ORBIT = np.zeros(SATELLITE_COUNT, ORBIT)
_ANY_ORBIT["valid"] = True


def reversed_settings(settings: Settings, reversal_ns: int) -> Settings:
    """The mounting in the half-turned vehicle frame, with the LiDAR's delay reversed."""
    return replace(
        settings,
        reversal_ns=reversal_ns,
        imu_xyz_m=HALF_TURN * settings.imu_xyz_m,
        antenna_xyz_m=HALF_TURN * settings.antenna_xyz_m,
        lidar_xyz_m=HALF_TURN * settings.lidar_xyz_m,
        vehicle_from_imu=HALF_TURN[:, None] * settings.vehicle_from_imu,
        vehicle_from_lidar=HALF_TURN[:, None] * settings.vehicle_from_lidar,
        lidar_delay_s=-settings.lidar_delay_s,
    )


class NumberedEpoch(NamedTuple):
    """An epoch with the arc number of each phase, since a lock time describes only the past."""

    time_ns: int
    signals: Array
    keys: Array
    arcs: Array


class ArcNumbers:
    """Numbers one receiver's arcs, going forwards."""

    def __init__(self) -> None:
        self._receiver = Receiver(SYSTEMS)

    def number(self, time_ns: int, signals: Array) -> NumberedEpoch:
        rows = self._receiver.track(time_ns, signals, _ANY_ORBIT)
        rows = rows[np.isfinite(rows["phase_m"])]
        return NumberedEpoch(
            time_ns, signals, rows["key"].astype(np.int16), rows["arc"].astype(np.int32)
        )


class ArcReverser:
    """Turns those numbers into cycle-slip flags, going backwards."""

    def __init__(self, reversal_ns: int) -> None:
        self._reversal_ns, self._arcs = reversal_ns, np.full(KEY_COUNT, -1)

    def epoch(self, later: NumberedEpoch) -> Epoch:
        slipped, signals = np.zeros(KEY_COUNT, np.uint8), later.signals.copy()
        slipped[later.keys] = self._arcs[later.keys] != later.arcs
        self._arcs[later.keys] = later.arcs
        signals["flags"] = (
            signals["flags"] & ~np.uint8(SLIP) | EXACT_LOCK | SLIP * slipped[signals["key"]]
        )
        signals["lock_s"] = LOCK_CEILING_S
        return Epoch(self._reversal_ns - later.time_ns, signals)


class ImuReverser:
    """A sample is stamped at its interval's end, which in reversed time is the previous sample's
    stamp.
    """

    def __init__(self, reversal_ns: int) -> None:
        self._reversal_ns, self._period_ns = reversal_ns, SECOND
        self._held: ImuBatch | None = None  # the earliest sample so far

    def batch(self, earlier: ImuBatch) -> ImuBatch | None:
        parts = [earlier, self._held] if self._held else [earlier]
        time_ns = np.concatenate([p.time_ns for p in parts])
        motion = np.vstack([p.motion for p in parts])
        self._held, steps_ns = ImuBatch(time_ns[:1], motion[:1]), np.diff(time_ns)
        if not (steps_ns > 0).any():
            return None
        self._period_ns = min(int(np.median(steps_ns[steps_ns > 0])), self._period_ns * 21 // 20)
        starts_ns = np.where(
            steps_ns > GAP_PERIODS * self._period_ns, time_ns[1:] - self._period_ns, time_ns[:-1]
        )
        turned = motion[:0:-1] * [1, 1, 1, -1, -1, -1]
        return ImuBatch(self._reversal_ns - starts_ns[::-1], turned, earlier.arrival_stamped)


def reversed_wheels(batch: WheelBatch, reversal_ns: int) -> WheelBatch:
    return WheelBatch(reversal_ns - batch.time_ns[::-1], batch.speed_mps[::-1])


@dataclass(frozen=True, slots=True)
class ReversedScan(Scan):
    """A scan whose points are fired in the opposite order."""

    original: Scan

    @classmethod
    def of(cls, scan: Scan, reversal_ns: int) -> "ReversedScan":
        return cls(
            reversal_ns - scan.time_ns,
            reversal_ns - scan.start_ns,
            scan,
            arrival_stamped=scan.arrival_stamped,
        )

    def cloud(self) -> PointCloud:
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
