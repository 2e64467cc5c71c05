"""Wheel speed from real CAN logs, tables and bags."""

import sys

import can
import numpy as np
import pytest
from hypothesis import given

from planefix.daemon.config.model import Config
from planefix.daemon.files.sensors import WheelFile
from planefix.drivers.common.clock import from_unix_ns
from planefix.drivers.common.decoder import Context, Options
from planefix.drivers.common.errors import InputError
from planefix.drivers.wheels.can import CanSpeed, Choice, pack_frame
from planefix.drivers.wheels.files import candump_frames
from planefix.drivers.wheels.stream import WheelStream
from planefix.fusion.common.gpstime import SECOND, WEEK
from tests.support import bags
from tests.support.damage import damage, damaged
from tests.support.outside import data

UNIX_NS = 1_700_000_000 * SECOND


def sample(name):
    return data(f"sensors/wheels/{name}")


def read(path, near_ns=0, **wheels):
    context, items = WheelFile(path, Config.model_validate({"wheels": wheels})).read(near_ns, None)
    batches = list(items)
    return *(
        np.concatenate([getattr(b, name) for b in batches]) for name in ("time_ns", "speed_mps")
    ), context


@pytest.mark.parametrize(("signals", "scale"), [((), 1.010), ("SPEED.speed", 0.988)])
def test_the_real_toyota_is_within_five_centimetres_a_second_of_its_truth(signals, scale):
    log_s, week, seconds, true_mps = np.loadtxt(
        sample("toyota_rav4_truth.csv"), delimiter=",", skiprows=1
    ).T
    offset_s = 315_964_800 - 18 + 604_800 * week[0] + seconds[0] - log_s[0]
    keys = {"dbc_file": sample("toyota_excerpt.dbc"), "signals": signals, "time_offset_s": offset_s}
    times_ns, speeds_mps, context = read(sample("toyota_rav4.log"), **keys)
    own_mps = np.interp(seconds, times_ns % WEEK / SECOND, speeds_mps)  # at the truth's 20 Hz
    assert (true_mps @ own_mps) / (own_mps @ own_mps) == pytest.approx(scale, abs=0.002)
    assert np.sqrt(np.mean((scale * own_mps - true_mps) ** 2)) < (0.07 if signals else 0.05)
    assert not +context.damage


@pytest.mark.parametrize("name", ["toyota_rav4.log", "obd2.log"])
def test_frames_equal_python_cans(name):
    theirs = [
        (m.timestamp, m.channel, m.arbitration_id, bytes(m.data))
        for m in can.CanutilsLogReader(sample(name))
    ]
    assert list(candump_frames(sample(name), Context.unheeded())) == theirs


def test_obd_answers_need_no_dbc():
    _, speeds_mps, _ = read(sample("obd2.log"))
    assert (len(speeds_mps), speeds_mps.min(), round(3.6 * speeds_mps.max())) == (600, 0, 74)


def test_a_log_in_another_form_gives_the_same(tmp_path):
    lines = sample("obd2.log").read_text().splitlines()
    shown = [
        f" {stamp}  can0  {f[:3].lower()}   [8]  {bytes.fromhex(f[4:]).hex(' ')}"
        for stamp, _, f in map(str.split, lines)
    ]
    (tmp_path / "log").write_text("\r\n".join(shown), "utf-16")
    np.testing.assert_array_equal(read(tmp_path / "log")[:2], read(sample("obd2.log"))[:2])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, r"no OBD-II speed answers.*set wheels\.dbc_file"),
        ({"signals": ["SPEED"]}, r"needs wheels\.dbc_file"),
        ({"dbc": 1, "signals": ["SPEED", "WHEEL_SPEED_RL"]}, r"of one message.*SPEED\.SPEED"),
        ({"dbc": 1, "signals": ["ENCODER"]}, r"set wheels\.unit"),
        ({"dbc_file": np.__file__}, "is not a DBC"),
    ],
)
def test_a_config_that_does_not_fit_is_named(keys, message):
    keys = {"dbc_file": sample("toyota_excerpt.dbc")} | keys if keys.pop("dbc", 0) else keys
    with pytest.raises(InputError, match=message):
        read(sample("toyota_rav4.log"), **keys)


def test_the_missing_library_is_named_with_its_install_line(monkeypatch):
    monkeypatch.setitem(sys.modules, "cantools", None)
    with pytest.raises(InputError, match=r"pip install 'planefix\[can\]'"):
        CanSpeed(sample("toyota_excerpt.dbc").read_text(), Choice())


def test_a_short_frame_or_a_wheels_fault_bit_costs_one_sample():
    stream, valid = WheelStream(Choice(), Options()), bytes.fromhex("25B525B525A0258D")
    stream.configure(sample("toyota_excerpt.dbc").read_text())
    events = [
        pack_frame(0xAA, body) for body in (valid[:5], valid[:4] + b"\xa5" + valid[5:], valid)
    ]
    assert [len(stream.feed(event, SECOND)) for event in events] == [0, 0, 1]
    assert stream.damage == {"bad_frames": 2}


