"""Mishaps of files, links and outputs that must be named rightly, or not at all."""

import asyncio
import io
import json
import socket
from dataclasses import replace
from ipaddress import IPv4Address
from unittest import mock

import laspy
import numpy as np
import pytest

from planefix.analysis.score import Reference
from planefix.analysis.survey import summarise
from planefix.daemon.config.model import Config
from planefix.daemon.files.recording import Inputs, Recording
from planefix.daemon.pipeline.frontend import Frontend
from planefix.drivers.common.errors import InputError
from planefix.drivers.common.faults import Notice, Problem
from planefix.drivers.containers.capture.events import Event, Topic
from planefix.drivers.containers.table import number
from planefix.drivers.outputs.las import LasWriter
from planefix.drivers.transports import link, ntrip
from planefix.drivers.transports.udp import UdpReceiver
from planefix.fusion.faults import Sensor
from planefix.fusion.smoothing.point_cloud import Placed
from planefix.simulator.rig import free_port
from tests.drivers.test_makers_rules import client_of, until
from tests.drivers.test_outputs import ALL, CONTEXT, make_pose, sentences
from tests.support import bags
from tests.support.drives import make_drive, street_drive
from tests.support.formats import FORMATS


def test_a_las_file_has_wkt_1():
    file, place = io.BytesIO(), make_pose().position_ecef
    writer = LasWriter(file, False, 0, 1.0)
    writer.add(
        Placed(place, np.eye(3, dtype="f4"), street_drive().start_ns, np.zeros(3), None, 0.1)
    )
    writer.close()
    header = laspy.read(io.BytesIO(file.getvalue())).header
    assert header.vlrs[0].string.startswith("PROJCS[")
    assert (header.global_encoding.wkt, header.parse_crs().to_epsg()) == (True, 32650)


@pytest.mark.parametrize(("undulation_m", "sent_m"), [(50.3, 0), (50.8, -1), (51.5, -1.5)])
def test_ardupilot_is_sent_no_height_between_minus_one_and_zero(undulation_m, sent_m):
    options = replace(ALL, whole_negative_height=True)
    gga = sentences(make_pose(), options, replace(CONTEXT, undulation_m=undulation_m))["GGA"]
    assert (gga.alt, gga.alt + gga.sep) == pytest.approx((sent_m, 50))


def test_clouds_in_an_ousters_lidar_frame_are_named_or_turned(tmp_path):
    own, header = FORMATS["clouds"], bags._header
    with mock.patch.object(bags, "_header", lambda *a: replace(header(*a), frame_id="os_lidar")):
        own.write(tmp_path / "a", own.samples()[:3])
    found = {}
    for frame in None, "message", "sensor":
        context, items = own.open(tmp_path / "a", lidar={"cloud_frame": frame}).read(0)
        found[frame] = next(items).cloud().points_lidar[:, 0].tolist()
        assert (Notice.LIDAR_FRAME in context.faults.present) == (frame is None)
    assert found[None] == found["message"] == [10, 0, 0]
    assert found["sensor"] == pytest.approx([-10, 0, 0.036], abs=1e-3)


@pytest.mark.parametrize(("channel", "speed_mps"), [("can0", 10), ("can1", 20)])
def test_one_identifier_on_two_buses_is_not_mixed(tmp_path, channel, speed_mps):
    lines = [
        f"(1700000000.{k}) can{b} 7E8#03410D{36 * (b + 1):02X}" for k in range(9) for b in (1, 0)
    ]
    (tmp_path / "a").write_text("\n".join(lines) + "\n")
    _, items = FORMATS["wheels-candump"].open(tmp_path / "a", wheels={"channel": channel}).read(0)
    assert np.concatenate([item.speed_mps for item in items]) == pytest.approx([speed_mps] * 9)


