"""The set-up of each maker's receiver, against stand-ins on a simulated clock."""

import io
import random
import re

import pytest
from pyubx2 import GET, SET, UBXMessage, UBXReader

from planefix.drivers.common.faults import Problem
from planefix.drivers.messages import words
from planefix.drivers.receivers.dialogue import Dialogue
from planefix.drivers.receivers.stream import GnssStream
from planefix.simulator import ublox
from tests.support.drives import street_drive


def converse(receiver, seconds=15, on_usb=False, rate_hz=5):
    """Gives the faults. The receiver's bytes come in pieces of seven."""
    stream, faults, epoch_s = GnssStream(), {}, 0.0
    stream.on_usb, dialogue = on_usb, Dialogue(stream, rate_hz, wants_imu=False)
    for step in range(20 * seconds):
        now_s = 100 + step / 20
        reply = receiver.hear(dialogue.poll(now_s, epoch_s, 0))
        for at in range(0, len(reply), 7):
            stream.feed(reply[at : at + 7])
        epoch_s = now_s if receiver.sends_ranges else epoch_s
        faults |= {fault.kind: words(fault) for fault in stream.faults.take()}
    return faults


class TextReceiver:
    """It takes only the first line of a write, and loses a share of them."""

    def __init__(self, loss=0.0, refuses=b"nothing"):
        self.taken, self._loss, self._refuses, self._random = [], loss, refuses, random.Random(1)

    @property
    def sends_ranges(self):
        return any(re.search(b"RANGECMP|MeasEpoch", line) for line in self.taken)

    def hear(self, data):
        line = data.strip().split(b"\r")[0]
        if not line or self._random.random() < self._loss:
            return b""
        return self.answer(line)


class Novatel(TextReceiver):
    def answer(self, line):
        if not line.startswith(b"LOG") or self._refuses in line:
            return b"\r\n<ERROR:Invalid Message ID\r\n[COM1]"
        self.taken.append(line)
        return b"\r\n<OK\r\n[COM1]"


class Septentrio(TextReceiver):
    def answer(self, line):
        if line == b"S" * 10:
            return b"\x13\x99\x00USB2>"  # after the end of a block, with no line end
        if not line.startswith((b"sso", b"esoc")):
            return b""
        if self._refuses in line:
            return b"$R? setSBFOutput: Argument 'Interval' is invalid!\r\nUSB2>"
        self.taken.append(line)
        return b"$R: " + line + b"\r\n  SBFOutput, ...\r\nUSB2>"


class Ublox:
    """It is on `port`. Its UBX output is off until a key switches it on."""

    def __init__(self, port, old=True, new=True, shortest_ms=25):
        self._port, self._old, self._new, self._shortest_ms = port, old, new, shortest_ms
        self.keys = {f"CFG_{port}OUTPROT_UBX": int(old)}

    def rate_of(self, name, port=None):
        return self.keys.get(f"CFG_MSGOUT_UBX_{name}_{port or self._port}", 0)

    @property
    def sends_ranges(self):
        return self.rate_of("RXM_RAWX")

    def _take(self, message):
        if message.identity == "CFG-VALSET":
            assert (message.ram, message.bbr, message.flash) == (1, 0, 0)
            keys, known = {k: v for k, v in vars(message).items() if k[:4] == "CFG_"}, self._new
        elif message.identity == "CFG-RATE":
            keys, known = {"CFG_RATE_MEAS": message.measRate}, self._old
        else:
            name = {0x15: "RXM_RAWX", 0x13: "RXM_SFRBX", 0x07: "NAV_PVT"}[message.payload[1]]
            keys, known = {f"CFG_MSGOUT_UBX_{name}_{self._port}": message.payload[2]}, self._old
        accepted = known and keys.get("CFG_RATE_MEAS", 1000) >= self._shortest_ms
        self.keys |= keys if accepted else {}
        return "ACK-ACK" if accepted else "ACK-NAK"

    def hear(self, data):
        out = b""
        for raw, message in UBXReader(io.BytesIO(data), msgmode=SET, protfilter=2, quitonerror=0):
            answer = UBXMessage("ACK", self._take(message), GET, clsID=raw[2], msgID=raw[3])
            out += answer.serialize() * self.keys[f"CFG_{self._port}OUTPROT_UBX"]
        drive = street_drive()
        return out + (ublox.rawx(drive.start_ns, drive.epochs[0][:1]) if self.sends_ranges else b"")


@pytest.mark.parametrize("loss", [0.0, 0.25])
@pytest.mark.parametrize(("kind", "count"), [(Novatel, 11), (Septentrio, 4)])
def test_every_command_arrives_though_none_is_queued_and_some_are_lost(kind, count, loss):
    faults = converse(receiver := kind(loss), 30)
    assert set(faults) <= ({Problem.COMMAND_REFUSED} if loss else set())  # another maker's probe
    assert len(set(receiver.taken)) == count
    assert kind is Novatel or b"sso, Stream8, USB2, MeasEpoch, msec200" in receiver.taken


@pytest.mark.parametrize(
    ("receiver", "text"),
    [
        (Novatel(refuses=b"QZSS"), "Invalid Message ID"),
        (Septentrio(refuses=b"sec1"), "'Interval' is invalid"),
        (Ublox("UART1", shortest_ms=250), "a rate of 5 Hz"),
    ],
)
def test_a_refusal_is_reported_and_the_rest_is_set_up(receiver, text):
    assert text in converse(receiver)[Problem.COMMAND_REFUSED]
    assert receiver.sends_ranges


def test_a_command_that_is_never_answered_is_named():
    receiver = Septentrio()
    receiver.answer = lambda line: b"" if b"esoc" in line else Septentrio.answer(receiver, line)
    assert "esoc" in converse(receiver)[Problem.COMMAND_UNANSWERED]


@pytest.mark.parametrize("on_usb", [False, True])
@pytest.mark.parametrize("port", ["UART1", "UART2", "USB"])
@pytest.mark.parametrize(("old", "new"), [(True, False), (True, True), (False, True)])
def test_each_ublox_generation_is_set_up_on_whichever_port_it_is(old, new, port, on_usb):
    assert converse(receiver := Ublox(port, old, new), on_usb=on_usb) == {}
    assert [receiver.rate_of(name) for name in ("RXM_RAWX", "RXM_SFRBX", "NAV_PVT")] == [1, 1, 5]
    assert receiver.keys["CFG_RATE_MEAS"] == 200
    assert not any(receiver.rate_of("RXM_RAWX", p) for p in {"UART1", "UART2", "USB"} - {port})
