"""Every command, on every kind of source, uses and reports the same."""

import ast
import csv
import dataclasses
import io
import json
import re
import struct

import numpy as np
import pytest

from benchmarks import reference_pages
from planefix.analysis.score import score
from planefix.daemon.config.model import Config
from planefix.daemon.files.recording import Inputs, Recording
from planefix.daemon.pipeline.frontend import Frontend
from planefix.daemon.pipeline.synchronizer import Synchronizer
from planefix.drivers import registry
from planefix.drivers.common.commands import Command
from planefix.drivers.common.decoder import Content, ReceiverDecoder
from planefix.drivers.common.faults import Notice, Problem
from planefix.drivers.common.framing import INCOMPLETE, Framing
from planefix.drivers.containers.capture.events import Event, Topic
from planefix.drivers.lidars.stream import LidarStream
from planefix.drivers.messages import MESSAGES, words
from planefix.drivers.receivers.dialogue import Dialogue
from planefix.drivers.receivers.stream import GnssStream
from planefix.fusion.aiding.satellites.source import Satellites
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.estimator import Estimator
from planefix.fusion.faults import Fault, FusionFault, Kind, Reason, Sensor
from planefix.fusion.measurements import Epoch, ImuBatch
from planefix.fusion.settings import Mode, Settings
from planefix.simulator import laser, novatel
from tests.support import bags
from tests.support.drives import corner_drive, street_drive, timeline_of
from tests.support.live import live
from tests.support.outside import ROOT, planefix


def warnings(log):
    found = re.findall(r"(?:warning|error): (.*?)(?: source=\S+)?(?: repeats=\d+)?$", log, re.M)
    return set(found) - {words(Notice.RECORDER_CLOCK)}  # a hint that only a pcap needs


@pytest.mark.slow
def test_five_commands_report_the_same_faults(tmp_path):
    with live(tmp_path, lidar=True) as run:

        def each(sent):
            data, second = sent.data, sent.second
            if sent.topic == Topic.LIDAR:
                if second < 3 and data[0] == 0x55:
                    stamp_ns = run.drive.time_ns(second) + 1000 * SECOND
                    data = data[:20] + laser.stamp(stamp_ns, run.drive.leap) + data[30:]
                if 8 < second < 12 or (5 < second < 6 and int(second * 750) % 5 == 0):
                    return
            elif sent.topic == Topic.BASE and second > 1:
                return
            elif sent.topic == Topic.ROVER and data[2] == 0x12 and 4 < second < 4.3:
                frame, (week, millis) = (
                    GnssStream().frames(data)[0],
                    struct.unpack_from("<HI", data, 14),
                )
                data = novatel.log(
                    140, (week * 604_800_000 + millis) * 10**6, frame[28:-4], health=0x20
                )
            elif sent.topic == Topic.ROVER and data[2] == 0x13 and 10 < second < 10.2:
                data = data[:-9]
            run.rig.send(sent._replace(data=data))

        run.start()
        run.wait_for(lambda: run.rig.caster.requests)
        run.play(13.5, each=each)
        run.daemon.stop()
    assert planefix("export", "capture", "files", cwd=tmp_path).returncode == 0
    files = "--config planefix.yaml --rover rover.gps --base base.rtcm3 --lidar lidar.pcap".split()

    def reported(*arguments, cwd):
        assert planefix("report", *arguments, cwd=cwd).returncode == 0
        data = re.search(r'"faults":(\[.*?\]\])', (cwd / "report.html").read_text())[1]
        return {text for text, _ in json.loads(data)}

    (row,) = csv.DictReader(io.StringIO(planefix("batch", "capture", cwd=tmp_path).stdout))
    found = {
        "run": warnings(run.log),
        "replay": warnings(planefix("replay", "capture", "--pos", "-", cwd=tmp_path).stderr),
        "solve": warnings(planefix("solve", *files, "--pos", "-", cwd=tmp_path / "files").stderr),
        "report of a capture": reported("capture", cwd=tmp_path),
        "report of files": reported(*files, cwd=tmp_path / "files")
        - {words(Notice.RECORDER_CLOCK)},
        "batch": set(row["faults"].split(" | ")),
    }
    # Live, it goes on to name the port; from files, the gap.
    silent = "the LiDAR is silent"
    found = {
        name: {silent if t.startswith(silent) else t for t in got} for name, got in found.items()
    }
    kinds = "ANTENNA_CABLE ROVER_DAMAGE BASE_SILENT LIDAR_LOSS".split()
    expected = {silent, *(words(Problem[kind]) for kind in kinds)}
    expected.add(words(Fault.of(Sensor.LIDAR, Problem.LIDAR_CLOCK, size="minutes or more")))
    assert {name: expected - got for name, got in found.items() if expected - got} == {}
    assert found["replay"] == found["report of a capture"] <= found["run"]
    assert found["solve"] == found["report of files"]
    # A busy computer adds faults of its own, which files do not record.
    assert found["solve"] - found["run"] - found["batch"] == {
        "rover.gps: cut or damaged; the readable part was used"
    }


