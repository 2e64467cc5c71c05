import concurrent.futures
import itertools

import pytest
import yaml

from planefix.checks import verdicts
from planefix.checks.evidence import Evidence
from planefix.daemon.config.model import Config
from planefix.drivers.containers.capture.events import Event, Topic, pack_datagram
from tests.support.drives import street_drive, timeline_of
from tests.support.live import live
from tests.support.outside import planefix


def complaints(changes=None, without=None):
    drive = street_drive()
    evidence = Evidence(
        Config.model_validate({"rover": {}, "base": {}, "lidar": {}} | (changes or {}))
    )
    evidence.add(Event(Topic.ROVER, 0, drive.greeting * (without not in ("greeting", Topic.ROVER))))
    for second, topic, data in itertools.takewhile(
        lambda sent: sent.second < 3, timeline_of(drive)
    ):
        if topic != without:
            evidence.add(
                Event(
                    topic,
                    round(second * 1e9),
                    pack_datagram(bytes(4), 1, data) if topic == Topic.LIDAR else data,
                )
            )
    return {v.subject: f"{v.finding} {v.remedy}" for v in verdicts(evidence) if v.level != "ok"}


def test_a_sound_vehicle_passes():
    assert complaints() == {}


@pytest.mark.parametrize(
    ("changes", "without", "subject", "words"),
    [
        ({"rover": {"baud": 115_200}}, None, "bandwidth", "baud rate"),
        ({"mounting": {"imu": {"rpy_deg": [180, 0, 0]}}}, None, "IMU gravity", "+Z"),
        (
            {"mounting": {"lidar": {"xyz": [1, 0, 1.6]}}},
            None,
            "LiDAR height",
            "the config says 1.60 m",
        ),
        ({"lidar": {"range_unit_m": 0.01}}, None, "LiDAR height", "range_unit_m: 0.005"),
        ({"lidar": {"time_offset_s": 1.1}}, None, "LiDAR clock", "+1.099 s"),
        ({"gnss": {"base_ecef": [6378137, 0, 0]}}, None, "baseline", "hold at 35 km"),
        ({}, "greeting", "ephemerides", "GPSEPHEMB, BDSEPHEMERISB"),
        ({}, Topic.ROVER, "port", "nothing comes"),
        ({}, Topic.BASE, "caster", "sends nothing"),
        ({}, Topic.LIDAR, "LiDAR packets", "192.168.1.102"),
    ],
)
def test_each_mistake_gets_its_own_verdict_and_remedy(changes, without, subject, words):
    found = complaints(changes, without)
    assert list(found) == [subject]
    assert words in found[subject]


def test_live_with_a_wrong_mount_point_it_names_the_nearest(tmp_path):
    table = b"SOURCETABLE 200 OK\r\n\r\nSTR;FAR;;RTCM 3;;;;;;50;8\r\n"
    table += b"STR;NEAR\x1b[2J;;RTCM 3;;;;;;40.1;116.33\r\nENDSOURCETABLE\r\n"
    with live(tmp_path) as run, concurrent.futures.ThreadPoolExecutor() as pool:
        run.rig.caster.greet = lambda client, request: client.sendall(
            table if b"GET / " in request else b"HTTP/1.1 404 No\r\n\r\n"
        )
        (tmp_path / "c.yaml").write_text(yaml.safe_dump(run.config))
        checking = pool.submit(planefix, "check", "--config", tmp_path / "c.yaml", "--seconds", 4)
        run.wait_for(lambda: run.rig.caster.requests)
        run.rig.play(itertools.takewhile(lambda _: not checking.done(), run.drive.rover))
    done = checking.result()
    assert done.returncode == 1
    assert "ok    IMU gravity" in done.stdout
    assert "The nearest are NEAR?[2J (11 km), FAR" in " ".join(done.stdout.split())
