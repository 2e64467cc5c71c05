"""Fixes that one bad signal, a distant base or an odd receiver must not cost."""

import numpy as np
import pytest

from planefix.fusion.common.signals import (
    band_index,
    band_of,
    satellite_index,
    satellite_of,
    signal_key,
)
from planefix.fusion.measurements import BaseEpoch, Epoch
from planefix.fusion.settings import Mode
from tests.support.drives import fuse, make_drive
from tests.support.recordings import measurements, shifted, solved

STATIC = "static-all-systems"


@pytest.mark.parametrize(("prn", "cycles"), [(13, 0.25), (13, 0.5), (5, -0.3), (15, 0.25)])
def test_one_phase_that_is_not_whole_costs_only_itself(prn, cycles):
    key, items = signal_key(satellite_index("G", prn), 0), measurements(STATIC, 40)
    assert key in next(item for item in items if isinstance(item, BaseEpoch)).signals["key"]
    items = shifted(items, BaseEpoch, "phase_cycles", lambda s: cycles * (s["key"] == key))
    assert solved(STATIC, items)[1] >= 0.9


@pytest.mark.parametrize("with_base", [True, False])
def test_a_phones_l5_codes_may_be_kilometres_from_its_l1(with_base):
    items = [i for i in measurements(STATIC, 40) if with_base or not isinstance(i, BaseEpoch)]
    l5 = band_index("G", "5")
    biased = shifted(items, Epoch, "code_m", lambda s: 2350.0 * (band_of(s["key"]) == l5))
    (plain, _), (solutions, share) = solved(STATIC, items), solved(STATIC, biased)
    assert share >= 0.9 * with_base
    assert np.linalg.norm(solutions[-1].position_ecef - plain[-1].position_ecef) < 0.1
    last = solutions[-1].diagnostics
    assert last.used[band_of(last.sky["key"]) == l5].mean() > 0.8
    assert np.array_equal(last.used, plain[-1].diagnostics.used)


def test_a_real_base_35_km_away():
    solutions, share = solved("long-baseline", measurements("long-baseline", 120))
    assert share > 0.8
    assert not any(solution.diagnostics.reason for solution in solutions[25:])


def test_a_base_10_km_away_fixes_within_seconds():
    drive = make_drive(route=[{"length_m": 250}], rover_rate_hz=1, base_enu_m=[1e4, 0, 20])
    figures = fuse(drive, sorted(drive.rover + drive.base), Mode.R).score(15)
    assert (figures.right_fix_pct, figures.within_bound_pct) == (100, 100)


def test_a_satellite_whose_code_is_long_is_given_no_integer():
    """A reflection as strong as a direct signal, whose phase happens to be whole."""
    items, satellite = measurements(STATIC, 40), satellite_index("G", 13)
    turn = len(items) - 30
    late = shifted(
        items[turn:], Epoch, "code_m", lambda s: 12.0 * (satellite_of(s["key"]) == satellite)
    )
    plain, reflected = (
        solved(STATIC, job)[0][-1].diagnostics for job in (items, items[:turn] + late)
    )
    bands = np.count_nonzero(satellite_of(plain.sky["key"]) == satellite)
    assert plain.integers - reflected.integers == bands > 0
