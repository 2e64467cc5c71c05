"""The store's records and its folder."""

import contextlib
import json
import struct
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from planefix.drivers.common.errors import InputError
from planefix.drivers.common.faults import Problem
from planefix.drivers.containers.state.folder import StateFolder, name_of, read_record, record_names
from planefix.drivers.containers.state.records import Navigation, decode, encode
from planefix.fusion.measurements import GlonassEphemeris, Klobuchar
from planefix.fusion.memory.records import (
    BaseSite,
    MapTile,
    StartPose,
    StoredCalibration,
    StoredScan,
    StoreOpened,
)
from planefix.fusion.memory.tiles import MAPPED, TILE_M
from planefix.fusion.sensors.lidar.patches import PATCH
from tests.support.drives import street_drive

KEY, MOUNTING = (20000, -5000, 24000), {"antenna": [0.2, 0.0, 1.8]}
RELEASED = Path(__file__).parents[1] / "compatibility" / "state-1"


def tile(count=5, key=KEY):
    random, patches = np.random.default_rng(count), np.zeros(count, MAPPED)
    patches["centre"] = (key + random.uniform(0, 1, (count, 3))) * TILE_M
    normals = random.normal(size=(count, 3))
    patches["normal"] = normals / np.linalg.norm(normals, axis=1)[:, None]
    patches["seen_from"], patches["kind"] = patches["centre"] + 20 * normals, np.arange(count) % 4
    patches["sigma_m"], patches["log_odds"], patches["looked_ns"] = 0.03, 1.5, 1_480_000_000 * 10**9
    return MapTile(key, patches, BaseSite(12, (4e6, -1e6, 4.8e6)))


def records():
    glonass = GlonassEphemeris(
        140, 10**18, -3, (1e7, 2e7, 3e6), (1.0, 2.0, 3.0), (0.0,) * 3, 1e-5, 0
    )
    navigation = (*street_drive().ephemerides[:2], glonass, Klobuchar((1e-8,) * 8))
    place, seen = np.array([4e6, -1e6, 4.8e6]), np.zeros(2, PATCH)
    seen["centre"], seen["normal"], seen["kind"] = [[5, 1, 0], [0, 9, 2]], -np.eye(3)[:2], [2, 0]
    scan = StoredScan(seen, np.eye(3), np.eye(3) / 1e6)
    return [
        StartPose(
            np.ones(3), place, np.eye(3) / 1e3, np.eye(3), np.eye(3) / 1e6, True, scan, 10**18
        ),
        StoredCalibration(np.arange(6) / 100, np.eye(6) / 1e4, 10**18),
        Navigation(navigation),
        tile(),
    ]


@contextlib.contextmanager
def opened(folder, mounting=MOUNTING, limit_bytes=1e6):
    with contextlib.closing(StateFolder(folder, mounting, limit_bytes)) as state:
        yield state


def filled(folder):
    with opened(folder) as state:
        state.opening()
        state.exchange(records(), [])
    return contents(folder)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def kinds(state):
    return [fault.kind for fault in state.take_faults()]


def test_each_record_comes_back_and_a_tile_to_a_tenth_of_a_millimetre():
    for record in records():
        assert encode(decode(encode(record)).record) == encode(record)
    assert decode(encode(records()[2])).record == records()[2]
    given_tile, read = tile(200), decode(encode(tile(200))).record
    assert (read.key, read.base) == (given_tile.key, given_tile.base)
    for name, tolerance in ("centre", 1e-4), ("normal", 1e-4), ("seen_from", 0.06), ("sigma_m", 0):
        assert np.abs(read.patches[name] - given_tile.patches[name]).max() <= tolerance


def test_a_record_cut_or_changed_at_any_byte_is_refused():
    for data in map(encode, records()):
        for at in range(len(data)):
            for damaged in data[:at], data[:at] + bytes([data[at] ^ 0x10]) + data[at + 1 :]:
                with pytest.raises(ValueError, match=r"^its? ") as error:
                    decode(damaged)
                assert type(error.value) is ValueError  # and is never taken for a newer one


