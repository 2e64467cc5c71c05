import numpy as np
import pytest

from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.common.signals import EXACT_LOCK, HALF_ADDED, HALF_CYCLE, SIGNAL, SLIP
from planefix.fusion.sensors.gnss.orbits import Orbits
from planefix.fusion.sensors.gnss.receiver import Receiver

NO_ORBITS = Orbits().at(0)


def signal(lock_s, flags=0, letter="C", key=5, phase=1e8):
    return key, ord(letter), flags, 0.19, 2.2e7, phase, 100.0, 45.0, lock_s


@pytest.mark.parametrize(
    ("before", "after", "gap_s", "slipped"),
    [
        (signal(10, EXACT_LOCK), signal(11, EXACT_LOCK), 1, False),
        (signal(0.5, EXACT_LOCK), signal(0.5, EXACT_LOCK), 1, True),
        (signal(65535.97, EXACT_LOCK), signal(65535.97, EXACT_LOCK), 1, False),
        (signal(10, EXACT_LOCK), signal(11, EXACT_LOCK | HALF_ADDED), 1, True),
        (signal(10, EXACT_LOCK | HALF_ADDED), signal(11), 1, False),
        (signal(16.4), signal(16.4), 1, False),
        (signal(16.4), signal(8.2), 1, True),
        (signal(0), signal(0), 1, True),
        (signal(2), signal(4), 20, True),
        (signal(np.nan), signal(np.nan), 15, False),
        (signal(np.nan), signal(np.nan, SLIP), 1, True),
        (signal(np.nan, HALF_CYCLE), signal(np.nan), 1, True),
        (signal(20), signal(21, letter="L"), 1, True),
    ],
)
def test_an_arc_ends_exactly_when_lock_may_have_been_lost(before, after, gap_s, slipped):
    receiver = Receiver("G")
    first = receiver.track(100 * SECOND, np.array([before], SIGNAL), NO_ORBITS)
    second = receiver.track((100 + gap_s) * SECOND, np.array([after], SIGNAL), NO_ORBITS)
    assert (first["arc"][0] != second["arc"][0]) == slipped


def test_one_tracking_code_is_chosen_for_each_band_and_a_phase_counts_most():
    signals = [
        signal(9, letter="L", key=6),
        signal(9, letter="W", key=6),
        signal(9, phase=np.nan),
        signal(9, letter="L"),
    ]
    assert (
        bytes(
            Receiver("G").track(SECOND, np.array(signals, SIGNAL), NO_ORBITS)["attribute"].tolist()
        )
        == b"LW"
    )
