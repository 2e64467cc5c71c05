"""`inspect`, on a real file of each kind."""

import json

import pytest

from planefix.analysis.survey import summarise
from planefix.daemon.config.model import Config
from tests.support.outside import ROOT, data, planefix


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("sensors/ubx/f9p_five_systems.ubx", {"epochs": 36, "ephemerides": 37, "seconds": 35}),
        (
            "sensors/sbf/twelve_epochs.sbf",
            {"kind": "Septentrio SBF", "epochs": 12, "ephemerides": 64},
        ),
        ("sensors/novatel/rangea.asc", {"epochs": 90, "ephemerides": 14, "damage": {}}),
        ("sensors/lidar/velodyne_hdl32e.pcap", {"points": 146_705, "lidar": "Velodyne HDL-32E"}),
        (
            "sensors/lidar/ouster_os1_128_low_rate.pcap",
            {"scans": 3, "imu_samples": 30, "beams": 128},
        ),
        ("sensors/bags/ouster_packets.bag", {"kind": "ROS bag", "scans": 1, "imu_samples": 10}),
        ("sensors/bags/ouster_cloud_imu_mcap", {"scans": 1, "imu_samples": 17}),
        ("sensors/wheels/obd2.log", {"kind": "CAN log", "wheel_samples": 600, "frames": 3638}),
        ("sensors/wheels/toyota_rav4.log", {"wheel_samples": 0, "seconds": 59.993}),
        ("sensors/wheels/toyota_excerpt.dbc", {"wheel_speed_in": "WHEEL_SPEEDS (0xAA)"}),
        ("sensors/antex/antennas.atx", {"kind": "ANTEX antenna models"}),
        ("forest/rover-0015.crx.gz", {"epochs": 180, "rates_hz": {"epochs": 0.2}}),
        (
            "rtcm-pair/week-rollover-STR24.rtcm3",
            {"epochs": 1134, "start_gps": "2018-07-14 23:50:09.000"},
        ),
    ],
)
def test_real_files(name, expected):
    found = summarise(data(name), Config(), float).as_dict()
    assert {key: found[key] for key in expected} == expected


def test_a_cut_file_shows_its_damage_and_a_table_its_samples(tmp_path):
    (tmp_path / "cut").write_bytes(data("sensors/lidar/hesai_xt32.pcap").read_bytes()[:-500])
    assert json.loads(planefix("inspect", tmp_path / "cut", "--json").stdout)["damage"] == {
        "cut_file": 1
    }
    (tmp_path / "c").write_text("imu: {csv: {time: seconds}}")
    text = planefix("inspect", data("car-imu/imu.csv"), "--config", tmp_path / "c").stdout
    assert "IMU table" in text and "54,787 at 100 Hz" in text


def test_a_capture_and_what_is_no_input(tmp_path):
    assert (
        "299 at 100 Hz" in planefix("inspect", ROOT / "tests/compatibility/capture-1.mcap").stdout
    )
    (tmp_path / "x").write_bytes(bytes(range(256)) * 9)
    done = planefix("inspect", tmp_path / "x")
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "unknown format" in done.stderr
