"""Faults of the caster, each through the real daemon."""

import base64
import itertools
import ssl
import subprocess

import numpy as np
import pytest

from planefix.drivers.containers.capture.events import Topic
from planefix.drivers.receivers.stream import GnssStream
from planefix.simulator.rig import PASSWORD, Caster
from tests.support.live import live
from tests.support.outside import program

pytestmark = pytest.mark.slow


def answering(text, stay=False):
    kept = []

    def greet(client, _):
        client.sendall(text)
        if stay:
            kept.append(client.dup())

    return greet


def test_down_at_start_then_a_source_table_then_a_refused_password(tmp_path):
    with live(tmp_path) as run:
        caster = run.rig.caster
        run.config["base"]["retry_s"] = 0.6
        caster.close()
        answers = [
            answering(b"SOURCETABLE 200 OK\r\n\r\nSTR;A;;RTCM 3;;;;;;1;2\r\nENDSOURCETABLE\r\n"),
            answering(b"HTTP/1.0 401 No\r\n\r\n"),
        ]
        caster.greet = lambda *request: (answers.pop(0) if answers else caster.accept)(*request)
        run.play(19, at={0.7: caster.open})
        run.survived(
            "Connection refused",
            "answers with its source table",
            "refuses the user name or password",
        )
        assert run.qualities(1, 2) == {1}
        secrets = PASSWORD.encode(), base64.b64encode(f"demo:{PASSWORD}".encode())
        kept = [
            run.log.encode(),
            repr(run.daemon.notices).encode(),
            *(p.read_bytes() for p in (tmp_path / "capture").iterdir()),
        ]
        assert not any(secret in content for secret in secrets for content in kept)


def test_closing_at_once_is_met_with_longer_and_longer_waits(tmp_path):
    with live(tmp_path) as run:
        caster = run.rig.caster
        caster.greet = lambda *request: (
            answering(b"ICY 200 OK\r\n") if len(caster.requests) < 5 else caster.accept
        )(*request)
        run.play(8)
        run.survived("closed the connection")
        waits = np.diff([time for time, _ in caster.requests])
        assert len(waits) == 4
        assert np.all(waits >= 0.2 * 2.0 ** np.arange(4))


def test_silent_after_200_and_then_silent_until_it_has_a_gga(tmp_path):
    with live(tmp_path) as run:
        caster, told, silent = run.rig.caster, [], answering(b"ICY 200 OK\r\n", stay=True)

        def wait_for_gga(client, request):
            caster.accept(client, request)
            told.append(client.recv(200))
            return client

        run.config["base"] |= {"timeout_s": 2, "retry_s": 0.6}
        caster.greet = lambda *request: (silent if len(caster.requests) < 2 else wait_for_gga)(
            *request
        )
        run.play(8)
        run.survived("the caster sends no corrections")
        assert told[0].startswith((b"$GPGGA,0359", b"$GPGGA,0400"))
        assert b",11619.8" in told[0] or b",11619.7" in told[0]


def test_a_burst_after_twenty_seconds(tmp_path):
    with live(tmp_path) as run:
        late = [
            sent._replace(second=24.0) if 4 < sent.second < 24 else sent for sent in run.drive.base
        ]
        run.play(27, timeline=sorted(run.drive.rover + late, key=lambda sent: sent.second))
        run.survived("its stream has stalled")
        assert run.qualities(8, 14) == {4}


def test_no_position_at_first_and_systems_at_different_rates(tmp_path):
    with live(tmp_path) as run:

        def each(sent):
            if sent.topic == Topic.BASE:
                unwanted = {1005} if sent.second < 5 else set()
                unwanted |= {1127} if int(sent.second) % 3 else set()
                frames = [
                    f
                    for f in GnssStream().frames(sent.data)
                    if int.from_bytes(f[3:5]) >> 4 not in unwanted
                ]
                sent = sent._replace(data=b"".join(frames))
            run.rig.send(sent)

        run.play(11, each=each)
        run.survived("has not sent its position")
        assert run.qualities(1, 5) == {1}


