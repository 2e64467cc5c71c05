"""An RS-LiDAR-16 turn's packets to points."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from planefix.drivers.common.payloads import Payloads
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.common.jit import vector_kernel
from planefix.fusion.measurements import PointCloud, RangeImage, Scan

PACKET_BYTES = 1248  # of an MSOP datagram
BLOCKS = 12  # in a packet
LASERS = 16  # each fires twice in a block
NOMINAL_DEG = tuple(float(angle) for angle in (*range(-15, 0, 2), *range(15, 0, -2)))  # wire order
LENS_M = 0.03825  # from the spin axis to the lens
_NEAREST_M = 0.4  # the unit's least range
_FARTHEST_M = 200.0  # beyond its reach, so a marker of no return
_BLIND_STEP_CDEG = 100  # a larger step skips the blind sector
_BY_COLUMN = np.empty((0, 0), np.int32)


@dataclass(frozen=True, slots=True)
class Calibration:
    elevations_deg: tuple[float, ...] = NOMINAL_DEG
    range_unit_m: float = 0.005
    rpm: int = 600
    blind_cdeg: int = 0
    dual: bool = False
    sequence_s: float = 55.5e-6
    laser_s: float = 2.8e-6


@dataclass(frozen=True, slots=True)
class Turn(Scan):
    """The MSOP packets of one revolution, which are a third the size of its points."""

    datagrams: Sequence[bytes | Payloads]
    stamps_ns: Sequence[int]  # of each packet
    calibration: Calibration

    @property
    def packets(self) -> bytes:
        """Joined only now, since most turns are never used."""
        return b"".join(map(bytes, self.datagrams))

    def image(self) -> RangeImage:
        return to_image(self)

    def cloud(self) -> PointCloud:
        image = to_image(self)
        ring, column = np.nonzero(image.range_m)
        delays_s = ring_delays_s(self.calibration)
        offset_s = image.tick_s[column] + delays_s[ring] - delays_s.mean()
        points = np.ascontiguousarray(image.points_lidar[:, ring, column])
        blocks = np.frombuffer(self.packets, np.uint8).reshape(-1, PACKET_BYTES)[:, 42:1242]
        shine = blocks.reshape(-1, 100)[:, 6::3].reshape(-1, LASERS)[:: 1 + self.calibration.dual]
        intensity = shine[column, np.where(ring < 8, ring, 23 - ring)]
        return PointCloud(points, offset_s.astype(np.float32), ring, intensity)


def ring_delays_s(calibration: Calibration) -> Array:
    """Of each ring's firing within its sequence, lowest ring first."""
    return np.asarray(np.r_[0:8, 15:7:-1] * calibration.laser_s)


@vector_kernel
def _columns(
    packets: Array, offsets_s: Array, per_block: int, timing: tuple[float, float, float]
) -> tuple[Array, Array, Array]:
    """For each firing sequence: time; cosine, sine and rate of its azimuth; where its ranges lie."""
    sequence_s, nominal_cdeg, blind_s = timing
    count = len(offsets_s) * BLOCKS * per_block
    times, angles, places = (
        np.empty(count),
        np.empty((3, count), np.float32),
        np.empty(count, np.int64),
    )
    column, block_s = 0, per_block * sequence_s
    for packet in range(len(offsets_s)):
        time_s, valid = offsets_s[packet], True
        for block in range(BLOCKS):
            at = packet * PACKET_BYTES + 42 + 100 * block
            azimuth, step, gap_s = packets[at + 2] * 256 + packets[at + 3], nominal_cdeg, block_s
            valid = valid and packets[at] == 0xFF and packets[at + 1] == 0xEE and azimuth < 36000
            if block < BLOCKS - 1:
                step = (packets[at + 102] * 256 + packets[at + 103] - azimuth + 36000) % 36000
                if step > _BLIND_STEP_CDEG:
                    step, gap_s = nominal_cdeg, max(blind_s, block_s)
            for half in range(per_block):
                angle = np.float32(math.radians((azimuth + step * half / per_block) / 100))
                angles[0, column], angles[1, column] = math.cos(angle), math.sin(angle)
                angles[2, column] = math.radians(step / 100) / block_s
                times[column], places[column] = (
                    time_s + half * sequence_s,
                    at + 4 + 48 * half if valid else -1,
                )
                column += 1
            time_s += gap_s
    return times, angles, places


