"""The running daemon: latency, load, memory and start-up. The daemon has one core to itself."""

import contextlib
import os
import pickle
import socket
import struct
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.timing import one_core
from planefix.drivers.containers.capture.events import Topic, datagrams
from planefix.drivers.containers.capture.reader import open_capture
from planefix.fusion.common.gpstime import DAY, SECOND
from planefix.simulator.drive import Drive, Sent
from planefix.simulator.launcher import Daemon
from planefix.simulator.rig import LOOPBACK, Rig
from planefix.simulator.scenario import Scenario

_RELAY = """
import asyncio, socket, sys, serial_asyncio_fast
out = socket.socket(type=socket.SOCK_DGRAM)
class Relay(asyncio.Protocol):
    def data_received(self, data): out.sendto(data, ("127.0.0.1", int(sys.argv[2])))
loop = asyncio.new_event_loop()
loop.run_until_complete(serial_asyncio_fast.create_serial_connection(loop, Relay, sys.argv[1]))
print(flush=True)
loop.run_forever()
"""
_SO_TIMESTAMPNS = 35
_SETTLE_S = 5.0


def block_drive(laps: int, **changes: object) -> Drive:
    """Laps of just over a minute."""
    turn = {"length_m": 24, "speed_mps": 5, "turn_deg": 90}
    route = [
        leg
        for street in ("open", "canyon", "alley", "canyon")
        for leg in ({"length_m": 82, "street": street}, turn)
    ]
    return Drive(Scenario.model_validate({"route": route, "laps": laps, "wait_s": 2} | changes))


class Listener:
    """Datagrams with the kernel's time of arrival, so that this process's own delays do not count."""

    def __init__(self) -> None:
        self._socket = socket.socket(type=socket.SOCK_DGRAM)
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        self._socket.bind((LOOPBACK, 0))
        self.port: int = self._socket.getsockname()[1]
        self.heard: list[tuple[int, bytes]] = []
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        while True:
            data, ancillary, *_ = self._socket.recvmsg(8192, 64)
            seconds, nanos = struct.unpack("qq", ancillary[0][2])
            self.heard.append((seconds * SECOND + nanos, data))


def _spooled(drive: Drive, path: Path) -> Callable[[], Iterator[Sent]]:
    """Made beforehand, so that simulating does not disturb the measurement."""
    with path.open("wb") as file:
        for sent in drive.timeline():
            pickle.dump(sent, file)

    def read() -> Iterator[Sent]:
        with path.open("rb") as file, contextlib.suppress(EOFError):
            while True:
                yield pickle.load(file)

    return read


def _play(rig: Rig, timeline: Iterator[Sent], end_s: float) -> tuple[dict[int, int], int]:
    """When the IMU sample of each hundredth of a second was written, and the LiDAR packets sent."""
    written, packets = {}, [0]

    def send(sent: Sent) -> None:
        if sent.data[:3] == b"\xaa\x44\x13":
            rig.answer_commands()
            written[round(sent.second * 100)] = time.time_ns()
            rig.serial.write(sent.data)
        else:
            packets[0] += sent.topic == Topic.LIDAR
            rig.send(sent)

    rig.play(
        iter(lambda: sent if (sent := next(timeline)).second < end_s else None, None), each=send
    )
    return written, packets[0]


def family(pid: int) -> list[Path]:
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return [Path("/proc", str(member)) for member in (pid, *children)]


def _cpu_s(pid: int) -> float:
    return sum(
        sum(map(int, (p / "stat").read_text().split()[13:15])) for p in family(pid)
    ) / os.sysconf("SC_CLK_TCK")


def _peak_mb(pid: int) -> float:
    return (
        sum(int((p / "status").read_text().split("VmHWM:")[1].split()[0]) for p in family(pid))
        * 1024
        / 1e6
    )


def _relay_ms(drive: Drive, folder: Path) -> float:
    with contextlib.closing(Rig(folder, b"")) as rig:
        listener = Listener()
        with one_core(max):
            command = [sys.executable, "-c", _RELAY, str(rig.serial.path), str(listener.port)]
            relay = subprocess.Popen(command, stdout=subprocess.PIPE)
        if relay.stdout:
            relay.stdout.readline()
        with one_core(min):
            written, _ = _play(rig, iter(drive.rover), 30)
        relay.kill()
    start_ms = drive.start_ns // 10**6
    delays = [
        ns - written[(struct.unpack_from("<I", data, 8)[0] - start_ms) % 604_800_000 // 10]
        for ns, data in listener.heard
    ]
    return float(np.percentile(delays, 99)) / 1e6


def _nmea_late_ms(drive: Drive, listener: Listener, written: dict[int, int]) -> float:
    """After the IMU sample of the same moment was written."""
    late, start_ns = [], drive.leap.to_utc(drive.start_ns)[1]
    for ns, data in listener.heard:
        if stamp := data.split(b",")[1]:
            of_day_s = 3600 * int(stamp[:2]) + 60 * int(stamp[2:4]) + float(stamp[4:])
            hundredth = round((of_day_s * SECOND - start_ns) % DAY / 1e7)
            late += (
                [ns - written[hundredth]]
                if hundredth in written and hundredth > 100 * _SETTLE_S
                else []
            )
    return max(late) / 1e6


def _start_s(folder: Path, config: dict[str, Any], environment: dict[str, str]) -> float:
    daemon = Daemon(folder, config, "run", environment=environment)
    daemon.wait_until_ready()
    elapsed_s = time.monotonic() - daemon.started
    daemon.stop()
    return elapsed_s


def _help_s() -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, "-m", "planefix", "--help"], check=True, capture_output=True)
    return time.perf_counter() - start