def test_a_change_of_base(tmp_path):
    with live(tmp_path) as run:
        other = run.drive.base_at(np.array([-900.0, 300.0, 10.0]), station=7)
        run.play(
            13,
            timeline=sorted(
                run.drive.rover + run.drive.base[:6] + other[6:], key=lambda sent: sent.second
            ),
        )
        run.survived("has not sent its position")
        stations = [
            line.split(b",")[14][:4]
            for line in (tmp_path / "out.nmea").read_bytes().splitlines()
            if b"GGA" in line
        ]
        assert [
            name for name, _ in itertools.groupby(name for name in stations if name.isdigit())
        ] == [b"0042", b"0007"]


def test_a_bad_certificate_and_then_a_good_one(tmp_path):
    contexts = {}
    for name in ("trusted", "stranger"):
        pem, options = (
            tmp_path / f"{name}.pem",
            f"req -x509 -newkey ed25519 -nodes -subj /CN={name} -addext subjectAltName=IP:127.0.0.1",
        )
        subprocess.run(
            [program("openssl"), *options.split(), "-keyout", tmp_path / "key", "-out", pem],
            check=True,
            capture_output=True,
        )
        contexts[name] = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        contexts[name].load_cert_chain(pem, tmp_path / "key")
    with live(tmp_path) as run:
        caster, base = run.rig.caster, run.config["base"]
        base |= {
            "url": base["url"].replace("ntrip:", "ntrips:"),
            "ca_file": str(tmp_path / "trusted.pem"),
        }
        (tmp_path / "ntrip-password").write_text(base.pop("password") + "\n")
        run.environment["CREDENTIALS_DIRECTORY"] = str(tmp_path)
        caster.secure = lambda client: contexts[
            "trusted" if run.rig.second > 1 else "stranger"
        ].wrap_socket(client, server_side=True)
        run.play(8)
        run.survived("its certificate is not trusted")
        assert len(caster.requests) == 1


def test_a_link_that_goes_dead_or_down_is_tried_again_without_the_long_waits(tmp_path):
    with live(tmp_path) as run:
        caster, dead = run.rig.caster, []
        run.config["base"]["retry_s"] = 600

        def cut():  # the connection stays open, and carries nothing
            dead.extend(caster._clients)
            caster._clients = []

        run.play(27, at={4: cut, 14: caster.close, 19: caster.open})
        run.survived("its stream has stalled", "Connection refused")
        assert len(caster.requests) == 3


def test_the_backup_takes_over_only_with_its_position_and_its_own_password(tmp_path):
    """Its base has the same number as the first, a kilometre away."""
    with live(tmp_path) as run:
        backup, base = Caster(), run.config["base"]
        other = run.drive.base_at(np.array([-900.0, 300.0, 10.0]), station=42)
        base["backup"] = {"url": base["url"].replace(str(run.rig.caster.port), str(backup.port))}
        run.environment["PLANEFIX_NTRIP_PASSWORD"] = base.pop("password")
        backup.greet = lambda client, _: run.rig.caster.accept(
            client, base64.b64encode(f"demo:{PASSWORD}".encode())
        )

        def each(sent):
            run.rig.send(sent)
            if sent.topic == Topic.BASE:
                data = next(own.data for own in other if own.second >= sent.second - 0.5)
                frames = GnssStream().frames(data)
                placing = [
                    f for f in GnssStream().frames(other[0].data) if f[3:5].hex()[:3] == "3ed"
                ]
                frames = [f for f in frames if f not in placing]
                backup.send(b"".join(frames + placing * (sent.second > 13)))

        run.play(22, at={4: run.rig.caster.close}, each=each)
        backup.close()
        run.survived("corrections come from the backup")
        assert run.qualities(3, 13) == {4}  # the first base is bridged meanwhile
        ((_, request),) = backup.requests
        assert base64.b64encode(b"demo:") + b"\r\n" in request
