import errno
import random
import threading
import time

import pytest
from mcap.reader import make_reader
from mcap.writer import Writer

from planefix.drivers.common.errors import InputError
from planefix.drivers.containers.capture import writer as capture_writer
from planefix.drivers.containers.capture.events import Event, Topic
from planefix.drivers.containers.capture.reader import open_capture
from planefix.drivers.containers.capture.writer import CaptureWriter, Limits
from planefix.drivers.messages import words

METADATA = {"release": "0", "config": "{}"}
EVENTS = [Event(Topic.ROVER, k * 10**9, random.Random(k).randbytes(10_000)) for k in range(1, 13)]


@pytest.fixture(autouse=True)
def quick_flush(monkeypatch):
    monkeypatch.setattr(capture_writer, "_FLUSH_S", 0.002)
    monkeypatch.setattr(capture_writer, "_CLOSE_S", 30)


def write(folder, run="a", **limits):
    writer = CaptureWriter(
        folder,
        run,
        METADATA,
        Limits(**vars(Limits(1e9, 1e9, 1e9, False)) | limits),
    )
    for event in EVENTS:
        writer.rotate_if_due(event.arrival_ns)
        writer.add(event)
        while writer._backlog and not writer.problem:
            time.sleep(0.002)
        time.sleep(0.01)
    writer.close()
    return writer


@pytest.mark.parametrize("limits", [{"file_s": 4}, {"file_bytes": 35_000}])
def test_files_rotate_and_read_back_as_one_run(limits, tmp_path):
    write(tmp_path, **limits)
    capture = open_capture(tmp_path)
    assert len(capture.files) > 1
    assert (list(capture.events()), capture.from_start) == (EVENTS, True)
    with capture.files[0].open("rb") as file:
        _, channel, message = next(make_reader(file).iter_messages())
    assert (channel.topic, message.data) == ("rover", EVENTS[0].data)


def test_at_the_quota_it_stops_unless_told_to_delete(tmp_path):
    (tmp_path / "notes.mcap").write_bytes(b"the user's own")
    assert "quota" in words(write(tmp_path, file_s=2, quota_bytes=60_000).problem)
    assert list(open_capture(tmp_path).events())[:5] == EVENTS[:5]
    assert not write(tmp_path, "b", file_s=2, quota_bytes=60_000, delete_old=True).problem
    capture = open_capture(tmp_path)
    assert (capture.name, capture.from_start, list(capture.events())[-3:]) == (
        "b",
        False,
        EVENTS[-3:],
    )
    assert (tmp_path / "notes.mcap").exists()


def test_a_cut_file_gives_all_its_whole_chunks(tmp_path):
    write(tmp_path)
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:100_000])
    capture = open_capture(path)
    events = list(capture.events())
    assert events == EVENTS[: len(events)]
    assert (len(events) >= 6, capture.damage["cut_files"]) == (True, 1)


def test_a_full_disk_stops_it_with_the_cause(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Writer, "flush", full)
    assert words(write(tmp_path).problem) == "capture stopped: No space left on device"


def test_a_disk_that_hangs_never_blocks_the_caller(tmp_path, monkeypatch):
    released = threading.Event()
    monkeypatch.setattr(Writer, "start", lambda *_: released.wait())
    writer = CaptureWriter(tmp_path, "a", METADATA, Limits(1e9, 1e9, 1e9, False))
    for _ in range(4000):
        writer.add(EVENTS[0])
    assert "too slow" in words(writer.problem)
    assert len(writer._backlog) < 3500
    released.set()
    writer.close()


def test_several_runs_must_be_told_apart(tmp_path):
    write(tmp_path, "a")
    write(tmp_path, "b")
    with pytest.raises(InputError, match="holds 2 runs"):
        open_capture(tmp_path)
    assert open_capture(tmp_path / "planefix-a").name == "a"


@pytest.mark.parametrize("version", ["1", "2"])
def test_a_newer_format_and_a_chunk_that_unpacks_too_far_are_refused(version, tmp_path):
    with (tmp_path / "x.mcap").open("wb") as file:
        writer = Writer(file)
        writer.start()
        writer.add_metadata("planefix", METADATA | {"format": version, "run": "a", "index": "0"})
        writer.add_message(writer.register_channel("rover", "", 0), 0, bytes(40 << 20), 0)
        writer.finish()
    if version == "2":
        with pytest.raises(InputError, match="format 2 is newer"):
            open_capture(tmp_path)
    else:
        capture = open_capture(tmp_path)
        assert (list(capture.events()), capture.damage["damaged_chunks"]) == ([], 1)
