"""`calibrate`, and what it prints as a config."""

import math
from unittest import mock

import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from planefix.calibration import angles, passes, search
from planefix.calibration.amendments import Amendments
from planefix.daemon.config.loading import load_config
from planefix.daemon.config.model import Config
from planefix.drivers.receivers.stream import GnssStream
from planefix.fusion.aiding.lidar.check import LidarCheck
from planefix.fusion.common import gpstime
from planefix.fusion.filter.states import ANTENNA_LEVER, CORE, IMU_DELAY
from planefix.fusion.measurements import ImuBatch
from tests.support.drives import CORNER, amended, make_drive
from tests.support.outside import ROOT, planefix

ROUTE = [*CORNER, CORNER[2], {"length_m": 60, "speed_mps": 12, "street": "canyon"}]


def calibrate(folder, config, *more):
    (folder / "given.yaml").write_text(yaml.safe_dump(config.public()))
    inputs = "--config given.yaml --rover rover.gps --base base.rtcm3".split()
    done = planefix("calibrate", *inputs, *more, cwd=folder)
    assert done.returncode == 0, done.stdout + done.stderr
    (folder / "found.yaml").write_text(done.stdout)
    return load_config(folder / "found.yaml")


def apart_deg(one, other):
    return math.degrees(angles.between_rad(angles.matrix(one), angles.matrix(other)))


@pytest.mark.slow
def test_a_turned_and_late_lidar(tmp_path):
    errors = {
        "roughness": 0,
        "unevenness": 0.3,
        "lidar_rpy_deg": [0.5, -1, 2],
        "lidar_clock_s": 0.03,
    }
    (drive := make_drive(route=ROUTE, errors=errors)).write(tmp_path)
    found = calibrate(tmp_path, amended(drive), "--lidar", "lidar.pcap")
    assert found.mounting.lidar.rpy_deg == pytest.approx((0.5, -1, 2), abs=0.1)
    assert found.lidar.time_offset_s == pytest.approx(-0.03, abs=0.002)
    true_m = drive.laser.range_errors_m[np.argsort(drive.laser.stated_deg)]
    assert np.std(found.lidar.range_corrections_m + true_m) < 0.5 * np.std(true_m)
    assert np.corrcoef(found.settings().laser_range_errors_m, true_m)[0, 1] > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("rpy_deg", [[0, 0, 90], [180, 0, 0]])
def test_a_lidar_wrong_in_everything(tmp_path, rpy_deg):
    (drive := make_drive(route=ROUTE * 2)).write(tmp_path)
    config = amended(
        drive, mounting__lidar__rpy_deg=rpy_deg, lidar__range_unit_m=0.01, lidar__time_offset_s=1
    )
    found = calibrate(tmp_path, config, "--lidar", "lidar.pcap")
    assert apart_deg(found.mounting.lidar.rpy_deg, (0, 0, 0)) < 0.1
    assert (found.lidar.range_unit_m, found.lidar.time_offset_s) == pytest.approx(
        (0.005, 0), abs=0.002
    )


@pytest.mark.slow
def test_an_imu_table_wrong_in_everything_and_a_misplaced_antenna(tmp_path):
    route = [leg | {"street": "open"} for leg in ROUTE * 2]
    (drive := make_drive(route=route, wait_s=5, rover_rate_hz=1)).write(tmp_path, with_lidar=False)
    items = GnssStream().feed((tmp_path / "rover.gps").read_bytes(), final=True)
    batches = [item for item in items if isinstance(item, ImuBatch)]
    seconds = np.concatenate([b.time_ns for b in batches]) % gpstime.WEEK / gpstime.SECOND
    motion = np.concatenate([b.motion for b in batches]) * np.repeat(
        [1 / 9.80665, 180 / math.pi], 3
    )
    # Each sample is a mean, and so the reading of half a period earlier.
    table = np.c_[seconds - 0.005 - 18, motion]
    np.savetxt(
        tmp_path / "imu.csv", table, "%.9f", ",", header="time,ax,ay,az,gx,gy,gz", comments=""
    )
    config = amended(
        drive, mounting__imu__rpy_deg=[180, 0, 0], mounting__antenna__xyz=[1.2, 0.3, 1.8]
    )
    found = calibrate(tmp_path, config, "--imu", "imu.csv")
    assert (found.imu.csv.accel_unit, found.imu.csv.gyro_unit) == ("g", "deg/s")
    assert found.imu.time_offset_s == pytest.approx(18, abs=0.005)
    assert apart_deg(found.mounting.imu.rpy_deg, (0, 0, -90)) < 0.5
    assert found.mounting.antenna.xyz == pytest.approx((0.2, 0, 1.8), abs=0.03)


def test_estimates_that_never_settle_are_not_offered(monkeypatch):
    """Each pass finds the same delay and lever arm again, whatever the last one corrected."""

    def run(config, measurements):
        seen = passes.Pass(LidarCheck(2.0), np.zeros(CORE), np.eye(CORE) * 0.004**2, inertial_s={1})
        seen.state[IMU_DELAY], seen.state[ANTENNA_LEVER.start] = -0.06, 0.3
        return seen

    monkeypatch.setattr(passes, "run", run)
    monkeypatch.setattr(search.imu, "amend", lambda *_: None)
    monkeypatch.setattr(search.imu, "gather", lambda *_: None)
    source = mock.Mock(lidar_clock_error_s=None)
    result = search.Search(source, Amendments(Config()), lambda _: None).run(imu_from_table=False)
    assert result.found.lines() == []
    assert (result.hidden["IMU"], result.hidden["antenna"]) == (["clock offset"], ["x", "y", "z"])


def test_it_says_when_a_drive_shows_nothing():
    done = planefix("calibrate", ROOT / "tests/compatibility/capture-1.mcap")
    assert done.returncode == 1
    assert "cannot show the roll, pitch, yaw, clock offset" in done.stdout


@given(st.tuples(*[st.sampled_from([0, 90, -90, 180]) | st.floats(-180, 180)] * 3))
def test_any_rotation_is_printed_as_angles_that_give_it_back(rpy_deg):
    assert apart_deg(angles.degrees(angles.matrix(rpy_deg)), rpy_deg) < 0.01
