"""What a file is, told from its content."""

from enum import Enum
from pathlib import Path

from planefix.drivers.common.errors import InputError
from planefix.drivers.containers.bag import bag
from planefix.drivers.containers.bag.ros2 import MCAP_MAGIC
from planefix.drivers.containers.capture.events import METADATA_NAME
from planefix.drivers.containers.files import as_text, narrowed, open_input, plain_bytes
from planefix.drivers.containers.pcap import PCAP_MAGICS
from planefix.drivers.receivers.rinex import header
from planefix.drivers.receivers.stream import GnssStream
from planefix.drivers.wheels.files import looks_like_candump

_SNIFF_BYTES = 1 << 18  # enough to hold some frames of any format


class FileKind(Enum):
    EMPTY = "is empty"
    PCAP = "is a packet capture"
    CAPTURE = "is a planefix capture (use planefix replay)"
    BAG = "is a ROS bag"
    FOLDER = "is a folder with no bag in it"
    RINEX = "is RINEX"
    STREAM = "is a receiver's stream"
    CANDUMP = "is a CAN log"
    TEXT = "is some other text"
    UNKNOWN = "is in an unknown format"


def kind_of(path: Path) -> FileKind:
    if not (parts := bag.parts_of(path)):
        return FileKind.FOLDER
    with open_input(parts[0]) as file:
        head = file.read(_SNIFF_BYTES)
    if not head:
        return FileKind.EMPTY
    if head.startswith(PCAP_MAGICS):
        return FileKind.PCAP
    if head.startswith(MCAP_MAGIC) and METADATA_NAME.encode() in head[:40]:  # as its writer
        return FileKind.CAPTURE
    if head.startswith(bag.MAGICS) or parts[0].name.endswith((".db3.zstd", ".mcap.zstd")):
        return FileKind.BAG
    if parts != [path]:
        return FileKind.FOLDER
    if header.looks_like_rinex(head[:8000]):
        return FileKind.RINEX
    if GnssStream().frames(b"".join(narrowed([head])), final=True):
        return FileKind.STREAM
    if looks_like_candump(as_text(plain_bytes(head[:8000]))):
        return FileKind.CANDUMP
    return FileKind.UNKNOWN if b"\0" in plain_bytes(head[:8000])[:3000] else FileKind.TEXT


def require(path: Path, kinds: tuple[FileKind, ...], wanted: str) -> FileKind:
    kind = kind_of(path)
    if kind not in kinds:
        raise InputError(f"{path}: expected {wanted}, but this file {kind.value}")
    return kind
