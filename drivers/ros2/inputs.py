"""Live topics to measurements, by the converters that bags use."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from planefix.drivers.common.clock import Stamps
from planefix.drivers.common.decoder import Context, Item, Options
from planefix.drivers.common.errors import InputError
from planefix.drivers.common.faults import Problem
from planefix.drivers.containers.bag import clouds, imu, wheels
from planefix.drivers.containers.bag.bag import Stamped, deserialised
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import MILLISECOND, SECOND, LeapSeconds
from planefix.fusion.faults import Sensor
from planefix.fusion.measurements import ImuBatch, PointScan, WheelBatch

KINDS = {Sensor.IMU: (imu.KIND,), Sensor.LIDAR: (clouds.KIND,), Sensor.WHEELS: wheels.KINDS}
_ON_TIME_NS = 100 * MILLISECOND  # a stamp so near the receiver's time is taken to be UTC
_LONGEST_DELAY_NS = SECOND // 2  # from a stamp by this computer's clock to the message's arrival
_SURVEY_NS = SECOND // 2  # of an IMU's samples, which show its rate and unit


class TopicStream(Context, ABC):
    label: ClassVar[str]

    def __init__(self, sensor: Sensor, options: Options, topic: str) -> None:
        super().__init__(sensor, options)
        self.topic = topic
        self._stamps = Stamps(
            options.clock if options.check_clock else "sensor", options.time_offset_s
        )
        self._host_ns = self._arrival_ns = self._unix_offset_ns = 0

    def step_clock(self, step_ns: int) -> None:
        self._stamps.restart()

    def feed(self, kind: str, data: bytes, host_ns: int, arrival_ns: int | None) -> list[Item]:
        """`host_ns` is the arrival by this computer's clock, and `arrival_ns` in GPS time."""
        try:
            if kind not in KINDS[self.sensor]:
                raise ValueError("its type is not read")
            stamped = deserialised("cdr", kind, data, host_ns)
            self.counts["frames"] += 1
            if arrival_ns is None:
                return []
            utc_ns = LeapSeconds.from_table(arrival_ns).to_unix_ns(arrival_ns)
            self._host_ns, self._arrival_ns = host_ns, arrival_ns
            self._unix_offset_ns = utc_ns - arrival_ns
            stamp_ns = stamped.stamp_ns or host_ns  # some drivers set none
            came_ns = min(host_ns, utc_ns, key=lambda other: abs(other - stamp_ns))
            items = self._converted(Stamped(stamp_ns, came_ns, stamped.message))
        except (ValueError, InputError) as error:
            self.damage["malformed"] += 1
            cause = str(error).removeprefix(f"{self.topic}: ")
            self.faults.set(Problem.TOPIC_UNUSABLE, topic=self.topic, cause=cause)
            return []
        if items:
            self.faults.set(Problem.TOPIC_UNUSABLE, False)
        return items

    @abstractmethod
    def _converted(self, stamped: Stamped) -> list[Item]:
        """May raise ValueError or InputError."""

    def _gps_ns(self, stamp_ns: int) -> int | None:
        """Of a measurement's end, or None if its stamp is wrong.

        Most drivers stamp by this computer's clock. The stamp then shows the driver's own delay,
        and only the clock's offset is left to find.
        """
        options, arrival_ns, delay_ns = self.options, self._arrival_ns, self._host_ns - stamp_ns
        time_ns = stamp_ns - self._unix_offset_ns + round(options.time_offset_s * SECOND)
        is_utc = options.clock != "arrival" and abs(arrival_ns - time_ns) < _ON_TIME_NS
        if 0 <= delay_ns < _LONGEST_DELAY_NS and not is_utc:
            arrival_ns -= delay_ns
        if not self._stamps.observe(time_ns, arrival_ns):
            self.damage["wrong_stamps"] += 1
            return None
        if options.check_clock and abs(self._stamps.error_s or 0) * SECOND > _LONGEST_DELAY_NS:
            raise ValueError("its stamps are not the receiver's time; set its clock to auto")
        self.faults.set(Problem.CLOCK_BY_ARRIVAL, self._stamps.arrival_stamped, name=self.label)
        return time_ns + self._stamps.offset_ns


class CloudTopic(TopicStream):
    label = "LiDAR"

    def __init__(self, options: Options, topic: str) -> None:
        super().__init__(Sensor.LIDAR, options, topic)
        self._reader = clouds.CloudReader(topic, self)

    def _converted(self, stamped: Stamped) -> list[Item]:
        scan = self._reader.scan(stamped)
        if scan is None or (end_ns := self._gps_ns(scan.time_ns)) is None:
            return []
        self.counts["turns"] += 1
        start_ns, by_arrival = scan.start_ns + end_ns - scan.time_ns, self._stamps.arrival_stamped
        return [PointScan(start_ns, end_ns, scan.points, arrival_stamped=by_arrival)]


class ImuTopic(TopicStream):
    label = "IMU"

    def __init__(self, options: Options, topic: str, units: Sequence[str]) -> None:
        super().__init__(Sensor.IMU, options, topic)
        self._units, self._head = units, list[Stamped]()
        self._sizes: Array | None = None
        self._before: tuple[float, ...] | None = None

    def _converted(self, stamped: Stamped) -> list[Item]:
        time_ns, reading = self._gps_ns(stamped.stamp_ns), imu.motion_of(stamped)
        before, self._before = self._before or reading, reading
        if time_ns is None:
            return []
        if self._sizes is None:
            self._head.append(stamped)
            if abs(stamped.recorded_ns - self._head[0].recorded_ns) < _SURVEY_NS:
                return []
            head, self._head = self._head, []
            self._sizes = imu.survey(self.topic, head, self, self._units)[1]
        means = imu.interval_means([before, reading], self._sizes)
        return [ImuBatch(np.array([time_ns]), means, self._stamps.arrival_stamped)]


class WheelTopic(TopicStream):
    label = "odometer"

    def __init__(self, options: Options, topic: str, unit_mps: float) -> None:
        super().__init__(Sensor.WHEELS, options, topic)
        self._unit_mps = unit_mps

    def _converted(self, stamped: Stamped) -> list[Item]:
        speed_mps = wheels.forward_speed(stamped.message) * self._unit_mps
        if not np.isfinite(speed_mps):
            raise ValueError("its speed is not a number")
        time_ns = self._gps_ns(stamped.stamp_ns)
        return [] if time_ns is None else [WheelBatch(np.array([time_ns]), np.array([speed_mps]))]