@pytest.mark.parametrize(
    ("change", "kinds"),
    [
        (lambda data: b"", {Problem.ROVER_SILENT}),
        (lambda data: bytes(len(data)), {Problem.ROVER_GARBLED}),
        (lambda data: data * (data[2] == 0x13), {Problem.NO_OBSERVATIONS}),
        (lambda data: data * (data[2] == 0x12), {Problem.IMU_SILENT}),
        (lambda data: data, set()),
    ],
    ids=["silent", "garbled", "no ranges", "no IMU", "valid"],
)
def test_a_gap_in_a_file_is_named_as_it_would_be_live(change, kinds, tmp_path):
    drive = street_drive()
    parts = [change(s.data) if 2 < s.second < 7 else s.data for s in drive.rover if s.second < 9]
    (tmp_path / "rover").write_bytes(drive.greeting + b"".join(parts))
    recording = Recording(Inputs(tmp_path / "rover"), Config())
    assert any(isinstance(item, Epoch) for item in list(recording.measurements()))
    assert {fault.kind for fault in recording.faults} == kinds


@pytest.fixture(scope="module")
def bagged(tmp_path_factory):
    """The corner drive with its scans and IMU in one bag, and a rover's file without the IMU."""
    drive, folder, entries = corner_drive(), tmp_path_factory.mktemp("bagged"), []
    drive.write(folder, with_lidar=False)
    lidar, rover = LidarStream(), GnssStream()
    for sent in timeline_of(drive):
        if sent.second > 20:
            break
        for item in (lidar if sent.topic == Topic.LIDAR else rover).feed(sent.data):
            if isinstance(item, ImuBatch):
                for time_ns, motion in zip(item.time_ns.tolist(), item.motion, strict=True):
                    at_ns = drive.leap.to_unix_ns(time_ns - 5_000_000)
                    entries.append(("/imu", at_ns, bags.imu(at_ns, motion)))
            elif sent.topic == Topic.LIDAR:
                end_ns, table = bags.as_velodyne(drive.leap.to_unix_ns(item.start_ns), item)
                entries.append(("/points", end_ns, bags.cloud(end_ns, table)))
    bags.write_bag(folder / "bag", entries, "mcap")
    ranges = [sent.data for sent in drive.rover if sent.data[2] == 0x12 and sent.second < 20]
    (folder / "rover.gps").write_bytes(drive.greeting + b"".join(ranges))
    return folder


@pytest.mark.slow
def test_scans_and_imu_from_a_bag_are_fused(bagged):
    drive, bag = corner_drive(), bagged / "bag"
    config = drive.scenario.config()
    recording = Recording(Inputs(bagged / "rover.gps", bagged / "base.rtcm3", (), bag, bag), config)
    late = [s for result in recording.run(config.settings()) for s in result.solutions][50:]
    assert ({s.mode for s in late}, recording.faults) == ({Mode.RLI_AP}, {})
    assert min(s.diagnostics.planes for s in late) >= 4
    assert score(late, drive.reference()).max_m < 0.03


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ("lidar: {time_offset_s: 3600}", "does not overlap the rover.*lidar.time_offset_s"),
        ("imu: {time_offset_s: -3600}", "does not overlap the rover.*imu.time_offset_s"),
        ("lidar: {time_offset_s: -1.7e9}", "stamps count from start-up"),
        ("imu: {topic: /other}", "imu.topic is /other, but its sensor_msgs/Imu topics are /imu"),
    ],
)
def test_a_bag_that_does_not_fit_is_refused_in_one_line(config, message, bagged, tmp_path):
    (tmp_path / "c").write_text(config)
    inputs = "--rover rover.gps --lidar bag --imu bag --output -".split()
    done = planefix("report", *inputs, "--config", tmp_path / "c", cwd=bagged)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert re.search(message, done.stderr)


