"""The command line, as users call it."""

import csv
import io
import json
import shutil

import numpy as np
import pytest
from distributed import LocalCluster

from planefix import read_poses
from planefix.analysis.score import Reference
from planefix.drivers.containers.capture.events import Event, Topic, pack_datagram
from planefix.drivers.containers.capture.writer import CaptureWriter, Limits
from planefix.drivers.receivers.stream import GnssStream
from planefix.fusion.common import gpstime
from planefix.fusion.measurements import ImuBatch
from tests.support.browser import rendered
from tests.support.drives import make_drive, street_drive
from tests.support.outside import ROOT, planefix
from tests.support.rinex import navigation_text, observation_text

OLD_CAPTURE = ROOT / "tests/compatibility/capture-1.mcap"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    street_drive().write(folder := tmp_path_factory.mktemp("drive"), with_lidar=False)
    return folder


def write_capture(drive, folder, run="a"):
    config = drive.scenario.config().public() | {"rover": {}, "base": {}}
    writer = CaptureWriter(
        folder, run, {"release": "0", "config": json.dumps(config)}, Limits(1e9, 1e9, 1e9, False)
    )
    writer.add(Event(Topic.ROVER, 0, drive.greeting))
    for second, topic, data in drive.timeline(False):
        writer.add(
            Event(
                topic,
                round(second * 1e9),
                pack_datagram(bytes(4), 1, data) if topic == Topic.LIDAR else data,
            )
        )
    writer.close()
    writer._thread.join()


def test_solve_writes_every_output(files, tmp_path):
    kinds = ["pos", "nmea", "pose", "csv", "gpx", "geojson", "tum"]
    outputs = [part for kind in kinds for part in (f"--{kind}", tmp_path / kind)]
    done = planefix(
        "solve",
        "--config",
        "planefix.yaml",
        "--rover",
        "rover.gps",
        "--base",
        "base.rtcm3",
        *outputs,
        cwd=files,
    )
    assert (done.returncode, done.stdout) == (0, "")
    rows, truth = np.loadtxt(tmp_path / "pos", comments="%"), Reference.read(files / "truth.csv")
    assert len(rows) == len(street_drive().epochs)
    assert (
        np.linalg.norm(
            rows[100, 2:5] - truth.at(gpstime.from_week(int(rows[100, 0]), rows[100, 1]))
        )
        < 0.05
    )
    np.testing.assert_array_equal(Reference.read(tmp_path / "pos").position_ecef, rows[:, 2:5])
    seconds = street_drive().motion.seconds
    assert len(list(read_poses(tmp_path / "pose"))) == 100 * seconds
    assert (tmp_path / "nmea").read_bytes().count(b"$GPGGA") == pytest.approx(10 * seconds, abs=1)
    assert list(csv.DictReader((tmp_path / "csv").open()))[-1]["mode"] == "ri"


