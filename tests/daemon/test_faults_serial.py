"""Faults of the rover's port, each through the real daemon."""

import random
import socket
import struct

import pytest

from planefix.drivers.containers.capture.events import Topic
from planefix.drivers.receivers.stream import GnssStream
from planefix.simulator import novatel, rtcm
from planefix.simulator.rig import SerialPort
from tests.support.live import live

pytestmark = pytest.mark.slow


def rewriting(run, change, start_s, end_s):
    def each(sent):
        if sent.topic == Topic.ROVER and start_s <= sent.second < end_s:
            sent = sent._replace(data=change(sent.data))
        run.rig.send(sent)

    return each


def relog(number=140, time_ns=None, **header):
    """Rewrites range logs. IMU logs are left out if the time is."""

    def change(data):
        if data[2] == 0x13:
            return data if time_ns is None else b""
        frame = GnssStream().frames(data)[0]
        week, millis = struct.unpack_from("<HI", frame, 14)
        own_ns = (week * 604_800_000 + millis) * 10**6
        return novatel.log(number, own_ns if time_ns is None else time_ns, frame[28:-4], **header)

    return change


def test_absent_at_start_then_unplugged_and_back(tmp_path):
    with live(tmp_path) as run:
        serial = run.rig.serial
        serial.unplug()
        run.play(14, at={1.5: serial.plug, 6: serial.unplug, 9.5: serial.plug})
        run.survived("cannot open", "No such file", "recovered source=rover")
        assert run.qualities(8.8, 9.4) <= {0, 6}
        assert b"$GPGGA,,,,,,0," in (tmp_path / "out.nmea").read_bytes()
        assert b"SAVECONFIG" not in serial.received


def test_wrong_baud(tmp_path):
    with live(tmp_path) as run:
        unheard = {1.9: lambda: setattr(run.rig, "greeting", b"")}
        run.play(
            9,
            at=unheard,
            each=rewriting(run, lambda data: random.Random(data).randbytes(len(data)), 2, 6),
        )
        run.survived("is rover.baud right?")
        assert 4 not in run.qualities(4, 6)


def test_overrun(tmp_path):
    def overrun(data):
        data = relog(health=0x100)(data)
        return data[:-9] if random.Random(data).random() < 0.1 else data

    with live(tmp_path) as run:
        run.play(10, each=rewriting(run, overrun, 4, 8))
        run.survived("serial overrun: raise the baud rate", "damaged frames")
        assert any(b"rover_bad_frames" in drop for drop in run.captured(Topic.DROP))


def test_a_reboot_gets_the_commands_again_and_time_is_unset_for_a_while(tmp_path):
    with live(tmp_path) as run:
        reboot = {3: lambda: setattr(run.rig, "logging", False)}
        run.play(12, at=reboot, each=rewriting(run, relog(time_ns=5 * 10**9, time_status=20), 3, 8))
        run.survived("the receiver's time is not set")
        assert run.rig.serial.received.count(b"LOG RANGECMPB ONTIME 0.2") >= 2


def test_only_a_range_log_that_is_not_read(tmp_path):
    with live(tmp_path) as run:
        run.config["rover"]["send_commands"], run.rig.logging = False, True
        run.start()
        run.wait_for(lambda: len(run.daemon.notices) > 2)
        run.rig.serial.write(run.drive.greeting)
        run.play(5, each=rewriting(run, relog(2537), 0, 2))
        run.survived("RANGECMP5 is not read: request RANGECMPB or RANGEB")
        assert run.rig.serial.received == b""


def test_a_rover_on_tcp_with_rtcm_on_a_second_port_and_a_base_on_a_radio(tmp_path):
    second_port, radio = SerialPort(tmp_path / "rtcm"), SerialPort(tmp_path / "radio")
    with live(tmp_path) as run, socket.create_server(("127.0.0.1", 0)) as server:
        run.config["rover"] = {
            "port": f"tcp://127.0.0.1:{server.getsockname()[1]}",
            "rtcm_port": str(second_port.path),
        }
        run.config["base"] = {"url": str(radio.path)}
        run.start()
        epochs = zip(run.drive.epoch_seconds, run.drive.epochs, strict=True)
        with server.accept()[0] as rover:
            rover.sendall(run.drive.greeting)

            def each(sent):
                if sent.topic == Topic.BASE:
                    radio.write(sent.data)
                elif sent.data[2] == 0x13:
                    rover.sendall(sent.data)
                else:
                    second, signals = next(epochs)
                    second_port.write(
                        b"".join(rtcm.epoch_messages(run.drive.time_ns(second), signals))
                    )

            run.play(7, each=each)
            run.survived("heights are ellipsoidal")
        assert run.poses()[-1].mode == "ri"
    second_port.unplug()
    radio.unplug()
