"""Where other programs, receivers and the kernel have rules of their own."""

import asyncio
import errno
import json
import math
import os
import struct
import subprocess

import numpy as np
import pytest
from mcap.reader import make_reader
from pymavlink.dialects.v20 import common

from planefix.daemon.config.outputs import Output
from planefix.daemon.live.service import _delayed
from planefix.drivers.common.faults import Problem
from planefix.drivers.containers.capture.events import Event, Topic
from planefix.drivers.containers.capture.reader import open_capture
from planefix.drivers.containers.capture.writer import CaptureWriter, Limits
from planefix.drivers.messages import words
from planefix.drivers.outputs import nmea
from planefix.drivers.outputs.mavlink import GpsInputEncoder
from planefix.drivers.outputs.pose_reader import SIZE, read_poses
from planefix.drivers.receivers.stream import GnssStream
from planefix.drivers.transports.address import parse_address
from planefix.drivers.transports.link import Link
from planefix.drivers.transports.ntrip import Login, NtripClient
from planefix.fusion.common.frames import ecef
from planefix.fusion.common.gpstime import SECOND, WEEK, LeapSeconds
from planefix.fusion.faults import Sensor
from planefix.fusion.measurements import ImuBatch
from planefix.fusion.predictor import Pose
from planefix.simulator import novatel
from planefix.simulator.rig import SerialPort
from tests.support.outside import ROOT


def test_a_delayed_output_is_whole_in_order_and_never_early():
    async def run():
        loop, heard = asyncio.get_running_loop(), []
        write, start = _delayed(lambda data: heard.append((data, loop.time())), 0.2), loop.time()
        for data in (b"a", b"b", b"c"):
            write(data)
        while len(heard) < 3:
            await asyncio.sleep(0.02)
        return [(data, time - start > 0.199) for data, time in heard]

    assert asyncio.run(run()) == [(b"a", True), (b"b", True), (b"c", True)]


def test_mavlink_can_be_the_second_gps():
    encoder = GpsInputEncoder(Output(format="mavlink", gps_id=1).options())
    data = encoder.encode(Pose.unknown(0), nmea.Context(LeapSeconds.from_table(0)))
    assert common.MAVLink(None).parse_buffer(data)[0].gps_id == 1


@pytest.mark.parametrize("name", ["planefix.service", "planefix-record.service"])
def test_the_units_load_the_adapters_drivers_first(name):
    text = (ROOT / "systemd" / name).read_text()
    for key in ("Wants", "After"):
        assert f"{key}=modprobe@usbserial.service modprobe@cdc_acm.service" in text


def test_the_installer_does_not_keep_an_environment_of_an_older_python(tmp_path):
    old, new = tmp_path / "opt/planefix/bin/python", tmp_path / "python"
    old.parent.mkdir(parents=True)
    for path, script in (
        (old, "exit 1"),
        (new, 'echo "$@" >>"$ROOT/calls"'),
        (old.with_name("pip"), ""),
    ):
        path.write_text(f"#!/bin/sh\n{script}\n")
        path.chmod(0o755)

    def install(python):
        environment = os.environ | {"ROOT": str(tmp_path), "PYTHON": str(python)}
        return subprocess.run(
            [ROOT / "systemd/install.sh"], env=environment, capture_output=True, text=True
        )

    assert "needs Python 3.11" in install(old).stderr
    assert install(new).returncode == 0
    assert "-m venv --clear" in (tmp_path / "calls").read_text()


def test_a_capture_is_indexed_and_has_the_pose_with_a_schema(tmp_path):
    stored = ROOT / "tests/compatibility/poses-1.bin"
    poses, raw = list(read_poses(stored)), stored.read_bytes()
    writer = CaptureWriter(
        tmp_path, "a", {"release": "", "config": "{}"}, Limits(1e9, 1e9, 1e9, False)
    )
    sent = [Event(Topic.POSE, k * SECOND, raw[k * SIZE :][:SIZE]) for k in range(len(poses))]
    for event in sent:
        writer.add(event)
    writer.close()
    writer._thread.join()
    assert list(open_capture(tmp_path).events()) == sent
    with next(tmp_path.iterdir()).open("rb") as file:
        reader = make_reader(file)
        assert all(chunk.message_index_offsets for chunk in reader.get_summary().chunk_indexes)
        *_, (schema, channel, message) = reader.iter_messages(["location"])
    fix = json.loads(message.data)
    assert (schema.name, channel.message_encoding) == ("foxglove.LocationFix", "json")
    assert fix.keys() <= json.loads(schema.data)["properties"].keys()
    place = ecef(math.radians(fix["latitude"]), math.radians(fix["longitude"]), fix["altitude"])
    assert math.dist(place, poses[-1].position_ecef_m) < 1e-3


