"""The real daemon across a power cut."""

import time

import numpy as np
import pytest

from planefix.drivers.containers.capture.events import Topic
from planefix.drivers.containers.state.folder import read_record
from planefix.fusion.memory.records import StartPose
from tests.support.live import live
from tests.support.manoeuvres import manoeuvre

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("sensors", ["span", "low-cost"])
def test_after_a_kill_under_cover_there_is_a_heading_within_three_seconds(tmp_path, sensors):
    """The low-cost receiver gives no time under cover, so that daemon starts on the computer's."""
    cover = [{"kind": "outage", "start_s": 29}]
    drive = manoeuvre(52, speed=[(31, 0)], hazards=cover, sensors=sensors)
    state, timeline = tmp_path / "state", list(drive.timeline(False))
    for name in "ab":
        (tmp_path / name).mkdir()
    with live(tmp_path / "a", drive=drive) as run:
        run.start("run", "--state", str(state))
        run.play(36)
        run.wait_for(lambda: isinstance(read_record(state, "pose.pfx")[1].record, StartPose), 5)
        run.daemon.process.kill()
        run.daemon.process.wait()
        run.daemon = None
    later = [sent._replace(second=sent.second - 42) for sent in timeline if sent.second > 42]
    later = [sent for sent in later if sensors == "span" or sent.topic != Topic.ROVER]
    with live(tmp_path / "b", drive=drive) as run:
        run.config["state"] = {"folder": str(state)}
        run.start()
        ready_s, headed_s = time.monotonic(), []

        def send(sent):
            run.rig.send(sent)
            if (
                not headed_s
                and sent.topic != Topic.BASE
                and (run.folder / "out.pose").stat().st_size
            ):
                if run.poses()[-1].ecef_from_vehicle_wxyz:
                    headed_s.append(time.monotonic() - ready_s)

        run.play(5, each=send, timeline=later)
        assert run.daemon.stop() == 0
        assert headed_s and headed_s[0] < 3, run.log
        pose, truth = run.poses()[-1], drive.antenna_ecef(np.array([45.0]))[0]
        assert np.linalg.norm(pose.position_ecef_m - truth) < min(pose.error_bound_m, 0.5)
        assert ("times are the computer's" in run.log) == (sensors == "low-cost")
        assert run.replayed() == (run.folder / "out.pose").read_bytes()
