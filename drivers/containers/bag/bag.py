"""A bag's files as one list of topics, and one topic as a stream of stamped messages."""

import functools
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import zstandard

from planefix.drivers.common.decoder import Context
from planefix.drivers.common.errors import InputError, printable
from planefix.drivers.common.faults import Notice
from planefix.drivers.containers.bag import ros1, ros2
from planefix.drivers.containers.bag.storage import MAX_CHUNK_BYTES, Channel, Storage
from planefix.drivers.containers.files import Spool, chunks_of, rereadable
from planefix.drivers.containers.mcap_chunks import unzstd
from planefix.drivers.ros2.definitions import typestore
from planefix.drivers.ros2.pose_topics.topics import TF_KIND
from planefix.fusion.common.gpstime import DAY, SECOND, UNIX_OFFSET, LeapSeconds

_STORAGES: dict[bytes, type[Storage]] = {
    ros1.MAGIC: ros1.Ros1File,
    ros2.SQLITE_MAGIC: ros2.SqliteFile,
    ros2.MCAP_MAGIC: ros2.McapFile,
}
MAGICS = tuple(_STORAGES)
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_PART = re.compile(r".*\.(bag|bag\.active|db3|mcap)(\.zstd)?")
_LISTED_TOPICS = 12  # keeps a message to a few lines
_EARLIEST_NS = 946_684_800 * SECOND  # a stamp before 2000 is from a clock that was never set
_LATEST_NS = 1 << 62  # later stamps would overflow 64 bits in sums
_CHECKED = 9  # first messages, of which a few may have wrong stamps
_SCALES_S = {"GPS time": 18, "TAI": 37}  # ahead of UTC; a PTP master gives either
_SUSPECT_LEAD_NS = SECOND  # more than any driver's delay


def parts_of(path: Path) -> list[Path]:
    """The files of a bag that is named by its folder, its metadata.yaml or its one file."""
    folder = path.parent if path.name == "metadata.yaml" and path.exists() else path
    if not folder.is_dir():
        return [path]
    names = {file.name for file in folder.iterdir() if _PART.fullmatch(file.name)}
    names -= {f"{name}.zstd" for name in names}
    in_order = sorted(names, key=lambda name: re.sub(r"\d+", lambda m: m[0].zfill(24), name))
    return [folder / name for name in in_order]


@functools.cache
def _deserialiser(encoding: str) -> Any:
    from rosbags.typesys import Stores, get_types_from_msg, get_typestore  # slow to import

    if encoding == "cdr":
        return typestore().deserialize_cdr
    store = get_typestore(Stores.ROS1_NOETIC)
    if TF_KIND not in store.types:
        store.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", TF_KIND))
    return store.deserialize_ros1


class Stamped(NamedTuple):
    stamp_ns: int  # the header's, as the bag has it
    recorded_ns: int  # Unix time
    message: Any


def deserialised(encoding: str, kind: str, data: bytes, recorded_ns: int) -> Stamped:
    """One with no header has the time of its recording. Raises ValueError."""
    from rosbags.serde import SerdeError

    try:
        message = _deserialiser(encoding)(data, kind)
    except (SerdeError, ValueError):
        raise ValueError(f"a message is no {kind}") from None
    stamp = message.header.stamp if hasattr(message, "header") else None
    return Stamped(
        stamp.sec * SECOND + stamp.nanosec if stamp else recorded_ns, recorded_ns, message
    )


