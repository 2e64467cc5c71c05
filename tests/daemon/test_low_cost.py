"""The live daemon with a u-blox, a Velodyne that has no PPS, an IMU on UDP and a CAN adapter."""

import json
import re

import numpy as np
import pytest

from planefix.drivers.containers.capture.events import Topic
from planefix.fusion.common.gpstime import SECOND, WEEK
from tests.support.drives import make_drive
from tests.support.live import live
from tests.support.outside import planefix


@pytest.mark.slow
def test_it_fixes_and_its_capture_replays_exports_and_checks(tmp_path):
    with live(tmp_path, drive=make_drive(sensors="low-cost"), lidar=True) as run:
        run.play(20)
        run.survived("the LiDAR's clock is not locked to GPS", "the IMU's clock is not locked")
        assert run.poses()[-200].mode == "rli-ap"
        assert len(run.captured(Topic.WHEELS)) > 500
        sent = run.rig.can.received.split(b"\r")
        assert sent.index(b"L") < sent.index(b"M1") < sent.index(b"O")  # either opens it silent
        assert not any(line[:1] in (b"t", b"T") for line in sent)
    (tmp_path / "car.dbc").unlink()  # the capture holds it
    capture, out = tmp_path / "capture", tmp_path / "out"
    check = planefix("check", capture).stdout
    assert "FAIL" not in check, check
    assert all(words in check for words in ("VLP-16", "WHEELS (0x200)", "tied by arrival")), check
    found = json.loads(planefix("inspect", capture, "--json").stdout)
    assert (found["rates_hz"]["epochs"], round(found["rates_hz"]["scans"])) == (5, 10)
    assert planefix("export", capture, out).returncode == 0
    inputs = (
        "--rover rover.gps --base base.rtcm3 --imu imu.csv --lidar lidar.pcap --wheels wheels.log"
    )
    done = planefix("solve", *inputs.split(), "--config", "planefix.yaml", "--csv", "-", cwd=out)
    last = done.stdout.splitlines()[-3].split(",")
    assert last[16:18] == ["fixed", "rli-ap"], done.stderr
    second = float(last[1]) - run.drive.start_ns % WEEK / SECOND
    assert (
        np.linalg.norm(run.drive.antenna_ecef(np.array([second])) - np.array(last[2:5], float))
        < 0.1
    )
    assert not re.search("warning.*wheel", done.stderr)
