"""A base that is not where it is said to be, or that changes."""

import functools
from dataclasses import replace

import numpy as np
import pytest

from planefix.drivers.containers.capture.events import Topic
from planefix.fusion.faults import Reason
from planefix.fusion.measurements import BaseEpoch, Station
from planefix.fusion.sensors.gnss.base import Base
from planefix.fusion.sensors.gnss.orbits import Orbits
from planefix.fusion.sensors.gnss.receiver import Receiver
from planefix.fusion.sensors.gnss.residuals import Model, residuals
from planefix.fusion.settings import Mode, Settings
from planefix.fusion.solution import Status
from planefix.simulator import rtcm
from tests.support.drives import amended, fuse, make_drive
from tests.support.streams import decode

SWITCH_S = 15


@functools.cache
def open_drive():
    return make_drive(route=[{"length_m": 250}], rover_rate_hz=1)


def site(offset_enu_m=(0, 0, 0)):
    return np.add(open_drive().scenario.base_enu_m, offset_enu_m)


def place(offset_enu_m=(0, 0, 0)):
    return tuple(open_drive().motion.to_ecef(site(offset_enu_m)).tolist())


def run(base, stated=lambda station: station, **gnss):
    drive = open_drive()
    return fuse(
        drive,
        sorted(drive.rover + base),
        Mode.R,
        amended(drive, **{f"gnss__{key}": value for key, value in gnss.items()}),
        lambda item: stated(item) if isinstance(item, Station) else item,
    )


def switched(offset_enu_m, station, until_s=1e5):
    """Another antenna's stream takes over for a time."""
    other = open_drive().base_at(site(offset_enu_m), station)
    return [
        b if SWITCH_S <= a.second < until_s else a
        for a, b in zip(open_drive().base, other, strict=True)
    ]


def honest(outcome):
    assert (outcome.score().wrong_fixes, outcome.score().within_bound_pct) == (0, 100)


def said(outcome, words):
    return any(words in fault for fault in outcome.faults)


@pytest.mark.parametrize(
    "error_enu_m", [(20, 0, 0), (0, 0, 60), (300, 0, 0), (0, -3000, 0), (2e5, 0, 3e3)]
)
def test_a_wrong_position_is_shown_by_the_bases_own_pseudoranges(error_enu_m):
    outcome = run(open_drive().base, lambda s: Station(s.identifier, place(error_enu_m)))
    honest(outcome)
    assert said(outcome, "from where its own pseudoranges put it")
    assert {(s.status, s.diagnostics.reason) for s in outcome.between(2)} == {
        (Status.SINGLE, Reason.BASE_IN_DOUBT)
    }


def test_a_setting_has_it_used_all_the_same():
    outcome = run(open_drive().base, base_ecef=place((20, 0, 0)), check_base=False)
    assert not outcome.faults
    assert outcome.score(5).fixed_pct == 100
    assert outcome.score(5).rms_m == pytest.approx(20, abs=0.1)


def test_a_given_position_that_the_pseudoranges_confirm_outranks_the_bases_own():
    outcome = run(
        open_drive().base, lambda s: Station(s.identifier, place((300, 0, 0))), base_ecef=place()
    )
    assert said(outcome, "300 m from gnss.base_ecef, which its pseudoranges confirm")
    assert outcome.score(5).right_fix_pct == 100


def test_two_statements_that_the_pseudoranges_cannot_choose_between_give_no_fix():
    outcome = run(
        open_drive().base,
        lambda s: Station(s.identifier, place((0, 0, -10))),
        base_ecef=place((0, 0, 10)),
    )
    assert said(outcome, "20 m from gnss.base_ecef, so it is set aside")
    assert outcome.score().fixed_pct == 0


def test_a_position_that_jitters_is_no_change():
    turns = iter(range(1000))
    outcome = run(
        open_drive().base, lambda s: Station(s.identifier, place((0.002 * (next(turns) % 2), 0, 0)))
    )
    assert (outcome.score(5).right_fix_pct, outcome.faults) == (100, set())


@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize("moved_enu_m", [(0.4, 0, 0), (0, 3, 0), (20, 5, 0)])
def test_a_move_that_is_never_announced(moved_enu_m, given):
    outcome = run(
        switched(moved_enu_m, rtcm.STATION),
        lambda station: Station(station.identifier, place()),
        base_ecef=place() if given else None,
    )
    honest(outcome)
    assert said(outcome, "changed or moved")
    assert outcome.score(5, SWITCH_S).right_fix_pct == 100
    assert {s.status for s in outcome.between(SWITCH_S + 2)} == {Status.SINGLE}


@pytest.mark.parametrize("announced", [False, True])
def test_another_receiver_takes_over_and_the_first_returns(announced):
    def stated(station):
        return station if announced else Station(rtcm.STATION, place())

    outcome = run(switched((0, 5, 0), 43, until_s=25), stated, base_ecef=place())
    honest(outcome)
    assert said(outcome, "changed or moved")
    assert outcome.score(SWITCH_S + 2, 25).fixed_pct == 0
    assert outcome.solutions[-1].status == Status.FIXED