class Bag:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._spools: list[Spool] = []
        self._files = [(file, file.channels()) for file in map(self._open, parts_of(path))]
        self.channels = {channel for _, channels in self._files for channel in channels.values()}

    def _open(self, path: Path) -> Storage:
        name, path = path, rereadable(path)
        with path.open("rb") as file:
            packed = file.read(4) == _ZSTD_MAGIC
            try:
                file.seek(0)
                head = (
                    zstandard.ZstdDecompressor().stream_reader(file, closefd=False)
                    if packed
                    else file
                ).read(16)
                file.seek(0)
                source = zstandard.ZstdDecompressor().stream_reader(file) if packed else file
                if head.startswith(ros2.SQLITE_MAGIC) and (packed or path != name):
                    return ros2.SqliteFile(name, chunks_of(source))
                if packed:
                    self._spools.append(Spool(name).fill(chunks_of(source)))
                    path = self._spools[-1].path
            except zstandard.ZstdError:
                raise InputError(f"{name}: the compressed file is damaged") from None
        for magic, storage in _STORAGES.items():
            if head.startswith(magic):
                return storage(path)
        raise InputError(f"{name}: not a bag as ROS writes it; if it is compressed, unpack it")

    def kind_of(self, topic: str) -> str:
        return min(channel.kind for channel in self.channels if channel.topic == topic)

    def topics(self, *kinds: str) -> list[str]:
        return sorted({channel.topic for channel in self.channels if channel.kind in kinds})

    def choose(self, topics: list[str], kind: str, wanted: str | None, key: str) -> str:
        """The only one of these topics, or the wanted one. `key` is the setting that names it."""
        name = kind.replace("/msg/", "/")
        if not topics:
            others = _listed([f"{c.topic} ({c.kind.rpartition('/')[2]})" for c in self.channels])
            raise InputError(f"{self.path}: no {name} topic; it has {others or 'no topics'}")
        chosen = [topic for topic in topics if not wanted or topic.strip("/") == wanted.strip("/")]
        if not chosen:
            raise InputError(
                f"{self.path}: {key} is {printable(wanted or '')}, but its {name} topics are {_listed(topics)}"
            )
        if len(chosen) > 1:
            raise InputError(
                f"{self.path}: several {name} topics: {_listed(topics)}; choose one with {key} in the config"
            )
        return chosen[0]

    def raw(
        self, topics: set[str], context: Context, kind: str = ""
    ) -> Iterator[tuple[int, str, bytes]]:
        """Each message's Unix time of recording, its encoding and its bytes."""
        for file, channels in self._in_order(topics):
            own = {n: c for n, c in channels.items() if c.topic in topics and kind in ("", c.kind)}
            for encoding in sorted({channel.encoding for channel in own.values()}):
                if encoding not in ("ros1", "cdr"):
                    raise InputError(
                        f"{self.path}: messages encoded as {printable(encoding)} are not read"
                    )
                wanted = {n for n, channel in own.items() if channel.encoding == encoding}
                for recorded_ns, data in file.messages(wanted, context.damage):
                    try:
                        packed = encoding == "cdr" and data.startswith(_ZSTD_MAGIC)
                        data = unzstd(data, MAX_CHUNK_BYTES) if packed else data
                    except (ValueError, zstandard.ZstdError):
                        context.damage["malformed"] += 1
                        continue
                    yield recorded_ns, encoding, bytes(data) if not kind else data
        if +context.damage:
            context.faults.flash(Notice.FILE_DAMAGED, file=str(self.path))

    def _in_order(self, topics: set[str]) -> list[tuple[Storage, dict[int, Channel]]]:
        """The files by their first message on these topics, since their names may be in any order."""

        def start_ns(part: tuple[Storage, dict[int, Channel]]) -> int:
            wanted = {n for n, channel in part[1].items() if channel.topic in topics}
            return next(part[0].messages(wanted, Counter()), (0, b""))[0] if wanted else 0

        return sorted(self._files, key=start_ns) if len(self._files) > 1 else self._files

    def messages(self, topic: str, kind: str, context: Context) -> Iterator[Stamped]:
        for recorded_ns, encoding, data in self.raw({topic}, context, kind):
            try:
                yield deserialised(encoding, kind, data, recorded_ns)
            except ValueError:
                context.damage["malformed"] += 1


def _listed(names: list[str]) -> str:
    shown = ", ".join(printable(name, 70) for name in sorted(names)[:_LISTED_TOPICS])
    return shown + ", ..." * (len(names) > _LISTED_TOPICS)


class BagClock:
    """A topic's stamps to GPS time. `key` is the setting that shifts them."""

    def __init__(self, path: Path, context: Context, key: str) -> None:
        self._path, self._context, self._key = path, context, key
        self._offset_ns = round(context.options.time_offset_s * SECOND)

    def checked(self, messages: Iterator[Stamped], count: int = _CHECKED) -> Iterator[Stamped]:
        """The same messages, once the median of the first has been compared with its recording."""
        head = list(itertools.islice(messages, count))
        if head:
            self._check(sorted(head, key=lambda m: m.stamp_ns - m.recorded_ns)[len(head) // 2])
        return itertools.chain(head, messages)

    def _check(self, usual: Stamped) -> None:
        unix_ns, lead_ns = usual.stamp_ns + self._offset_ns, usual.stamp_ns - usual.recorded_ns
        setting, flash = f"{self._key}: {-lead_ns / SECOND:.3f}", self._context.faults.flash
        if unix_ns < _EARLIEST_NS:
            dated = usual.recorded_ns > _EARLIEST_NS
            remedy = f"by the times of recording, set {setting}" if dated else f"set {self._key}"
            raise InputError(
                f"{self._path}: its stamps count from start-up ({unix_ns / SECOND:.0f} s), not from 1970 in UTC; {remedy}"
            )
        lead_ns += self._offset_ns
        for scale, ahead_s in _SCALES_S.items():
            if abs(lead_ns - ahead_s * SECOND) < _SUSPECT_LEAD_NS:
                flash(Notice.STAMPS_RESCALED, file=str(self._path), scale=scale, shift_s=-ahead_s)
                self._offset_ns -= ahead_s * SECOND
                return
        # Further off, the bag was written again later, and its times of recording say nothing.
        if _SUSPECT_LEAD_NS < abs(lead_ns) < DAY:
            figures = {"file": str(self._path), "lead_s": lead_ns / SECOND, "setting": setting}
            flash(Notice.STAMPS_FAR_FROM_RECORDING, **figures)

    def gps_ns(self, stamp_ns: int) -> int:
        """Raises ValueError for a stamp that is no date."""
        if not _EARLIEST_NS <= stamp_ns + self._offset_ns < _LATEST_NS:
            raise ValueError("its stamp is no date")
        utc_ns, context = stamp_ns + self._offset_ns - UNIX_OFFSET, self._context
        context.leap = context.leap or LeapSeconds.from_table(utc_ns)
        return context.leap.to_gps(utc_ns)
