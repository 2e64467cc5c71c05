"""The lasting map: what is stored, how a vehicle is found in it, and what a wrong one costs."""

import json
import math
import re

import numpy as np
import pytest

from planefix import solve
from planefix.analysis.state import describe_state
from planefix.drivers.containers.state.folder import size_bytes
from planefix.fusion.common.frames import rotation
from planefix.fusion.common.signals import satellite_of
from planefix.fusion.faults import FusionFault
from planefix.fusion.memory.records import BaseSite
from planefix.fusion.memory.tiles import USABLE_LOG_ODDS, datum_sigma_m
from planefix.fusion.sensors.lidar.patches import PATCH, Kind, associate, transformed
from planefix.fusion.sensors.lidar.search import height_m, search, turn_since
from planefix.simulator import novatel
from tests.support.days import (
    BLOCK_M,
    CANYON_S,
    assert_honest,
    between,
    block_drive,
    errors_m,
    patches_in,
    switch_on,
    yesterday,
)
from tests.support.outside import planefix

UP = np.array([0.0, 0.0, 1.0])


def no_pose(pose):
    return None


def poles(places):
    patches = np.zeros(len(places), PATCH)
    patches["centre"][:, :2], patches["normal"][:, 0], patches["kind"] = places, 1, Kind.POLE
    return patches


def walls(along_m, across_m):
    patches = np.zeros(len(along_m), PATCH)
    patches["centre"][:, 0], patches["centre"][:, 1] = along_m, across_m
    patches["normal"][:, 1], patches["half_length_m"] = -np.sign(across_m), 5
    return patches


def street(lamps_m):
    along = np.arange(-100.0, 100, 5)
    lamps = [poles(np.c_[lamps_m, np.full(len(lamps_m), side)]) for side in (-6, 6)]
    return np.concatenate([*lamps, walls(along, 0 * along + 9), walls(along, 0 * along - 9)])


def seen_from(known, shift_m, yaw_rad):
    """The scan that `Match(shift_m, yaw_rad)` brings onto the map."""
    near = known[np.linalg.norm(known["centre"] - shift_m, axis=1) < 35]
    near["centre"] += np.random.default_rng(0).normal(0, 0.02, (len(near), 3))
    return transformed(near, back := rotation(-UP * yaw_rad), -back @ shift_m)


@pytest.mark.parametrize("aside_m", [-0.06, -0.86, 1.14])
def test_the_search_is_not_drawn_onto_recessed_windows(aside_m):
    along, shift_m = np.random.default_rng(0).uniform(-30, 30, 12), np.array([0, aside_m, 0])
    fronts = [walls(along, np.full(12, across_m)) for across_m in (9, 9.35, -9, -9.35)]
    known = np.concatenate(fronts)
    match = search(seen_from(known, shift_m, 0.0), known, 3.0, 0.17)
    assert match.shift_m[1] == pytest.approx(aside_m, abs=0.05)


@pytest.mark.parametrize("seed", range(5))
def test_the_search_finds_a_scan_among_uneven_lamps(seed):
    random = np.random.default_rng(seed)
    known = street(np.cumsum(random.uniform(5, 20, 16)) - 100)
    shift_m, yaw_rad = (
        np.r_[random.uniform(-30, 30), random.uniform(-4, 4), 0],
        random.normal(0, 0.05),
    )
    match = search(seen_from(known, shift_m, yaw_rad), known, 45.0, 0.25)
    assert math.dist(match.shift_m, shift_m) < 0.05
    assert abs(match.yaw_rad - yaw_rad) < 0.003
    assert match.lead > 7


@pytest.mark.parametrize("lamps_m", [np.arange(-100.0, 100, 15), np.empty(0)], ids=["even", "none"])
def test_evenly_spaced_lamps_and_bare_walls_give_no_lead(lamps_m):
    known = street(lamps_m)
    assert search(seen_from(known, np.array([17.0, 1, 0]), 0.02), known, 45.0, 0.25).lead < 2


def test_lamps_that_the_map_lacks_do_not_favour_the_next_block_of_even_ones():
    full = street(np.arange(-100.0, 100, 15))
    lacking = (full["kind"] == Kind.POLE) & np.isin(full["centre"][:, 0], [-55, 35])
    seen = seen_from(full, np.array([17.0, 1, 0]), 0.02)
    match = search(seen, full[~lacking], 30.0, 0.25)
    assert match.shift_m[0] == pytest.approx(-13, abs=0.1)  # where every lamp is known
    assert match.lead < 7