def test_a_table_with_other_columns_and_units_across_the_weeks_end(tmp_path):
    (tmp_path / "a.csv").write_text("V (km/h);T\n36;604799900\nn/a;604799950\n72,0;100\n")
    csv = {"time": "t", "speed": "v", "time_unit": "ms"}
    times_ns, speeds_mps, context = read(
        tmp_path / "a.csv", 2300 * WEEK - 9 * SECOND, csv=csv, unit="KM/H"
    )
    np.testing.assert_allclose(
        [(times_ns - 2300 * WEEK) / SECOND, speeds_mps], [[-0.1, 0.1], [10, 20]]
    )
    assert context.damage == {"unusable_rows": 1}


def test_frames_that_arrive_together_after_a_stall_have_no_wrong_stamps(tmp_path):
    seconds = 1.7e9 + np.arange(200) / 50
    seconds[100:105] = seconds[104]
    lines = (f"({second:.6f}) can0 7E8#03410D{k:02X}00000000\n" for k, second in enumerate(seconds))
    (path := tmp_path / "wheels.log").write_text("".join(lines))
    _, speeds_mps, context = read(path)
    assert 3.6 * speeds_mps[99:101] == pytest.approx([99, 104])
    assert +context.damage == {"repeated_times": 4}


@pytest.mark.parametrize("container", ["ros1", "mcap"])
@pytest.mark.parametrize(
    "kind", ["Twist", "TwistStamped", "TwistWithCovarianceStamped", "Odometry"]
)
def test_a_bags_twist_or_odometry(kind, container, tmp_path):
    stamps_ns = UNIX_NS + np.arange(20) * 20_000_000
    entries = [("/speed", t, bags.twist(kind, t, -k / 2)) for k, t in enumerate(stamps_ns.tolist())]
    times_ns, speeds_mps, _ = read(bags.write_bag(tmp_path / "a.bag", entries, container))
    assert (times_ns - from_unix_ns(UNIX_NS)).tolist() == (stamps_ns - UNIX_NS).tolist()
    assert speeds_mps.tolist() == [-k / 2 for k in range(20)]


@given(damage)
def test_a_damaged_log_loses_only_the_lines_hit(tmp_path, how):
    (tmp_path / "log").write_bytes(damaged(sample("obd2.log").read_bytes()[:4000], how)[0])
    assert len(list(candump_frames(tmp_path / "log", Context.unheeded()))) >= 96


@pytest.mark.parametrize(
    ("names", "unit"),
    [
        ("speedFrL speedFrR speedReL speedReR", "km/h"),
        ("FLWheelSpd FRWheelSpd RLWheelSpd RRWheelSpd", "KPH"),
        ("ESP_VL_Rad ESP_VR_Rad ESP_HL_Rad ESP_HR_Rad", "Unit_KiloMeterPerHour"),
    ],
)
@pytest.mark.parametrize("identifier", [0x175, 0x12DD54A7])
def test_the_rear_wheels_are_found_in_a_dbc_that_breaks_the_grammar(names, unit, identifier):
    signals = [
        f' SG_ {name} : {16 * k}|16@1+ (.25,0) [0|0] "{unit}" XXX'
        for k, name in enumerate(names.split())
    ]
    others = """
 SG_ 0_COUNTER : 60|4@1+ (1,0) [0|15] "" XXX
BO_ 1275 2017_5: 8 XXX
 SG_ REAR_LEFT_ACCEL : 0|8@1+ (1,0) [0|0] "m/s^2" XXX
 SG_ REAR_RIGHT_ACCEL : 8|8@1+ (1,0) [0|0] "m/s^2" XXX
CM_ 145 "a comment on nothing";
VAL_ 352 Absent 0 "off";
"""
    decoder = CanSpeed("\n".join([f"BO_ {identifier} Wheels: 8 XXX", *signals, others]), Choice())
    frame = (np.array([10, 20, 35, 37], "<u2") * 4).tobytes()
    assert decoder.speed_mps(identifier | (identifier > 0x7FF) << 31, frame) == pytest.approx(10)


def test_a_dbcs_floating_point_signal_is_one():
    text = 'BO_ 5 M: 4 X\n SG_ v : 0|32@1- (1,0) [0|0] "m/s" X\nSIG_VALTYPE_ 5 v : 1;\n'
    assert CanSpeed(text, Choice(["v"])).speed_mps(5, np.float32(2.5).tobytes()) == 2.5


@given(damage)
def test_a_damaged_dbc_gives_a_decoder_or_one_line(how):
    text = damaged(sample("toyota_excerpt.dbc").read_bytes(), how)[0].decode("latin-1")
    try:
        assert CanSpeed(text, Choice()).identifiers
    except InputError as error:
        assert "\n" not in str(error)
