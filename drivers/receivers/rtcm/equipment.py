"""What a station says of its antenna and its receiver: messages 1007, 1008, 1033 and 1230."""

from planefix.drivers.common.errors import printable
from planefix.fusion.measurements import Equipment

EQUIPMENT_MESSAGES = 1007, 1008, 1033, 1230
_BIAS_UNIT_M = 0.02  # of message 1230's code-phase biases
_NO_BIAS = -(1 << 15)  # its marker for none


def _text(payload: bytes, at: int) -> tuple[str, int]:
    """A counted string, and where the next field starts."""
    if at >= len(payload) or (end := at + 1 + payload[at]) > len(payload):
        raise ValueError("a descriptor runs past its message")
    return printable(payload[at + 1 : end].rstrip(b"\0")).strip(), end


def _biases(payload: bytes) -> Equipment | None:
    """The mask's bits are L1 C/A, L1 P, L2 C/A and L2 P. Both codes of a band share its bias."""
    if payload[3] & 0x80:  # the sender has aligned its phases itself
        return Equipment(phase_bias_m=(0.0, 0.0))
    bands = [bit // 2 for bit in range(4) if payload[3] & 8 >> bit]
    if len(payload) < 4 + 2 * len(bands):
        raise ValueError("a 1230 is shorter than its mask says")
    counts = [int.from_bytes(payload[4 + 2 * k :][:2], signed=True) for k in range(len(bands))]
    found = {b: n * _BIAS_UNIT_M for b, n in zip(bands, counts, strict=True) if n != _NO_BIAS}
    return Equipment(phase_bias_m=(found[0], found.get(1, found[0]))) if 0 in found else None


def decode_equipment(kind: int, payload: bytes) -> Equipment | None:
    if kind == 1230:
        return _biases(payload)
    antenna, at = _text(payload, 3)
    if kind != 1033:
        return Equipment(antenna)
    return Equipment(antenna, _text(payload, _text(payload, at + 1)[1])[0])