def test_rinex_with_an_imu_table_gives_the_same_track(files, tmp_path):
    drive = street_drive()
    (tmp_path / "obs").write_text(observation_text(drive, 3.04, 80))
    (tmp_path / "nav").write_text(navigation_text(drive.ephemerides[:30], 3.04))
    batches = [
        b for b in GnssStream().feed((files / "rover.gps").read_bytes()) if isinstance(b, ImuBatch)
    ][:160]
    rows = np.vstack(
        [
            np.c_[
                b.time_ns % gpstime.WEEK / 1e9 - 0.005, np.degrees(b.motion[:, 3:]), b.motion[:, :3]
            ]
            for b in batches
        ]
    )
    text = "".join(
        ";".join(f"{value:.7f}" for value in row).replace(".", ",") + "\r\n" for row in rows
    )
    (tmp_path / "imu").write_text("Logger 2\r\nt;p;q;r;ax;ay;az\r\n" + text, "utf-16")
    (tmp_path / "config").write_text(
        "imu: {grade: consumer, csv: {time: t, gyro: [p, q, r], gyro_unit: deg/s}}"
    )
    done = planefix(
        *"solve --config config --rover obs --nav nav --imu imu --csv - --base".split(),
        files / "base.rtcm3",
        cwd=tmp_path,
    )
    row = next(
        row
        for row in csv.DictReader(io.StringIO(done.stdout))
        if row["gps_tow"].endswith("613.000")
    )
    assert (row["status"], row["mode"]) == ("fixed", "ri")
    # With no Dopplers, the first epoch has no velocity, and must not serve the alignment.
    assert float(row["heading_deg"]) == pytest.approx(70, abs=1.5)
    assert "calibrate" not in done.stderr
    assert float(row["heading_deg"]) == pytest.approx(drive.scenario.heading_deg, abs=2)
    assert (
        np.linalg.norm(
            [float(row[axis]) for axis in "xyz"] - drive.antenna_ecef(np.array([13.0]))[0]
        )
        < 0.05
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("solve --rover missing", "missing: No such file"),
        ("solve --rover truth.csv", "Septentrio SBF or RINEX"),
        ("solve --rover rover.gps --lidar base.rtcm3", "expected a pcap"),
        ("solve --rover rover.gps --nav base.rtcm3", "ephemeris in this navigation file"),
        ("solve --rover rover.gps --imu truth.csv", "no column named time"),
        ("solve --rover base.rtcm3", "--nav"),
        ("solve --rover rover.gps --base later.rtcm3", "does not overlap the rover"),
        ("solve --rover rover.gps --base base.rtcm3 --base-ecef 40 116 50", "ECEF metres"),
        ("solve --rover rover.gps --config truth.csv", "not a config"),
        ("solve --rover rover.gps --csv rover.gps", "named twice"),
        ("replay rover.gps", "is not a planefix capture"),
    ],
)
def test_bad_input_gives_one_line_and_leaves_old_output_alone(arguments, message, files, tmp_path):
    if "later" in arguments:
        later = make_drive(start_gps="2025-03-12T05:00:00", route=[{"length_m": 5}])
        (files / "later.rtcm3").write_bytes(b"".join(sent.data for sent in later.base))
    (tmp_path / "out").write_text("earlier work")
    done = planefix(*arguments.split(), "--pos", tmp_path / "out", cwd=files)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1), done.stderr
    assert message in done.stderr
    assert (tmp_path / "out").read_text() == "earlier work"


def test_run_refuses_a_bad_config_at_once(tmp_path):
    (tmp_path / "c").write_text("rover: {prot: /dev/x}")
    done = planefix("run", "--config", tmp_path / "c")
    assert (done.returncode, done.stderr.count("\n"), "did you mean port" in done.stderr) == (
        2,
        1,
        True,
    )


@pytest.mark.slow
def test_a_report_shows_its_views_and_errors_in_a_browser(files, tmp_path):
    write_capture(street_drive(), tmp_path / "capture", run="<b>x")
    done = planefix(
        "report", "capture", "--reference", files / "truth.csv", "--gpx", "t.gpx", cwd=tmp_path
    )
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "t.gpx").exists()
    page = rendered(f"file://{tmp_path}/report.html", tmp_path)
    assert "<td>Wrong fixes (over 0.3 m)</td><td>0</td>" in page
    assert "epochs fixed or converged" in page
    assert (page.count("<svg"), "<b>" in page) == (9, False)


@pytest.mark.slow
@pytest.mark.parametrize("on_cluster", [False, True])
def test_batch_goes_on_past_bad_captures(on_cluster, tmp_path):
    write_capture(street_drive(), tmp_path / "fleet/van", run="=1+1")
    shutil.copy(OLD_CAPTURE, tmp_path / "fleet/old.mcap")
    (tmp_path / "fleet/junk.mcap").write_bytes(b"junk")
    content = OLD_CAPTURE.read_bytes().replace(b'"rli-ap"', b'"rli-xx"')
    (tmp_path / "fleet/van/wrong.mcap").write_bytes(content)
    if on_cluster:
        with LocalCluster(
            n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster:
            done = planefix("batch", tmp_path / "fleet", "--scheduler", cluster.scheduler_address)
    else:
        done = planefix("batch", tmp_path / "fleet")
    junk, old, van, wrong = csv.DictReader(io.StringIO(done.stdout))
    assert done.returncode == 1
    assert (
        "not a planefix capture" in junk["error"],
        "config cannot be read" in wrong["error"],
    ) == (True, True)
    assert (van["run"], van["error"], old["error"]) == ("'=1+1", "", "")
    assert float(van["fixed_pct"]) > 95
    assert int(van["distance_m"]) == pytest.approx(280, abs=3)


@pytest.mark.slow
def test_the_demo_runs_a_short_scenario_to_the_end(tmp_path):
    (tmp_path / "short.yaml").write_text("wait_s: 1\nroute: [{length_m: 30}]")
    done = planefix("demo", "--scenario", "short.yaml", cwd=tmp_path)
    assert "wrong fixes 0" in done.stdout, done.stderr
    assert [
        len(list(tmp_path.glob(f"planefix-demo/*/{name}")))
        for name in ("output.nmea", "report.html")
    ] == [1, 1]
