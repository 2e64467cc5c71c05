"""`export`: a capture's bytes as the files that other tools read."""

import contextlib
import os
import sys
from pathlib import Path
from typing import IO

import yaml

from daemon.files.replay import captured_config
from daemon.pipeline.frontend import Frontend
from drivers.capture.events import Event, Topic, datagrams
from drivers.capture.reader import open_capture
from drivers.errors import InputError
from drivers.lidar.pcap import PcapWriter
from drivers.output.files import output_file, output_folder
from fusion.gpstime import SECOND, LeapSeconds
from planefix.commands.terminal import progress

_NAMES = {
    Topic.ROVER: "rover.gps",
    Topic.ROVER_RTCM: "rover.rtcm3",
    Topic.BASE: "base.rtcm3",
    Topic.LIDAR: "lidar.pcap",
    Topic.POSE: "poses.bin",
}
_CONFIG_NAME = "planefix.yaml"
_PATIENCE_NS = 30 * SECOND  # for the receiver's time; then the computer's own serves
_CONTEXT = {Topic.ROVER_CONTEXT: Topic.ROVER, Topic.BASE_CONTEXT: Topic.BASE}


class _Packets:
    """Stamped by the receiver's clock, since `solve` checks the LiDAR's against these times."""

    def __init__(self, file: IO[bytes], frontend: Frontend) -> None:
        self._pcap, self._frontend = PcapWriter(file), frontend
        self._waiting: list[Event] = []

    def write(self, event: Event) -> None:
        self._waiting.append(event)
        waited_ns = event.arrival_ns - self._waiting[0].arrival_ns
        if self._frontend.clock.at(event.arrival_ns) is not None or waited_ns > _PATIENCE_NS:
            self.flush()

    def flush(self) -> None:
        for _, arrival_ns, data in self._waiting:
            unix_ns = arrival_ns
            if (time_ns := self._frontend.clock.at(arrival_ns)) is not None:
                leap = self._frontend.lidar.leap or LeapSeconds.from_table(time_ns)
                unix_ns = leap.to_unix_ns(time_ns)
            for datagram in datagrams(data):
                self._pcap.write(unix_ns / SECOND, *datagram)
        self._waiting.clear()


def run(path: Path, folder: Path) -> None:
    capture = open_capture(path)
    if taken := [
        name for name in (*_NAMES.values(), _CONFIG_NAME) if os.path.lexists(folder / name)
    ]:
        raise InputError(f"{folder / taken[0]}: exists already; export into another folder")
    config = captured_config(capture)
    files: dict[Topic, IO[bytes]] = {}
    pcap, started, frontend = None, False, Frontend(config.without_antennas())
    with output_folder(folder), contextlib.ExitStack() as stack, progress("exporting") as tell:
        text = yaml.safe_dump(config.public(), sort_keys=False)
        stack.enter_context(output_file(folder / _CONFIG_NAME)).write(text.encode())
        for topic, arrival_ns, data in capture.events():
            started = started or topic not in _CONTEXT
            topic = topic if started else _CONTEXT[topic]
            if topic not in _NAMES or not data:
                continue
            if topic in (Topic.ROVER, Topic.ROVER_RTCM):
                frontend.handle(Event(topic, arrival_ns, data))
            if topic not in files:
                files[topic] = stack.enter_context(output_file(folder / _NAMES[topic]))
            if topic == Topic.LIDAR:
                pcap = pcap or _Packets(files[topic], frontend)
                pcap.write(Event(topic, arrival_ns, data))
            else:
                files[topic].write(data)
                tell(capture.fraction)
        if pcap:
            pcap.flush()
    damage = (
        "; the capture is cut or damaged, and all that is readable was written"
        if capture.damage
        else ""
    )
    print(
        f"wrote {', '.join([*map(_NAMES.__getitem__, files), _CONFIG_NAME])} to {folder}{damage}",
        file=sys.stderr,
    )
