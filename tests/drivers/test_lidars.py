"""Velodyne, Ouster, Hesai and Helios: real packets against the makers' and others' decoders."""

import io
import json
import struct

import dpkt
import numpy as np
import pytest
import velodyne_decoder
from hypothesis import given
from hypothesis import strategies as st
from rosbags import rosbag1
from rosbags.highlevel import AnyReader
from rosbags.typesys import get_types_from_msg
from scipy.spatial import cKDTree

from planefix.daemon.config.model import Config
from planefix.daemon.files.sensors import ImuFile, LidarFile
from planefix.drivers.common.clock import from_unix_ns
from planefix.drivers.common.decoder import Options
from planefix.drivers.common.errors import InputError
from planefix.drivers.common.faults import Problem
from planefix.drivers.containers.pcap import PcapReader
from planefix.drivers.lidars.ouster_metadata import read_metadata
from planefix.drivers.lidars.stream import LidarStream
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.measurements import ImuBatch, Scan
from planefix.fusion.sensors.lidar.planes import extract_planes
from tests.support.bags import STORES
from tests.support.damage import damage, damaged
from tests.support.outside import data

VLP16, HDL32, XT32, HELIOS = (
    "velodyne_vlp16_gps",
    "velodyne_hdl32e",
    "hesai_xt32",
    "robosense_helios32",
)
OS0, OS1 = "ouster_os0_32_dual", "ouster_os1_128_low_rate"
PCAPS = [VLP16, HDL32, XT32, HELIOS, OS0, OS1]
DRIVERS_CLOCK = {"lidar": {"clock": "sensor", "check_clock": False}}


def path_of(name):
    return data(f"sensors/lidar/{name}" + ".pcap" * ("." not in name))


def records(name):
    with (path_of(name) if isinstance(name, str) else name).open("rb") as file:
        return [(unix_s, payload) for unix_s, _, payload in PcapReader(file, "")]


def read(path, config=None):
    context, items = LidarFile(path, Config.model_validate(config or {})).read(0, None)
    return [item for item in items if isinstance(item, Scan)], context


def feed(name, packets, **options):
    stream = LidarStream(Options(**options))
    if name.startswith("ouster"):
        stream.configure(path_of(f"{name}.json").read_text())
    items = [i for s, p in packets for i in stream.feed(p, b"", from_unix_ns(int(s * SECOND)))]
    return items + stream.flush(), stream


def points_of(scans):
    return np.hstack([scan.cloud().points_lidar for scan in scans]).T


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
    assert len(extract_planes(image, np.zeros(3), 0)[0]) > (name not in (HELIOS, XT32))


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


def test_hesai_equals_nebulas_cloud():
    raw = path_of(f"{XT32}_expected.pcd").read_bytes().partition(b"DATA binary\n")[2]
    theirs = np.frombuffer(raw, "<f4", 3 * 63021).reshape(-1, 3)[:, [1, 0, 2]] * [1, -1, 1]
    ours = points_of(read(path_of(XT32))[0][1:])
    assert (
        np.percentile(cKDTree(theirs).query(ours[np.linalg.norm(ours, axis=1) > 0.5])[0], 99) < 0.02
    )
    assert np.median(cKDTree(ours).query(theirs)[0]) < 0.002


@pytest.mark.parametrize(
    ("separator", "mark", "encoding", "order"),
    [(",", ".", "utf-8", 1), (";", ",", "utf-16", 1), ("\t", ".", "utf-8-sig", -1)],
)
def test_a_hesais_own_angles_are_used(separator, mark, encoding, order, tmp_path):
    rows = [["Laser id", "Elevation", "Azimuth"]]
    rows += [[str(k + 1), f"{15.5 - k}", "2.0"] for k in range(32)]
    text = "\r\n".join(separator.join(row[::order]) for row in rows)
    (tmp_path / "a.csv").write_text(text.replace(".", mark), encoding)
    configs = {}, {"lidar": {"calibration_file": tmp_path / "a.csv"}}
    nominal, own = (read(path_of(XT32), config)[0][0].cloud() for config in configs)
    for cloud in nominal, own:
        cloud.points_lidar[:] = cloud.points_lidar[:, np.lexsort([cloud.beam, cloud.offset_s])]
    (x, y, z), (u, v, w) = nominal.points_lidar, own.points_lidar
    np.testing.assert_allclose(np.angle((u + 1j * v) / (x + 1j * y), deg=True), -2, atol=0.001)
    np.testing.assert_allclose(
        np.arctan2(w, np.hypot(u, v)) - np.arctan2(z, np.hypot(x, y)), np.radians(0.5), atol=1e-5
    )


