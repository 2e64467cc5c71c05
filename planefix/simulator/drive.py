"""One simulated drive: each sensor's bytes with the time they are sent, and the truth."""

import contextlib
import heapq
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import yaml

from planefix.analysis.score import Reference
from planefix.drivers.containers.capture.events import Topic
from planefix.drivers.containers.pcap import PcapWriter
from planefix.drivers.lidars.rs16 import DIFOP_MAGIC
from planefix.drivers.lidars.rs16_points import NOMINAL_DEG
from planefix.drivers.outputs.files import output_file, output_folder
from planefix.fusion.common import gpstime
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import DAY, SECOND, LeapSeconds
from planefix.simulator import accessories, novatel, rtcm, ublox
from planefix.simulator.clutter import Clutter
from planefix.simulator.hazards import Hazards
from planefix.simulator.laser import Laser
from planefix.simulator.motion import IMU_HZ, Motion, imu_increments
from planefix.simulator.scenario import Scenario
from planefix.simulator.sky import Sky, Track, make_ephemerides
from planefix.simulator.town import NO_HIT_M, Town

_RANGE_LATENCY_S = 0.05  # of a receiver's range log
_BASE_LATENCY_S = 0.4  # of corrections over a mobile link
_IMU_STARTED_S = 77.7  # a free-running IMU's clock at the start; any value
_BASE_SIGMAS_M = (0.15, 0.0015)
_ROUGHNESS = {"open": 0.0, "tunnel": 0.0}  # elsewhere 1

FILES = (
    "rover.gps",
    "base.rtcm3",
    "truth.csv",
    "planefix.yaml",
    "lidar.pcap",
    "imu.csv",
    "wheels.csv",
)
SIMULATED = "# Written by planefix simulate\n"


class Sent(NamedTuple):
    second: float
    topic: Topic
    data: bytes


