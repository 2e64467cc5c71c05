"""The share of one core that each decoder takes, on its real sample played at the sensor's rate."""

import functools
import time
from collections.abc import Callable, Iterator

from benchmarks.pages import markdown, publish
from benchmarks.reference import SHARED
from planefix.daemon.config.model import Config
from planefix.daemon.pipeline.frontend import Frontend
from planefix.drivers.common.decoder import Context
from planefix.drivers.containers.bag.bag import Bag
from planefix.drivers.containers.bag.packets import packet_topics, read_packets
from planefix.drivers.containers.capture.events import Event, Topic, pack_datagram
from planefix.drivers.containers.pcap import PcapReader
from planefix.drivers.wheels.can import pack_frame
from planefix.drivers.wheels.files import candump_frames
from planefix.fusion.common.gpstime import SECOND, WEEK
from planefix.fusion.measurements import Epoch, Scan

SAMPLES = SHARED / "data/sensors"
_POLL_NS, _EPOCH_HZ = SECOND // 100, 20
_RECEIVERS = {
    "u-blox F9P": "ubx/f9p_five_systems.ubx",
    "Septentrio": "sbf/twelve_epochs.sbf",
    "NovAtel RANGEA": "novatel/rangea.asc",
    "NovAtel RANGECMP2 and 4": "novatel/rangecmp_2_4.asc",
}
_LIDARS = {
    "VLP-16": "lidar/velodyne_vlp16_gps.pcap",
    "VLP-32C, half a turn": "bags/velodyne_vlp32c",
    "HDL-32E": "lidar/velodyne_hdl32e.pcap",
    "Ouster, 32 beams, dual": "lidar/ouster_os0_32_dual.pcap",
    "Ouster, 128 beams": "lidar/ouster_os1_128_low_rate.pcap",
    "Hesai XT32, dual": "lidar/hesai_xt32.pcap",
    "Helios": "lidar/robosense_helios32.pcap",
}


def _least_s(setup: list[Event], events: list[Event]) -> tuple[float, int]:
    """With the count of epochs. Wall time, so that a helper process counts.

    Later rounds decode the same epochs and then leave them out as repeated, so the first one's count holds.
    """
    best_s, frontend, most = float("inf"), Frontend(Config()), 0
    for _ in range(6):
        for event in setup:
            frontend.handle(event)
        frontend.clock.observe(2400 * WEEK, events[0].arrival_ns)
        start, epochs = time.perf_counter(), 0
        for item in (item for event in events for item in frontend.handle(event)):
            epochs += isinstance(item, Epoch)
            if isinstance(item, Scan):
                item.image()
        for item in frontend.lidar.flush():
            if isinstance(item, Scan):
                item.image()
        best_s, most = min(best_s, time.perf_counter() - start), max(most, epochs)
    return best_s, most


def _receiver(name: str) -> float:
    data = (SAMPLES / name).read_bytes()
    chunks = [Event(Topic.ROVER, 0, data[at : at + 512]) for at in range(0, len(data), 512)]
    seconds, epochs = _least_s([], chunks)
    return seconds * _EPOCH_HZ / epochs


def _datagrams(name: str) -> Iterator[tuple[int, bytes]]:
    if (path := SAMPLES / name).is_dir():
        found = read_packets(bag := Bag(path), packet_topics(bag)[0], Context.unheeded())
        yield from ((unix_ns, packet) for unix_ns, packets in found for packet in packets)
        return
    with path.open("rb") as file:
        yield from (
            (int(unix_s * SECOND), payload) for unix_s, _, payload in PcapReader(file, name)
        )


def _lidar(name: str) -> float:
    polls: dict[int, bytes] = {}
    for unix_ns, payload in (datagrams := list(_datagrams(name))):
        due_ns = unix_ns // _POLL_NS * _POLL_NS
        polls[due_ns] = polls.get(due_ns, b"") + pack_datagram(bytes(4), 0, payload)
    metadata = (SAMPLES / name).with_suffix(".json")
    setup = [Event(Topic.LIDAR_CONTEXT, 0, metadata.read_bytes())] if metadata.exists() else []
    seconds = _least_s(setup, [Event(Topic.LIDAR, *poll) for poll in polls.items()])[0]
    return seconds * SECOND / (datagrams[-1][0] - datagrams[0][0])


def _wheels() -> float:
    frames = list(candump_frames(SAMPLES / "wheels/toyota_rav4.log", Context.unheeded()))
    events = [
        Event(Topic.WHEELS, int(s * SECOND), pack_frame(i, data))
        for s, _, i, data in frames
        if i == 0xAA
    ]
    setup = Event(Topic.WHEELS_CONTEXT, 0, (SAMPLES / "wheels/toyota_excerpt.dbc").read_bytes())
    return _least_s([setup], events)[0] / (frames[-1][0] - frames[0][0])


def _imu_lines() -> float:
    rows = (SHARED / "data/car-imu/imu.csv").read_bytes().splitlines(keepends=True)[1:2001]
    return _least_s([], [Event(Topic.IMU, k * _POLL_NS, row) for k, row in enumerate(rows)])[0] / 20


def measure() -> None:
    works: dict[str, Callable[[], float]] = {
        **{
            f"{title}, at {_EPOCH_HZ} Hz": functools.partial(_receiver, name)
            for title, name in _RECEIVERS.items()
        },
        **{title: functools.partial(_lidar, name) for title, name in _LIDARS.items()},
        "An IMU's lines, at 100 Hz": _imu_lines,
        "Wheel speed on CAN, at 83 Hz": _wheels,
    }
    rows = [[title, f"{100 * work():.1f}"] for title, work in works.items()]
    publish("speed.md", "decoders", markdown(["Decoder", "% of a core"], rows))
