"""Real recordings and the outside simulator, by the outside scorer."""

import csv
import io
import json
import re
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.lost_base import Outage, bridged
from benchmarks.reference import (
    HARD,
    REAL,
    drive_case,
    forest,
    low_cost,
    points_of,
    refdrive,
    score_solutions,
    solve,
)
from benchmarks.thinning import thinned, trial
from planefix.daemon.config.estimation import Gnss
from planefix.daemon.config.model import Config
from planefix.daemon.files.recording import Recording
from planefix.daemon.pipeline.jobs import Fuser
from planefix.fusion.common.signals import KEY_COUNT, satellite_of
from planefix.fusion.faults import FusionFault
from planefix.fusion.measurements import Epoch
from planefix.fusion.settings import Mode
from planefix.fusion.solution import Status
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
@pytest.mark.slow
def test_rover_and_base(name, epochs, least_pct):
    data(name)
    figures = score_solutions(solutions := solve(REAL[name]), REAL[name].reference)
    assert len(solutions) == epochs
    assert figures["right_fix_pct"] >= least_pct
    assert figures["wrong_fixes"] == 0


def test_a_car_in_a_city_fixes_and_never_wrongly():
    data("urban-rtk")
    figures = score_solutions(solve(case := HARD["urban-rtk"]), case.reference, "--slack", "0.03")
    assert figures["wrong_fixes"] == figures["misleading"] == 0
    assert figures["within_bound_pct"] >= 97
    assert figures["right_fix_pct"] >= 80


@pytest.mark.parametrize(
    ("name", "largest_m", "least_fixed"),
    [
        ("urban-no-base, one band", 50, 0.0),
        pytest.param("city-car", 10, 0.0, marks=pytest.mark.slow),
        pytest.param("one-band-walk", 5, 0.5, marks=pytest.mark.slow),
    ],
)
def test_low_cost_receivers_stay_within_their_bounds(name, largest_m, least_fixed):
    data(name.split(",")[0])
    case = low_cost()[name]
    points = points_of(solve(case), case)
    assert max(p.error_m for p in points) < largest_m
    assert sum(p.error_m > p.bound_m + case.slack_m for p in points) < 0.01 * len(points)
    assert max(p.excess_m for p in points) < case.slack_m
    assert sum(p.claimed for p in points) >= least_fixed * len(points)
    assert not any(p.claimed and p.error_m > 0.3 for p in points)


def test_a_real_cars_imu_and_wheels_are_not_blamed_for_its_dopplers():
    # Their errors are several times what the residuals show, and tilt the filter by 2 degrees.
    data("city-car")
    case = low_cost()["city-car"]
    recording = Recording(case.inputs, case.config)
    solutions = [s for result in recording.run(case.config.settings()) for s in result.solutions]
    assert solutions[-1].ecef_from_body is not None
    kinds = {fault.kind for fault in recording.faults}
    assert not kinds & {FusionFault.IMU_DISAGREES, FusionFault.WHEELS_DISAGREE}


@pytest.mark.slow
def test_a_wrong_set_does_not_pass_by_being_tried_at_every_epoch():
    data("ionosphere")
    assert trial(146, hard=True).wrong == 0


@pytest.mark.slow
def test_a_real_base_that_restates_itself_and_drops_out_is_kept():
    data("ionosphere")
    points = points_of(solve(HARD["ionosphere"]), HARD["ionosphere"])
    assert sum(p.claimed for p in points) > 0.98 * len(points)
    assert all(
        p.error_m < (0.3 if p.claimed else p.bound_m)
        for p in points
        if p.bound_m > 0.3 or p.claimed
    )


@pytest.mark.slow
def test_a_city_without_a_base():
    data("urban-no-base")
    figures = score_solutions(solve(REAL["urban-no-base"]), REAL["urban-no-base"].reference)
    assert figures["output_pct"] >= 99
    assert figures["horizontal_95_m"] <= 10
    assert figures["within_3_sigma_pct"] >= 95


@pytest.mark.parametrize("hour", [5, 7, 18, 23])
def test_a_cold_start_under_trees_is_never_confident_and_wrong(hour):
    data("forest")
    points = points_of(solve(forest(hour)), forest(hour))
    assert len(points) == 180
    assert not any(p.claimed and p.error_m > 0.3 for p in points)
    assert all(p.error_m <= p.bound_m + 0.03 for p in points)
    assert hour in (5, 23) or sum(p.claimed for p in points) > 110


