"""Several files, wrong stamps, changed headers, second receivers and units, over every format."""

import io
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from planefix.daemon.files.series import Series, files_in
from planefix.drivers.common.errors import InputError
from planefix.drivers.common.faults import Notice, Problem
from planefix.drivers.containers.pcap import PcapReader
from planefix.drivers.receivers.stream import GnssStream
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.faults import Sensor
from planefix.fusion.measurements import Epoch, Station
from planefix.simulator import rtcm, ublox
from tests.support.damage import damage, damaged
from tests.support.drives import street_drive
from tests.support.formats import COUNT, FORMATS, pcap_of, pcapng_block, rinex

every_format = pytest.mark.parametrize("name", FORMATS)


def read(name, path, samples, **config):
    FORMATS[name].write(path, samples)
    return FORMATS[name].open(path, **config).read(street_drive().start_ns)


def times_ms(name, path, samples):
    reading = read(name, path, samples)
    return FORMATS[name].times_ms(reading), {fault.kind for fault in reading.context.faults.take()}


def expected_ms(name, without=()):
    return [k * FORMATS[name].step_ns // 10**6 for k in range(COUNT) if k not in without]


@every_format
def test_files_in_any_order_with_overlaps_holes_and_copies_give_each_sample_once(tmp_path, name):
    own, samples = FORMATS[name], FORMATS[name].samples()
    parts = [samples[55:], samples[:10] + samples[17:33], samples[5:60], samples[55:]]
    for k, part in enumerate(parts):
        own.write(tmp_path / f"part{k}", part)
    (tmp_path / "notes.bin").write_bytes(bytes(99))
    paths, others = files_in([tmp_path, tmp_path / "part0"], own.reader.kinds)
    assert (len(paths), others) == (4, [tmp_path / "notes.bin"])
    reading = Series([own.open(path) for path in paths]).read(street_drive().start_ns)
    assert own.times_ms(reading) == expected_ms(name)


@every_format
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("wild", [[0], [0, 1], [30], [30, 31, 32], [COUNT - 1]], ids=str)
def test_wrong_stamps_cost_only_themselves(tmp_path, name, wild, sign):
    step_ns = sign * FORMATS[name].reach_ns
    samples = [(k, t + step_ns * (k in wild)) for k, t in FORMATS[name].samples()]
    found, faults = times_ms(name, tmp_path / "a", samples)
    assert found == expected_ms(name, wild)
    assert faults & {Notice.STAMPS_WRONG, Notice.ROWS_SKIPPED}


@every_format
@pytest.mark.parametrize("steps", [12, -12])
def test_a_stamp_that_falls_among_the_others_is_left_out(tmp_path, name, steps):
    step_ns = round((steps + 0.5) * FORMATS[name].step_ns)
    samples = [(k, t + step_ns * (k == 30)) for k, t in FORMATS[name].samples()]
    assert times_ms(name, tmp_path / "a", samples)[0] == expected_ms(name, [30])


@every_format
def test_gaps_lose_nothing_more_and_raise_nothing(tmp_path, name):
    missing = [1, 2, 3, *range(20, 45), 70]
    samples = [sample for sample in FORMATS[name].samples() if sample[0] not in missing]
    assert times_ms(name, tmp_path / "a", samples) == (expected_ms(name, missing), set())


@pytest.mark.parametrize("name", ["imu-table", "wheels-table"])
def test_a_table_may_be_newest_first_or_have_a_row_out_of_place(tmp_path, name):
    samples = FORMATS[name].samples()
    assert times_ms(name, tmp_path / "a", samples[::-1]) == (expected_ms(name), set())
    samples.insert(50, samples.pop(20))
    assert times_ms(name, tmp_path / "b", samples) == (expected_ms(name), set())


@pytest.mark.parametrize("name", ["imu-bag", "wheels-bag", "clouds"])
@pytest.mark.parametrize("ahead_s", [18, 37])
def test_a_bag_in_gps_time_or_tai_is_corrected(tmp_path, name, ahead_s):
    samples = [(k, t + ahead_s * SECOND) for k, t in FORMATS[name].samples()]
    assert times_ms(name, tmp_path / "a", samples) == (expected_ms(name), {Notice.STAMPS_RESCALED})


@pytest.mark.parametrize("name", ["wheels-table", "wheels-bag"])
def test_the_wheels_unit_applies_to_every_format_that_has_none(tmp_path, name):
    items = read(name, tmp_path / "a", FORMATS[name].samples(), wheels={"unit": "km/h"}).items
    assert next(items).speed_mps == pytest.approx(1.0)


def test_the_gyros_unit_applies_to_a_bag(tmp_path):
    config = {"imu": {"csv": {"gyro_unit": "deg/s"}}}
    items = read("imu-bag", tmp_path / "a", FORMATS["imu-bag"].samples(), **config).items
    assert next(items).motion[0] == pytest.approx([0, 0, 9.8, 0, 0, np.radians(1)])


@pytest.mark.parametrize("name", ["rinex-2", "rinex-3", "novatel", "ublox", "septentrio", "rtcm"])
def test_a_cut_file_is_named_and_two_receivers_are_refused(tmp_path, name):
    own, samples = FORMATS[name], FORMATS[name].samples()
    own.write(tmp_path / "a", samples[:9])
    whole = (tmp_path / "a").read_bytes()
    (tmp_path / "cut").write_bytes(whole[: -min(250, len(whole) // 12)])
    context, items = own.open(tmp_path / "cut").read(street_drive().start_ns)
    assert sum(isinstance(item, Epoch) for item in items) >= 8
    assert [fault.kind for fault in context.faults.take()] == [Notice.FILE_DAMAGED]
    own.write(tmp_path / "b", [(k + 60, t) for k, t in samples[:9]])
    with pytest.raises(InputError, match="different receivers"):
        list(Series([own.open(tmp_path / n) for n in "ab"]).read(street_drive().start_ns).items)


@pytest.mark.parametrize("version", [2.11, 3.04])
@pytest.mark.parametrize("joint", ["cat", "event"])
def test_a_header_in_mid_file_is_obeyed(tmp_path, version, joint):
    samples = FORMATS["rinex-3"].samples()
    first, second = rinex(version, samples[:5], 1.5), rinex(version, samples[5:10], 2.0)
    if version > 3:  # the bands change places
        second = second.replace(b"C1C L1C S1C C2W L2W S2W", b"C2W L2W S2W C1C L1C S1C")
    else:
        second = second.replace(
            b"C1    L1    S1    P2    L2    S2", b"P2    L2    S2    C1    L1    S1"
        )
    if joint == "event":
        *records, _, body = second.split(b"\n", 5)[1:]
        event = (b">" + b" " * 30 if version > 3 else b" " * 28) + b"4  3"
        second = b"\n".join([event, *records, body])
    comment = b"%-60sCOMMENT\n" % b"SEE THE END OF HEADER"
    (tmp_path / "a").write_bytes(first.replace(b"\n", b"\n" + comment, 1) + second)
    context, items = FORMATS["rinex-3"].open(tmp_path / "a").read(None)
    found = [item for item in items if isinstance(item, Epoch | Station)]
    assert [type(item) for item in found] == [Station, *[Epoch] * 5] * 2
    assert [found[k].above_marker_enu_m[2] for k in (0, 6)] == [1.5, 2.0]
    for k, epoch in (0, found[1]), (5, found[7]):
        true = street_drive().epochs[k][k // 5]  # its first satellite's first or second band
        read_m = epoch.signals["code_m"][epoch.signals["key"] == street_drive().epochs[k]["key"][0]]
        assert read_m == pytest.approx([true["code_m"]], abs=1e-3)
    assert not +context.damage


def _mixed(own):
    """A rover's epochs, with none in a tunnel, each after the base's of the same time."""
    drive, log = street_drive(), b""
    for k, time_ns in FORMATS["ublox"].samples()[:30]:
        log += rtcm.station_message(drive.antenna_ecef(np.zeros(1))[0], 17) * (k % 10 == 5)
        log += b"".join(rtcm.epoch_messages(time_ns, drive.epochs[k + 60], 17))
        log += b"" if 10 <= k < 25 else own(time_ns, drive.epochs[k])
    return log


@pytest.mark.parametrize(
    "own", [ublox.rawx, lambda time_ns, signals: b"".join(rtcm.epoch_messages(time_ns, signals, 3))]
)
def test_the_corrections_in_a_rovers_log_are_never_its_epochs(tmp_path, own):
    (tmp_path / "a").write_bytes(_mixed(own))
    (file := FORMATS["ublox"].open(tmp_path / "a")).survey(street_drive().start_ns)
    found = FORMATS["ublox"].times_ms(file.read(street_drive().start_ns))
    assert found == [1000 * k for k in (*range(10), *range(25, 30))]


def test_a_base_stream_keeps_to_one_of_two_stations_and_an_empty_epoch_counts():
    stream = GnssStream(street_drive().start_ns, sensor=Sensor.BASE)
    items = stream.feed(_mixed(lambda t, s: b"".join(rtcm.epoch_messages(t, s, 3))), final=True)
    assert sum(isinstance(item, Epoch) for item in items) == 30
    assert {item.identifier for item in items if isinstance(item, Station)} == {17}
    assert [fault.kind for fault in stream.faults.take()] == [Problem.SECOND_STATION]
    empty = GnssStream().feed(ublox.rawx(street_drive().start_ns, street_drive().epochs[0][:0]))
    assert len(empty[-1].signals) == 0


def _pcapng(order):
    """One packet on each of an Ethernet interface in ns, and a raw one in ms that is 5 s behind."""
    frame = pcap_of([(0, b"payload")])[40:]
    blocks = [(0x0A0D0D0A, struct.pack(order + "I2Hq", 0x1A2B3C4D, 1, 0, -1))]
    for link, decimals, offset_s in (147, 6, 0), (1, 9, 0), (101, 3, 5):
        options = struct.pack(order + "2HB3x2Hq", 9, 1, decimals, 14, 8, offset_s)
        blocks.append((1, struct.pack(order + "2HI", link, 0, 65535) + options))
    for number, ticks, data in (
        (0, 1, b"other"),
        (1, 17 * 10**17, frame),
        (2, 17 * 10**11, frame[14:]),
    ):
        head = struct.pack(order + "5I", number, *divmod(ticks, 1 << 32), len(data), len(data))
        blocks.append((6, head + data))
    return b"".join(pcapng_block(*block, order) for block in blocks)


def test_each_pcapng_interface_and_section_has_its_own_link_and_clock():
    found = list(PcapReader(io.BytesIO(_pcapng("<") + _pcapng(">")), ""))
    assert [(s, payload) for s, _, payload in found] == [
        (17e8, b"payload"),
        (17e8 + 5, b"payload"),
    ] * 2


@given(st.sampled_from("<>"), damage)
def test_a_damaged_pcapng_gives_packets_or_a_clear_error(order, how):
    try:
        assert len(list(PcapReader(io.BytesIO(damaged(_pcapng(order), how)[0]), ""))) <= 4
    except InputError as error:
        assert "pcap" in str(error) or "link type" in str(error)
