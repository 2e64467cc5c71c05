"""Seeded properties of every parser: cut, corrupt and re-chunk, and no good frame is lost."""

import contextlib
import functools
import io
import math
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from planefix import PoseReader
from planefix.daemon.config.loading import load_config
from planefix.drivers.common.checksums import crc24q
from planefix.drivers.common.errors import InputError
from planefix.drivers.containers.capture.reader import open_capture
from planefix.drivers.containers.pcap import PcapReader, PcapWriter
from planefix.drivers.containers.table import read_columns
from planefix.drivers.lidars.rs16_points import to_image
from planefix.drivers.lidars.stream import LidarStream
from planefix.drivers.outputs import pose
from planefix.drivers.receivers.novatel.frames import novatel_crc
from planefix.drivers.receivers.rinex import header
from planefix.drivers.receivers.rinex.navigation import read_navigation
from planefix.drivers.receivers.rinex.observations import Observations
from planefix.drivers.receivers.stream import GnssStream
from planefix.drivers.transports.ntrip_reply import CasterError, Reply
from planefix.fusion.predictor import Pose
from planefix.simulator import novatel
from tests.support.damage import damage, damaged, pieces, sizes, untouched
from tests.support.drives import street_drive
from tests.support.outside import ROOT
from tests.support.rinex import navigation_text, observation_text


@functools.cache
def mixed_frames():
    drive = street_drive()
    return GnssStream().frames(
        b"".join(sent.data for sent in sorted(drive.rover[30:60] + drive.base[:2]))
    )


@functools.cache
def lidar_packets():
    return [sent.data for sent, _ in zip(street_drive().lidar(), range(230), strict=False)]


@given(damage, sizes)
def test_frames_outside_the_damage_are_all_kept(how, lengths):
    content, start, end = damaged(b"".join(mixed_frames()), how)
    framer = GnssStream()
    found = [
        frame for piece in pieces(content, lengths) for frame in framer.frames(piece)
    ] + framer.frames(b"", final=True)
    remaining = iter(found)
    assert all(frame in remaining for frame in untouched(mixed_frames(), start, end))
    lost = len(content) - sum(map(len, found))
    assert framer.damage["skipped_bytes"] == lost or framer.counts["sentences"]


@given(damage, sizes)
def test_a_run_of_frames_gives_what_its_frames_give_one_by_one(how, lengths):
    content, _, _ = damaged(b"".join(mixed_frames()), how)
    singly, in_runs = GnssStream(), GnssStream()
    expected, found = [], []
    for piece in pieces(content, lengths):
        expected += [item for frame in singly.frames(piece) for item in singly.decode(frame)]
        found += in_runs.decode_all(in_runs.frames(piece))
    assert list(map(repr, found)) == list(map(repr, expected))
    assert [d.types for d in in_runs.decoders] == [d.types for d in singly.decoders]


@pytest.mark.parametrize("seconds", [math.nan, math.inf, 1e300, -1e300])
def test_an_imu_sample_with_no_time_costs_its_run_nothing_else(seconds):
    times_ns = [street_drive().start_ns + k * 10_000_000 for k in range(20)]
    logs = novatel.imu_logs(times_ns, np.zeros((20, 6)))
    broken = logs[7][:16] + struct.pack("<d", seconds) + logs[7][24:-4]
    logs[7] = broken + struct.pack("<I", novatel_crc(broken))
    batches = (stream := GnssStream()).feed(b"".join(logs), final=True)
    assert stream.damage["malformed"] == 1
    assert [t for batch in batches for t in batch.time_ns] == times_ns[:7] + times_ns[8:]


def test_a_damaged_length_does_not_stall_the_stream():
    liar = bytearray(novatel.log(42, 0, bytes(72)))
    liar[9] = 0x3F
    assert GnssStream().frames(bytes(liar) + mixed_frames()[0]) == [mixed_frames()[0]]


@given(
    st.sampled_from([7, 8, 41, 42, 43, 140, 268, 507, 723, 1122, 1309, 1310, 1336, 1461, 1696]),
    st.binary(max_size=20),
    st.integers(0, 2**32),
)
def test_any_body_under_a_sound_novatel_checksum(log, start, seed):
    stream, random = GnssStream(), np.random.default_rng(seed)
    stream.feed(
        novatel.log(log, street_drive().start_ns, start + random.bytes(random.integers(300))),
        final=True,
    )
    assert stream.decoders[0].types[log] == 1


@given(
    st.sampled_from(
        [1002, *range(1004, 1009), 1010, 1012, 1019, 1020, 1033, 1042, 1044, 1045, 1046, 1230]
    )
    | st.sampled_from([1074, 1084, 1087, 1097, 1115, 1126]),
    st.integers(0, 2**32),
)
def test_any_payload_under_a_sound_rtcm_checksum(kind, seed):
    stream, random = GnssStream(street_drive().start_ns), np.random.default_rng(seed)
    payload = (kind << 4).to_bytes(2) + np.packbits(
        random.random(8 * random.integers(5, 600)) < random.choice([0.05, 0.5])
    ).tobytes()
    frame = b"\xd3" + len(payload).to_bytes(2) + payload
    stream.feed(frame + crc24q(frame).to_bytes(3), final=True)
    assert stream.decoders[1].types[kind] == 1


