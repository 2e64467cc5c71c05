"""Bags against rosbags' own reader and writer, on real samples and on each maker's layout."""

import contextlib
import functools
import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rosbags.highlevel import AnyReader

from planefix.drivers.common.decoder import Context, Options
from planefix.drivers.common.errors import InputError
from planefix.drivers.common.faults import Notice
from planefix.drivers.containers.bag import clouds, imu
from planefix.drivers.containers.bag.bag import Bag
from planefix.drivers.lidars.stream import LidarStream
from planefix.fusion.common.gpstime import MILLISECOND, SECOND, UNIX_OFFSET
from planefix.fusion.faults import Sensor
from planefix.fusion.sensors.lidar.image import range_image
from tests.support import bags
from tests.support.drives import street_drive
from tests.support.outside import data

UNIX_NS = 1_700_000_000 * SECOND
GPS_NS = UNIX_NS - UNIX_OFFSET + 18 * SECOND
XYZ = [(name, "<f4") for name in "xyz"]
CONTAINERS = "ros1 ros1-bz2 ros1-lz4 sqlite3 sqlite3-file sqlite3-message mcap mcap-storage".split()


def read(path, module, topic=None, **options):
    bag, context = Bag(path), Context(Sensor.LIDAR, Options(**options))
    reader = clouds.read_scans if module is clouds else imu.read_imu
    return list(
        reader(bag, bag.choose(bag.topics(module.KIND), module.KIND, topic, "the.key"), context)
    ), context


@functools.cache
def turn():
    stream = LidarStream()
    turns = (scan for sent in street_drive().lidar() for scan in stream.feed(sent.data))
    return next(itertools.islice(turns, 1, None))


def small_entries(count=6):
    stamp_ns, table = bags.as_velodyne(UNIX_NS, turn())
    for k in range(10 * count):
        at_ns = UNIX_NS + k * 10 * MILLISECOND
        yield "/imu", at_ns, bags.imu(at_ns, [0, 0, 9.8, k, 0, 0])
        if k % 10 == 9:
            end_ns = stamp_ns + (k - 9) * 10 * MILLISECOND
            yield "/points", end_ns, bags.cloud(end_ns, table[::8])


@pytest.mark.parametrize(
    "name",
    [
        "ouster_cloud_imu.bag",
        "ouster_cloud_imu_mcap",
        "ouster_cloud_imu_mcap/metadata.yaml",
        "ouster_cloud_imu_mcap/ouster_cloud_imu_mcap.mcap",
    ],
)
def test_the_real_samples_are_read_whole(name):
    path = data(f"sensors/bags/{name}")
    with AnyReader([path.parent if "/" in name else path]) as reader:
        theirs = [reader.deserialize(raw, c.msgtype) for c, _, raw in reader.messages()]
    (message,), samples = (
        [m for m in theirs if m.__msgtype__ == kind] for kind in (clouds.KIND, imu.KIND)
    )
    raw, at = (
        message.data.reshape(-1, message.point_step),
        {f.name: f.offset for f in message.fields},
    )
    xyz, t_ns = (
        raw[:, :12].copy().view("<f4"),
        raw[:, at["t"] : at["t"] + 4].copy().view("<u4")[:, 0],
    )
    returns = np.isfinite(xyz).all(axis=1) & xyz.any(axis=1)
    (scan,), context = read(path, clouds)
    np.testing.assert_array_equal(scan.cloud().points_lidar.T, xyz[returns])
    stamp_ns = message.header.stamp.sec * SECOND + message.header.stamp.nanosec
    np.testing.assert_allclose(
        scan.start_ns - (stamp_ns - UNIX_OFFSET + 18 * SECOND) + scan.cloud().offset_s * 1e9,
        t_ns[returns],
        atol=100,
    )
    assert np.count_nonzero(range_image(scan).range_m) > 0.9 * returns.sum()
    assert (context.faults.take(), +context.damage) == ([], {})

    with pytest.raises(InputError, match=r"count from start-up \(1623 s\).*imu.time_offset_s: 159"):
        read(path, imu)
    batches, _ = read(path, imu, time_offset_s=1_592_831_620)
    forces = np.array([[getattr(m.linear_acceleration, axis) for axis in "xyz"] for m in samples])
    motion = np.vstack([batch.motion for batch in batches])
    assert len(motion) == len(samples) == 17
    np.testing.assert_allclose(motion[1:, :3], (forces[1:] + forces[:-1]) / 2)


