"""Markers and heights, folders of runs, and what a call or a failed write leaves behind."""

import os
import resource
import shutil
import tempfile
import threading
from unittest import mock

import numpy as np
import pytest
import zstandard

import planefix as api
from planefix.daemon.config.estimation import Gnss
from planefix.daemon.pipeline.base_place import BasePlace
from planefix.drivers.containers.bag.bag import Bag
from planefix.drivers.containers.capture.reader import open_capture
from planefix.drivers.containers.capture.writer import CaptureWriter, Limits
from planefix.fusion.common.frames import ecef_from_enu, geodetic
from planefix.fusion.measurements import Station
from tests.support.formats import FORMATS
from tests.support.outside import ROOT, data, planefix

ANTENNA = np.array([-3959400.631, 3385704.533, 3667523.111])
UP = ecef_from_enu(ANTENNA)[:, 2]
MARKER = ANTENNA - 1.8 * UP
CAPTURE = ROOT / "tests/compatibility/capture-1.mcap"


def cut(name, first, last, marker=None, height_m=0.0):
    head, *epochs = (data("car-rtk") / name).read_text().split("\n>")
    stated = {"APPROX POSITION XYZ": marker, "ANTENNA: DELTA H/E/N": (height_m, 0, 0)}
    lines = [
        "".join(f"{value:14.4f}" for value in stated[label]).ljust(60) + label
        if marker is not None and (label := line[60:].strip()) in stated
        else line
        for line in head.split("\n")
    ]
    return "\n>".join(["\n".join(lines), *epochs[first:last]]) + "\n"


def solved(tmp_path, bases, **options):
    (tmp_path / "rover").write_text(cut("SEPT265G.21O", 0, 12))
    (folder := tmp_path / "bases").mkdir(exist_ok=True)
    for k, base in enumerate(bases):
        (folder / f"{9 - k}.obs").write_text(cut("3034265G.21O", *base))
    return api.solve(tmp_path / "rover", folder, data("car-rtk") / "SEPT2650.21P", **options)


def llh(point):
    latitude, longitude, height_m = geodetic(point)
    return np.degrees(latitude), np.degrees(longitude), height_m


@pytest.mark.parametrize(
    ("bases", "options"),
    [
        ([(0, 12, MARKER, 1.8)], {}),
        ([(0, 12, MARKER, 1.8)], {"base_ecef": MARKER}),
        ([(0, 12, MARKER, 1.8)], {"base_ecef": ANTENNA}),
        ([(0, 12, MARKER, 0.7)], {"base_height": 1.8}),
        ([(0, 12, ANTENNA, 0.7)], {"base_ecef": ANTENNA, "base_height": 0}),
        ([(0, 12)], {"base_llh": llh(MARKER), "base_height": 1.8}),
        ([(0, 7, MARKER, 1.8), (5, 12, MARKER + 2, 1.8)], {"base_llh": llh(MARKER)}),
    ],
)
def test_every_way_to_place_the_base_gives_one_track(tmp_path, bases, options):
    right = solved(tmp_path, [(0, 12)], base_ecef=ANTENNA)
    track = solved(tmp_path, bases, pos=tmp_path / "out.pos", rover_height=2.0, **options)
    assert track.fixed.all()
    lowered = right.position_ecef_m - 2 * ecef_from_enu(right.position_ecef_m[0])[:, 2]
    assert track.position_ecef_m == pytest.approx(lowered, abs=0.002)
    head = dict(line.split(":", 1) for line in (tmp_path / "out.pos").read_text().split("\n")[:4])
    assert np.array(head["% ref pos   "].split(), float) == pytest.approx(ANTENNA, abs=3e-4)
    assert head["% rover     "] == " 2.0000 m below the antenna"


