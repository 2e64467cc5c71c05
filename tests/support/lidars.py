"""The real sample packets of each LiDAR, and ways to decode them."""

import numpy as np

from planefix.daemon.config.model import Config
from planefix.daemon.files.sensors import LidarFile
from planefix.drivers.common.clock import from_unix_ns
from planefix.drivers.common.decoder import Options
from planefix.drivers.containers.pcap import PcapReader
from planefix.drivers.lidars.stream import LidarStream
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.measurements import Scan
from tests.support.outside import data

VLP16, HDL32, XT32, HELIOS = (
    "velodyne_vlp16_gps",
    "velodyne_hdl32e",
    "hesai_xt32",
    "robosense_helios32",
)
OS0, OS1 = "ouster_os0_32_dual", "ouster_os1_128_low_rate"
PCAPS = [VLP16, HDL32, XT32, HELIOS, OS0, OS1]
DRIVERS_CLOCK = {"lidar": {"clock": "sensor", "check_clock": False}}


def path_of(name):
    return data(f"sensors/lidar/{name}" + ".pcap" * ("." not in name))


def records(name):
    with (path_of(name) if isinstance(name, str) else name).open("rb") as file:
        return [(unix_s, payload) for unix_s, _, payload in PcapReader(file, "")]


def read(path, config=None):
    context, items = LidarFile(path, Config.model_validate(config or {})).read(0, None)
    return [item for item in items if isinstance(item, Scan)], context


def feed(name, packets, **options):
    stream = LidarStream(Options(**options))
    if name.startswith("ouster"):
        stream.configure(path_of(f"{name}.json").read_text())
    items = [i for s, p in packets for i in stream.feed(p, b"", from_unix_ns(int(s * SECOND)))]
    return items + stream.flush(), stream


def points_of(scans):
    return np.hstack([scan.cloud().points_lidar for scan in scans]).T