def test_a_hesais_unnamed_columns_in_another_order_are_refused(tmp_path):
    (tmp_path / "a.csv").write_text("".join(f"{k / 100},{15 - k},{k + 1}\n" for k in range(16)))
    with pytest.raises(InputError, match="rows of channel, elevation and azimuth"):
        read(path_of(XT32), {"lidar": {"calibration_file": tmp_path / "a.csv"}})


def test_an_xt16_is_every_other_beam():
    def halved(packet):
        blocks = np.frombuffer(packet, np.uint8, 1040, 12).reshape(8, 130)
        body = np.hstack([blocks[:, :2], blocks[:, 2:].reshape(8, 32, 4)[:, ::2].reshape(8, -1)])
        return packet[:6] + b"\x10" + packet[7:12] + body.tobytes() + packet[-28:]

    half = points_of(feed(XT32, [(s, halved(p)) for s, p in records(XT32)])[0])
    assert len(half) > 50_000
    assert cKDTree(points_of(read(path_of(XT32))[0])).query(half)[0].max() < 1e-4


def test_helios_equals_the_vendors_decoder_and_the_expected_cloud():
    golden = np.load(data("lidar/helios32_golden_rs_driver.npz"))
    theirs, scans = np.c_[golden["x"], golden["y"], golden["z"]], read(path_of(HELIOS))[0]
    theirs = theirs[np.isfinite(theirs[:, 0])]
    apart_m = cKDTree(points_of(scans)).query(theirs)[0]
    assert np.all(apart_m < 2e-4 + 4e-4 * np.linalg.norm(theirs, axis=1))
    # Its source read the unit as one with 16 beams, so only the upper half is in its place there.
    expected, cloud = (
        np.loadtxt(path_of(f"{HELIOS}_expected.pcd"), skiprows=11)[:, :3],
        scans[1].cloud(),
    )
    upper = cloud.points_lidar.T[
        (cloud.beam >= 16) & (np.linalg.norm(cloud.points_lidar, axis=0) > 0.3)
    ]
    assert np.median(cKDTree(expected).query(upper)[0]) < 0.001


def test_a_helios_without_its_angles_is_named():
    items, stream = feed(HELIOS, [record for record in records(HELIOS) if record[1][0] != 0xA5])
    assert not items
    assert stream.why_unreadable().kind == Problem.LIDAR_NEEDS_ANGLES


# From ouster-sdk 1.0.1: the count of first returns, and their mean and RMS in the sensor's frame
@pytest.mark.parametrize(
    ("path", "count", "mean_m", "rms_m"),
    [
        (
            "lidar/ouster_os0_32_dual.pcap",
            21631,
            [-0.17945, -1.12637, 0.07303],
            [4.8932, 6.44182, 2.2565],
        ),
        (
            "lidar/ouster_os1_128_low_rate.pcap",
            107647,
            [0.14148, 1.90637, 0.6001],
            [14.62674, 12.03149, 3.32366],
        ),
        (
            "bags/ouster_packets.bag",
            28751,
            [0.0124, -0.36722, 0.04077],
            [1.01501, 1.00791, 0.29639],
        ),
    ],
)
def test_ouster_points_equal_the_vendors(path, count, mean_m, rms_m):
    points = points_of(read(data(f"sensors/{path}"))[0][:1]).astype(float)
    assert len(points) == count
    np.testing.assert_allclose(
        [points.mean(axis=0), np.sqrt((points**2).mean(axis=0))], [mean_m, rms_m], atol=2e-5
    )


