"""What makers, standards, casters and autopilots require of the other side."""

import asyncio
import calendar
import json
import struct
import subprocess
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from planefix.checks import autopilot
from planefix.daemon.config.model import Config
from planefix.drivers.common.faults import Problem
from planefix.drivers.lidars.stream import LidarStream
from planefix.drivers.messages import words
from planefix.drivers.outputs.mavlink import GpsInputEncoder
from planefix.drivers.receivers.broadcast import is_healthy
from planefix.drivers.receivers.stream import GnssStream
from planefix.drivers.receivers.ublox.frames import ubx_frame
from planefix.drivers.transports.address import parse_address
from planefix.drivers.transports.can import CanListener
from planefix.drivers.transports.ntrip import Login, NtripClient
from planefix.drivers.wheels.can import CanSpeed, Choice
from planefix.drivers.wheels.dbc import EXTENDED
from planefix.fusion.measurements import Epoch, Scan
from planefix.simulator import ublox
from planefix.simulator.rig import SerialPort, free_port
from tests.support.drives import street_drive
from tests.support.lidars import HELIOS, OS0, OS1, XT32, feed, path_of, points_of, records
from tests.support.outside import program


def scans(name, packets):
    return [item for item in feed(name, packets, check_clock=False)[0] if isinstance(item, Scan)]


def with_json(name, change):
    stream = LidarStream()
    stream.configure(change(path_of(f"{name}.json").read_text()))
    packets = [payload for _, payload in records(name) if len(payload) > 48]
    items = [item for packet in packets for item in stream.feed(packet, b"", None)]
    return items + stream.flush(), words(stream.faults.present.get(Problem.LIDAR_MISFIT))


def _setting(key, value):
    def change(text):
        def walk(tree):
            return {
                k: value if k == key else walk(v) if isinstance(v, dict) else v
                for k, v in tree.items()
            }

        return json.dumps(walk(json.loads(text)))

    return change


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("prod_sn", "122000000001", "another unit"),
        ("columns_per_frame", 512, "more columns"),
        ("columns_per_frame", 2048, "fewer columns"),
    ],
)
def test_an_ouster_json_of_another_unit_or_mode_gives_no_cloud(key, value, cause):
    items, fault = with_json(OS1, _setting(key, value))
    assert cause in fault
    assert not items


def test_a_newer_name_of_a_profile_is_read_and_a_bad_value_is_named():
    old = with_json(OS0, str)[0]
    new = with_json(OS0, _setting("udp_profile_lidar", "RNG19_RFL8_SIG16_ZONE16_DUAL"))[0]
    assert points_of(new).tolist() == points_of(old).tolist()
    with pytest.raises(ValueError, match="beam_azimuth_angles"):
        with_json(OS0, _setting("beam_azimuth_angles", ["x"] * 32))
    rows = [f"{k + 1},{'?' if k == 4 else 15 - k},0" for k in range(32)]
    with pytest.raises(ValueError, match="line 6"):
        LidarStream().configure("\n".join(["Channel,Elevation,Azimuth", *rows]))


def test_a_helios_states_its_range_unit():
    packets = records(HELIOS)
    coarse = [(s, p[:17] + b"\0" + p[18:] if p[0] == 0x55 else p) for s, p in packets]
    assert {scan.unit_m for scan in scans(HELIOS, packets)} == {0.0025}
    assert {scan.unit_m for scan in scans(HELIOS, coarse)} == {0.005}


def test_a_hesai_may_turn_backwards_and_count_unix_seconds():
    def changed(unix_s, packet):
        out = bytearray(packet)
        for at in range(12, 12 + 8 * 130, 130):
            struct.pack_into("<H", out, at, 35_999 - struct.unpack_from("<H", out, at)[0])
        date = time.struct_time((1900 + out[-15], *out[-14:-9], 0, 0, 0))
        out[-15:-9] = calendar.timegm(date).to_bytes(6)
        return unix_s, bytes(out)

    right, found = scans(XT32, records(XT32)), scans(XT32, [changed(*r) for r in records(XT32)])
    assert [scan.time_ns for scan in found] == [scan.time_ns for scan in right]
    assert points_of(found) == pytest.approx(points_of(right) * [1, -1, 1], abs=0.03)


def test_qzss_on_l1_cb_is_healthy_and_tracked():
    assert [bits for bits in range(64) if is_healthy(bits, True)] == [0, 1, 16]
    assert [bits for bits in range(64) if is_healthy(bits, False)] == [0]
    frame = bytearray(ublox.rawx(street_drive().start_ns, street_drive().epochs[0][:1])[6:-2])
    frame[36:39] = 5, 4, 12
    (epoch,) = (
        i for i in GnssStream().feed(ubx_frame(0x0215, bytes(frame))) if isinstance(i, Epoch)
    )
    assert epoch.signals["attribute"].tobytes() == b"E"