@pytest.mark.parametrize("station", [rtcm.STATION, 43])
def test_an_announced_change_is_followed(station):
    outcome = run(switched((200, 50, 0), station))
    honest(outcome)
    assert outcome.score(SWITCH_S + 5).right_fix_pct == 100


def test_a_gap_in_the_base_is_no_change():
    outcome = run(
        [
            sent
            for sent in open_drive().base
            if not (sent.topic == Topic.BASE and 8 < sent.second < 20)
        ]
    )
    assert not said(outcome, "changed")
    assert outcome.score(23).right_fix_pct == 100


def test_a_base_that_states_its_own_wandering_position_may_also_drop_out():
    random = np.random.default_rng(0)
    outcome = run(
        [sent for sent in open_drive().base if not 16 < sent.second < 22],
        lambda s: Station(s.identifier, place(random.normal(0, 1, 3))),
        base_ecef=place(),
        max_base_age_s=3,
    )
    honest(outcome)
    assert not said(outcome, "changed")
    assert outcome.score(26).right_fix_pct == 100


@functools.cache
def long_drive():
    return make_drive(route=[{"length_m": 800}], rover_rate_hz=1, base_enu_m=(3, 2, 0))


def run_changed(range_error_m, stated=lambda station: station):
    """`range_error_m(second, sight_enu)` is added to the base's pseudoranges and phases."""
    drive = long_drive()
    place_ecef = drive.motion.to_ecef(np.array(drive.scenario.base_enu_m))
    orbits = Orbits()
    for ephemeris in drive.ephemerides:
        orbits.add(ephemeris)

    def tamper(item):
        if not isinstance(item, BaseEpoch):
            return stated(item) if isinstance(item, Station) else item
        table, signals = orbits.at(item.time_ns), item.signals.copy()
        tracked = Receiver("GC").track(item.time_ns, signals, table)
        rows = residuals(tracked, item.time_ns, Model(table, mask_rad=-1.0), place_ecef)
        sights = dict(
            zip(rows["key"], rows["sight_ecef"] @ drive.motion.ecef_from_site, strict=True)
        )
        second = (item.time_ns - drive.start_ns) / 1e9
        error_m = np.array([range_error_m(second, sights[key]) for key in signals["key"]])
        signals["code_m"] += error_m
        signals["phase_cycles"] += error_m / signals["wavelength_m"]
        return replace(item, signals=signals)

    return fuse(drive, drive.timeline(False), Mode.R, tamper=tamper)


def test_a_knocked_base_stays_set_aside():
    outcome = run_changed(lambda second, sight: -0.3 * sight[0] * (second > SWITCH_S))
    honest(outcome)
    assert {s.status for s in outcome.between(SWITCH_S + 2)} == {Status.SINGLE}


def test_a_base_that_leans_over_is_seen():
    outcome = run_changed(lambda second, sight: -0.03 * sight[0] * np.clip(second - 20, 0, 40))
    assert said(outcome, "changed or moved")
    assert outcome.score(40).fixed_pct == 0


@pytest.mark.parametrize("zenith_m", [0.03, 0.15])
def test_a_virtual_base_has_an_atmosphere_of_its_own(zenith_m):
    outcome = run_changed(
        lambda _, sight: zenith_m / max(sight[2], 0.1), lambda s: replace(s, virtual=True)
    )
    assert outcome.score().wrong_fixes == 0
    if abs(zenith_m) < 0.05:  # a far larger delay can put a fix just outside its bound
        assert (outcome.score().within_bound_pct, outcome.score(10).right_fix_pct) == (100, 100)


@pytest.mark.parametrize(
    ("flagged", "from_m", "away_m", "virtual"),
    [(True, 0, 5e3, True), (False, 0, 4, False), (False, 3e3, 4, True), (False, 3e3, 5e3, False)],
)
def test_which_base_is_virtual(flagged, from_m, away_m, virtual):
    base = Base(Settings())
    base.place(Station(1, place((0, from_m, 0)), flagged))
    base.place(Station(1, place(), flagged))
    assert base.is_virtual(np.array(place((away_m, 0, 0)))) == virtual
    assert base.is_virtual(np.array(place())) == virtual  # driving past it changes nothing


@pytest.mark.parametrize("flagged", [False, True])
def test_message_1005_says_whether_the_base_is_virtual(flagged):
    x, y, z = (np.array(place()) * 1e4).tolist()
    fields = (12, 1005), (12, 7), (10, 0b1010 + flagged), (38, x), (2, 0), (38, y), (2, 0), (38, z)
    (station,) = decode(rtcm.frame(*fields), near_ns=open_drive().start_ns)
    assert station.virtual == flagged
