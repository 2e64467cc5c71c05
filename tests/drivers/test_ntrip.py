import base64

import pytest

from planefix.drivers.common.faults import Problem
from planefix.drivers.messages import words
from planefix.drivers.receivers.stream import GnssStream
from planefix.drivers.transports.address import parse_address
from planefix.drivers.transports.ntrip import Login
from planefix.drivers.transports.ntrip_reply import CasterError, Reply, parse_source_table
from planefix.fusion.faults import Fault, Sensor
from tests.support.outside import data


@pytest.mark.parametrize(
    "head",
    [b"ICY 200 OK\r\n", b"HTTP/1.1 200 OK\r\nServer: \xe9\r\nContent-Type: gnss/data\r\n\r\n"],
)
def test_bytes_that_come_with_the_header_are_kept(head):
    assert Reply().feed(head + b"\xd3\0\0") == b"\xd3\0\0"


@pytest.mark.parametrize("name", ["eph.rtcm", "missing-gps.rtcm"])
def test_both_real_forms_of_icy(name):
    content = data(f"rtcm-streams/{name}").read_bytes()
    assert GnssStream().frames(Reply().feed(content), final=True) == GnssStream().frames(
        content, final=True
    )


def test_a_real_source_table():
    content, reply = data("rtcm-streams/ntrip_sourcetable.log").read_bytes(), Reply()
    assert reply.feed(content[content.index(b"SOURCETABLE 200") :]) == b""
    assert reply.finished
    mounts = parse_source_table(bytes(reply.table))
    assert len(mounts) == content.count(b"\nSTR;")
    assert all(abs(mount.latitude_deg) <= 90 for mount in mounts)


@pytest.mark.parametrize(
    ("answer", "cause", "refused"),
    [
        (b"HTTP/1.1 401 Unauthorized\r\n", "password", True),
        (b"ERROR - Bad Password\r\n", "password", True),
        (b"ERROR - Bad Mountpoint\r\n", "mount point", False),
        (b"HTTP/1.1 503 \x1b[2J secret\r\n", "with status 503 (", False),
        (b"HTTP/1.1 200 OK\r\nContent-Type: text/html\r\n\r\n", "web page", False),
        (b"HTTP/1.1 200 OK\r\n" + b"X: y\r\n" * 4000, "16 kB", False),
        (b"x" * 20_000, "16 kB", False),
        (b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\nfffffff\r\n", "1 MB", False),
        (b"SOURCETABLE 200 OK\r\n" + bytes(3 << 20), "2 MB", False),
    ],
    ids=range(9),
)
def test_refusals_and_limits(answer, cause, refused):
    with pytest.raises(CasterError) as caught:
        Reply().feed(answer)
    assert cause in words(
        Fault.of(Sensor.BASE, caught.value.kind, address="", **caught.value.figures)
    )
    assert (caught.value.kind == Problem.CASTER_REFUSES) == refused


@pytest.mark.parametrize("typed", ["p@ss:w#rd/?", "p%40ss%3Aw%23rd%2F%3F"])
def test_a_password_may_hold_any_character_and_is_never_shown(typed):
    address = parse_address(f"ntrip://me%40example.org:{typed}@caster.example/MOUNT", ("ntrip",))
    login = Login(address, "planefix/1", address.password, version=1)
    assert base64.b64encode(b"me@example.org:p@ss:w#rd/?") in login.request(address.path)
    assert login.request("MOUNT").startswith(
        b"GET /MOUNT HTTP/1.0\r\nHost: caster.example:2101\r\n"
    )
    assert "rd/" not in f"{address} {address!r} {login!r}"


@pytest.mark.parametrize(
    "text",
    [
        "ntrip://host/A B",
        "ntrip://host/A\r\nX:y",
        "ntrip://host",
        "tcp://host",
        "tcp://host:70000",
        "host:2101",
    ],
)
def test_a_bad_address_is_refused(text):
    with pytest.raises(ValueError, match=r"needs|must be"):
        parse_address(text, ("ntrip", "tcp", "serial"))