@pytest.mark.parametrize("systems", ["GECJR", "G", "C", "R"])
def test_the_bound_holds_without_a_base(systems):
    data("static-all-systems")
    case = REAL["static-all-systems"]
    case = replace(
        case, inputs=replace(case.inputs, base=None), config=Config(gnss=Gnss(systems=systems))
    )
    points = points_of(solve(case), case)
    assert len(points) == 301
    assert all(p.error_m <= p.bound_m < 60 for p in points)


@pytest.mark.parametrize(
    ("rover", "base", "slip_m", "kind"),
    [
        ("rover", "rover", 0, FusionFault.BASE_IS_ROVER),
        ("base", "rover", 0, FusionFault.BASE_MISPLACED),
        ("rover", "base", 270, FusionFault.BASE_MISPLACED),
    ],
)
def test_files_that_are_the_same_swapped_or_misplaced_give_no_fix(rover, base, slip_m, kind):
    data("car-rtk")
    case = REAL["car-rtk"]
    inputs = replace(
        case.inputs, rover=getattr(case.inputs, rover), base=getattr(case.inputs, base)
    )
    x, y, z = case.config.gnss.base_ecef
    recording = Recording(inputs, config := Config(gnss=Gnss(base_ecef=(x, y, z - slip_m))))
    statuses = {s.status for result in recording.run(config.settings()) for s in result.solutions}
    assert statuses == {Status.SINGLE}
    assert kind in {fault.kind for fault in recording.faults}


@pytest.mark.slow
def test_thinned_recordings_give_no_wrong_fix():
    data("car-rtk")
    tallies = [trial(seed) for seed in range(40)]
    assert sum(tally.wrong for tally in tallies) == 0
    assert sum(tally.right for tally in tallies) > 0.4 * sum(tally.epochs for tally in tallies)


@pytest.mark.slow
def test_the_hard_sets_thinned_give_no_wrong_fix():
    # In the first six, a steady ionosphere makes a set that is 0.3 m too high repeat for minutes.
    data("ionosphere")
    tallies = [trial(seed, hard=True) for seed in (73, 181, 302, 444, 950, 2186, *range(20))]
    assert sum(tally.wrong for tally in tallies) == 0
    assert sum(tally.right for tally in tallies) > 100


def with_added_cycles(seed, added):
    """The points of a thinned run. `added` gives each epoch's change of phase, by signal key."""
    data("car-rtk")
    name, settings, job = thinned(seed, hard=False)
    for k, item in enumerate(job):
        if isinstance(item, Epoch) and len(signals := item.signals.copy()):
            signals["phase_cycles"] += added()[signals["key"]]
            job[k] = Epoch(item.time_ns, signals)
    return points_of(Fuser(settings).run(job).solutions, REAL[name])


def test_unreported_slips_between_slow_epochs_give_no_wrong_fix():
    # With few satellites and no prediction, only the geometry-free phase shows which have slipped.
    random, slips = np.random.default_rng(22), np.zeros(KEY_COUNT)

    def added():
        slips[:] += (random.random(KEY_COUNT) < 0.02) * random.choice([-2, -1, 1, 2], KEY_COUNT)
        return slips

    points = with_added_cycles(22, added)
    assert points
    assert not [point for point in points if point.claimed and point.error_m > 0.15]


def test_a_subset_that_the_other_phases_contradict_is_not_held():
    # With one satellite biased, five of the eight fit integers 1.1 m away, by a wide margin.
    points = with_added_cycles(16, lambda: 0.39 * (satellite_of(np.arange(KEY_COUNT)) == 15))
    assert len(points) > 150
    assert all(point.error_m <= point.bound_m for point in points)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1177, 1371])
def test_one_band_does_not_fix_on_integers_that_the_ionosphere_made(seed):
    # At 3.3 km, a set 0.7 m off stands clear of its runner-up and repeats for half a minute.
    data("ionosphere")
    tally = trial(seed, hard=True)
    assert (tally.wrong, tally.epochs > 150) == (0, True)
    assert all(point.error_m <= point.bound_m for point in tally.points)


def test_a_low_satellite_is_not_fixed_a_cycle_out_beside_five_high_ones():
    # Its ionosphere is near a cycle on both bands, and the height would follow it by 0.3 m.
    data("ionosphere")
    points = trial(5192, hard=True).points
    assert points
    assert not [point for point in points if point.claimed and point.error_m > 0.2]


def test_integers_that_fit_poorly_need_more_evidence():
    # Under trees, a set 4 m off repeats for 15 s, with a variance factor of 2 to 3.
    data("forest")
    tally = trial(3615, hard=True)
    assert (tally.wrong, tally.epochs > 0) == (0, True)
    assert all(point.error_m <= point.bound_m for point in tally.points)


