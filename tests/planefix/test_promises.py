"""What programs and stored files rely on. Each release wrote out its own expectations."""

import dataclasses
import functools
import inspect
import json
import struct

import numpy as np
import pytest
import typer
from prometheus_client.parser import text_string_to_metric_families

import planefix as api
from benchmarks.reference_pages import _rows
from planefix import cli
from planefix.api import Options
from planefix.commands.batch import COLUMNS
from planefix.daemon.config.loading import load_model
from planefix.daemon.config.model import Config
from planefix.daemon.status.board import Board
from planefix.daemon.status.web.server import WebServer
from planefix.drivers.messages import MESSAGES
from planefix.drivers.outputs.tables import PLAIN, POS_HEADER, POS_LLH_HEADER
from planefix.fusion.faults import Sensor
from planefix.simulator.scenario import Scenario
from tests.support.drives import corner_drive, fuse
from tests.support.outside import ROOT, planefix

STORED = ROOT / "tests/compatibility"
RELEASES = {
    commit: json.loads((STORED / f"interface-{commit}.json").read_text())
    for commit in ("ab358c1", "536bd72")
}


@pytest.fixture(params=RELEASES)
def released(request):
    return RELEASES[request.param]


@pytest.mark.parametrize(
    ("commit", "name"), [(c, name) for c in RELEASES for name in RELEASES[c]["commands"]]
)
def test_every_command_keeps_its_flags_and_needs_no_new_one(commit, name):
    released, found = RELEASES[commit]["commands"][name], []
    for param in typer.main.get_command(cli.app).commands[name].params:
        is_option = param.param_type_name == "option"
        found += (names := param.opts + param.secondary_opts if is_option else [param.name.upper()])
        assert not param.required or names[0] in released
    assert set(released) <= set(found)
    assert [n for n in found if n.isupper()] == [n for n in released if n.isupper()]


@pytest.mark.parametrize(("name", "model"), [("config", Config), ("scenario", Scenario)])
def test_every_key_keeps_its_default(released, name, model):
    found = {key.strip("`"): default.strip("`") for key, default, _ in _rows(model, "")}
    if (
        released[name].get("gnss.systems") == "GECJ"
    ):  # it was every system that was read, and still is
        assert found["gnss.systems"] == released[name]["gnss.systems"] + "R"
        found["gnss.systems"] = released[name]["gnss.systems"]
    assert {key: found.get(key) for key in released[name]} == released[name]


def test_the_api_and_the_columns(released):
    assert all(getattr(api, name) for name in released["api"])
    fields = getattr(api.PoseRecord, "_fields", None)
    fields = list(fields or (field.name for field in dataclasses.fields(api.PoseRecord)))
    assert fields[: len(released["pose_fields"])] == released["pose_fields"]
    assert PLAIN.header.decode().startswith(released["csv"])
    assert POS_HEADER.decode() == released["pos"]
    assert COLUMNS[: len(released["batch"])] == released["batch"]


def test_the_python_api_keeps_its_parameters_and_its_track():
    released = RELEASES["536bd72"]
    for name, then in released["signatures"].items():
        function = functools.reduce(getattr, name.split("."), api)
        now = [
            [p.name, p.kind.name, p.default is not p.empty]
            for p in inspect.signature(function).parameters.values()
            if p.kind != p.VAR_KEYWORD
        ]
        assert [p for p in now if p in then] == then, name
        assert all(p[2] and p[1] == "KEYWORD_ONLY" for p in now if p not in then), name
    assert set(released["options"]) <= set(Options.__annotations__)
    track = api.replay(STORED / "capture-1.mcap")
    assert set(released["track"]) <= set(dir(track))
    assert list(track.columns)[: len(names := released["csv"].split(","))] == names
    assert POS_LLH_HEADER.decode() == released["pos_llh"]


def test_the_routes_and_what_they_hold(released):
    board, outcome = Board(fusing=True), fuse(corner_drive(), corner_drive().timeline(False))
    result = dataclasses.replace(outcome.fuser.run([]), solutions=outcome.solutions[-1:])
    board.add(result)
    board.progressing = True
    board.pose = dataclasses.replace(board.pose, error_bound_m=0.1)
    server = WebServer(Config().status, board)
    replies = {r: server._answer(f"GET {r} HTTP/1.1\r\n\r\n".encode()) for r in released["routes"]}
    assert {status for status, _, _ in replies.values()} == {"200 OK"}
    status = json.loads(replies["/status.json"][2])
    assert (set(released["status"]) - set(status), status["format"]) == (set(), 1)
    assert set(released["view"]) <= set(json.loads(replies["/view.json"][2]))
    families = text_string_to_metric_families(replies["/metrics"][2].decode())
    assert set(released["metrics"]) <= {family.name for family in families}
    sources = {message.source.format(sensor=Sensor.ROVER) for message in MESSAGES.values()}
    assert set(released["problem_sources"]) <= sources


def test_files_of_format_1_still_open(tmp_path):
    stored, raw = (
        list(api.read_poses(STORED / "poses-1.bin")),
        (STORED / "poses-1.bin").read_bytes(),
    )
    assert (len(stored), stored[-1].time_ns) == (30, struct.unpack_from("<q", raw, 29 * 156 + 8)[0])
    outputs = "--pose", tmp_path / "again", "--pos", tmp_path / "pos"
    assert planefix("replay", STORED / "capture-1.mcap", *outputs).returncode == 0
    again = list(api.read_poses(tmp_path / "again"))
    assert [pose.time_ns for pose in again] == [pose.time_ns for pose in stored]
    assert again[15].position_ecef_m == pytest.approx(stored[15].position_ecef_m, abs=0.2)
    then, now = (np.loadtxt(p, comments="%") for p in (STORED / "capture-1.pos", tmp_path / "pos"))
    np.testing.assert_array_equal(now[:, :2], then[:, :2])
    np.testing.assert_allclose(now[-1, 2:6], then[-1, 2:6], atol=0.02, rtol=0)
    resolved = planefix("check", "--offline", "--config", STORED / "config-1.yaml")
    assert (resolved.returncode, "listen: 192.168.1.102" in resolved.stdout) == (0, True)
    assert load_model(STORED / "scenario-1.yaml", Scenario).route


def test_a_capture_and_a_config_of_the_low_cost_sensors_still_open(tmp_path):
    capture = STORED / "capture-1-low-cost.mcap"
    found, then = (
        json.loads(planefix("inspect", capture, "--json").stdout),
        RELEASES["536bd72"]["inspect"],
    )
    assert {key: found.get(key) for key in then} == then
    assert planefix("replay", capture, "--pos", tmp_path / "pos").returncode == 0
    then, now = (
        np.loadtxt(p, comments="%") for p in (capture.with_suffix(".pos"), tmp_path / "pos")
    )
    np.testing.assert_array_equal(now[:, :2], then[:, :2])
    np.testing.assert_allclose(now[-1, 2:6], then[-1, 2:6], atol=0.02, rtol=0)
    resolved = planefix("check", "--offline", "--config", STORED / "config-1-low-cost.yaml")
    assert (resolved.returncode, "accel_unit: g" in resolved.stdout) == (0, True)
