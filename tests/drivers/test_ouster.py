"""Ouster's real packets against its maker's figures, and its profiles and metadata."""

import json

import numpy as np
import pytest
from hypothesis import given

from planefix.daemon.config.model import Config
from planefix.daemon.files.sensors import ImuFile
from planefix.drivers.common.errors import InputError
from planefix.drivers.lidars.ouster_metadata import read_metadata
from planefix.drivers.lidars.stream import LidarStream
from planefix.fusion.common.gpstime import SECOND
from tests.support.damage import damage, damaged
from tests.support.lidars import OS0, OS1, path_of, points_of, read, records
from tests.support.outside import data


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


@given(damage)
def test_damaged_metadata_gives_a_result_or_one_line(how):
    text = damaged(path_of(f"{OS0}.json").read_bytes(), how)[0].decode("latin-1")
    try:
        assert read_metadata(text).packet_bytes > 0
    except ValueError as error:
        assert "\n" not in str(error)
