"""Finds the wheels' speeds in a DBC.

Most real files break the grammar somewhere, so cantools is given only the one message that is needed.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from planefix.drivers.common.errors import InputError, install_line, printable

EXTENDED = 1 << 31  # marks an identifier of 29 bits
_MOST_STANDARD = 0x7FF  # the largest 11-bit identifier
_SPELLINGS = {"m/s": "m/s", "mps": "m/s", "m/sec": "m/s", "mph": "mph", "mi/h": "mph"}
_SPELLINGS |= dict.fromkeys(
    ("km/h", "km/hr", "kmh", "kph", "kmph", "km^h", "unitkilometer/hour"), "km/h"
)
_MESSAGE = re.compile(r"\s*BO_\s+(\d{1,10})\s+(\w+)\s*:\s*(\d+)")
_SIGNAL = re.compile(r'\s*SG_\s+([A-Za-z_]\w*)([^:"]*:[^"]*)"([^"]*)"', re.ASCII)
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_REAR = {"rl", "rr", "lr", "hl", "hr", "re", "rear"}  # H is for the German "hinten"


class _Message(NamedTuple):
    identifier: int
    name: str
    size: str
    signals: dict[str, tuple[str, str]]  # by name: its layout and its unit

    def speeds(self) -> list[str]:
        return [name for name, (_, unit) in self.signals.items() if speed_unit(unit)]

    def rear(self) -> list[str]:
        return [name for name in self.speeds() if _REAR & {*map(str.lower, _WORD.findall(name))}]

    def named(self, wanted: Sequence[str]) -> list[str]:
        known = {f"{m}{name}".lower(): name for name in self.signals for m in ("", f"{self.name}.")}
        found = [known.get(name.lower(), "") for name in wanted]
        return found if all(found) else []


def speed_unit(text: str | None) -> str | None:
    return _SPELLINGS.get(re.sub(r"[\s\[\]()_]", "", str(text).lower().replace("per", "/")))


def _messages(text: str) -> list[_Message]:
    found: list[_Message] = []
    for line in text.replace("\u00a0", " ").splitlines():
        if head := _MESSAGE.match(line):
            found.append(_Message(int(head[1]), head[2], head[3], {}))
        elif line.lstrip().startswith("BO_ "):  # its signals must not join the message before
            found.append(_Message(0, "", "", {}))
        elif found and (signal := _SIGNAL.match(line)):
            found[-1].signals[signal[1]] = signal[2], signal[3]
    return [message for message in found if message.name]


def _load(text: str, message: _Message) -> Any:
    try:
        import cantools
    except ImportError:
        raise InputError(f"a DBC needs cantools: {install_line('can')}") from None
    number = message.identifier | EXTENDED * (message.identifier > _MOST_STANDARD)
    lines = [f"BO_ {number} Message: {message.size} Node"]
    for name, (layout, unit) in message.signals.items():
        layout = re.sub(r"(?<!\d)\.(?=\d)", "0.", layout)
        lines.append(f' SG_ {name}{layout}"{unit}" Node')
    types = rf"^(SIG_VALTYPE_|SG_MUL_VAL_) +{message.identifier}( [^;\n]*;)"
    lines += [f"{kind} {number}{rest}" for kind, rest in re.findall(types, text, re.MULTILINE)]
    try:  # real files have signals that overlap
        database: Any = cantools.database.load_string("\n".join(lines), "dbc", strict=False)
        database.messages[0].name = message.name
    except (cantools.database.Error, ValueError, KeyError, IndexError) as error:
        cause = printable(f"{message.name} cannot be read: {error}")
        raise InputError(f"wheels.dbc_file: its message {cause}") from None
    return database.messages[0]


def choose(text: str, wanted: Sequence[str]) -> tuple[Any, list[Any]]:
    """cantools' message and its signals: those named, or else the only pair of rear wheels."""
    if not (messages := _messages(text)):
        raise InputError("wheels.dbc_file is not a DBC: no line of it starts a message with BO_")
    picks = ((m, m.named(wanted) if wanted else m.rear()) for m in messages)
    found = [(m, names) for m, names in picks if len(names) == (len(wanted) or 2)]
    if len(found) == 1:
        message = _load(text, found[0][0])
        return message, [message.get_signal_by_name(name) for name in found[0][1]]
    likeliest = sorted(messages, key=lambda message: not message.rear())
    speeds = ", ".join(f"{m.name}.{name}" for m in likeliest for name in m.speeds())
    cause = "must name signals of one message" if wanted else "must name the rear wheels' speeds"
    raise InputError(
        f"wheels.signals {cause}; the DBC's speeds are {printable(speeds or 'none', 500)}"
    )
