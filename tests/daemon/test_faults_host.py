"""Faults of consumers, the worker and the clocks, each through the real daemon."""

import contextlib
import os
import signal
import socket
from pathlib import Path

import pytest

from planefix.drivers.containers.capture.events import Topic
from planefix.simulator.rig import SerialPort, free_port
from tests.support.drives import make_drive
from tests.support.live import live

pytestmark = pytest.mark.slow


def signal_worker(run, number):
    pid = run.daemon.process.pid
    (child,) = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    os.kill(int(child), number)


def test_consumers_that_do_not_read_are_too_many_or_are_unplugged(tmp_path):
    autopilot, port, heard = SerialPort(tmp_path / "autopilot"), free_port(), []
    with live(tmp_path) as run, contextlib.ExitStack() as stack:
        run.config["outputs"] += [
            {"format": "pose", "to": f"tcp-listen://:{port}", "max_clients": 3},
            {"format": "nmea", "to": str(autopilot.path)},
            {"format": "mavlink", "to": f"udp://127.0.0.1:{free_port(socket.SOCK_DGRAM)}"},
        ]
        clients = [stack.enter_context(socket.socket()) for _ in range(20)]

        def connect(some):
            for client in some:
                client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
                client.connect(("127.0.0.1", port))

        def listen():
            connect(clients[-1:])
            heard.append(autopilot.read())

        run.play(
            10,
            at={
                0.5: lambda: connect(clients[:-1]),
                2: autopilot.unplug,
                4: autopilot.plug,
                9: listen,
            },
        )
        run.survived(
            "turned a client away",
            "dropped a client that does not read",
            f"cannot open {autopilot.path}",
        )
        assert clients[-1].recv(4) == b"PFXP"
        assert b"$GPRMC" in heard[0]
    autopilot.unplug()


def test_the_worker_is_killed(tmp_path):
    with live(tmp_path) as run:
        run.play(20, at={4: lambda: signal_worker(run, signal.SIGKILL)})
        run.survived("the fusion worker died")
        resets = [pose.resets for pose in run.poses()]
        assert resets == sorted(resets)
        assert (
            resets[0] == 0 < resets[-1] < 10
        )  # the restart, and the steps until it is fixed again


def test_a_hung_worker_starves_the_watchdog_and_is_replaced(tmp_path):
    with live(tmp_path) as run:
        run.play(22, at={3: lambda: signal_worker(run, signal.SIGSTOP)})
        run.survived("the fusion worker hung")
        fed = "".join("W" if "WATCHDOG=1" in notice else "-" for _, notice in run.daemon.notices)
        assert "W------" in fed
        assert "-WWW" in fed.split("------", 1)[1]
        assert 4 not in run.qualities(5, 7)


def test_overload_drops_scans_and_replays_byte_for_byte(tmp_path):
    with live(tmp_path, lidar=True) as run:
        run.config["capture"] = {"file_minutes": 0.05}
        run.play(
            11,
            at={
                7: lambda: signal_worker(run, signal.SIGSTOP),
                8.2: lambda: signal_worker(run, signal.SIGCONT),
            },
        )
        run.survived("scans are being left out")
        assert any(b"scan_overload" in drop for drop in run.captured(Topic.DROP))
        assert b"".join(run.captured(Topic.POSE)) == (tmp_path / "out.pose").read_bytes()
        assert len(list((tmp_path / "capture").iterdir())) >= 3


STEPPING_CLOCK = """
import time
_start, _true = time.monotonic(), time.time_ns
time.time_ns = lambda: _true() - 10**17 * (int(time.monotonic() - _start) // 3 % 2)
time.time = lambda: time.time_ns() / 1e9
"""


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        (
            {"start_gps": "2025-03-15T23:59:54", "latitude_deg": -34.6, "longitude_deg": -58.4},
            [b",S,05823.", b",W,"],
        ),
        (
            {"start_gps": "2026-01-01T00:00:12"},
            [b"$GPRMC,235959.", b",311225,", b"$GPRMC,000000.", b",010126,"],
        ),
        (
            {"start_gps": "2026-01-01T00:00:12", "leap_second": True},
            [b"$GPRMC,235960.", b"$GPRMC,000000."],
        ),
    ],
    ids=["week's end, south and west", "UTC midnight", "leap second"],
)
def test_awkward_times_and_places_on_a_host_whose_clock_steps(changes, expected, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(STEPPING_CLOCK)
    with live(tmp_path, drive=make_drive(route=[{"length_m": 70}], **changes), lidar=True) as run:
        run.environment = {"TZ": "Pacific/Chatham", "PYTHONPATH": str(tmp_path)}
        run.play(9.5)
        run.survived()
        assert all(text in (tmp_path / "out.nmea").read_bytes() for text in expected)
        assert run.qualities(5.5, 9) == {4}
        assert {pose.resets for pose in run.poses()} == {0}
        assert "clock" not in run.log
        assert any(pose.mode == "rli-ap" for pose in run.poses()[-100:])
