"""GLONASS's orbits, and its integers between receivers that delay the channels differently."""

import itertools
import math

import numpy as np
import pytest

from planefix.drivers.receivers.rinex import header
from planefix.drivers.receivers.rinex.navigation import read_navigation
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.common.signals import (
    GLONASS_KEYS,
    KEY_COUNT,
    NOMINAL_WAVELENGTH_M,
    satellite_of,
)
from planefix.fusion.measurements import Epoch, Equipment, GlonassEphemeris
from planefix.fusion.sensors.gnss.orbits import ORBIT, orbit_record, satellite_state
from tests.support.outside import data
from tests.support.recordings import measurements, shifted, solved

STATIC = "static-all-systems"


def delayed(bias_m):
    """As from a receiver to whose phases `bias_m` must be added, which is what a 1230 states."""

    items = [item for item in measurements(STATIC, 40) if not isinstance(item, Equipment)]
    channels = {
        item.satellite: item.channel for item in items if isinstance(item, GlonassEphemeris)
    }

    def cycles(signals):
        carriers = [1 + channels.get(s, -2848) / 2848 for s in satellite_of(signals["key"])]
        return -bias_m * np.array(carriers) / NOMINAL_WAVELENGTH_M[signals["key"]]

    return shifted(items, Epoch, "phase_cycles", cycles)


def test_each_orbit_runs_on_into_the_next_one_broadcast():
    items = read_navigation(header.load(data("long-baseline/day.nav.gz")))[0]
    sets = [item for item in items if isinstance(item, GlonassEphemeris) and item.healthy]
    sets.sort(key=lambda item: (item.satellite, item.toe_ns))
    gaps_m = []
    for pair in itertools.pairwise(sets):
        if pair[1].toe_ns - pair[0].toe_ns == 1800 * SECOND:
            table = np.array([orbit_record(item) for item in pair], ORBIT)
            ends = (satellite_state(table, k, pair[0].toe_ns, 900.0)[:3] for k in (0, 1))
            gaps_m.append(math.dist(*ends))
    assert len(gaps_m) > 100
    assert np.percentile(gaps_m, 95) < 3


def test_glonass_alone_fixes_between_like_receivers():
    assert solved(STATIC, measurements(STATIC, 40), systems="R")[1] > 0.6


@pytest.mark.parametrize("bias_m", [19.06, -71.94])
def test_a_stated_bias_is_as_good_as_none(bias_m):
    said = [
        Equipment(phase_bias_m=(bias_m, bias_m)),
        Equipment(phase_bias_m=(0.0, 0.0), of_base=True),
    ]
    assert solved(STATIC, [*said, *delayed(bias_m)], systems="R")[1] > 0.6


@pytest.mark.parametrize("claimed_m", [None, 0.0, 71.94])
def test_a_bias_that_is_not_stated_or_stated_wrongly_costs_no_fix(claimed_m):
    said = [
        Equipment(phase_bias_m=(claimed_m, claimed_m)),
        Equipment(phase_bias_m=(0.0, 0.0), of_base=True),
    ] * (claimed_m is not None)
    both, share = solved(STATIC, [*said, *delayed(-71.94)], systems="GR")
    assert share > 0.8
    alone = solved(STATIC, delayed(-71.94), systems="G")[0]
    assert both[-1].diagnostics.integers >= alone[-1].diagnostics.integers + 8  # it is learnt


@pytest.mark.parametrize("seed", range(4))
def test_channels_that_fit_no_slope_cost_no_fix(seed):
    cycles = np.zeros(KEY_COUNT)
    cycles[GLONASS_KEYS] = np.random.default_rng(seed).random(len(cycles[GLONASS_KEYS]))
    items = shifted(measurements(STATIC, 40), Epoch, "phase_cycles", lambda s: cycles[s["key"]])
    assert solved(STATIC, items, systems="GR")[1] > 0.8
