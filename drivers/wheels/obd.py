"""The vehicle's speed in OBD-II answers (SAE J1979 over ISO 15765-4)."""

from planefix.drivers.wheels.dbc import EXTENDED

# From any control unit to the reader, with 11 and with 29 bits
ANSWERS = {*range(0x7E8, 0x7F0), *(EXTENDED | 0x18DAF100 + unit for unit in range(256))}
_CURRENT_DATA = b"\x41"  # the answer to service 01
_SPEED = 0x0D  # its parameter, in km/h
# The bytes of each parameter's value. One answer may hold six parameters.
_SIZES = dict.fromkeys(range(0x61), 1)
_SIZES |= dict.fromkeys(
    bytes.fromhex("02030c101f21222331323c3d3e3f4243444d4e535455565758595d5e"), 2
)
_SIZES |= dict.fromkeys(range(0x14, 0x1C), 2)
_SIZES |= dict.fromkeys(
    [*range(0x24, 0x2C), *range(0x34, 0x3C), *bytes.fromhex("00012040414f5060")], 4
)


def _speed_mps(answer: bytes) -> float | None:
    at = 1
    while answer.startswith(_CURRENT_DATA) and at + 1 < len(answer) and answer[at] in _SIZES:
        if answer[at] == _SPEED:
            return answer[at + 1] / 3.6
        at += 1 + _SIZES[answer[at]]
    return None


class ObdSpeed:
    """A long answer comes as a first frame and numbered consecutive ones."""

    def __init__(self) -> None:
        self._unfinished: dict[int, tuple[int, bytes]] = {}  # its length and its bytes, by sender

    def speed_mps(self, identifier: int, data: bytes) -> float | None:
        if len(data) < 2:
            return None
        kind, count = divmod(data[0], 16)
        size, answer = self._unfinished.pop(identifier, (0, b""))
        if kind == 0:
            return _speed_mps(data[1 : 1 + count])
        if kind == 1 and count == 0:
            size, answer = data[1], data[2:]
        elif kind == 2 and answer and count == (len(answer) + 1) // 7 % 16:
            answer += data[1:]
        else:
            return None
        if len(answer) < size:
            self._unfinished[identifier] = size, answer
            return None
        return _speed_mps(answer[:size])
