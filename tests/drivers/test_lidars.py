"""What holds for every maker's real LiDAR packets, whole or damaged."""

import io
import struct

import dpkt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rosbags import rosbag1
from rosbags.typesys import get_types_from_msg

from planefix.drivers.containers.pcap import PcapReader
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.measurements import ImuBatch
from planefix.fusion.sensors.lidar.planes import extract_planes
from tests.support.bags import STORES
from tests.support.lidars import (
    HDL32,
    HELIOS,
    OS0,
    OS1,
    PCAPS,
    VLP16,
    XT32,
    feed,
    path_of,
    read,
    records,
)


@pytest.mark.parametrize("name", PCAPS)
def test_each_sample_is_read_whole_and_shows_planes(name):
    scans, context = read(path_of(name))
    assert not +context.damage
    assert context.counts["packets"] == sum(
        len(p) > 1000 and p[0] != 0xA5 for _, p in records(name)
    )
    assert {scan.arrival_stamped for scan in scans} == {name != VLP16}
    image = max((scan.image() for scan in scans), key=lambda image: image.duration_s)
    assert 0.099 < image.duration_s < 0.111
    assert len(extract_planes(image, np.zeros(3), 0, np.eye(3))[0]) > (name not in (HELIOS, XT32))


def fragmented(packets, random):
    writer = dpkt.pcap.Writer(file := io.BytesIO())
    for number, (unix_s, payload) in enumerate(packets):
        whole = struct.pack(">4H", 7502, 7502, 8 + len(payload), 0) + payload
        for at in random.permutation(range(0, len(whole), 1480)).tolist():
            ip = dpkt.ip.IP(src=bytes(4), dst=bytes(4), p=17, id=number, data=whole[at : at + 1480])
            ip.mf, ip.offset = at + 1480 < len(whole), at // 8
            if (number, at) != (5, 1480):
                writer.writepkt(bytes(dpkt.ethernet.Ethernet(data=ip)), unix_s)
    return io.BytesIO(file.getvalue())


def test_ip_fragments_are_joined_in_any_order_and_a_lost_one_costs_one_datagram():
    packets = [record for record in records(OS0) if len(record[1]) > 48]
    reader = PcapReader(fragmented(packets, np.random.default_rng(1)), "")
    assert [payload for _, _, payload in reader] == [p for _, p in packets[:5] + packets[6:]]
    assert reader.lost_fragments == 1


@pytest.mark.parametrize(
    ("name", "fields"),
    [
        (XT32, "uint8[1500] data\nuint32 size"),
        (HELIOS, "uint8[1248] data"),
        (HDL32, "uint8[1206] data"),
    ],
)
def test_packets_in_a_bag_give_what_the_pcap_gives(name, fields, tmp_path):
    store, maker = STORES[1], f"{name}_msgs/msg"
    store.register(get_types_from_msg(f"time stamp\n{fields}", f"{maker}/Packet"))
    store.register(get_types_from_msg("Header header\nPacket[] packets", f"{maker}/Scan"))
    types, packets = store.types, records(name)
    with rosbag1.Writer(tmp_path / "a.bag") as writer:
        topic = writer.add_connection("/packets", f"{maker}/Scan", typestore=store)
        for at in range(0, len(packets), 150):
            wrapped = []
            for unix_s, payload in packets[at : at + 150]:
                stamp = types["builtin_interfaces/msg/Time"](*divmod(int(unix_s * SECOND), SECOND))
                padded = np.frombuffer(payload.ljust(1500 * (name == XT32), b"\0"), np.uint8)
                wrapped.append(
                    types[f"{maker}/Packet"](stamp, padded, *[len(payload)] * (name == XT32))
                )
            message = types[f"{maker}/Scan"](types["std_msgs/msg/Header"](0, stamp, ""), wrapped)
            writer.write(
                topic, int(unix_s * SECOND), store.serialize_ros1(message, f"{maker}/Scan")
            )
    bagged, plain = read(tmp_path / "a.bag")[0], read(path_of(name))[0]
    assert [scan.packets for scan in bagged] == [scan.packets for scan in plain]
    assert abs(bagged[-1].time_ns - plain[-1].time_ns) < 10_000


@pytest.mark.parametrize("name", [HDL32, XT32, OS1])
def test_duplicates_and_swaps_change_nothing_and_loss_is_counted(name):
    packets = [record for record in records(name) if len(record[1]) > 1000]
    mixed = [*packets[:10], packets[11], packets[10], packets[10], *packets[12:]]
    scans, stream = feed(name, mixed)
    assert [s.packets for s in scans] == [s.packets for s in feed(name, packets)[0]]
    assert +stream.damage == {"duplicates": 1}
    assert +feed(name, packets[:20] + packets[22:])[1].damage == {"lost": 2}


@given(st.sampled_from(PCAPS), st.integers(0, 2**32))
def test_damaged_packets_give_finite_points_and_spoil_no_later_turn(name, seed):
    random, packets = np.random.default_rng(seed), records(name)
    whole = [scan.packets for scan in feed(name, packets, check_clock=False)[0]]
    for index in random.integers(2, 20, 4):
        unix_s, payload = packets[index]
        changed = np.frombuffer(payload, np.uint8).copy()
        places = (
            random.integers(-30, 60, 6) % len(changed)
            if seed % 2
            else random.integers(len(changed), size=200)
        )
        changed[places] = random.integers(256, size=len(places))
        packets[index] = unix_s, changed.tobytes()[: None if seed % 5 else -7]
    items = feed(name, packets, check_clock=False, with_imu=True)[0]
    scans = [item for item in items if not isinstance(item, ImuBatch)]
    for image in (scan.image() for scan in scans):
        assert np.isfinite(image.points_lidar).all() and np.isfinite(image.tick_s).all()
        assert 0 <= image.ticks.min() <= image.ticks.max() < len(image.tick_s)
    assert whole[-1] == scans[-1].packets or len(whole) == 1
