"""Velodyne's real packets against an independent decoder."""

import struct

import numpy as np
import pytest
import velodyne_decoder
from rosbags.highlevel import AnyReader
from rosbags.typesys import get_types_from_msg
from scipy.spatial import cKDTree

from planefix.fusion.common.gpstime import SECOND
from tests.support.bags import STORES
from tests.support.lidars import (
    DRIVERS_CLOCK,
    HDL32,
    VLP16,
    feed,
    path_of,
    points_of,
    read,
    records,
)
from tests.support.outside import data


def by_velodyne_decoder(packets):
    decoder = velodyne_decoder.StreamDecoder(velodyne_decoder.Config())
    scans = [decoder.decode(*packet) for packet in packets if len(packet[1]) == 1206]
    scans = list(filter(None, [*scans, decoder.finish()]))
    offsets = [points[:, velodyne_decoder.PointField.time].astype(float) for _, points in scans]
    past_s = np.concatenate(
        [t.device % 3600 + own for (t, _), own in zip(scans, offsets, strict=True)]
    )
    return np.vstack([points[:, :3] for _, points in scans]), past_s


def assert_equal_to_velodyne_decoders(scans, packets, share=1.0):
    theirs, past_s = by_velodyne_decoder(packets)
    ours = points_of(scans)
    assert len(ours) == len(theirs)
    apart_m, nearest = cKDTree(ours).query(theirs)
    assert np.mean(apart_m < 0.002 + 5e-4 * np.linalg.norm(theirs, axis=1)) >= share
    own_s = np.concatenate(
        [s.start_ns % SECOND / SECOND + s.cloud().offset_s.astype(float) for s in scans]
    )
    assert np.median(np.abs((own_s[nearest] - past_s + 0.5) % 1 - 0.5)) < 1e-5


@pytest.mark.parametrize("name", [VLP16, HDL32])
def test_velodyne_points_and_times_equal_velodyne_decoders(name):
    assert_equal_to_velodyne_decoders(read(path_of(name), DRIVERS_CLOCK)[0], records(name))


def test_a_vlp_32c_in_a_bag_with_no_definitions_equals_velodyne_decoders():
    path, store = data("sensors/bags/velodyne_vlp32c"), STORES[2]
    for name, text in (
        ("VelodynePacket", "builtin_interfaces/Time stamp\nuint8[1206] data"),
        ("VelodyneScan", "std_msgs/Header header\nVelodynePacket[] packets"),
    ):
        store.register(get_types_from_msg(text, f"velodyne_msgs/msg/{name}"))
    with AnyReader([path], default_typestore=store) as reader:
        scans = [reader.deserialize(raw, own.msgtype) for own, _, raw in reader.messages()]
    packets = [
        (p.stamp.sec + p.stamp.nanosec / 1e9, p.data.tobytes()) for s in scans for p in s.packets
    ]
    # It smears the one packet in each turn that leaps the half which this unit leaves out.
    assert_equal_to_velodyne_decoders(found := read(path, DRIVERS_CLOCK)[0], packets, 0.98)
    firings = found[1].firings()
    turned = np.unwrap(firings.azimuth_rad[0] - firings.azimuth_rad, discont=4)
    np.testing.assert_allclose(firings.time_s, turned / (20 * np.pi), atol=3e-4)


def test_an_early_vlp_16_that_calls_itself_an_hdl_32e_is_told_by_its_timing():
    path = data("lidar/velodyne_vlp16.pcap")
    scans, context = read(path, DRIVERS_CLOCK)
    assert context.decoder.model == "Velodyne VLP-16"
    assert_equal_to_velodyne_decoders(scans, [(s, p[:-1] + b"\x22") for s, p in records(path)])


def test_dual_returns_give_the_last_echo():
    doubled = []
    for unix_s, packet in (record for record in records(VLP16) if len(record[1]) == 1206):
        blocks = [packet[at : at + 100] for at in range(0, 1200, 100)]
        for half in 0, 1:
            body = b"".join(
                block + block[:4] + b"\xf4\x01\0" * 32 for block in blocks[6 * half :][:6]
            )
            micros = int.from_bytes(packet[1200:1204], "little") + 664 * half
            doubled.append((unix_s, body + struct.pack("<I2B", micros, 0x39, 0x22)))
    single, dual = (
        points_of(feed(VLP16, p, check_clock=False)[0]) for p in (records(VLP16), doubled)
    )
    assert len(single) == len(dual)
    assert cKDTree(single).query(dual)[0].max() < 0.005


def test_the_top_of_the_hour_breaks_no_turn():
    packets = [(s, p) for s, p in records(VLP16) if len(p) == 1206]
    middle = int.from_bytes(packets[150][1][1200:1204], "little")
    moved = [
        (
            s,
            p[:1200]
            + ((int.from_bytes(p[1200:1204], "little") - middle) % 3_600_000_000).to_bytes(
                4, "little"
            )
            + p[1204:],
        )
        for s, p in packets
    ]
    before, after = ([(s.start_ns, s.time_ns) for s in feed(VLP16, p)[0]] for p in (packets, moved))
    assert before == after
