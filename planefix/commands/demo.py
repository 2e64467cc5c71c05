"""`demo`: the real daemon against simulated sensors."""

import contextlib
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from planefix import process, tasks
from planefix.commands import report
from planefix.commands.simulate import load_scenario
from planefix.commands.terminal import progress
from planefix.daemon.logs import set_up_logging
from planefix.drivers.outputs.pose_reader import read_poses
from planefix.fusion.common.gpstime import SECOND
from planefix.simulator.drive import Drive, Sent
from planefix.simulator.launcher import Daemon
from planefix.simulator.rig import LOOPBACK, Rig


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def _drive_live(drive: Drive, folder: Path) -> None:
    with (
        tempfile.TemporaryDirectory() as scratch,
        contextlib.closing(Rig(Path(scratch), drive.greeting, drive.low_cost)) as rig,
    ):
        config = (
            drive.scenario.config().model_dump(mode="json", exclude_defaults=True) | rig.sections()
        )
        config["outputs"] = [
            {"format": "nmea", "to": f"file:{folder / 'output.nmea'}"},
            {"format": "pose", "to": f"file:{folder / 'poses.bin'}"},
        ]
        _say("Starting the daemon; the first start compiles for about a minute.")
        daemon = Daemon(folder, config, "run", "--capture", str(folder / "capture"))
        try:
            with progress("simulating the town") as tell:
                timeline = []
                for sent in drive.timeline():
                    timeline.append(sent)
                    tell(sent.second / drive.motion.seconds)
            daemon.wait_until_ready()
            _say(
                f"Driving for {drive.motion.seconds} s. Watch at http://{LOOPBACK}:{config['status']['port']}/"
            )
            due_s = 5.0

            def send(sent: Sent) -> None:
                nonlocal due_s
                rig.send(sent)
                if sent.second >= due_s:
                    line = daemon.notices[-1][1].split("\n")[0].removeprefix("STATUS=")
                    _say(
                        f"{due_s:4.0f} s  {drive.motion.streets(np.array([sent.second]))[0]:7s} {line}"
                    )
                    due_s += 5

            rig.play(timeline, each=send)
        finally:
            daemon.stop()


def run(parent: Path, scenario_path: Path | None) -> None:
    drive = Drive(load_scenario(scenario_path))
    parent.mkdir(parents=True, exist_ok=True)
    folder = Path(tempfile.mkdtemp(prefix=time.strftime("%Y%m%d-%H%M%S-"), dir=parent))
    _drive_live(drive, folder.absolute())
    drive.reference().write(folder / "truth.csv")
    set_up_logging()
    task = tasks.from_capture(folder / "capture", None, None)
    report.run(
        task, folder / "truth.csv", process.Request({"html": folder / "report.html"}), street=True
    )

    poses = [
        pose
        for pose in read_poses(folder / "poses.bin")
        if pose.time_ns < drive.time_ns(drive.motion.seconds)
    ]
    fixed = [pose for pose in poses if pose.status in ("fixed", "converged")]
    if not fixed:
        raise OSError(f"the daemon never fixed; its log is {folder / 'daemon.log'}")
    truth = drive.antenna_ecef(
        np.array([(pose.time_ns - drive.start_ns) / SECOND for pose in fixed])
    )
    errors = np.linalg.norm([pose.position_ecef_m for pose in fixed] - truth, axis=1)
    print(f"Simulated drive, {len(poses)} live poses")
    print(
        f"  fix rate    {100 * len(fixed) / len(poses):.1f} %, first after {(fixed[0].time_ns - drive.start_ns) / SECOND:.1f} s"
    )
    rms_cm, worst_cm = 100 * np.sqrt(np.mean(errors**2)), 100 * errors.max()
    print(
        f"  error       {rms_cm:.1f} cm RMS and {worst_cm:.1f} cm at worst while fixed, against truth"
    )
    print(f"  wrong fixes {np.count_nonzero(errors > 0.3)}")
    print(f"  NMEA        {folder / 'output.nmea'}")
    print(f"  report      {folder / 'report.html'}")