@pytest.mark.parametrize("profile", ["LEGACY", "RNG19_RFL8_SIG16_NIR16"])
def test_ousters_other_profiles_give_the_same_points(profile):
    metadata, stream = json.loads(path_of(f"{OS0}.json").read_text()), LidarStream()
    metadata["data_format"]["udp_profile_lidar"] = profile
    stream.configure(json.dumps(metadata))
    for _, packet in (record for record in records(OS0) if len(record[1]) > 48):
        columns = np.frombuffer(packet[32:-32], np.uint8).reshape(16, -1)
        pixels = columns[:, 12:].reshape(16, 32, 16)[..., :12] & np.uint8([255, 255, 7, *[0] * 9])
        parts = [columns[:, :12], pixels.reshape(16, -1)]
        if profile == "LEGACY":
            parts = [
                parts[0],
                np.zeros((16, 4), np.uint8),
                parts[1],
                np.full((16, 4), 255, np.uint8),
            ]
        stream.feed(bytes(32 * (profile != "LEGACY")).join([b"", np.hstack(parts).tobytes(), b""]))
    np.testing.assert_array_equal(points_of(stream.flush()), points_of(read(path_of(OS0))[0]))


def test_ousters_dual_low_rate_profile_gives_the_first_echoes():
    metadata, stream = json.loads(path_of(f"{OS1}.json").read_text()), LidarStream()
    metadata["data_format"]["udp_profile_lidar"] = "FUSA_RNG15_RFL8_NIR8_DUAL"
    stream.configure(json.dumps(metadata))
    scans = []
    for _, packet in (record for record in records(OS1) if len(record[1]) > 48):
        columns = np.frombuffer(packet[32:-32], np.uint8).reshape(16, -1)
        first = columns[:, 12:].reshape(16, 128, 4)
        body = np.hstack([columns[:, :12], np.dstack([first, ~first]).reshape(16, -1)])
        scans += stream.feed(bytes(32) + body.tobytes() + bytes(32))
    np.testing.assert_array_equal(
        points_of(scans + stream.flush()), points_of(read(path_of(OS1))[0])
    )


@pytest.mark.parametrize(
    ("path", "count"), [(f"lidar/{OS1}.pcap", 30), ("bags/ouster_packets.bag", 10)]
)
def test_an_ousters_imu_reads_one_g_on_the_scans_clock(path, count):
    batches = list(ImuFile(data(f"sensors/{path}"), Config()).read(0, None).items)
    scans = read(data(f"sensors/{path}"))[0]
    assert len(batches) == count
    assert np.linalg.norm(np.mean([b.motion[0, :3] for b in batches], axis=0)) == pytest.approx(
        9.8,
        abs=1,  # the first is in a car that pulls away
    )
    assert abs(batches[-1].time_ns[0] - scans[-1].time_ns) < 0.04 * SECOND
    np.testing.assert_allclose(np.diff([b.time_ns[0] for b in batches]) / SECOND, 0.01, atol=0.001)


def test_an_ouster_without_its_json_or_with_anothers_is_named(tmp_path):
    (tmp_path / "a.pcap").symlink_to(path_of(OS0))
    with pytest.raises(InputError, match=r"without its JSON: set lidar\.calibration_file"):
        read(tmp_path / "a.pcap")
    (tmp_path / "a.json").write_text(path_of(f"{OS0}.json").read_text().replace("_DUAL", ""))
    with pytest.raises(InputError, match="8448 bytes, not 6400"):
        read(tmp_path / "a.pcap")
    (tmp_path / "a.json").write_text(path_of(f"{OS0}.json").read_text(), "utf-16")
    assert len(read(tmp_path / "a.pcap")[0]) == 1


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


@given(damage)
def test_damaged_metadata_gives_a_result_or_one_line(how):
    text = damaged(path_of(f"{OS0}.json").read_bytes(), how)[0].decode("latin-1")
    try:
        assert read_metadata(text).packet_bytes > 0
    except ValueError as error:
        assert "\n" not in str(error)