@pytest.mark.parametrize("given", [None, tuple(MARKER), tuple(ANTENNA), tuple(ANTENNA + 0.5)])
def test_a_raised_antenna_raises_the_base_however_it_was_placed(given):
    place, found = BasePlace(Gnss(base_ecef=given)), []
    for height_m in 1.8, 2.3:
        place.corrected(Station(7, tuple(MARKER + height_m * UP), False, (0, 0, height_m)))
        found.append(place.antenna_ecef)
    assert np.subtract(found[1], found[0]) == pytest.approx(0.5 * UP, abs=1e-6)
    assert found[0] == pytest.approx(ANTENNA + 0.5 * (given == tuple(ANTENNA + 0.5)), abs=1e-6)


def test_a_call_keeps_no_pipe_and_a_track_knows_its_inputs_from_any_folder(tmp_path, monkeypatch):
    nav, sizes = data("car-rtk") / "SEPT2650.21P", []
    os.mkfifo(pipe := tmp_path / "pipe")
    for count in 2, 4:
        text = cut("SEPT265G.21O", 0, count)
        threading.Thread(target=pipe.write_text, args=(text,), daemon=True).start()
        sizes.append(len(api.solve(pipe, nav=nav)))
    assert sizes == [2, 4]
    (tmp_path / "rover").write_text(text)
    monkeypatch.chdir(tmp_path)
    little = shutil.disk_usage(tmp_path)._replace(free=50 << 20)
    with mock.patch("shutil.disk_usage", return_value=little):
        track = api.solve("rover", nav=nav, smooth=True)
    monkeypatch.chdir(ROOT)
    with pytest.raises(api.InputError, match="named twice"):
        track.to_csv(tmp_path / "rover")


def write_run(folder, name, events):
    metadata = {
        k: v for k, v in open_capture(CAPTURE).metadata.items() if k not in ("run", "index")
    }
    writer = CaptureWriter(folder, name, metadata, Limits(1e9, 1e9, 1e9, False))
    for event in events:
        writer.add(event)
    writer.close()


def test_a_folder_of_runs_is_a_day_without_its_copies_and_empty_runs(tmp_path):
    events = list(open_capture(CAPTURE).events())
    for name, own in ("a", events), ("b", events), ("c", events[:1]):
        write_run(tmp_path, name, [e for e in own if name != "c" or e.topic != "rover"])
    shutil.copy(tmp_path / "planefix-a-00000.mcap", tmp_path / "planefix-a-00000 (copy).mcap")
    one = api.replay(CAPTURE)
    assert api.replay(tmp_path).position_ecef_m.tolist() == one.position_ecef_m.tolist() * 2
    assert open_capture(tmp_path, newest=True).name == "b"


def test_a_capture_file_with_a_zeroed_head_is_read_past_and_named(tmp_path):
    shutil.copytree(data("captures"), tmp_path / "c", copy_function=shutil.copyfile)
    whole, second = (
        list(open_capture(tmp_path / "c").events()),
        sorted((tmp_path / "c").iterdir())[1],
    )
    second.write_bytes(bytes(4096) + second.read_bytes()[4096:])
    found = list((capture := open_capture(tmp_path / "c")).events())
    assert capture.damage
    assert set(found) < set(whole)
    second.unlink()
    assert len(list((capture := open_capture(tmp_path / "c")).events())) <= len(found)
    assert capture.damage["missing_files"] == 1


def test_an_export_that_fails_names_the_file_and_leaves_nothing(tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    result = planefix("export", CAPTURE, tmp_path / "out", preexec_fn=limit)
    assert result.returncode == 1
    assert f"{tmp_path / 'out'}/" in result.stderr.splitlines()[-1]
    assert not (tmp_path / "out").exists()


def test_a_packed_bag_has_no_copy_with_a_name(tmp_path, monkeypatch):
    FORMATS["clouds"].write(tmp_path / "bag", FORMATS["clouds"].samples())
    packed = zstandard.compress(next((tmp_path / "bag").glob("*.db3")).read_bytes())
    (tmp_path / "a.db3.zstd").write_bytes(packed)
    (temporary := tmp_path / "tmp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))
    bag = Bag(tmp_path / "a.db3.zstd")
    assert (len(bag.channels), list(temporary.iterdir())) == (1, [])
