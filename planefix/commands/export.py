"""`export`: a capture's bytes as the files that other tools read."""

import contextlib
import os
import sys
from pathlib import Path
from typing import IO, Any

import numpy as np
import yaml

from planefix.commands.terminal import progress
from planefix.daemon.config.model import Config
from planefix.daemon.files.replay import captured_config
from planefix.daemon.pipeline.frontend import Frontend
from planefix.drivers.common.errors import InputError
from planefix.drivers.containers.capture.events import (
    CONTEXTS,
    Event,
    Topic,
    datagrams,
    unpack_message,
)
from planefix.drivers.containers.capture.reader import open_capture
from planefix.drivers.containers.pcap import PcapWriter
from planefix.drivers.outputs.files import output_file, output_folder
from planefix.drivers.ros2.bag_writer import BagWriter
from planefix.drivers.ros2.inputs import KINDS
from planefix.drivers.wheels.can import frames_in
from planefix.drivers.wheels.files import candump_line
from planefix.fusion.common.gpstime import SECOND, WEEK, LeapSeconds
from planefix.fusion.filter.navigator import ARRIVAL_SIGMA_S
from planefix.fusion.measurements import ImuBatch

_NAMES = {
    Topic.ROVER: "rover.gps",
    Topic.ROVER_RTCM: "rover.rtcm3",
    Topic.BASE: "base.rtcm3",
    Topic.LIDAR: "lidar.pcap",
    Topic.IMU: "imu.csv",
    Topic.WHEELS: "wheels.log",
    Topic.HEADING: "heading.bin",
    Topic.ROS2: "topics.mcap",
    Topic.POSE: "poses.bin",
    Topic.LIDAR_CONTEXT: "lidar.calibration",
    Topic.WHEELS_CONTEXT: "wheels.dbc",
}
_CONFIG_NAME = "planefix.yaml"
_PATIENCE_NS = 30 * SECOND  # for the receiver's time; then the computer's own serves
_AS_STREAM = {Topic.ROVER_CONTEXT: Topic.ROVER, Topic.BASE_CONTEXT: Topic.BASE}


