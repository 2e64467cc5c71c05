"""The service as systemd, monitoring and other programs meet it."""

import http.client
import json
import math
import os
import re
import socket
import subprocess
import sys

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from benchmarks.reference import REAL
from planefix.drivers.containers.capture.events import Topic
from planefix.drivers.containers.capture.reader import open_capture
from planefix.drivers.receivers.stream import GnssStream
from planefix.fusion.common.frames import ecef
from planefix.fusion.measurements import Epoch, Station
from planefix.simulator.drive import Sent
from planefix.simulator.rig import free_port
from tests.support.browser import rendered
from tests.support.live import live
from tests.support.outside import ROOT, data, planefix, program


def get(run, path, method="GET", **headers):
    connection = http.client.HTTPConnection("127.0.0.1", run.config["status"]["port"], timeout=20)
    connection.request(method, path, headers=headers)
    reply = connection.getresponse()
    return reply.status, reply.read().decode()


def test_ready_and_the_watchdog_need_no_sensor_and_sigterm_flushes(tmp_path):
    with live(tmp_path, lidar=True) as run:
        run.rig.close()
        run.start()
        run.wait_for(lambda: sum("WATCHDOG=1" in notice for _, notice in run.daemon.notices) >= 6)
        assert get(run, "/healthz")[0] == 200
        assert run.daemon.notices[-1][1].startswith("STATUS=none: cannot open")
        assert run.daemon.stop() == 0
        run.wait_for(lambda: run.daemon.notices[-1][1] == "STOPPING=1")
        assert run.log.count("cannot open") == 1
        capture = open_capture(tmp_path / "capture")
        assert list(capture.events())
        assert not capture.damage


@pytest.mark.slow
def test_record_survives_kill_9_and_exports_what_the_sensors_sent(tmp_path):
    with live(tmp_path, lidar=True) as run:
        run.start("record", str(tmp_path / "capture"))
        run.play(4)
        run.daemon.process.kill()
    assert planefix("export", tmp_path / "capture", tmp_path / "out").returncode == 0
    rover = (tmp_path / "out/rover.gps").read_bytes()
    assert b"".join(sent.data for sent in run.drive.rover if 1 < sent.second < 3) in rover
    assert (
        b"".join(sent.data for sent in run.drive.base[1:3])
        in (tmp_path / "out/base.rtcm3").read_bytes()
    )
    files = [
        "--rover",
        "rover.gps",
        "--base",
        "base.rtcm3",
        "--lidar",
        "lidar.pcap",
        "--config",
        "planefix.yaml",
    ]
    (tmp_path / "out/base.rtcm3").write_bytes(
        run.drive.base[0].data + (tmp_path / "out/base.rtcm3").read_bytes()
    )
    assert (
        planefix("solve", *files, "--pos", "-", cwd=tmp_path / "out")
        .stdout.splitlines()[-1]
        .split()[5]
        == "1"
    )
    assert len(planefix("replay", tmp_path / "capture", "--pos", "-").stdout.splitlines()) > 12
    assert planefix("export", tmp_path / "capture", tmp_path / "out").returncode == 2


@pytest.mark.slow
def test_a_capture_at_its_quota_stops_loudly_and_positioning_goes_on(tmp_path):
    with live(tmp_path) as run:
        run.config["capture"] = {"quota_mb": 0.02}
        run.play(7)
        run.survived("error: capture stopped: the quota is used up", replays=False)


@pytest.mark.slow
def test_the_status_routes_command_and_page(tmp_path):
    with live(tmp_path, lidar=True) as run:
        run.config["outputs"].append({"to": "/dev/<img src=x onerror=alert(1)>"})
        seen = {}
        run.play(
            9,
            at={
                8.8: lambda: seen.update(
                    status=get(run, "/status.json"), metrics=get(run, "/metrics")
                )
            },
        )
        status = json.loads(seen["status"][1])
        assert (status["status"], status["reason"], status["success_rate"]) == ("fixed", "", 1)
        assert status["sensors"]["imu"]["rate_hz"] == pytest.approx(100, rel=0.3)
        metrics = {
            family.name: family.samples
            for family in text_string_to_metric_families(seen["metrics"][1])
        }
        assert [s.labels["status"] for s in metrics["planefix_status"] if s.value] == ["fixed"]
        assert 0 <= status["witness_gap_m"] < 5
        assert 0 <= metrics["planefix_witness_sigmas"][0].value < 4.5
        assert 0 < metrics["planefix_error_bound_m"][0].value < 0.3
        refusals = [
            get(run, "/x"),
            get(run, "/", "POST"),
            get(run, "/", Host="evil.example"),
            get(run, "/", X="y" * 9000),
        ]
        assert [code for code, _ in refusals] == [404, 405, 403, 431]
        run.wait_for(lambda: "the rover is silent" in get(run, "/status.json")[1])
        run.wait_for(lambda: '"status": "fixed"' not in get(run, "/status.json")[1])
        assert (
            "the rover is silent" in planefix("status", "--config", run.daemon.config_path).stdout
        )
        assert (
            json.loads(planefix("status", "--json", "--config", run.daemon.config_path).stdout)[
                "format"
            ]
            == 1
        )
        page = rendered(f"http://127.0.0.1:{run.config['status']['port']}/", tmp_path)
        assert "&lt;img src=x" in page
        assert "<img" not in page
        assert page.count("<circle") > 12  # the track and the charts; a dead rover has no sky
    assert planefix("status", "--config", run.daemon.config_path).returncode == 1