@vector_kernel
def _points(
    packets: Array, places: Array, angles: Array, lasers: Array, unit_m: float
) -> tuple[Array, Array]:
    """`lasers` rows, in wire order: cosine and sine of the elevation, and the firing delay."""
    f = np.float32
    points, ranges = np.empty((3, LASERS, len(places)), f), np.empty((LASERS, len(places)), f)
    for laser in range(LASERS):
        ring = laser if laser < 8 else 23 - laser
        distance, xs, ys, zs = ranges[ring], points[0, ring], points[1, ring], points[2, ring]
        for k in range(len(places)):
            at = np.uint64(places[k] + 3 * laser + 1)
            distance[k] = packets[at - np.uint64(1)] * 256 + packets[at] if places[k] >= 0 else 0
        flat, rise, delay_s = lasers[laser, 0], lasers[laser, 1], lasers[laser, 2]
        cosine, sine, rate = angles[0], angles[1], angles[2]
        for k in range(len(places)):
            metres = distance[k] * f(unit_m)
            distance[k] = metres if f(_NEAREST_M) <= metres <= f(_FARTHEST_M) else f(0)
        for k in range(len(places)):
            turned, radius = rate[k] * delay_s, distance[k] * flat + f(LENS_M)
            keep = f(1) - f(0.5) * turned * turned
            xs[k] = radius * (cosine[k] * keep - sine[k] * turned)
            ys[k] = -radius * (sine[k] * keep + cosine[k] * turned)
        for k in range(len(places)):
            zs[k] = distance[k] * rise
    return points, ranges


def to_image(turn: Turn, echo: int = 0) -> RangeImage:
    """In dual-return mode, `echo` picks one of the two; planes need only the first."""
    c, packets = turn.calibration, np.frombuffer(turn.packets, np.uint8)
    per_block, cdeg_per_s = 1 if c.dual else 2, c.rpm * 600
    nominal_cdeg = float(round(cdeg_per_s * per_block * c.sequence_s))
    offsets_s = (np.array(turn.stamps_ns) - turn.stamps_ns[0]) / SECOND
    times, angles, places = _columns(
        packets, offsets_s, per_block, (c.sequence_s, nominal_cdeg, c.blind_cdeg / cdeg_per_s)
    )
    elevations, delays_s = np.radians(c.elevations_deg), np.arange(LASERS) * c.laser_s
    lasers = np.array([np.cos(elevations), np.sin(elevations), delays_s], np.float32).T.copy()
    if echo and c.dual:
        places = np.where(places < 0, places, places + 3 * LASERS)
    points, ranges = _points(packets, places, angles, lasers, c.range_unit_m)
    return RangeImage(points, ranges, _BY_COLUMN, times + delays_s.mean(), float(times[-1]))


def example_turn(start_ns: int) -> Turn:
    """A flat floor two metres down, between two long walls."""
    cdeg = np.arange(75 * BLOCKS * 2).reshape(75, BLOCKS, 2, 1) * 20
    elevation = np.radians(NOMINAL_DEG)
    to_wall = 15 / np.maximum(np.abs(np.sin(np.radians(cdeg / 100))) * np.cos(elevation), 0.1)
    counts = (np.minimum(to_wall, 2 / np.maximum(-np.sin(elevation), 0.01)) / 0.005).astype(int)
    blocks = np.zeros((75, BLOCKS, 100), np.uint8)
    blocks[..., 0], blocks[..., 1] = 0xFF, 0xEE
    blocks[..., 2], blocks[..., 3] = divmod(cdeg[:, :, 0, 0], 256)
    blocks[..., 4::3], blocks[..., 5::3] = divmod(counts.reshape(75, BLOCKS, 2 * LASERS), 256)
    packets = np.zeros((75, PACKET_BYTES), np.uint8)
    packets[:, 42:1242] = blocks.reshape(75, -1)
    return Turn(
        start_ns,
        start_ns + 100_000_000,
        [packets.tobytes()],
        range(0, 75 * 1_332_000, 1_332_000),
        Calibration(),
    )
