"""CAN frames to speeds: by a DBC's signals or, with no DBC, from OBD-II answers that others ask for."""

import struct
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from planefix.drivers.common.errors import InputError, printable
from planefix.drivers.wheels import obd
from planefix.drivers.wheels.dbc import EXTENDED, choose, speed_unit

SPEED_UNITS = {"m/s": 1.0, "km/h": 1 / 3.6, "mph": 0.44704}
_HEAD = struct.Struct("<IB")


def pack_frame(identifier: int, data: bytes) -> bytes:
    return _HEAD.pack(identifier, len(data)) + data


def frames_in(event: bytes) -> Iterator[tuple[int, bytes]]:
    at = 0
    while at + _HEAD.size <= len(event):
        identifier, size = _HEAD.unpack_from(event, at)
        at += _HEAD.size + size
        yield identifier, event[at - size : at]


class Choice(NamedTuple):
    """What the config says."""

    signals: Sequence[str] = ()
    unit: str | None = None


class CanSpeed:
    """Raises InputError if the DBC and the config do not fit."""

    def __init__(self, dbc: str | None, choice: Choice) -> None:
        self._message: Any = None
        self._obd = obd.ObdSpeed()
        self.identifiers, self.name = set(obd.ANSWERS), "OBD-II speed answers"
        if dbc is None:
            if choice.signals:
                raise InputError("wheels.signals needs wheels.dbc_file")
            return
        self._message, signals = message, signals = choose(dbc, choice.signals)
        if (unit := choice.unit or speed_unit(signals[0].unit)) is None:
            raise InputError(
                f"the DBC's unit of {printable(signals[0].name)} is not known; set wheels.unit"
            )
        self._names, self._scale = [s.name for s in signals], SPEED_UNITS[unit] / len(signals)
        self.identifiers = {message.frame_id | EXTENDED * message.is_extended_frame}
        self.name = printable(f"{message.name} (0x{message.frame_id:X})")

    def speed_mps(self, identifier: int, data: bytes) -> float | None:
        """None for another frame. Raises ValueError for one that is short, or marked as faulty."""
        if identifier not in self.identifiers:
            return None
        if self._message is None:
            return self._obd.speed_mps(identifier, data)
        try:
            values = self._message.decode(data, decode_choices=False, allow_truncated=True)
            total = sum(values[name] for name in self._names)
        except Exception as error:  # cantools' own, which is not imported here
            raise ValueError("a frame does not fit the DBC") from error
        if any(values.get(f"{name}_FAULT") for name in self._names):
            raise ValueError("a wheel's sensor reports a fault")
        return float(total * self._scale)
