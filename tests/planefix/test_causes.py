"""Whatever is dropped or refused is counted, and its cause is named."""

import itertools

import pytest
import structlog

from benchmarks.reference import REAL
from planefix.commands import check
from planefix.daemon.config.loading import load_config
from planefix.daemon.config.model import Config
from planefix.daemon.files.recording import Inputs, Recording
from planefix.daemon.logs import ProblemLog
from planefix.daemon.pipeline.frontend import Frontend
from planefix.daemon.pipeline.health import Expected, HealthMonitor
from planefix.daemon.pipeline.jobs import Result
from planefix.daemon.status.board import Board
from planefix.drivers.common.checksums import crc24q
from planefix.drivers.common.errors import InputError
from planefix.drivers.common.faults import Problem
from planefix.drivers.containers.capture.events import Event, Topic
from planefix.drivers.containers.capture.reader import open_capture
from planefix.drivers.containers.capture.writer import CaptureWriter, Limits
from planefix.drivers.messages import words
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.faults import Fault, Sensor
from planefix.fusion.predictor import Pose
from planefix.fusion.settings import Mode
from tests.support.drives import fuse, street_drive
from tests.support.outside import ROOT, data, planefix


def rtcm(kind):
    frame = b"\xd3\x00\x20" + (kind << 4).to_bytes(2) + bytes(30)
    return frame + crc24q(frame).to_bytes(3)


def said_live(sections, base_bytes=b""):
    config = Config.model_validate(sections)
    health = HealthMonitor(Expected.of(config), frontend := Frontend(config))
    for second in range(1, 14):
        if base_bytes:
            frontend.handle(Event(Topic.BASE, second * SECOND, base_bytes))
        faults = health.review(second * SECOND)
    return " ".join(map(words, faults))


def test_a_silent_lidars_port_and_the_firewall_are_named():
    said = said_live({"lidar": {"msop_port": 2368}})
    assert ("127.0.0.1:2368" in said, "firewall" in said) == (True, True)


@pytest.mark.parametrize(
    ("sent", "named"),
    [
        (rtcm(1003), "RTCM 1003 is not read: request MSM4"),
        (rtcm(1073), "RTCM 1073 is not read"),
        (bytes(0x40 | k % 64 for k in range(200)), "bytes but no RTCM 3"),
        (b"", "no base observations"),
    ],
)
def test_corrections_that_are_not_read_are_named(sent, named):
    assert named in said_live({"base": {}}, sent)


def test_a_base_file_that_is_not_read_is_named(tmp_path):
    (tmp_path / "base").write_bytes(rtcm(1003) * 9)
    case = REAL[data("car-rtk").name]
    with pytest.raises(InputError, match="RTCM 1003 is not read"):
        Recording(Inputs(case.inputs.rover, tmp_path / "base", case.inputs.nav), case.config)


def test_epochs_past_the_ephemerides_are_counted_and_explained(tmp_path):
    case = REAL[data("car-rtk").name]
    head, *epochs = case.inputs.rover.read_text().split("\n>")
    later = [epoch.replace("2021 09 22 06", "2021 09 23 18") for epoch in epochs[:12]]
    (tmp_path / "obs").write_text("\n>".join([head, *epochs[:5], *later]) + "\n")
    recording = Recording(Inputs(tmp_path / "obs", None, case.inputs.nav), Config())
    assert sum(len(result.solutions) for result in recording.run(Config().settings())) == 5
    said = " | ".join(map(words, recording.faults))
    assert "12 epochs gave no position: too few satellites with an ephemeris" in said
    assert "have a valid ephemeris" in said


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("gnss: {base_ecef: [40.005, 116.34, 75]}", "give ECEF metres"),
        ("base: {url: 'ntrips://127.0.0.1/A', ca_file: /dev/null}", "not a file of certificates"),
        ("base: {url: 'ntrip://127.0.0.1/A', password_file: /absent}", "No such file"),
        ("geoid_file: /absent", "No such file"),
    ],
)
def test_check_refuses_what_run_would(text, message, tmp_path):
    (tmp_path / "config").write_text(text)
    with pytest.raises(InputError, match=message):
        check.run(tmp_path / "config", None, 2, offline=True)


def test_a_date_error_shows_the_form_wanted(tmp_path):
    (tmp_path / "config").write_text("gnss: {date: 24/06/2024}")
    with pytest.raises(InputError, match="YYYY-MM-DD"):
        load_config(tmp_path / "config")
    assert "of the form YYYY-MM-DD" in planefix("solve", "--rover", "x", "--date", "24.6.24").stderr


def test_the_imu_has_not_recovered_when_the_rover_falls_silent():
    imu, rover = (
        ("imu", Fault(Sensor.IMU, Problem.IMU_SILENT)),
        ("rover", Fault(Sensor.ROVER, Problem.ROVER_SILENT)),
    )
    problems, recovered = ProblemLog(), []
    for second, present in enumerate(([imu], [rover], [rover], [imu], [])):
        with structlog.testing.capture_logs() as lines:
            problems.update(present, second * SECOND)
        recovered.append([line["source"] for line in lines if line["event"] == "recovered"])
    assert recovered == [[], [], [], ["rover"], ["imu"]]


def test_report_takes_a_folders_runs_as_one_day(tmp_path):
    stored = open_capture(ROOT / "tests/compatibility/capture-1.mcap")
    for name in ("20260101T000000Z-ffff", "20260102T000000Z-0000"):
        writer = CaptureWriter(tmp_path, name, stored.metadata, Limits(1e9, 1e9, 1e9, False))
        for event in stored.events():
            writer.add(event)
        writer.close()
        writer._thread.join()
    done = planefix("report", tmp_path, "--output", "-")
    assert "taking 2 of 2 runs" in done.stderr
    assert "planefix report 20260101T000000Z-ffff to 20260102T000000Z-0000" in done.stdout


def test_a_dead_rover_has_no_sky_and_no_integers():
    drive, board = street_drive(), Board(fusing=True)
    timeline = itertools.takewhile(lambda sent: sent.second < 6, drive.timeline(False))
    last = fuse(drive, timeline, Mode.R).solutions[-1]
    board.add(Result([last], None))
    board.pose = Pose.unknown(last.time_ns)
    assert board.view()["sky"] and board.view()["integers"]
    board.pose = Pose.unknown(last.time_ns + 19 * SECOND)
    board.problems = {"rover": Fault(Sensor.ROVER, Problem.ROVER_SILENT)}
    assert (board.view()["sky"], board.view()["integers"]) == ({}, 0)