@pytest.mark.parametrize(
    ("name", "held"), [("velodyne_vlp32c", "VelodyneScan"), ("ouster_packets.bag", "PacketMsg")]
)
def test_a_bag_of_raw_packets_says_what_it_holds(name, held):
    with pytest.raises(InputError, match=f"no sensor_msgs/PointCloud2 topic; it has /.*{held}"):
        read(data(f"sensors/bags/{name}"), clouds)


@pytest.mark.parametrize("container", CONTAINERS)
def test_every_container_gives_the_same(container, tmp_path):
    path = bags.write_bag(tmp_path / "b", small_entries(), container)
    path = path.rename(tmp_path / "any name?")
    (scans, _), (batches, context) = read(path, clouds), read(path, imu)
    assert [round((s.start_ns - GPS_NS) / 1e6) for s in scans] == list(range(0, 600, 100))
    assert np.concatenate([b.time_ns for b in batches]).tolist() == [
        GPS_NS + k * 10 * MILLISECOND for k in range(60)
    ]
    assert batches[-1].motion[-1].tolist() == [0, 0, 9.8, 58.5, 0, 0]
    assert not +context.damage


def test_the_parts_of_a_split_bag_are_read_in_the_order_of_their_numbers(tmp_path):
    entries = list(small_entries(12))
    for k in range(12):
        bags.write_bag(tmp_path / f"drive_{k}.bag", entries[11 * k : 11 * k + 11])
    starts = [scan.start_ns for scan in read(tmp_path, clouds)[0]]
    assert (len(starts), starts) == (12, sorted(starts))


def laid_out(maker):
    """The stamp, from the turn's start, and the table that this maker's driver would give."""
    xyz, offset_s, beam, _ = turn().cloud()
    offset_s = offset_s.astype(float)
    if maker == "velodyne":
        return bags.as_velodyne(0, turn())
    if maker == "livox":  # unaligned, and its lines are not rings
        layout = [*XYZ, ("intensity", "<f4"), ("tag", "u1"), ("line", "u1"), ("timestamp", "<f8")]
        return 0, bags.points(xyz, layout, line=beam % 4, timestamp=UNIX_NS + offset_s * 1e9)
    if maker == "nebula":
        layout = [*XYZ, ("channel", "<u2"), ("time_stamp", "<u4")]
        return 0, bags.points(xyz, layout, channel=15 - beam, time_stamp=offset_s * 1e9)
    kind = ">" if maker == "big-endian" else "<"
    layout = [*((n, f"{kind}f4") for n in "xyz"), ("ring", f"{kind}u2"), ("timestamp", f"{kind}f8")]
    zero_s = 1622.5 if maker == "own clock" else UNIX_NS / SECOND
    table = bags.points(xyz, layout, ring=beam, timestamp=zero_s + offset_s)
    return round(offset_s.max() * SECOND) * (maker == "robosense"), table


@pytest.mark.parametrize(
    "maker", ["velodyne", "hesai", "robosense", "livox", "nebula", "big-endian", "own clock"]
)
def test_each_makers_time_field(maker, tmp_path):
    stamp_ns, table = laid_out(maker)
    entry = "/p", UNIX_NS + 105 * MILLISECOND, bags.cloud(UNIX_NS + stamp_ns, table)
    (scan,), context = read(bags.write_bag(tmp_path / "b", [entry]), clouds)
    found_s = (scan.start_ns - GPS_NS) / SECOND + scan.cloud().offset_s
    np.testing.assert_allclose(np.sort(found_s), np.sort(turn().cloud().offset_s), atol=2e-6)
    assert range_image(scan).range_m.shape[0] == len(set(turn().cloud().beam.tolist()))
    assert not context.faults.take()