class Figures(NamedTuple):
    cold_s: float
    cold_on_all_s: float  # with every core to compile on
    warm_s: float
    median_ms: float  # from an IMU sample to its pose
    p99_ms: float
    nmea_late_ms: float
    load_pct: float
    peak_mb: float
    packets: tuple[int, int]  # sent, and captured
    stop_s: float


def _run(drive: Drive, timeline: Iterator[Sent], minutes: int, tree: Path) -> Figures:
    """Of the planefix in this folder, from an empty cache."""
    poses, nmea, end_s = Listener(), Listener(), 60.0 * minutes
    with (
        tempfile.TemporaryDirectory() as name,
        contextlib.closing(Rig(folder := Path(name), drive.greeting)) as rig,
    ):
        environment = {"NUMBA_CACHE_DIR": str(folder / "cache"), "PYTHONPATH": str(tree)}
        # Without the keys at their defaults, an earlier release can read it too.
        config = drive.scenario.config().model_dump(mode="json", exclude_defaults=True)
        config |= rig.sections() | {
            "outputs": [
                {"format": kind, "to": f"udp://{LOOPBACK}:{to.port}"}
                for kind, to in (("pose", poses), ("nmea", nmea))
            ]
        }
        unwired: dict[str, Any] = {
            "rover": {"port": str(folder / "none")},
            "base": None,
            "outputs": [],
        }
        other_cache = environment | {"NUMBA_CACHE_DIR": str(folder / "other")}
        cold_on_all_s = _start_s(folder, config | unwired, other_cache)
        with one_core(max):
            cold_s, *warm_s = (_start_s(folder, config | unwired, environment) for _ in range(3))
            capture = "--capture", str(folder / "capture")
            daemon = Daemon(folder, config, "run", *capture, environment=environment)
        daemon.wait_until_ready()
        pid, rig.logging = daemon.process.pid, True
        before_s = _cpu_s(pid)
        with one_core(min):
            written, sent = _play(rig, timeline, end_s)
        load_pct, peak_mb = 100 * (_cpu_s(pid) - before_s) / end_s, _peak_mb(pid)
        time.sleep(0.1)
        stopping = time.monotonic()
        daemon.stop()
        stop_s, events = time.monotonic() - stopping, open_capture(folder / "capture").events()
        received = sum(
            len(list(datagrams(event.data))) for event in events if event.topic == Topic.LIDAR
        )
    stamped = (
        (ns, (struct.unpack_from("<q", data, 8)[0] - drive.start_ns) // 10**7)
        for ns, data in poses.heard
    )
    delays_ms = [
        (ns - written[k]) / 1e6 for ns, k in stamped if k in written and k > 100 * _SETTLE_S
    ]
    median_ms, p99_ms = np.percentile(delays_ms, [50, 99])
    late_ms, packets = _nmea_late_ms(drive, nmea, written), (sent, received)
    return Figures(
        cold_s,
        cold_on_all_s,
        min(warm_s),
        median_ms,
        p99_ms,
        late_ms,
        load_pct,
        peak_mb,
        packets,
        stop_s,
    )


def measure(minutes: int, *trees: Path) -> list[Figures]:
    """The same drive through the daemon of each folder."""
    drive = block_drive(minutes)
    with tempfile.TemporaryDirectory() as name:
        timeline = _spooled(drive, Path(name, "spool"))
        return [_run(drive, timeline(), minutes, tree) for tree in trees]


def rows(minutes: int = int(os.environ.get("PLANEFIX_LIVE_MINUTES", "10"))) -> list[list[str]]:
    (own,) = measure(minutes, Path(__file__).resolve().parents[1])
    with tempfile.TemporaryDirectory() as name:
        relay_ms = _relay_ms(block_drive(1), Path(name))
    (sent, received), latency = own.packets, f"{own.p99_ms:.2f} ms (median {own.median_ms:.2f})"
    return [
        ["IMU byte in to pose out, p99", f"{latency}; a bare relay {relay_ms:.2f} ms"],
        ["NMEA, at its latest", f"{own.nmea_late_ms:.1f} ms"],
        [f"Load over {minutes} minutes, both processes", f"{own.load_pct:.1f} % of a core"],
        ["Peak memory, both processes", f"{own.peak_mb:.0f} MB"],
        ["LiDAR packets lost", f"{sent - received} of {sent}"],
        ["Start to READY, warm and cold cache", f"{own.warm_s:.1f} s and {own.cold_s:.0f} s"],
        ["The same with a cold cache, on all cores", f"{own.cold_on_all_s:.0f} s"],
        ["SIGTERM to exit", f"{own.stop_s:.2f} s"],
        ["`--help`", f"{min(_help_s() for _ in range(3)):.2f} s"],
    ]