@pytest.mark.parametrize(
    ("rate_hz", "period"), [(3, "0.25"), (5, "0.2"), (15, "0.05"), (1.2, "1"), (0.3, "3")]
)
def test_only_periods_that_a_receiver_takes_are_asked_for(rate_hz, period):
    commands = b"".join(own.data for own in GnssStream().decoders[0].set_up(rate_hz)).decode()
    assert f"RANGECMPB ONTIME {period}\r" in commands
    assert "LOG GALEPHEMERISB" in commands


def test_a_refused_command_is_a_fault():
    (stream := GnssStream()).feed(b"\r\n<ERROR:Invalid Message. Field = 2\r\n[COM1]", final=True)
    assert "Invalid Message. Field = 2" in words(*stream.faults.take())


def imu_log(k, log=1461, kind=16, status=0x77):
    head = struct.pack("<BBH", 0, kind, 2300) if log == 1461 else struct.pack("<I", 2300)
    return novatel.log(
        log, 2300 * WEEK, head + struct.pack("<dI6i", k / 100, status, 64_000, 2, 1, 3, 2, 1)
    )


def samples(logs, stream=None):
    batches = [i for i in (stream or GnssStream()).feed(b"".join(logs)) if isinstance(i, ImuBatch)]
    return np.vstack([batch.motion for batch in batches])


@pytest.mark.parametrize("log", [268, 1461])
def test_a_sample_that_the_cpt_calls_invalid_is_not_used(log):
    motion = samples(imu_log(k, log, status=0x76 if k == 4 else 0x1277) for k in range(1, 9))
    assert np.flatnonzero(np.isnan(motion).any(axis=1)).tolist() == [3]


def test_imu_type_52_scales_as_26_whatever_its_status():
    first, second = (
        samples(imu_log(k, kind=kind, status=0) for k in range(1, 9)) for kind in (26, 52)
    )
    assert first.tolist() == second.tolist()


def test_two_logs_of_one_imu_give_each_sample_once_and_one_is_stopped():
    logs = [log for k in range(3, 23) for log in (imu_log(k), imu_log(k - 2, 268))]
    assert len(samples(logs, stream := GnssStream())) == 20
    assert stream.decoders[0].needless_logs() == b"UNLOG RAWIMUSB\r\n"


def test_a_sockets_own_timeout_ends_the_connection():
    async def run():
        (reader := asyncio.StreamReader()).set_exception(TimeoutError(errno.ETIMEDOUT, "timed out"))
        login = Login(parse_address("ntrip://127.0.0.1/A", ("ntrip",)), "test", timeout_s=1)
        await NtripClient(login, bool, lambda: None)._stream(reader, None)

    with pytest.raises(TimeoutError):
        asyncio.run(run())


def with_links(sensors, act, folder):
    async def run():
        links = [
            Link(s, parse_address(str(port.path), ("serial",)), 115_200, bool) for s in sensors
        ]
        tasks = []
        for link in links:
            tasks.append(asyncio.create_task(link.run()))
            while not (link.is_open or link.problem):
                await asyncio.sleep(0.01)
        return await act(*links)

    port = SerialPort(folder / "port")
    act.port = port
    try:
        return asyncio.run(asyncio.wait_for(run(), 60))
    finally:
        port.unplug()


@pytest.mark.parametrize("size", [128, 256])
def test_a_port_that_nobody_reads_does_not_hang_the_loop_or_cut_a_message(size, tmp_path):
    async def act(link):
        for _ in range(2000):
            link.write(b"x" * size)
        heard = b""
        while len(heard) < (2000 - link.dropped) * size:
            heard += act.port.read()
            await asyncio.sleep(0.005)
        return link.dropped > 0, len(heard) % size

    assert with_links([Sensor.OUTPUT], act, tmp_path) == (True, 0)


def test_a_sensors_port_takes_one_reader(tmp_path):
    async def act(first, second):
        return first.is_open, second.problem.kind

    assert with_links([Sensor.ROVER] * 2, act, tmp_path) == (True, Problem.PORT_IN_USE)