def test_a_new_receiver_needs_one_class_and_one_line():
    class Toy(ReceiverDecoder):
        name = "Toy"
        framing = Framing(
            rb"\$T", lambda data, at: 10 if len(data) - at >= 10 else INCOMPLETE, False
        )

        def recognises(self, unit):
            return unit.startswith(b"$T")

        def content(self, frame):
            return Content.DATED_EPOCH

        def feed(self, frame):
            self.types[0] += 1
            return [Epoch(int.from_bytes(frame[2:]), street_drive().epochs[0])]

        def set_up(self, rate_hz):
            yield Command(b"TOY ON")

    registry.RECEIVERS.append(Toy)
    try:
        frontend = Frontend(Config())
    finally:
        registry.RECEIVERS.remove(Toy)
    stream = frontend.streams[Sensor.ROVER]
    dialogue = Dialogue(stream, 5, False)
    sent = b"".join(dialogue.poll(second, 0, 0) for second in range(10, 14))
    assert re.search(rb"LOG RANGECMPB.*TOY ON", sent, re.S)
    (epoch,) = frontend.handle(Event(Topic.ROVER, 0, b"junk$T" + (7 * SECOND).to_bytes(8)))
    assert (epoch.time_ns, dialogue.poll(14, 14, 0)) == (7 * SECOND, b"TOY ON")


def test_an_unknown_measurement_is_an_error():
    stranger = dataclasses.make_dataclass("Wheel", ["time_ns"])(0)
    for take in (Synchronizer(0.2).push, Estimator(Settings()).feed):
        with pytest.raises(TypeError, match="Wheel"):
            take(stranger)


def sources(*packages):
    return {p: p.read_text() for name in packages for p in (ROOT / name).rglob("*.py")}


def test_every_kind_has_words_and_is_raised_and_the_page_holds_them_all():
    assert set(Kind.__subclasses__()) == {FusionFault, Notice, Problem, Reason}
    kinds = [kind for family in Kind.__subclasses__() for kind in family]
    assert set(kinds) == set(MESSAGES)
    code = sources("fusion", "drivers", "daemon", "planefix")
    del code[ROOT / "drivers/messages.py"]
    assert [k for k in kinds if not any(re.search(rf"{k}\b", t) for t in code.values())] == []
    warners = [p.name for p, text in code.items() if re.search(r"log\.(warning|error)", text)]
    assert warners == ["logs.py"]
    page = (ROOT / "docs/troubleshooting.md").read_text()
    assert reference_pages.messages() in page, "run make docs"
    assert reference_pages.refusals() in page, "run make docs"


def test_no_maker_is_named_in_the_daemon_or_the_mathematics():
    makers = re.compile(
        r"novatel|\bspan\b-|rs-?16|rs-lidar|robosense|velodyne|ouster|bestpos|rawimu", re.I
    )
    named = [p.name for p, text in sources("fusion", "daemon").items() if makers.search(text)]
    assert sorted(named) == ["model.py", "sensors.py"]  # for keys that have been released
    keys = re.compile(r"\b(mounting|gnss|imu|lidar)\.(\w+\.)?(rpy_deg|xyz|base_ecef|csv)\b")
    assert not any(keys.search(text) for text in sources("fusion").values())


def test_a_signals_own_wavelength_is_what_counts():
    drive, estimator = street_drive(), Estimator(Settings())
    for item in drive.ephemerides:
        estimator.feed(item)
    signals, found = drive.epochs[0].copy(), []
    for scale in (1, 2):
        signals["wavelength_m"] *= scale
        signals["phase_cycles"] /= scale
        estimator.source(Satellites).observations.receive(Epoch(drive.time_ns(0.2), signals))
        found.append(
            estimator.source(Satellites).observations.residuals(
                drive.antenna_ecef(np.array([0.2]))[0]
            )
        )
    np.testing.assert_array_equal(found[0]["phase_m"], found[1]["phase_m"])
    np.testing.assert_array_equal(2 * found[0]["wavelength_m"], found[1]["wavelength_m"])


def test_each_constant_has_its_own_line_and_a_reason():
    lacking = []
    for path, text in sources("fusion", "drivers", "daemon").items():
        lines = text.splitlines()
        for node in (node for node in ast.parse(text).body if isinstance(node, ast.Assign)):
            several = isinstance(node.targets[0], ast.Tuple)
            values = getattr(node.value, "elts", []) if several else [node.value]
            numeric = any(re.match(r"-?\d|math\.radians", ast.unparse(value)) for value in values)
            explained = "#" in lines[node.end_lineno - 1] or lines[node.lineno - 2].startswith("#")
            exempt = re.search(r"VERSION|FORMAT|\[", ast.unparse(node.targets[0]))
            if numeric and (several or not (explained or exempt)):
                lacking.append(f"{path.name}:{node.lineno}")
    assert lacking == []