def test_two_scans_from_one_place_give_the_turn_between_them():
    road = poles(np.random.default_rng(1).uniform(-15, 15, (16, 2)))
    road["kind"], road["half_length_m"], road["normal"], road["centre"][:, 2] = Kind.ROAD, 3, UP, -2
    known = np.concatenate([street(np.array([-20.0, 3, 11])), road])
    known, turn = known[np.abs(known["centre"][:, 0]) < 30], np.array([0.004, -0.003, 0.002])
    seen = transformed(known, rotation(-turn), UP * 0.02)
    seen["centre"][0, 1] += 0.15  # a lamp that has been knocked
    found, covariance = turn_since(seen, known)
    assert found == pytest.approx(turn, abs=1e-4)
    assert np.sqrt(covariance.diagonal()).max() < 5e-4


def test_two_floors_within_reach_give_no_height():
    floor = poles(np.random.default_rng(1).uniform(-15, 15, (30, 2)))
    floor["kind"], floor["half_length_m"] = Kind.ROAD, 3
    upper = transformed(floor, np.eye(3), UP * 3)
    assert height_m(floor, upper, 10.0) == pytest.approx(3)
    assert height_m(floor, np.concatenate([floor, upper]), 10.0) is None
    assert height_m(floor, np.concatenate([floor, upper]), 1.0) == 0


def test_a_base_that_restates_its_position_widens_the_maps_datum_by_as_much():
    site = BaseSite(7, (4e6, 1e6, 4.8e6))
    sigmas = [datum_sigma_m(site, BaseSite(7, (4e6 + m, 1e6, 4.8e6))) for m in (0, 1.5, 9e3)]
    assert sigmas == pytest.approx([0.02, 1.5, 0.15])


def with_few_satellites(drive, start_s, end_s, reflected=False):
    """Seven satellites, with no carrier phases or with `reflected` ones, which are random."""
    epochs = dict(zip(drive.epoch_seconds.tolist(), drive.epochs, strict=True))
    for sent in between(drive, start_s, end_s):
        if sent.data.startswith(b"\xaa\x44\x12\x1c\x8c\x00"):
            signals = epochs[second := float(round(sent.second))].copy()
            offsets = np.random.default_rng(round(second)).uniform(0, 1e3, len(signals))
            signals["phase_cycles"] += offsets if reflected else np.nan
            signals["lock_s"] = 0
            kept = np.unique(satellite_of(signals["key"]))[:7]
            body = novatel.range_body(signals[np.isin(satellite_of(signals["key"]), kept)])
            sent = sent._replace(data=novatel.log(140, drive.time_ns(second), body))
        yield sent


@pytest.mark.slow
def test_the_map_is_small_and_places_a_vehicle_that_the_satellites_cannot(tmp_path):
    drive, folder = block_drive(), yesterday(tmp_path, pose=no_pose)
    assert 0 < size_bytes(folder) < 1e6 * BLOCK_M / 1000
    outcome = switch_on(drive, folder, with_few_satellites(drive, 8, 42))
    errors, bounds = errors_m(outcome, CANYON_S)
    assert errors.max() < 0.2
    assert np.median(bounds) < 0.6
    assert outcome.score().right_fix_pct == 0
    assert_honest(outcome)


@pytest.mark.slow
def test_phases_that_fit_by_chance_give_no_fix_at_the_maps_position(tmp_path):
    drive, folder = block_drive(), yesterday(tmp_path, pose=no_pose)
    outcome = switch_on(drive, folder, with_few_satellites(drive, 8, 42, reflected=True))
    assert errors_m(outcome, CANYON_S)[1].min() < 0.6
    assert outcome.score().right_fix_pct == 0
    assert_honest(outcome)


def shifted(patches):
    step = block_drive().motion.ecef_from_site @ [0.2, -0.15, 0.17]
    patches["centre"] += step
    return patches


def of_another_town(patches):
    """The same block turned about its middle, so that walls and roads are near the true ones."""
    motion = block_drive().motion
    middle = motion.to_ecef(motion.at(np.arange(8.0, 50), np.zeros(3))[0].mean(axis=0))
    turn = rotation(motion.ecef_from_site[:, 2] * math.pi)
    patches = transformed(patches, turn, middle - turn @ middle)
    patches["seen_from"] = (patches["seen_from"] - middle) @ turn.T + middle
    return patches