@given(st.integers(5, 70), damage, st.booleans())
def test_one_bad_lidar_packet_spoils_no_later_turn(index, how, keep_length):
    def turns(packets):
        stream = LidarStream()
        return [turn for packet in packets for turn in stream.feed(packet)] + stream.flush()

    packets = list(lidar_packets())
    bad = damaged(packets[index], (how[0] ** 4, *how[1:]))[0]
    packets[index] = bad.ljust(1248)[:1248] if keep_length else bad
    found = turns(packets)
    assert all(np.isfinite(to_image(turn).points_lidar).all() for turn in found)
    assert turns(lidar_packets())[2].packets in [turn.packets for turn in found]


@given(damage)
def test_a_damaged_pcap_gives_the_packets_before_the_damage(how):
    writer = PcapWriter(file := io.BytesIO())
    for k, packet in enumerate(lidar_packets()[:8]):
        writer.write(1e9 + k, bytes(4), 6699, packet)
    content, start, _ = damaged(file.getvalue(), how)
    with contextlib.suppress(InputError) if start < 24 else contextlib.nullcontext():
        found, whole = (
            [payload for _, _, payload in PcapReader(io.BytesIO(content), "x")],
            max(start - 24, 0) // 1306,
        )
        assert found[:whole] == lidar_packets()[:whole]


@given(damage, sizes)
def test_poses_outside_the_damage_are_all_kept(how, lengths):
    frames = [pose.encode(Pose.unknown(k)) for k in range(30)]
    content, start, end = damaged(b"".join(frames), how)
    reader = PoseReader()
    found = {
        record.time_ns
        for piece in pieces(content + bytes(1024), lengths)
        for record in reader.feed(piece)
    }
    assert (
        {frames.index(frame) for frame in untouched(frames, start, end)} <= found <= set(range(30))
    )


@given(st.lists(st.binary(min_size=1, max_size=300), max_size=6), sizes, damage)
def test_chunked_replies_however_they_are_cut(chunks, lengths, how):
    content = b"HTTP/1.1 200 OK\r\nTRANSFER-ENCODING: Chunked\r\n\r\n" + b"".join(
        b"%X;x=1\r\n%s\r\n" % (len(c), c) for c in chunks
    )
    reply = Reply()
    assert b"".join(map(reply.feed, pieces(content, lengths))) == b"".join(chunks)
    with contextlib.suppress(CasterError):
        assert len(b"".join(map(Reply().feed, pieces(damaged(content, how)[0], lengths)))) <= len(
            content
        ) + len(how[2])


@given(damage, st.sampled_from([2.11, 3.04]))
def test_damaged_rinex_loses_only_the_records_hit(tmp_path, how, version):
    drive, path = street_drive(), tmp_path / "file"
    for text, read, total, slack in (
        (observation_text(drive, version, 12), lambda rinex: list(Observations(rinex)), 12, 3),
        (
            navigation_text(drive.ephemerides[:12], version),
            lambda rinex: read_navigation(rinex)[0],
            12,
            2,
        ),
    ):
        head, mark, body = text.encode().partition(b"END OF HEADER\n")
        path.write_bytes(head + mark + damaged(body, how)[0])
        assert len(read(header.load(path))) >= total - slack
        path.write_bytes(damaged(head, how)[0] + mark + body)
        with contextlib.suppress(InputError):
            read(header.load(path))


@given(damage)
def test_damaged_text_files_give_a_result_or_one_line(tmp_path, how):
    table = b"time,a,b\n" + b"".join(b"%d,1.5,-2e3\n" % k for k in range(20))
    config = (ROOT / "config/vehicle.yaml").read_bytes()
    for content, read in (
        (table, lambda path: read_columns(path, ("time", "b")).size),
        (config, load_config),
    ):
        (tmp_path / "file").write_bytes(damaged(content, how)[0])
        try:
            assert read(tmp_path / "file")
        except InputError as error:
            assert "\n" not in str(error)


@given(damage)
def test_a_damaged_capture_gives_only_true_events(tmp_path, how):
    original = ROOT / "tests/compatibility/capture-1.mcap"
    content, start, _ = damaged(original.read_bytes(), how)
    (tmp_path / "x.mcap").write_bytes(content)
    with contextlib.suppress(InputError) if start < 4000 else contextlib.nullcontext():
        found = set(open_capture(tmp_path / "x.mcap").events())
        assert found <= set(open_capture(original).events())
        assert found or start < len(content) / 2
