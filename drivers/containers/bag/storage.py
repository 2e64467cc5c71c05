"""What the three kinds of bag file share.

rosbags reads the messages. Its own file readers hold an index that grows with the bag, and refuse
a cut one, so the files are walked here, from the front.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

MAX_CHUNK_BYTES = 256 << 20  # unpacked; a message is no larger


class Channel(NamedTuple):
    topic: str
    kind: str  # such as sensor_msgs/msg/Imu
    encoding: str  # ros1 or cdr


def kind_name(text: str) -> str:
    package, _, name = text.replace("/msg/", "/").partition("/")
    return f"{package}/msg/{name}"


def read_exactly(file: IO[bytes], size: int) -> bytes:
    if size > MAX_CHUNK_BYTES:
        raise ValueError("a record is past the limit")
    if len(data := file.read(size)) < size:
        raise EOFError
    return data


class Storage(ABC):
    """One file of a bag."""

    def __init__(self, path: Path) -> None:
        self.path = path

    @abstractmethod
    def channels(self) -> dict[int, Channel]: ...

    @abstractmethod
    def messages(self, wanted: set[int], damage: Counter[str]) -> Iterator[tuple[int, bytes]]:
        """The Unix time of recording, in ns, and the data of each message on these channels."""


class Span(NamedTuple):
    """A record that has been passed over, so that its index can say whether it is wanted."""

    start: int
    size: int
    channels: set[int]  # empty if it has no index
    compression: bytes = b""

    def may_hold(self, wanted: set[int] | None) -> bool:
        return wanted is None or not self.channels or not wanted.isdisjoint(self.channels)

    def read(self, file: IO[bytes]) -> bytes:
        """As much of it as the file holds."""
        if self.size > MAX_CHUNK_BYTES:
            raise ValueError("a chunk is past the limit")
        resume = file.tell()
        file.seek(self.start)
        data = file.read(self.size)
        file.seek(resume)
        return data
