"""The three real outdoor clouds of the reference material, as range images."""

from collections.abc import Callable

import numpy as np

from benchmarks.reference import SHARED
from planefix.drivers.containers.pcap import PcapReader
from planefix.fusion.common.arrays import Array
from planefix.fusion.measurements import RangeImage


def _image(points: Array) -> RangeImage:
    points = np.ascontiguousarray(np.nan_to_num(points), np.float32)
    by_column, tick_s = np.empty((0, 0), np.int32), np.zeros(points.shape[2])
    return RangeImage(points, np.linalg.norm(points, axis=0), by_column, tick_s, 0.0)


def _robosense() -> RangeImage:
    body = (
        (SHARED / "data/lidar/testLiDAR16_rslidar.pcd").read_bytes().partition(b"DATA binary\n")[2]
    )
    points = np.frombuffer(body, "<f4", 16 * 2040 * 8).reshape(16, 2040, 8)[..., :3]
    rise = np.nanmedian(points[..., 2] / np.hypot(points[..., 0], points[..., 1]), axis=1)
    return _image(points[np.argsort(rise)].transpose(2, 0, 1))


def velodyne_packets(name: str, model_byte: int) -> list[tuple[float, bytes]]:
    """The VLP-16 file calls itself an HDL-32, so the model is written into each packet."""
    with (SHARED / "data/lidar" / name).open("rb") as file:
        found = [
            (time, payload) for time, _, payload in PcapReader(file, name) if len(payload) == 1206
        ]
    return [(time, payload[:-1] + bytes([model_byte])) for time, payload in found]


def _velodyne(name: str, model_byte: int) -> RangeImage:
    import velodyne_decoder

    decoder = velodyne_decoder.StreamDecoder(velodyne_decoder.Config())
    scans = [decoder.decode(*packet) for packet in velodyne_packets(name, model_byte)] + [
        decoder.finish()
    ]
    cloud = max((scan[1] for scan in scans if scan), key=len)
    fields = velodyne_decoder.PointField
    ring, column = (cloud[:, int(field)].astype(int) for field in (fields.ring, fields.column))
    points = np.zeros((3, ring.max() + 1, column.max() + 1))
    points[:, ring, column] = cloud[:, :3].T
    return _image(points)


CLOUDS: dict[str, Callable[[], RangeImage]] = {
    "RS-LiDAR-16": _robosense,
    "Velodyne HDL-32": lambda: _velodyne("sample_velodyne_hdl32.pcap", 0x21),
    "Velodyne VLP-16": lambda: _velodyne("velodyne_vlp16.pcap", 0x22),
}
