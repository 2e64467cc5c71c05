"""An RS-LiDAR-16 at 600 rpm with single returns."""

import math
import struct
from collections.abc import Iterator

import numpy as np
from scipy.spatial.transform import Rotation

from drivers.lidar.rs16 import DIFOP_MAGIC, MSOP_MAGIC
from drivers.lidar.rs16_points import BLOCKS, LASERS, LENS_M, NOMINAL_DEG, PACKET_BYTES
from fusion import gpstime
from fusion.arrays import Array
from fusion.gpstime import DAY, SECOND, LeapSeconds
from fusion.jit import vector_kernel
from planefix.simulator.motion import Motion
from planefix.simulator.scenario import Scenario
from planefix.simulator.town import Town

PACKET_S, _SEQUENCE_S, _LASER_S = 1332e-6, 55.5e-6, 2.8e-6
_BATCH, _RANGE_M, _UNIT_M, _TURN_RPS = 75, 100.0, 0.005, 20 * math.pi
_KNOTS = 20  # poses a batch, between which the motion is taken to be straight


def stamp(time_ns: int, leap: LeapSeconds) -> bytes:
    day, of_day_ns = leap.to_utc(time_ns)
    date, (seconds, micros) = (
        gpstime.to_calendar(day * DAY),
        divmod((of_day_ns + 500) // 1000, 1_000_000),
    )
    minutes = min(seconds // 60, 1439)
    clock = (*divmod(minutes, 60), seconds - 60 * minutes, *divmod(micros, 1000))
    return struct.pack(">6B2H", date.year - 2000, date.month, date.day, *clock)


def difop(time_stamp: bytes, elevations_deg: Array) -> bytes:
    packet = bytearray(PACKET_BYTES)
    packet[:10], packet[34:36] = DIFOP_MAGIC + (600).to_bytes(2), (36_000).to_bytes(2)
    packet[40:50], packet[300], packet[357] = bytes([9, 1, 2, 3, 4, 9, 3, 1, 0, 0]), 1, 7
    packet[303:313], packet[-2:] = time_stamp, b"\x0f\xf0"
    packet[1165:1213] = b"".join(round(1e4 * abs(angle)).to_bytes(3) for angle in elevations_deg)
    return bytes(packet)


@vector_kernel
def _rays(start_s: float, poses: Array, elevations: Array, jitter: Array) -> tuple[Array, Array]:
    """Origin and direction of each firing of a batch; `poses` is (knots, 3, 4)."""
    count = jitter.shape[1]
    origins, directions = np.empty((3, count)), np.empty((3, count))
    for i in range(count):
        since_s = i // LASERS * _SEQUENCE_S + i % LASERS * _LASER_S
        azimuth, elevation = (
            _TURN_RPS * (start_s + since_s) + jitter[0, i],
            elevations[i % LASERS] + jitter[1, i],
        )
        x, y, flat, z = (
            math.cos(azimuth),
            -math.sin(azimuth),
            math.cos(elevation),
            math.sin(elevation),
        )
        place = since_s / (_BATCH * PACKET_S) * _KNOTS
        k = int(place)
        for axis in range(3):
            a, b, share = poses[k, axis], poses[k + 1, axis], place - k
            outward = (a[0] + share * (b[0] - a[0])) * x + (a[1] + share * (b[1] - a[1])) * y
            directions[axis, i] = outward * flat + (a[2] + share * (b[2] - a[2])) * z
            origins[axis, i] = a[3] + share * (b[3] - a[3]) + LENS_M * outward
    return origins, directions


def packets(
    scenario: Scenario,
    motion: Motion,
    town: Town,
    leap: LeapSeconds,
    random: np.random.Generator,
) -> Iterator[tuple[float, bytes]]:
    """Each datagram, with the second of the drive at which it is sent."""
    start_ns = gpstime.from_calendar(scenario.start_gps)
    errors, mount = scenario.errors, scenario.mounting.lidar
    mounted = Rotation.from_euler("xyz", np.add(mount.rpy_deg, errors.lidar_rpy_deg), degrees=True)
    elevations_deg = np.round(NOMINAL_DEG + random.normal(0, 0.05, LASERS), 4)
    count, zero_ns = _BATCH * BLOCKS * 2 * LASERS, start_ns + round(errors.lidar_clock_s * SECOND)
    for batch in range(int(motion.seconds / PACKET_S) // _BATCH):
        sent_s = (batch * _BATCH + np.arange(_BATCH)) * PACKET_S
        place, attitude = motion.at(
            sent_s[0] + np.linspace(0, _BATCH * PACKET_S, _KNOTS + 1), np.array(mount.xyz)
        )
        poses = np.dstack([(attitude * mounted).as_matrix(), place])
        noise = random.standard_normal((3, count), np.float32)
        rays = _rays(
            float(sent_s[0]),
            poses,
            np.radians(elevations_deg),
            noise[:2] * math.radians(errors.angle_sigma_deg),
        )
        distance = town.cast(*rays, _RANGE_M) + noise[2] * errors.range_sigma_m
        counts = (
            np.rint(np.where(distance < _RANGE_M, distance / _UNIT_M, 0))
            .astype(int)
            .reshape(_BATCH, BLOCKS, -1)
        )
        cdeg = (
            np.rint((sent_s[:, None] + 2 * _SEQUENCE_S * np.arange(BLOCKS)) * 360_000).astype(int)
            % 36_000
        )
        blocks = np.full((_BATCH, BLOCKS, 100), 30, np.uint8)
        blocks[..., 0], blocks[..., 1], (blocks[..., 2], blocks[..., 3]) = (
            0xFF,
            0xEE,
            divmod(cdeg, 256),
        )
        blocks[..., 4::3], blocks[..., 5::3] = divmod(counts, 256)
        for index, (second, body) in enumerate(zip(sent_s.tolist(), blocks, strict=True)):
            time_stamp = stamp(zero_ns + round(second * SECOND), leap)
            if index == 0 and batch % 10 == 0:
                yield second + PACKET_S, difop(time_stamp, elevations_deg)
            head = MSOP_MAGIC + bytes(12) + time_stamp + b"\x01" + bytes(11)
            yield second + PACKET_S, head + body.tobytes() + b"\0\0\0\0\0\xff"
