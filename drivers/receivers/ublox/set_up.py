"""The commands for a u-blox, in RAM only.

The M8 knows only the old messages, which mean the present port. The X20 knows only CFG-VALSET, whose
keys name a port. The F9 knows both.
"""

import struct
from collections.abc import Callable, Generator

from planefix.drivers.common.commands import Answer, Command, Script
from planefix.drivers.receivers.ublox.frames import NAV_PVT, RAWX, SFRBX, ubx_frame

RELPOSNED = 0x013C  # NAV-RELPOSNED
NAMES = {RAWX: "RXM-RAWX", SFRBX: "RXM-SFRBX", NAV_PVT: "NAV-PVT", RELPOSNED: "NAV-RELPOSNED"}
_VALSET = 0x068A  # CFG-VALSET
_OLD_MESSAGE = 0x0601  # CFG-MSG
_OLD_RATE = 0x0608  # CFG-RATE
_IN_RAM = b"\0\1\0\0"  # CFG-VALSET's header for the RAM layer
_PERIOD_KEY = 0x30210001  # CFG-RATE-MEAS
# A message's rate on UART1. Those for UART2 and USB follow it.
_RATE_KEYS = {RAWX: 0x209102A5, SFRBX: 0x20910232, NAV_PVT: 0x20910007, RELPOSNED: 0x2091008E}
_UART1, _UART2, _USB = range(3)
_OUTPUT_KEYS = 0x10740001, 0x10760001, 0x10780001  # that switch UBX output on, for these ports


def _command(kind: int, payload: bytes, subject: str) -> Command:
    return Command(ubx_frame(kind, payload), subject, kind.to_bytes(2))


def _rate_on(port: int, message: int, every: int) -> Command:
    setting = struct.pack("<IB", _RATE_KEYS[message] + port, every)
    return _command(_VALSET, _IN_RAM + setting, NAMES[message])


def _old_rate(message: int, every: int) -> Command:
    return _command(_OLD_MESSAGE, struct.pack(">HB", message, every), NAMES[message])


def _output_on(port: int) -> Command:
    return _command(_VALSET, _IN_RAM + struct.pack("<IB", _OUTPUT_KEYS[port], 1), "UBX output")


def probe() -> bytes:
    """A port answers only if its UBX output is on, and which port this is cannot be known yet."""
    commands = [*map(_output_on, (_UART1, _UART2, _USB)), _old_rate(RAWX, 1)]
    return b"".join(command.data for command in commands)


def _either(
    old: Command, new: Command, refused: Callable[[str], None]
) -> Generator[Command, Answer | None, bool]:
    """Send the old form and, unless that is accepted, the new one. Gives whether it was."""
    if (first := (yield old)) and first.accepted:
        return True
    if (second := (yield new)) and not second.accepted:
        refused(new.subject)
    return False


def set_up(
    rate_hz: float,
    messages: list[int],
    on_usb: bool,
    count_ranges: Callable[[], int],
    refused: Callable[[str], None],
) -> Script:
    """If only keys are taken and no ranges come, the port was another, and the next one is tried."""
    period_ms, subject = round(1000 / rate_hz), f"a rate of {rate_hz:g} Hz"
    every = {message: max(round(rate_hz), 1) if message == NAV_PVT else 1 for message in messages}
    new_rate = _command(_VALSET, _IN_RAM + struct.pack("<IH", _PERIOD_KEY, period_ms), subject)
    old_rate = _command(_OLD_RATE, struct.pack("<3H", period_ms, 1, 1), subject)
    for attempt, port in enumerate((_USB, _UART1, _UART2) if on_usb else (_UART1, _UART2, _USB)):
        before, port_is_certain = count_ranges(), False
        for message in messages:
            forms = _old_rate(message, every[message]), _rate_on(port, message, every[message])
            port_is_certain |= yield from _either(*forms, refused)
        if not attempt:
            yield from _either(old_rate, new_rate, refused)
        if not (port_is_certain or count_ranges() > before):
            yield Command(b"")
        if port_is_certain or count_ranges() > before:
            return
        for message in messages:  # or they would fill the line to another device
            yield _rate_on(port, message, 0)
