"""What the report says, and what a click on it does."""

import contextlib
import json
import re
from dataclasses import replace

import numpy as np
import pytest

from planefix import process, tasks
from planefix.analysis.stretches import Second, Stretch, worst_stretches
from planefix.commands import report
from planefix.daemon.files.recording import Inputs
from planefix.daemon.pipeline.jobs import wall_ends
from planefix.drivers.outputs.pose_reader import PoseReader
from planefix.fusion.sensors.lidar.landmarks import LANDMARK
from planefix.fusion.solution import Status
from tests.support.browser import Browser
from tests.support.drives import make_drive
from tests.support.outside import ROOT


def written(task, folder, smooth=False):
    path = report.run(task, None, process.Request({"html": folder / "a.html"}, smooth))
    return path, json.loads(re.search('id="data">(.*?)</script>', path.read_text())[1])


def test_stretches_end_at_a_fix_or_a_pause_and_the_longest_is_first():
    seconds = dict.fromkeys([*range(20), 500, 501], Second(Status.FIXED, 0.1))
    seconds |= {k: Second(Status.FLOAT, k, "rivals" if k > 3 else "few") for k in (3, 4, 5)}
    seconds |= {19: Second(Status.COASTING, 9.0), 500: Second(Status.FLOAT, 1.0)}
    assert worst_stretches(seconds, 2) == [
        Stretch(3, 3, 5, 5, "rivals"),
        Stretch(19, 1, 19, 9, "sent as coasting"),
    ]


def test_a_capture_is_drawn_as_it_was_sent(tmp_path, monkeypatch):
    task = tasks.from_capture(ROOT / "tests/compatibility/capture-1.mcap", None, None)
    feed, last_ns = PoseReader.feed, list(task.source.sent_poses())[-1].time_ns

    def worse(reader, data):
        return [
            replace(p, status="float") if p.time_ns > last_ns - 10**9 else p
            for p in feed(reader, data)
        ]

    monkeypatch.setattr(PoseReader, "feed", worse)
    found = written(task, tmp_path)[1]
    assert (found["track"][-1]["status"], found["track"][-1]["solved_status"]) == ("float", "fixed")
    assert "of the poses that were sent" in found["line"]
    assert "sent as float" in [stretch["cause"] for stretch in found["stretches"]]


def test_a_wall_is_drawn_where_it_is_estimated_and_not_where_it_was_first_seen():
    wall = np.zeros(1, LANDMARK)
    wall["anchor_ecef"], wall["axes_ecef"] = [6.4e6, 0, 0], [[0, 1, 0], [1, 0, 0], [0, 0, -1]]
    wall["low_m"], wall["high_m"], wall["value"] = [-10, 0], [50, 3], [0.5, 0.1, 0]
    assert sorted(wall_ends(wall)[0, :, 1:].tolist()) == [[-10, -0.5], [50, 5.5]]


@pytest.mark.slow
def test_it_opens_at_the_worst_and_a_click_selects_a_moment(tmp_path):
    hazards = [{"kind": "outage", "start_s": 12, "seconds": 4}]
    make_drive(route=[{"length_m": 200}], hazards=hazards, sensors="low-cost").write(
        tmp_path, False
    )
    task = tasks.from_files(Inputs(tmp_path / "rover.gps", tmp_path / "base.rtcm3"), None, None)
    path, found = written(task, tmp_path, smooth=True)
    assert found["stretches"][0]["length_s"] >= 4
    with contextlib.closing(Browser(path.as_uri(), tmp_path, 1280)) as page:

        def click(node, across):
            page.value(f"{node}.scrollIntoView({{block: 'center'}})")
            x, y = page.value(
                f"(b => [b.left + {across} * b.width, b.top + b.height / 2])({node}.getBoundingClientRect())"
            )
            for kind in "mousePressed", "mouseReleased":
                page.call(
                    "Input.dispatchMouseEvent", type=kind, x=x, y=y, button="left", clickCount=1
                )
            return int(re.search(r"04:00:(\d\d) GPS time", page.text("#moment"))[1])

        page.wait_for("#moment div div")
        opened = page.text("#moment")
        assert re.search(r"04:00:1[1-6] GPS time: .* At 40\.000\d+, 116\.33", opened)
        last_s = len(found["track"]) - 1
        assert click("charts[0].firstChild", 0.97) >= last_s - 2
        assert click("track.firstChild", 0.02) <= 3
        assert 11 <= click("document.querySelector('tr.pickable')", 0.5) <= 16
        text = page.text("main")
    assert all(
        words in text for words in ("Base antenna at", "HDOP", "Forward and backward", "Datum")
    )
    assert not any(words in text for words in ("Planes", "IMU", "Heading", "sent live"))
