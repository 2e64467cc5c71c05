"""A long replay beside a short one: neither memory nor time for an epoch may grow."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.live_speed import block_drive
from benchmarks.pages import markdown, publish
from planefix.daemon.version import VERSION
from planefix.drivers.containers.capture.events import Event, Topic, pack_datagram
from planefix.drivers.containers.capture.writer import CaptureWriter, Limits
from planefix.drivers.messages import words
from planefix.fusion.common.gpstime import SECOND
from planefix.simulator.drive import Drive

_REPLAY = """
import sys, time
from pathlib import Path
from benchmarks import limit_threads
from planefix.daemon.live.warmup import warm_up_fusion, warm_up_outputs
from planefix import process, tasks
warm_up_fusion(), warm_up_outputs()
start, request = time.process_time(), process.Request({"pose": Path("/dev/null")}, smooth=bool(sys.argv[2]))
epochs = sum(len(result.solutions) for result in process.results(tasks.from_capture(Path(sys.argv[1]), None, None), request))
print((time.process_time() - start) / epochs, Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
"""


def _capture(drive: Drive, folder: Path) -> None:
    metadata = {"release": VERSION, "config": json.dumps(drive.scenario.config().public())}
    writer, batch = CaptureWriter(folder, "run", metadata, Limits(1e12, 1e9, 1e12, False)), []
    writer.add(Event(Topic.ROVER, 0, drive.greeting))
    for count, (second, topic, data) in enumerate(drive.timeline()):
        if topic == Topic.LIDAR:
            batch.append(pack_datagram(bytes(4), 6699, data))
            continue
        writer.add(Event(Topic.LIDAR, round(second * SECOND), b"".join(batch)))
        writer.add(Event(topic, round(second * SECOND), data))
        batch = []
        if count % 100 == 0:
            time.sleep(0.01)  # the writer's backlog is sized for real time
    writer.close()
    if writer.problem:
        raise OSError(words(writer.problem))


def main() -> None:
    rows = []
    for laps in (3, 30):
        with tempfile.TemporaryDirectory() as folder:
            _capture(drive := block_drive(laps), Path(folder))
            rows.append([f"{drive.motion.seconds / 60:.0f} minutes"])
            for smooth in "", "yes":
                command = [sys.executable, "-c", _REPLAY, folder, smooth]
                epoch_s, peak_kb = map(float, subprocess.check_output(command).split())
                rows[-1] += [f"{peak_kb * 1024 / 1e6:.0f} MB", f"{1e3 * epoch_s:.2f} ms"]
    publish(
        "speed.md",
        "endurance",
        markdown(
            [
                "Drive",
                "Peak memory",
                "Time for an epoch, with its two scans",
                "Memory with `--smooth`",
                "And time",
            ],
            rows,
        ),
    )


if __name__ == "__main__":
    main()
