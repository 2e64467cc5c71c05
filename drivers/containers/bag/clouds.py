"""sensor_msgs/PointCloud2, with whichever fields its driver writes."""

import math
import statistics
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from planefix.drivers.common.decoder import Context
from planefix.drivers.common.errors import InputError
from planefix.drivers.common.faults import Notice
from planefix.drivers.containers.bag.bag import Bag, BagClock, Stamped
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.measurements import PointCloud, PointScan

KIND = "sensor_msgs/msg/PointCloud2"
MAX_POINTS = 2_000_000  # in one message; several times the densest LiDAR's
MAX_SWEEP_S = 0.5  # no LiDAR turns slower than 2 Hz
_TYPES = dict(enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8", "i8", "u8"), 1))
_TIME_FIELDS = ("time", "t", "timestamp", "time_stamp", "offset_time", "timestamps")
_BEAM_FIELDS = ("ring", "channel", "laser_id", "line")
_SHINE_FIELDS = ("intensity", "reflectivity", "i")
_TIME_UNITS_S = (1.0, 1e-3, 1e-6, 1e-9)
_NEAREST_M = 0.05  # a nearer point is a marker of no return
_FARTHEST_M = 2000.0  # and so is a further one
_RELATIVE_S = 1.0  # a time further from the stamp is not counted from it
_USUAL_TURN_S = 0.1  # 10 Hz, until the stamps show the rate
_CHECKED_CLOUDS = 5  # whose median stamp is compared with its time of recording
_OUSTER_LIDAR_HEIGHT_M = 0.03618  # of its lidar frame above its sensor frame
_TRIED_CLOUDS = 10  # if all of these are unreadable, it is their layout and not damage


def _table(message: Any) -> Array:
    """The message's points as records, (height, width)."""
    if message.height * message.width > MAX_POINTS:
        raise ValueError(f"a cloud has more than the limit of {MAX_POINTS:,} points")
    fields = {f.name.lower(): f for f in message.fields if f.datatype in _TYPES}
    if not {"x", "y", "z"} <= set(fields):
        raise ValueError("its points have no x, y and z")
    order, width, step = "<>"[bool(message.is_bigendian)], message.width, message.point_step
    row_step = max(message.row_step, width * step)  # some drivers leave it at zero
    try:
        layout = {
            "names": list(fields),
            "formats": [order + _TYPES[field.datatype] for field in fields.values()],
            "offsets": [field.offset for field in fields.values()],
            "itemsize": step,
        }
        shape = message.height, width
        return np.ndarray(shape, np.dtype(layout), message.data, 0, (row_step, step))  # type: ignore[call-overload]
    except (TypeError, ValueError, OverflowError):
        raise ValueError("its fields and sizes do not fit its data") from None


def _field(table: Array, names: tuple[str, ...]) -> Array | None:
    return next((table[name] for name in names if name in (table.dtype.names or ())), None)


def _timed(values: Array) -> tuple[float, Array] | None:
    """A time field's least value and the offsets from it, in seconds. Its span gives its unit."""
    values = values.astype(np.float64)
    first, span = values.min(), np.ptp(values)
    if not 0 < span < math.inf:  # a driver that does not fill it in
        return None
    for unit_s in _TIME_UNITS_S:
        if span * unit_s <= MAX_SWEEP_S:
            if span * unit_s > MAX_SWEEP_S / 100:
                return first * unit_s, (values - first) * unit_s
            break
    raise ValueError(f"its points' times do not span 5 ms to {MAX_SWEEP_S} s in any unit")


def _turned(points: Array, place: Array, in_grid: bool) -> Array:
    """The share of a turn at which each point was fired. `place` is its share of the storage."""
    share = np.arctan2(points[1], points[0]) / math.tau
    share *= 1 if np.median((np.diff(share) + 0.5) % 1 - 0.5) > 0 else -1
    start = share[0]
    if in_grid:
        start = np.angle(np.mean(np.exp(1j * math.tau * (share - place)))) / math.tau
    share = (share - start) % 1
    # Stored in order of firing, a point near the seam belongs to the end that it is stored at.
    if np.median(np.abs(share - place)) < 0.2:
        share += np.trunc((place - share) / 0.75)
    return np.asarray(share - share.min())


class CloudReader:
    """`origin` names the bag or the topic in notices."""

    def __init__(self, origin: str, context: Context) -> None:
        self._origin, self._context = origin, context
        self._stamps_ns: deque[int] = deque(maxlen=11)
        self._stamp_leads: bool | None = None

    def _turn_s(self) -> float:
        steps = [step / SECOND for step in np.diff(self._stamps_ns).tolist()]
        steps = [step for step in steps if 0.02 < step <= MAX_SWEEP_S]
        return statistics.median_low(steps) if steps else _USUAL_TURN_S

    def _before_stamp_s(self, stamped: Stamped, sweep_s: float) -> float:
        """A cloud is recorded after its end, so a stamp well before that is of its start."""
        if self._stamp_leads is None:
            self._stamp_leads = (
                0.9 * sweep_s < (stamped.recorded_ns - stamped.stamp_ns) / SECOND < 1
            )
        return 0.0 if self._stamp_leads else sweep_s

    def scan(self, stamped: Stamped) -> PointScan | None:
        """Its times are on the stamp's clock. Raises ValueError for a cloud that cannot be read."""
        self._stamps_ns.append(stamped.stamp_ns)
        table = _table(stamped.message)
        if table.shape[0] > table.shape[1]:  # the beams are the shorter side
            table = table.T
        with np.errstate(all="ignore"):
            points = np.array([table[axis] for axis in "xyz"], np.float32)
            square = np.einsum("ijk,ijk->jk", points, points)
        valid = (square > _NEAREST_M**2) & (square < _FARTHEST_M**2)
        if np.count_nonzero(valid) < 2:
            return None
        points, beam = points.reshape(3, -1).compress(valid.ravel(), 1), _field(table, _BEAM_FIELDS)
        if beam is not None and beam.dtype.kind in "iu" and beam.min() >= 0:
            beam = beam[valid]
        else:
            beam = np.nonzero(valid)[0] if len(table) > 1 else None
        times = _field(table, _TIME_FIELDS)
        with np.errstate(all="ignore"):
            timed = None if times is None else _timed(times[valid])
        first_s, offset_s = timed or (math.inf, self._by_azimuth(points, valid))
        sweep_s = float(offset_s.max())
        if abs(first_s - stamped.stamp_ns / SECOND) < _RELATIVE_S:
            first_s -= stamped.stamp_ns / SECOND
        elif abs(first_s) >= _RELATIVE_S:  # no times, or the sensor's own clock
            first_s = -self._before_stamp_s(stamped, sweep_s)
        if timed is None:
            edge = "start" if self._stamp_leads else "end"
            self._context.faults.set(Notice.NO_POINT_TIMES, file=self._origin, edge=edge)
        start_ns = stamped.stamp_ns + round(first_s * SECOND)
        points = self._in_wanted_frame(points, stamped.message.header.frame_id)
        shine = _field(table, _SHINE_FIELDS)
        cloud = PointCloud(
            points, offset_s.astype(np.float32), beam, None if shine is None else shine[valid]
        )
        return PointScan(start_ns, start_ns + round(sweep_s * SECOND), cloud)

    def _in_wanted_frame(self, points: Array, frame: str) -> Array:
        if not frame.endswith("os_lidar"):
            return points
        wanted = self._context.options.cloud_frame
        self._context.faults.set(Notice.LIDAR_FRAME, wanted is None, file=self._origin)
        if wanted == "sensor":
            points[:2] *= -1
            points[2] += _OUSTER_LIDAR_HEIGHT_M
        return points

    def _by_azimuth(self, points: Array, valid: Array) -> Array:
        in_grid, column = len(valid) > 1, np.nonzero(valid)[1]
        return self._turn_s() * _turned(points, column / valid.shape[1], in_grid)


def read_scans(bag: Bag, topic: str, context: Context) -> Iterator[PointScan]:
    reader, failures = CloudReader(str(bag.path), context), []
    clock = BagClock(bag.path, context, "lidar.time_offset_s")
    for stamped in clock.checked(bag.messages(topic, KIND, context), _CHECKED_CLOUDS):
        try:
            if scan := reader.scan(stamped):
                start_ns = clock.gps_ns(scan.start_ns)
                scan = PointScan(start_ns, start_ns + scan.time_ns - scan.start_ns, scan.points)
        except ValueError as error:
            context.damage["malformed"] += 1
            failures += [] if context.counts["turns"] else [error]
            if len(failures) >= _TRIED_CLOUDS:
                break
            continue
        if scan:
            context.counts["turns"] += 1
            yield scan
    if failures and not context.counts["turns"]:
        raise InputError(f"{bag.path}: its clouds cannot be read: {failures[0]}")