@pytest.mark.parametrize("edge", ["start", "end"])
@pytest.mark.parametrize("storage", ["by firing", "rows", "columns", "zero times", "anticlockwise"])
def test_times_come_from_azimuth_where_there_are_none(storage, edge, tmp_path):
    image, cloud = turn().image(), turn().cloud()
    if storage in ("rows", "columns"):
        table = bags.points(np.where(image.range_m > 0, image.points_lidar, np.nan))
        table = table if storage == "rows" else table.T
        expected_s = np.broadcast_to(image.tick_s, image.range_m.shape)[image.range_m > 0]
    else:
        xyz = cloud.points_lidar[:, np.argsort(cloud.offset_s)]
        xyz = xyz * [[1], [-1 if storage == "anticlockwise" else 1], [1]]
        table = bags.points(xyz, [*XYZ, ("time", "<f4")] * (storage == "zero times"))
        expected_s = np.sort(cloud.offset_s)
    stamp_ns = UNIX_NS + 100 * MILLISECOND * (edge == "end")
    entry = "/p", UNIX_NS + 104 * MILLISECOND, bags.cloud(stamp_ns, table)
    (scan,), context = read(bags.write_bag(tmp_path / "b", [entry]), clouds)
    error_s = (scan.start_ns - GPS_NS) / SECOND + scan.cloud().offset_s - expected_s
    assert np.percentile(np.abs(error_s), 99) < 0.002
    (fault,) = context.faults.take()
    assert (fault.kind, dict(fault.figures)["edge"]) == (Notice.NO_POINT_TIMES, edge)


def test_several_topics_are_listed_and_one_can_be_chosen(tmp_path):
    message = bags.cloud(*bags.as_velodyne(UNIX_NS, turn()))
    entries = [(topic, UNIX_NS, message) for topic in ("/left", "/top\x1b[2J", "/left")]
    path = bags.write_bag(tmp_path / "b", entries)
    with pytest.raises(InputError, match=r"topics: /left, /top\?\[2J; choose one with the.key"):
        read(path, clouds)
    with pytest.raises(InputError, match=r"the.key is right, but its .* are /left"):
        read(path, clouds, "right")
    assert len(read(path, clouds, "left")[0]) == 2


def test_forces_in_g_and_stamps_far_from_the_recording_are_named(tmp_path):
    times = [UNIX_NS + k * 5 * MILLISECOND for k in range(40)]
    entries = [("/imu", t, bags.imu(t + 5 * SECOND, [0, 0, 1, 0, 0, 0])) for t in times]
    (batch, _), context = read(bags.write_bag(tmp_path / "b", entries), imu)
    assert batch.motion[0, 2] == pytest.approx(9.80665)
    figures = {fault.kind: dict(fault.figures) for fault in context.faults.take()}
    assert figures.keys() == {Notice.FORCE_IN_G, Notice.STAMPS_FAR_FROM_RECORDING}
    assert figures[Notice.STAMPS_FAR_FROM_RECORDING]["setting"] == "imu.time_offset_s: -5.000"


def test_clouds_that_cannot_be_read_name_the_cause(tmp_path, monkeypatch):
    flat = np.ones(500, XYZ[:2])
    with pytest.raises(InputError, match="have no x, y and z"):
        read(bags.write_bag(tmp_path / "a", [("/p", UNIX_NS, bags.cloud(UNIX_NS, flat))]), clouds)
    monkeypatch.setattr(clouds, "MAX_POINTS", 1000)
    with pytest.raises(InputError, match="limit of 1,000 points"):
        read(bags.write_bag(tmp_path / "b", small_entries()), clouds)


@pytest.fixture(scope="module", params=["ros1", "ros1-lz4", "sqlite3", "mcap", "mcap-storage"])
def whole(request, tmp_path_factory):
    path = bags.write_bag(tmp_path_factory.mktemp("bag") / "b", small_entries(30), request.param)
    file = path if path.is_file() else next(p for p in path.iterdir() if p.suffix != ".yaml")
    return file.read_bytes()


def test_a_cut_bag_gives_what_reached_the_disk(whole, tmp_path):
    (tmp_path / "cut").write_bytes(whole[: len(whole) * 3 // 4])
    scans, context = read(tmp_path / "cut", clouds)
    assert 12 <= len(scans) < 30
    assert Notice.FILE_DAMAGED in [fault.kind for fault in context.faults.take()]


@given(st.floats(0, 1), st.booleans(), st.integers(0, 60), st.binary(max_size=60))
def test_damage_gives_a_result_or_one_line(whole, tmp_path, place, early, lost, junk):
    start = int(place * (6000 if early else len(whole)))
    (tmp_path / "b").write_bytes(whole[:start] + junk + whole[start + (lost or len(junk)) :])
    for module in (clouds, imu):
        with contextlib.suppress(InputError):
            items, _ = read(tmp_path / "b", module)
            assert len(items) <= 30
            assert module is imu or all(range_image(scan).duration_s <= 0.5 for scan in items[:3])
