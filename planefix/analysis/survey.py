"""Reads any input as `solve` or `replay` would, for `inspect`."""

import contextlib
import functools
import re
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

from planefix.analysis.state import describe_state
from planefix.analysis.summary import Summary
from planefix.daemon.config.loading import load_config
from planefix.daemon.config.model import Config
from planefix.daemon.config.sensors import Lidar, Wheels
from planefix.daemon.files.kinds import FileKind, kind_of
from planefix.daemon.files.readers import GnssFile, Reading
from planefix.daemon.files.replay import captured_config, input_events
from planefix.daemon.files.sensors import ImuFile, LidarFile, WheelFile
from planefix.daemon.pipeline.frontend import MAX_SENSOR_FILE_BYTES, Frontend
from planefix.drivers.common.clock import from_unix_ns
from planefix.drivers.common.decoder import Context
from planefix.drivers.common.errors import InputError, printable
from planefix.drivers.containers.bag import clouds, imu, packets
from planefix.drivers.containers.bag import wheels as twists
from planefix.drivers.containers.bag.bag import Bag
from planefix.drivers.containers.capture.reader import open_capture
from planefix.drivers.containers.files import as_text, open_input, plain_bytes, read_text
from planefix.drivers.containers.state.folder import is_store
from planefix.drivers.containers.table import text_lines
from planefix.drivers.lidars.stream import LidarStream
from planefix.drivers.outputs.pose_reader import MAGIC, read_poses
from planefix.drivers.receivers.antex import read_antex
from planefix.drivers.receivers.rinex import header
from planefix.drivers.wheels.can import CanSpeed
from planefix.drivers.wheels.dbc import EXTENDED
from planefix.drivers.wheels.files import candump_frames
from planefix.fusion.common.gpstime import SECOND

Tell = Callable[[float], object]
_MOST_LISTED = 200  # identifiers or topics


@contextlib.contextmanager
def _noting(summary: Summary) -> Iterator[None]:
    """What would stop `solve` is one more thing to say about the file."""
    try:
        yield
    except InputError as error:
        summary.notes[printable(str(error), 1000)] = None


def _take(summary: Summary, read: Callable[[], Reading]) -> None:
    with _noting(summary):
        context, items = read()
        with _noting(summary):
            summary.add(items)
        summary.close(context)


