"""What the ROS 2 output costs the running daemon, with a subscriber on every topic."""

import contextlib
import itertools
import tempfile
import threading
from collections import Counter
from pathlib import Path

from benchmarks.live_speed import block_drive, family
from benchmarks.timing import one_core
from planefix.daemon.config.model import Config
from planefix.daemon.pipeline.ros_output import layout_of
from planefix.drivers.ros2.dds import Node, Publication
from planefix.simulator.drive import Drive, Sent
from planefix.simulator.launcher import Daemon
from planefix.simulator.rig import Rig

_DOMAIN = 231  # so that no real node hears the made-up drive
_FROM_S, _TO_S = 10.0, 40.0  # of the drive; by then the heading is known, and all topics are sent


def _subscribe(counts: Counter[str]) -> None:
    node = Node("bench", _DOMAIN, "lo", [])
    for topic, kind in layout_of(Config()).kinds().items():
        node.subscribe(Publication(topic, kind))
    while True:
        node.publications()
        counts.update(source.topic for source, _ in node.take())
        node.wait(1.0)


def _cpu_s(pid: int) -> float:
    """Of the daemon and its DDS process. The worker's load is the same with and without."""
    members = [p for p in family(pid) if b"live.worker" not in (p / "cmdline").read_bytes()]
    threads = (thread for member in members for thread in (member / "task").iterdir())
    return sum(int((thread / "schedstat").read_text().split()[0]) for thread in threads) / 1e9


def _load(drive: Drive, section: dict[str, object], counts: Counter[str]) -> tuple[float, float]:
    """The share of a core, and the odometry messages heard each second."""
    marks: list[tuple[float, int]] = []
    with (
        tempfile.TemporaryDirectory() as name,
        contextlib.closing(Rig(folder := Path(name), drive.greeting)) as rig,
    ):
        config = drive.scenario.config().public() | rig.sections() | section
        del config["lidar"]
        with one_core(max):
            daemon = Daemon(folder, config, "run")
        daemon.wait_until_ready()

        def send(sent: Sent) -> None:
            if not marks and sent.second >= _FROM_S:
                marks.append((_cpu_s(daemon.process.pid), counts["/planefix/odometry"]))
            rig.send(sent)

        with one_core(min):
            rig.play(
                itertools.takewhile(lambda s: s.second < _TO_S, drive.timeline(False)), each=send
            )
        spent_s, heard = (
            _cpu_s(daemon.process.pid) - marks[0][0],
            counts["/planefix/odometry"] - marks[0][1],
        )
        daemon.stop()
    return spent_s / (_TO_S - _FROM_S), heard / (_TO_S - _FROM_S)


def rows() -> list[list[str]]:
    drive, counts = block_drive(1), Counter[str]()
    with one_core(min):
        threading.Thread(target=_subscribe, args=(counts,), daemon=True).start()
    without, _ = _load(drive, {}, counts)
    load, rate_hz = _load(drive, {"ros2": {"domain_id": _DOMAIN}}, counts)
    return [
        ["Odometry messages heard", f"{rate_hz:.1f} a second"],
        ["The daemon without the worker, with no output", f"{100 * without:.1f} % of a core"],
        ["More with all the topics, DDS included", f"{100 * (load - without):.1f} % of a core"],
    ]