def test_a_slow_base_and_a_gap_in_large_frames_raise_no_false_alarm(tmp_path):
    drive = make_drive(wait_s=65, route=[{"length_m": 20}], rover_rate_hz=1, sensors="low-cost")
    rover = (s.data for s in drive.rover if s.topic == Topic.ROVER and not 40 < s.second < 45)
    (tmp_path / "rover").write_bytes(drive.greeting + b"".join(rover))
    (tmp_path / "base").write_bytes(b"".join(sent.data for sent in drive.base[::30]))
    config = Config.model_validate({"fusion": {"mode": "r"}, "gnss": {"base_llh": [35, 137, 0]}})
    recording = Recording(Inputs(tmp_path / "rover", tmp_path / "base"), config)
    assert list(recording.measurements())
    assert not {f.kind for f in recording.faults} & {Problem.BASE_SILENT, Problem.ROVER_GARBLED}


def test_a_casters_blank_line_is_not_data():
    (frontend := Frontend(Config())).handle(Event(Topic.BASE, 1, b"\r\n"))
    assert Sensor.BASE not in frontend.heard_ns


def test_a_caster_whose_source_has_left_is_asked_again_without_backing_off(monkeypatch):
    monkeypatch.setattr(ntrip, "_STALLED_S", 0.05)
    monkeypatch.setattr(ntrip, "_LINK_RETRY_S", 0.01)
    monkeypatch.setattr(ntrip, "_SOURCE_RETRY_S", 0.01)
    requests = []

    async def serve(reader, writer):
        requests.append(await reader.read(999))
        writer.write(b"HTTP/1.1 404 Not Found\r\n\r\n" if requests[1:] else b"ICY 200 OK\r\n")
        for _ in range(0 if requests[1:] else 10):
            writer.write(b"data")
            await asyncio.sleep(0.03)
        writer.close()

    async def run():
        server = await asyncio.start_server(serve, "127.0.0.1")
        client = client_of(f"ntrip://127.0.0.1:{server.sockets[0].getsockname()[1]}/A", retry_s=600)
        await until(lambda: len(requests) > 5, client.run())
        server.close()
        return client.problem.kind

    assert asyncio.run(run()) == Problem.CASTER_SOURCE_LEFT


def test_what_a_stalled_serial_consumer_has_not_taken_is_dropped():
    port = mock.Mock(out_waiting=4000)
    output = link.Link(Sensor.OUTPUT, "/dev/null", 9600, print)
    output._transport = mock.Mock(is_closing=lambda: False, get_extra_info=lambda _: port)
    output.write(b"$GPGGA")
    assert (output.dropped, port.reset_output_buffer.call_count) == (1, 1)


@pytest.mark.parametrize(("shared", "kind"), [(False, Problem.LIDAR_PORT_TAKEN), (True, None)])
def test_a_lidars_port_is_shared_only_on_request(shared, kind):
    ports = {free_port(socket.SOCK_DGRAM)}
    both = [UdpReceiver(IPv4Address("127.0.0.1"), ports, shared) for _ in range(2)]
    for receiver in both:
        receiver.open()
    assert (both[1].problem and both[1].problem.kind) == kind
    for receiver in both:
        receiver.close()


def test_numbers_with_a_thousands_mark_or_wide_digits_are_not_misread(tmp_path):
    rows = [f"282.{600 + k};-3.959.400,6;3.385.704,5;3.667.523,1" for k in range(5)]
    (tmp_path / "a").write_text("\n".join(["gps_tow;x;y;z", *rows, ""]))
    with pytest.raises(InputError, match="thousands mark"):
        Reference.read(tmp_path / "a")
    assert number("\uff0d\uff11\uff0e\uff15") == -1.5


def test_inspect_knows_a_geojson_track(tmp_path):
    line = {"type": "Feature", "geometry": {"coordinates": [[116.33, 40.0, 50.1]] * 3000}}
    (tmp_path / "a").write_text(json.dumps({"type": "FeatureCollection", "features": [line]}))
    assert summarise(tmp_path / "a", Config(), float).kind == "GeoJSON"
