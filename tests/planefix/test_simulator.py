import subprocess

import numpy as np
import pytest

from benchmarks import roughness, surfaces
from benchmarks.reference import drive_case, refdrive
from planefix.fusion.common import gpstime
from planefix.simulator.drive import Drive
from planefix.simulator.scenario import Scenario
from tests.support.drives import make_drive
from tests.support.outside import convbin, data, planefix, program, shared
from tests.support.rinex import navigation_text


@pytest.mark.slow
def test_the_same_seed_gives_the_same_bytes(tmp_path):
    (tmp_path / "s.yaml").write_text("wait_s: 0\nroute: [{length_m: 5}]")
    for folder, seed in (("a", 3), ("b", 3), ("c", 4)):
        assert (
            planefix(
                "simulate", folder, "--scenario", "s.yaml", "--seed", seed, cwd=tmp_path
            ).returncode
            == 0
        )
    for name in ("rover.gps", "base.rtcm3", "lidar.pcap"):
        a, b, c = ((tmp_path / folder / name).read_bytes() for folder in "abc")
        assert a == b != c


def test_rtklib_fixes_the_simulated_bytes_at_the_truth(tmp_path):
    drive = make_drive(route=[{"length_m": 150}], rover_rate_hz=1)
    drive.write(tmp_path, with_lidar=False)
    (tmp_path / "nav").write_text(navigation_text(drive.ephemerides[:30], 3.04))
    convbin(tmp_path / "rover.gps", "nov", tmp_path)[0].rename(tmp_path / "rover.obs")
    base = convbin(tmp_path / "base.rtcm3", "rtcm3", tmp_path, "-tr", "2025/03/12", "04:00:00")[0]
    place = map(str, drive.motion.to_ecef(np.array(drive.scenario.base_enu_m)))
    command = [
        program("rnx2rtkp"),
        "-p",
        "2",
        "-sys",
        "G",
        "-e",
        "-r",
        *place,
        tmp_path / "rover.obs",
        base,
        tmp_path / "nav",
    ]
    rows = np.loadtxt(
        subprocess.run(command, capture_output=True, text=True).stdout.splitlines(), comments="%"
    )
    fixed = rows[rows[:, 5] == 1]
    truth = drive.antenna_ecef(fixed[:, 1] - gpstime.to_week(drive.start_ns)[1])
    assert len(fixed) > 0.7 * len(drive.epochs)
    assert np.median(np.linalg.norm(fixed[:, 2:5] - truth, axis=1)) < 0.03


def test_it_is_at_least_as_rough_as_a_real_city():
    data("urban-no-base")
    real, simulated = roughness.real(), roughness.simulated()
    assert [name for name in real if simulated[name] < real[name]] == [], (real, simulated)


@pytest.mark.slow
def test_its_walls_and_road_change_with_the_view_as_much_as_real_ones(tmp_path):
    shared("tools/refdrive")
    Drive(Scenario()).write(tmp_path / "own")
    real, own = (
        surfaces.residuals(drive_case(folder))
        for folder in (refdrive("--scene street --rate 5", tmp_path), tmp_path / "own")
    )
    for kind in (0, 1):
        ours, theirs = (np.median(np.abs(m["metres"][m["kind"] == kind])) for m in (own, real))
        assert ours >= theirs > 0.003
