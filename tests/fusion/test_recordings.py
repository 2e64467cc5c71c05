"""Real recordings and the outside simulator, by the outside scorer."""

import csv
import io
import json
import re

import pytest

from benchmarks.reference import REAL, drive_case, refdrive, score_solutions, solve
from benchmarks.thinning import trial
from fusion.settings import Mode
from tests.support.outside import data, planefix, shared


@pytest.mark.parametrize(
    ("name", "epochs", "least_pct"),
    [
        ("car-rtk", 360, 98),
        ("static-all-systems", 301, 98),
        ("novatel-pair", 52, 96),
        ("novatel-rtcm-pair", 46, 96),
        ("rtcm-pair", 1134, 98),
    ],
)
def test_rover_and_base(name, epochs, least_pct):
    data(name)
    figures = score_solutions(solutions := solve(REAL[name]), REAL[name].reference)
    assert len(solutions) == epochs
    assert figures["right_fix_pct"] >= least_pct
    assert figures["wrong_fixes"] == 0


def test_a_city_without_a_base():
    data("urban-no-base")
    figures = score_solutions(solve(REAL["urban-no-base"]), REAL["urban-no-base"].reference)
    assert figures["output_pct"] >= 99
    assert figures["horizontal_95_m"] <= 10
    assert figures["within_3_sigma_pct"] >= 95


def test_thinned_recordings_give_no_wrong_fix():
    data("car-rtk")
    tallies = [trial(seed) for seed in range(40)]
    assert sum(tally.wrong for tally in tallies) == 0
    assert sum(tally.right for tally in tallies) > 0.4 * sum(tally.epochs for tally in tallies)


@pytest.mark.slow
def test_the_outside_park(tmp_path):
    shared("tools/refdrive")
    case = drive_case(refdrive("--scene park --seed 2", tmp_path))
    figures = score_solutions(solve(case), case.reference, "--skip", "45")
    case.inputs.lidar.unlink()
    assert figures["right_fix_pct"] >= 91.5
    assert figures["within_3_sigma_pct"] >= 99
    assert (figures["wrong_fixes"], figures["output_pct"], figures["within_30cm_pct"]) == (
        0,
        100,
        100,
    )


@pytest.mark.slow
def test_real_scans_from_a_bag(tmp_path):
    shared("tools/refdrive")
    folder = refdrive("--scene street --rate 5", tmp_path)
    inputs = "--config planefix.yaml --rover rover.gps --base base.rtcm3 --lidar lidar.bag".split()
    rows = list(
        csv.DictReader(io.StringIO(planefix("solve", *inputs, "--csv", "-", cwd=folder).stdout))
    )
    assert sum(row["mode"] == "rli-ap" for row in rows) >= 0.8 * len(rows) > 100
    page = planefix("report", *inputs, "--output", "-", cwd=folder).stdout
    walls = [json.loads(found) for found in re.findall(r'"walls":(\[\[.*?\]\])', page)]
    assert len(walls) >= 5


def test_a_real_consumer_imu(tmp_path):
    shared("tools/refdrive")
    case = drive_case(refdrive("--scene recorded", tmp_path))
    solutions = solve(case, Mode.RI)
    assert score_solutions(solutions, case.reference, "--zone", "open")["right_fix_pct"] >= 97
    assert score_solutions(solutions, case.reference, "--zone", "outage")["rms_m"] <= 1
    assert score_solutions(solutions, case.reference)["wrong_fixes"] == 0
