"""The decoders. A new receiver or LiDAR needs its module, and its name here."""

from planefix.drivers.common.decoder import ReceiverDecoder
from planefix.drivers.lidars.decoder import LidarDecoder
from planefix.drivers.lidars.helios import HeliosDecoder
from planefix.drivers.lidars.hesai import HesaiDecoder
from planefix.drivers.lidars.ouster import OusterDecoder
from planefix.drivers.lidars.rs16 import Rs16Decoder
from planefix.drivers.lidars.velodyne import VelodyneDecoder
from planefix.drivers.receivers.novatel.decoder import NovatelDecoder
from planefix.drivers.receivers.rtcm.decoder import RtcmDecoder
from planefix.drivers.receivers.septentrio.decoder import SeptentrioDecoder
from planefix.drivers.receivers.ublox.decoder import UbloxDecoder

RECEIVERS: list[type[ReceiverDecoder]] = [
    NovatelDecoder,
    RtcmDecoder,
    UbloxDecoder,
    SeptentrioDecoder,
]
LIDARS: list[type[LidarDecoder]] = [
    Rs16Decoder,
    HeliosDecoder,
    VelodyneDecoder,
    HesaiDecoder,
    OusterDecoder,
]

# Packets that no decoder reads, by their start and size, so that a message can name them.
UNREAD_LIDARS = [
    (bytes.fromhex("55aa050a5aa550a0"), None, "an RS-32 or RS-Bpearl"),
    (bytes.fromhex("55aa055a"), None, "a RoboSense Ruby or Bpearl"),
    (bytes.fromhex("55aa5aa5"), None, "a solid-state RoboSense"),
    (bytes.fromhex("eeff"), None, "a Hesai other than the XT16 and XT32"),
    (b"", 1206, "a Velodyne other than the VLP-16, VLP-32C and HDL-32E"),
]
