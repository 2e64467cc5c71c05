import io
import itertools
import pickle
import struct
from datetime import datetime, timedelta

import dpkt
import numpy as np
import pytest

from planefix.drivers.common.decoder import Options
from planefix.drivers.common.faults import Problem
from planefix.drivers.common.payloads import Payloads
from planefix.drivers.containers.pcap import PcapReader, PcapWriter
from planefix.drivers.lidars.rs16_points import NOMINAL_DEG, ring_delays_s, to_image
from planefix.drivers.lidars.stream import LidarStream
from planefix.drivers.messages import words
from planefix.fusion.common.gpstime import SECOND, UNIX_OFFSET
from tests.support.drives import street_drive
from tests.support.outside import data

RINGS = [*range(8), *range(15, 7, -1)]  # of the lasers in wire order


def payloads(name):
    with data(f"lidar/{name}.pcap").open("rb") as file:
        return [payload for _, _, payload in PcapReader(file, name)]


def decode(packets, options=None):
    stream = LidarStream(options)
    return [turn for packet in packets for turn in stream.feed(packet)] + stream.flush(), stream


def simulated(count=230):
    """A DIFOP packet, then MSOP packets."""
    return [sent.data for sent in itertools.islice(street_drive().lidar(), count)]


@pytest.mark.parametrize("name", ["single600", "dual600", "fov240to80"])
def test_points_and_times_equal_the_vendors(name):
    golden, (turns, _) = np.load(data(f"lidar/{name}_golden_rs_driver.npz")), decode(payloads(name))
    columns = []
    for turn in turns:
        scans = [to_image(turn, echo) for echo in range(1 + turn.calibration.dual)]
        delays_s = ring_delays_s(turn.calibration)
        unix_s = (
            (turn.start_ns + UNIX_OFFSET - 18 * SECOND) / SECOND
            + scans[0].tick_s
            + (delays_s - delays_s.mean())[:, None]
        )
        rows = [
            np.vstack([s.points_lidar, s.range_m[None], unix_s[None]])[:, RINGS].T for s in scans
        ]
        columns.append(np.stack(rows, axis=1).reshape(-1, 5))
    ours = np.vstack(columns)
    start = int(np.argmin(np.abs(ours[:, 4] - golden["timestamp"][0])))
    ours, theirs = (
        ours[start : start + len(golden["x"])],
        np.c_[golden["x"], golden["y"], golden["z"]],
    )
    valid = ours[:, 3] > 0
    np.testing.assert_array_equal(valid, np.isfinite(theirs[:, 0]))
    np.testing.assert_allclose(ours[:, 4], golden["timestamp"], atol=1e-6, rtol=0)
    assert np.all(
        np.linalg.norm(ours[valid, :3] - theirs[valid], axis=1) < 2.5e-4 * ours[valid, 3] + 1e-5
    )


@pytest.mark.parametrize(
    ("name", "at", "model"), [("helios32", 42, "Ruby"), ("velodyne_vlp16", 101, "Velodyne other")]
)
def test_another_model_is_named_and_never_misread(name, at, model):
    turns, decoder = decode(p[:at] + b"\xdd" + p[at + 1 :] for p in payloads(name))
    assert not turns
    assert model in words(decoder.faults.present[Problem.LIDAR_MODEL])


def test_duplicates_and_reordering_change_nothing_and_loss_is_counted():
    first, *packets = simulated()
    shuffled = [packets[i ^ 5] for i in range(224)] + packets[224:]
    turns, decoder = decode(
        [first, *(packet for packet in shuffled for _ in range(1 + (packet[29] < 40)))]
    )
    assert [turn.packets for turn in turns] == [turn.packets for turn in decode(simulated())[0]]
    assert decoder.damage["duplicates"] > 10
    assert decode(packets[:20] + packets[27:])[1].damage["lost"] == 7


def test_the_range_unit_and_the_angles_follow_difop_or_the_config():
    first, *packets = simulated(80)
    old = first[:41] + bytes(3) + first[44:1165] + bytes(48) + first[1213:]
    (new_turn, *_), (old_turn, *_) = (
        decode([first, *packets])[0],
        (old_result := decode([old, *packets]))[0],
    )
    assert new_turn.calibration.elevations_deg != old_turn.calibration.elevations_deg == NOMINAL_DEG
    assert Problem.LIDAR_BLANK_ANGLES in old_result[1].faults.present
    np.testing.assert_allclose(
        to_image(old_turn).range_m[0], 2 * to_image(new_turn).range_m[0], rtol=1e-6
    )
    told = Options(range_unit_m=0.005, elevations_deg=new_turn.calibration.elevations_deg)
    assert decode([old, *packets], told)[0][0].calibration == new_turn.calibration