@pytest.mark.parametrize("change", [shifted, of_another_town])
@pytest.mark.slow
def test_a_wrong_map_leaves_the_bound_true_without_a_fix(tmp_path, change):
    drive = block_drive()
    folder = yesterday(tmp_path, change, no_pose)
    assert_honest(outcome := switch_on(drive, folder, with_few_satellites(drive, 8, 42)))
    assert (errors_m(outcome, CANYON_S)[1].min() < 0.6) == (change is shifted)  # that one is used


@pytest.mark.parametrize("start_s", [0, CANYON_S])
@pytest.mark.slow
def test_a_shifted_map_gives_no_wrong_fix_and_is_made_anew(tmp_path, start_s):
    drive, right = block_drive(), patches_in(yesterday(tmp_path / "right"))
    outcome = switch_on(drive, yesterday(tmp_path / "b", shifted, no_pose), between(drive, start_s))
    assert_honest(outcome)
    assert outcome.score(start_s + 20).right_fix_pct > 90
    if not start_s:
        assert FusionFault.MAP_DISAGREES in outcome.faults
        usable = (now := patches_in(tmp_path / "b"))[now["log_odds"] > USABLE_LOG_ODDS]
        up = drive.motion.ecef_from_site[:, 2]
        assert len(associate(usable, right, 0.08, up).seen) > 0.75 * len(usable)
        assert len(associate(usable, shifted(right), 0.08, up).seen) < 0.15 * len(usable)


@pytest.mark.slow
def test_what_has_gone_is_forgotten_and_what_stands_is_believed_more(tmp_path):
    drive = block_drive()
    places = drive.motion.to_ecef(drive.motion.at(np.arange(20.0, 36), np.zeros(3))[0])

    def with_gone_poles(patches):
        gone = patches[: len(places)].copy()
        gone["kind"], gone["seen_from"], gone["sigma_m"] = Kind.POLE, places, 0.2
        gone["centre"] = places + 2 * drive.motion.ecef_from_site[:, 2]
        return np.concatenate([patches, gone])

    switch_on(drive, folder := yesterday(tmp_path, with_gone_poles), between(drive))
    gone = (patches := patches_in(folder))["sigma_m"] > 0.19
    assert np.all(patches["log_odds"][gone] < USABLE_LOG_ODDS)
    assert np.median(patches["log_odds"][~gone]) == 3


@pytest.mark.slow
def test_a_smoothed_drive_maps_more_exactly(tmp_path):
    block_drive().write(tmp_path)
    files = tmp_path / "rover.gps", tmp_path / "base.rtcm3"
    given = {"lidar": tmp_path / "lidar.pcap", "config": tmp_path / "planefix.yaml"}
    solve(*files, **given, state=tmp_path / "forward")
    solve(*files, **given, state=tmp_path / "smoothed", smooth=True)
    forward, smoothed = patches_in(tmp_path / "forward"), patches_in(tmp_path / "smoothed")
    up = block_drive().motion.ecef_from_site[:, 2]
    assert len(associate(forward, smoothed, 0.1, up).seen) > 0.8 * len(forward)
    assert np.median(smoothed["sigma_m"]) < np.median(forward["sigma_m"])


def test_inspect_describes_a_store_and_the_report_draws_it(tmp_path):
    state = yesterday(tmp_path / "state")
    patches = patches_in(state)
    (state / "ephemerides.pfx").write_bytes(b"planefix")
    found = describe_state(state).as_dict()
    assert found["pose"]["heading_deg"] == pytest.approx(90, abs=2)
    assert sum(found["patches"].values()) == len(patches)
    assert found["notes"] == ["ephemerides.pfx cannot be used: it has no header"]
    assert "planefix state" in planefix("inspect", state).stdout
    block_drive().write(tmp_path, with_lidar=False)
    files = "--rover", tmp_path / "rover.gps", "--base", tmp_path / "base.rtcm3", "--mode", "r"
    planefix("report", *files, "--state", state, "--output", tmp_path / "report.html")
    drawn = json.loads(
        re.search(r'id="data"[^>]*>(.*?)</script>', (tmp_path / "report.html").read_text())[1]
    )
    assert len(drawn["map"]["walls"]) == np.count_nonzero(patches["kind"] == Kind.WALL)
    assert np.abs(drawn["map"]["walls"]).max() < 170