class Drive:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.start_ns = scenario, gpstime.from_calendar(scenario.start_gps)
        random = [np.random.default_rng([scenario.seed, part]) for part in (0, 1, 2, 3, 4, 7)]
        self.motion = motion = Motion(scenario, random[0])
        self._hazards = Hazards(scenario, motion)
        self.town = Town(scenario, motion, random[1])
        self.clutter = Clutter(scenario, motion, self.town, random[5])
        self.laser = Laser(scenario, motion, self.clutter, np.array(NOMINAL_DEG))
        self.leap = LeapSeconds.from_table(self.start_ns)
        if scenario.leap_second:
            day, of_day_ns = self.leap.to_utc(self.start_ns)
            lead = (self.start_ns - day * DAY - of_day_ns) // SECOND
            self.leap = LeapSeconds(lead, lead + 1, (day + 1) * DAY)
        self.ephemerides = make_ephemerides(scenario, self.start_ns, random[2])
        self._sky = Sky(self.ephemerides, self.start_ns, motion.seconds)
        # What the receiver sends once when it is asked for its logs.
        self.greeting = novatel.ionutc_log(self.leap, self.start_ns) + b"".join(
            novatel.ephemeris_log(ephemeris, self.start_ns) for ephemeris in self.ephemerides
        )
        self.low_cost = scenario.sensors == "low-cost"
        if self.low_cost:
            self.greeting = b"".join(ublox.subframes(e, self.start_ns) for e in self.ephemerides)
        self.epoch_seconds = (
            np.arange(1, motion.seconds * scenario.rover_rate_hz) / scenario.rover_rate_hz
        )
        self.epochs = self._observe(random[3])
        self.increments = self._hazards.imu_increments(imu_increments(motion, scenario, random[4]))
        self.imu_seconds = np.arange(1, len(self.increments) + 1) / IMU_HZ
        self.wheel_speeds = accessories.wheel_speeds(
            motion, np.random.default_rng([scenario.seed, 8])
        )
        self.wheel_speeds[:, 1] *= self._hazards.wheel_scale(self.wheel_speeds[:, 0])
        self.rover = self._low_cost_rover(random[4]) if self.low_cost else self._rover(random[4])
        self.base = self.base_at(np.array(scenario.base_enu_m), rtcm.STATION)

    def time_ns(self, second: float) -> int:
        return self.start_ns + round(second * 1e6) * 1000

    def _observe(self, random: np.random.Generator) -> list[Array]:
        motion, errors, seconds = self.motion, self.scenario.errors, self.epoch_seconds
        site, later, earlier = (
            self._hazards.received_site(seconds + step_s) for step_s in (0, 1e-3, -1e-3)
        )
        dark, repeated = self._hazards.sky(seconds)
        roughness = np.array([_ROUGHNESS.get(street, 1.0) for street in motion.streets(seconds)])

        def hidden(sights_ecef: Array) -> Array:
            sights = (sights_ecef @ motion.ecef_from_site).transpose(0, 2, 1)
            origins = np.repeat(site[:, :, None], sights.shape[2], axis=2)
            blocked = [
                self.town.cast(*rays, 300.0) < NO_HIT_M
                for rays in zip(origins, sights, strict=True)
            ]
            return np.asarray(np.array(blocked) & ~repeated[:, None] | dark[:, None])

        return self._sky.observe(
            Track(
                seconds, motion.to_ecef(site), (later - earlier) / 2e-3 @ motion.ecef_from_site.T
            ),
            (errors.code_sigma_m, errors.phase_sigma_m),
            errors.roughness * roughness * ~(dark | repeated),
            hidden,
            random,
        )

    def _low_cost_rover(self, random: np.random.Generator) -> list[Sent]:
        """With the IMU, whose clock counts from start-up, and the wheels."""
        lines = accessories.imu_lines(self.imu_seconds + _IMU_STARTED_S, self.increments)
        sent = [
            Sent(s, Topic.IMU, line)
            for s, line in zip(self.imu_seconds.tolist(), lines, strict=True)
        ]
        sent += [
            Sent(s, Topic.WHEELS, accessories.wheel_frame(v)) for s, v in self.wheel_speeds.tolist()
        ]
        places = self.antenna_ecef(self.epoch_seconds) + random.normal(0, 2, 3)
        for second, signals, place in zip(
            self.epoch_seconds.tolist(), self.epochs, places, strict=True
        ):
            data = ublox.rawx(time_ns := self.time_ns(second), signals)
            data += ublox.position(place, time_ns) if second % 1 == 0 else b""
            sent.append(Sent(second + _RANGE_LATENCY_S, Topic.ROVER, data))
        return sorted(sent)

    def _rover(self, random: np.random.Generator) -> list[Sent]:
        increments, seconds = self.increments, self.imu_seconds.tolist()
        frames = novatel.imu_logs([self.time_ns(second) for second in seconds], increments)
        sent = [
            Sent(second, Topic.ROVER, frame) for second, frame in zip(seconds, frames, strict=True)
        ]
        places = self.antenna_ecef(self.epoch_seconds)
        for second, signals, place in zip(
            self.epoch_seconds.tolist(), self.epochs, places, strict=True
        ):
            data = novatel.log(140, self.time_ns(second), novatel.range_body(signals))
            if second % 1 == 0:  # the receiver's own position, to the metres that it would be
                data += novatel.position_log(place + random.normal(0, 2, 3), self.time_ns(second))
            sent.append(Sent(second + _RANGE_LATENCY_S, Topic.ROVER, data))
        return sorted(sent)

    def base_at(self, site_enu_m: Array, station: int) -> list[Sent]:
        seconds, place = np.arange(0.0, self.motion.seconds), self.motion.to_ecef(site_enu_m)
        epochs = self._sky.observe(
            Track(seconds, np.tile(place, (len(seconds), 1)), np.zeros((len(seconds), 3))),
            _BASE_SIGMAS_M,
            0 * seconds,
            lambda sights: np.zeros(sights.shape[:2], np.bool_),
            np.random.default_rng([self.scenario.seed, station, 1]),
        )
        return [
            Sent(second + _BASE_LATENCY_S, Topic.BASE, data)
            for second, signals in zip(seconds.tolist(), epochs, strict=True)
            for data in [
                rtcm.station_message(place, station) * (second % 5 == 0)
                + b"".join(rtcm.epoch_messages(self.time_ns(second), signals, station))
            ]
        ]

    def lidar(self) -> Iterator[Sent]:
        for second, data in self.laser.packets(self.leap):
            yield Sent(second, Topic.LIDAR, data)

    def timeline(self, with_lidar: bool = True) -> Iterator[Sent]:
        return heapq.merge(
            self.rover, self.base, self.lidar() if with_lidar else (), key=lambda sent: sent.second
        )

    def antenna_ecef(self, seconds: Array) -> Array:
        return self.motion.to_ecef(self._hazards.antenna_site(seconds))

    def reference(self) -> Reference:
        seconds = np.arange(1, self.motion.seconds * 10) / 10
        of_week = gpstime.to_week(self.start_ns)[1] + seconds
        return Reference(of_week, self.antenna_ecef(seconds), self.motion.streets(seconds))

    def write(
        self,
        folder: Path,
        with_lidar: bool = True,
        progress: Callable[[float], None] = lambda _: None,
    ) -> None:
        config = self.scenario.config().model_dump(mode="json", exclude_defaults=True)
        text = SIMULATED + yaml.safe_dump({"version": 1} | config, sort_keys=False)
        contents = {
            "rover.gps": self.greeting
            + b"".join(s.data for s in self.rover if s.topic == Topic.ROVER),
            "base.rtcm3": b"".join(sent.data for sent in self.base),
            "truth.csv": self.reference().text().encode(),
            "planefix.yaml": text.encode(),
        }
        if self.low_cost:
            start_s = gpstime.to_week(self.start_ns)[1]
            lines = accessories.imu_lines(start_s + self.imu_seconds, self.increments)
            speeds = (b"%.3f,%.3f\n" % (start_s + s, v) for s, v in self.wheel_speeds.tolist())
            contents["imu.csv"] = accessories.IMU_HEADER + b"".join(lines)
            contents["wheels.csv"] = accessories.WHEEL_HEADER + b"".join(speeds)
        with output_folder(folder, FILES), contextlib.ExitStack() as stack:
            for name, content in contents.items():
                stack.enter_context(output_file(folder / name)).write(content)
            if with_lidar:
                writer = PcapWriter(stack.enter_context(output_file(folder / "lidar.pcap")))
                for second, _, data in self.lidar():
                    port = 7788 if data.startswith(DIFOP_MAGIC) else 6699
                    unix_s = self.leap.to_unix_ns(self.time_ns(second)) / SECOND
                    writer.write(unix_s, b"\x7f\0\0\x01", port, data)
                    progress(second / self.motion.seconds)
