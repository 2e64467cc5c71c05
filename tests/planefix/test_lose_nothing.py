"""No command replaces an input or a stranger's file, and a run that is cut short leaves no trace."""

import contextlib
import csv
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from planefix.commands import batch, simulate
from planefix.drivers.common.errors import InputError
from planefix.drivers.outputs import files
from planefix.drivers.outputs.files import output_file, output_folder, refuse_clashes
from tests.support.outside import ROOT, planefix

CAPTURE = ROOT / "tests/compatibility/capture-1.mcap"


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_another_name_for_an_input_is_refused(link, tmp_path):
    (tmp_path / "input").write_text("kept")
    link(tmp_path / "input", tmp_path / "latest")
    with pytest.raises(InputError, match="named twice"):
        refuse_clashes([tmp_path / "latest"], [tmp_path / "input"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("report capture.mcap --output latest", "named twice"),
        ("replay capture.mcap --config config --pos password", "named twice"),
        ("batch capture.mcap report.html --output report.html", "named twice"),
        ("report capture.mcap", "is not a planefix report"),
        ("run --config config", "named twice"),
    ],
)
def test_commands_refuse_before_they_write(arguments, message, tmp_path):
    shutil.copy(CAPTURE, tmp_path / "capture.mcap")
    (tmp_path / "latest").symlink_to("capture.mcap")
    (tmp_path / "report.html").write_text("<title>Minutes</title>")
    (tmp_path / "password").write_text("secret")
    (tmp_path / "config").write_text(
        "rover: {port: ./absent}\nbase: {password_file: password}\noutputs: [{to: 'file:config'}]"
    )
    before, done = contents(tmp_path), planefix(*arguments.split(), cwd=tmp_path)
    assert (done.returncode, message in done.stderr, contents(tmp_path)) == (2, True, before)


@pytest.mark.parametrize("nameless", [True, False])
def test_a_file_is_replaced_whole_through_its_link_or_not_at_all(nameless, tmp_path, monkeypatch):
    if not nameless:
        monkeypatch.setattr(files.os, "O_TMPFILE", os.O_DIRECTORY)
    (target := tmp_path / "track").write_text("old")
    target.chmod(0o640)
    (link := tmp_path / "latest").symlink_to("track")
    with (
        pytest.raises(KeyboardInterrupt),
        output_folder(tmp_path / "a/b"),
        output_file(link) as file,
    ):
        file.write(b"half")
        assert len(list(tmp_path.glob(".*"))) == (not nameless)
        raise KeyboardInterrupt
    assert contents(tmp_path) == {"track": b"old", "latest": b"old"}
    with output_file(link) as file:
        file.write(b"new")
    assert contents(tmp_path) == {"track": b"new", "latest": b"new"}
    assert (link.is_symlink(), target.stat().st_mode & 0o777) == (True, 0o640)


def test_simulate_replaces_only_a_simulated_drive(tmp_path):
    (scenario := tmp_path / "scenario").write_text("{wait_s: 1, route: [{length_m: 5}]}")
    for seed in (1, 2):
        simulate.run(tmp_path / "own", scenario, seed, with_lidar=False)
    (tmp_path / "rover.gps").write_text("a real drive")
    with pytest.raises(InputError, match="is not from a simulated drive"):
        simulate.run(tmp_path, scenario, 1, with_lidar=False)
    assert (tmp_path / "rover.gps").read_text() == "a real drive"


def has_a_file_open_in(folder, pid):
    for descriptor in Path(f"/proc/{pid}/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):  # closed since it was listed
            if descriptor.readlink().parent == folder:
                return True
    return False


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_leaves_the_old_result_and_no_litter(number, tmp_path):
    (tmp_path / "track").write_text("old")
    os.mkfifo(pipe := tmp_path / "unread")
    command = [sys.executable, "-m", "planefix", "replay", CAPTURE, "--pos", "track", "--csv", pipe]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE) as child:
        try:
            # It has begun the first output once it waits for a reader of the second.
            deadline = time.monotonic() + 120
            while not has_a_file_open_in(tmp_path, child.pid):
                assert time.monotonic() < deadline and child.poll() is None
                time.sleep(0.05)
            child.send_signal(number)
            assert b"Traceback" not in child.communicate(timeout=60)[1]
        finally:
            child.kill()
    pipe.unlink()
    assert (child.returncode != 0, contents(tmp_path)) == (True, {"track": b"old"})


SIGNAL_IN_A_FINALISER = """
import signal, sys, time
from planefix import cli

class Finalised:
    def __del__(self):
        signal.raise_signal(int(sys.argv[1]))

cli.app = lambda **_: (Finalised() is None, time.sleep(20), print("went on"))
cli.main()
"""


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_that_comes_in_a_finaliser_still_ends_the_command(number):
    command = [sys.executable, "-c", SIGNAL_IN_A_FINALISER, str(number.value)]
    result = subprocess.run(command, capture_output=True, timeout=60)
    assert (result.returncode != 0, result.stdout) == (True, b"")


def test_after_ctrl_c_batch_starts_nothing_new_and_writes_its_rows(tmp_path, monkeypatch):
    started = []

    def summarise_slowly(order, stopped):
        if not stopped.is_set():
            started.append(order)
            if len(started) > 1:
                stopped.wait(60)
            return order.failed("") | {"epochs": 1}

    def press_ctrl_c(_):
        raise KeyboardInterrupt

    for name in "abcde":
        (tmp_path / name).mkdir()
        shutil.copy(CAPTURE, tmp_path / name)
    monkeypatch.setattr(batch, "_in_own_process", summarise_slowly)
    monkeypatch.setattr(batch, "progress", lambda _: batch.contextlib.nullcontext(press_ctrl_c))
    assert batch.run([tmp_path], None, None, tmp_path / "table", batch.Workers(1, None)) == 130
    assert len(list(csv.DictReader((tmp_path / "table").read_text().splitlines()))) == 1
    assert len(started) <= 2
