"""Sensors whose clocks run free, and an IMU that sends text."""

import numpy as np
import pytest
from hypothesis import given

from planefix.daemon.config.sensors import Imu
from planefix.drivers.common.clock import Stamps
from planefix.drivers.common.decoder import Options
from planefix.drivers.imus.lines import ImuLines
from planefix.fusion.common.gpstime import SECOND, WEEK
from tests.support.damage import damage, damaged, pieces, sizes

START_NS = 2400 * WEEK + 1000 * SECOND


def placed(offset_s, gain=0.0, step_at=None, locked=None, rule="auto"):
    """Each stamp's error once placed, over five minutes, with delays of 2 ms and more."""
    random, stamps, errors_s = np.random.default_rng(1), Stamps(rule, 0.0), []
    for k in range(3000):
        true_ns, stepped = START_NS + k * SECOND // 10, step_at is not None and k >= step_at
        stamp_ns = true_ns + round((offset_s + gain * k / 10 - 50 * stepped) * SECOND)
        stamps.observe(
            stamp_ns, true_ns + round((0.002 + random.exponential(0.004)) * SECOND), locked
        )
        errors_s.append((stamp_ns + stamps.offset_ns - true_ns) / SECOND)
    return np.array(errors_s), stamps.arrival_stamped


@pytest.mark.parametrize("offset_s", [0, 18, 37])
def test_utc_gps_time_and_tai_are_recognised(offset_s):
    errors_s, arrival_stamped = placed(offset_s)
    assert (np.abs(errors_s).max(), arrival_stamped) == (0, False)


@pytest.mark.parametrize("gain", [-1e-4, 0, 1e-4])
def test_a_free_clock_is_followed_to_a_millisecond_or_two_and_never_jerks(gain):
    errors_s, arrival_stamped = placed(-1.4e9, gain)
    assert arrival_stamped
    assert np.abs(errors_s[50:] - 0.002).max() < 0.002
    assert np.abs(np.diff(errors_s[10:])).max() < 4e-5


def test_a_restart_of_the_sensor_is_followed():
    assert np.abs(placed(-1.4e9, step_at=1000)[0][1010:]).max() < 0.01


def test_a_sensor_that_says_it_is_locked_is_not_tied_unless_the_config_asks():
    assert not placed(1.0, locked=True)[1]
    assert placed(0.0, locked=True, rule="arrival")[1]


def feed(lines, burst=1, clock="auto", **csv):
    """At 100 Hz, and 3 ms late."""
    stream, batches = ImuLines(Imu.model_validate({"csv": csv}).layout(), Options(clock=clock)), []
    for at in range(0, len(lines), burst):
        arrival_ns = START_NS + (at + burst - 1) * 10_000_000 + 3_000_000
        batches += stream.feed(b"".join(lines[at : at + burst]), arrival_ns)
    return (
        np.concatenate([b.time_ns for b in batches]),
        np.vstack([b.motion for b in batches]),
        batches[-1].arrival_stamped,
        stream,
    )


def lines_of(pattern, first_s=0.0):
    return [pattern.format(t=first_s + k / 100, ms=10 * k).encode() for k in range(300)]


@pytest.mark.parametrize("burst", [1, 3])
@pytest.mark.parametrize(
    ("pattern", "csv", "late_s"),
    [
        ("{t:.2f},0,0,9.8,0,0,0.1\n", {}, 0.0),
        ("0 0 9.8 0 0 0.1\r\n", {}, 0.003),
        ("{ms};0;0;9,8;0;0;0,1;\r", {"time_unit": "ms"}, 0.003),
        (
            "IMU\t0\t0\t0.001\t0\t0\t0.098\n",
            {"gyro": [2, 3, 4], "accel": [5, 6, 7], "gyro_unit": "rad", "accel_unit": "m/s"},
            0.003,
        ),
    ],
)
def test_lines_with_gps_time_their_own_time_or_none(pattern, csv, late_s, burst):
    times_ns, motion, arrival_stamped, stream = feed(lines_of(pattern, 1000.0), burst, **csv)
    true_ns = START_NS + np.arange(300)[-len(times_ns) :] * 10_000_000
    np.testing.assert_allclose((times_ns - true_ns) / SECOND, late_s, atol=1e-4)
    np.testing.assert_allclose(motion, [[0, 0, 9.8, 0, 0, 0.1]] * len(motion), atol=1e-6)
    assert (len(times_ns) > 240, arrival_stamped, +stream.damage) == (True, late_s > 0, {})


def test_a_title_line_gives_the_order():
    motion = feed([b"GZ,gy,gx,az,ay,ax,Time\n", *lines_of("0.1,0,0,9.8,0,0,{t}\n", 1000.01)])[1]
    assert motion[-1].tolist() == [0, 0, 9.8, 0, 0, 0.1]


@given(damage, sizes)
def test_damage_costs_only_the_lines_around_it(how, lengths):
    content = damaged(b"".join(lines_of("{t:.2f},0,0,9.8,0,0,0.1\n", 1000.0)), how)[0]
    stream = ImuLines(Imu().layout(), Options())
    for k, piece in enumerate(pieces(content, lengths)):
        stream.feed(piece, START_NS + k * SECOND // 10)
    assert stream.counts["frames"] >= 292


def test_a_first_message_that_was_held_up_does_not_tie_a_locked_clock_for_good():
    stamps = Stamps("auto", 0.0)
    for k, late_s in enumerate([0.18, 0.08, 0.002, 0.002]):
        stamps.observe(time_ns := START_NS + k * SECOND // 10, time_ns + round(late_s * SECOND))
    assert (stamps.arrival_stamped, stamps.offset_ns) == (False, 0)


def test_a_locked_clock_that_steps_back_to_the_truth_is_right_within_a_second():
    stamps, errors_s = Stamps("auto", 0.0), []
    for k in range(40):
        time_ns = START_NS + k * SECOND // 10
        stamps.observe(time_ns + (k < 30) * 11 * SECOND // 10, time_ns, locked=True)
        errors_s.append(stamps.error_s)
    assert (errors_s[29], errors_s[39]) == pytest.approx((1.1, 0))