def sealed(body, version=1):
    return (
        struct.pack("<8sHHII", b"planefix", version, version ^ 0xFFFF, len(body), zlib.crc32(body))
        + body
    )


_JUNK = st.recursive(
    st.none() | st.floats() | st.integers() | st.text(max_size=3), st.lists, max_leaves=6
)


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.integers(0, 3), st.integers(0, 9), _JUNK, st.binary(max_size=64))
def test_any_value_under_a_right_checksum_is_read_or_refused(which, field, junk, rows):
    fields = json.loads(encode(records()[which])[20:].partition(b"\n")[0])
    fields[sorted(fields)[field % len(fields)]] = junk
    try:
        record = decode(sealed(json.dumps(fields).encode() + b"\n" + rows)).record
    except ValueError:
        return
    assert decode(encode(record)).record is not None


@pytest.mark.parametrize("which", range(4))
def test_a_cut_file_is_set_aside_with_a_warning_and_costs_only_itself(tmp_path, which):
    before, path = filled(tmp_path), tmp_path / name_of(records()[which])
    path.write_bytes(cut := before[path][:37])
    with opened(tmp_path) as state:
        found = [*state.opening(), *state.exchange([], [KEY])]
        assert kinds(state) == [Problem.STATE_DAMAGED]
        state.exchange(records(), [])
    assert set(before.values()) - set(found) == {before[path]}
    assert contents(tmp_path) == before | {path.with_name(f"{path.name}.aside-1"): cut}


def test_a_newer_store_is_neither_used_nor_changed(tmp_path):
    filled(tmp_path)
    (tmp_path / "format.pfx").write_bytes(sealed(b"anything", version=2))
    (tmp_path / "pose.pfx").write_bytes(b"of a kind that is not known yet")
    before = contents(tmp_path)
    with opened(tmp_path) as state:
        assert state.opening() == state.exchange([tile(9), *records()], [KEY, (1, 2, 3)]) == []
        assert kinds(state) == [Problem.STATE_NEWER]
    assert contents(tmp_path) == before


def test_a_changed_mounting_sets_the_pose_and_the_calibration_aside(tmp_path):
    before = filled(tmp_path)
    with opened(tmp_path, {"antenna": [0.5, 0.0, 1.8]}) as state:
        assert [type(decode(data).record) for data in state.opening()] == [StoreOpened, Navigation]
        assert set(kinds(state)) == {Problem.STATE_MOUNTING}
    assert sorted(contents(tmp_path).values()) == sorted(before.values())


def test_at_the_size_limit_the_map_stops_growing_and_the_pose_is_still_written(tmp_path):
    filled(tmp_path)
    with opened(tmp_path, limit_bytes=100) as state:
        state.exchange([tile(50), tile(key=(1, 2, 3)), replace(records()[0], time_ns=5)], [])
        assert set(kinds(state)) == {Problem.STATE_FULL}
    assert len(read_record(tmp_path, name_of(tile()))[1].record.patches) == 5
    assert read_record(tmp_path, "pose.pfx")[1].record.time_ns == 5


def test_a_write_that_fails_leaves_the_old_file(tmp_path, monkeypatch):
    before = filled(tmp_path)

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with opened(tmp_path) as state:
        state.exchange([replace(records()[0], time_ns=5)], [])
        assert kinds(state) == [Problem.STATE_FAILED]
    assert (tmp_path / "pose.pfx").read_bytes() == before[tmp_path / "pose.pfx"]


def test_two_processes_cannot_share_a_store_and_a_file_is_no_folder(tmp_path):
    with opened(tmp_path), pytest.raises(InputError, match="another planefix"):
        StateFolder(tmp_path, MOUNTING, 1e6)
    (tmp_path / "file").write_text("")
    with pytest.raises(InputError, match="cannot hold the state"):
        StateFolder(tmp_path / "file", MOUNTING, 1e6)


def test_a_store_of_version_1_opens_whole():
    read = [read_record(RELEASED, name)[1].record for name in record_names(RELEASED)]
    assert {encode(record) for record in read} == set(map(encode, [StoreOpened(), *records()]))
