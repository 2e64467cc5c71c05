"""Files as streams of measurements. Each file's format is told from its content."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from daemon.config import Config, Lidar
from drivers.errors import InputError
from drivers.files import open_input, plain_bytes
from drivers.framing import RTCM_SYNC, Framer
from drivers.gnss_stream import GnssStream, Item
from drivers.imu_csv import read_imu_csv
from drivers.lidar.pcap import PCAP_MAGICS, PcapReader
from drivers.lidar.points import Turn
from drivers.lidar.rs16 import Rs16Decoder
from drivers.novatel.imu import TYPED_LOGS, UNTYPED_LOGS
from drivers.reports import ReceiverPosition
from drivers.rinex import header
from drivers.rinex.navigation import read_navigation
from drivers.rinex.observations import Observations, antenna_position
from drivers.rtcm.ephemerides import EPHEMERIS_MESSAGES
from fusion.frames import ecef
from fusion.gpstime import DAY, SECOND, UNIX_OFFSET, LeapSeconds
from fusion.measurements import Ephemeris, Epoch, ImuBatch, Klobuchar, Station

_CHUNK_BYTES, _SNIFF_BYTES = 1 << 16, 1 << 18
_NOVATEL_RANGES = (43, 140)
_IMU_BATCH = 10


def kind_of(path: Path) -> str:
    with open_input(path) as file:
        head = file.read(_SNIFF_BYTES)
    if not head:
        return "empty"
    if head.startswith(PCAP_MAGICS):
        return "pcap"
    if head.startswith(b"\x89MCAP"):
        return "capture"
    if header.looks_like_rinex(head[:8000]):
        return "rinex"
    if Framer().feed(head, final=True):
        return "stream"
    return "unknown" if b"\0" in plain_bytes(head[:8000])[:3000] else "text"


_DESCRIPTIONS = {
    "empty": "is empty",
    "pcap": "is a packet capture",
    "capture": "is a planefix capture (use planefix replay)",
    "rinex": "is RINEX",
    "stream": "is a receiver's stream",
    "text": "is some other text",
    "unknown": "is in an unknown format",
}


def require(path: Path, kinds: tuple[str, ...], wanted: str) -> str:
    kind = kind_of(path)
    if kind not in kinds:
        raise InputError(f"{path}: expected {wanted}, but this file {_DESCRIPTIONS[kind]}")
    return kind


@dataclass
class Survey:
    """What a first pass finds, since a stream may send these long after its first epoch."""

    navigation: list[Ephemeris | Klobuchar | LeapSeconds] = field(default_factory=list)
    station: Station | None = None
    station_source: str = ""  # set when the position is only the receiver's or a header's guess
    week_ns: int | None = None  # a time that needed no outside week
    has_imu: bool = False


class GnssFile:
    """NovAtel binary, RTCM 3 or RINEX."""

    def __init__(self, path: Path, config: Config) -> None:
        self.path, self._config = path, config
        kind = require(path, ("rinex", "stream"), "NovAtel binary, RTCM 3 or RINEX")
        self._rinex = header.load(path) if kind == "rinex" else None
        self._observations = (
            Observations(self._rinex) if self._rinex and self._rinex.kind == "O" else None
        )
        self.counts: Counter[str] = Counter()
        self.problems: dict[str, str] = {}
        self.fraction = 0.0

    def survey(self, near_ns: int | None) -> Survey:
        found = Survey()
        if self._rinex is None:
            self._survey_stream(found, near_ns)
        elif self._observations is not None:
            found.week_ns = next((epoch.time_ns for epoch in self._observations), None)
            if position := antenna_position(self._rinex):
                found.station, found.station_source = Station(0, position), "the RINEX header"
        elif self._rinex.kind == "N":
            records, self.counts["unreadable_records"] = read_navigation(self._rinex)
            found.navigation += records
        return found

    def _survey_stream(self, found: Survey, near_ns: int | None) -> None:
        stream, seen = GnssStream(near_ns), set()
        for frame in self._frames(stream.framer):
            if frame[0] == RTCM_SYNC:
                if int.from_bytes(frame[3:5]) >> 4 not in (*EPHEMERIS_MESSAGES, 1005, 1006):
                    continue
            elif (log := frame[4] | frame[5] << 8) in TYPED_LOGS + UNTYPED_LOGS:
                found.has_imu = True
                continue
            elif log in _NOVATEL_RANGES and found.week_ns:
                continue
            for item in stream.decode(frame):
                if isinstance(item, Ephemeris | Klobuchar | LeapSeconds) and item not in seen:
                    seen.add(item)
                    found.navigation.append(item)
                elif isinstance(item, Epoch):
                    found.week_ns = item.time_ns
                elif isinstance(item, Station) and (found.station is None or found.station_source):
                    found.station, found.station_source = item, ""
                elif isinstance(item, ReceiverPosition) and found.station is None:
                    x, y, z = ecef(item.latitude, item.longitude, item.height_m).tolist()
                    found.station, found.station_source = Station(0, (x, y, z)), "its BESTPOS log"

    def _frames(self, framer: Framer) -> Iterator[bytes]:
        size, done = self.path.stat().st_size, 0
        with open_input(self.path) as file:
            while chunk := file.read(_CHUNK_BYTES):
                done += len(chunk)
                self.fraction = min(done / size, 1.0)
                yield from framer.feed(chunk)
        yield from framer.feed(b"", final=True)

    def read(self, near_ns: int | None) -> Iterator[Item]:
        if self._observations is not None:
            self._observations.skipped = 0
            for epoch in self._observations:
                self.fraction = self._observations.fraction
                yield epoch
            self.counts["unreadable_epochs"] = self._observations.skipped
        elif self._rinex is None:
            stream = GnssStream(near_ns, self._config.imu.novatel_type)
            self.counts, self.problems = stream.framer.counts, stream.novatel.problems
            for frame in self._frames(stream.framer):
                yield from stream.decode(frame)
            yield from stream.feed(b"", final=True)


def read_imu(path: Path, config: Config, near_ns: int) -> Iterator[ImuBatch]:
    if require(path, ("text", "stream"), "a CSV table or NovAtel binary") == "stream":
        yield from (
            item for item in GnssFile(path, config).read(near_ns) if isinstance(item, ImuBatch)
        )
        return
    csv = config.imu.csv
    columns, units = (
        (csv.time, *csv.accel, *csv.gyro),
        (csv.time_unit, csv.accel_unit, csv.gyro_unit),
    )
    whole = read_imu_csv(path, columns, units, csv.time_scale, csv.time_offset_s, near_ns)
    for start in range(0, len(whole.time_ns), _IMU_BATCH):
        part = slice(start, start + _IMU_BATCH)
        yield ImuBatch(whole.time_ns[part], whole.motion[part])


class LidarFile:
    def __init__(self, path: Path, config: Config) -> None:
        require(path, ("pcap",), "a pcap or pcapng file")
        self.path = path
        self.decoder = Rs16Decoder((config.lidar or Lidar()).options())

    def read(self, near_ns: int) -> Iterator[Turn]:
        decoder, leap = self.decoder, self.decoder.leap or LeapSeconds.from_table(near_ns)
        with open_input(self.path) as file:
            reader = PcapReader(file, str(self.path))
            for unix_s, sender, payload in reader:
                arrival_ns = leap.to_gps(int(unix_s * SECOND) - UNIX_OFFSET)
                # A recorder whose own clock was never set cannot check the LiDAR's.
                if turn := decoder.feed(
                    payload, sender, arrival_ns if abs(arrival_ns - near_ns) < DAY else None
                ):
                    yield turn
            decoder.counts["cut_file"] += reader.cut
        yield from decoder.flush()
        if not decoder.counts["packets"]:
            cause = decoder.problems.get("model") or decoder.problems.get("clock")
            raise InputError(f"{self.path}: {cause or 'no RS-LiDAR-16 packets in it'}")