class _Exporter:
    """Arrival times are given by the receiver's clock, as the daemon knew it."""

    def __init__(self, config: Config, folder: Path, stack: contextlib.ExitStack) -> None:
        self._config, self._folder, self._stack = config, folder, stack
        self._frontend = Frontend(config.without_antennas())
        self.files: dict[Topic, IO[bytes]] = {}
        self._pcap: PcapWriter | None = None
        self._bag: BagWriter | None = None
        self._waiting: list[Event] = []
        self._imu_ns, self._imu_arrival_stamped = 0, False

    def _file(self, topic: Topic, head: bytes = b"") -> IO[bytes]:
        if topic not in self.files:
            self.files[topic] = self._stack.enter_context(output_file(self._folder / _NAMES[topic]))
            self.files[topic].write(head)
        return self.files[topic]

    def add(self, event: Event) -> None:
        topic, arrival_ns, data = event
        if topic in (Topic.ROVER, Topic.ROVER_RTCM, Topic.IMU):
            items = self._frontend.handle(event)
        if topic in (Topic.LIDAR, Topic.WHEELS, Topic.ROS2):
            self._waiting.append(event)
            waited_ns = arrival_ns - self._waiting[0].arrival_ns
            if self._frontend.clock.at(arrival_ns) is not None or waited_ns > _PATIENCE_NS:
                self.flush()
        elif topic == Topic.IMU:
            for batch in items:
                if isinstance(batch, ImuBatch):
                    self._samples(batch)
        elif topic not in CONTEXTS or topic not in self.files:
            self._file(topic).write(data)

    def _samples(self, batch: ImuBatch) -> None:
        """Its lines may have had no time, so they are written as decoded."""
        file = self._file(Topic.IMU, b"time,ax,ay,az,gx,gy,gz\n")
        # A table's reader takes means of neighbours, which puts each half a step later.
        step_ns = min(
            max(int(batch.time_ns[-1]) - self._imu_ns, 0) // len(batch.time_ns), SECOND // 10
        )
        seconds = (batch.time_ns - step_ns // 2 * bool(self._imu_ns)) % WEEK / SECOND
        np.savetxt(file, np.column_stack([seconds, batch.motion]), ["%.6f"] + ["%.9g"] * 6, ",")
        self._imu_ns, self._imu_arrival_stamped = (
            int(batch.time_ns[-1]),
            self._imu_arrival_stamped or batch.arrival_stamped,
        )

    def flush(self) -> None:
        for topic, unix_ns, data in self._waiting:
            if (time_ns := self._frontend.clock.at(unix_ns)) is not None:
                leap = self._frontend.lidar.leap or LeapSeconds.from_table(time_ns)
                unix_ns = leap.to_unix_ns(time_ns)
            if topic == Topic.WHEELS:
                self._file(topic).writelines(
                    candump_line(unix_ns / SECOND, *f) for f in frames_in(data)
                )
            elif topic == Topic.ROS2:
                self._message(unix_ns, *unpack_message(data))
            else:
                self._pcap = self._pcap or PcapWriter(self._file(topic))
                for datagram in datagrams(data):
                    self._pcap.write(unix_ns / SECOND, *datagram)
        self._waiting.clear()

    def _message(self, unix_ns: int, sensor: str, kind: str, data: bytes) -> None:
        for own, stream in self._frontend.topics.items():
            if own == sensor and kind in KINDS[own]:
                self._bag = self._bag or BagWriter(self._file(Topic.ROS2))
                self._bag.add(stream.topic, kind, unix_ns, data)

    def close(self) -> None:
        self.flush()
        if self._bag:
            self._bag.close()

    def config(self) -> dict[str, Any]:
        """The run's, changed to fit these files."""
        values = self._config.public()
        for topic, section, key in (
            (Topic.LIDAR_CONTEXT, "lidar", "calibration_file"),
            (Topic.WHEELS_CONTEXT, "wheels", "dbc_file"),
        ):
            if topic in self.files:
                values[section][key] = str(self._folder.absolute() / _NAMES[topic])
        if Topic.IMU in self.files:
            del values["imu"]["csv"], values["imu"]["time_offset_s"]
            values["imu"] |= (
                {"delay_ms": 1000 * ARRIVAL_SIGMA_S} if self._imu_arrival_stamped else {}
            )
        return values


def run(path: Path, folder: Path) -> None:
    capture = open_capture(path)
    if taken := [
        name for name in (*_NAMES.values(), _CONFIG_NAME) if os.path.lexists(folder / name)
    ]:
        raise InputError(f"{folder / taken[0]}: exists already; export into another folder")
    config, started = captured_config(capture), False
    with (
        output_folder(folder, [*_NAMES.values(), _CONFIG_NAME]),
        contextlib.ExitStack() as stack,
        progress("exporting") as tell,
    ):
        exporter = _Exporter(config, folder, stack)
        for topic, arrival_ns, data in capture.events():
            started = started or topic not in CONTEXTS
            topic = topic if started else _AS_STREAM.get(topic, topic)
            if topic in _NAMES and data:
                exporter.add(Event(topic, arrival_ns, data))
                tell(capture.fraction)
        exporter.close()
        text = yaml.safe_dump(exporter.config(), sort_keys=False)
        stack.enter_context(output_file(folder / _CONFIG_NAME)).write(text.encode())
    damage = (
        "; the capture is cut or damaged, and all that is readable was written"
        if capture.damage
        else ""
    )
    print(
        f"wrote {', '.join([*map(_NAMES.__getitem__, exporter.files), _CONFIG_NAME])} to {folder}{damage}",
        file=sys.stderr,
    )