def recorded(path, topic, near_ns):
    """A file's frames with the time of the epoch that they follow."""
    stream, time_ns, out = GnssStream(near_ns), 0, []
    for frame in GnssStream().frames(path.read_bytes(), final=True):
        items = stream.decode(frame)
        time_ns = next((item.time_ns for item in items if isinstance(item, Epoch)), time_ns)
        out.append((time_ns, topic, frame, any(isinstance(item, Station) for item in items)))
    return out


@pytest.mark.slow
def test_a_real_recording_fixes_live_and_gpsd_reads_it(tmp_path):
    gpsd, case, speed = program("gpsd"), REAL["novatel-rtcm-pair"], 3
    rover = recorded(data("novatel-rtcm-pair/oemv_200911218.gps"), Topic.ROVER, None)
    start_ns = min(time_ns for time_ns, *_ in rover if time_ns)
    base = recorded(case.inputs.base, Topic.BASE, start_ns)
    frames = [row for row in base if 0 <= row[0] - start_ns < 46e9] + rover
    timeline = sorted(
        (
            Sent(max(t - start_ns, 0) / 1e9 / speed + 0.5, topic, frame)
            for t, topic, frame, _ in frames
        ),
        key=lambda s: s.second,
    )
    nmea_port, gpsd_port = free_port(), free_port()
    with live(tmp_path) as run:
        run.config = {name: run.config[name] for name in ("rover", "base", "status")}
        run.config["outputs"], run.rig.greeting = (
            [{"to": f"tcp-listen://127.0.0.1:{nmea_port}"}],
            b"",
        )
        run.start()
        server = subprocess.Popen(
            [gpsd, "-N", "-n", "-b", "-S", str(gpsd_port), f"tcp://127.0.0.1:{nmea_port}"]
        )
        try:
            with socket.socket() as client:
                run.wait_for(lambda: client.connect_ex(("127.0.0.1", gpsd_port)) == 0)
                client.sendall(b'?WATCH={"enable":true,"json":true}\n')
                run.play(16, timeline=timeline)
                server.terminate()
                reports = [json.loads(line) for line in client.makefile() if '"TPV"' in line]
        finally:
            server.kill()
    fixed = [r for r in reports if r.get("status") == 3 and "altHAE" in r]
    assert len(fixed) > 60
    places = [ecef(math.radians(r["lat"]), math.radians(r["lon"]), r["altHAE"]) for r in fixed]
    assert np.linalg.norm(places - np.array(case.reference.split(), float), axis=1).max() < 0.05


@pytest.mark.parametrize("name", ["planefix.service", "planefix-record.service"])
def test_systemd_accepts_the_unit_and_finds_it_hardened(name, tmp_path):
    analyze, unit = program("systemd-analyze"), tmp_path / name
    unit.write_text((ROOT / "systemd" / name).read_text().replace("/opt/planefix", sys.prefix))
    verified = subprocess.run([analyze, "verify", unit], capture_output=True, text=True)
    assert (verified.returncode, name in verified.stderr) == (0, False), verified.stderr
    report = subprocess.run(
        [analyze, "security", "--offline=true", unit], capture_output=True, text=True
    )
    assert float(re.search(r"exposure level for \S+: ([\d.]+)", report.stdout)[1]) <= 2.5


def test_kernels_are_cached_in_the_units_cache_directory(tmp_path):
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | {
        "CACHE_DIRECTORY": str(tmp_path / "cache")
    }
    assert planefix("check", ROOT / "tests/compatibility/capture-1.mcap", env=environment).stdout
    assert list((tmp_path / "cache").rglob("*_crc24*.nbi"))


def test_under_the_journal_lines_carry_their_priority():
    code = "import os, structlog, planefix.daemon.logs as s; t = os.fstat(2)"
    code += "; os.environ['JOURNAL_STREAM'] = f'{t.st_dev}:{t.st_ino}'"
    code += "; s.set_up_logging(True); structlog.get_logger().warning('a\\n<0>b', source='base')"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True).stderr
        == b"<4>a?<0>b source=base\n"
    )