@pytest.mark.parametrize("identifier", [0x7E8, EXTENDED | 0x18DAF110])
@pytest.mark.parametrize(
    "frames",
    [["03410d24"], ["06410c0d0d0d24aa"], ["100b410c0d0d050d", "21110d0d24040000"]],
)
def test_obd_speed_among_other_values(identifier, frames):
    decoder = CanSpeed(None, Choice())
    assert [decoder.speed_mps(identifier, bytes.fromhex(f)) for f in frames][-1] == pytest.approx(
        10
    )


@given(st.lists(st.binary(max_size=8)))
def test_any_obd_frames_give_a_possible_speed_or_none(frames):
    decoder = CanSpeed(None, Choice())
    assert all(0 <= (decoder.speed_mps(0x7E8, frame) or 0) < 71 for frame in frames)


async def until(condition, *tasks):
    running = [asyncio.create_task(task) for task in tasks]
    try:
        async with asyncio.timeout(40):
            while not condition():
                await asyncio.sleep(0.02)
    finally:
        for task in running:
            task.cancel()
        await asyncio.gather(*running, return_exceptions=True)


def test_a_canable_is_opened_silent(tmp_path):
    port = SerialPort(tmp_path / "can")
    settings = {"interface": "slcan", "channel": str(port.path), "bitrate": 500_000}
    listener = CanListener(settings, {0x7E8}, print)
    asyncio.run(until(lambda: port.read() is not None and b"O\r" in port.received, listener.run()))
    port.unplug()
    assert port.received.index(b"L\r") < port.received.index(b"M1\r") < port.received.index(b"O\r")


def client_of(url, deliver=bool, **login):
    address = parse_address(url, ("ntrip", "ntrips"))
    return NtripClient(Login(address, "test", **login), deliver, lambda: None)


@pytest.mark.parametrize("version", [1, 2])
def test_rtklibs_caster_serves_us_and_refuses_a_wrong_password(version):
    port, stream, epochs = free_port(), GnssStream(street_drive().start_ns), []
    command = [program("str2str"), "-out", f"ntripc://car:secret@:{port}/BASE"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL) as caster:

        async def feed_caster():
            for sent in street_drive().base * 20:
                caster.stdin.write(sent.data)
                caster.stdin.flush()
                await asyncio.sleep(0.05)

        def deliver(data):
            epochs.extend(found := [i for i in stream.feed(data) if isinstance(i, Epoch)])
            return bool(found)

        url, login = f"ntrip://car@127.0.0.1:{port}/BASE", {"version": version, "retry_s": 0.1}
        client = client_of(url, deliver, password="secret", **login)
        wrong = client_of(url, password="other", **login)
        try:
            asyncio.run(
                until(
                    lambda: (
                        len(epochs) > 5
                        and wrong.problem
                        and wrong.problem.kind == Problem.CASTER_REFUSES
                    ),
                    feed_caster(),
                    client.run(),
                    wrong.run(),
                )
            )
        finally:
            caster.kill()
    assert client.problem is None


def test_tls_to_a_plain_port_is_named():
    async def run():
        server = await asyncio.start_server(
            lambda _, out: out.write(b"ERROR - Bad Request\r\n"), "127.0.0.1"
        )
        client = client_of(f"ntrips://127.0.0.1:{server.sockets[0].getsockname()[1]}/A")
        await until(lambda: client.problem, client.run())
        server.close()
        return client.problem.kind

    assert asyncio.run(run()) == Problem.CASTER_NOT_TLS


def test_an_autopilot_gets_what_works_and_its_parameters():
    output = {"autopilot": "ArduPilot", "to": "/dev/ttyUSB1", "system_id": 2}
    config = Config.model_validate({"outputs": [output, {"autopilot": "px4"}, {"rate_hz": 1}]})
    assert [(o.format, o.coasting_quality) for o in config.outputs] == [
        ("mavlink", 1),
        ("nmea", 1),
        ("nmea", 6),
    ]
    assert Config.model_validate(config.public()) == config
    ardupilot, px4, slow = autopilot.verdicts(config)
    assert {"GPS1_TYPE=14", "GPS1_DELAY_MS=14", "MAV_SYSID=2"} < set(ardupilot.remedy.split("; "))
    assert ("SENS_GPS0_DELAY" in px4.remedy, slow.level) == (True, "WARN")
    assert GpsInputEncoder(config.outputs[0].options())._link.srcSystem == 2
    for wrong in (
        {"autopilot": "px4", "format": "mavlink"},
        {"autopilot": "ardupilot", "rate_hz": 4},
    ):
        with pytest.raises(ValidationError):
            Config.model_validate({"outputs": [wrong]})
