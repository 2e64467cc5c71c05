"""A spinning LiDAR at 600 rpm with single returns: an RS-LiDAR-16's packets, or any unit's clouds."""

import math
import struct
from collections.abc import Iterator

import numpy as np
from scipy.spatial.transform import Rotation

from planefix.drivers.lidars.rs16 import DIFOP_MAGIC, MSOP_MAGIC
from planefix.drivers.lidars.rs16_points import BLOCKS, LASERS, LENS_M, PACKET_BYTES
from planefix.fusion.common import gpstime
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import DAY, SECOND, LeapSeconds
from planefix.fusion.common.jit import vector_kernel
from planefix.fusion.measurements import PointCloud, PointScan
from planefix.simulator import velodyne
from planefix.simulator.clutter import Clutter
from planefix.simulator.hazards import Hazards
from planefix.simulator.motion import Motion
from planefix.simulator.scenario import Scenario

PACKET_S = 1332e-6  # between an RS-16's packets
_SEQUENCE_S = 55.5e-6  # between its firing sequences
_LASER_S = 2.8e-6  # between the beams of one
_BATCH = 75  # packets in a turn
_RANGE_M = 100.0  # its reach
_UNIT_M = 0.005  # of a range
_TURN_RPS = 20 * math.pi  # 10 Hz
_COLUMNS = _BATCH * BLOCKS * 2  # firing sequences in a turn
_DROP_M = (0.5, 4.0)  # rain returns only from these ranges
_RIPPLE_M = 0.025  # amplitude of a range error that depends on the range
_RIPPLE_EVERY_M = 9.0  # its period
_ECCENTRIC_RAD = math.radians(0.08)  # and an azimuth's on the azimuth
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
def _rays(start_s: float, poses: Array, beams: Array, jitter: Array) -> tuple[Array, Array]:
    """Origin and direction of each firing of a batch; `poses` is (knots, 3, 4).

    `beams` is each laser's elevation, its lens's distance from the axis, and its height.
    """
    elevations, lens_m, lift_m = beams[0], beams[1], beams[2]
    count, lasers = jitter.shape[1], len(elevations)
    origins, directions = np.empty((3, count)), np.empty((3, count))
    for i in range(count):
        since_s = i // lasers * _SEQUENCE_S + i % lasers * (_LASER_S * LASERS / lasers)
        azimuth, elevation = (
            _TURN_RPS * (start_s + since_s) + jitter[0, i],
            elevations[i % lasers] + jitter[1, i],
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
            origins[axis, i] = a[3] + share * (b[3] - a[3]) + lens_m[i % lasers] * outward
            origins[axis, i] += lift_m[i % lasers] * a[2]
    return origins, directions


class Laser:
    def __init__(
        self, scenario: Scenario, motion: Motion, clutter: Clutter, nominal_deg: Array
    ) -> None:
        self._scenario, self._motion, self._clutter = scenario, motion, clutter
        random, errors = np.random.default_rng([scenario.seed, 5]), scenario.errors
        self.stated_deg = np.round(nominal_deg + random.normal(0, 0.05, len(nominal_deg)), 4)
        self._lens = np.full(len(nominal_deg), LENS_M), np.zeros(len(nominal_deg))
        if scenario.sensors == "low-cost":
            beams = velodyne.MODEL.beams
            self.stated_deg, self._lens = (
                np.degrees(beams.elevation_rad),
                (np.zeros(LASERS), np.asarray(beams.lift_m)),
            )
        # Measured less true
        self.range_errors_m = random.normal(0, errors.laser_range_m, len(nominal_deg))
        self.elevation_errors_deg = random.normal(0, errors.laser_elevation_deg, len(nominal_deg))
        self._zero_ns = gpstime.from_calendar(scenario.start_gps)
        self._zero_ns += round(errors.lidar_clock_s * SECOND)

    def _turns(self) -> Iterator[tuple[float, Array]]:
        """Each batch's first second, and its ranges by column and laser; zero for no return."""
        scenario, motion, errors = self._scenario, self._motion, self._scenario.errors
        mount, random = scenario.mounting.lidar, np.random.default_rng([scenario.seed, 6])
        hazards, rpy_deg = Hazards(scenario, motion), np.add(mount.rpy_deg, errors.lidar_rpy_deg)
        elevations = np.radians(self.stated_deg - self.elevation_errors_deg)
        around = np.linspace(0, math.tau, _COLUMNS * len(elevations), dtype=np.float32)
        for batch in range(int(motion.seconds / PACKET_S) // _BATCH):
            second = batch * _BATCH * PACKET_S
            knots_s = second + np.linspace(0, _BATCH * PACKET_S, _KNOTS + 1)
            place, attitude = motion.at(hazards.lidar_seconds(knots_s), np.array(mount.xyz))
            turned_deg = hazards.lidar_yaw_deg(knots_s)[:, None] * [0, 0, 1]
            mounted = Rotation.from_euler("xyz", rpy_deg + turned_deg, degrees=True)
            poses = np.dstack([(attitude * mounted).as_matrix(), place])
            noise = random.standard_normal((3, _COLUMNS * len(elevations)), np.float32)
            jitter = noise[:2] * math.radians(errors.angle_sigma_deg)
            turned = np.float32(_TURN_RPS * second % math.tau) + around
            jitter[0] += errors.unevenness * _ECCENTRIC_RAD * np.sin(2 * turned)
            rays = _rays(second, poses, np.array([elevations, *self._lens]), jitter)
            metres = self._clutter.ranges(second, rays, _RANGE_M) + noise[2] * errors.range_sigma_m
            ripple = np.sin(
                np.minimum(metres, _RANGE_M).astype(np.float32) * (math.tau / _RIPPLE_EVERY_M)
            )
            metres += errors.unevenness * _RIPPLE_M * ripple
            wet = random.integers(len(metres), size=(3, round(errors.rain * len(metres))))
            metres[wet[0]], metres[wet[1:]] = random.uniform(*_DROP_M, wet.shape[1]), _RANGE_M + 1
            metres = metres.reshape(_COLUMNS, -1) + self.range_errors_m
            yield second, np.where((metres > 0) & (metres < _RANGE_M), metres, 0)

    def clouds(self) -> Iterator[PointScan]:
        for second, metres in self._turns():
            column, beam = np.nonzero(metres)
            since_s = column * _SEQUENCE_S + beam * (_LASER_S * LASERS / metres.shape[1])
            azimuth, elevation = _TURN_RPS * (second + since_s), np.radians(self.stated_deg)[beam]
            flat, rise = (metres[column, beam] * part(elevation) for part in (np.cos, np.sin))
            points = [(flat + LENS_M) * np.cos(azimuth), -(flat + LENS_M) * np.sin(azimuth), rise]
            start_ns = self._zero_ns + round(second * SECOND)
            cloud = PointCloud(np.array(points, np.float32), since_s.astype(np.float32), beam)
            yield PointScan(start_ns, start_ns + round(since_s[-1] * SECOND), cloud)

    def packets(self, leap: LeapSeconds) -> Iterator[tuple[float, bytes]]:
        """Each datagram, with the second of the drive at which it is sent."""
        if self._scenario.sensors == "low-cost":
            yield from velodyne.packets(self._turns(), _SEQUENCE_S)
            return
        for batch, (_, metres) in enumerate(self._turns()):
            sent_s = (batch * _BATCH + np.arange(_BATCH)) * PACKET_S
            counts = np.rint(metres / _UNIT_M).astype(int).reshape(_BATCH, BLOCKS, -1)
            cdeg = (
                np.rint((sent_s[:, None] + 2 * _SEQUENCE_S * np.arange(BLOCKS)) * 360_000).astype(
                    int
                )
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
                time_stamp = stamp(self._zero_ns + round(second * SECOND), leap)
                if index == 0 and batch % 10 == 0:
                    yield second + PACKET_S, difop(time_stamp, self.stated_deg)
                head = MSOP_MAGIC + bytes(12) + time_stamp + b"\x01" + bytes(11)
                yield second + PACKET_S, head + body.tobytes() + b"\0\0\0\0\0\xff"