def test_a_gateways_extra_bytes_are_taken_off():
    assert (
        decode([b"head" + packet + b"tail" for packet in simulated()])[0][1].packets
        == decode(simulated())[0][1].packets
    )


@pytest.mark.parametrize("writer", [dpkt.pcap.Writer, dpkt.pcapng.Writer])
@pytest.mark.parametrize(
    ("link", "head"),
    [
        (1, bytes(12) + b"\x08\0"),
        (1, bytes(12) + b"\x81\0\0\5\x08\0"),
        (113, bytes(14) + b"\x08\0"),
        (276, b"\x08\0" + bytes(18)),
    ],
)
def test_every_usual_link_layer(writer, link, head):
    packet = dpkt.ip.IP(
        src=b"\1\2\3\4", p=17, data=dpkt.udp.UDP(dport=6699, ulen=13, data=b"hello")
    )
    writer(file := io.BytesIO(), linktype=link).writepkt(head + bytes(packet) + b"FCS!", 1.5)
    assert list(PcapReader(io.BytesIO(file.getvalue()), "x")) == [(1.5, b"\1\2\3\4", b"hello")]


def test_dpkt_reads_the_frames_that_we_write():
    PcapWriter(file := io.BytesIO()).write(12.25, b"\1\2\3\4", 7788, b"hello")
    ((time, frame),) = dpkt.pcap.Reader(io.BytesIO(file.getvalue()))
    udp = dpkt.ethernet.Ethernet(frame).data.data
    assert (time, udp.dport, udp.data) == (12.25, 7788, b"hello")


@pytest.mark.parametrize("seed", range(12))
def test_many_datagrams_at_once_give_the_turns_of_one_at_a_time(seed):
    random, packets = np.random.default_rng(seed), simulated(1600)
    for k in random.integers(1, 1500, seed):
        choices = (
            [packets[k + 1], packets[k]],
            [packets[k]] * 3,
            [],
            [b"junk"],
            [packets[k - 1][:90]],
        )
        packets[k : k + 2] = choices[random.integers(5)]
    (expected, single), stream, turns = decode(packets), LidarStream(), []
    for part in np.array_split(np.arange(len(packets)), 10 + 20 * seed):
        turns += stream.feed_many(Payloads.of([packets[k] for k in part]), 0 * part + 1, 0 * part)
    turns += stream.flush()
    assert [(t.start_ns, t.packets) for t in turns] == [(t.start_ns, t.packets) for t in expected]
    assert (stream.counts, stream.damage) == (single.counts, single.damage)
    stored = pickle.dumps(turns[-2])  # without the rest of the buffer
    assert pickle.loads(stored).packets == turns[-2].packets
    assert len(stored) < len(turns[-2].packets) + 3000


def test_a_wrong_clock_costs_every_turn_however_many_end_in_a_batch():
    packets, stream = simulated(700), LidarStream()
    late_ns = decode(packets)[0][0].start_ns + 5 * 10**9
    for part in np.array_split(np.arange(len(packets)), [20, 300]):
        assert not stream.feed_many(
            Payloads.of([packets[k] for k in part]), 0 * part + 1, 0 * part + late_ns
        )
    assert not stream.flush()
    assert stream.damage["mistimed_turns"] >= 9


def test_many_datagrams_at_once_cross_seconds_and_a_minute_as_one_at_a_time_does():
    difop, *packets = (bytearray(packet) for packet in simulated(1900))
    packets = [packet for packet in packets if packet[0] == 0x55]
    for k, packet in enumerate(packets):
        stamp = datetime(2026, 5, 4, 3, 2, 58, 500_000) + timedelta(microseconds=1332 * k)
        fields = stamp.year - 2000, *stamp.timetuple()[1:6], *divmod(stamp.microsecond, 1000)
        packet[20:30] = struct.pack(">6B2H", *fields)
    packets = [bytes(packet) for packet in (difop, *packets)]
    stream, turns = LidarStream(), []
    for part in np.array_split(np.arange(len(packets)), [30]):
        turns += stream.feed_many(Payloads.of([packets[k] for k in part]), 0 * part + 1, 0 * part)
    expected = [(turn.start_ns, turn.time_ns) for turn in decode(packets)[0]]
    assert [(turn.start_ns, turn.time_ns) for turn in turns + stream.flush()] == expected
    assert expected[-1][1] - expected[0][0] == pytest.approx(1332e3 * len(packets), abs=5e6)