def test_a_code_bias_at_rest_does_not_average_into_a_wrong_fix():
    # One band of novatel-pair, 5 s apart: integers 1.4 m off fit its biased codes best.
    data("novatel-pair")
    tally = trial(5025)
    assert (tally.wrong, tally.epochs > 0) == (0, True)
    assert all(point.error_m <= point.bound_m for point in tally.points)


@pytest.mark.slow
def test_an_nlos_phase_in_a_creeping_queue_does_not_draw_the_height_out_of_its_bound(tmp_path):
    # It drifts by 0.8 m in 8 s at 0.4 m/s, passes every gate, and has three fixed satellites beside it.
    shared("tools/refdrive")
    options = "--scene downtown --noise simple --seed 1304 --no-lidar --imu consumer"
    case = drive_case(folder := refdrive(options, tmp_path))
    case = replace(case, inputs=replace(case.inputs, wheels=folder / "wheels.csv"))
    assert score_solutions(solve(case), case.reference, "--skip", "45")["within_bound_pct"] == 100


@pytest.mark.slow
def test_weak_phases_do_not_drag_a_float_position_in_the_park(tmp_path):
    # With no IMU the position is too poor to show which are NLOS, and they drift by tens of metres.
    shared("tools/refdrive")
    for seed in (2, 4):
        case = drive_case(
            refdrive(f"--scene park --noise simple --seed {seed} --no-lidar", tmp_path)
        )
        figures = score_solutions(solve(case, Mode.R), case.reference, "--skip", "45")
        assert (figures["within_bound_pct"], figures["max_m"] < 30) == (100, True)


@pytest.mark.slow
def test_a_cold_start_between_towers_waits_for_a_usable_geometry(tmp_path):
    # The first four satellites, one of them reflected, give a position that is over 1 km out.
    shared("tools/refdrive")
    options = "--scene downtown --noise simple --seed 1208 --no-lidar --begin 72 --end 130"
    case = drive_case(refdrive(options, tmp_path))
    points = points_of(solve(case), case)
    assert len(points) > 10
    assert all(point.error_m < min(point.bound_m, 200) for point in points)


@pytest.mark.slow
def test_the_outside_park(tmp_path):
    shared("tools/refdrive")
    case = drive_case(refdrive("--scene park --seed 2", tmp_path))
    figures = score_solutions(solve(case), case.reference, "--skip", "45")
    case.inputs.lidar.unlink()
    assert figures["right_fix_pct"] >= 80
    assert figures["trusted_pct"] >= 95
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
    dark = score_solutions(
        solve(drive_case(folder)), str(folder / "truth.csv"), "--zone", "outage", "--slack", "0.3"
    )
    assert (dark["max_m"] <= 0.7, dark["within_bound_pct"]) == (True, 100)
    page = planefix("report", *inputs, "--output", "-", cwd=folder).stdout
    walls = [json.loads(found) for found in re.findall(r'"walls":(\[\[.*?\]\])', page)]
    assert len(walls) >= 5


@pytest.mark.slow
def test_a_real_consumer_imu(tmp_path):
    shared("tools/refdrive")
    case = drive_case(refdrive("--scene recorded", tmp_path))
    solutions = solve(case, Mode.RI)
    assert score_solutions(solutions, case.reference, "--zone", "open")["right_fix_pct"] >= 97
    assert score_solutions(solutions, case.reference, "--zone", "outage")["rms_m"] <= 1
    assert score_solutions(solutions, case.reference)["wrong_fixes"] == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        pytest.param("--seed 219", id="drifting phases at the lights look like a jump"),
        pytest.param("--seed 236 --imu consumer", id="strong reflections whose phases drift"),
        pytest.param("--seed 207 --imu consumer", id="a reflection at the tunnel's exit"),
    ],
)
def test_a_few_reflections_do_not_move_a_sound_track(options, tmp_path):
    shared("tools/refdrive")
    case = drive_case(refdrive(f"--scene downtown --noise simple {options}", tmp_path))
    figures = score_solutions(solve(case), case.reference, "--skip", "45")
    case.inputs.lidar.unlink()
    assert (figures["wrong_fixes"], figures["misleading"]) == (0, 0)
    assert figures["within_bound_pct"] >= 99.5
    assert figures["max_m"] < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("hour", [12, 16])
def test_phases_that_drift_under_trees_give_no_wrong_fix_while_the_base_is_lost(hour):
    data("forest")
    points = [point for _, point in bridged(Outage(f"forest {hour}", 0, 240))]
    assert sum(point.claimed for point in points) >= 3
    assert all(point.error_m <= min(point.bound_m, 0.3) for point in points if point.claimed)
