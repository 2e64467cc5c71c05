"""The decoders. A new receiver or LiDAR needs its module, and its name here."""

from drivers.decoder import ReceiverDecoder
from drivers.lidar.decoder import LidarDecoder
from drivers.lidar.rs16 import Rs16Decoder
from drivers.novatel.decoder import NovatelDecoder
from drivers.rtcm.decoder import RtcmDecoder

RECEIVERS: list[type[ReceiverDecoder]] = [NovatelDecoder, RtcmDecoder]
LIDARS: list[type[LidarDecoder]] = [Rs16Decoder]

# Packets that no decoder reads, by their start and size, so that a message can name them.
UNREAD_LIDARS = [
    (bytes.fromhex("55aa050a5aa550a0"), None, "an RS-32 or RS-Bpearl"),
    (bytes.fromhex("55aa055a"), None, "a RoboSense Helios"),
    (b"", 1206, "a Velodyne"),
]