def _receiver(path: Path, config: Config, is_rinex: bool, tell: Tell) -> Summary:
    file, summary = GnssFile(path, config), Summary("")
    found = file.survey(config.date_ns)
    summary.add([*found.navigation, found.station if is_rinex else None, found.equipment])
    summary.damage += found.damage
    toes = sorted(getattr(item, "toe_ns", 0) for item in found.navigation)
    context, items = file.read(
        config.date_ns or found.week_ns or (toes or [0])[len(toes) // 2] or None
    )
    summary.add(item for item in items if tell(file.fraction) or True)
    summary.close(context)
    if is_rinex:
        rinex = header.load(path)
        summary.kind = (
            f"RINEX {rinex.version:.2f} {'observations' if rinex.kind == 'O' else 'navigation'}"
        )
    else:
        summary.kind = " and ".join(summary.details.get("messages", ["a receiver's stream"]))
    if context.counts["undated"]:
        summary.notes[
            "it has no week, so its epochs are not counted: set gnss.date in a config"
        ] = None
    return summary


def _with(config: Config, section: str, **changes: object) -> Config:
    own = getattr(config, section) or {"lidar": Lidar, "wheels": Wheels}[section]()
    return config.model_copy(update={section: own.model_copy(update=changes)})


def _read_topic(bag: Bag, config: Config, section: str) -> Reading:
    if section == "lidar":
        return LidarFile(bag.path, config, not bag.topics(clouds.KIND, imu.KIND)).read(0, None)
    return (ImuFile if section == "imu" else WheelFile)(bag.path, config).read(0, None)


def _bag(path: Path, config: Config) -> Summary:
    bag, summary = Bag(path), Summary("ROS bag")
    tally: Counter[str] = Counter()
    leads_s: dict[str, float] = {}
    for channel in sorted(bag.channels)[:_MOST_LISTED]:
        topic = channel.topic
        tally[topic] = sum(1 for _ in bag.raw({topic}, Context.unheeded()))
        if channel.kind in (imu.KIND, clouds.KIND, *twists.KINDS):
            for first in bag.messages(topic, channel.kind, Context.unheeded()):
                unset = first.stamp_ns < 946_684_800 * SECOND
                leads_s[topic] = (first.recorded_ns - first.stamp_ns) / SECOND * unset
                break
    kinds = {c.topic: c.kind.replace("/msg/", "/") for c in bag.channels}
    summary.details["topics"] = {
        printable(t): {"type": printable(kinds[t]), "messages": n} for t, n in tally.items()
    }
    choices = {
        "lidar": bag.topics(clouds.KIND) or packets.packet_topics(bag),
        "imu": bag.topics(imu.KIND),
        "wheels": bag.topics(*twists.KINDS),
    }
    for section, topics in choices.items():
        given = getattr(config, section)
        for topic in [given.topic] if given and given.topic else topics[:1]:
            own = _with(config, section, topic=topic)
            if len(topics) > 1:
                summary.notes[
                    f"of several, {printable(topic)} was read: {section}.topic chooses"
                ] = None
            if (lead_s := leads_s.get(topic)) and not (given and given.time_offset_s):
                own = _with(own, section, time_offset_s=lead_s)
                remedy = f"by the times of recording, set {section}.time_offset_s: {lead_s:.3f}"
                summary.notes[f"{printable(topic)} counts from start-up; {remedy}"] = None
            _take(summary, functools.partial(_read_topic, bag, own, section))
    return summary


def _capture(path: Path, tell: Tell) -> Summary:
    capture, summary = open_capture(path, newest=True), Summary("planefix capture")
    frontend = Frontend(captured_config(capture).without_antennas())
    for event in input_events(capture):
        with _noting(summary):
            summary.add(frontend.handle(event))
        tell(capture.fraction)
    for sensor, source in frontend.sources.items():
        summary.close(source, f"{sensor}_")
    summary.damage += capture.damage
    summary.details |= {
        "run": capture.name,
        "release": printable(capture.metadata["release"]),
        "files": len(capture.files),
    }
    if capture.chosen_from > 1:
        summary.notes[f"this is the newest of {capture.chosen_from} runs in the folder"] = None
    return summary


def _candump(path: Path, config: Config) -> Summary:
    summary, seen = Summary("CAN log"), Counter[int]()
    for unix_s, _, identifier, _ in candump_frames(path, context := Context.unheeded()):
        seen[identifier] += 1
        summary.note_times("frames", [from_unix_ns(round(unix_s * SECOND))], steady=False)
    common = sorted(seen.most_common(_MOST_LISTED))
    summary.details |= {
        "identifiers": {f"0x{i & ~EXTENDED:03X}": n for i, n in common},
    }
    _take(summary, lambda: WheelFile(path, config).read(0, None))
    summary.damage |= context.damage
    return summary


def _text(path: Path, config: Config, head: str) -> Summary:
    if "ANTEX VERSION" in head:
        summary = Summary("ANTEX antenna models")
        summary.details["antennas"] = [printable(name) for name in read_antex(path)][:_MOST_LISTED]
    elif re.search(r"^(BU_|BO_|NS_)\b", head, re.MULTILINE):
        summary, text = Summary("DBC"), read_text(path, MAX_SENSOR_FILE_BYTES)
        with _noting(summary):
            summary.details["wheel_speed_in"] = CanSpeed(
                text, (config.wheels or Wheels()).choice()
            ).name
    elif head.lstrip().startswith("{") and "beam_" in head:
        summary = Summary("LiDAR metadata")
        try:
            LidarStream().configure(read_text(path, MAX_SENSOR_FILE_BYTES))
        except ValueError as error:
            summary.notes[str(error)] = None
    elif re.search(r'"type":\s*"Feature', head):
        summary = Summary("GeoJSON")
    else:
        return _table(path, config)
    return summary


def _table(path: Path, config: Config) -> Summary:
    notes: dict[str, None] = {}
    for kind, reader in ("IMU table", ImuFile), ("wheel speed table", WheelFile):
        _take(summary := Summary(kind), lambda reader=reader: reader(path, config).read(0, None))  # type: ignore[misc]
        if summary.counts.total():
            return summary
        notes |= summary.notes
    with contextlib.suppress(InputError):
        if load_config(path).model_fields_set:
            return Summary("planefix config")
    summary = Summary("text")
    summary.details["lines"], summary.notes = sum(1 for _ in text_lines(path)), notes
    return summary


def summarise(path: Path, config: Config, tell: Tell) -> Summary:
    """Raises InputError only for a file that cannot be opened, or is of no known kind."""
    if path.is_dir() and any(path.glob("planefix-*.mcap")):
        return _capture(path, tell)
    if is_store(path):
        return describe_state(path)
    match kind := kind_of(path):
        case FileKind.RINEX | FileKind.STREAM:
            return _receiver(path, config, kind == FileKind.RINEX, tell)
        case FileKind.CAPTURE:
            return _capture(path, tell)
        case FileKind.BAG:
            return _bag(path, config)
        case FileKind.CANDUMP:
            return _candump(path, config)
        case FileKind.PCAP:
            _take(
                summary := Summary("packet capture"),
                lambda: LidarFile(path, config, True).read(0, None),
            )
            return summary
        case FileKind.TEXT | FileKind.UNKNOWN:
            with open_input(path) as file:
                head = file.read(1 << 16)
            if kind == FileKind.TEXT:
                return _text(path, config, as_text(plain_bytes(head)))
            if MAGIC in head:
                summary = Summary("planefix poses")
                for pose in read_poses(path):
                    summary.note_times("poses", [pose.time_ns])
                return summary
    raise InputError(f"{path}: this file {kind.value}")
